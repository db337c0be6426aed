//! The trait that every set implements, and helpers that many sets share.
//!
//! For a closed convex set C, the projection is P(x) = argmin ‖y − x‖ over y in C. With positive
//! weights w, the weighted projection minimises Σwⱼ(yⱼ − xⱼ)² instead. Only P is required of a set.
//! Membership and the longest feasible step are derived from it unless the set has its own formula.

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
    /// The number of axes of one point. For `Arrays` it is the least number that a point can have.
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

    /// The magnitude of the data that position the set, such as the norm of a ball's centre.
    /// Tolerances are relative to ‖x‖ + extent, since the rounding error of that data can exceed
    /// the point's own.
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
    /// An intersection of such sets is then projected onto exactly, as one polyhedron.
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

    /// Replaces `v` by Jv, where J is the Jacobian of the projection at `at.x`. J is symmetric. A
    /// set with [`Self::linear_rows`] has it by default: J then projects onto the null space of the
    /// active rows.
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
        scratch.with(|tangent, _| at.along_face(&rows, &bounds, v, tangent))
    }

    /// The weighted norms in which a minimiser can project onto the set. These may be more than
    /// [`Self::takes_weights`] promises to users.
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

    /// Whether a projection may cost far more than a pass over the point. By default that is
    /// assumed of a set with a dimension of its own, since it holds data such as a matrix.
    #[doc(hidden)]
    fn is_costly(&self) -> bool {
        matches!(self.space(), Space::Vectors(Some(_)))
    }

    /// Whether the set has an interior only among symmetric matrices.
    #[doc(hidden)]
    fn has_symmetric_interior(&self) -> bool {
        false
    }

    /// For an intersection, its members: as they were given or, if `merged`, after those with an
    /// exact joint projection have been combined. `None` for any other set.
    #[doc(hidden)]
    fn parts(&self, _merged: bool) -> Option<Vec<&dyn ConvexSet>> {
        None
    }

    /// Which built-in set this is, so that an intersection can choose an exact method.
    #[doc(hidden)]
    fn form(&self) -> Form<'_> {
        Form::Other
    }

    /// Whether `x` is within `tol`·(‖x‖ + extent) of the set.
    fn holds(&self, x: &[f64], shape: &[usize], tol: f64, scratch: &mut Scratch) -> Result<bool> {
        let (distance, status) =
            distance_moved(x, scratch, |x, scratch| self.project_in_place(x, shape, scratch))?;
        Ok(status != Status::Infeasible && distance <= tol * (scaling::norm(x) + self.extent()))
    }

    /// The largest step up to `max_step` for which x + step·direction is in the set, given that x
    /// is. The result may fall a little short. The default bisects, with 16 tests of membership.
    fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        shape: &[usize],
        max_step: f64,
        scratch: &mut Scratch,
    ) -> Result<f64> {
        scratch.with(|trial: &mut Vec<f64>, scratch| {
            let mut feasible_step = 0.0;
            let mut infeasible_step = max_step;
            let mut step = max_step;
            for _ in 0..16 {
                x.clone_into(trial);
                vector::axpy(step, direction, trial);
                if self.holds(trial, shape, 64.0 * EPS, scratch)? {
                    feasible_step = step
                } else {
                    infeasible_step = step
                }
                if feasible_step == max_step {
                    break;
                }
                step = feasible_step.midpoint(infeasible_step);
            }
            Ok(feasible_step)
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

/// The kind and the data of a built-in set for which there are special methods. It is not exported.
#[derive(Clone, Copy)]
pub enum Form<'a> {
    /// A set that is known only by its projection.
    Other,
    /// The lower and upper bound of each entry.
    Box(&'a ArrayD<[f64; 2]>),
    /// normal·x = offset if `equality`, and otherwise normal·x ≤ offset. The normal has unit norm.
    Plane {
        normal: &'a [f64],
        offset: f64,
        equality: bool,
    },
    /// ‖x − center‖ ≤ radius. A centre of length 1 stands for that value in every coordinate.
    Ball {
        center: &'a [f64],
        radius: f64,
    },
    Ellipsoid(&'a crate::Ellipsoid),
    /// x ≥ 0 with Σx = total.
    Simplex {
        total: f64,
    },
    /// The row sums and the column sums.
    Transport(&'a [Vec<f64>; 2]),
    /// Nondecreasing or nonincreasing vectors.
    Monotone,
    /// Σ|xⱼ| ≤ radius.
    L1Ball {
        radius: f64,
    },
    Symmetric,
    UnitDiagonal,
    /// Symmetric matrices with no eigenvalue below `floor`.
    Psd {
        floor: f64,
    },
    /// Symmetric diagonally dominant matrices.
    Dominant,
    /// `members` are the sets as given. `merged` are fewer sets with the same intersection, each
    /// with the number of trailing axes that make one of its points.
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
pub struct Scratch {
    kept: Vec<Box<dyn Any>>,
    starts_warm: bool,
}

impl Scratch {
    /// Storage in which a projection may start from the active set or the multiplier of the last.
    /// The rounding of an answer then depends on those before it. So this suits one minimisation,
    /// but not a batch, whose items threads share out in any order.
    pub(crate) fn for_sequence() -> Self {
        Self { kept: Vec::new(), starts_warm: true }
    }

    /// Whether this came from [`Self::for_sequence`].
    pub(crate) fn starts_warm(&self) -> bool {
        self.starts_warm
    }

    /// Lends `work` a `T` with whatever an earlier borrower left in it. Loans may nest.
    #[inline]
    pub fn with<T: Any + Default, R>(&mut self, work: impl FnOnce(&mut T, &mut Self) -> R) -> R {
        let kept = self
            .kept
            .iter()
            .rposition(|stored| stored.is::<T>())
            .map(|position| self.kept.remove(position));
        let mut value: Box<T> = kept.and_then(|stored| stored.downcast().ok()).unwrap_or_default();
        let result = work(&mut value, self);
        self.kept.push(value);
        result
    }
}

impl std::fmt::Debug for Scratch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Scratch").finish_non_exhaustive()
    }
}

/// Reads a finite vector that describes a set.
pub(crate) fn read_finite_vector(name: &'static str, vector: Input<'_>) -> Result<Vec<f64>> {
    let vector = Items::vectors(name, vector)?.single()?;
    let mut values = memory::zeros(vector.columns())?;
    vector.read_finite(0, &mut values, NanPolicy::Raise)?;
    Ok(values)
}

/// The error for a weighted projection onto a set that has none.
pub(crate) fn takes_no_weights() -> Error {
    Error::invalid(
        "weights",
        "are taken only by boxes, simplices, L1Ball, planes, polyhedra, Monotone and their \
         intersections, which may include one ball or ellipsoid unless the rest is a single \
         plane; add a Box to that",
    )
}

/// Replaces x by its weighted projection, or by its Euclidean one if there are no weights.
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

/// Returns ‖P(x) − x‖ and the status of the projection P, which `project` computes in place.
pub(crate) fn distance_moved(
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

/// Repeats x ← P(x) while that shrinks ‖x‖ by more than [`AFFORDABLE_CANCELLATION`].
///
/// A computed projection has an error of about ε‖x‖. If ‖P(x)‖ is far smaller than ‖x‖, the result
/// lies well outside the set relative to its own size. Projecting it again mends that.
pub(crate) fn repeat_while_cancelling(
    x: &mut [f64],
    mut project: impl FnMut(&mut [f64]) -> Result<Status>,
) -> Result<Status> {
    // If the answer is zero, every round shrinks x again. So x is set to zero once it is far below
    // the rounding error of even the smallest given entry.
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
