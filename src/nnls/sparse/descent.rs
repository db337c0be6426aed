//! Moré and Toraldo's method (1991) for min f(x) = ½‖b − Ux‖² + cᵀx within bounds, or on a simplex.
//!
//! Each round takes a projected gradient step, which chooses the free set, and then a projected
//! Newton step on that set. Once those steps have cost as much as a few factorisations, [`direct`]
//! finds the free set. U has columns of unit norm, `descent` is −∇f, and `optimality` is the
//! largest violation of the KKT conditions divided by ‖b‖ + Σ|xⱼ|. If `confirm` resumes the
//! iteration, the divisor of violation j is capped at entry j of |U|ᵀ(|b| + |U||x|) + c, plus a
//! term for a total.

use super::acceptance::SparseAcceptance;
use super::direct;
use super::newton::FreeSetNewton;
use super::point::{SparseIterate, SparseProblem};
use crate::linalg::{scaling, vector};
use crate::nnls::call::handover::IterationPlan;
use crate::nnls::matrix::{Products, cost};
use crate::nnls::model::kkt::{self, Quality, RNORM_EXCESS};
use crate::numerics::tolerances::{ATTAINABLE, EPS, LEAST_CURVATURE, TOLERANCE};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The range of the limit on conjugate-gradient steps for one Newton step. The limit is doubled
/// after a full step, and otherwise halved.
const FEWEST_STEPS: usize = 10;
const MOST_STEPS: usize = 2000;
/// The most step lengths that one projected search tries.
const MOST_BACKTRACKS: usize = 40;
/// The constant of the Armijo condition: the fraction of the first-order decrease that a step must
/// achieve.
const SUFFICIENT: f64 = 0.01;

/// The state of the method, whose storage is reused from one problem to the next.
#[derive(Default)]
pub(crate) struct GradientProjection {
    point: SparseIterate,
    newton: FreeSetNewton,
    acceptance: SparseAcceptance,
    /// The number of iterations after which to consider factors again.
    trial: usize,
    /// The cost of one factorisation, once it is known.
    factor_cost: Option<f64>,
    /// The variables that the current step may change.
    movable: Vec<bool>,
    /// Scratch for the projection.
    kept: Vec<usize>,
}

impl GradientProjection {
    /// Allocates the vectors, and returns x for the start to be written to.
    pub fn prepare(&mut self, problem: SparseProblem<'_>) -> Result<&mut [f64]> {
        self.point.prepare(problem)?;
        self.newton.prepare(problem.objective.order())?;
        memory::refill(&mut self.movable, problem.objective.order(), true)?;
        Ok(self.x())
    }

    pub fn x(&mut self) -> &mut [f64] {
        &mut self.point.x
    }

    /// Solves to the optimality `tol` from the start in x, which need not be feasible.
    pub fn solve(
        &mut self,
        problem: SparseProblem<'_>,
        mut plan: IterationPlan,
        tol: f64,
        budget: &mut Budget,
    ) -> Result<(Status, Quality)> {
        let mut quality = self.make_feasible(problem)?;
        if kkt::is_poor_start(vector::norm_l1(&self.point.x), problem.size(), || Ok(quality.rnorm))?
        {
            self.point.x.fill(0.0);
            quality = self.make_feasible(problem)?;
        }
        if problem.constraints.leave_only_zero() {
            return Ok((Status::Converged, Quality { optimality: 0.0, ..quality }));
        }
        self.factor_cost = None;
        self.trial = if plan.is_direct { 0 } else { plan.iterations_before_factors(0.0) };
        let mut passed;
        loop {
            quality = self.iterate(problem, (plan, tol, tol <= TOLERANCE), quality, budget)?;
            passed = quality.optimality <= tol;
            // A looser tolerance asks only for a small gradient.
            if tol <= TOLERANCE && quality.optimality <= TOLERANCE {
                (passed, quality) = self.confirm(problem, plan, budget)?;
            }
            // Where conjugate gradients have stalled and no dense method follows, factors are the
            // last resort.
            if passed
                || plan.is_direct
                || plan.has_dense_copy
                || self.newton.is_direct
                || budget.used == budget.limit
            {
                break;
            }
            (plan.is_direct, self.trial) = (true, 0);
            if !self.turn_to_factors(problem, plan, budget.used)? {
                break;
            }
            direct::find_free_set(problem, (&mut self.point, &mut self.newton), 0, budget)?;
            quality = self.point.measure(problem)?;
        }
        if passed && plan.needs_basic {
            passed = self.make_basic(problem, plan, budget)?;
            quality = self.point.measure(problem)?;
        }
        let status = match (passed, budget.used == budget.limit) {
            (true, _) => Status::Converged,
            (false, true) => Status::MaxIter,
            (false, false) => Status::Stalled,
        };
        Ok((status, quality))
    }

    /// Moves an accepted x along null vectors of its free columns, each time to the nearest bound,
    /// until those columns are independent. Returns whether it got there before the dense methods
    /// were due, and is still accepted.
    fn make_basic(
        &mut self,
        problem: SparseProblem<'_>,
        plan: IterationPlan,
        budget: &mut Budget,
    ) -> Result<bool> {
        let rank =
            problem.objective.residual_len() + usize::from(problem.constraints.total().is_some());
        if self.point.free.iter().filter(|&&free| free).count() > rank {
            return Ok(false);
        }
        let mut has_moved = false;
        loop {
            let left = self.iterations_left(plan, budget);
            let most_steps = left.max(budget.used);
            if self.newton.has_independent_columns(problem, &mut self.point, most_steps, budget)? {
                if !std::mem::take(&mut has_moved) {
                    return Ok(true);
                }
                // The test may move x, so the columns are looked at once more.
                if !(self.point.measure(problem)?.passes()
                    && self.confirm(problem, plan, budget)?.0)
                {
                    return Ok(false);
                }
            } else if left == 0 || !budget.spend() {
                return Ok(false);
            } else if self.newton.is_direct {
                has_moved = true;
                if !self.point.move_to_bound(problem, &self.newton.step) {
                    return Ok(false);
                }
            } else if self.trial == usize::MAX
                || !self.turn_to_factors(problem, plan, usize::MAX - 1)?
            {
                return Ok(false);
            }
        }
    }

    /// Applies the acceptance test, and returns whether the final point passes, with its quality.
    ///
    /// The rounding errors of large entries may have hidden small ones so far. So unless the point
    /// passes entry by entry, the method goes on, with each entry of the gradient compared with the
    /// magnitudes of its own terms.
    fn confirm(
        &mut self,
        problem: SparseProblem<'_>,
        plan: IterationPlan,
        budget: &mut Budget,
    ) -> Result<(bool, Quality)> {
        let errors = self.acceptance.refine_and_test(
            problem,
            (&mut self.point, &mut self.newton),
            budget,
        )?;
        let quality = self.point.measure(problem)?;
        if errors.are_acceptable() && !errors.is_blockwise {
            return Ok((quality.passes(), quality));
        }
        let first = memory::collect(self.point.x.iter().copied())?;
        // What is below the rounding of the largest entry is most likely zero.
        let rounding = ATTAINABLE * scaling::largest(&first).unwrap_or(0.0);
        self.point.x.iter_mut().filter(|x| x.abs() <= rounding).for_each(|x| *x = 0.0);
        self.point.scale_entrywise()?;
        let start = self.make_feasible(problem)?;
        self.iterate(problem, (plan, TOLERANCE, false), start, budget)?;
        self.point.refresh(problem)?;
        let second = self.acceptance.refine_and_test(
            problem,
            (&mut self.point, &mut self.newton),
            budget,
        )?;
        let keeps_first = errors.are_acceptable() && !second.are_acceptable();
        let x = if keeps_first { first } else { std::mem::take(&mut self.point.x) };
        self.point.prepare(problem)?;
        self.point.x = x;
        let quality = self.point.measure(problem)?;
        Ok(((keeps_first || second.are_acceptable()) && quality.passes(), quality))
    }

    /// Goes on from a point of this quality until the optimality is below `tol`, or stops falling,
    /// or the dense methods are due. With `watches_residual`, it also goes on while the residual
    /// falls, as it can long after the gradient is small if the columns are nearly dependent.
    fn iterate(
        &mut self,
        problem: SparseProblem<'_>,
        (plan, tol, watches_residual): (IterationPlan, f64, bool),
        mut quality: Quality,
        budget: &mut Budget,
    ) -> Result<Quality> {
        let mut stopping = StoppingTest::new(tol);
        let mut most_steps = FEWEST_STEPS;
        while stopping.should_continue(quality) && budget.used < budget.limit {
            let left = self.iterations_left(plan, budget);
            if left == 0 && quality.optimality > tol {
                break;
            }
            let pivots = self.turn_to_factors(problem, plan, budget.used)?
                || (plan.pivots_first && budget.used == 0);
            // Conjugate gradients pause when the next method is due.
            let due = left.min(self.trial.saturating_sub(budget.used));
            let gain = if pivots {
                let deadline = budget.used.saturating_add(due);
                direct::find_free_set(
                    problem,
                    (&mut self.point, &mut self.newton),
                    deadline,
                    budget,
                )?;
                stopping = StoppingTest::new(tol);
                None
            } else {
                most_steps = most_steps.min(due.max(FEWEST_STEPS));
                Some(self.descend(problem, &mut most_steps, budget)?)
            };
            quality = self.point.measure(problem)?;
            stopping.record(problem, &self.point, quality, (gain, watches_residual));
        }
        // Steps much longer than a total leave their rounding in the sum.
        if problem.constraints.total().is_some() {
            quality = self.make_feasible(problem)?;
        }
        Ok(quality)
    }

    /// Makes x feasible, by projection if clipping and scaling cannot, and returns its quality.
    fn make_feasible(&mut self, problem: SparseProblem<'_>) -> Result<Quality> {
        if !problem.constraints.make_feasible(&mut self.point.x) {
            self.movable.fill(true);
            problem.constraints.project(&self.movable, &mut self.point.x, &mut self.kept)?;
        }
        self.point.measure(problem)
    }

    /// Turns to factors if the iterations have cost enough, and returns whether it did. Otherwise
    /// it moves `trial` to when that may be.
    fn turn_to_factors(
        &mut self,
        problem: SparseProblem<'_>,
        plan: IterationPlan,
        iterations: usize,
    ) -> Result<bool> {
        if self.newton.is_direct || iterations < self.trial {
            return Ok(false);
        }
        self.factor_cost = match problem.objective.matrix {
            Products::Dense(dense) => Some(cost::of_dense_dual(dense.shape())),
            _ => problem.objective.normal()?.map(|normal| normal.cost),
        };
        self.trial =
            self.factor_cost.map_or(usize::MAX, |cost| plan.iterations_before_factors(cost));
        self.newton.is_direct =
            iterations >= self.trial || (plan.is_direct && self.factor_cost.is_some());
        Ok(self.newton.is_direct)
    }

    /// The number of iterations before the dense methods take over.
    fn iterations_left(&self, plan: IterationPlan, budget: &Budget) -> usize {
        plan.iterations_left(plan.cost(
            budget.used,
            self.newton.hessian.count,
            self.factor_cost.unwrap_or(0.0),
        ))
    }

    /// Whether this solve ended with factors.
    pub fn is_direct(&self) -> bool {
        self.newton.is_direct
    }

    /// Takes one gradient step and one Newton step, and adapts `most_steps`. Returns the decrease
    /// of f.
    fn descend(
        &mut self,
        problem: SparseProblem<'_>,
        most_steps: &mut usize,
        budget: &mut Budget,
    ) -> Result<f64> {
        budget.spend();
        let by_gradient = self.gradient_step(problem)?;
        self.point.measure(problem)?;
        self.newton.find_step(problem, &mut self.point, *most_steps, budget)?;
        self.movable.copy_from_slice(&self.point.free);
        let (fraction, by_newton) = self.search(problem, 1.0)?;
        let next = if fraction == 1.0 { 2 * *most_steps } else { *most_steps / 2 };
        *most_steps = next.clamp(FEWEST_STEPS, MOST_STEPS);
        Ok(by_gradient + by_newton)
    }

    /// Searches along the projected gradient, starting at the exact minimiser along that direction.
    /// Returns the decrease of f.
    fn gradient_step(&mut self, problem: SparseProblem<'_>) -> Result<f64> {
        let Self { point, newton: FreeSetNewton { step, .. }, movable, .. } = self;
        for j in 0..step.len() {
            movable[j] = point.free[j]
                || problem.constraints.violation(j, point.x[j], point.descent[j]) > 0.0;
            step[j] = if movable[j] { point.descent[j] } else { 0.0 };
        }
        let length = vector::dot(step, step);
        if length == 0.0 {
            return Ok(0.0);
        }
        // The floor bounds the step along a direction with almost no curvature.
        let curvature = point.curvature(problem, step)?.max(LEAST_CURVATURE * length);
        Ok(self.search(problem, length / curvature)?.1)
    }

    /// Moves to the projection of x + fraction·step, backtracking by quadratic interpolation until
    /// the Armijo condition holds. Returns that fraction and the decrease of f, or zeros on
    /// failure.
    fn search(&mut self, problem: SparseProblem<'_>, mut fraction: f64) -> Result<(f64, f64)> {
        let [step, trial, moved] = self.newton.step_and_scratch();
        let point = &mut self.point;
        for _ in 0..MOST_BACKTRACKS {
            trial.copy_from_slice(&point.x);
            vector::axpy(fraction, step, trial);
            problem.constraints.project(&self.movable, trial, &mut self.kept)?;
            if scaling::largest(trial).is_none() {
                break;
            }
            (0..trial.len()).for_each(|j| moved[j] = trial[j] - point.x[j]);
            let slope = vector::dot(&point.descent, moved);
            let curvature = point.curvature(problem, moved)?;
            if !(curvature > 0.0 || slope > 0.0) {
                break;
            }
            let decrease = slope - 0.5 * curvature;
            if slope > 0.0 && decrease >= SUFFICIENT * slope {
                std::mem::swap(&mut point.x, trial);
                return Ok((fraction, decrease));
            }
            fraction *= (slope / curvature).clamp(0.1, 0.5);
        }
        Ok((0.0, 0.0))
    }
}

/// Decides when the iteration stops: at the target optimality, or when it makes no more progress.
struct StoppingTest {
    tol: f64,
    /// The optimality to go on to.
    aim: f64,
    /// Whether the residual is watched, and the last round pivoted or lowered it measurably.
    falling: bool,
    /// The least optimality so far.
    best_optimality: f64,
    /// The number of rounds in a row with neither a better optimality nor a decrease of f above
    /// 4ε‖b − Ux‖². Once the optimality is within `tol`, one round without a better one is enough
    /// to set this to `PATIENCE`.
    idle: usize,
}

impl StoppingTest {
    /// The number of idle rounds after which rounding error is taken to prevent progress.
    const PATIENCE: usize = 12;
    /// An optimality counts as better if it is below this fraction of the best so far.
    const BETTER: f64 = 0.7;
    /// The denominator of the optimality grows with n, so full accuracy aims at this fraction of
    /// `tol`.
    const BEYOND: f64 = 0.01;

    fn new(tol: f64) -> Self {
        Self { tol, aim: tol, falling: false, best_optimality: f64::INFINITY, idle: 0 }
    }

    fn should_continue(&self, quality: Quality) -> bool {
        self.falling || (quality.optimality > self.aim && self.idle < Self::PATIENCE)
    }

    /// Records the result of a round. `gain` is its decrease of f, if that is known.
    fn record(
        &mut self,
        problem: SparseProblem<'_>,
        point: &SparseIterate,
        quality: Quality,
        (gain, watches_residual): (Option<f64>, bool),
    ) {
        // A round lowers the residual norm by about gain/misfit. That is measurable above 8ε‖x‖ and
        // 2e-12·size, where size is ‖b‖ plus a lower bound on Σ|xⱼ| over the feasible set.
        let misfit = vector::norm(&point.residual);
        let measurable =
            (0.1 * RNORM_EXCESS * problem.size()).max(8.0 * EPS * scaling::norm(&point.x));
        self.falling = watches_residual && gain.is_none_or(|gain| gain > measurable * misfit);
        let passes = quality.optimality <= self.tol;
        let lowers = gain.is_some_and(|gain| gain > 4.0 * EPS * misfit * misfit);
        self.idle =
            if quality.optimality < Self::BETTER * self.best_optimality || (lowers && !passes) {
                0
            } else if passes {
                Self::PATIENCE
            } else {
                self.idle + 1
            };
        self.best_optimality = self.best_optimality.min(quality.optimality);
        if self.tol <= TOLERANCE {
            self.aim = Self::BEYOND * self.tol;
        }
    }
}
