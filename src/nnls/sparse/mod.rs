//! One least-squares problem with a matrix that is used through its products, as a rule a sparse
//! one or an operator: min ‖b − Ux‖² + 2cᵀx under constraints, where U has columns of unit norm.
//!
//! - [`solve`] reads and scales the problem, and converts the answer back.
//! - [`descent`] is the method for bounds and a constraint on Σxⱼ: gradient projection with Newton
//!   steps.
//! - [`point`] holds its iterate, and [`newton`] computes its Newton steps.
//! - [`hessian`] factorises the free columns, in the dual form if the matrix is wide. For that form
//!   a wide dense matrix with a ridge comes here too.
//! - [`direct`] finds the free set from factors, by pivoting or by the method of [`interior`].
//! - [`acceptance`] refines and tests its answer.
//! - [`constrained`] hands a problem with other linear constraints to [`crate::qp::sparse`].

mod acceptance;
mod constrained;
mod descent;
mod direct;
mod hessian;
mod interior;
mod newton;
mod point;
mod solve;

pub(crate) use descent::GradientProjection;
pub(crate) use point::SparseProblem;
pub(crate) use solve::{IterativeSolver, Outcome};
