//! Mehrotra's predictor-corrector method (SIAM J. Optim. 2, 1992), from an infeasible start.

use super::newton::Newton;
use super::problem::{Goal, Point, Program};
use crate::linalg::{scaling, vector};
use crate::qp::FREE;
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Operator, Result};

/// The share of the way to the boundary that a step goes.
const BOLDNESS: f64 = 0.995;
/// Steps without a smaller error after which no more are taken.
const PATIENCE: usize = 30;
/// The least gap that is worth aiming for.
const ATTAINABLE: f64 = 1e-19;

#[derive(Clone, Copy)]
pub(super) struct Start {
    /// The ratio of the first multipliers to the first slacks.
    pub price: f64,
    /// The share of an entry of x by which each inequality is widened.
    pub room: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    Reached,
    Infeasible,
    Ended,
}

/// sign·(value − bound) + slack = 0, with its multiplier.
#[derive(Clone, Copy, Default)]
pub(super) struct Side {
    pub constraint: usize,
    pub sign: f64,
    bound: f64,
    slack: f64,
    multiplier: f64,
    residual: f64,
    /// What a step is to take from slack·multiplier.
    excess: f64,
    slack_step: f64,
    multiplier_step: f64,
}

impl Side {
    /// Tapia's indicator: whether the last step took a larger share of the slack than of the multiplier.
    pub fn is_active(&self) -> bool {
        self.slack_step * self.multiplier < self.multiplier_step * self.slack
    }
}

pub(super) struct Interior<'a> {
    pub program: &'a Program,
    pub goal: Goal<'a>,
    pub point: Point,
    pub sides: Vec<Side>,
    /// The size of an entry of x.
    pub size: f64,
    /// The largest multiplier at the last step.
    examined: f64,
    values: Vec<f64>,
    /// For each constraint, the part of its multiplier's step that does not depend on dx; and then
    /// the step of its value.
    offsets: Vec<f64>,
    pull: Vec<f64>,
    right: [Vec<f64>; 2],
}

impl<'a> Interior<'a> {
    pub fn start(
        program: &'a Program,
        goal: Goal<'a>,
        start: Start,
        newton: &mut Newton<'_>,
    ) -> Result<Self> {
        let (m, n) = program.shape();
        let bounds = &program.bounds;
        let sides = (0..m + n).filter(|&k| bounds[k][0] < bounds[k][1]).flat_map(|constraint| {
            [(-1.0, bounds[constraint][0]), (1.0, bounds[constraint][1])]
                .map(|(sign, bound)| Side { constraint, sign, bound, ..Side::default() })
        });
        let mut method = Self {
            program,
            goal,
            point: Point::at(program, goal.center)?,
            sides: memory::collect(sides.filter(|side| side.bound.is_finite()))?,
            size: 0.0,
            examined: 0.0,
            values: memory::zeros(m + n)?,
            offsets: memory::zeros(m + n)?,
            pull: memory::zeros(n)?,
            right: [memory::zeros(n)?, memory::zeros(m)?],
        };
        method.meet_equalities(newton)?;
        let Self { point, values, sides, .. } = &mut method;
        let violation = sides
            .iter()
            .map(|side| side.sign * (values[side.constraint] - side.bound))
            .fold(0.0, f64::max);
        let moved =
            point.x.iter().zip(goal.center).map(|(x, z)| (x - z).abs()).fold(violation, f64::max);
        let reach = moved.max(scaling::largest(goal.linear).unwrap_or(0.0));
        let size = moved + scaling::largest(&point.x).unwrap_or(0.0);
        for side in sides {
            side.bound += side.sign * start.room * size;
            side.slack = (side.sign * (side.bound - values[side.constraint])).max(0.0) + reach;
            side.multiplier = start.price * reach * (reach / side.slack);
        }
        method.size = size;
        Ok(method)
    }

    /// Moves to the best point on the equalities, where each inequality draws gently to its bounds.
    fn meet_equalities(&mut self, newton: &mut Newton<'_>) -> Result<()> {
        let Self { program, point, values, right: [pull, shortfall], .. } = self;
        let m = shortfall.len();
        for (x, &[lower, upper]) in point.x.iter_mut().zip(&program.bounds[m..]) {
            *x = x.clamp(lower, upper);
        }
        program.evaluate(&point.x, values)?;
        program.pull(self.goal, point, pull)?;
        for (k, &[lower, upper]) in program.bounds.iter().enumerate() {
            newton.weights[k] =
                if lower == upper { f64::INFINITY } else { f64::from([lower, upper] != FREE) };
            shortfall
                .get_mut(k)
                .into_iter()
                .for_each(|entry| *entry = values[k].clamp(lower, upper) - values[k]);
        }
        newton.factorise()?;
        newton.solve(pull, shortfall)?;
        vector::axpy(1.0, &newton.dx, &mut point.x);
        program.evaluate(&point.x, values)
    }

    /// Takes steps until the relative gap and violations are within `aim`.
    pub fn advance(
        &mut self,
        newton: &mut Newton<'_>,
        aim: f64,
        budget: &mut Budget,
    ) -> Result<Progress> {
        let mut record = f64::INFINITY;
        let mut idle = 0;
        loop {
            let (mean, error) = self.measure()?;
            if error > aim && self.is_certainly_infeasible(newton)? {
                return Ok(Progress::Infeasible);
            }
            if error <= aim && record < f64::INFINITY {
                return Ok(if aim < ATTAINABLE { Progress::Ended } else { Progress::Reached });
            }
            idle = if error < 0.99 * record { 0 } else { idle + 1 };
            record = record.min(error);
            if idle > PATIENCE || !error.is_finite() || !budget.spend() {
                return Ok(Progress::Ended);
            }
            self.weigh(newton)?;

            // The predictor aims at zero.
            self.sides.iter_mut().for_each(|side| side.excess = side.slack * side.multiplier);
            let length = self.find_steps(newton, false)?.min(1.0);
            let after = |side: &Side| {
                (side.slack + length * side.slack_step)
                    * (side.multiplier + length * side.multiplier_step)
            };
            let predicted = self.sides.iter().map(after).sum::<f64>() / self.sides.len() as f64;

            // The corrector aims at the central path, by as much as the predictor fell short. Its
            // second-order term is damped, or degenerate sets stall more often.
            let centre = mean * (predicted / mean).clamp(0.0, 1.0).powi(3);
            self.sides.iter_mut().for_each(|side| {
                side.excess += length * side.slack_step * side.multiplier_step - centre
            });
            let length =
                (BOLDNESS * self.find_steps(newton, !self.program.kept.is_empty())?).min(1.0);
            self.take_step(newton, length);
            interrupt::check()?;
        }
    }

    /// Sets the residuals. Returns the mean of slack·multiplier, and the relative error.
    fn measure(&mut self) -> Result<(f64, f64)> {
        let Self { program, point, values, sides, .. } = self;
        program.evaluate(&point.x, values)?;
        sides.iter().for_each(|side| point.y[side.constraint] = 0.0);
        let mut gap = 0.0;
        let mut violation: f64 = 0.0;
        let mut priced = 0.0;
        for side in sides.iter_mut() {
            point.y[side.constraint] += side.sign * side.multiplier;
            side.residual = side.sign * (values[side.constraint] - side.bound) + side.slack;
            gap += side.slack * side.multiplier;
            if side.residual.abs() > violation * (self.size + side.slack) {
                violation = side.residual.abs() / (self.size + side.slack);
            }
            priced += side.residual * side.multiplier;
        }
        for (value, &[lower, _]) in
            values.iter().zip(&program.bounds).filter(|(_, [lower, upper])| lower == upper)
        {
            violation = violation.max((value - lower).abs() / self.size);
        }
        program.pull(self.goal, point, &mut self.pull)?;
        let moves = point.x.iter().zip(self.goal.center).zip(&program.curvature);
        let objective = moves.map(|((x, z), p)| p * (x - z) * (x - z)).sum::<f64>()
            + (1e-4 * self.size).powi(2);
        // Violations end at rounding, and the gap need not.
        let beyond_rounding =
            if violation > 1e-13 { violation.max(priced.abs() / objective) } else { 0.0 };
        Ok((gap / sides.len().max(1) as f64, (gap / objective + beyond_rounding).abs()))
    }

    /// Multipliers that grow without end point to a contradiction. A solve takes out of them what
    /// holds x in its place, and leaves the certificate.
    fn is_certainly_infeasible(&mut self, newton: &mut Newton<'_>) -> Result<bool> {
        /// Multipliers this many times an entry of x are worth examining.
        const SUSPICIOUS: f64 = 1e5;
        const PURIFICATIONS: usize = 3;
        let [pull, shortfall] = &mut self.right;
        let of_rows = &self.point.y[..shortfall.len()];
        let largest = scaling::largest(of_rows).unwrap_or(0.0);
        let has_grown = largest > 1.5 * std::mem::replace(&mut self.examined, largest);
        if !has_grown || largest <= SUSPICIOUS * self.size {
            return Ok(false);
        }
        if self.program.proves_empty(&newton.dy, self.size) {
            return Ok(true);
        }
        let mut purified = memory::collect(of_rows.iter().copied())?;
        for _ in 0..PURIFICATIONS {
            self.program.columns.apply(&purified, pull)?;
            vector::scale(-1.0, pull);
            shortfall.fill(0.0);
            newton.solve(pull, shortfall)?;
            vector::axpy(1.0, &newton.dy, &mut purified);
            if self.program.proves_empty(&purified, self.size) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn weigh(&self, newton: &mut Newton<'_>) -> Result<()> {
        for (weight, [lower, upper]) in newton.weights.iter_mut().zip(&self.program.bounds) {
            *weight = if lower == upper { f64::INFINITY } else { 0.0 };
        }
        self.sides
            .iter()
            .for_each(|side| newton.weights[side.constraint] += side.multiplier / side.slack);
        newton.factorise()
    }

    /// Solves for the steps that remove each side's `excess`, and returns how far they can be taken.
    fn find_steps(&mut self, newton: &mut Newton<'_>, refines: bool) -> Result<f64> {
        let Self { program, sides, offsets, right: [pull, shortfall], .. } = self;
        let m = shortfall.len();
        offsets.fill(0.0);
        for side in sides.iter() {
            offsets[side.constraint] +=
                side.sign * (side.multiplier * side.residual - side.excess) / side.slack;
        }
        for ((pull, own), offset) in pull.iter_mut().zip(&self.pull).zip(&offsets[m..]) {
            *pull = own - offset;
        }
        let of_rows =
            newton.weights.iter().zip(&*offsets).zip(program.bounds.iter().zip(&self.values));
        for (shortfall, ((weight, offset), ([bound, _], value))) in
            shortfall.iter_mut().zip(of_rows)
        {
            *shortfall = if weight.is_infinite() { bound - value } else { -offset / weight };
        }
        newton.solve(pull, shortfall)?;
        if refines {
            newton.refine(pull, shortfall)?;
        }
        // A large weight would magnify the rounding of C·dx.
        for ((offset, dy), weight) in offsets.iter_mut().zip(&newton.dy).zip(&newton.weights) {
            *offset = (dy - *offset) / weight;
        }
        offsets[m..].copy_from_slice(&newton.dx);
        let mut steepest: f64 = 0.0;
        for side in sides.iter_mut() {
            side.slack_step = -side.residual - side.sign * offsets[side.constraint];
            side.multiplier_step = -(side.excess + side.multiplier * side.slack_step) / side.slack;
            // Few sides are the steepest so far, and only those need a division.
            if -side.slack_step > steepest * side.slack {
                steepest = -side.slack_step / side.slack;
            }
            if -side.multiplier_step > steepest * side.multiplier {
                steepest = -side.multiplier_step / side.multiplier;
            }
        }
        Ok(steepest.recip())
    }

    fn take_step(&mut self, newton: &Newton<'_>, length: f64) {
        vector::axpy(length, &newton.dx, &mut self.point.x);
        vector::axpy(length, &newton.dy, &mut self.point.y[..newton.dy.len()]);
        for side in &mut self.sides {
            side.slack += length * side.slack_step;
            side.multiplier += length * side.multiplier_step;
        }
    }
}
