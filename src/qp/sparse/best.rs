//! The best point that a solve has found, which is its answer however it ends.
//!
//! Points are ranked by their errors in the acceptance test. Those that pass with their constraints
//! met to rounding come first, and then the others that pass. Ties go to the smaller violation of
//! the constraints, and then to the smaller optimality error. But a new point that passes with its
//! constraints met to rounding, which is 64ε|C||x|, always replaces the best.

use super::problem::{PrimalDual, SparseQp};
use super::verdict::OriginalAcceptance;
use crate::Result;
use crate::numerics::tolerances::{HALF_PRECISION, ROUNDING};
use crate::qp::acceptance::Errors;

/// The best point so far, with the result of its acceptance test.
pub(super) struct BestPoint<'a> {
    pub point: PrimalDual,
    pub errors: Errors,
    pub verdict: OriginalAcceptance<'a>,
}

impl BestPoint<'_> {
    /// Clips a point to its bounds, tests it, and keeps it if it ranks no worse, or passes with its
    /// constraints met to rounding.
    pub fn consider(&mut self, program: &SparseQp, point: &mut PrimalDual) -> Result<Errors> {
        let bounds = &program.bounds[program.shape().0..];
        point
            .x
            .iter_mut()
            .zip(bounds)
            .for_each(|(x, &[lower, upper])| *x = x.max(lower).min(upper));
        let errors = self.verdict.test(&point.x, &program.given_multipliers(&point.y)?)?;
        // A nearly feasible point is of more use than one that is not. Relative violations below
        // `HALF_PRECISION` count as equal, so that optimality decides among such points.
        let rank = |errors: Errors| {
            let violation = (ROUNDING * errors.constraints).max(HALF_PRECISION);
            (!errors.are_at_rounding(), !errors.are_acceptable(), violation, errors.optimality())
        };
        if rank(errors) <= rank(self.errors) || errors.are_at_rounding() {
            self.point.copy_from(point)?;
            self.errors = errors;
        }
        Ok(errors)
    }
}
