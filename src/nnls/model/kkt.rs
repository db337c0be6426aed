//! The KKT test for min ‖b − Ux‖² + 2cᵀx within bounds, where U has columns of unit norm.
//!
//! Let `descent` be d = Uᵀ(b − Ux) − c, the negative gradient of half the objective. Then x is
//! optimal if dⱼ ≤ 0 at a lower bound, dⱼ ≥ 0 at an upper bound, and dⱼ = 0 between them.
//! `optimality` is the largest violation of these, divided by ‖b‖ + Σ|xⱼ|. Where columns are nearly
//! dependent, a small value does not prove a small error; see [`crate::qp::acceptance`].

use pulp::Simd;

use crate::Status;
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::{HARMLESS_CANCELLATION, TOLERANCE};
use crate::qp::acceptance;

/// The fraction of ‖b‖ by which a certified residual norm may exceed the least possible.
pub(crate) const RNORM_EXCESS: f64 = 2e-11;
/// The largest 1/σ, for the least singular value σ of the free columns, at which a Cholesky factor
/// of their Gram matrix still says something about σ.
pub(crate) const MOST_AMPLIFICATION: f64 = 3e6;
/// The least squared Cholesky pivot at which the Gram matrix alone gives x to about 1e-9.
pub(crate) const CERTIFIABLE_PIVOT: f64 = 1e-7;

/// The residual norm and the KKT error of a point.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Quality {
    /// ‖b − Ux‖ over the rows of A, without those of a penalty.
    pub rnorm: f64,
    /// The largest relative violation of the KKT conditions.
    pub optimality: f64,
    /// Whether the free columns are well conditioned, and every active bound has a multiplier above
    /// an estimate of its absolute error. As far as that estimate holds, the optimum is unique, and
    /// no threshold influenced it.
    pub is_certified: bool,
}

impl Quality {
    /// Returns the `claimed` status, except that `Converged` becomes `Stalled` if the KKT test
    /// fails.
    pub fn verdict(self, claimed: Status) -> Status {
        if claimed.converged() && !self.passes() { Status::Stalled } else { claimed }
    }

    /// Whether the KKT conditions hold to [`TOLERANCE`].
    pub fn passes(self) -> bool {
        self.optimality <= TOLERANCE
    }
}

/// The KKT violation of one variable: d at its lower bound, −d at its upper bound, and |d| between
/// them, where d is `descent`. It is negative if the bound has a positive multiplier.
#[inline]
pub(crate) fn violation(x: f64, descent: f64, (lower, upper): (f64, f64)) -> f64 {
    acceptance::violation(x, descent, [lower, upper])
}

/// [`violation`] for one problem in each SIMD lane.
#[inline(always)]
pub(crate) fn violations<S: Simd>(
    x: Lanes<S>,
    descent: Lanes<S>,
    [lower, upper]: [Lanes<S>; 2],
) -> Lanes<S> {
    let closed = x.constant(f64::MIN);
    upper.gt(x).select(descent, closed).max(x.gt(lower).select(-descent, closed))
}

/// The largest violation/scale of the given pairs, or zero if none is positive. NaN propagates.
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

/// Whether Σ|xⱼ| > 1e4·`size`, so that four digits cancel in Ux. `size` is ‖b‖ plus a lower bound
/// on Σ|xⱼ| over the feasible set.
#[inline]
pub(crate) fn has_cancellation(norm_l1: f64, size: f64) -> bool {
    norm_l1 > HARMLESS_CANCELLATION * size
}

/// Whether a start should be discarded because its rounding errors would swamp the answer:
/// Σ|xⱼ| > 1e4·`size`, and its residual norm exceeds 10·`size` or is unknown (NaN).
pub(crate) fn is_poor_start(
    norm_l1: f64,
    size: f64,
    rnorm: impl FnOnce() -> crate::Result<f64>,
) -> crate::Result<bool> {
    /// The ratio of the residual norm to `size` above which a start is much worse than zero.
    const POOR_FIT: f64 = 10.0;
    if !has_cancellation(norm_l1, size) {
        return Ok(false);
    }
    rnorm().map(|rnorm| rnorm.is_nan() || rnorm > POOR_FIT * size)
}
