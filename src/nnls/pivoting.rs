//! Block principal pivoting (Júdice and Pires, 1994) for min ‖b − Ux‖² + 2cᵀx within bounds.
//!
//! Each iteration minimises over the free variables, ignoring their bounds, with the others fixed
//! at a bound. A variable is then *infeasible* if it is free and outside its bounds, or fixed and
//! moving it inwards would lower the objective. All infeasible variables change sides at once. That
//! can cycle, so if their number stops falling, only the last of them does (Murty's rule).
//!
//! `descent` is Uᵀ(b − Ux) − c, the negative gradient of half the objective.

use super::model::constraints::Constraints;
use crate::status::Budget;
use crate::{Result, Status};

/// The number of block exchanges allowed without a new least number of infeasible variables.
pub(crate) const CHANCES: usize = 6;

/// The linear algebra that pivoting needs. It holds a point x, which need not be feasible, and the
/// free set.
pub(crate) trait FreeSetSolver {
    /// Computes `descent` at x. Returns the size below which an entry of it, or a violation of a
    /// bound, is rounding error.
    fn measure(&mut self) -> Result<f64>;
    /// Returns x, `descent`, and for each variable whether it is free.
    fn state(&mut self) -> (&[f64], &[f64], &mut [bool]);
    /// Puts the fixed variables on their nearest bounds, and minimises over the free ones. Returns
    /// false if their columns are dependent.
    fn minimise(&mut self, budget: &mut Budget) -> Result<bool>;
}

/// Limits on the exchanges of one solve.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The most variables that may be free at once, which is a bound on the rank of U.
    pub rank: usize,
    /// The most steps of Murty's rule, which is finite but can be very slow.
    pub single_exchanges: usize,
}

/// Pivots to the optimum. With any status but `Converged`, x may be infeasible. `infeasible` is
/// scratch.
pub(crate) fn run(
    solver: &mut impl FreeSetSolver,
    constraints: &Constraints,
    mut limits: Limits,
    infeasible: &mut Vec<usize>,
    budget: &mut Budget,
) -> Result<Status> {
    let mut fewest = usize::MAX;
    let mut chances = CHANCES;
    let mut solved = false;
    loop {
        let noise = solver.measure()?;
        let (x, descent, free) = solver.state();
        infeasible.clear();
        infeasible.extend((0..free.len()).filter(|&j| {
            let beyond = || (constraints.clip(j, x[j]) - x[j]).abs();
            noise < if free[j] { beyond() } else { constraints.violation(j, x[j], descent[j]) }
        }));
        if !solved {
            // The start does not minimise over its free set, so its count says nothing.
        } else if infeasible.is_empty() {
            return Ok(Status::Converged);
        } else if infeasible.len() < fewest {
            fewest = infeasible.len();
            chances = CHANCES;
        } else if chances > 0 {
            chances -= 1;
        } else if limits.single_exchanges > 0 {
            limits.single_exchanges -= 1;
            infeasible.drain(..infeasible.len() - 1);
        } else {
            return Ok(Status::Stalled);
        }
        if !budget.spend() {
            return Ok(Status::MaxIter);
        }
        exchange(infeasible, descent, limits.rank, free);
        solved = solver.minimise(budget)?;
        if !solved {
            return Ok(Status::Stalled);
        }
    }
}

/// Frees the infeasible variables that are fixed, and fixes those that are free. If more than
/// `rank` would then be free, those with the least |`descent`| stay fixed.
fn exchange(infeasible: &mut Vec<usize>, descent: &[f64], rank: usize, free: &mut [bool]) {
    let leaving = infeasible.iter().filter(|&&j| free[j]).count();
    let staying = free.iter().filter(|&&free| free).count() - leaving;
    let allowed = leaving.saturating_add(rank.saturating_sub(staying));
    if infeasible.len() > allowed {
        infeasible.sort_unstable_by(|&i, &j| {
            free[j].cmp(&free[i]).then(descent[j].abs().total_cmp(&descent[i].abs()))
        });
        infeasible.truncate(allowed);
    }
    infeasible.iter().for_each(|&j| free[j] = !free[j]);
}
