//! One item under the rows of `subject_to`, by the dense method of [`crate::qp`].

use super::problem::Problem;
use crate::linalg::{Panel, vector};
use crate::nnls::kkt::Quality;
use crate::nnls::polyhedron::Polyhedron;
use crate::qp::dense::{ATTEMPTS, Misfit, Prepared, Solver};
use crate::status::Budget;
use crate::{Result, Status};

/// Steps, for each row and column, beyond which an early attempt is going round in circles.
const CYCLING: usize = 8;

#[derive(Default)]
pub(super) struct Subject {
    /// For each attempt, once it is needed; and the one that the last solve ended on.
    prepared: [Prepared; ATTEMPTS.len()],
    is_prepared: [bool; ATTEMPTS.len()],
    last: usize,
    /// The ridge that it was prepared for, with the present matrix.
    pub ridge: Option<f64>,
    solver: Solver,
    bounds: Vec<[f64; 2]>,
    residual: Panel,
    used: Vec<usize>,
}

struct Residual<'a> {
    problem: Problem<'a>,
    residual: &'a mut [f64],
    used: &'a mut Vec<usize>,
}

impl Residual<'_> {
    fn set(&mut self, x: &[f64]) {
        self.used.clear();
        self.used.extend((0..self.problem.order()).filter(|&j| x[j] != 0.0));
        self.problem.objective.residual(self.used, x, self.residual);
    }
}

impl Misfit for Residual<'_> {
    fn pull(&mut self, x: &[f64], pull: &mut [f64]) -> Result<f64> {
        self.set(x);
        self.problem.objective.pull(self.residual, pull)?;
        Ok(self.problem.objective.b_norm + vector::norm_l1(x))
    }
}

impl Subject {
    /// b was divided by 2^`exponent`. The multipliers are written in the caller's units.
    pub fn solve(
        &mut self,
        problem: Problem<'_>,
        polyhedron: &Polyhedron<'_>,
        (ridge, exponent): (f64, i32),
        [x, multipliers]: [&mut [f64]; 2],
        budget: &mut Budget,
    ) -> Result<(Status, Quality)> {
        let Problem { objective, constraints, .. } = problem;
        let scales = objective.scales;
        let prepared_rows = self.bounds.len();
        polyhedron.write_bounds(scales, constraints, exponent, &mut self.bounds)?;
        if self.ridge.replace(ridge) != Some(ridge) || self.bounds.len() != prepared_rows {
            self.is_prepared = [false; _];
        }
        self.residual.reshape(objective.residual_len(), 1)?;
        let mut misfit =
            Residual { problem, residual: &mut self.residual[0], used: &mut self.used };
        let limit = budget.limit;
        let mut ending = (Status::Stalled, f64::INFINITY);
        for (k, attempt) in ATTEMPTS.into_iter().enumerate() {
            let is_last = k + 1 == ATTEMPTS.len();
            if k > 0 && !is_last && self.prepared[self.last].serves(attempt) {
                continue;
            }
            let prepared = &mut self.prepared[k];
            if !std::mem::take(&mut self.is_prepared[k]) {
                let row = |i: usize, out: &mut [f64]| {
                    polyhedron.visit_row(i, scales, constraints, |j, entry| out[j] = entry)
                };
                let shape = (objective.residual_len(), objective.order());
                prepared.load(
                    shape,
                    |j, out| objective.add_column(j, 1.0, out),
                    self.bounds.len(),
                    row,
                    attempt,
                )?;
            }
            self.is_prepared[k] = true;
            self.last = k;
            if !is_last {
                budget.limit = limit.min(budget.used + CYCLING * (x.len() + self.bounds.len()));
            }
            ending = self.solver.solve(prepared, &self.bounds, &mut misfit, x, budget)?;
            budget.limit = limit;
            if matches!(ending.0, Status::Converged | Status::Infeasible) || budget.used == limit {
                break;
            }
        }
        let (status, optimality) = ending;
        multipliers.fill(0.0);
        for (i, side, value) in self.solver.active(&self.prepared[self.last]) {
            if let Some(multiplier) = multipliers.get_mut(i) {
                *multiplier = polyhedron.multiplier(i, value, scales, exponent);
            } else if let Some(j) = polyhedron.entry_of_row(i, constraints) {
                x[j] = self.bounds[i][side];
            }
        }
        (0..objective.order()).for_each(|j| x[j] = constraints.clip(j, x[j]));
        if !status.converged() {
            misfit.set(x);
        }
        Ok((
            status,
            Quality { rnorm: objective.rnorm(misfit.residual), optimality, decisive: false },
        ))
    }

    /// The degrees of freedom of the last solve.
    pub fn freedom(&self, problem: Problem<'_>) -> Result<f64> {
        self.solver.freedom(&self.prepared[self.last], problem.objective.b.len())
    }
}
