//! Solves on the active set that the interior-point method suggests, and mends that set.
//!
//! Each solve starts from the last multipliers. Where active rows depend on each other, they then
//! stay near those of the interior point, which have the right signs.

use super::best::Best;
use super::interior::Interior;
use super::newton::Newton;
use super::problem::{Goal, Point, Program};
use crate::Result;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{EPS, ROUNDING};
use crate::runtime::memory;
use crate::status::Budget;

const MOST_EXCHANGES: usize = 12;
const MOST_REFINEMENTS: usize = 40;

#[derive(Default)]
pub(super) struct Finish {
    point: Point,
    /// For each constraint, the bound that it is held at, if any.
    held: Vec<Option<f64>>,
    pull: Vec<f64>,
    shortfall: Vec<f64>,
}

impl Finish {
    /// Improves `best`, and says whether it passes the test with its constraints met to rounding.
    pub fn run(
        &mut self,
        interior: &Interior<'_>,
        newton: &mut Newton<'_>,
        best: &mut Best<'_>,
        budget: &mut Budget,
    ) -> Result<bool> {
        let Interior { program, goal, .. } = *interior;
        self.point.copy_from(&interior.point)?;
        self.held = memory::collect(
            program.bounds.iter().map(|&[lower, upper]| (lower == upper).then_some(lower)),
        )?;
        for side in interior
            .sides
            .iter()
            .filter(|side| side.is_active() && side.sign * self.point.y[side.constraint] > 0.0)
        {
            self.held[side.constraint] =
                Some(program.bounds[side.constraint][usize::from(side.sign > 0.0)]);
        }
        let mut fewest = usize::MAX;
        for _ in 0..MOST_EXCHANGES {
            if !budget.spend() {
                break;
            }
            self.solve_on_face(program, goal, newton)?;
            let changes = self.exchange(program, goal);
            if best.consider(program, &mut self.point)?.are_final() {
                break;
            }
            if changes == 0 || changes / 2 > fewest || changes > program.bounds.len() / 8 + 20 {
                break;
            }
            fewest = fewest.min(changes);
        }
        Ok(best.errors.are_at_rounding())
    }

    fn solve_on_face(
        &mut self,
        program: &Program,
        goal: Goal<'_>,
        newton: &mut Newton<'_>,
    ) -> Result<()> {
        let (m, n) = program.shape();
        let Self { point, held, pull, shortfall } = self;
        memory::resize(pull, n, 0.0)?;
        memory::resize(shortfall, m, 0.0)?;
        for (k, held) in held.iter().enumerate() {
            newton.weights[k] = if held.is_some() { f64::INFINITY } else { 0.0 };
            point.y[k] = if held.is_some() && k < m { point.y[k] } else { 0.0 };
        }
        point.x.iter_mut().zip(&held[m..]).for_each(|(x, held)| *x = held.unwrap_or(*x));
        newton.factorise()?;
        let mut last = f64::INFINITY;
        for _ in 0..MOST_REFINEMENTS {
            program.pull(goal, point, pull)?;
            crate::Operator::apply(&program.rows, &point.x, shortfall)?;
            shortfall
                .iter_mut()
                .zip(held.iter())
                .for_each(|(value, held)| *value = held.map_or(0.0, |bound| bound - *value));
            newton.solve(pull, shortfall)?;
            // The rounding of large multipliers is in every pull, and this keeps it out of the rows.
            newton.refine(pull, shortfall)?;
            vector::axpy(1.0, &newton.dx, &mut point.x);
            vector::axpy(1.0, &newton.dy, &mut point.y[..m]);
            let step = scaling::norm(&newton.dx);
            if step <= 4.0 * EPS * scaling::norm(&point.x) || step > 0.7 * last || step.is_nan() {
                break;
            }
            last = step;
        }
        program.pull(goal, point, pull)?;
        (0..n).filter(|&j| held[m + j].is_some()).for_each(|j| point.y[m + j] = pull[j]);
        Ok(())
    }

    /// Holds the constraints that are violated and frees those that pull the wrong way, whose
    /// multipliers become zero. Returns their number.
    fn exchange(&mut self, program: &Program, goal: Goal<'_>) -> usize {
        let m = program.shape().0;
        let mut changes = 0;
        for (k, &[lower, upper]) in
            program.bounds.iter().enumerate().filter(|(_, [lower, upper])| lower < upper)
        {
            let (value, terms) = self.point.measure(program, goal, k);
            let y = &mut self.point.y[k];
            match self.held[k] {
                Some(bound) if (bound == lower && *y > 0.0) || (bound == upper && *y < 0.0) => {
                    let is_freed = std::mem::take(y).abs() > ROUNDING * terms;
                    self.held[k] = (!is_freed).then_some(bound);
                    changes += usize::from(is_freed);
                }
                None if (lower - value).max(value - upper) > 0.5 * ROUNDING * terms => {
                    self.held[k] = Some(value.clamp(lower, upper));
                    changes += 1;
                }
                None if k >= m => self.point.x[k - m] = value.clamp(lower, upper),
                _ => {}
            }
        }
        changes
    }
}
