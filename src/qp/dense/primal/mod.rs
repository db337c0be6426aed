//! The primal active-set method for min ‖b − Ax‖² + 2cᵀx with bounds on x and limits on Cx, for A
//! of any shape and rank (Stoer, SIAM J. Numer. Anal. 8, 1971). Without rows of C it is the method
//! of Lawson and Hanson.
//!
//! It works in coordinates in which every active constraint is a bound. From a feasible point it
//! steps toward the *subspace minimiser*, the best point that the free coordinates can reach. Each
//! constraint that blocks the step joins the working set, and is then said to be *held*. At the
//! minimiser it frees the coordinate with the steepest descent, provided that its column is
//! independent. An unknown without bounds enters in the same way, which is column pivoting. After
//! that, each round refines x and the residual r, and takes the acceptance test. The entries that
//! fail are the next to enter.
//!
//! - [`state`]: what the method keeps from one step to the next.
//! - [`pricing`]: the choice of the coordinate to free.
//! - [`multipliers`]: the multipliers of the held rows, for the acceptance test.

mod multipliers;
mod pricing;
mod state;

pub(super) use state::PrimalActiveSet;

use self::pricing::{AFFORDABLE, MOST_IDLE_STEPS};
use super::basis::CANCELLED;
use super::iterate::Active;
use super::problem::Problem;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{CONSISTENT, EPS, ROUNDING, UNIT_ROUNDING};
use crate::qp::acceptance::{self, Acceptance, Errors};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The limit on rounds of refinement. One is the rule, and twenty span the range of `f64`.
const MOST_ROUNDS: usize = 24;
/// The thresholds of independence for the columns of a start. They are admitted in one pass for
/// each threshold, so that the clearly independent ones come first.
const INDEPENDENCE: [f64; 3] = [1e-4, 1e-9, UNIT_ROUNDING];

/// Where a solve begins.
#[derive(Clone, Copy)]
pub struct WarmStart<'a> {
    /// The first point, which need not be feasible.
    pub x: &'a [f64],
    /// Rows to hold from the outset.
    pub active: &'a [Active],
    /// Whether x is worth testing before anything is factorised.
    pub is_refined: bool,
    /// The solve ends as `Stopped` at a feasible point whose objective is below the square of this.
    pub cutoff: f64,
}

impl PrimalActiveSet {
    /// Solves from `start`. The status is `Converged` only if the answer passes the acceptance
    /// test.
    pub fn solve(
        &mut self,
        problem: &Problem<'_>,
        start: WarmStart<'_>,
        acceptance: &mut Acceptance,
        budget: &mut Budget,
    ) -> Result<(Status, Errors)> {
        self.load(problem, start)?;
        let status = self.run(problem, start, acceptance, budget)?;
        let errors = match status {
            (_, Some(errors)) => errors,
            (_, None) => {
                (0..problem.order())
                    .for_each(|j| self.point.x[j] = problem.clip(j, self.point.x[j]));
                self.test(problem, acceptance, false)?
            }
        };
        let is_right = errors.are_acceptable() && status.0 != Status::Infeasible;
        let failure = if status.0.converged() { Status::Stalled } else { status.0 };
        Ok((if is_right { Status::Converged } else { failure }, errors))
    }

    /// Factorises the free set of a point without moving it.
    pub fn factorise_at(&mut self, problem: &Problem<'_>, start: WarmStart<'_>) -> Result<()> {
        self.load(problem, start)?;
        self.point.rebuild(problem)?;
        self.factorise(problem, true)
    }

    /// Moves to `start`, and measures the size of the problem.
    fn load(&mut self, problem: &Problem<'_>, start: WarmStart<'_>) -> Result<()> {
        let n = problem.order();
        self.point.load(problem, start.x)?;
        start.active.iter().for_each(|&(row, limit)| self.point.hold(row, limit));
        let forced = (0..n).map(|j| problem.norms[j] * problem.clip(j, 0.0).abs());
        self.size = scaling::norm(problem.b) + forced.sum::<f64>();
        self.candidates.clear();
        self.negative_gradient.reshape(n, 4)
    }

    /// The main loop. Each round restores feasibility, refines the subspace minimiser, tests it
    /// (except in the first round), and frees coordinates until none helps. Returns the status, and
    /// the errors of the last test if the point has not moved since.
    fn run(
        &mut self,
        problem: &Problem<'_>,
        start: WarmStart<'_>,
        acceptance: &mut Acceptance,
        budget: &mut Budget,
    ) -> Result<(Status, Option<Errors>)> {
        let has_rows = !problem.limits.is_empty();
        let mut needs_factors = true;
        let mut has_entered = true;
        let mut last_correction = f64::INFINITY;
        for round in 0..=MOST_ROUNDS {
            let used = budget.used;
            if needs_factors {
                self.point.rebuild(problem)?;
                let status = self.point.make_feasible(problem, budget)?;
                if !status.converged() {
                    return Ok((status, None));
                }
                if round == 0 && start.is_refined {
                    let errors = self.test(problem, acceptance, false)?;
                    if errors.are_final() {
                        return Ok((Status::Converged, Some(errors)));
                    }
                }
                self.factorise(problem, false)?;
                if round == 0 && !has_rows {
                    self.drop_dependent_unknowns(problem);
                }
            }
            self.free_set.restart(problem, &self.point.basis, &self.point.x)?;
            let correction = scaling::norm(&self.free_set.remaining);
            let has_dropped = self.descend(problem)?;
            if has_dropped {
                self.free_set.restart(problem, &self.point.basis, &self.point.x)?;
                self.descend(problem)?;
            }
            if round > 0 {
                let before = budget.used;
                let status = self.point.make_feasible(problem, budget)?;
                if !status.converged() {
                    return Ok((status, None));
                }
                let errors = self.test(problem, acceptance, true)?;
                if errors.are_final() || round == MOST_ROUNDS {
                    return Ok((Status::Converged, Some(errors)));
                }
                if budget.used > before {
                    needs_factors = true;
                    continue;
                }
                self.list_failures(problem, errors)?;
                let is_converging = correction < AFFORDABLE * last_correction || has_dropped;
                last_correction = correction;
                let has_nothing_to_enter = self.candidates.is_empty() || !has_entered;
                if has_nothing_to_enter && !(is_converging && correction > 0.0) {
                    return Ok((Status::Converged, Some(errors)));
                }
            }
            let status = self.iterate(problem, start.cutoff, budget)?;
            if !status.converged() {
                return Ok((status, None));
            }
            needs_factors = has_rows && (budget.used > used || has_dropped);
            has_entered = round == 0 || budget.used > used;
        }
        Ok((Status::Stalled, None))
    }

    /// Frees the coordinates that are inside their bounds, as far as they are independent. An
    /// unknown at zero may never be needed, so it is left to pricing unless `takes_zeros`.
    fn factorise(&mut self, problem: &Problem<'_>, takes_zeros: bool) -> Result<()> {
        let Self { point, free_set, coordinates, .. } = self;
        free_set.reset(problem)?;
        for zeros in [false, true].into_iter().take(1 + usize::from(takes_zeros)) {
            let is_zero =
                |q: usize| point.x[..problem.order()].get(point.basis.constraints[q]) == Some(&0.0);
            coordinates.clear();
            let inside = (0..problem.order())
                .filter(|&q| is_zero(q) == zeros && point.is_inside(problem, q));
            memory::extend(coordinates, inside)?;
            for threshold in INDEPENDENCE {
                let mut kept = 0;
                for position in 0..coordinates.len() {
                    let q = coordinates[position];
                    let staged = free_set.stage(problem, &point.basis, q)?;
                    if staged.is_independent(threshold) {
                        free_set.commit(&point.basis, q, 0.0);
                    } else if staged.distance > UNIT_ROUNDING {
                        coordinates[kept] = q;
                        kept += 1;
                    }
                }
                coordinates.truncate(kept);
            }
        }
        Ok(())
    }

    /// Takes the unknowns of a start that did not enter as near to zero as they can go.
    fn drop_dependent_unknowns(&mut self, problem: &Problem<'_>) {
        for j in 0..problem.order() {
            if !self.free_set.is_free[j] && self.point.is_inside(problem, j) {
                self.point.x[j] = problem.clip(j, 0.0);
            }
        }
    }

    /// Frees one coordinate at a time and descends, until no candidate is left. It also ends after
    /// too many exchanges that reduce the objective by nothing measurable.
    fn iterate(
        &mut self,
        problem: &Problem<'_>,
        cutoff: f64,
        budget: &mut Budget,
    ) -> Result<Status> {
        let constraints = problem.order() + problem.limits.len();
        let most_idle_steps =
            MOST_IDLE_STEPS + if problem.limits.is_empty() { 0 } else { 2 * constraints };
        let mut best = f64::INFINITY;
        let mut idle = 0;
        self.subspace_objective = 0.0;
        while idle <= most_idle_steps {
            let rnorm = scaling::norm(self.free_set.residual());
            if cutoff > 0.0 {
                let linear = vector::dot(problem.linear, &self.point.x);
                if rnorm * rnorm + 2.0 * linear < cutoff * cutoff {
                    return Ok(Status::Stopped);
                }
            }
            self.remember_if_best(problem, rnorm)?;
            let before = self.free_set.free.len();
            let Some(status) = self.enter_next(problem, rnorm, idle, budget)? else { break };
            if !status.converged() {
                return Ok(status);
            }
            self.descend(problem)?;
            let objective = if problem.linear.is_empty() {
                scaling::norm(self.free_set.residual())
            } else {
                self.subspace_objective
            };
            if objective < best {
                (best, idle) = (objective, 0);
            } else if self.free_set.free.len() <= before {
                idle += 1;
            }
        }
        self.candidates.clear();
        Ok(Status::Converged)
    }

    /// An upper bound on the objective at a point whose residual was computed as `rnorm`. It allows
    /// for the errors that accumulate in the tableau, so a point that cancels huge terms does not
    /// score well.
    pub fn objective_at_most(problem: &Problem<'_>, x: &[f64], rnorm: f64) -> f64 {
        let share = if problem.limits.is_empty() { EPS } else { CANCELLED };
        let error = share * vector::dot_magnitudes(problem.norms, x);
        (rnorm + error).powi(2) + 2.0 * vector::dot(problem.linear, x)
    }

    /// Records x in `best` if its bound on the objective is the least so far.
    fn remember_if_best(&mut self, problem: &Problem<'_>, rnorm: f64) -> Result<()> {
        let objective = Self::objective_at_most(problem, &self.point.x, rnorm);
        if objective < self.best.0 {
            self.best.0 = objective;
            memory::copy(&self.point.x, &mut self.best.1)?;
        }
        Ok(())
    }

    /// After a failure, returns to the best feasible point since `best` was reset, unless the last
    /// one is as good. Returns the errors of the point that it leaves.
    pub fn fall_back(
        &mut self,
        problem: &Problem<'_>,
        acceptance: &mut Acceptance,
        errors: Errors,
    ) -> Result<Errors> {
        let rnorm = scaling::norm(acceptance.residual()[0]);
        let last = Self::objective_at_most(problem, &self.point.x, rnorm);
        let is_feasible = ROUNDING * errors.constraints <= CONSISTENT;
        let is_as_good = last <= self.best.0 + CONSISTENT * self.best.0.abs();
        if self.best.0 == f64::INFINITY || (is_as_good && is_feasible) {
            return Ok(errors);
        }
        self.point.load(problem, &self.best.1)?;
        self.point.rebuild(problem)?;
        self.test(problem, acceptance, false)
    }

    /// Moves toward the subspace minimiser, and holds each constraint that blocks the way. Says
    /// whether there was any.
    fn descend(&mut self, problem: &Problem<'_>) -> Result<bool> {
        let Self { point, free_set, step, .. } = self;
        let mut has_dropped = false;
        loop {
            step.clone_from(&free_set.remaining);
            free_set.qr.solve(step);
            point.set_direction(
                problem,
                (0..step.len()).map(|k| (free_set.free[k], step[k] / free_set.scales[k])),
            )?;
            let (length, blocker) = point.ratio_test(problem, 1.0)?;
            point.advance(length);
            point.clip_moved(problem);
            vector::scale(1.0 - length, &mut free_set.remaining);
            let Some(active) = blocker else { return Ok(has_dropped) };
            point.basis.express(problem, active.0);
            let Some((q, lost)) = free_set.add_constraint(point.basis.rates()) else {
                return Ok(true);
            };
            self.subspace_objective += lost * lost;
            point.activate(active, q)?;
            has_dropped = true;
        }
    }

    /// Takes the acceptance test, with the residual at the subspace minimiser if `has_free_set`.
    fn test(
        &mut self,
        problem: &Problem<'_>,
        acceptance: &mut Acceptance,
        has_free_set: bool,
    ) -> Result<Errors> {
        let Self { point, free_set, estimator, .. } = self;
        let tested = acceptance::Problem { limits: &point.limits, ..problem.for_acceptance() };
        let multipliers = &mut |descent: [&[f64]; 2], y: &mut [f64]| {
            estimator.estimate(problem, point, descent, y)
        };
        acceptance.test(&tested, &point.x, has_free_set.then(|| free_set.residual()), multipliers)
    }
}
