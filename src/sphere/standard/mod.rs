//! The standard form of the problem, and the ways to it from each kind of matrix.

pub(crate) mod dense;
pub(crate) mod implicit;
pub(crate) mod pencil;
pub(crate) mod problem;
pub(crate) mod units;
