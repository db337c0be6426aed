//! The pair (x, P(x)) at which a projection P is differentiated, and the Jacobian for a polyhedron.
//!
//! Let y = P(x) be the projection onto lower ≤ Ax ≤ upper. A row of A is *active* if its product
//! with y equals one of its bounds, to within rounding. The active rows define the smallest face
//! that contains y, and the Jacobian of P is the orthogonal projector onto their null space. Where
//! P has a kink, this treats every active row as an equality.

use crate::linalg::null_space::NullSpace;
use crate::linalg::scaling;
use crate::numerics::tolerances::EPS;
use crate::{Result, SparseMatrix, Status};

/// A point and its projection, where a set is differentiated.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Projected<'a> {
    /// The point, which is finite.
    pub x: &'a [f64],
    /// The nearest point of the set.
    pub nearest: &'a [f64],
    /// The shape of both.
    pub shape: &'a [usize],
}

impl<'a> Projected<'a> {
    /// The pair restricted to the subarray of this shape that starts at entry `first`.
    pub(crate) fn part(self, first: usize, shape: &'a [usize]) -> Self {
        let len = shape.iter().product();
        Self { x: &self.x[first..][..len], nearest: &self.nearest[first..][..len], shape }
    }

    /// Whether the row a, given as pairs (j, aⱼ), is active at y = `nearest`. An equality always
    /// is. Otherwise a·y must be within Σ|aⱼ|(`TIGHT`·|yⱼ| + 4ε|xⱼ| + `rounding`) of a bound, or
    /// beyond it.
    pub(crate) fn is_active(
        self,
        row: impl Iterator<Item = (usize, f64)>,
        bounds: [f64; 2],
        rounding: f64,
    ) -> bool {
        /// The relative error that is allowed in each entry of the projection.
        const TIGHT: f64 = 1e-11;
        let mut row_value = 0.0;
        let mut allowance = 0.0;
        for (j, value) in row {
            row_value += value * self.nearest[j];
            allowance += value.abs()
                * (TIGHT * self.nearest[j].abs() + 4.0 * EPS * self.x[j].abs() + rounding);
        }
        row_value <= bounds[0] + allowance
            || row_value >= bounds[1] - allowance
            || bounds[0] == bounds[1]
    }

    /// The rounding error that an entry of the projection y may hold in place of zero: 64ε·max|yⱼ|.
    pub(crate) fn rounding(self) -> f64 {
        64.0 * EPS * scaling::largest(self.nearest).unwrap_or(0.0)
    }

    /// The indices of the rows that are active at the projection.
    pub(crate) fn active_rows(
        self,
        rows: &SparseMatrix,
        bounds: &[[f64; 2]],
    ) -> impl Iterator<Item = usize> {
        let rounding = self.rounding();
        (0..bounds.len()).filter(move |&i| self.is_active(rows.row_entries(i), bounds[i], rounding))
    }

    /// v ← Jv for a polyhedron, where J projects onto the null space of the active rows. `tangent`
    /// is workspace.
    pub(crate) fn along_face(
        self,
        rows: &SparseMatrix,
        bounds: &[[f64; 2]],
        v: &mut [f64],
        tangent: &mut NullSpace,
    ) -> Result<Status> {
        tangent.clear(v.len())?;
        for i in self.active_rows(rows, bounds) {
            tangent.add(rows.row_entries(i))?;
        }
        tangent.project(v)
    }
}
