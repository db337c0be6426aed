//! The transportation polytope: X ≥ 0 with Σⱼ xᵢⱼ = rᵢ and Σᵢ xᵢⱼ = cⱼ. The sums r and c are its
//! *margins*.
//!
//! The projection is max(xᵢⱼ − uᵢ − vⱼ, 0), where u and v are the multipliers of the sums. Within a
//! box, xᵢⱼ − uᵢ − vⱼ is clipped to the entry's bounds instead. One method finds u and v for both:
//!
//! - `reduction` states the projection as a flow problem, which `network` holds.
//! - `newton` minimises its dual by a semismooth Newton method with continuation.
//! - `laplacian` solves the Newton system, and `balance` takes the steps in its null space.

mod balance;
mod laplacian;
mod network;
mod newton;
mod reduction;

use self::reduction::{Constraints, Reduction};
use crate::error::{Tuple, require_not_negative};
use crate::linalg::null_space::NullSpace;
use crate::linalg::vector;
use crate::numerics::tolerances::CONSISTENT;
use crate::runtime::memory;
use crate::sets::set::{Form, read_finite_vector};
use crate::sets::{BoxSet, ConvexSet, Projected, Scratch, Space};
use crate::status::worse;
use crate::{Error, Input, Result, Status};

/// Nonnegative matrices with these row and column sums. Ones give Birkhoff's polytope.
pub struct Transport {
    /// The row sums r and the column sums c, whose totals are equal.
    margins: [Vec<f64>; 2],
}

impl Transport {
    /// Totals that differ by rounding are made equal, by scaling the column sums.
    ///
    /// # Errors
    ///
    /// A sum that is negative or not finite, or margins whose totals differ.
    pub fn new<'a>(
        row_sums: impl Into<Input<'a>>,
        column_sums: impl Into<Input<'a>>,
    ) -> Result<Self> {
        let (row_sums, column_sums): (Input<'_>, Input<'_>) = (row_sums.into(), column_sums.into());
        // The totals may differ by this share, which covers the rounding of the arguments' type.
        let allowed = CONSISTENT.max(4.0 * row_sums.epsilon().max(column_sums.epsilon()));
        let read = |name: &'static str, given: Input<'_>| {
            let sums = read_finite_vector(name, given)?;
            for (k, &sum) in sums.iter().enumerate() {
                require_not_negative(name, sum).map_err(|error| error.at(vec![k]))?;
            }
            Ok::<_, Error>(sums)
        };
        let mut margins = [read("row_sums", row_sums)?, read("column_sums", column_sums)?];
        let [of_rows, of_columns] = margins.each_ref().map(|sums| vector::sum(sums));
        if !(..=allowed * of_rows).contains(&(of_rows - of_columns).abs()) {
            let reason = format!(
                "must have the same total as row_sums, {of_rows:?}, but have {of_columns:?}"
            );
            return Err(Error::invalid("column_sums", reason));
        }
        if of_columns > 0.0 {
            vector::scale(of_rows / of_columns, &mut margins[1]);
        }
        Ok(Self { margins })
    }

    fn constraints(&self) -> Constraints<'_> {
        Constraints { margins: &self.margins, bounds: None }
    }
}

/// Calls `project` with the index of the first entry and the entries of each matrix of an array.
/// The array's shape must end in `own`. Returns the worst status.
fn each_matrix(
    x: &mut [f64],
    shape: &[usize],
    own: [usize; 2],
    mut project: impl FnMut(usize, &mut [f64]) -> Result<Status>,
) -> Result<Status> {
    if !shape.ends_with(&own) {
        return Err(Error::shape(
            "x",
            format!(
                "has shape {}, but the set holds arrays of shape {}",
                Tuple(shape),
                Tuple(&own)
            ),
        ));
    }
    let len = (own[0] * own[1]).max(1);
    let mut matrices = (0..).step_by(len).zip(x.chunks_mut(len));
    matrices.try_fold(Status::Converged, |status, (first, x)| Ok(worse(status, project(first, x)?)))
}

/// Projects each matrix of an array.
fn project(
    constraints: Constraints<'_>,
    x: &mut [f64],
    shape: &[usize],
    scratch: &mut Scratch,
) -> Result<Status> {
    scratch.with(|reduction: &mut Reduction, _| {
        each_matrix(x, shape, constraints.shape(), |_, x| reduction.project(constraints, x))
    })
}

/// The Jacobian projects onto the matrices that are zero where the projection is at a bound, and
/// whose rows and columns sum to zero.
fn differentiate(
    constraints: Constraints<'_>,
    at: Projected<'_>,
    v: &mut [f64],
    scratch: &mut Scratch,
) -> Result<Status> {
    let own = constraints.shape();
    let [m, n] = own;
    let [row_sums, column_sums] = constraints.margins;
    each_matrix(v, at.shape, own, |first, v| {
        let at = at.part(first, &own);
        let rounding = at.rounding();
        scratch.with(|tangent: &mut NullSpace, _| {
            tangent.clear(m * n)?;
            // At a degenerate vertex, entries that should be at a bound hold rounding errors. An
            // entry counts as free only if it is further than this threshold from its bounds.
            let is_free = |&k: &usize| {
                let least = rounding.min(1e-11 * row_sums[k / n].min(column_sums[k % n]));
                let [lower, upper] = constraints.bounds_of(k);
                (at.nearest[k] - lower).min(upper - at.nearest[k]) > least
            };
            (0..m * n).filter(|k| !is_free(k)).for_each(|k| tangent.fix(k));
            for i in 0..m {
                tangent.add((i * n..(i + 1) * n).filter(is_free).map(|k| (k, 1.0)))?;
            }
            for j in 0..n {
                tangent.add((j..m * n).step_by(n).filter(is_free).map(|k| (k, 1.0)))?;
            }
            tangent.project(v)
        })
    })
}

impl ConvexSet for Transport {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        project(self.constraints(), x, shape, scratch)
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        differentiate(self.constraints(), at, v, scratch)
    }

    fn space(&self) -> Space {
        Space::Arrays(self.constraints().shape().to_vec())
    }

    fn has_interior(&self) -> bool {
        false
    }

    fn form(&self) -> Form<'_> {
        Form::Transport(&self.margins)
    }
}

impl std::fmt::Debug for Transport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transport")
            .field("shape", &self.constraints().shape())
            .finish_non_exhaustive()
    }
}

/// [`Transport`] ∩ a box.
pub(crate) struct BoundedTransport {
    margins: [Vec<f64>; 2],
    /// The bounds of each entry in the box ∩ X ≥ 0, in row-major order.
    bounds: Vec<[f64; 2]>,
}

impl BoundedTransport {
    /// `None` if the box has more axes than a matrix, or an entry that must be negative.
    pub fn new(margins: &[Vec<f64>; 2], bounds: &BoxSet) -> Result<Option<Self>> {
        let shape = margins.each_ref().map(Vec::len);
        let fits = bounds.space().check("x", &shape).is_ok();
        let Some(both) = bounds.intersect(&BoxSet::orthant())?.filter(|_| fits) else {
            return Ok(None);
        };
        let mut bounds = memory::filled(shape[0].saturating_mul(shape[1]), [0.0; 2])?;
        both.zip(&shape, bounds.iter_mut(), |entry, bounds| *entry = bounds);
        Ok(Some(Self { margins: margins.clone(), bounds }))
    }

    fn constraints(&self) -> Constraints<'_> {
        Constraints { margins: &self.margins, bounds: Some(&self.bounds) }
    }
}

impl ConvexSet for BoundedTransport {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        project(self.constraints(), x, shape, scratch)
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        differentiate(self.constraints(), at, v, scratch)
    }

    fn space(&self) -> Space {
        Space::Arrays(self.constraints().shape().to_vec())
    }
}
