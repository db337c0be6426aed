//! The best point that a solve has found.

use super::problem::{Point, Program};
use super::verdict::Verdict;
use crate::Result;
use crate::numerics::tolerances::{HALF_PRECISION, ROUNDING};
use crate::qp::acceptance::Errors;

/// The best point so far, with the result of its acceptance test.
pub(super) struct Best<'a> {
    pub point: Point,
    pub errors: Errors,
    pub verdict: Verdict<'a>,
}

impl Best<'_> {
    /// Clips a point to its bounds, tests it, and keeps it if it is better.
    pub fn consider(&mut self, program: &Program, point: &mut Point) -> Result<Errors> {
        let bounds = &program.bounds[program.shape().0..];
        point
            .x
            .iter_mut()
            .zip(bounds)
            .for_each(|(x, &[lower, upper])| *x = x.max(lower).min(upper));
        let errors = self.verdict.test(&point.x, &program.given_multipliers(&point.y)?)?;
        // A point that is about feasible is of more use than one that is not.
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
