//! Least squares on a sparse matrix or an operator, which are never made dense when large.

mod descent;
mod newton;
mod point;
mod solve;
mod subject;
mod verdict;

pub(crate) use solve::{Iterative, Outcome};
