//! The proximal Newton method (Lee, Sun and Saunders, SIAM J. Optim. 24, 2014) on the dual φ.
//!
//! Each step minimises a model of φ, and searches along the way to its minimiser. The model is
//! damped in proportion to the residual, as in the method of Levenberg and Marquardt. That keeps
//! the convergence fast where the multipliers are not unique, which is usual if X has a low rank.
//!
//! If C is far larger than any matrix of the set, φ is nearly piecewise linear and Newton's steps
//! are short. So tC is projected for a growing factor t, in *stages* that end at t = 1. For large
//! t the minimiser M is nearly linear in t, and each stage starts from an extrapolation.

use super::dual::{BoundedDual, BoundedIterate};
use super::model::{BACKTRACKING, FORCING, MOST_BACKTRACKS, QuadraticModel, SUFFICIENT_DECREASE};
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::vector;
use crate::linalg::vector::clip;
use crate::numerics::tolerances::{
    AFFORDABLE_CANCELLATION, CONSISTENT, EPS, HALF_PRECISION, ILL_CONDITIONED_ROUNDING, ROUNDING,
    SOLVE_ROUNDING, TOLERANCE, UNIT_ROUNDING,
};
use crate::runtime::memory;
use crate::{Result, Status};

/// The limit on Newton steps in one stage.
const MOST_STEPS: usize = 200;
/// The limit on products with the Hessian in one solve.
const MOST_PRODUCTS: usize = 50_000;
/// From one stage to the next, t grows by 2 to this power.
const STAGE_EXPONENT: i32 = 3;

/// The method, with its workspace. The problem is scaled so that X is at most of order one.
#[derive(Default)]
pub(super) struct ProximalNewton {
    pub problem: BoundedDual,
    current: BoundedIterate,
    /// The point that the line search is testing.
    trial: BoundedIterate,
    model: QuadraticModel,
    /// The minimiser of the previous stage.
    previous: Vec<f64>,
    /// The ratio of the damping to the relative residual. It adapts to the success of the steps.
    damping_ratio: f64,
    /// The products with the Hessian so far.
    products: usize,
    /// The residual at `current`.
    residual: f64,
    /// Whether `current` is the minimiser for the C of `problem`.
    is_solved: bool,
}

impl ProximalNewton {
    /// Minimises φ for the problem that is loaded. If `starts_warm`, the last minimiser is tried as
    /// the start.
    pub fn solve(&mut self, starts_warm: bool) -> Result<Status> {
        let resumes = std::mem::take(&mut self.is_solved) && starts_warm && self.start_warm()?;
        let status = if resumes && self.minimise(TOLERANCE)?.converged() {
            Status::Converged
        } else {
            self.solve_in_stages()?
        };
        if status.converged() {
            self.polish()?;
            self.is_solved = true;
        }
        Ok(status)
    }

    /// Minimises φ from a cold start. If C is so distant that its rounding would take half the
    /// digits of X, an earlier stage is solved instead, and the status is `Stalled`.
    fn solve_in_stages(&mut self) -> Result<Status> {
        let mut exponent = self.start()?;
        let first = exponent;
        while exponent < 0 {
            let status = self.minimise(AFFORDABLE_CANCELLATION.recip())?;
            if matches!(status, Status::Infeasible | Status::MaxIter) {
                return Ok(status);
            }
            if EPS * self.current.spectral_norm() > HALF_PRECISION * self.size() {
                break;
            }
            self.next_stage(exponent == first)?;
            exponent += STAGE_EXPONENT;
        }
        let status = self.minimise(TOLERANCE)?;
        Ok(if exponent < 0 && status.converged() { Status::Stalled } else { status })
    }

    /// Evaluates φ at the point of the box that is nearest to tC, for the t of the first stage.
    /// Returns log₂ t.
    fn start(&mut self) -> Result<i32> {
        let Self { problem, current, .. } = self;
        let ratio = scaling::largest(&problem.given).unwrap_or(0.0) / problem.largest_entry();
        let stages = if ratio.is_finite() { exponent_of(ratio) / STAGE_EXPONENT } else { 0 };
        let exponent = -STAGE_EXPONENT * stages.max(0);
        memory::copy(&problem.given, &mut problem.c)?;
        scaling::shift(&mut problem.c, exponent);
        current.m.clear();
        let clipped = problem.c.iter().zip(&problem.bounds).map(|(&c, &bounds)| clip(c, bounds));
        memory::extend(&mut current.m, clipped)?;
        self.begin().map(|()| exponent)
    }

    /// Starts from the last answer X, if the new point is near the ray X + ρ(C − X) through the last
    /// one, and returns whether it is. The points of that ray have the same answer, and the
    /// multiplier ρN = ρ(X − M) for semidefiniteness. Given that, the best multipliers of the bounds
    /// are those of clipping the new point plus ρN.
    fn start_warm(&mut self) -> Result<bool> {
        let Self { problem, current: BoundedIterate { m, x, .. }, .. } = self;
        if m.len() != problem.given.len() {
            return Ok(false);
        }
        let old = |k: usize| problem.c[k] - x[k];
        let new = |k: usize| problem.given[k] - x[k];
        let ratio = problem.sum(|k| old(k) * new(k)) / problem.sum(|k| old(k) * old(k));
        let distance = problem.sum(|k| (new(k) - ratio * old(k)).powi(2)).sqrt();
        if !(ratio > 0.0 && distance <= FORCING * problem.norm(x)) {
            return Ok(false);
        }
        for (k, m) in m.iter_mut().enumerate() {
            let (c, normal) = (problem.given[k], ratio * (x[k] - *m));
            let clipped = clip(c + normal, problem.bounds[k]);
            problem.c[k] = c;
            *m = if clipped == c + normal { c } else { clipped - normal };
        }
        self.begin().map(|()| true)
    }

    /// Evaluates the starting point, and resets what a solve keeps from step to step.
    fn begin(&mut self) -> Result<()> {
        self.damping_ratio = FORCING;
        self.products = 0;
        self.model.take_products();
        self.problem.evaluate(&mut self.current)
    }

    /// Raises t, and extrapolates M from the last two stages. After the first, it keeps X and
    /// scales M − X with t. An entry at its kink stays there, and no entry crosses its kink.
    fn next_stage(&mut self, is_first: bool) -> Result<()> {
        let Self { problem, current, previous, .. } = self;
        let growth = times_power_of_two(1.0, STAGE_EXPONENT);
        memory::resize(previous, current.m.len(), 0.0)?;
        for (k, m) in current.m.iter_mut().enumerate() {
            let change = if is_first {
                (growth - 1.0) * (*m - current.x[k])
            } else {
                growth * (*m - previous[k])
            };
            previous[k] = *m;
            let multiplier = *m - problem.c[k];
            problem.c[k] *= growth;
            *m += change;
            if !problem.is_fixed(k) && multiplier * (*m - problem.c[k]) <= 0.0 {
                *m = problem.c[k];
            }
        }
        self.damping_ratio = FORCING;
        problem.evaluate(current)
    }

    /// The larger of ‖X‖ and the unit of the scaled problem. It stays positive if X is zero.
    fn size(&self) -> f64 {
        self.problem.norm(&self.current.x).max(1.0)
    }

    /// The rounding error of M₊, in the Frobenius norm.
    fn rounding(&self) -> f64 {
        UNIT_ROUNDING * (self.problem.order as f64).sqrt() * self.current.spectral_norm()
    }

    /// Takes Newton steps until the residual is within tol·‖X‖, or is down to the rounding of M₊.
    ///
    /// That rounding counts as converged if the size of C explains it, and it leaves half the digits
    /// of X. Otherwise it is due to huge multipliers, which make X sensitive to the residual.
    fn minimise(&mut self, tol: f64) -> Result<Status> {
        let root = (self.problem.order as f64).sqrt();
        for _ in 0..MOST_STEPS {
            let rounding = self.rounding();
            let Self { problem, current, .. } = self;
            self.residual = problem.residual(&current.m, &current.x);
            if self.residual <= tol * problem.norm(&current.x) {
                return Ok(Status::Converged);
            }
            if problem.proves_empty(current) {
                return Ok(Status::Infeasible);
            }
            self.products += self.model.take_products();
            if self.products > MOST_PRODUCTS {
                break;
            }
            if self.residual <= rounding || !self.step()? {
                let explained = ROUNDING * root * self.problem.norm(&self.problem.c).max(1.0);
                let is_accurate = self.residual <= explained.min(HALF_PRECISION * self.size());
                return Ok(if is_accurate { Status::Converged } else { Status::Stalled });
            }
        }
        Ok(Status::MaxIter)
    }

    /// Takes one more step from a converged point, and keeps it if it lowers the residual. That
    /// usually reaches the rounding error, which a minimiser needs to compare nearby values.
    fn polish(&mut self) -> Result<()> {
        if self.residual > self.rounding() && self.step()? {
            let residual = self.problem.residual(&self.current.m, &self.current.x);
            if residual < self.residual {
                self.residual = residual;
            } else {
                std::mem::swap(&mut self.current, &mut self.trial);
            }
        }
        Ok(())
    }

    /// Takes one step, and returns whether the line search found one. If so, `trial` holds the point
    /// that was left.
    fn step(&mut self) -> Result<bool> {
        let (size, rounding) = (self.size(), self.rounding());
        let Self { problem, current, trial, model, residual, .. } = self;
        let relative = (*residual / size).min(1.0);
        // Where M is far larger than X, most of the curvature is of the order of ‖X‖/‖M‖.
        let curvature = size / problem.norm(&current.m).max(size);
        let damping = (self.damping_ratio * relative * curvature).max(ROUNDING);
        model.prepare(problem, &current.eigen, damping)?;
        let tol = (*residual * relative.sqrt().min(FORCING)).max(FORCING * rounding);
        model.minimise(problem, current, tol)?;
        let slope = problem.linear_change(&current.m, &model.point, &current.x);
        memory::copy(&model.point, &mut trial.m)?;
        let mut length = 1.0;
        for _ in 0..if slope < 0.0 { MOST_BACKTRACKS } else { 0 } {
            problem.evaluate(trial)?;
            let change = change_of_dual(problem, current, trial);
            if change <= SUFFICIENT_DECREASE * length * slope {
                std::mem::swap(current, trial);
                if length < 1.0 {
                    self.damping_ratio /= length;
                } else if change < BACKTRACKING * slope {
                    self.damping_ratio *= BACKTRACKING;
                }
                return Ok(true);
            }
            length *= BACKTRACKING;
            for ((out, &from), &to) in trial.m.iter_mut().zip(&current.m).zip(&model.point) {
                *out = from + length * (to - from);
            }
        }
        Ok(false)
    }

    /// Whether the latest solve ended with a residual above the tolerance, at the level of rounding.
    pub fn is_limited_by_rounding(&self) -> bool {
        self.residual > TOLERANCE * self.problem.norm(&self.current.x)
            && self.residual <= ROUNDING * self.problem.norm(&self.current.m)
    }

    /// The packed X, in which each entry with a multiplier lies exactly on its bound.
    pub fn answer(&mut self) -> &[f64] {
        let Self { problem, current, .. } = self;
        for (k, x) in current.x.iter_mut().enumerate() {
            *x = problem.target(k, current.m[k], *x);
        }
        &current.x
    }

    /// Replaces the packed `v` by the derivative of X in that direction of C, after a solve.
    /// Returns whether it is accurate.
    ///
    /// The entries of X that lie on a bound stay there, and the others have no multiplier. So the
    /// derivative is D(V + W), for the change W of the multipliers that holds the former.
    pub fn differentiate(&mut self, v: &mut [f64]) -> Result<bool> {
        let Self { problem, current, model, .. } = self;
        let margin = self.residual.max(CONSISTENT * problem.norm(&current.x));
        let BoundedIterate { m, eigen, x } = current;
        let is_active = |k: usize| {
            m[k] != problem.c[k]
                || problem.bounds[k].iter().any(|bound| (x[k] - bound).abs() <= margin)
        };
        let size = scaling::normalise(v);
        model.prepare(problem, eigen, ROUNDING)?;
        let error = model.apply_on_face(problem, eigen, is_active, SOLVE_ROUNDING, v)?;
        vector::scale(size, v);
        Ok(error <= ILL_CONDITIONED_ROUNDING)
    }
}

/// The change of φ between two iterates. Its part of second order is ½‖X' − X‖² + ⟨X, N'⟩, where
/// N' = X' − M'. Where rounding hides the second term, the trapezoidal rule gives ½⟨X' − X, M' − M⟩.
fn change_of_dual(problem: &BoundedDual, from: &BoundedIterate, to: &BoundedIterate) -> f64 {
    let linear = problem.linear_change(&from.m, &to.m, &from.x);
    let rounding = SOLVE_ROUNDING * problem.norm(&from.x) * problem.norm(&to.m);
    let moved = |k: usize| to.x[k] - from.x[k];
    if -linear > rounding {
        linear + problem.sum(|k| 0.5 * moved(k).powi(2) + from.x[k] * (to.x[k] - to.m[k]))
    } else {
        linear + 0.5 * problem.sum(|k| moved(k) * (to.m[k] - from.m[k]))
    }
}
