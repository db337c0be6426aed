//! What is computed once for a matrix, and shared by all its right-hand sides.

mod dense;
mod normal;
mod sparse;
mod weighted;

pub(crate) use dense::Dense;
pub(crate) use normal::NormalEquations;
pub(crate) use sparse::{Products, Sparse, estimate_scales};
pub(crate) use weighted::{Unweighted, WeightedOperator};
