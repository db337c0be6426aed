//! Finds the free set of min ½‖b − Ux‖² + cᵀx by methods whose iterates are not all feasible.
//!
//! Block principal pivoting goes first, and ends in a few exchanges if the free columns are well
//! conditioned. Where the exchanges do not die down, an interior-point method guesses the free set,
//! and pivoting starts again from that guess.

use super::interior::BoundedPath;
use super::newton::FreeSetNewton;
use super::point::{SparseIterate, SparseProblem};
use crate::Result;
use crate::linalg::{scaling, vector};
use crate::nnls::pivoting::{self, FreeSetSolver, Limits};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::runtime::memory;
use crate::status::Budget;

/// The most steps of conjugate gradients that stand in for one factorisation.
const STEPS_WHILE_PIVOTING: usize = 500;
/// The number of exchanges that may be of any size.
const FREE_EXCHANGES: usize = 3;
/// The factor by which the allowed size of each later exchange shrinks, if it is factorised.
const SHRINKAGE: f64 = 0.6;
/// The steps of refinement after a step from inexact factors.
const REFINEMENTS: usize = 2;

/// Moves the feasible x to the optimum, or else to a feasible point that is no worse. Without
/// factors, it pivots by conjugate gradients until the budget has used `deadline` iterations.
pub(crate) fn find_free_set(
    problem: SparseProblem<'_>,
    (point, newton): (&mut SparseIterate, &mut FreeSetNewton),
    deadline: usize,
    budget: &mut Budget,
) -> Result<()> {
    let start = memory::collect(point.x.iter().copied())?;
    let at_start = point.objective(problem)?;
    if Pivoting::new(problem, point, newton, deadline)?.run(budget)? {
        return Ok(());
    }
    if newton.is_direct && budget.used < budget.limit {
        let mut path = BoundedPath::start(problem, point)?;
        loop {
            let can_go_on = path.advance(problem, (point, &mut newton.hessian), budget)?;
            path.write_guess(problem, point);
            let mut pivoting = Pivoting::new(problem, point, newton, deadline)?;
            if budget.spend() && pivoting.minimise(budget)? && pivoting.run(budget)? {
                return Ok(());
            }
            if !can_go_on {
                break;
            }
        }
        path.write_guess(problem, point);
        if problem.constraints.make_feasible(&mut point.x) && point.objective(problem)? <= at_start
        {
            return Ok(());
        }
    }
    point.x = start;
    Ok(())
}

/// The iterate and the Newton solver, as block principal pivoting sees them.
struct Pivoting<'a, 'b> {
    problem: SparseProblem<'b>,
    point: &'a mut SparseIterate,
    newton: &'a mut FreeSetNewton,
    deadline: usize,
    /// The free set before the last exchange.
    previous: Vec<bool>,
    exchanges: usize,
    /// The most variables that the next exchange may move.
    allowed: f64,
}

impl<'a, 'b> Pivoting<'a, 'b> {
    fn new(
        problem: SparseProblem<'b>,
        point: &'a mut SparseIterate,
        newton: &'a mut FreeSetNewton,
        deadline: usize,
    ) -> Result<Self> {
        let previous = memory::collect(point.free.iter().copied())?;
        Ok(Self { problem, point, newton, deadline, previous, exchanges: 0, allowed: 0.0 })
    }

    /// Returns whether pivoting has converged. Only then is x feasible.
    fn run(&mut self, budget: &mut Budget) -> Result<bool> {
        let limits = Limits { rank: usize::MAX, single_exchanges: 0 };
        let constraints = self.problem.constraints;
        let status = pivoting::run(self, constraints, limits, &mut Vec::new(), budget)?;
        Ok(status.converged() && constraints.make_feasible(&mut self.point.x))
    }

    /// Records an exchange, and says whether it is worth solving for the new free set.
    fn is_promising(&mut self, budget: &Budget) -> bool {
        let free = &self.point.free;
        let size = free.iter().zip(&self.previous).filter(|(new, old)| new != old).count() as f64;
        self.previous.copy_from_slice(free);
        self.exchanges += 1;
        self.allowed = if self.exchanges <= FREE_EXCHANGES {
            self.allowed.max(size)
        } else {
            SHRINKAGE * self.allowed
        };
        if self.newton.is_direct {
            size <= self.allowed.max(2.0)
        } else {
            budget.used < self.deadline
        }
    }
}

impl FreeSetSolver for Pivoting<'_, '_> {
    /// The threshold that it returns is 8ε(‖b‖ + Σ|xⱼ|).
    fn measure(&mut self) -> Result<f64> {
        self.point.refresh(self.problem)?;
        Ok(2.0 * UNIT_ROUNDING * self.point.scale(self.problem))
    }

    fn state(&mut self) -> (&[f64], &[f64], &mut [bool]) {
        (&self.point.x, &self.point.descent, &mut self.point.free)
    }

    /// Also returns false if the exchanges do not die down.
    fn minimise(&mut self, budget: &mut Budget) -> Result<bool> {
        if !self.is_promising(budget) {
            return Ok(false);
        }
        let Self { problem, point, newton, .. } = self;
        for j in (0..point.x.len()).filter(|&j| !point.free[j]) {
            point.x[j] = problem.constraints.clip(j, point.x[j]);
        }
        problem.constraints.spread_total(&point.free, &mut point.x);
        for _ in 0..=REFINEMENTS {
            point.refresh(*problem)?;
            newton.find_step(*problem, point, STEPS_WHILE_PIVOTING, budget)?;
            vector::axpy(1.0, &newton.step, &mut point.x);
            if !(newton.is_direct && newton.hessian.is_inexact()) {
                break;
            }
        }
        Ok(scaling::largest(&point.x).is_some())
    }
}
