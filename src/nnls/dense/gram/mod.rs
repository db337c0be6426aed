//! The fast methods for bounded least squares, which work on the Gram matrix UᵀU of columns scaled
//! to unit norm.
//!
//! - [`active_set`] is Lawson and Hanson's method, and [`updated`] the Cholesky factor that it
//!   updates by the [`passes`] over all columns. [`inverse`] is that factor's inverse.
//! - [`pivoted`] factorises afresh at each step, for block principal pivoting.
//! - [`certify`] refines the answer of either, and tests whether it is certainly optimal.
//! - [`bordered`] extends the first to a few linear constraints.

pub(crate) mod active_set;
pub(crate) mod bordered;
pub(crate) mod certify;
mod inverse;
mod passes;
pub(crate) mod pivoted;
pub(crate) mod updated;
