//! Least squares on a sparse matrix or an operator, which are never made dense when large.

mod descent;
mod evidence;
mod newton;
mod point;
mod solve;
mod subject;

pub(super) use solve::{Iterative, Outcome};
