//! The correlation matrices as a convex set.

use crate::correlation::{Adjoint, Newton, Request};
use crate::linalg::dense::spectral::symmetrise;
use crate::sets::{ConvexSet, Projected, Scratch, Space};
use crate::{Result, Status};

/// [`crate::sets::Psd`] ∩ [`crate::sets::UnitDiagonal`].
pub(crate) struct Correlations {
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
