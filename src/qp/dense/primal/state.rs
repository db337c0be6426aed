//! What the primal method keeps from one step to the next.

use super::multipliers::Estimator;
use crate::linalg::Panel;
use crate::qp::dense::free_set::Face;
use crate::qp::dense::iterate::Point;

#[derive(Default)]
pub struct Primal {
    pub(in crate::qp::dense) point: Point,
    pub(in crate::qp::dense) face: Face,
    pub(super) candidates: Vec<Candidate>,
    /// The objective at the minimiser on the face, up to a constant, if there is a linear term.
    pub(super) level: f64,
    /// ‖b‖ + Σ‖aⱼ‖|xⱼ| at the point nearest to zero that the bounds allow.
    pub(super) size: f64,
    /// Aᵀr − c and the sizes of its terms, for the unknowns and then for the coordinates.
    pub(super) gradient: Panel,
    /// The least bound on the objective at a feasible point so far, and that point.
    pub best: (f64, Vec<f64>),
    pub(super) estimator: Estimator,
    pub(super) scratch: Panel,
    pub(super) coordinates: Vec<usize>,
    pub(super) step: Vec<f64>,
}

/// A coordinate that may enter.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub coordinate: usize,
    pub descent: f64,
    /// The rounding error of the descent.
    pub noise: f64,
    /// Whether the acceptance test fails without it.
    pub is_needed: bool,
}
