//! Block principal pivoting (Júdice and Pires, 1994), over any way of solving on a face.

use super::model::constraints::Constraints;
use crate::status::Budget;
use crate::{Result, Status};

/// Block exchanges allowed without a new least number of infeasible columns.
pub(crate) const CHANCES: usize = 6;

/// A point, which need not be feasible, and the set of columns that are free to move.
pub(crate) trait FreeSetSolver {
    /// Sets the pull at x, and returns the size below which a pull or a step is rounding.
    fn measure(&mut self) -> Result<f64>;
    /// x, the pull and which columns are free.
    fn state(&mut self) -> (&[f64], &[f64], &mut [bool]);
    /// Puts the fixed columns on their nearest bounds, and the free ones at their minimiser. False
    /// if the face is singular.
    fn minimise(&mut self, budget: &mut Budget) -> Result<bool>;
}

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The most columns that a face may hold.
    pub rank: usize,
    /// Steps of Murty's rule, which is finite but can be very slow.
    pub single_exchanges: usize,
}

/// Pivots to the optimum, or leaves a point that may not be feasible. `infeasible` is scratch.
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
            // The start is no face's minimiser, so its count says nothing.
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

/// Flips the infeasible columns. A face holds at most `rank`, so the weakest pulls may wait.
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
