//! Block principal pivoting on the Gram matrix (Júdice and Pires, 1994).

use super::certify::Factor;
use super::gram_face::LEAST_PIVOT;
use super::problem::{NOISE, Problem};
use crate::linalg::{Panel, cholesky, vector};
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Result, Status};

/// Block exchanges allowed without a new least number of infeasible columns.
const CHANCES: usize = 5;

#[derive(Default)]
pub(super) struct Pivoting {
    free: Vec<bool>,
    support: Vec<usize>,
    infeasible: Vec<usize>,
    factor: Panel,
    values: Vec<f64>,
    list: Vec<usize>,
    /// The pull, and a row of the Gram matrix.
    vectors: Panel,
}

impl Pivoting {
    /// Pivots from the feasible `x` to the optimum, or leaves a point that may not be feasible. It
    /// stalls on a singular face, if the anchor turns negative, or after `single_exchanges` steps of
    /// Murty's rule, which is finite but can be very slow.
    pub fn run(
        &mut self,
        problem: Problem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
        mut single_exchanges: usize,
    ) -> Result<Status> {
        let n = problem.matrix.order();
        let rows = if problem.matrix.has_columns { problem.matrix.columns.rows() } else { n };
        self.vectors.reshape(n, 2)?;
        memory::refill(&mut self.free, n, false)?;
        problem.inside(x).for_each(|j| self.free[j] = true);
        self.list_support();
        let (mut fewest, mut chances, mut factorised) = (usize::MAX, CHANCES, false);
        loop {
            self.find_infeasible(problem, x);
            if self.infeasible.is_empty() && factorised {
                return Ok(if problem.anchor.is_none_or(|anchor| x[anchor.index] > 0.0) {
                    Status::Converged
                } else {
                    Status::Stalled
                });
            }
            if self.infeasible.len() < fewest {
                (fewest, chances) =
                    (if factorised { self.infeasible.len() } else { fewest }, CHANCES);
            } else if chances > 0 {
                chances -= 1;
            } else if single_exchanges > 0 {
                single_exchanges -= 1;
                self.infeasible.drain(..self.infeasible.len() - 1);
            } else {
                return Ok(Status::Stalled);
            }
            if !budget.spend() {
                return Ok(Status::MaxIter);
            }
            self.exchange(rows);
            factorised = self.factorise(problem)?;
            if !factorised {
                return Ok(Status::Stalled);
            }
            self.move_to_minimiser(problem, x);
        }
    }

    fn list_support(&mut self) {
        self.support.clear();
        self.support.extend((0..self.free.len()).filter(|&j| self.free[j]));
    }

    fn find_infeasible(&mut self, problem: Problem<'_>, x: &[f64]) {
        let (pull, limits) = (&mut self.vectors[0], problem.limits);
        let used = problem.used(&self.support, x, &mut self.list);
        problem.gram_pull(used, x, pull);
        let noise = 2.0 * NOISE * problem.scale(used, x);
        let violated = |&j: &usize| {
            noise
                < if self.free[j] {
                    (limits.clip(j, x[j]) - x[j]).abs()
                } else {
                    limits.violation(j, x[j], pull[j])
                }
        };
        self.infeasible.clear();
        self.infeasible.extend((0..self.free.len()).filter(violated));
    }

    /// Flips the infeasible columns. A face holds at most `rows`, so the weakest pulls may wait.
    fn exchange(&mut self, rows: usize) {
        let (free, pull) = (&mut self.free, &self.vectors[0]);
        let leaving = self.infeasible.iter().filter(|&&j| free[j]).count();
        let allowed = leaving + (rows + leaving).saturating_sub(self.support.len());
        if self.infeasible.len() > allowed {
            self.infeasible.sort_unstable_by(|&i, &j| {
                free[j].cmp(&free[i]).then(pull[j].abs().total_cmp(&pull[i].abs()))
            });
            self.infeasible.truncate(allowed);
        }
        self.infeasible.iter().for_each(|&j| free[j] = !free[j]);
        self.list_support();
    }

    /// Says whether the face is far enough from singular.
    fn factorise(&mut self, problem: Problem<'_>) -> Result<bool> {
        let k = self.support.len();
        self.factor.reshape(k, k)?;
        for (position, &j) in self.support.iter().enumerate() {
            let mut row = &problem.matrix.gram[j];
            if problem.anchor.is_some() {
                problem.gram_row(j, &mut self.vectors[1]);
                row = &self.vectors[1];
            }
            self.factor[position][position..]
                .iter_mut()
                .zip(&self.support[position..])
                .for_each(|(entry, &i)| *entry = row[i]);
            interrupt::poll(k * k.min(256))?;
        }
        Ok(cholesky::factorise(&mut self.factor)?
            && (0..k).all(|i| self.factor[i][i].powi(2) >= LEAST_PIVOT))
    }

    /// Starts from zero on the face, so that no rounding of earlier, wilder points is carried along.
    fn move_to_minimiser(&mut self, problem: Problem<'_>, x: &mut [f64]) {
        let limits = problem.limits;
        (0..self.free.len()).for_each(|j| {
            x[j] = if self.free[j] || !limits.is_bounded() { 0.0 } else { limits.clip(j, x[j]) }
        });
        problem
            .anchor
            .zip(limits.total)
            .inspect(|(anchor, total)| x[anchor.index] = total / limits.weights[anchor.index]);
        problem.gram_pull(problem.used(&[], x, &mut self.list), x, &mut self.vectors[0]);
        let mut values = std::mem::take(&mut self.values);
        values.clear();
        values.extend(self.support.iter().map(|&j| self.vectors[0][j]));
        self.solve(&mut values);
        problem.take_step(&self.support, &mut values, x);
        self.values = values;
    }
}

impl Factor for Pivoting {
    fn least_pivot(&self) -> f64 {
        (0..self.support.len()).map(|i| self.factor[i][i].powi(2)).fold(1.0, f64::min)
    }

    fn columns(&self) -> &[usize] {
        &self.support
    }

    fn solve(&self, pull: &mut [f64]) -> f64 {
        cholesky::solve_lower(&self.factor, pull);
        let change = vector::norm(pull);
        cholesky::solve_upper(&self.factor, pull);
        change
    }
}
