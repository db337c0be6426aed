//! The tolerances that more than one method uses.

/// The spacing of `f64` at 1.
pub const EPS: f64 = f64::EPSILON;

/// The limit on repeating a computation from its own result, where each round shrinks the data by
/// up to the working precision. That many rounds span the whole range of `f64`.
pub const MOST_RESCALINGS: usize = 48;
