//! The ℓ1 ball Σ|xⱼ| ≤ radius.
//!
//! A point outside projects to sign(xⱼ)·max(|xⱼ| − τ, 0), which is the projection of |x| onto the
//! simplex whose total is the radius, with the signs restored.

use super::simplex::{SHORT, Simplex, project_long, project_onto_face};
use crate::error::require_not_negative;
use crate::linalg::vector;
use crate::runtime::memory;
use crate::sets::set::{Form, project_in_norm};
use crate::sets::{ConvexSet, Projected, Scratch};
use crate::{Result, Status};

/// Σ|x| ≤ radius.
#[derive(Clone, Copy, Debug)]
pub struct L1Ball {
    pub(crate) radius: f64,
}

impl L1Ball {
    /// `radius` must not be negative.
    ///
    /// # Errors
    ///
    /// A radius that is negative or not finite.
    pub fn new(radius: f64) -> Result<Self> {
        Ok(Self { radius: require_not_negative("radius", radius)? })
    }

    /// Outside the ball, projects |x| onto the simplex whose total is the radius, and restores the
    /// signs.
    fn project(
        &self,
        x: &mut [f64],
        weights: Option<&[f64]>,
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let mut norm = 0.0;
        let is_inside = x.chunks(8 * SHORT).all(|block| {
            norm += vector::norm_l1(block);
            norm <= self.radius
        });
        if is_inside {
            return Ok(Status::Converged);
        }
        if weights.is_none() && x.len() > SHORT {
            return project_long::<true>(x, self.radius, scratch).map(|()| Status::Converged);
        }
        scratch.with(|magnitudes: &mut Vec<f64>, scratch| {
            memory::copy(x, magnitudes)?;
            magnitudes.iter_mut().for_each(|magnitude| *magnitude = magnitude.abs());
            let status = project_in_norm(
                &Simplex { total: self.radius },
                magnitudes,
                weights,
                &[x.len()],
                scratch,
            )?;
            // Adding zero turns −0 into +0.
            x.iter_mut()
                .zip(magnitudes)
                .for_each(|(x, magnitude)| *x = magnitude.copysign(*x) + 0.0);
            Ok(status)
        })
    }
}

impl ConvexSet for L1Ball {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project(x, None, scratch)
    }

    fn differentiate(&self, at: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        if vector::norm_l1(at.x) >= self.radius {
            project_onto_face(at.nearest, v);
        }
        Ok(Status::Converged)
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project(x, Some(weights), scratch)
    }

    fn form(&self) -> Form<'_> {
        Form::L1Ball { radius: self.radius }
    }
}
