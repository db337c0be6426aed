//! The sparse solver for min ½Σpⱼ(xⱼ − zⱼ)² + qᵀx with p ≥ 0, under bounds on x and limits on Cx.
//!
//! An interior-point method runs until it shows which constraints are active. The problem with
//! those as equalities is then solved to full precision. If the result fails the acceptance test,
//! the interior-point method goes on to a smaller gap, and the active set is tried again.
//!
//! - [`problem`]: the scaled constraints, the objective, and a point with its multipliers.
//! - [`interior`]: Mehrotra's predictor-corrector method.
//! - [`newton`]: the linear system of each step, with its Schur complement from [`elimination`].
//! - [`polish`]: the solve on the active set.
//! - [`verdict`]: the acceptance test, on the problem as the caller stated it.
//! - [`best`]: the best point so far.
//! - [`certificate`]: a last search for a proof of infeasibility.
//!
//! Constraints are numbered with the m rows first, and then the bounds of the n variables.

mod best;
mod certificate;
mod elimination;
mod interior;
mod newton;
mod polish;
mod problem;
#[cfg(test)]
mod tests;
mod verdict;

pub use problem::{ObjectiveTerms, SparseQp};
pub use verdict::{OriginalAcceptance, OriginalProblem};

use self::best::BestPoint;
use self::interior::{InteriorPoint, PathOutcome, StartingRule};
use self::newton::NewtonSystem;
use self::polish::Polisher;
use self::problem::PrimalDual;
use super::acceptance::Errors;
use crate::batch::SolveReport;
use crate::numerics::tolerances::HALF_PRECISION;
use crate::status::Budget;
use crate::{Result, Status};

/// The default limit on factorisations.
pub const MOST_ITERATIONS: usize = 400;
/// The factor by which the relative gap must fall before the active set is tried again.
const TARGET_REDUCTION: f64 = 1e-2;
/// The starting points, of which the second is tried if the first stalls.
///
/// Steps are short until the multipliers exceed the optimal ones, which nearly dependent rows make
/// huge. So the first start has large multipliers. But in a feasible set without interior they
/// never come down. So the second has small ones, and relaxes the inequalities to create an
/// interior.
const STARTS: [StartingRule; 2] = [
    StartingRule { multiplier_ratio: 1e5, relaxation: 0.0 },
    StartingRule { multiplier_ratio: 1.0, relaxation: 1e-9 },
];

/// The best point that was found, and how the solve ended.
pub struct Solution {
    pub x: Vec<f64>,
    /// One multiplier for each of the rows that were given to [`SparseQp::new`].
    pub multipliers: Vec<f64>,
    pub evidence: SolveReport,
}

/// Minimises the objective of `program` and `goal`. These restate the `original` problem, on which
/// the answer is tested. Each factorisation but that of a start spends one iteration of `budget`.
pub fn solve(
    program: &SparseQp,
    goal: ObjectiveTerms<'_>,
    original: &OriginalProblem<'_>,
    budget: &mut Budget,
) -> Result<Solution> {
    let point = PrimalDual::at(program, goal.center)?;
    let mut best =
        BestPoint { point, errors: Errors::UNKNOWN, verdict: OriginalAcceptance::new(original)? };
    let status = if program.is_contradictory {
        Status::Infeasible
    } else {
        search(program, goal, &mut best, budget)?
    };
    let evidence =
        SolveReport { status, iterations: budget.used, optimality: best.errors.optimality() };
    Ok(Solution {
        multipliers: program.given_multipliers(&best.point.y)?,
        x: best.point.x,
        evidence,
    })
}

/// Tries x = z, and then the interior-point method from each of [`STARTS`]. The answer is left in
/// `best`.
fn search(
    program: &SparseQp,
    goal: ObjectiveTerms<'_>,
    best: &mut BestPoint<'_>,
    budget: &mut Budget,
) -> Result<Status> {
    if best.consider(program, &mut PrimalDual::at(program, goal.center)?)?.are_final() {
        return Ok(Status::Converged);
    }
    best.errors = Errors::UNKNOWN;
    let mut newton = NewtonSystem::new(program)?;
    let mut status = Status::Stalled;
    for start in STARTS {
        if status == Status::Stalled {
            let interior = InteriorPoint::start(program, goal, start, &mut newton)?;
            status = follow_path(interior, &mut newton, best, budget)?;
        }
    }
    Ok(status)
}

/// Alternates interior-point steps with polishing, until a point is accepted or the steps end.
fn follow_path(
    mut interior: InteriorPoint<'_>,
    newton: &mut NewtonSystem<'_>,
    best: &mut BestPoint<'_>,
    budget: &mut Budget,
) -> Result<Status> {
    let InteriorPoint { program, goal, .. } = interior;
    let mut polisher = Polisher::default();
    // The active set is first tried at a relative gap of about √ε.
    let mut target = HALF_PRECISION;
    loop {
        let outcome = interior.advance(newton, target, budget)?;
        if outcome == PathOutcome::Infeasible {
            return Ok(Status::Infeasible);
        }
        if polisher.run(&interior, newton, best, budget)? {
            return Ok(Status::Converged);
        }
        if outcome != PathOutcome::Reached {
            // No further step can be taken, so the last iterate is itself a candidate.
            let mut last = PrimalDual::default();
            last.copy_from(&interior.point)?;
            last.zero_inactive_multipliers(program, goal);
            best.consider(program, &mut last)?;
            if best.errors.are_acceptable() {
                return Ok(Status::Converged);
            }
            if certificate::proves_infeasible(&interior, newton, budget)? {
                return Ok(Status::Infeasible);
            }
            return Ok(if budget.used == budget.limit { Status::MaxIter } else { Status::Stalled });
        }
        target *= TARGET_REDUCTION;
    }
}
