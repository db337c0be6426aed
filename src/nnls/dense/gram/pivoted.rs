//! The linear algebra of block principal pivoting for min ‖b − Ux‖² + 2cᵀx with a dense U.
//!
//! Many variables change sides at each step, so the Gram matrix of the free columns gets a fresh
//! Cholesky factorisation each time. `descent` is Uᵀ(b − Ux) − c.

use super::certify::Factor;
use super::passes::LEAST_PIVOT;
use crate::linalg::dense::cholesky;
use crate::linalg::{Panel, vector};
use crate::nnls::dense::problem::DenseProblem;
use crate::nnls::pivoting::{self, FreeSetSolver, Limits};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Result, Status};

/// A free set, with the Cholesky factor of its Gram matrix.
#[derive(Default)]
pub(crate) struct FreshCholesky {
    free: Vec<bool>,
    /// The indices of the free variables, in increasing order.
    support: Vec<usize>,
    infeasible: Vec<usize>,
    factor: Panel,
    step: Vec<f64>,
    list: Vec<usize>,
    /// Three vectors: `descent`, a row of the Gram matrix, and its row for an eliminated variable.
    vectors: Panel,
}

impl FreshCholesky {
    /// Pivots from the feasible `x` to the optimum, or leaves a point that may not be feasible. It
    /// stalls if the free columns are dependent, if the variable that a total eliminated ends
    /// outside its bounds, or after `single_exchanges` steps of Murty's rule.
    pub fn pivot(
        &mut self,
        problem: DenseProblem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
        single_exchanges: usize,
    ) -> Result<Status> {
        self.start(problem, problem.inside(x))?;
        let limits = Limits { rank: problem.objective.rank_limit(), single_exchanges };
        let mut infeasible = std::mem::take(&mut self.infeasible);
        let mut point = CholeskyPivoting { cholesky_factor: self, problem, x };
        let status =
            pivoting::run(&mut point, problem.constraints, limits, &mut infeasible, budget)?;
        self.infeasible = infeasible;
        Ok(if status.converged() && !problem.eliminated_is_feasible(x) {
            Status::Stalled
        } else {
            status
        })
    }

    /// Factorises the columns of all variables that are strictly inside their bounds at x. Returns
    /// whether they are far enough from dependent.
    pub fn factorise_at(&mut self, problem: DenseProblem<'_>, x: &[f64]) -> Result<bool> {
        self.start(
            problem,
            (0..problem.order()).filter(|&j| problem.constraints.is_inside(j, x[j])),
        )?;
        self.factorise(problem)
    }

    /// Makes `free` the free set.
    fn start(
        &mut self,
        problem: DenseProblem<'_>,
        free: impl Iterator<Item = usize>,
    ) -> Result<()> {
        self.vectors.reshape(problem.order(), 3)?;
        problem.write_eliminated_row(&mut self.vectors[2])?;
        memory::refill(&mut self.free, problem.order(), false)?;
        free.for_each(|j| self.free[j] = true);
        self.list_support();
        Ok(())
    }

    fn list_support(&mut self) {
        self.support.clear();
        self.support.extend((0..self.free.len()).filter(|&j| self.free[j]));
    }

    /// Factorises the Gram matrix of the free columns, and returns whether every squared pivot is
    /// at least `LEAST_PIVOT`.
    fn factorise(&mut self, problem: DenseProblem<'_>) -> Result<bool> {
        let k = self.support.len();
        self.factor.reshape(k, k)?;
        let [_, row, eliminated_row] = self.vectors.split();
        for (position, &j) in self.support.iter().enumerate() {
            let row = problem.gram_row(j, eliminated_row, row)?;
            for (entry, &i) in
                self.factor[position][position..].iter_mut().zip(&self.support[position..])
            {
                *entry = row[i];
            }
            interrupt::poll(k * k.min(256))?;
        }
        Ok(cholesky::factorise(&mut self.factor)? && self.least_pivot() >= LEAST_PIVOT)
    }
}

/// The iterate and its factorisation, as [`pivoting::run`] sees them.
struct CholeskyPivoting<'a, 'b> {
    cholesky_factor: &'a mut FreshCholesky,
    problem: DenseProblem<'b>,
    x: &'a mut [f64],
}

impl FreeSetSolver for CholeskyPivoting<'_, '_> {
    /// The threshold that it returns is 8ε(‖b‖ + Σ|xⱼ|).
    fn measure(&mut self) -> Result<f64> {
        let FreshCholesky { support, list, vectors, .. } = self.cholesky_factor;
        let used = self.problem.used(support, self.x, list);
        self.problem.gram_descent(used, self.x, &mut vectors[0]);
        Ok(2.0 * UNIT_ROUNDING * self.problem.scale(used, self.x))
    }

    fn state(&mut self) -> (&[f64], &[f64], &mut [bool]) {
        (self.x, &self.cholesky_factor.vectors[0], &mut self.cholesky_factor.free)
    }

    /// Solves from zero on the free set, so that the rounding errors of earlier iterates, which can
    /// be huge, are not carried along.
    fn minimise(&mut self, _: &mut Budget) -> Result<bool> {
        let Self { cholesky_factor, problem, x } = self;
        cholesky_factor.list_support();
        if !cholesky_factor.factorise(*problem)? {
            return Ok(false);
        }
        problem.clear_free_set(&cholesky_factor.free, x);
        problem.gram_descent(
            problem.used(&[], x, &mut cholesky_factor.list),
            x,
            &mut cholesky_factor.vectors[0],
        );
        cholesky_factor.step.clear();
        cholesky_factor
            .step
            .extend(cholesky_factor.support.iter().map(|&j| cholesky_factor.vectors[0][j]));
        cholesky::solve(&cholesky_factor.factor, &mut cholesky_factor.step);
        problem.take_step(&cholesky_factor.support, &mut cholesky_factor.step, x);
        Ok(true)
    }
}

impl Factor for FreshCholesky {
    fn columns(&self) -> &[usize] {
        &self.support
    }

    fn least_pivot(&self) -> f64 {
        (0..self.support.len()).map(|i| self.factor[i][i].powi(2)).fold(1.0, f64::min)
    }

    fn solve(&mut self, descent: &mut [f64]) -> f64 {
        cholesky::solve_lower(&self.factor, descent);
        let change = vector::norm(descent);
        cholesky::solve_upper(&self.factor, descent);
        change
    }
}
