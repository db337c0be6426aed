//! The correlation matrices: X = Xᵀ with Xᵢᵢ = 1 and X ⪰ floor·I, and the semidefinite
//! matrices of a box, which include correlation matrices with bounds.
//!
//! The first projection is the nearest correlation matrix to the symmetric part of the point. It is found
//! by the semismooth Newton method on the dual (Qi and Sun, SIAM J. Matrix Anal. Appl. 28, 2006),
//! which the module `correlation` implements. That module also has the proximal Newton method for
//! the second.

use crate::correlation::{Adjoint, BoundedCone, BoundedSolver, Newton, Request};
use crate::linalg::dense::spectral::symmetrise;
use crate::sets::{BoxSet, ConvexSet, Projected, Scratch, Space};
use crate::{Result, Status};

/// [`crate::sets::Psd`] ∩ [`crate::sets::UnitDiagonal`].
pub(crate) struct Correlations {
    /// The least eigenvalue allowed. The eigenvalues have mean 1, so above 1 the set is empty.
    pub floor: f64,
}

impl ConvexSet for Correlations {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if self.floor > 1.0 {
            return Ok(Status::Infeasible);
        }
        symmetrise(x, shape[0]);
        let request = Request::plain(shape[0], self.floor);
        scratch.with(|newton: &mut Newton, _| Ok(newton.solve(x, &request)?.status))
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|adjoint: &mut Adjoint, _| {
            adjoint.apply([at.x, at.nearest], at.shape[0], self.floor, v)
        })
    }

    fn space(&self) -> Space {
        Space::Matrices
    }

    fn has_interior(&self) -> bool {
        false
    }
}

/// [`crate::sets::Psd`] ∩ a box, and optionally [`crate::sets::UnitDiagonal`].
pub(crate) struct BoundedSemidefinite {
    /// The least eigenvalue allowed.
    pub floor: f64,
    pub has_unit_diagonal: bool,
    pub bounds: BoxSet,
}

impl BoundedCone for BoundedSemidefinite {
    fn floor(&self) -> f64 {
        self.floor
    }

    fn has_unit_diagonal(&self) -> bool {
        self.has_unit_diagonal
    }

    fn write_bounds(&self, n: usize, bounds: &mut [[f64; 2]]) {
        self.bounds.zip(&[n, n], bounds.iter_mut(), |out, own| *out = own);
    }
}

impl ConvexSet for BoundedSemidefinite {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|solver: &mut BoundedSolver, scratch| {
            solver.project(self, x, shape[0], scratch.starts_warm())
        })
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch
            .with(|solver: &mut BoundedSolver, _| solver.differentiate(self, at.x, at.shape[0], v))
    }

    fn space(&self) -> Space {
        Space::Matrices
    }

    fn has_interior(&self) -> bool {
        false
    }
}
