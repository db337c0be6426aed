//! The methods for dense matrices.
//!
//! The fast ones ([`lanes`], [`gram_face`], [`cholesky_face`]) use the Gram matrix. Their answer
//! stands if it has a cheap proof, and otherwise is the start for the [`general`] solver.
//! [`resumable`] takes one item through them.

mod active_set;
mod anchor;
mod blocks;
mod cascade;
mod certify;
mod cholesky_face;
mod classic;
mod general;
mod gram_face;
mod lanes;
mod methods;
mod orthogonal;
mod problem;
mod resumable;
mod stacked;

pub(super) use blocks::Blocks;
pub(super) use classic::solve_classically;
pub(super) use lanes::InLanes;
pub(super) use resumable::{DenseSolver, Storage, Target};

#[cfg(test)]
mod tests;
