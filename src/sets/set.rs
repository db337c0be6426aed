//! The trait that every set implements.

use std::any::Any;

use crate::error::Tuple;
use crate::linalg::{EPS, scaling, vector};
use crate::runtime::{interrupt, memory, parallel};
use crate::{Error, Result, Status};

/// What the points of a set are. In a larger array, a set of vectors holds for each row, and a set
/// of matrices for each matrix.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Space {
    /// Vectors of this length, or of any.
    Vectors(Option<usize>),
    /// Square matrices of any order, under the Frobenius norm.
    Matrices,
    /// Arrays of any shape that this one broadcasts to, taken whole.
    Arrays(Vec<usize>),
}

impl Space {
    /// The axes of one point, where nothing else decides it.
    pub(crate) fn ndim(&self) -> usize {
        match self {
            Self::Vectors(_) => 1,
            Self::Matrices => 2,
            Self::Arrays(shape) => shape.len().max(1),
        }
    }

    /// Checks that an argument called `name` of this shape is made of points.
    pub(crate) fn check(&self, name: &'static str, shape: &[usize]) -> Result<()> {
        let expected = match (self, shape) {
            (Self::Vectors(None), [.., _]) => return Ok(()),
            (Self::Vectors(Some(n)), [.., len]) if n == len => return Ok(()),
            (Self::Matrices, [.., rows, columns]) if rows == columns => return Ok(()),
            (Self::Arrays(own), _)
                if own.len() <= shape.len()
                    && own
                        .iter()
                        .rev()
                        .zip(shape.iter().rev())
                        .all(|(&own, &len)| own == 1 || own == len) =>
            {
                return Ok(());
            }
            (Self::Vectors(None), _) => "vectors".to_owned(),
            (Self::Vectors(Some(n)), _) => format!("vectors of dimension {n}"),
            (Self::Matrices, _) => "square matrices".to_owned(),
            (Self::Arrays(own), _) => format!("arrays of shape {}", Tuple(own)),
        };
        Err(Error::shape(name, format!("has shape {}, but the set holds {expected}", Tuple(shape))))
    }
}

/// A closed convex set. A point is a slice in row-major order, with its `shape` beside it.
///
/// ```
/// use nearpoint::sets::{self, ConvexSet, Scratch};
/// use nearpoint::{NanPolicy, Result, Status};
///
/// struct Constant;
///
/// impl ConvexSet for Constant {
///     fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
///         x.fill(x.iter().sum::<f64>() / x.len() as f64);
///         Ok(Status::Converged)
///     }
/// }
///
/// assert_eq!(sets::project(&Constant, &ndarray::array![1.0, 3.0], NanPolicy::Raise)?.x[0], 2.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub trait ConvexSet: Any + Send + Sync {
    /// Replaces the finite point `x` by the nearest point of the set. An empty set says
    /// [`Status::Infeasible`].
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status>;

    /// What the points are; by default vectors of any length.
    fn space(&self) -> Space {
        Space::Vectors(None)
    }

    /// The size of the numbers that place the set, where their rounding can exceed a point's own.
    fn extent(&self) -> f64 {
        0.0
    }

    /// Whether projections may run on several threads at once, rather than the calling one alone.
    fn is_parallel(&self) -> bool {
        true
    }

    /// Whether `x` is within `tol`·(‖x‖ + extent) of the set.
    fn holds(&self, x: &[f64], shape: &[usize], tol: f64, scratch: &mut Scratch) -> Result<bool> {
        let (distance, status) =
            gap(x, scratch, |x, scratch| self.project_in_place(x, shape, scratch))?;
        Ok(status != Status::Infeasible && distance <= tol * (scaling::norm(x) + self.extent()))
    }

    /// The largest step up to `most` for which x + step·direction is in the set, given that x is.
    /// It may fall a little short. The default bisects.
    fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        shape: &[usize],
        most: f64,
        scratch: &mut Scratch,
    ) -> Result<f64> {
        scratch.with(|trial: &mut Vec<f64>, scratch| {
            let (mut inside, mut outside, mut step) = (0.0, most, most);
            for _ in 0..16 {
                x.clone_into(trial);
                vector::axpy(step, direction, trial);
                if self.holds(trial, shape, 64.0 * EPS, scratch)? {
                    inside = step
                } else {
                    outside = step
                }
                if inside == most {
                    break;
                }
                step = inside.midpoint(outside);
            }
            Ok(inside)
        })
    }
}

/// Storage that a thread reuses from one projection to the next.
#[derive(Default)]
pub struct Scratch(Vec<Box<dyn Any>>);

impl Scratch {
    /// Lends `work` a `T` with whatever an earlier borrower left in it. Loans may nest.
    #[inline]
    pub fn with<T: Any + Default, R>(&mut self, work: impl FnOnce(&mut T, &mut Self) -> R) -> R {
        let kept = self
            .0
            .iter()
            .rposition(|stored| stored.is::<T>())
            .map(|position| self.0.remove(position));
        let mut value: Box<T> = kept.and_then(|stored| stored.downcast().ok()).unwrap_or_default();
        let result = work(&mut value, self);
        self.0.push(value);
        result
    }
}

impl std::fmt::Debug for Scratch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Scratch").finish_non_exhaustive()
    }
}

pub(crate) fn downcast<T: ConvexSet>(set: &dyn ConvexSet) -> Option<&T> {
    (set as &dyn Any).downcast_ref()
}

/// The less successful of two outcomes.
pub(crate) fn worse(first: Status, second: Status) -> Status {
    if second as u8 > first as u8 { second } else { first }
}

/// How far `project` moves x.
pub(crate) fn gap(
    x: &[f64],
    scratch: &mut Scratch,
    project: impl FnOnce(&mut [f64], &mut Scratch) -> Result<Status>,
) -> Result<(f64, Status)> {
    scratch.with(|moved: &mut Vec<f64>, scratch| {
        memory::copy(x, moved)?;
        let status = project(moved, scratch)?;
        vector::axpy(-1.0, x, moved);
        Ok((scaling::norm(moved), status))
    })
}

/// A projection that cancels most of x leaves rounding of the old size, which by the new size is
/// far outside the set. This repeats `project` until that no longer happens.
pub(crate) fn until_settled(
    x: &mut [f64],
    mut project: impl FnMut(&mut [f64]) -> Result<Status>,
) -> Result<Status> {
    const MOST_ROUNDS: usize = 48;
    const CANCELLED: f64 = 1e-3;
    // Toward an answer of zero that would never end. What is left then is no trace of any entry.
    let negligible = EPS * EPS * scaling::least_nonzero(x);
    let mut size = scaling::norm(x);
    let mut status = Status::Converged;
    for round in 0..MOST_ROUNDS {
        status = project(x)?;
        let before = std::mem::replace(&mut size, scaling::norm(x));
        if size >= CANCELLED * before || !status.converged() {
            break;
        }
        if size <= negligible && round > 0 {
            x.fill(0.0);
            size = 0.0;
        }
    }
    Ok(status)
}

/// A set with the shape of the arrays that it is applied to, a point at a time.
#[derive(Clone, Copy)]
pub(crate) struct Applied<'a> {
    pub set: &'a dyn ConvexSet,
    /// The shape of one point of the set.
    pub shape: &'a [usize],
    len: usize,
}

impl<'a> Applied<'a> {
    /// `ndim` is what [`point_axes`] says of the set.
    pub fn new(set: &'a dyn ConvexSet, ndim: usize, shape: &'a [usize]) -> Self {
        let shape = &shape[shape.len().saturating_sub(ndim)..];
        Self { set, shape, len: shape.iter().product::<usize>().max(1) }
    }

    pub fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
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

    pub fn distance(&self, x: &[f64], scratch: &mut Scratch) -> Result<(f64, Status)> {
        gap(x, scratch, |x, scratch| self.project(x, scratch))
    }

    pub fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        most: f64,
        scratch: &mut Scratch,
    ) -> Result<f64> {
        let mut points = x.chunks(self.len).zip(direction.chunks(self.len));
        points.try_fold(most, |most, (x, direction)| {
            if most > 0.0 {
                self.set.longest_step(x, direction, self.shape, most, scratch)
            } else {
                Ok(0.0)
            }
        })
    }
}

/// The trailing axes of an array that the set takes at a time.
pub(crate) fn point_axes(set: &dyn ConvexSet) -> usize {
    match set.space() {
        Space::Arrays(_) => usize::MAX,
        space => space.ndim(),
    }
}
