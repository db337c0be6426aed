//! Sparse matrices in compressed rows, and their Cholesky factorisation.

pub(crate) mod cholesky;
pub(crate) mod compensated;
pub(crate) mod components;
pub(crate) mod gram;
pub(crate) mod matrix;
pub(crate) mod reordered;
