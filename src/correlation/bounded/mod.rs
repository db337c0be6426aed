//! The nearest semidefinite matrix within bounds: minimise ‖X − C‖ over symmetric X ⪰ τI with
//! L ≤ X ≤ U entry by entry. Bounds may be infinite or equal, so a unit diagonal is a special case.
//!
//! The dual of this problem is a smooth function plus
//! a piecewise linear one. It is minimised by a proximal Newton method, whose Hessian is that of Qi
//! and Sun's method for equalities. This file has the projection and its derivative.
//!
//! - [`reduction`]: shifts and scales the problem, and removes the rows that the bounds determine.
//! - [`dual`]: the dual function, and the certificate of an empty set.
//! - [`model`]: its quadratic model, which is minimised by projected conjugate gradients.
//! - [`proximal`]: the Newton iteration, and the continuation for a distant C.

mod dual;
mod model;
mod proximal;
mod reduction;

use self::proximal::ProximalNewton;
pub(crate) use self::reduction::BoundedCone;
use self::reduction::Reduction;
use crate::linalg::dense::spectral::symmetrise;
use crate::{Result, Status};

/// The workspace for projections onto the matrices X ⪰ floor·I of a box.
#[derive(Default)]
pub(crate) struct BoundedSolver {
    reduction: Reduction,
    newton: ProximalNewton,
    /// A direction of differentiation, as the entries of the reduced problem.
    direction: Vec<f64>,
}

impl BoundedSolver {
    /// Replaces the n×n matrix `x` by its projection. Unless the set is empty, the result is
    /// symmetric and meets the bounds exactly. If `starts_warm`, the multipliers of the last
    /// projection may serve as the start.
    pub fn project(
        &mut self,
        set: &impl BoundedCone,
        x: &mut [f64],
        n: usize,
        starts_warm: bool,
    ) -> Result<Status> {
        let status = self.solve(set, x, n, starts_warm)?;
        if status == Status::Infeasible {
            return Ok(status);
        }
        self.write(x);
        // The rounding of a distant C leaves the answer outside the set, relative to its own size.
        // From so near a point, a second projection has no such error.
        if self.newton.is_limited_by_rounding() && self.solve(set, x, n, false)?.converged() {
            self.write(x);
        }
        Ok(status)
    }

    /// Replaces `v` by the derivative in that direction of the projection at `x`.
    pub fn differentiate(
        &mut self,
        set: &impl BoundedCone,
        x: &[f64],
        n: usize,
        v: &mut [f64],
    ) -> Result<Status> {
        let status = self.solve(set, x, n, false)?;
        if status == Status::Infeasible {
            return Ok(status);
        }
        symmetrise(v, n);
        self.reduction.restrict(v, &mut self.direction)?;
        let is_accurate = self.newton.differentiate(&mut self.direction)?;
        self.reduction.expand(&self.direction, v);
        Ok(if is_accurate { status } else { Status::Stalled })
    }

    /// Sets up the reduced problem for the point `x`, and solves it.
    fn solve(
        &mut self,
        set: &impl BoundedCone,
        x: &[f64],
        n: usize,
        starts_warm: bool,
    ) -> Result<Status> {
        if !self.reduction.load(set, x, n, &mut self.newton.problem)? {
            return Ok(Status::Infeasible);
        }
        self.newton.solve(starts_warm)
    }

    /// Writes the answer of the latest solve to `x`.
    fn write(&mut self, x: &mut [f64]) {
        self.reduction.write(self.newton.answer(), x);
    }
}
