//! The correlation matrices: X = Xᵀ with Xᵢᵢ = 1 and X ⪰ floor·I.
//!
//! The projection is the nearest correlation matrix to the symmetric part of the point. It is found
//! by the semismooth Newton method on the dual (Qi and Sun, SIAM J. Matrix Anal. Appl. 28, 2006),
//! which the module `correlation` implements.

use crate::correlation::{Adjoint, Newton, Request};
use crate::linalg::dense::spectral::symmetrise;
use crate::sets::{ConvexSet, Projected, Scratch, Space};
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
}
