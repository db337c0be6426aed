//! The trait that every set implements.

use std::any::Any;
use std::sync::Arc;

use ndarray::ArrayD;

use super::projected::Projected;
use crate::batch::Items;
use crate::error::Tuple;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{AFFORDABLE_CANCELLATION, EPS, MOST_RESCALINGS};
use crate::qp::LinearRows;
use crate::runtime::memory;
use crate::{Error, Input, NanPolicy, Result, Status};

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

    /// Whether the set has an interior. One that has none, such as a plane, should say so: the
    /// inexact gradient method then ends each cycle on it.
    fn has_interior(&self) -> bool {
        true
    }

    /// If the set is given by linear constraints on vectors, adds them to `rows` and returns true.
    /// It then merges with its kind into one exact projection.
    fn linear_rows(&self, _rows: &mut LinearRows) -> bool {
        false
    }

    /// Projects consecutive finite points of `len` entries together and returns true, if that is
    /// faster than one at a time and cannot fail.
    fn project_together(&self, _points: &mut [f64], _len: usize) -> bool {
        false
    }

    /// Whether the set has [`Self::project_weighted`].
    fn takes_weights(&self) -> bool {
        false
    }

    /// Replaces `x` by the point y of the set with the least Σw(y − x)², for positive weights.
    ///
    /// # Errors
    ///
    /// By default, always.
    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        _ = (x, weights, shape, scratch);
        Err(takes_no_weights())
    }

    /// Replaces `v` by the derivative of the projection times `v`. That derivative is symmetric. A set
    /// with [`Self::linear_rows`] has it by default.
    ///
    /// # Errors
    ///
    /// By default, a set without linear rows.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let mut rows = LinearRows::new(v.len());
        if !self.linear_rows(&mut rows) {
            return Err(Error::invalid("the set", "has no derivative"));
        }
        let (rows, bounds) = rows.finish()?;
        scratch.with(|face, _| at.along_face(&rows, &bounds, v, face))
    }

    /// The norms in which a minimiser can project, which may be more than [`Self::takes_weights`]
    /// promises to users.
    #[doc(hidden)]
    fn metrics(&self) -> Metrics {
        if self.takes_weights() { Metrics::Diagonal } else { Metrics::Euclidean }
    }

    /// As [`Self::project_weighted`], for weights that [`Self::metrics`] allows.
    #[doc(hidden)]
    fn project_in_metric(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project_weighted(x, weights, shape, scratch)
    }

    /// Whether each entry is projected by itself, without rounding, as in a box.
    #[doc(hidden)]
    fn is_separable(&self) -> bool {
        false
    }

    /// Whether a projection may cost far more than a pass over the point. By default that is assumed
    /// of a set with a dimension of its own, since it holds data such as a matrix.
    #[doc(hidden)]
    fn is_costly(&self) -> bool {
        matches!(self.space(), Space::Vectors(Some(_)))
    }

    /// Whether the set has an interior only among symmetric matrices.
    #[doc(hidden)]
    fn has_symmetric_interior(&self) -> bool {
        false
    }

    /// For an intersection, its members: as they were given, or `merged` into as few as have exact
    /// projections.
    #[doc(hidden)]
    fn parts(&self, _merged: bool) -> Option<Vec<&dyn ConvexSet>> {
        None
    }

    /// Which built-in set this is, for the rules in this module that merge sets.
    #[doc(hidden)]
    fn form(&self) -> Form<'_> {
        Form::Other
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
            let mut inside = 0.0;
            let mut outside = most;
            let mut step = most;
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

/// The weighted norms √(Σwⱼxⱼ²) in which a set can be projected onto. It is not exported.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Metrics {
    /// Equal weights only.
    Euclidean,
    /// For matrices, weights of the form wᵢⱼ = sᵢ²sⱼ².
    Congruence,
    /// Any positive weights.
    Diagonal,
}

/// The built-in shapes for whose intersections there are special methods. It is not exported.
#[derive(Clone, Copy)]
pub enum Form<'a> {
    Other,
    Box(&'a ArrayD<[f64; 2]>),
    /// normal·x = offset, or below it.
    Plane {
        normal: &'a [f64],
        offset: f64,
        equality: bool,
    },
    Ball {
        center: &'a [f64],
        radius: f64,
    },
    Ellipsoid(&'a crate::Ellipsoid),
    Simplex {
        total: f64,
    },
    /// The row sums and the column sums.
    Transport(&'a [Vec<f64>; 2]),
    Monotone,
    L1Ball,
    Symmetric,
    UnitDiagonal,
    Psd {
        floor: f64,
    },
    Dominant,
    /// `merged` are fewer sets with the same intersection, each with the axes it takes at a time.
    Intersection {
        members: &'a [Arc<dyn ConvexSet>],
        merged: &'a [(Arc<dyn ConvexSet>, usize)],
    },
}

impl std::fmt::Debug for Form<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::mem::discriminant(self).fmt(f)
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

/// Reads a finite vector that describes a set.
pub(crate) fn parameter(name: &'static str, vector: Input<'_>) -> Result<Vec<f64>> {
    let vector = Items::vectors(name, vector)?.single()?;
    let mut values = memory::zeros(vector.columns())?;
    vector.read_finite(0, &mut values, NanPolicy::Raise)?;
    Ok(values)
}

pub(crate) fn takes_no_weights() -> Error {
    Error::invalid(
        "weights",
        "are taken only by boxes, simplices, planes, polyhedra, Monotone and their intersections",
    )
}

/// The projection in the norm with these weights, or in the plain one.
#[inline]
pub(crate) fn project_in_norm(
    set: &dyn ConvexSet,
    x: &mut [f64],
    weights: Option<&[f64]>,
    shape: &[usize],
    scratch: &mut Scratch,
) -> Result<Status> {
    match weights {
        Some(weights) => set.project_weighted(x, weights, shape, scratch),
        None => set.project_in_place(x, shape, scratch),
    }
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
    // Toward an answer of zero that would never end. What is left then is no trace of any entry.
    let negligible = EPS * EPS * scaling::least_nonzero(x);
    let mut size = scaling::norm(x);
    let mut status = Status::Converged;
    for round in 0..MOST_RESCALINGS {
        status = project(x)?;
        let before = std::mem::replace(&mut size, scaling::norm(x));
        if size >= before / AFFORDABLE_CANCELLATION || !status.converged() {
            break;
        }
        if size <= negligible && round > 0 {
            x.fill(0.0);
            size = 0.0;
        }
    }
    Ok(status)
}
