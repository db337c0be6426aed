//! Numerical building blocks that every family of solvers shares.
//!
//! - [`compensated`]: sums of products in twice the working precision.
//! - [`lanes`]: arithmetic on SIMD registers, usually with one problem in each lane.
//! - [`more_sorensen`]: the search for a trust-region multiplier by factorisations.
//! - [`root`]: a root of a function of one variable, within a bracket.
//! - [`secular`]: the trust-region subproblem for a diagonal matrix.
//! - [`threshold`]: projection onto a weighted simplex.
//! - [`tolerances`]: the tolerances that more than one method uses.

pub(crate) mod compensated;
pub(crate) mod lanes;
pub(crate) mod more_sorensen;
pub(crate) mod root;
pub(crate) mod secular;
pub(crate) mod threshold;
pub(crate) mod tolerances;
