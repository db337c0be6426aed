//! The scaled problem that the methods solve: min ‖b − Ux‖² + 2cᵀx subject to constraints, where U
//! is the stacked matrix (A; √ridge·L) with its columns scaled to unit norm.
//!
//! - [`item`] reads the parameters of one problem, and converts between the caller's units and
//!   these.
//! - [`scales`] holds the column norms.
//! - [`objective`] computes residuals and gradients.
//! - [`penalty`] holds the rows √ridge·L, and [`roughness`] the matrix L itself.
//! - [`constraints`] holds the bounds and the sum of x, and [`polyhedron`] reduces the
//!   constraints of `subject_to` to those where it can.
//! - [`weights`] reads the weights of the rows.
//! - [`kkt`] measures how far a point is from optimal.

pub(crate) mod constraints;
pub(crate) mod item;
pub(crate) mod kkt;
pub(crate) mod objective;
pub(crate) mod penalty;
pub(crate) mod polyhedron;
pub(crate) mod roughness;
pub(crate) mod scales;
pub(crate) mod weights;
