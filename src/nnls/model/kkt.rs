//! The KKT test of the fast methods, and the tolerances of their proofs.
//!
//! x is optimal when no pull draws a coefficient in a direction that is open to it. `optimality` is
//! the largest such violation, as a share of ‖b‖ + Σ|xⱼ|. That alone is no proof; see
//! [`crate::qp::acceptance`].

use pulp::Simd;

use crate::Status;
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::{HARMLESS_CANCELLATION, TOLERANCE};
use crate::qp::acceptance;

/// The share of ‖b‖ by which a certified `rnorm` may exceed the least possible.
pub(crate) const RNORM_EXCESS: f64 = 2e-11;
/// The largest 1/σ of a face for which its Gram factor still says something about σ.
pub(crate) const MOST_AMPLIFICATION: f64 = 3e6;
/// The least squared pivot at which a Gram matrix alone gives x to about 1e-9.
pub(crate) const CERTIFIABLE_PIVOT: f64 = 1e-7;

/// How good a point is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Quality {
    pub rnorm: f64,
    pub optimality: f64,
    /// Whether the face is well conditioned and every other column pushes away by more than
    /// rounding. Then the optimum is unique, and no threshold had a say in it.
    pub is_certified: bool,
}

impl Quality {
    /// The status of a method that ended as `claimed`.
    pub fn verdict(self, claimed: Status) -> Status {
        if claimed.converged() && !self.passes() { Status::Stalled } else { claimed }
    }

    pub fn passes(self) -> bool {
        self.optimality <= TOLERANCE
    }
}

/// How hard a pull draws a coefficient in a direction that is open to it. Negative if it presses
/// on a bound.
#[inline]
pub(crate) fn violation(x: f64, descent: f64, (lower, upper): (f64, f64)) -> f64 {
    acceptance::violation(x, descent, [lower, upper])
}

/// [`violation`] for one problem in each lane.
#[inline(always)]
pub(crate) fn violations<S: Simd>(
    x: Lanes<S>,
    descent: Lanes<S>,
    [lower, upper]: [Lanes<S>; 2],
) -> Lanes<S> {
    let closed = x.constant(f64::MIN);
    upper.gt(x).select(descent, closed).max(x.gt(lower).select(-descent, closed))
}

/// The largest of the violations, each as a share of its scale. NaN is kept.
#[inline]
pub(crate) fn optimality(violations: impl IntoIterator<Item = (f64, f64)>) -> f64 {
    let mut worst: f64 = 0.0;
    for (violation, scale) in violations {
        if violation.is_nan() || violation > worst * scale {
            worst = violation / scale;
        }
    }
    worst
}

/// Whether a point with this Σ|xⱼ| cancels so much that it costs four digits, in a problem of this size.
#[inline]
pub(crate) fn has_cancellation(norm_l1: f64, size: f64) -> bool {
    norm_l1 > HARMLESS_CANCELLATION * size
}

/// Whether a start with this Σ|xⱼ| and residual is so much worse than none that its rounding would
/// bury the answer. `size` is that of the problem.
pub(crate) fn is_poor_start(
    norm_l1: f64,
    size: f64,
    rnorm: impl FnOnce() -> crate::Result<f64>,
) -> crate::Result<bool> {
    const POOR_FIT: f64 = 10.0;
    if !has_cancellation(norm_l1, size) {
        return Ok(false);
    }
    rnorm().map(|rnorm| rnorm.is_nan() || rnorm > POOR_FIT * size)
}
