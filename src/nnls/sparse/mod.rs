//! One least-squares problem with a sparse matrix or an operator, which is never made dense when
//! large: min ‖b − Ux‖² + 2cᵀx under constraints, where U has columns of unit norm.
//!
//! - [`solve`] reads and scales the problem, and converts the answer back.
//! - [`descent`] is the method for bounds and a constraint on Σxⱼ: gradient projection with Newton
//!   steps.
//! - [`point`] holds its iterate, and [`newton`] computes its Newton steps.
//! - [`acceptance`] refines and tests its answer.
//! - [`constrained`] hands a problem with other linear constraints to [`crate::qp::sparse`].

mod acceptance;
mod constrained;
mod descent;
mod newton;
mod point;
mod solve;

pub(crate) use solve::{IterativeSolver, Outcome};
