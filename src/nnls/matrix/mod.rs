//! What is computed once for a matrix A, and shared by all its right-hand sides.
//!
//! - [`dense`]: the columns, their norms and their Gram matrix.
//! - [`tall`]: a tall matrix that is read in place.
//! - [`sparse`]: products with a sparse matrix or an operator, and its column norms.
//! - [`normal`]: the sparse normal equations and their symbolic factorisation.
//! - [`cost`]: the time that iterating and factorising take for a sparse matrix.
//! - [`weighted`]: a matrix or an operator whose rows have weights.

pub(crate) mod cost;
mod dense;
mod normal;
mod sparse;
mod tall;
mod weighted;

pub(crate) use dense::{Dense, GramForm};
pub(crate) use normal::NormalEquations;
pub(crate) use sparse::{Products, Sparse, estimate_scales};
pub(crate) use tall::Tall;
pub(crate) use weighted::{Unweighted, WeightedOperator};
