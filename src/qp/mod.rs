//! A convex quadratic under linear equalities, inequalities and bounds.
//!
//! [`dense`] prepares a least-squares problem once and solves it for many right-hand sides.
//! [`sparse`] works on a sparse factorisation. Both end in the test of [`evidence`]. A multiplier is
//! positive where its row is at the upper bound, and negative at the lower.

pub(crate) mod dense;
mod dual;
mod evidence;
mod rows;
pub(crate) mod sparse;
pub(crate) mod working_set;

pub use rows::LinearRows;
