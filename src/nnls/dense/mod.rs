//! The methods for dense matrices.
//!
//! The fast ones ([`lanes`], [`gram_face`], [`cholesky_face`]) use the Gram matrix. Their answer
//! stands if it has a cheap proof, and otherwise is the start for the [`general`] solver.
//! [`resumable`] takes one item through them.

mod blocks;
mod classic;
mod elimination;
mod fast;
mod general;
pub(crate) mod gram;
mod methods;
mod orthogonal;
mod problem;
mod resumable;
mod stacked;

pub(crate) use super::lanes::InLanes;
pub(crate) use blocks::Blocks;
pub(crate) use classic::solve_classically;
pub(crate) use resumable::{DenseSolver, DenseStorage, RightHandSide};

#[cfg(test)]
mod tests;
