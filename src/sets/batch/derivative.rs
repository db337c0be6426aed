//! Reverse-mode derivatives of a projection y = P(x), for batches of points.
//!
//! If g is the gradient of a loss in y, its gradient in x is Jᵀg, where J is the Jacobian of P at
//! x. J is symmetric, and each set computes Jg in [`ConvexSet::differentiate`]. An item whose
//! arguments are not finite gets NaN, except for the entries of −∞ that a simplex allows.

use ndarray::{ArrayD, Axis};

use super::masked;
use super::per_item::VaryingSet;
use super::points::{BatchWorkspace, PointBatch};
use crate::batch::{Rows, Upstream, flat};
use crate::error::Tuple;
use crate::linalg::scaling;
use crate::runtime::{interrupt, memory};
use crate::sets::matrices::correlations::Correlations;
use crate::sets::{ConvexSet, Projected, Projection, Scratch};
use crate::{Error, Input, NanPolicy, Result};

/// The gradient of a loss in the `x` of [`sets::project`](crate::sets::project), as the result's
/// `x`.
///
/// Where the projection has a kink, every constraint that the answer lies on is taken to be active.
///
/// # Errors
///
/// Arguments that do not fit each other, or a set of your own that has no derivative.
///
/// # Example
///
/// ```
/// use nearpoint::derivatives::{self, Upstream};
/// use nearpoint::{NanPolicy, sets};
///
/// let (simplex, x) = (sets::Simplex::new(1.0)?, [0.5, 0.3, -2.0]);
/// let nearest = sets::project(&simplex, &x, NanPolicy::Raise)?;
/// let of_first = derivatives::project(&simplex, &x, Upstream::new(&nearest.x, &[1.0, 0.0, 0.0]))?;
/// assert_eq!(of_first.x, ndarray::array![0.5, -0.5, 0.0].into_dyn());
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn project<'a>(
    set: &dyn ConvexSet,
    x: impl Into<Input<'a>>,
    upstream: Upstream<'_>,
) -> Result<Projection> {
    let x: Input<'_> = x.into();
    let own_shape = x.shape().to_vec();
    let points = PointBatch::new(VaryingSet::new(set)?, x, None, NanPolicy::Propagate)?;
    let whole = [&points.batch.shape[..], &points.shape].concat();
    let read = |name: &'static str, given| {
        if Input::shape(&given) == whole {
            return points.beside(name, given);
        }
        let [own, expected] = [given.shape(), &whole].map(Tuple);
        Err(Error::shape(
            name,
            format!("must have the shape {expected} of the projection, but has {own}"),
        ))
    };
    let answer = read("answer", upstream.answer)?;
    let gradient = read("gradient", upstream.gradient)?;

    let len = points.len;
    let mut found = points.batch.zeros(&points.shape)?;
    let mut status = points.statuses()?;
    let output = (Rows { values: flat(&mut found), width: len }, flat(&mut status));
    points.run(
        output,
        |BatchWorkspace { scratch, current, point }, items, (mut rows, status)| {
            memory::resize(point, 2 * rows.values.len(), 0.0)?;
            let (x, nearest) = point.split_at_mut(rows.values.len());
            let is_finite = points.x.read(items.clone(), x)
                & answer.read(items.clone(), nearest)
                & gradient.read(items.clone(), rows.values);
            for (slot, item) in items.enumerate() {
                let set = points.set.at(item, current)?;
                let x = &mut x[slot * len..][..len];
                let nearest = &mut nearest[slot * len..][..len];
                let v = rows.row(slot);
                if is_finite || make_finite(set, [x, nearest, v], &points.shape, scratch)? {
                    status[slot] = set.differentiate(
                        Projected { x, nearest, shape: &points.shape },
                        v,
                        scratch,
                    )?;
                } else {
                    v.fill(f64::NAN);
                }
                interrupt::poll(8 * len + 64)?;
            }
            Ok(())
        },
    )?;
    Ok(Projection { x: summed_to(found, &own_shape), status })
}

/// Returns whether the item can be differentiated. If the set lies within a simplex, entries of −∞
/// in x are first replaced by finite ones that give the same projection.
fn make_finite(
    set: &dyn ConvexSet,
    [x, nearest, v]: [&mut [f64]; 3],
    shape: &[usize],
    scratch: &mut Scratch,
) -> Result<bool> {
    if scaling::largest(nearest).and(scaling::largest(v)).is_none() {
        return Ok(false);
    }
    if scaling::largest(x).is_some() {
        return Ok(true);
    }
    if masked::total_of(set).is_none() || !x.iter().all(|&x| x < f64::INFINITY) {
        return Ok(false);
    }
    masked::project(set, [x, nearest], None, shape, scratch).map(|_| true)
}

/// Sums a gradient over the axes along which an argument of this shape was broadcast.
fn summed_to(mut gradient: ArrayD<f64>, shape: &[usize]) -> ArrayD<f64> {
    while gradient.ndim() > shape.len() {
        gradient = gradient.sum_axis(Axis(0));
    }
    for (axis, &len) in shape.iter().enumerate() {
        if gradient.shape()[axis] != len {
            gradient = gradient.sum_axis(Axis(axis)).insert_axis(Axis(axis));
        }
    }
    gradient
}

/// As [`project`], for [`nearest_correlation`](crate::nearest_correlation) with its default
/// options. The gradient is symmetric, with a zero diagonal.
///
/// # Errors
///
/// Arguments that do not fit each other.
///
/// # Example
///
/// ```
/// use nearpoint::derivatives::{self, Upstream};
///
/// let c = [[1.0, 0.5], [0.5, 1.0]];
/// let found = nearpoint::nearest_correlation(&c, &Default::default())?;
/// let of_sum = derivatives::nearest_correlation(&c, Upstream::new(&found.x, &[[1.0; 2]; 2]))?;
/// assert!((of_sum.x[[0, 1]] - 1.0).abs() < 1e-12 && of_sum.x[[0, 0]] == 0.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nearest_correlation<'a>(
    c: impl Into<Input<'a>>,
    upstream: Upstream<'_>,
) -> Result<Projection> {
    project(&Correlations { floor: 0.0 }, c, upstream)
}
