//! The standard form of the problem: minimise ½xᵀAx + bᵀx over the Euclidean unit sphere or ball.
//!
//! A metric M = LLᵀ is removed by the change of variables x ↦ Lᵀx, and a maximisation by negating A
//! and b. The radius is divided out, and the objective is scaled by a power of two.
//!
//! - [`problem`]: the standard form itself, and the test of an answer.
//! - [`units`]: converts b and the radius to it, and the answer back.
//! - [`dense`]: converts a dense A, by forming L⁻¹AL⁻ᵀ, and chooses its method.
//! - [`implicit`]: the same for a sparse matrix or an operator, where L⁻¹AL⁻ᵀ is only applied.
//! - [`pencil`]: A and M with their entries unrounded, for the most accurate method.

pub(crate) mod dense;
pub(crate) mod implicit;
pub(crate) mod pencil;
pub(crate) mod problem;
pub(crate) mod units;
