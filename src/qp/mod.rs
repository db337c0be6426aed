//! Convex quadratic programs: min ‖b − Ax‖² + 2cᵀx, with bounds on x and lower and upper limits on
//! Cx. A row of C whose two limits are equal is an equality.
//!
//! - [`dense`]: active-set methods that update orthogonal factors.
//! - [`sparse`]: an interior-point method with a sparse factorisation.
//! - [`acceptance`]: the test that decides whether either has converged.
//! - [`weighted`]: repeated projections with weights of any spread, from a feasible start.
//! - [`feasibility`]: whether a point counts as inside.
//! - [`farkas`]: the certificate that decides whether a problem is infeasible.
//! - [`rows`]: the constraints as a set states them, and their division into bounds and rows.
//!
//! The multipliers y satisfy Aᵀ(b − Ax) − c = Cᵀy for the unknowns that are not at a bound. So a
//! multiplier is positive where its row is at the upper limit, and negative at the lower.

pub(crate) mod acceptance;
pub(crate) mod dense;
mod farkas;
pub(crate) mod feasibility;
mod rows;
pub(crate) mod sparse;
#[cfg(test)]
mod testing;
pub(crate) mod weighted;

pub use rows::LinearRows;
pub(crate) use rows::{Bounds, FREE};
