//! The dense solver for min ‖b − Ax‖² + 2cᵀx with bounds on x and limits on Cx. A may have any
//! shape and rank.
//!
//! The [`primal`] active-set method solves every such problem from any start. Where AᵀA is well
//! conditioned and shared by many right-hand sides, as in a projection, the [`dual`] method gets
//! there sooner. Its answer stands if it passes the acceptance test, and is otherwise the start of
//! the primal method.
//!
//! Both read the data from [`problem`]. The primal method is built from:
//!
//! - [`basis`]: coordinates in which every active constraint is a bound.
//! - [`iterate`]: the point with its working set, the ratio test, and phase 1.
//! - [`perturbation`]: the rule that prevents cycling at a degenerate point.
//! - [`free_set`]: the QR factorisation of the columns that are free to move.
//!
//! The dual method is built from:
//!
//! - [`dual_factors`]: the factors that all right-hand sides share.
//! - [`working_set`]: the step that adds one violated constraint.
//! - [`dual_pricing`]: the choice of that constraint.
//! - [`block_dual`]: a faster method that adds many at once, and is tried first.

mod basis;
mod block_dual;
mod dual;
mod dual_factors;
mod dual_pricing;
mod free_set;
mod iterate;
mod perturbation;
mod primal;
mod problem;
#[cfg(test)]
mod tests;
mod working_set;

pub use dual_factors::DualFactors;
pub use primal::WarmStart;
pub use problem::{Columns, DenseRows, Identity, Problem};

use self::dual::DualActiveSet;
use self::iterate::Active;
use self::primal::PrimalActiveSet;
use super::acceptance::{Acceptance, Errors};
use crate::linalg::vector;
use crate::numerics::tolerances::HARMLESS_CANCELLATION;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The multiplications that a QR factorisation of A may take to improve a projection that is
/// already acceptable. The limit matters in many dimensions, where the dual method needs no such
/// factorisation.
const MOST_POLISHING_WORK: usize = 1 << 24;
/// The multiplications that it may take to improve any other answer of the dual method.
const MOST_RESCUE_WORK: usize = 1 << 36;

impl<'a> WarmStart<'a> {
    /// A start at x, with no active rows known and no cutoff.
    pub fn at(x: &'a [f64]) -> Self {
        Self { x, active: &[], is_refined: false, cutoff: 0.0 }
    }
}

/// Storage for any number of solves, which holds the answer of the last.
#[derive(Default)]
pub struct DenseQpSolver {
    primal: PrimalActiveSet,
    dual: DualActiveSet,
    /// The acceptance test of the primal method. The dual method has its own.
    acceptance: Acceptance,
    /// Whether the last answer is that of the dual method.
    is_from_dual: bool,
    x: Vec<f64>,
    /// The rows of C that are active at x, each with its limit.
    active: Vec<Active>,
    /// Scratch with an entry for each free coordinate.
    reduced: Vec<f64>,
}

impl DenseQpSolver {
    /// Solves by the primal method. If a warm start stalls, or gives an answer in which Ax cancels
    /// heavily, the solve is repeated from zero.
    pub fn solve(
        &mut self,
        problem: &Problem<'_>,
        start: WarmStart<'_>,
        budget: &mut Budget,
    ) -> Result<(Status, Errors)> {
        self.primal.best.0 = f64::INFINITY;
        let mut ending = self.primal.solve(problem, start, &mut self.acceptance, budget)?;
        // The columns of a start were not chosen by pivoting, and may be nearly dependent for no
        // gain.
        let cancels = ending.0.converged() && ending.1.cancellation > HARMLESS_CANCELLATION;
        if (ending.0 == Status::Stalled || cancels) && start.x.iter().any(|&x| x != 0.0) {
            memory::refill(&mut self.x, problem.order(), 0.0)?;
            let cold = WarmStart { cutoff: start.cutoff, ..WarmStart::at(&self.x) };
            ending = self.primal.solve(problem, cold, &mut self.acceptance, budget)?;
            if cancels && !ending.0.converged() {
                // The first answer is found again, since it was the better one.
                let budget = &mut Budget::new(budget.limit);
                ending = self.primal.solve(problem, start, &mut self.acceptance, budget)?;
            }
        }
        if matches!(ending.0, Status::Stalled | Status::MaxIter) {
            ending.1 = self.primal.fall_back(problem, &mut self.acceptance, ending.1)?;
        }
        self.is_from_dual = false;
        memory::copy(&self.primal.point.x, &mut self.x)?;
        self.active.clear();
        self.active.extend(self.primal.point.active_rows());
        Ok(ending)
    }

    /// Solves by the dual method, and then by the primal one if need be. `descent` is Aᵀb − c.
    pub fn solve_with(
        &mut self,
        problem: &Problem<'_>,
        (factors, descent): (&DualFactors, &[f64]),
        budget: &mut Budget,
    ) -> Result<(Status, Errors)> {
        let n = problem.order();
        let (mut status, errors) = self.dual.solve(problem, (factors, descent), budget)?;
        self.take_dual_answer(problem)?;
        let cost = problem.rows.saturating_mul(n).saturating_mul(n);
        let is_projection = factors.metric.is_none();
        let affordable = if errors.are_acceptable() && is_projection {
            MOST_POLISHING_WORK
        } else {
            MOST_RESCUE_WORK
        };
        let is_loose = status.converged() && !errors.are_at_rounding();
        if (status == Status::Stalled || is_loose) && cost <= affordable {
            let (mut x, active) = (std::mem::take(&mut self.x), std::mem::take(&mut self.active));
            x.iter_mut().filter(|x| !x.is_finite()).for_each(|x| *x = 0.0);
            let ending =
                self.solve(problem, WarmStart { active: &active, ..WarmStart::at(&x) }, budget)?;
            let has_ended = matches!(ending.0, Status::Converged | Status::Infeasible);
            if ending.0.converged() || (!errors.are_acceptable() && has_ended) {
                return Ok(ending);
            }
            // No point of the dual method has a larger objective than the answer.
            status = ending.0;
            self.take_dual_answer(problem)?;
        }
        Ok((if errors.are_acceptable() { Status::Converged } else { status }, errors))
    }

    /// Moves x to its projection, for a problem whose A is the [`Identity`] and whose b is x.
    /// `is_affine` says that all constraints are equalities among the rows.
    pub fn project(
        &mut self,
        problem: &Problem<'_>,
        factors: &DualFactors,
        is_affine: bool,
        x: &mut [f64],
    ) -> Result<Status> {
        if is_affine && self.dual.project_onto_equalities(problem, factors)? {
            x.copy_from_slice(&self.dual.x()[..x.len()]);
            return Ok(Status::Converged);
        }
        let mut budget = Budget::new(100 + 30 * (x.len() + problem.limits.len()));
        let (status, _) = self.solve_with(problem, (factors, &[]), &mut budget)?;
        x.copy_from_slice(&self.x[..x.len()]);
        Ok(status)
    }

    /// Copies x and the active rows from the dual method.
    fn take_dual_answer(&mut self, problem: &Problem<'_>) -> Result<()> {
        self.is_from_dual = true;
        self.active.clear();
        self.active.extend(self.dual.active_rows(problem));
        memory::copy(self.dual.x(), &mut self.x)
    }

    /// The last answer, padded with zeros.
    pub fn x(&self) -> &[f64] {
        &self.x
    }

    /// The test that x took, with its multipliers.
    pub fn acceptance(&self) -> &Acceptance {
        if self.is_from_dual { &self.dual.acceptance } else { &self.acceptance }
    }

    /// Factorises the columns that are free at the last answer, or else at `start`. An unknown whose
    /// column depends on the others counts as fixed.
    pub fn factorise(&mut self, problem: &Problem<'_>, start: Option<WarmStart<'_>>) -> Result<()> {
        let start = start.unwrap_or(WarmStart { active: &self.active, ..WarmStart::at(&self.x) });
        self.primal.factorise_at(problem, start)
    }

    /// After [`Self::factorise`], the trace of the hat matrix, which maps b to its fit with the
    /// active constraints held. That is the sum of squares of the rows of Q that belong to b.
    pub fn degrees_of_freedom(&self, problem: &Problem<'_>) -> f64 {
        let qr = &self.primal.free_set.qr;
        let data = |k: usize| &qr.direction(k)[..problem.b.len()];
        (0..qr.rank()).map(|k| vector::dot(data(k), data(k))).sum()
    }

    /// After [`Self::factorise`], v ← Z(ZᵀAᵀAZ)⁻¹Zᵀv, where the columns of Z are the directions of
    /// the free coordinates.
    pub fn solve_on_free_set(&mut self, v: &mut [f64]) {
        let PrimalActiveSet { point, free_set, .. } = &self.primal;
        let along = |q: usize| point.basis.direction(q).map(|(j, rate)| rate * v[j]).sum::<f64>();
        self.reduced.clear();
        self.reduced
            .extend(free_set.free.iter().zip(&free_set.scales).map(|(&q, scale)| along(q) / scale));
        free_set.qr.solve_transpose(&mut self.reduced);
        free_set.qr.solve(&mut self.reduced);
        v.fill(0.0);
        for ((&q, scale), step) in free_set.free.iter().zip(&free_set.scales).zip(&self.reduced) {
            point.basis.direction(q).for_each(|(j, rate)| v[j] += rate * (step / scale));
        }
    }
}
