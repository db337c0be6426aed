//! The primal active-set method for A of any shape and rank (Stoer, SIAM J. Numer. Anal. 8, 1971).
//! Without rows it is the method of Lawson and Hanson.
//!
//! From a feasible point it steps to the minimiser on the face, and holds each constraint that it
//! meets on the way. There it frees the coordinate with the steepest descent, provided that its
//! column is independent. An unknown without bounds enters in the same way, which is column
//! pivoting. After that, each round refines x and r, and takes the acceptance test. The entries that
//! fail are the next to enter.

mod multipliers;
mod pricing;
mod state;

pub(super) use state::Primal;

use self::pricing::{AFFORDABLE, PATIENCE};
use super::basis::CANCELLED;
use super::iterate::Active;
use super::problem::Problem;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{CONSISTENT, EPS, ROUNDING, UNIT_ROUNDING};
use crate::qp::acceptance::{self, Acceptance, Errors};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// Rounds of refinement. One is the rule, and twenty span the range of `f64`.
const MOST_ROUNDS: usize = 24;
/// The columns of a start are admitted in passes, the clearly independent ones first.
const INDEPENDENCE: [f64; 3] = [1e-4, 1e-9, UNIT_ROUNDING];

/// Where a solve begins.
#[derive(Clone, Copy)]
pub struct Start<'a> {
    /// It need not be feasible.
    pub x: &'a [f64],
    /// Rows to hold from the outset.
    pub active: &'a [Active],
    /// Whether x is worth testing before anything is factorised.
    pub is_refined: bool,
    /// The solve ends as `Stopped` at a feasible point whose objective is below the square of this.
    pub cutoff: f64,
}

impl Primal {
    pub fn solve(
        &mut self,
        problem: &Problem<'_>,
        start: Start<'_>,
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

    /// Factorises the face of a point without moving it.
    pub fn factorise_at(&mut self, problem: &Problem<'_>, start: Start<'_>) -> Result<()> {
        self.load(problem, start)?;
        self.point.rebuild(problem)?;
        self.factorise(problem, true)
    }

    fn load(&mut self, problem: &Problem<'_>, start: Start<'_>) -> Result<()> {
        let n = problem.order();
        self.point.load(problem, start.x)?;
        start.active.iter().for_each(|&(row, limit)| self.point.hold(row, limit));
        let forced = (0..n).map(|j| problem.norms[j] * problem.clip(j, 0.0).abs());
        self.size = scaling::norm(problem.b) + forced.sum::<f64>();
        self.candidates.clear();
        self.gradient.reshape(n, 4)
    }

    /// Also returns the result of the test, if the point has not moved since.
    fn run(
        &mut self,
        problem: &Problem<'_>,
        start: Start<'_>,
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
            self.face.restart(problem, &self.point.basis, &self.point.x)?;
            let correction = scaling::norm(&self.face.remaining);
            let has_dropped = self.descend(problem)?;
            if has_dropped {
                self.face.restart(problem, &self.point.basis, &self.point.x)?;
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
    /// unknown at zero may never be needed, and waits its turn unless `takes_zeros`.
    fn factorise(&mut self, problem: &Problem<'_>, takes_zeros: bool) -> Result<()> {
        let Self { point, face, coordinates, .. } = self;
        face.reset(problem)?;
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
                    let staged = face.stage(problem, &point.basis, q)?;
                    if staged.is_independent(threshold) {
                        face.commit(&point.basis, q, 0.0);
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
            if !self.face.is_free[j] && self.point.is_inside(problem, j) {
                self.point.x[j] = problem.clip(j, 0.0);
            }
        }
    }

    /// Frees coordinates until none helps. That includes exchanges which gain nothing measurable.
    fn iterate(
        &mut self,
        problem: &Problem<'_>,
        cutoff: f64,
        budget: &mut Budget,
    ) -> Result<Status> {
        let constraints = problem.order() + problem.limits.len();
        let patience = PATIENCE + if problem.limits.is_empty() { 0 } else { 2 * constraints };
        let mut best = f64::INFINITY;
        let mut idle = 0;
        self.level = 0.0;
        while idle <= patience {
            let rnorm = scaling::norm(self.face.residual());
            if cutoff > 0.0 {
                let linear = vector::dot(problem.linear, &self.point.x);
                if rnorm * rnorm + 2.0 * linear < cutoff * cutoff {
                    return Ok(Status::Stopped);
                }
            }
            self.remember_if_best(problem, rnorm)?;
            let before = self.face.free.len();
            let Some(status) = self.enter_next(problem, rnorm, idle, budget)? else { break };
            if !status.converged() {
                return Ok(status);
            }
            self.descend(problem)?;
            let objective = if problem.linear.is_empty() {
                scaling::norm(self.face.residual())
            } else {
                self.level
            };
            if objective < best {
                (best, idle) = (objective, 0);
            } else if self.face.free.len() <= before {
                idle += 1;
            }
        }
        self.candidates.clear();
        Ok(Status::Converged)
    }

    /// An upper bound on the objective at a point whose residual was computed as `rnorm`. It allows for
    /// the errors that accumulate in the tableau, so a point that cancels huge terms does not score well.
    pub fn objective_at_most(problem: &Problem<'_>, x: &[f64], rnorm: f64) -> f64 {
        let share = if problem.limits.is_empty() { EPS } else { CANCELLED };
        let error = share * vector::dot_magnitudes(problem.norms, x);
        (rnorm + error).powi(2) + 2.0 * vector::dot(problem.linear, x)
    }

    fn remember_if_best(&mut self, problem: &Problem<'_>, rnorm: f64) -> Result<()> {
        let objective = Self::objective_at_most(problem, &self.point.x, rnorm);
        if objective < self.best.0 {
            self.best.0 = objective;
            memory::copy(&self.point.x, &mut self.best.1)?;
        }
        Ok(())
    }

    /// After a failure, returns to the best feasible point since `best` was reset, unless the last one
    /// is as good. Returns the errors of the point that it leaves.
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

    /// Moves toward the minimiser on the face, and holds each constraint that it meets on the way.
    /// Says whether there was any.
    fn descend(&mut self, problem: &Problem<'_>) -> Result<bool> {
        let Self { point, face, step, .. } = self;
        let mut has_dropped = false;
        loop {
            step.clone_from(&face.remaining);
            face.qr.solve(step);
            point
                .aim(problem, (0..step.len()).map(|k| (face.free[k], step[k] / face.scales[k])))?;
            let (length, blocker) = point.first_in_the_way(problem, 1.0)?;
            point.advance(length);
            point.clip_moved(problem);
            vector::scale(1.0 - length, &mut face.remaining);
            let Some(active) = blocker else { return Ok(has_dropped) };
            point.basis.express(problem, active.0);
            let Some((q, lost)) = face.confine(point.basis.rates()) else { return Ok(true) };
            self.level += lost * lost;
            point.activate(active, q)?;
            has_dropped = true;
        }
    }

    /// Takes the test, with the residual at the minimiser on the face if `has_face`.
    fn test(
        &mut self,
        problem: &Problem<'_>,
        acceptance: &mut Acceptance,
        has_face: bool,
    ) -> Result<Errors> {
        let Self { point, face, estimator, .. } = self;
        let tested = acceptance::Problem { limits: &point.limits, ..problem.for_acceptance() };
        let multipliers = &mut |descent: [&[f64]; 2], y: &mut [f64]| {
            estimator.estimate(problem, point, descent, y)
        };
        acceptance.test(&tested, &point.x, has_face.then(|| face.residual()), multipliers)
    }
}
