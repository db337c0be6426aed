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
    pull: Panel,
}

impl Pivoting {
    /// Pivots from the face's minimiser `x` to a feasible point. It stalls on a singular face, or
    /// after `single_exchanges` steps of Murty's rule, which is finite but can be very slow.
    pub fn run(
        &mut self,
        problem: Problem<'_>,
        correlations: &[f64],
        x: &mut [f64],
        budget: &mut Budget,
        single_exchanges: usize,
    ) -> Result<Status> {
        let status = self.pivot(problem, correlations, x, budget, single_exchanges);
        x.iter_mut().for_each(|x| *x = x.max(0.0));
        status
    }

    fn pivot(
        &mut self,
        problem: Problem<'_>,
        correlations: &[f64],
        x: &mut [f64],
        budget: &mut Budget,
        mut single_exchanges: usize,
    ) -> Result<Status> {
        let (m, n) = problem.matrix.shape();
        self.pull.reshape(n, 1)?;
        memory::refill(&mut self.free, n, false)?;
        self.free.iter_mut().zip(x.iter()).for_each(|(free, &x)| *free = x > 0.0);
        self.list_support();
        let (mut fewest, mut chances, mut factorised) = (usize::MAX, CHANCES, false);
        loop {
            self.find_infeasible(problem, correlations, x);
            if self.infeasible.is_empty() && factorised {
                return Ok(Status::Converged);
            }
            if self.infeasible.len() < fewest {
                (fewest, chances) = (self.infeasible.len(), CHANCES);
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
            self.exchange(m);
            factorised = self.solve_face(problem, correlations, x)?;
            if !factorised {
                return Ok(Status::Stalled);
            }
        }
    }

    fn list_support(&mut self) {
        self.support.clear();
        self.support.extend((0..self.free.len()).filter(|&j| self.free[j]));
    }

    fn find_infeasible(&mut self, problem: Problem<'_>, correlations: &[f64], x: &[f64]) {
        let pull = &mut self.pull[0];
        problem.gram_pull(correlations, &self.support, x, pull);
        let noise = 2.0 * NOISE * problem.scale(&self.support, x);
        let violated = |&j: &usize| if self.free[j] { x[j] < -noise } else { pull[j] > noise };
        self.infeasible.clear();
        self.infeasible.extend((0..self.free.len()).filter(violated));
    }

    /// Flips the infeasible columns. A face holds at most `rows`, so the weakest pulls may wait.
    fn exchange(&mut self, rows: usize) {
        let (free, pull) = (&mut self.free, &self.pull[0]);
        let leaving = self.infeasible.iter().filter(|&&j| free[j]).count();
        let allowed = leaving + (rows + leaving).saturating_sub(self.support.len());
        if self.infeasible.len() > allowed {
            self.infeasible
                .sort_unstable_by(|&i, &j| free[j].cmp(&free[i]).then(pull[j].total_cmp(&pull[i])));
            self.infeasible.truncate(allowed);
        }
        self.infeasible.iter().for_each(|&j| free[j] = !free[j]);
        self.list_support();
    }

    /// x ← the minimiser on the face, unless the face is singular.
    fn solve_face(
        &mut self,
        problem: Problem<'_>,
        correlations: &[f64],
        x: &mut [f64],
    ) -> Result<bool> {
        let k = self.support.len();
        self.factor.reshape(k, k)?;
        for (position, &j) in self.support.iter().enumerate() {
            let (column, gram) = (&mut self.factor[position][position..], &problem.matrix.gram[j]);
            column
                .iter_mut()
                .zip(&self.support[position..])
                .for_each(|(entry, &i)| *entry = gram[i]);
            interrupt::poll(k * k.min(256))?;
        }
        if !cholesky::factorise(&mut self.factor)?
            || (0..k).any(|i| self.factor[i][i].powi(2) < LEAST_PIVOT)
        {
            return Ok(false);
        }
        let mut values = std::mem::take(&mut self.values);
        values.clear();
        values.extend(self.support.iter().map(|&j| correlations[j]));
        self.solve(&mut values);
        x.fill(0.0);
        self.support.iter().zip(&values).for_each(|(&j, &value)| x[j] = value);
        self.values = values;
        Ok(true)
    }
}

impl Factor for Pivoting {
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
