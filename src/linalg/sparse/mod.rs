//! Sparse matrices, their products and their factorisations.
//!
//! - [`matrix`]: the storage in compressed rows, and the products Ax and Aᵀx.
//! - [`compensated`]: Ax in twice the working precision.
//! - [`gram`]: the lower triangle of BBᵀ.
//! - [`components`]: the groups of columns that rows connect.
//! - [`cholesky`]: LLᵀ for a positive definite matrix, and LDLᵀ for a quasi-definite one.
//! - [`reordered`]: a pattern permuted once for many factorisations.

pub(crate) mod cholesky;
pub(crate) mod compensated;
pub(crate) mod components;
pub(crate) mod gram;
pub(crate) mod matrix;
pub(crate) mod reordered;
