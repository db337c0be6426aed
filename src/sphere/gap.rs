//! How far a point's value can be from the best, given what is known of A + λI.
//!
//! With r = (A + λI)x + b and A + λI ⪰ σI, no feasible point at distance t from x is lower by more
//! than ‖r‖t − ½σt². A residual that is small beside ‖A‖ says nothing of this: one stiff unknown
//! makes every residual look small.

/// The share of the decrease within which the value must be known, unless `tol` is looser.
pub(crate) const VALUE_TOLERANCE: f64 = 1e-8;

/// Lengths are in units of ‖x‖, or of the radius if x is zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gap {
    /// ½|bᵀx| + ½|λ|, which at the optimum of a ball is the decrease from x = 0.
    pub decrease: f64,
    pub residual: f64,
    /// The distance to the furthest feasible point.
    pub reach: f64,
    /// What rounding may hide in the residual, and in the value itself.
    pub hidden: f64,
    /// What it may hide in an eigenvalue.
    pub blur: f64,
}

impl Gap {
    pub fn reach_from(length: f64) -> f64 {
        if length > 0.0 { (1.0 + length) / length } else { 1.0 }
    }

    /// A bound on the error of the value, if the least eigenvalue of A + λI was found ≥ `floor`.
    #[inline]
    pub fn error(&self, floor: f64) -> f64 {
        let floor = floor - self.blur;
        let residual = self.residual + self.hidden;
        let distance = if residual < floor * self.reach { residual / floor } else { self.reach };
        distance * (residual - 0.5 * floor * distance) + self.hidden
    }

    /// The least `floor` for which the error is within `allowed`, if there is one.
    pub fn needed_floor(&self, allowed: f64) -> Option<f64> {
        let left = allowed - self.hidden;
        let residual = self.residual + self.hidden;
        let floor = if residual * self.reach <= 2.0 * left {
            2.0 * (residual - left / self.reach) / self.reach
        } else {
            0.5 * residual * (residual / left)
        };
        (left >= 0.0 && floor.is_finite()).then_some(floor + self.blur)
    }
}
