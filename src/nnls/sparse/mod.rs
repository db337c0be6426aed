//! Least squares on a sparse matrix or an operator, which are never made dense when large.

mod acceptance;
mod constrained;
mod descent;
mod newton;
mod point;
mod solve;

pub(crate) use solve::{IterativeSolver, Outcome};
