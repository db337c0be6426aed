//! Mehrotra's predictor-corrector method (SIAM J. Optim. 2, 1992), from an infeasible start, for
//! min ½Σpⱼ(xⱼ − zⱼ)² + qᵀx under bounds on x and limits on Cx.
//!
//! A constraint has the value v, which is an entry of Cx or of x. Unless it is an equality, each of
//! its finite limits gives an inequality σ(v − limit) + s = 0 with a slack s > 0 and a multiplier
//! λ > 0. The sign σ is 1 for an upper limit and −1 for a lower. The constraint's multiplier y is
//! the sum of σλ over its inequalities.
//!
//! Each step is a Newton step toward the central path, on which every product sλ has the same
//! value. Eliminating ds and dλ leaves dy = W·dv + offset for each constraint, with the weight
//! W = Σλ/s. [`NewtonSystem`] solves for dx and dy.

use super::newton::NewtonSystem;
use super::problem::{ObjectiveTerms, PrimalDual, SparseQp};
use crate::linalg::{scaling, vector};
use crate::qp::FREE;
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Operator, Result};

/// The share of the way to the boundary that a step goes.
const FRACTION_TO_BOUNDARY: f64 = 0.995;
/// The method stops after this many steps in a row that do not reduce the least error by 1%.
const MOST_IDLE_STEPS: usize = 30;
/// The least relative gap that is worth aiming for.
const LEAST_TARGET: f64 = 1e-19;

/// The parameters that choose the first slacks and multipliers.
#[derive(Clone, Copy)]
pub(super) struct StartingRule {
    /// The ratio λ/s at the start, for an inequality that is active or violated there.
    pub multiplier_ratio: f64,
    /// The amount by which each inequality is relaxed, as a fraction of `InteriorPoint::size`.
    pub relaxation: f64,
}

/// Why [`InteriorPoint::advance`] returned.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PathOutcome {
    /// The error is within the target, and a smaller target may follow.
    Reached,
    /// The multipliers prove that no point is feasible.
    Infeasible,
    /// No further progress is possible, or the budget is spent.
    Ended,
}

/// One side of a constraint: `sign`·(v − `bound`) + `slack` = 0, with its multiplier.
#[derive(Clone, Copy, Default)]
pub(super) struct Inequality {
    /// The number of the constraint, with the rows first and then the bounds.
    pub constraint: usize,
    /// σ, which is 1 for an upper limit and −1 for a lower.
    pub sign: f64,
    bound: f64,
    slack: f64,
    multiplier: f64,
    /// σ(v − bound) + s at the present point.
    residual: f64,
    /// The amount by which the step is to reduce sλ, so that λ·ds + s·dλ is minus this.
    complementarity: f64,
    slack_step: f64,
    multiplier_step: f64,
}

impl Inequality {
    /// Tapia's indicator of an active inequality: ds/s < dλ/λ in the last step, so that the slack
    /// is falling faster than the multiplier.
    pub fn is_active(&self) -> bool {
        self.slack_step * self.multiplier < self.multiplier_step * self.slack
    }
}

/// The iterate of the method, and its work vectors.
pub(super) struct InteriorPoint<'a> {
    pub program: &'a SparseQp,
    pub goal: ObjectiveTerms<'a>,
    pub point: PrimalDual,
    /// The inequalities, of which a constraint has up to two.
    pub sides: Vec<Inequality>,
    /// The magnitude of an entry of x, to which violations are relative. It is ‖x‖∞ plus the larger
    /// of ‖x − z‖∞ and the worst violation of an inequality, all at the first iterate.
    pub size: f64,
    /// The largest multiplier of a row at the last check for infeasibility.
    last_largest: f64,
    /// The value v of each constraint.
    values: Vec<f64>,
    /// The offset in dy = W·dv + offset for each constraint. A solve replaces it by dv.
    offsets: Vec<f64>,
    /// The negative gradient of the Lagrangian.
    negative_gradient: Vec<f64>,
    /// The dual and the primal right-hand side of the Newton system.
    right_sides: [Vec<f64>; 2],
}

impl<'a> InteriorPoint<'a> {
    /// Chooses the first iterate. x comes from [`Self::meet_equalities`]. Each slack is the
    /// distance to its limit, or zero if that is violated, plus a common shift. The shift is the
    /// largest of the violations, ‖x − z‖∞ and ‖q‖∞. The multipliers make all products sλ equal.
    pub fn start(
        program: &'a SparseQp,
        goal: ObjectiveTerms<'a>,
        start: StartingRule,
        newton: &mut NewtonSystem<'_>,
    ) -> Result<Self> {
        let (m, n) = program.shape();
        let bounds = &program.bounds;
        let sides = (0..m + n).filter(|&k| bounds[k][0] < bounds[k][1]).flat_map(|constraint| {
            [(-1.0, bounds[constraint][0]), (1.0, bounds[constraint][1])].map(|(sign, bound)| {
                Inequality { constraint, sign, bound, ..Inequality::default() }
            })
        });
        let mut method = Self {
            program,
            goal,
            point: PrimalDual::at(program, goal.center)?,
            sides: memory::collect(sides.filter(|side| side.bound.is_finite()))?,
            size: 0.0,
            last_largest: 0.0,
            values: memory::zeros(m + n)?,
            offsets: memory::zeros(m + n)?,
            negative_gradient: memory::zeros(n)?,
            right_sides: [memory::zeros(n)?, memory::zeros(m)?],
        };
        method.meet_equalities(newton)?;
        let Self { point, values, sides, .. } = &mut method;
        let violation = sides
            .iter()
            .map(|side| side.sign * (values[side.constraint] - side.bound))
            .fold(0.0, f64::max);
        let moved =
            point.x.iter().zip(goal.center).map(|(x, z)| (x - z).abs()).fold(violation, f64::max);
        let shift = moved.max(scaling::largest(goal.linear).unwrap_or(0.0));
        let size = moved + scaling::largest(&point.x).unwrap_or(0.0);
        for side in sides {
            side.bound += side.sign * start.relaxation * size;
            side.slack = (side.sign * (side.bound - values[side.constraint])).max(0.0) + shift;
            side.multiplier = start.multiplier_ratio * shift * (shift / side.slack);
        }
        method.size = size;
        Ok(method)
    }

    /// Clips x to its bounds, and then minimises the objective subject to the equalities. Each
    /// other constraint adds the penalty ½(v − v₀)², where v₀ is its present value clipped to its
    /// limits.
    fn meet_equalities(&mut self, newton: &mut NewtonSystem<'_>) -> Result<()> {
        let Self { program, point, values, right_sides: [dual_rhs, primal_rhs], .. } = self;
        let m = primal_rhs.len();
        for (x, &[lower, upper]) in point.x.iter_mut().zip(&program.bounds[m..]) {
            *x = x.clamp(lower, upper);
        }
        program.evaluate(&point.x, values)?;
        program.negative_gradient(self.goal, point, dual_rhs)?;
        for (k, &[lower, upper]) in program.bounds.iter().enumerate() {
            newton.weights[k] =
                if lower == upper { f64::INFINITY } else { f64::from([lower, upper] != FREE) };
            primal_rhs
                .get_mut(k)
                .into_iter()
                .for_each(|entry| *entry = values[k].clamp(lower, upper) - values[k]);
        }
        newton.factorise()?;
        newton.solve(dual_rhs, primal_rhs)?;
        vector::axpy(1.0, &newton.dx, &mut point.x);
        program.evaluate(&point.x, values)
    }

    /// Takes at least one step, and then more until the error of [`Self::measure`] is within
    /// `target`.
    pub fn advance(
        &mut self,
        newton: &mut NewtonSystem<'_>,
        target: f64,
        budget: &mut Budget,
    ) -> Result<PathOutcome> {
        let mut least_error = f64::INFINITY;
        let mut idle = 0;
        loop {
            let (mean, error) = self.measure()?;
            if error > target && self.is_certainly_infeasible(newton)? {
                return Ok(PathOutcome::Infeasible);
            }
            if error <= target && least_error < f64::INFINITY {
                return Ok(if target < LEAST_TARGET {
                    PathOutcome::Ended
                } else {
                    PathOutcome::Reached
                });
            }
            idle = if error < 0.99 * least_error { 0 } else { idle + 1 };
            least_error = least_error.min(error);
            if idle > MOST_IDLE_STEPS || !error.is_finite() || !budget.spend() {
                return Ok(PathOutcome::Ended);
            }
            self.factorise(newton)?;

            // The predictor, or affine-scaling step, aims at sλ = 0.
            self.sides
                .iter_mut()
                .for_each(|side| side.complementarity = side.slack * side.multiplier);
            let length = self.find_steps(newton, false)?.min(1.0);
            let after = |side: &Inequality| {
                (side.slack + length * side.slack_step)
                    * (side.multiplier + length * side.multiplier_step)
            };
            let predicted = self.sides.iter().map(after).sum::<f64>() / self.sides.len() as f64;

            // The corrector aims at sλ = μ·(predicted/μ)³, where μ is the mean of sλ. Its
            // second-order term ds·dλ is damped by the predictor's step length, because degenerate
            // problems stall more often without that.
            let centre = mean * (predicted / mean).clamp(0.0, 1.0).powi(3);
            self.sides.iter_mut().for_each(|side| {
                side.complementarity += length * side.slack_step * side.multiplier_step - centre
            });
            let length = (FRACTION_TO_BOUNDARY
                * self.find_steps(newton, !self.program.kept.is_empty())?)
            .min(1.0);
            self.take_step(newton, length);
            interrupt::check()?;
        }
    }

    /// Sets y, the residuals and the negative gradient. Returns the mean of sλ, and the error
    ///
    /// ```text
    /// Σsλ/F + max(violation, |Σλρ|/F),    F = Σpⱼ(xⱼ − zⱼ)² + (1e-4·size)²,
    /// ```
    ///
    /// where ρ = σ(v − limit) + s. `violation` is the largest of |ρ|/(size + s) over the
    /// inequalities and |v − limit|/size over the equalities. If it is at most 1e-13, the second
    /// term is left out. The gradient of the Lagrangian does not count.
    fn measure(&mut self) -> Result<(f64, f64)> {
        let Self { program, point, values, sides, .. } = self;
        program.evaluate(&point.x, values)?;
        sides.iter().for_each(|side| point.y[side.constraint] = 0.0);
        let mut gap = 0.0;
        let mut violation: f64 = 0.0;
        let mut weighted_residual = 0.0;
        for side in sides.iter_mut() {
            point.y[side.constraint] += side.sign * side.multiplier;
            side.residual = side.sign * (values[side.constraint] - side.bound) + side.slack;
            gap += side.slack * side.multiplier;
            if side.residual.abs() > violation * (self.size + side.slack) {
                violation = side.residual.abs() / (self.size + side.slack);
            }
            weighted_residual += side.residual * side.multiplier;
        }
        for (value, &[lower, _]) in
            values.iter().zip(&program.bounds).filter(|(_, [lower, upper])| lower == upper)
        {
            violation = violation.max((value - lower).abs() / self.size);
        }
        program.negative_gradient(self.goal, point, &mut self.negative_gradient)?;
        let moves = point.x.iter().zip(self.goal.center).zip(&program.curvature);
        let objective = moves.map(|((x, z), p)| p * (x - z) * (x - z)).sum::<f64>()
            + (1e-4 * self.size).powi(2);
        // Residuals cannot fall below rounding, while the gap can. So they then count as zero.
        let beyond_rounding = if violation > 1e-13 {
            violation.max(weighted_residual.abs() / objective)
        } else {
            0.0
        };
        Ok((gap / sides.len().max(1) as f64, (gap / objective + beyond_rounding).abs()))
    }

    /// Looks for a Farkas certificate if the multipliers y of the rows are large and growing, as
    /// they are on an infeasible problem. It tries the last step dy, and then y itself after solves
    /// that remove the part of it that balances the gradient of the objective.
    fn is_certainly_infeasible(&mut self, newton: &mut NewtonSystem<'_>) -> Result<bool> {
        /// The ratio of the largest multiplier to the size of x from which a search is worth while.
        const LARGE_MULTIPLIER: f64 = 1e5;
        /// The number of solves that correct y toward Cᵀy = 0.
        const CORRECTIONS: usize = 3;
        let [dual_rhs, primal_rhs] = &mut self.right_sides;
        let of_rows = &self.point.y[..primal_rhs.len()];
        let largest = scaling::largest(of_rows).unwrap_or(0.0);
        let has_grown = largest > 1.5 * std::mem::replace(&mut self.last_largest, largest);
        if !has_grown || largest <= LARGE_MULTIPLIER * self.size {
            return Ok(false);
        }
        if self.program.proves_empty(&newton.dy, self.size) {
            return Ok(true);
        }
        let mut corrected = memory::collect(of_rows.iter().copied())?;
        for _ in 0..CORRECTIONS {
            self.program.columns.apply(&corrected, dual_rhs)?;
            vector::scale(-1.0, dual_rhs);
            primal_rhs.fill(0.0);
            newton.solve(dual_rhs, primal_rhs)?;
            vector::axpy(1.0, &newton.dy, &mut corrected);
            if self.program.proves_empty(&corrected, self.size) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Sets the weights W = Σλ/s, which are infinite for equalities, and factorises the Newton
    /// system.
    fn factorise(&self, newton: &mut NewtonSystem<'_>) -> Result<()> {
        for (weight, [lower, upper]) in newton.weights.iter_mut().zip(&self.program.bounds) {
            *weight = if lower == upper { f64::INFINITY } else { 0.0 };
        }
        self.sides
            .iter()
            .for_each(|side| newton.weights[side.constraint] += side.multiplier / side.slack);
        newton.factorise()
    }

    /// Solves for the Newton step that reduces each product sλ by its `complementarity`, with one
    /// step of iterative refinement if `refines`. Returns the largest step length that keeps every
    /// s and λ nonnegative, which may be infinite.
    fn find_steps(&mut self, newton: &mut NewtonSystem<'_>, refines: bool) -> Result<f64> {
        let Self { program, sides, offsets, right_sides: [dual_rhs, primal_rhs], .. } = self;
        let m = primal_rhs.len();
        offsets.fill(0.0);
        for side in sides.iter() {
            offsets[side.constraint] +=
                side.sign * (side.multiplier * side.residual - side.complementarity) / side.slack;
        }
        for ((dual_rhs, own), offset) in
            dual_rhs.iter_mut().zip(&self.negative_gradient).zip(&offsets[m..])
        {
            *dual_rhs = own - offset;
        }
        let of_rows =
            newton.weights.iter().zip(&*offsets).zip(program.bounds.iter().zip(&self.values));
        for (primal_rhs, ((weight, offset), ([bound, _], value))) in
            primal_rhs.iter_mut().zip(of_rows)
        {
            *primal_rhs = if weight.is_infinite() { bound - value } else { -offset / weight };
        }
        newton.solve(dual_rhs, primal_rhs)?;
        if refines {
            newton.refine(dual_rhs, primal_rhs)?;
        }
        // For a row, dv is taken as (dy − offset)/W. A large W would magnify the rounding of C·dx.
        for ((offset, dy), weight) in offsets.iter_mut().zip(&newton.dy).zip(&newton.weights) {
            *offset = (dy - *offset) / weight;
        }
        offsets[m..].copy_from_slice(&newton.dx);
        let mut largest_ratio: f64 = 0.0;
        for side in sides.iter_mut() {
            side.slack_step = -side.residual - side.sign * offsets[side.constraint];
            side.multiplier_step =
                -(side.complementarity + side.multiplier * side.slack_step) / side.slack;
            // Few ratios are the largest so far, and only those need a division.
            if -side.slack_step > largest_ratio * side.slack {
                largest_ratio = -side.slack_step / side.slack;
            }
            if -side.multiplier_step > largest_ratio * side.multiplier {
                largest_ratio = -side.multiplier_step / side.multiplier;
            }
        }
        Ok(largest_ratio.recip())
    }

    /// Moves x, y, the slacks and the multipliers by `length` times their steps.
    fn take_step(&mut self, newton: &NewtonSystem<'_>, length: f64) {
        vector::axpy(length, &newton.dx, &mut self.point.x);
        vector::axpy(length, &newton.dy, &mut self.point.y[..newton.dy.len()]);
        for side in &mut self.sides {
            side.slack += length * side.slack_step;
            side.multiplier += length * side.multiplier_step;
        }
    }
}
