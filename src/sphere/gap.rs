//! A bound on the optimality gap f(x) − min f, for f(x) = ½xᵀAx + bᵀx on the unit sphere or ball.
//!
//! Let x be feasible and complementary to the multiplier λ, let r = (A + λI)x + b, and suppose that
//! A + λI ⪰ σI, where σ may be negative. Then every feasible z at distance t from x satisfies
//! f(x) − f(z) ≤ ‖r‖t − ½σt², and the bound is the maximum of this over t.
//!
//! A residual that is small relative to ‖A‖ is not enough: one unknown with a very large curvature
//! makes ‖A‖ so large that every residual passes such a test.

/// The largest gap, relative to [`Gap::decrease`], that counts as converged unless `tol` is larger.
pub(crate) const VALUE_TOLERANCE: f64 = 1e-8;

/// The quantities in the bound. Lengths are divided by ‖x‖ and values of f by ‖x‖², unless x is
/// zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gap {
    /// ½|bᵀx| + ½|λ|‖x‖², the scale against which the gap is measured. At the minimiser over a ball
    /// it equals f(0) − f(x).
    pub decrease: f64,
    /// ‖r‖.
    pub residual: f64,
    /// The distance from x to the furthest feasible point.
    pub max_distance: f64,
    /// A bound on the rounding error of the residual, which also serves for that of f(x).
    pub residual_rounding: f64,
    /// A bound on the rounding error of an eigenvalue of A + λI.
    pub eigenvalue_rounding: f64,
}

impl Gap {
    /// Returns [`Self::max_distance`] for ‖x‖ = `length`, which is (1 + ‖x‖)/‖x‖.
    pub fn max_distance_from(length: f64) -> f64 {
        if length > 0.0 { (1.0 + length) / length } else { 1.0 }
    }

    /// Returns the bound on the gap, given a computed `lower_bound` σ on the eigenvalues of A + λI.
    /// It is the maximum of ‖r‖t − ½σt² over 0 ≤ t ≤ `max_distance`, with each rounding error taken
    /// at its worst.
    #[inline]
    pub fn error(&self, lower_bound: f64) -> f64 {
        let lower_bound = lower_bound - self.eigenvalue_rounding;
        let residual = self.residual + self.residual_rounding;
        let distance = if residual < lower_bound * self.max_distance {
            residual / lower_bound
        } else {
            self.max_distance
        };
        distance * (residual - 0.5 * lower_bound * distance) + self.residual_rounding
    }

    /// Inverts [`Self::error`]: returns the least σ for which the bound is at most `allowed`, or
    /// `None` if no σ is enough.
    pub fn needed_lower_bound(&self, allowed: f64) -> Option<f64> {
        let left = allowed - self.residual_rounding;
        let residual = self.residual + self.residual_rounding;
        let lower_bound = if residual * self.max_distance <= 2.0 * left {
            2.0 * (residual - left / self.max_distance) / self.max_distance
        } else {
            0.5 * residual * (residual / left)
        };
        (left >= 0.0 && lower_bound.is_finite()).then_some(lower_bound + self.eigenvalue_rounding)
    }
}
