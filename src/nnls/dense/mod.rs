//! One least-squares problem with a dense matrix: min ‖b − Ux‖² + 2cᵀx under constraints, where U
//! has columns of unit norm.
//!
//! Fast methods on the Gram matrix UᵀU go first. Their answer stands if it has a cheap certificate
//! of optimality, and otherwise is the start for the general solver of [`crate::qp::dense`].
//!
//! - [`blocks`] reads right-hand sides a block at a time, and hands each to a solver.
//! - [`resumable`] is that solver. It scales the problem, and keeps its answer between solves.
//! - [`methods`] decides which methods are tried, and what status results. [`rows`] does so under
//!   the constraints of `subject_to`.
//! - [`problem`] is the scaled problem, and [`elimination`] removes a constraint on Σxⱼ from it.
//! - [`fast`] runs the methods of [`gram`], or Li and Zhang's method in [`orthogonal`].
//! - [`dual`] serves a wide matrix with a ridge, once many of its columns are free.
//! - [`general`] converts the problem for the general solver, and [`stacked`] is its matrix.
//! - [`classic`] reproduces Lawson and Hanson's own program.

mod blocks;
mod classic;
mod dual;
mod elimination;
mod fast;
mod general;
pub(crate) mod gram;
mod methods;
mod orthogonal;
mod problem;
mod resumable;
mod rows;
mod stacked;

pub(crate) use super::lanes::InLanes;
pub(crate) use blocks::Blocks;
pub(crate) use classic::solve_classically;
pub(crate) use resumable::{DenseSolver, DenseStorage, RightHandSide};

#[cfg(test)]
mod tests;
