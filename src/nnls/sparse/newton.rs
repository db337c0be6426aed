//! The Newton step for min ‖b − Ux‖² + 2cᵀx on the free set F, with a sparse matrix or an operator
//! U.
//!
//! The step s solves U_FᵀU_F·s = d_F, where d is `descent` = Uᵀ(b − Ux) − c. With a total wᵀx = t,
//! a multiple of w is subtracted from d so that the total holds. The system is solved by a
//! Cholesky factorisation, or by conjugate gradients.

use super::hessian::FreeHessian;
use super::point::{SparseIterate, SparseProblem};
use crate::Result;
use crate::linalg::{conjugate_gradients, random, scaling, vector};
use crate::nnls::model::objective::Objective;
use crate::runtime::memory;
use crate::status::Budget;

/// The fraction of ‖d_F‖² at which a short run of conjugate gradients stops.
const ROUGH: f64 = 1e-6;
/// The same for a long run.
const FINE: f64 = 1e-12;
/// The limit on steps from which a run counts as long.
const LONG_RUN: usize = 80;
/// The most steps of conjugate gradients in one step of iterative refinement.
const STEPS_TO_REFINE: usize = 4000;
/// The most solves with factors that show columns to be independent.
const SOLVES_TO_REFINE: usize = 4;
/// A unit direction v with ‖Uv‖² at most this is taken to be in the null space.
const NULL_CURVATURE: f64 = 1e-28;

/// The Newton step, with the storage and the factors that compute it.
#[derive(Default)]
pub(crate) struct FreeSetNewton {
    pub step: Vec<f64>,
    /// Whether to factorise where the fill allows.
    pub is_direct: bool,
    work: [Vec<f64>; 3],
    pub hessian: FreeHessian,
}

impl FreeSetNewton {
    /// Prepares for a problem with n variables.
    pub fn prepare(&mut self, n: usize) -> Result<()> {
        self.is_direct = false;
        self.hessian.forget();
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

    /// Computes the step from factors. It also restores a total. Returns false if there are no
    /// factors or the step is not finite.
    fn by_factors(&mut self, problem: SparseProblem<'_>, point: &SparseIterate) -> Result<bool> {
        self.step.copy_from_slice(&point.descent);
        Ok(self.hessian.factorise(problem, &point.free, &[])?
            && self.hessian.solve_for_step(problem, &point.x, &mut self.step)?)
    }

    /// Whether the free columns are shown to be independent, in at most `most_steps` of conjugate
    /// gradients. If they are dependent, a random vector is outside the range of their Gram matrix,
    /// by about 1/√n of its length, and a step from factors lies in their null space.
    /// `point.descent` is overwritten.
    pub fn has_independent_columns(
        &mut self,
        problem: SparseProblem<'_>,
        point: &mut SparseIterate,
        most_steps: usize,
        budget: &mut Budget,
    ) -> Result<bool> {
        let objective = Objective { linear: None, ..problem.objective };
        let on_free_set = |free: &[bool], v: &mut [f64]| {
            problem.constraints.remove_multiplier(free, v);
            v.iter_mut().zip(free).for_each(|(v, &free)| *v = if free { *v } else { 0.0 });
            scaling::norm(v)
        };
        random::direction(0, &mut point.descent);
        vector::scale(point.scale(problem), &mut point.descent);
        let length = on_free_set(&point.free, &mut point.descent);
        // Factors are those of a shifted matrix, so their solution is refined.
        for _ in 0..if self.is_direct { SOLVES_TO_REFINE } else { 1 } {
            self.find_step(problem, point, most_steps.clamp(LONG_RUN, STEPS_TO_REFINE), budget)?;
            point.curvature(problem, &self.step)?;
            objective.descent(&point.image, &mut self.work[0])?;
            vector::axpy(-1.0, &self.work[0], &mut point.descent);
            if on_free_set(&point.free, &mut point.descent) <= 4.0 * FINE.sqrt() * length {
                return Ok(true);
            }
        }
        Ok(false)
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
