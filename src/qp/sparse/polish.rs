//! Polishing: from an interior point near the solution to the solution itself, at full precision.
//!
//! The constraints that the interior-point method shows to be active are treated as equalities, and
//! the others are left out. That problem is solved by iterative refinement of its KKT system. Then,
//! as in a primal-dual active-set method, violated constraints are added, those whose multipliers
//! have the wrong sign are dropped, and the solve is repeated.
//!
//! Each solve starts from the last multipliers. Where active rows depend on each other, their
//! multipliers are not unique, and so stay near those of the interior point, which have the right
//! signs.

use super::best::BestPoint;
use super::interior::InteriorPoint;
use super::newton::NewtonSystem;
use super::problem::{ObjectiveTerms, PrimalDual, SparseQp};
use crate::Result;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{EPS, ROUNDING};
use crate::runtime::memory;
use crate::status::Budget;

/// The limit on active sets that are tried from one interior point.
const MOST_EXCHANGES: usize = 12;
/// The limit on steps of iterative refinement for one active set.
const MOST_REFINEMENTS: usize = 40;

/// The point that is being polished, its active set, and the right-hand sides of its KKT system.
#[derive(Default)]
pub(super) struct Polisher {
    point: PrimalDual,
    /// For each constraint, the limit at which it is active, if it is.
    active_limits: Vec<Option<f64>>,
    dual_rhs: Vec<f64>,
    primal_rhs: Vec<f64>,
}

impl Polisher {
    /// Polishes the iterate of `interior`, and offers each result to `best`. Says whether `best`
    /// then passes the acceptance test with its constraints met to rounding.
    pub fn run(
        &mut self,
        interior: &InteriorPoint<'_>,
        newton: &mut NewtonSystem<'_>,
        best: &mut BestPoint<'_>,
        budget: &mut Budget,
    ) -> Result<bool> {
        let InteriorPoint { program, goal, .. } = *interior;
        self.point.copy_from(&interior.point)?;
        self.active_limits = memory::collect(
            program.bounds.iter().map(|&[lower, upper]| (lower == upper).then_some(lower)),
        )?;
        for side in interior
            .sides
            .iter()
            .filter(|side| side.is_active() && side.sign * self.point.y[side.constraint] > 0.0)
        {
            self.active_limits[side.constraint] =
                Some(program.bounds[side.constraint][usize::from(side.sign > 0.0)]);
        }
        let mut fewest = usize::MAX;
        for _ in 0..MOST_EXCHANGES {
            if !budget.spend() {
                break;
            }
            self.solve_on_active_set(program, goal, newton)?;
            let changes = self.exchange(program, goal);
            if best.consider(program, &mut self.point)?.are_final() {
                break;
            }
            // Stop if the active set is settled, or is changing too much to be near the right one.
            if changes == 0 || changes / 2 > fewest || changes > program.bounds.len() / 8 + 20 {
                break;
            }
            fewest = fewest.min(changes);
        }
        Ok(best.errors.are_at_rounding())
    }

    /// Minimises the objective with the active constraints as equalities, and sets their
    /// multipliers. Refinement ends when ‖dx‖ ≤ 4ε‖x‖, or ‖dx‖ exceeds 0.7 times the last.
    fn solve_on_active_set(
        &mut self,
        program: &SparseQp,
        goal: ObjectiveTerms<'_>,
        newton: &mut NewtonSystem<'_>,
    ) -> Result<()> {
        let (m, n) = program.shape();
        let Self { point, active_limits, dual_rhs, primal_rhs } = self;
        memory::resize(dual_rhs, n, 0.0)?;
        memory::resize(primal_rhs, m, 0.0)?;
        for (k, limit) in active_limits.iter().enumerate() {
            newton.weights[k] = if limit.is_some() { f64::INFINITY } else { 0.0 };
            point.y[k] = if limit.is_some() && k < m { point.y[k] } else { 0.0 };
        }
        point.x.iter_mut().zip(&active_limits[m..]).for_each(|(x, limit)| *x = limit.unwrap_or(*x));
        newton.factorise()?;
        let mut last = f64::INFINITY;
        for _ in 0..MOST_REFINEMENTS {
            program.negative_gradient(goal, point, dual_rhs)?;
            crate::Operator::apply(&program.rows, &point.x, primal_rhs)?;
            primal_rhs
                .iter_mut()
                .zip(active_limits.iter())
                .for_each(|(value, limit)| *value = limit.map_or(0.0, |bound| bound - *value));
            newton.solve(dual_rhs, primal_rhs)?;
            // Large multipliers leave their rounding in every dual right-hand side. Refinement
            // keeps it from spoiling the feasibility of the rows.
            newton.refine(dual_rhs, primal_rhs)?;
            vector::axpy(1.0, &newton.dx, &mut point.x);
            vector::axpy(1.0, &newton.dy, &mut point.y[..m]);
            let step = scaling::norm(&newton.dx);
            if step <= 4.0 * EPS * scaling::norm(&point.x) || step > 0.7 * last || step.is_nan() {
                break;
            }
            last = step;
        }
        program.negative_gradient(goal, point, dual_rhs)?;
        (0..n)
            .filter(|&j| active_limits[m + j].is_some())
            .for_each(|j| point.y[m + j] = dual_rhs[j]);
        Ok(())
    }

    /// Adds the constraints that are violated by more than 32ε·terms to the active set, and drops
    /// those whose multipliers have the wrong sign by more than 64ε·terms. `terms` is
    /// Σ|cⱼ|(|xⱼ| + |zⱼ|) over the constraint's coefficients c, without zⱼ where xⱼ is on a bound.
    /// Any multiplier of the wrong sign becomes zero. Returns the number of changes to the set.
    fn exchange(&mut self, program: &SparseQp, goal: ObjectiveTerms<'_>) -> usize {
        let m = program.shape().0;
        let mut changes = 0;
        for (k, &[lower, upper]) in
            program.bounds.iter().enumerate().filter(|(_, [lower, upper])| lower < upper)
        {
            let (value, terms) = self.point.measure(program, goal, k);
            let y = &mut self.point.y[k];
            match self.active_limits[k] {
                Some(bound) if (bound == lower && *y > 0.0) || (bound == upper && *y < 0.0) => {
                    let is_freed = std::mem::take(y).abs() > ROUNDING * terms;
                    self.active_limits[k] = (!is_freed).then_some(bound);
                    changes += usize::from(is_freed);
                }
                None if (lower - value).max(value - upper) > 0.5 * ROUNDING * terms => {
                    self.active_limits[k] = Some(value.clamp(lower, upper));
                    changes += 1;
                }
                None if k >= m => self.point.x[k - m] = value.clamp(lower, upper),
                _ => {}
            }
        }
        changes
    }
}
