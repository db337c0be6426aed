//! Linear algebra on several small problems at once. Each SIMD lane holds one problem, so one
//! instruction advances all of them.
//!
//! - [`interleave`] transposes the problems' vectors into that layout.
//! - [`jacobi`] finds the eigenvalues and eigenvectors of small symmetric matrices.

pub(crate) mod interleave;
pub(crate) mod jacobi;
