//! The projection P(x), the distance ‖x − P(x)‖ and membership, for batches of points.
//!
//! The trailing axes of an array make one point, and each position along its leading axes is an
//! *item*. These functions check and broadcast their arguments, apply the policy for NaN, and call
//! the set's own method for each item.

use std::ops::Range;

use ndarray::ArrayD;

use super::masked;
use super::per_item::VaryingSet;
use super::points::{BatchWorkspace, PointBatch, Pointwise};
use crate::batch::{Batch, Rows, flat};
use crate::error::require_not_negative;
use crate::numerics::tolerances::WIDEST_RATIO;
use crate::runtime::{interrupt, memory};
use crate::sets::applied::empty_set;
use crate::sets::set::{
    ConvexSet, Form, Scratch, distance_moved, project_in_norm, takes_no_weights,
};
use crate::sets::vectors::simplex;
use crate::{Error, Input, NanPolicy, Result, Status};

/// Values computed by projecting, with how each projection ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Projection {
    /// The nearest points from [`project`], the distances from [`distance`], or a gradient.
    pub x: ArrayD<f64>,
    /// One for each point. Only a set with an iterative projection can stop short.
    pub status: ArrayD<Status>,
}

/// The nearest point of `set` to each point of `x`. For points along another axis than the last,
/// pass a view with permuted axes. A simplex, alone or in an intersection, gives weight zero to −∞.
///
/// # Errors
///
/// Points that do not fit the set or are not finite, or an empty set.
///
/// # Example
///
/// ```
/// use nearpoint::{NanPolicy, sets};
/// let ball = sets::Ball::new(0.0, 1.0)?;
/// let nearest = sets::project(&ball, &[3.0, 4.0], NanPolicy::Raise)?;
/// assert!((nearest.x[0] - 0.6).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn project<'a>(
    set: &dyn ConvexSet,
    x: impl Into<Input<'a>>,
    nan_policy: NanPolicy,
) -> Result<Projection> {
    project_all(&PointBatch::new(VaryingSet::new(set)?, x.into(), None, nan_policy)?, None)
}

/// The point y of `set` with the least Σw(y − x)², for each point of `x`. The weights are positive,
/// and broadcast with `x`.
///
/// # Errors
///
/// Those of [`project`], weights that are misshapen or not positive, or a set that takes none.
///
/// # Example
///
/// ```
/// use nearpoint::{NanPolicy, sets};
/// let (x, weights) = ([4.0, 0.0], [3.0, 1.0]);
/// let nearest = sets::project_weighted(&sets::Monotone, &x, &weights, NanPolicy::Raise)?;
/// assert_eq!(nearest.x[1], 3.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn project_weighted<'a>(
    set: &dyn ConvexSet,
    x: impl Into<Input<'a>>,
    weights: impl Into<Input<'a>>,
    nan_policy: NanPolicy,
) -> Result<Projection> {
    let weights = weights.into();
    let points = PointBatch::new(
        VaryingSet::new(set)?,
        x.into(),
        Some(("weights", weights.shape())),
        nan_policy,
    )?;
    if !points.set.typical().takes_weights() {
        return Err(takes_no_weights());
    }
    project_all(&points, Some(&points.beside("weights", weights)?))
}

/// Projects every item, in the weighted norm if there are weights. A skipped item becomes NaN, and
/// an empty set is an error.
fn project_all(points: &PointBatch<'_>, weights: Option<&Pointwise<'_>>) -> Result<Projection> {
    let mut x = points.batch.zeros(&points.shape)?;
    let mut status = points.statuses()?;
    let output = (Rows { values: flat(&mut x), width: points.len }, flat(&mut status));
    points.run(output, |workspace, items, (mut rows, status)| {
        let finite = points.x.read(items.clone(), rows.values);
        if weights.is_none()
            && project_together(points, (items.clone(), finite), rows.values, &mut workspace.point)?
        {
            status.fill(Status::Converged);
            return Ok(());
        }
        for (slot, item) in items.enumerate() {
            let point = rows.row(slot);
            status[slot] = project_item(points, (item, finite), weights, point, workspace)?;
            match status[slot] {
                Status::Infeasible if points.set.scalars.is_empty() => return Err(empty_set()),
                Status::Infeasible => return Err(empty_set().at(points.batch.index(item))),
                Status::Skipped => point.fill(f64::NAN),
                _ => {}
            }
            interrupt::poll(8 * points.len + 64)?;
        }
        Ok(())
    })?;
    Ok(Projection { x, status })
}

/// Projects the points `x` of these items all at once and returns true, if the set has a SIMD
/// kernel for them. `finite` says that all of `x` is finite. `totals` is workspace.
fn project_together(
    points: &PointBatch<'_>,
    (items, finite): (Range<usize>, bool),
    x: &mut [f64],
    totals: &mut Vec<f64>,
) -> Result<bool> {
    let set = points.set.typical();
    let Form::Simplex { total } = set.form() else {
        return Ok(finite && points.set.scalars.is_empty() && set.project_together(x, points.len));
    };
    // The simplex's kernel also takes entries of −∞, if each point has some finite entry.
    let has_finite_maximum = |point: &[f64]| {
        point.iter().all(|&x| x < f64::INFINITY) && point.iter().any(|x| x.is_finite())
    };
    if !(finite || x.chunks(points.len).all(has_finite_maximum)) {
        return Ok(false);
    }
    let Some(given) = points.set.scalars.first() else {
        return Ok(simplex::project_tiny(x, points.len, &[total]));
    };
    memory::resize(totals, items.len(), 0.0)?;
    given.read_vectors(items, totals, 1);
    Ok(simplex::project_tiny(x, points.len, totals))
}

/// Projects the point `x` of one item, or returns `Skipped`. If `finite`, x is known to be finite.
/// Otherwise entries of −∞ are allowed for a set within a simplex, and NaN follows the policy.
fn project_item(
    points: &PointBatch<'_>,
    (item, finite): (usize, bool),
    weights: Option<&Pointwise<'_>>,
    x: &mut [f64],
    workspace: &mut BatchWorkspace,
) -> Result<Status> {
    let BatchWorkspace { scratch, current, point: own } = workspace;
    let set = points.set.at(item, current)?;
    if let Some(weights) = weights
        && !read_weights(weights, item, points, own)?
    {
        return Ok(Status::Skipped);
    }
    let weights = weights.map(|_| &own[..]);
    if finite || x.iter().all(|x| x.is_finite()) {
        return project_in_norm(set, x, weights, &points.shape, scratch);
    }
    scratch.with(|given: &mut Vec<f64>, scratch| {
        memory::copy(x, given)?;
        if masked::total_of(set).is_some() {
            x.iter_mut().filter(|x| **x == f64::NEG_INFINITY).for_each(|x| *x = 0.0);
        }
        if !points.x.admits(item, x, points.policy)? {
            return Ok(Status::Skipped);
        }
        masked::project(set, [given, x], weights, &points.shape, scratch)
            .map_err(|error| error.at(points.batch.index(item)))
    })
}

/// Reads and checks an item's weights, and scales them by a power of two so that the largest is
/// between 1 and 2. Returns false if the item is to be skipped.
fn read_weights(
    weights: &Pointwise<'_>,
    item: usize,
    points: &PointBatch<'_>,
    out: &mut Vec<f64>,
) -> Result<bool> {
    memory::resize(out, points.len, 0.0)?;
    if !(weights.read(item..item + 1, out) || weights.admits(item, out, points.policy)?) {
        return Ok(false);
    }
    let largest = out.iter().fold(0.0, |most: f64, &weight| most.max(weight));
    let Some(position) = out.iter().position(|&weight| weight <= largest / WIDEST_RATIO) else {
        crate::linalg::scaling::shift(out, -crate::linalg::scaling::exponent_of(largest));
        return Ok(true);
    };
    let reason =
        format!("must be positive, and within 1e100 of the largest, but is {:?}", out[position]);
    Err(Error::invalid("weights", reason).at(weights.index(item, position)))
}

/// The distance from each point of `x` to `set`.
///
/// # Errors
///
/// Those of [`project`].
///
/// # Example
///
/// ```
/// use nearpoint::{NanPolicy, sets};
/// let ball = sets::Ball::new(0.0, 1.0)?;
/// let found = sets::distance(&ball, &[3.0, 4.0], NanPolicy::Raise)?;
/// assert!((found.x[[]] - 4.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn distance<'a>(
    set: &dyn ConvexSet,
    x: impl Into<Input<'a>>,
    nan_policy: NanPolicy,
) -> Result<Projection> {
    let points = PointBatch::new(VaryingSet::new(set)?, x.into(), None, nan_policy)?;
    let mut x = points.batch.zeros(&[])?;
    let mut status = points.statuses()?;
    points.each(
        (flat(&mut x), flat(&mut status)),
        |(distances, status), slot, point, (set, scratch)| {
            let project = |x: &mut [f64], scratch: &mut Scratch| {
                set.project_in_place(x, &points.shape, scratch)
            };
            (distances[slot], status[slot]) = point
                .map_or(Ok((f64::NAN, Status::Skipped)), |point| {
                    distance_moved(point, scratch, project)
                })?;
            if status[slot] == Status::Infeasible { Err(empty_set()) } else { Ok(()) }
        },
    )?;
    Ok(Projection { x, status })
}

/// Whether each point of `x` is in `set`, to the relative tolerance `tol`. At 1e-10 every projected
/// point is. A skipped point is not.
///
/// # Errors
///
/// Points that do not fit the set or are not finite, or a negative `tol`.
///
/// # Example
///
/// ```
/// use nearpoint::{NanPolicy, sets};
/// let ball = sets::Ball::new(0.0, 1.0)?;
/// assert!(sets::contains(&ball, &[0.6, 0.8], 1e-10, NanPolicy::Raise)?[[]]);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn contains<'a>(
    set: &dyn ConvexSet,
    x: impl Into<Input<'a>>,
    tol: f64,
    nan_policy: NanPolicy,
) -> Result<ArrayD<bool>> {
    let points = PointBatch::new(VaryingSet::new(set)?, x.into(), None, nan_policy)?;
    let tol = require_not_negative("tol", tol)?;
    let mut inside = points.batch.zeros(&[])?;
    points.each(flat(&mut inside), |inside, slot, point, (set, scratch)| {
        inside[slot] =
            point.map_or(Ok(false), |point| set.holds(point, &points.shape, tol, scratch))?;
        Ok(())
    })?;
    Ok(inside)
}

/// The shape of the batch that a set has of its own, from scalars for each item, and the number of
/// axes of one point. Those axes of an array come last, and the others broadcast with that batch.
///
/// # Errors
///
/// Scalars for each item that do not broadcast with each other.
///
/// # Example
///
/// ```
/// use nearpoint::sets::{PerItem, batch_layout};
/// assert_eq!(batch_layout(&PerItem::simplex(&[1.0, 2.0, 3.0])?)?, (vec![3], 1));
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn batch_layout(set: &dyn ConvexSet) -> Result<(Vec<usize>, usize)> {
    let mut set = VaryingSet::new(set)?;
    Ok((Batch::broadcast(&mut set.scalars)?.shape, set.typical().space().ndim()))
}
