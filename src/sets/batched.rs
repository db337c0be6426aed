//! Projection, membership and distance for batches of points.

use std::ops::Range;

use ndarray::ArrayD;

use super::applied::{check_shape, empty_set};
use super::set::{ConvexSet, Scratch, gap};
use crate::batch::{Batch, Items, Rows, Split, flat, shaped};
use crate::error::require_not_negative;
use crate::linalg::scaling;
use crate::runtime::{interrupt, memory};
use crate::{Input, NanPolicy, Result, Status};

/// Values computed by projecting, with how each projection ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Projection {
    /// The nearest points from [`project`], or the distances from [`distance`].
    pub x: ArrayD<f64>,
    /// One for each point. Only a set with an iterative projection can stop short.
    pub status: ArrayD<Status>,
}

/// An array as a batch of points, each of one or more rows.
pub(super) struct Points<'a> {
    rows: Items<'a>,
    pub batch: Batch,
    pub shape: Vec<usize>,
    pub len: usize,
    policy: NanPolicy,
    parallel: bool,
}

impl<'a> Points<'a> {
    pub fn new(set: &dyn ConvexSet, x: Input<'a>, policy: NanPolicy) -> Result<Self> {
        check_shape(set, "x", x.shape())?;
        let (batch, shape) = x.shape().split_at(x.shape().len().saturating_sub(set.space().ndim()));
        let batch = Batch::of_shape(batch.to_vec());
        let shape = shape.to_vec();
        let rows = if shape.is_empty() { Items::scalars("x", x) } else { Items::vectors("x", x)? };
        Ok(Self {
            rows,
            batch,
            len: Batch::of_shape(shape.clone()).len,
            shape,
            policy,
            parallel: set.is_parallel(),
        })
    }

    /// Copies consecutive points, and says whether all are finite.
    fn read(&self, items: Range<usize>, out: &mut [f64]) -> bool {
        let rows = self.len / self.rows.columns().max(1);
        self.rows.read_vectors(items.start * rows..items.end * rows, out, self.rows.columns());
        scaling::largest(out).is_some()
    }

    /// Whether a point that was read is to be used, rather than skipped or refused.
    fn admits(&self, item: usize, point: &[f64]) -> Result<bool> {
        let Some(position) = point
            .iter()
            .position(|x| x.is_nan() && self.policy != NanPolicy::Raise)
            .or_else(|| point.iter().position(|x| !x.is_finite()))
        else {
            return Ok(true);
        };
        self.rows
            .skip_or_refuse((item * self.len + position) / self.rows.columns(), self.policy)
            .map(|()| false)
    }

    /// Calls `work` with each point's slot in `output`, and a copy of it unless it is skipped.
    pub fn each<O: Split>(
        &self,
        output: O,
        work: impl Fn(&mut O, usize, Option<&mut [f64]>, &mut Scratch) -> Result<()> + Sync,
    ) -> Result<()> {
        self.run(output, |scratch, items, mut output| {
            scratch.with(|point: &mut Vec<f64>, scratch| {
                memory::resize(point, self.len, 0.0)?;
                items.enumerate().try_for_each(|(slot, item)| {
                    interrupt::poll(8 * self.len + 64)?;
                    let admitted = self.read(item..item + 1, point) || self.admits(item, point)?;
                    work(&mut output, slot, admitted.then_some(point), scratch)
                })
            })
        })
    }

    fn run<O: Split>(
        &self,
        output: O,
        work: impl Fn(&mut Scratch, Range<usize>, O) -> Result<()> + Sync,
    ) -> Result<()> {
        if self.parallel {
            self.batch.run(self.len.saturating_mul(8).saturating_add(64), output, work)
        } else {
            self.batch.run_here(output, work)
        }
    }

    fn statuses(&self) -> Result<ArrayD<Status>> {
        shaped(memory::filled(self.batch.len, Status::Skipped)?, &self.batch.shape, &[])
    }
}

/// The nearest point of `set` to each point of `x`.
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
    let points = Points::new(set, x.into(), nan_policy)?;
    let mut x = points.batch.zeros(&points.shape)?;
    let mut status = points.statuses()?;
    let output = (Rows { values: flat(&mut x), width: points.len }, flat(&mut status));
    points.run(output, |scratch, items, (mut rows, status)| {
        let finite = points.read(items.clone(), rows.values);
        if finite && set.project_together(rows.values, points.len) {
            status.fill(Status::Converged);
            return Ok(());
        }
        for (slot, item) in items.enumerate() {
            let point = rows.row(slot);
            if !finite && !points.admits(item, point)? {
                point.fill(f64::NAN);
                continue;
            }
            status[slot] = set.project_in_place(point, &points.shape, scratch)?;
            if status[slot] == Status::Infeasible {
                return Err(empty_set());
            }
            interrupt::poll(8 * points.len + 64)?;
        }
        Ok(())
    })?;
    Ok(Projection { x, status })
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
    let points = Points::new(set, x.into(), nan_policy)?;
    let mut x = points.batch.zeros(&[])?;
    let mut status = points.statuses()?;
    points.each(
        (flat(&mut x), flat(&mut status)),
        |(distances, status), slot, point, scratch| {
            let project = |x: &mut [f64], scratch: &mut Scratch| {
                set.project_in_place(x, &points.shape, scratch)
            };
            (distances[slot], status[slot]) = point
                .map_or(Ok((f64::NAN, Status::Skipped)), |point| gap(point, scratch, project))?;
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
    let points = Points::new(set, x.into(), nan_policy)?;
    let tol = require_not_negative("tol", tol)?;
    let mut inside = points.batch.zeros(&[])?;
    points.each(flat(&mut inside), |inside, slot, point, scratch| {
        inside[slot] =
            point.map_or(Ok(false), |point| set.holds(point, &points.shape, tol, scratch))?;
        Ok(())
    })?;
    Ok(inside)
}
