//! Exact gradients of a loss in the arguments of a solver, given its gradient in the answer.
//!
//! If a solver maps arguments θ to an answer x(θ), these functions compute the vector–Jacobian
//! product (∂x/∂θ)ᵀv for the *upstream gradient* v = ∂loss/∂x. Each takes the solver's arguments
//! and what it returned, and differentiates the optimality conditions there.
//!
//! Gradients come in the order of `wanted`, each with the shape of its argument. Where several
//! items of a batch share an argument, their gradients are summed. An item whose answer or upstream
//! gradient is not finite gives NaN.

pub use crate::batch::{Argument, Upstream};
pub use crate::ellipsoid::derivative::{Contact, signed_distance};
pub use crate::nnls::derivative::{bvls, nnls};
pub use crate::sets::batch::derivative::{nearest_correlation, project};
pub use crate::sphere::derivative::{minimize_on_sphere, trust_region};
