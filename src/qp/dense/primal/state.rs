//! What the primal method for min ‖b − Ax‖² + 2cᵀx keeps from one step to the next.
//!
//! The *subspace minimiser* is the best point that the free coordinates can reach, r is the
//! residual b − Ax there, and aⱼ is column j of A.

use super::multipliers::MultiplierEstimator;
use crate::linalg::Panel;
use crate::qp::dense::free_set::FreeSet;
use crate::qp::dense::iterate::PrimalIterate;

/// Storage for the primal method, which holds the point of the last solve.
#[derive(Default)]
pub struct PrimalActiveSet {
    pub(in crate::qp::dense) point: PrimalIterate,
    pub(in crate::qp::dense) free_set: FreeSet,
    /// The coordinates that may be freed next.
    pub(super) candidates: Vec<Candidate>,
    /// The objective at the subspace minimiser, up to a constant, if there is a linear term.
    pub(super) subspace_objective: f64,
    /// ‖b‖ + Σ‖aⱼ‖|xⱼ| at the point nearest to zero that the bounds allow.
    pub(super) size: f64,
    /// Aᵀr − c and the sizes of its terms, for the unknowns and then for the coordinates.
    pub(super) negative_gradient: Panel,
    /// The least bound on the objective at a feasible point so far, and that point.
    pub best: (f64, Vec<f64>),
    /// Storage for the multipliers.
    pub(super) estimator: MultiplierEstimator,
    /// Scratch, as are the fields below.
    pub(super) scratch: Panel,
    pub(super) coordinates: Vec<usize>,
    pub(super) step: Vec<f64>,
}

/// A coordinate that may enter.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub coordinate: usize,
    /// Its negative reduced gradient: the inner product of Aᵀr − c with its direction.
    pub descent: f64,
    /// The rounding error of the descent.
    pub noise: f64,
    /// Whether the acceptance test fails without it.
    pub is_needed: bool,
}
