//! min ½Σpⱼ(xⱼ − zⱼ)² + qᵀx under sparse rows: an interior-point method finds the active set, and
//! Newton's method on that set finds the answer.
//!
//! Constraints are numbered with the rows first, and then the bounds of each variable.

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

pub use problem::{Goal, Program};
pub use verdict::{Original, Verdict};

use self::best::Best;
use self::interior::{Interior, Progress, Start};
use self::newton::Newton;
use self::polish::Finish;
use self::problem::Point;
use super::acceptance::Errors;
use crate::batch::Evidence;
use crate::numerics::tolerances::HALF_PRECISION;
use crate::status::Budget;
use crate::{Result, Status};

/// The default limit on factorisations.
pub const MOST_ITERATIONS: usize = 400;
/// The relative gap at which the active set is first tried, and its fall before each further try.
const NEXT_TRY: f64 = 1e-2;
/// Steps are short until the multipliers exceed the optimal ones, which nearly dependent rows make
/// huge. But in a set without interior they never come down, and so the second start makes one.
const STARTS: [Start; 2] = [Start { price: 1e5, room: 0.0 }, Start { price: 1.0, room: 1e-9 }];

pub struct Solution {
    pub x: Vec<f64>,
    /// One for each of the rows as they were given.
    pub multipliers: Vec<f64>,
    pub evidence: Evidence,
}

/// The program and its goal restate the `original` problem, on which the answer is tested.
pub fn solve(
    program: &Program,
    goal: Goal<'_>,
    original: &Original<'_>,
    budget: &mut Budget,
) -> Result<Solution> {
    let point = Point::at(program, goal.center)?;
    let mut best = Best { point, errors: Errors::UNKNOWN, verdict: Verdict::new(original)? };
    let status = if program.is_contradictory {
        Status::Infeasible
    } else {
        search(program, goal, &mut best, budget)?
    };
    let evidence =
        Evidence { status, iterations: budget.used, optimality: best.errors.optimality() };
    Ok(Solution {
        multipliers: program.given_multipliers(&best.point.y)?,
        x: best.point.x,
        evidence,
    })
}

fn search(
    program: &Program,
    goal: Goal<'_>,
    best: &mut Best<'_>,
    budget: &mut Budget,
) -> Result<Status> {
    if best.consider(program, &mut Point::at(program, goal.center)?)?.are_final() {
        return Ok(Status::Converged);
    }
    best.errors = Errors::UNKNOWN;
    let mut newton = Newton::new(program)?;
    let mut status = Status::Stalled;
    for start in STARTS {
        if status == Status::Stalled {
            let interior = Interior::start(program, goal, start, &mut newton)?;
            status = follow_path(interior, &mut newton, best, budget)?;
        }
    }
    Ok(status)
}

fn follow_path(
    mut interior: Interior<'_>,
    newton: &mut Newton<'_>,
    best: &mut Best<'_>,
    budget: &mut Budget,
) -> Result<Status> {
    let Interior { program, goal, .. } = interior;
    let mut finish = Finish::default();
    let mut aim = HALF_PRECISION;
    loop {
        let progress = interior.advance(newton, aim, budget)?;
        if progress == Progress::Infeasible {
            return Ok(Status::Infeasible);
        }
        if finish.run(&interior, newton, best, budget)? {
            return Ok(Status::Converged);
        }
        if progress != Progress::Reached {
            let mut released = Point::default();
            released.copy_from(&interior.point)?;
            released.release(program, goal);
            best.consider(program, &mut released)?;
            if best.errors.are_acceptable() {
                return Ok(Status::Converged);
            }
            if certificate::is_found(&interior, newton, budget)? {
                return Ok(Status::Infeasible);
            }
            return Ok(if budget.used == budget.limit { Status::MaxIter } else { Status::Stalled });
        }
        aim *= NEXT_TRY;
    }
}
