//! The Newton step for min ‖b − Ux‖² + 2cᵀx on the free set F, with a sparse matrix or an operator
//! U.
//!
//! The step s solves U_FᵀU_F·s = d_F, where d is `descent` = Uᵀ(b − Ux) − c. With a total wᵀx = t,
//! a multiple of w is subtracted from d so that the total holds. The system is solved by a sparse
//! Cholesky factorisation, or by conjugate gradients.

use super::point::{SparseIterate, SparseProblem};
use crate::Result;
use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::{conjugate_gradients, scaling, vector};
use crate::nnls::model::constraints::Total;
use crate::nnls::model::objective::Objective;
use crate::nnls::pivoting::FreeSetSolver;
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::runtime::memory;
use crate::status::Budget;

/// The fraction of ‖d_F‖² at which a short run of conjugate gradients stops.
const ROUGH: f64 = 1e-6;
/// The same for a long run.
const FINE: f64 = 1e-12;
/// The limit on steps from which a run counts as long.
const LONG_RUN: usize = 80;
/// The most steps of conjugate gradients that stand in for one factorisation while pivoting.
const STEPS_WHILE_PIVOTING: usize = 500;
/// The most steps of conjugate gradients in one step of iterative refinement.
const STEPS_TO_REFINE: usize = 4000;
/// A unit direction v with ‖Uv‖² at most this is taken to be in the null space.
const NULL_CURVATURE: f64 = 1e-28;

/// The Newton step, with the storage and the factors that compute it.
#[derive(Default)]
pub(crate) struct FreeSetNewton {
    pub step: Vec<f64>,
    /// Whether to factorise where the fill allows.
    pub is_direct: bool,
    work: [Vec<f64>; 3],
    factors: Option<SparseCholesky>,
    /// The number of entries of the matrix that `factors` was analysed for, which a penalty can add
    /// to.
    pattern: usize,
    /// The free set that `factors` holds; empty if there is none.
    factorised: Vec<bool>,
}

impl FreeSetNewton {
    /// Prepares for a problem with n variables.
    pub fn prepare(&mut self, n: usize) -> Result<()> {
        self.is_direct = false;
        self.factorised.clear();
        self.work
            .iter_mut()
            .chain([&mut self.step])
            .try_for_each(|vector| memory::refill(vector, n, 0.0))
    }

    /// Returns the step, and two vectors of scratch.
    pub fn step_and_scratch(&mut self) -> [&mut Vec<f64>; 3] {
        let [first, second, _] = &mut self.work;
        [&mut self.step, first, second]
    }

    /// Computes the step, with at most `most_steps` of conjugate gradients.
    pub fn find_step(
        &mut self,
        problem: SparseProblem<'_>,
        point: &mut SparseIterate,
        most_steps: usize,
        budget: &mut Budget,
    ) -> Result<()> {
        self.find_step_to(problem, point, (most_steps, 0.0), budget)
    }

    /// Computes a step of iterative refinement. Conjugate gradients stop once the squared residual
    /// of the system is at most `noise`, or has fallen by the factor [`FINE`].
    pub fn refine(
        &mut self,
        problem: SparseProblem<'_>,
        point: &mut SparseIterate,
        noise: f64,
        budget: &mut Budget,
    ) -> Result<()> {
        self.find_step_to(problem, point, (STEPS_TO_REFINE, noise), budget)
    }

    /// Computes the step from the factors if there are any, and otherwise by conjugate gradients.
    fn find_step_to(
        &mut self,
        problem: SparseProblem<'_>,
        point: &mut SparseIterate,
        (most_steps, noise): (usize, f64),
        budget: &mut Budget,
    ) -> Result<()> {
        if self.is_direct && self.by_factors(problem, point)? {
            return Ok(());
        }
        let [remaining, direction, product] = &mut self.work;
        remaining.copy_from_slice(&point.descent);
        let share = if most_steps < LONG_RUN { ROUGH } else { FINE };
        let mut system = FreeNormalEquations {
            problem,
            point,
            share,
            noise,
            wanted: None,
            steps_left: most_steps,
            budget,
        };
        conjugate_gradients::solve(&mut system, &mut self.step, remaining, [direction, product])
            .map(drop)
    }

    /// Computes the step by sparse Cholesky, factorising again if the free set has changed. The
    /// step also restores a total. Returns false if there are no factors or the step is not finite.
    fn by_factors(&mut self, problem: SparseProblem<'_>, point: &SparseIterate) -> Result<bool> {
        let Some(normal) = problem.objective.normal()? else { return Ok(false) };
        if std::mem::replace(&mut self.pattern, normal.len()) != normal.len() {
            self.factors = None;
        }
        let factors = self.factors.get_or_insert_with(|| normal.analysis.fresh());
        if self.factorised != point.free {
            self.factorised.clear();
            if !normal.factorise(factors, &point.free, problem.objective.penalty)? {
                return Ok(false);
            }
            self.factorised.clone_from(&point.free);
        }
        let solve = |given: &[f64], out: &mut [f64]| {
            (0..out.len()).for_each(|j| out[j] = if point.free[j] { given[j] } else { 0.0 });
            factors.solve(out)
        };
        solve(&point.descent, &mut self.step)?;
        if let Some(Total { value, weights }) = problem.constraints.total() {
            let total_direction = &mut self.work[0];
            solve(weights, total_direction)?;
            let missing = value - vector::dot(&point.x, weights) - vector::dot(&self.step, weights);
            vector::axpy(
                missing / vector::dot(total_direction, weights),
                total_direction,
                &mut self.step,
            );
        }
        Ok(scaling::largest(&self.step).is_some())
    }
}

/// The normal equations of the free columns, as a system for conjugate gradients. Its
/// preconditioner projects onto the free set and onto wᵀs = 0.
struct FreeNormalEquations<'a, 'b> {
    problem: SparseProblem<'b>,
    point: &'a mut SparseIterate,
    /// The fraction of the first squared residual at which to stop.
    share: f64,
    /// The squared residual that is rounding error.
    noise: f64,
    /// The larger of those two thresholds, once the first residual is known.
    wanted: Option<f64>,
    steps_left: usize,
    budget: &'a mut Budget,
}

impl conjugate_gradients::System for FreeNormalEquations<'_, '_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        self.steps_left -= 1;
        let curvature = self.point.curvature(self.problem, direction)?;
        if curvature <= NULL_CURVATURE * vector::dot(direction, direction) {
            return Ok(None);
        }
        Objective { linear: None, ..self.problem.objective }
            .descent(&self.point.image, out)
            .map(|()| Some(curvature))
    }

    fn should_continue(&mut self, _: &[f64], square: f64) -> bool {
        square > *self.wanted.get_or_insert(self.noise.max(self.share * square))
            && self.steps_left > 0
            && self.budget.spend()
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        self.problem.constraints.remove_multiplier(&self.point.free, residual);
        for ((residual, out), &free) in residual.iter_mut().zip(out).zip(&self.point.free) {
            *residual = if free { *residual } else { 0.0 };
            *out = *residual;
        }
    }
}

/// The iterate and the Newton solver, as block principal pivoting sees them.
pub(crate) struct SparsePivoting<'a, 'b> {
    pub problem: SparseProblem<'b>,
    pub point: &'a mut SparseIterate,
    pub newton: &'a mut FreeSetNewton,
}

impl FreeSetSolver for SparsePivoting<'_, '_> {
    /// The threshold that it returns is 8ε(‖b‖ + Σ|xⱼ|).
    fn measure(&mut self) -> Result<f64> {
        self.point.refresh(self.problem)?;
        Ok(2.0 * UNIT_ROUNDING * self.point.scale(self.problem))
    }

    fn state(&mut self) -> (&[f64], &[f64], &mut [bool]) {
        (&self.point.x, &self.point.descent, &mut self.point.free)
    }

    fn minimise(&mut self, budget: &mut Budget) -> Result<bool> {
        let Self { problem, point, newton } = self;
        for j in (0..point.x.len()).filter(|&j| !point.free[j]) {
            point.x[j] = problem.constraints.clip(j, point.x[j]);
        }
        problem.constraints.spread_total(&point.free, &mut point.x);
        point.refresh(*problem)?;
        newton.find_step(*problem, point, STEPS_WHILE_PIVOTING, budget)?;
        vector::axpy(1.0, &newton.step, &mut point.x);
        Ok(scaling::largest(&point.x).is_some())
    }
}
