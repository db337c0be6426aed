//! A convex quadratic under linear equalities, inequalities and bounds.
//!
//! The [`dense`] solver updates orthogonal factors, and the [`sparse`] one follows an interior path.
//! The test of [`acceptance`] decides whether either has converged, and [`farkas`] whether a problem
//! is infeasible. A multiplier is positive where its row is at the upper limit, and negative at the lower.

pub(crate) mod acceptance;
pub(crate) mod dense;
mod farkas;
mod rows;
pub(crate) mod sparse;
#[cfg(test)]
mod testing;

pub use rows::LinearRows;
pub(crate) use rows::{Bounds, FREE};
