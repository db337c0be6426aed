//! The tolerances that more than one method uses.

/// The spacing of `f64` at 1.
pub const EPS: f64 = f64::EPSILON;
