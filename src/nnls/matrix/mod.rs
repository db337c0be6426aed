//! What is computed once for a matrix, and shared by all its right-hand sides.

mod dense;
mod normal;
mod sparse;
mod weighted;

pub(super) use dense::Dense;
pub(super) use normal::Normal;
pub(super) use sparse::{Products, Sparse, estimate_scales};
pub(super) use weighted::{Unweighted, WeightedOperator};
