//! The transportation polytope: X ≥ 0 with Σⱼ xᵢⱼ = rᵢ and Σᵢ xᵢⱼ = cⱼ. The sums r and c are its
//! *margins*.
//!
//! The projection is max(xᵢⱼ − uᵢ − vⱼ, 0), where u and v are the multipliers of the sums. The
//! module `newton` finds them by a semismooth Newton method on the dual. If that stalls, or if
//! there is a box as well, the set is projected onto as a general polyhedron.

mod newton;

use std::sync::OnceLock;

use self::newton::TransportNewton;
use crate::error::{Tuple, require_not_negative};
use crate::linalg::null_space::NullSpace;
use crate::linalg::vector;
use crate::numerics::tolerances::CONSISTENT;
use crate::sets::set::{Form, read_finite_vector};
use crate::sets::{BoxSet, ConvexSet, LinearRows, Polyhedron, Projected, Scratch, Space};
use crate::status::worse;
use crate::{Error, Input, Result, Status};

/// Nonnegative matrices with these row and column sums. Ones give Birkhoff's polytope.
pub struct Transport {
    /// The row sums r and the column sums c, whose totals are equal.
    margins: [Vec<f64>; 2],
    /// The same set as a polyhedron, built for the rare point on which Newton's method stalls.
    general: OnceLock<Polyhedron>,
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
        Ok(Self { margins, general: OnceLock::new() })
    }

    fn shape(&self) -> [usize; 2] {
        self.margins.each_ref().map(Vec::len)
    }

    /// Projects one matrix by Newton's method, or by the polyhedron's solver if that fails.
    fn project_matrix(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        if scratch.with(|newton: &mut TransportNewton, _| newton.project(&self.margins, x))? {
            return Ok(Status::Converged);
        }
        if self.general.get().is_none() {
            _ = self.general.set(as_polyhedron(&self.margins, &BoxSet::orthant())?);
        }
        let status = self.general.get().map_or(Ok(Status::Stalled), |general| {
            general.project_in_place(x, &[x.len()], scratch)
        })?;
        x.iter_mut().for_each(|x| *x = x.max(0.0));
        // Margins with equal totals always admit a matrix, so `Infeasible` is a numerical failure.
        Ok(if status == Status::Infeasible { Status::Stalled } else { status })
    }
}

/// The matrices with these margins and bounds, as a polyhedron of the entries in row-major order.
fn as_polyhedron(margins: &[Vec<f64>; 2], bounds: &BoxSet) -> Result<Polyhedron> {
    let [m, n] = margins.each_ref().map(Vec::len);
    let mut rows = LinearRows::new(m * n);
    for (i, &sum) in margins[0].iter().enumerate() {
        rows.add((0..n).map(|j| (i * n + j, 1.0)), sum, sum);
    }
    for (j, &sum) in margins[1].iter().enumerate() {
        rows.add((0..m).map(|i| (i * n + j, 1.0)), sum, sum);
    }
    bounds.zip(&[m, n], 0..m * n, |k, [lower, upper]| rows.add([(k, 1.0)], lower, upper));
    let (matrix, bounds) = rows.finish()?;
    Polyhedron::of_rows(matrix, bounds)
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

impl ConvexSet for Transport {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        each_matrix(x, shape, self.shape(), |_, x| self.project_matrix(x, scratch))
    }

    /// The Jacobian projects onto the matrices that are zero where the projection is, and whose
    /// rows and columns sum to zero.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let own = self.shape();
        let [m, n] = own;
        each_matrix(v, at.shape, own, |first, v| {
            let at = at.part(first, &own);
            let rounding = at.rounding();
            scratch.with(|tangent: &mut NullSpace, _| {
                tangent.clear(m * n)?;
                // At a degenerate vertex, entries that should be zero hold rounding errors. An
                // entry counts as positive only above this threshold.
                let least = |k: usize| {
                    rounding.min(1e-11 * self.margins[0][k / n].min(self.margins[1][k % n]))
                };
                let is_positive = |k: &usize| at.nearest[*k] > least(*k);
                (0..m * n).filter(|k| !is_positive(k)).for_each(|k| tangent.fix(k));
                for i in 0..m {
                    tangent.add((i * n..(i + 1) * n).filter(is_positive).map(|k| (k, 1.0)))?;
                }
                for j in 0..n {
                    tangent.add((j..m * n).step_by(n).filter(is_positive).map(|k| (k, 1.0)))?;
                }
                tangent.project(v)
            })
        })
    }

    fn space(&self) -> Space {
        Space::Arrays(self.shape().to_vec())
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
        f.debug_struct("Transport").field("shape", &self.shape()).finish_non_exhaustive()
    }
}

/// [`Transport`] ∩ a box, projected onto as a polyhedron.
pub(crate) struct BoundedTransport {
    polyhedron: Polyhedron,
    /// The box ∩ X ≥ 0. The result is clipped to it, so that the bounds hold exactly.
    bounds: BoxSet,
    shape: [usize; 2],
}

impl BoundedTransport {
    /// `None` if the box has more axes than a matrix, or an entry that must be negative.
    pub fn new(margins: &[Vec<f64>; 2], bounds: &BoxSet) -> Result<Option<Self>> {
        let shape = margins.each_ref().map(Vec::len);
        let fits = bounds.space().check("x", &shape).is_ok();
        let Some(bounds) = bounds.intersect(&BoxSet::orthant())?.filter(|_| fits) else {
            return Ok(None);
        };
        Ok(Some(Self { polyhedron: as_polyhedron(margins, &bounds)?, bounds, shape }))
    }
}

impl ConvexSet for BoundedTransport {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        each_matrix(x, shape, self.shape, |_, x| {
            let status = self.polyhedron.project_in_place(x, &[x.len()], scratch)?;
            self.bounds.project_in_place(x, &self.shape, scratch).map(|_| status)
        })
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        each_matrix(v, at.shape, self.shape, |first, v| {
            self.polyhedron.differentiate(at.part(first, &[v.len()]), v, scratch)
        })
    }

    fn space(&self) -> Space {
        Space::Arrays(self.shape.to_vec())
    }
}
