//! Mehrotra's predictor-corrector method for min ½‖b − Ux‖² + cᵀx within bounds, perhaps with a
//! total wᵀx = t. It finds the free set where block pivoting cannot, in a number of factorisations
//! that hardly depends on the conditioning.
//!
//! Each finite bound has a slack s > 0 and a multiplier z > 0, and the *gap* is the mean of s·z.
//! With the sign σ = 1 for a lower bound and −1 for an upper one, the step towards s·z = τ solves
//!
//! ```text
//! (UᵀU + Σ z/s)·Δx = descent + Σ στ/s,    Δs = σΔx,    Δz = (τ − zΔs)/s − z,
//! ```
//!
//! where each sum is over the bounds of one variable.

use super::hessian::FreeHessian;
use super::point::{SparseIterate, SparseProblem};
use crate::Result;
use crate::linalg::vector;
use crate::numerics::tolerances::{EPS, HALF_PRECISION};
use crate::runtime::memory;
use crate::status::Budget;

/// The most steps for one problem.
const MOST_STEPS: usize = 80;
/// The share of the distance to the nearest s = 0 or z = 0 that a step may cover.
const FRACTION_TO_BOUNDARY: f64 = 0.995;
/// The guess of the active bounds has settled once a step changes at most one in this many.
const SETTLED: usize = 100;

/// One finite bound.
struct Bound {
    variable: usize,
    sign: f64,
    slack: f64,
    multiplier: f64,
    /// The τ of the current step.
    target: f64,
    /// Whether the last step shrank the slack by a greater factor than the multiplier, which is
    /// Tapia's indicator of an active bound.
    is_active: bool,
}

impl Bound {
    /// Δs and Δz for the step Δx.
    fn changes(&self, step: &[f64]) -> [f64; 2] {
        let of_slack = self.sign * step[self.variable];
        [of_slack, (self.target - self.multiplier * of_slack) / self.slack - self.multiplier]
    }
}

/// The iterate of the method.
pub(crate) struct BoundedPath {
    x: Vec<f64>,
    /// Whether each variable can move, and has an effect.
    moves: Vec<bool>,
    bounds: Vec<Bound>,
    barrier: Vec<f64>,
    step: Vec<f64>,
    steps: usize,
    /// The gap below which [`Self::advance`] may return.
    wanted_gap: f64,
    /// The gap at which all that is left is rounding error.
    least_gap: f64,
}

impl BoundedPath {
    /// Starts near the point of the box that is nearest to zero, with all products s·z equal.
    /// `point` is overwritten.
    pub fn start(problem: SparseProblem<'_>, point: &mut SparseIterate) -> Result<Self> {
        let SparseProblem { objective, constraints } = problem;
        let n = objective.order();
        (0..n).for_each(|j| point.x[j] = constraints.clip(j, 0.0));
        point.free.fill(true);
        point.refresh(problem)?;
        // As the columns have unit norm, the gradient also gives the size of x.
        let violation = |j: usize| constraints.violation(j, point.x[j], point.descent[j]).max(0.0);
        let sum = (0..n).map(violation).sum::<f64>() + constraints.least_norm_l1;
        let size = (sum / n as f64).max(EPS * problem.size());
        let mut x = memory::collect(point.x.iter().copied())?;
        let mut moves = memory::filled(n, false)?;
        let mut bounds = Vec::new();
        for j in 0..n {
            let (lower, upper) = constraints.bounds(j);
            let margin = size.min(0.5 * (upper - lower));
            let has_effect = objective.scales.nonzero[j] > 0.0 || constraints.total().is_some();
            moves[j] = margin > 0.0 && has_effect;
            if moves[j] {
                x[j] = x[j].max(lower + margin).min(upper - margin);
                let sides = [(1.0, x[j] - lower), (-1.0, upper - x[j])];
                let finite = sides.into_iter().filter(|side| side.1.is_finite());
                let bound = |(sign, slack): (f64, f64)| {
                    let slack = slack.max(margin);
                    let multiplier = size * size / slack;
                    Bound { variable: j, sign, slack, multiplier, target: 0.0, is_active: false }
                };
                memory::extend(&mut bounds, finite.map(bound))?;
            }
        }
        Ok(Self {
            x,
            moves,
            bounds,
            barrier: memory::zeros(n)?,
            step: memory::zeros(n)?,
            steps: 0,
            wanted_gap: HALF_PRECISION * size * size,
            least_gap: (EPS * size).powi(2),
        })
    }

    /// Takes steps until the gap has fallen by eight more digits and the active bounds have
    /// settled. Returns false if no further step can be taken. `point` is overwritten.
    pub fn advance(
        &mut self,
        problem: SparseProblem<'_>,
        (point, hessian): (&mut SparseIterate, &mut FreeHessian),
        budget: &mut Budget,
    ) -> Result<bool> {
        point.free.copy_from_slice(&self.moves);
        let mut gap = self.gap_after(0.0);
        while self.steps < MOST_STEPS && gap > self.least_gap && budget.spend() {
            self.steps += 1;
            point.x.copy_from_slice(&self.x);
            point.refresh(problem)?;
            self.barrier.fill(0.0);
            for bound in &mut self.bounds {
                self.barrier[bound.variable] += bound.multiplier / bound.slack;
                bound.target = 0.0;
            }
            if !(hessian.factorise(problem, &self.moves, &self.barrier)?
                && self.find_step(problem, &point.descent, hessian)?)
            {
                break;
            }
            let centring = (self.gap_after(self.longest_step().min(1.0)) / gap).powi(3);
            for bound in &mut self.bounds {
                let [of_slack, of_multiplier] = bound.changes(&self.step);
                bound.target = centring * gap - of_slack * of_multiplier;
            }
            if !self.find_step(problem, &point.descent, hessian)? {
                break;
            }
            let changes = self.take_step((FRACTION_TO_BOUNDARY * self.longest_step()).min(1.0));
            gap = self.gap_after(0.0);
            if gap <= self.wanted_gap && changes * SETTLED <= self.bounds.len() {
                self.wanted_gap = HALF_PRECISION * gap;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Writes the iterate to `point`, with each variable fixed on any bound that seems active.
    pub fn write_guess(&self, problem: SparseProblem<'_>, point: &mut SparseIterate) {
        point.x.copy_from_slice(&self.x);
        point.free.copy_from_slice(&self.moves);
        for &Bound { variable, sign, .. } in self.bounds.iter().filter(|bound| bound.is_active) {
            let (lower, upper) = problem.constraints.bounds(variable);
            point.x[variable] = if sign > 0.0 { lower } else { upper };
            point.free[variable] = false;
        }
    }

    /// Computes Δx for the current targets, and returns whether it is finite.
    fn find_step(
        &mut self,
        problem: SparseProblem<'_>,
        descent: &[f64],
        hessian: &mut FreeHessian,
    ) -> Result<bool> {
        self.step.copy_from_slice(descent);
        for bound in &self.bounds {
            self.step[bound.variable] += bound.sign * bound.target / bound.slack;
        }
        hessian.solve_for_step(problem, &self.x, &mut self.step)
    }

    /// The multiple of the step at which the first slack or multiplier vanishes.
    fn longest_step(&self) -> f64 {
        let rate = |bound: &Bound| {
            let [of_slack, of_multiplier] = bound.changes(&self.step);
            (-of_slack / bound.slack).max(-of_multiplier / bound.multiplier)
        };
        self.bounds.iter().map(rate).fold(f64::MIN_POSITIVE, f64::max).recip()
    }

    /// The gap after this multiple of the step.
    fn gap_after(&self, length: f64) -> f64 {
        let product = |bound: &Bound| {
            let [ds, dz] = if length > 0.0 { bound.changes(&self.step) } else { [0.0; 2] };
            (bound.slack + length * ds) * (bound.multiplier + length * dz)
        };
        self.bounds.iter().map(product).sum::<f64>() / self.bounds.len().max(1) as f64
    }

    /// Moves by this multiple of the step, and returns how many bounds change their indicator.
    fn take_step(&mut self, length: f64) -> usize {
        vector::axpy(length, &self.step, &mut self.x);
        let mut changes = 0;
        for bound in &mut self.bounds {
            let [of_slack, of_multiplier] = bound.changes(&self.step);
            let is_active = of_slack * bound.multiplier < of_multiplier * bound.slack;
            changes += usize::from(std::mem::replace(&mut bound.is_active, is_active) != is_active);
            bound.slack += length * of_slack;
            bound.multiplier += length * of_multiplier;
        }
        changes
    }
}
