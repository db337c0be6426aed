//! One set C applied to each point of a larger array.
//!
//! The trailing axes of the array make one point of C, and the leading axes count the points. The
//! array is thus constrained to the Cartesian product C × … × C, whose projection and Jacobian act
//! on each point separately. The status of an operation is the worst among the points.

use super::Projected;
use super::set::{ConvexSet, Form, Scratch, Space, distance_moved};
use crate::qp::LinearRows;
use crate::runtime::{interrupt, parallel};
use crate::status::worse;
use crate::{Error, Result, Status};

/// A set with the shape of the arrays that it is applied to, a point at a time.
#[derive(Clone, Copy)]
pub(crate) struct AppliedSet<'a> {
    pub set: &'a dyn ConvexSet,
    /// The shape of one point of the set.
    pub shape: &'a [usize],
    /// The number of entries of one point, but at least 1.
    len: usize,
}

impl<'a> AppliedSet<'a> {
    /// Applies `set` to arrays of this shape. `ndim` is the result of [`point_axes`] for the set.
    pub fn new(set: &'a dyn ConvexSet, ndim: usize, shape: &'a [usize]) -> Self {
        let shape = &shape[shape.len().saturating_sub(ndim)..];
        Self { set, shape, len: shape.iter().product::<usize>().max(1) }
    }

    /// Projects each point of the array, on several threads if the array is large.
    pub fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        /// The least number of entries that a thread takes at a time.
        const TASK: usize = 1 << 12;
        let each = |x: &mut [f64], scratch: &mut Scratch| {
            interrupt::poll(8 * x.len() + 64)?;
            x.chunks_mut(self.len).try_fold(Status::Converged, |status, point| {
                Ok(worse(status, self.set.project_in_place(point, self.shape, scratch)?))
            })
        };
        if x.len() < 4 * TASK.max(self.len) || !self.set.is_parallel() {
            return each(x, scratch);
        }
        let len = TASK.next_multiple_of(self.len);
        let mut statuses = vec![Status::Converged; x.len().div_ceil(len)];
        parallel::for_each_with(x.chunks_mut(len).zip(&mut statuses), |scratch, (x, status)| {
            each(x, scratch).map(|ended| *status = ended)
        })?;
        Ok(statuses.into_iter().fold(Status::Converged, worse))
    }

    /// Projects each point in the weighted norm, with a weight for each entry of the array.
    pub fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        interrupt::poll(16 * x.len() + 64)?;
        x.chunks_mut(self.len).zip(weights.chunks(self.len)).try_fold(
            Status::Converged,
            |status, (point, weights)| {
                Ok(worse(status, self.set.project_in_metric(point, weights, self.shape, scratch)?))
            },
        )
    }

    /// v ← Jv, where J is the block-diagonal Jacobian of the projection of the whole array.
    pub fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        interrupt::poll(16 * v.len() + 64)?;
        let mut points = (0..).step_by(self.len).zip(v.chunks_mut(self.len));
        points.try_fold(Status::Converged, |status, (first, v)| {
            Ok(worse(status, self.set.differentiate(at.part(first, self.shape), v, scratch)?))
        })
    }

    /// The Euclidean distance of the whole array from its projection.
    pub fn distance(&self, x: &[f64], scratch: &mut Scratch) -> Result<(f64, Status)> {
        distance_moved(x, scratch, |x, scratch| self.project(x, scratch))
    }

    /// The largest step up to `max_step` for which every point of x + step·direction is in the set.
    pub fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        max_step: f64,
        scratch: &mut Scratch,
    ) -> Result<f64> {
        let mut points = x.chunks(self.len).zip(direction.chunks(self.len));
        points.try_fold(max_step, |max_step, (x, direction)| {
            if max_step > 0.0 {
                self.set.longest_step(x, direction, self.shape, max_step, scratch)
            } else {
                Ok(0.0)
            }
        })
    }
}

/// The number of trailing axes that make one point of the set, or `usize::MAX` if it takes the
/// whole array as one point.
pub(crate) fn point_axes(set: &dyn ConvexSet) -> usize {
    match set.space() {
        Space::Arrays(_) => usize::MAX,
        space => space.ndim(),
    }
}

/// Checks that an argument fits a set and, for an intersection, each of its members.
pub(crate) fn check_shape(set: &dyn ConvexSet, name: &'static str, shape: &[usize]) -> Result<()> {
    if let Form::Intersection { members, .. } = set.form() {
        members.iter().try_for_each(|member| member.space().check(name, shape))?;
    }
    set.space().check(name, shape)
}

/// The error for a projection onto a set that has proved to be empty.
pub(crate) fn empty_set() -> Error {
    Error::invalid("the set", "is empty")
}

/// The rows of a polyhedral set of vectors of length `n`, for
/// [`NnlsOptions::subject_to`](crate::NnlsOptions::subject_to).
///
/// # Errors
///
/// A set that is not polyhedral, or that holds points of another shape.
///
/// # Example
///
/// ```
/// use nearpoint::{NnlsOptions, nnls, sets};
///
/// let rising = sets::linear_rows(&sets::Monotone, 2)?;
/// let a = ndarray::Array2::<f64>::eye(2);
/// let fit = nnls(&a, &[3.0, 1.0], &NnlsOptions::default().subject_to(&rising))?;
/// assert!((fit.x[0] - 2.0).abs() < 1e-12 && (fit.multipliers[0] + 2.0).abs() < 1e-12);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn linear_rows(set: &dyn ConvexSet, n: usize) -> Result<LinearRows> {
    let mut rows = LinearRows::new(n);
    if set.space() != Space::Matrices {
        check_shape(set, "x", &[n])?;
    }
    if set.linear_rows(&mut rows) {
        return Ok(rows);
    }
    Err(Error::invalid(
        "subject_to",
        "must be given by linear constraints; for any other set use least_squares",
    ))
}
