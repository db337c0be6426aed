//! Lawson and Hanson's active-set method, on a factorisation of the current face.

use crate::nnls::dense::problem::Problem;
use crate::status::Budget;
use crate::{Result, Status};

/// Exchanges without measurable progress after which rounding is taken to be in charge.
const PATIENCE: usize = 24;

/// The columns that are free to move, factorised, with the residual at the current point.
pub(crate) trait Face {
    /// The free columns, in the order of the factorisation.
    fn support(&self) -> &[usize];
    /// The step from the current point to the minimiser on the face.
    fn step(&self, step: &mut Vec<f64>);
    /// Records that `fraction` of that step was taken.
    fn advance(&mut self, fraction: f64);
    /// Fixes the column at `position` of the support at its current value.
    fn remove(&mut self, position: usize);
    /// At the face's minimiser, frees a column that lowers the residual, if there is one.
    fn enlarge(&mut self, x: &[f64]) -> Result<bool>;
    /// The objective at the face's minimiser, less that at the start.
    fn misfit(&self) -> f64;
}

pub(crate) enum Ending {
    Done(Status),
    /// The anchor's coefficient reached a bound, and the face must be built again on another.
    AnchorSpent,
}

/// How far the method goes.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    /// The size of the support at which it ends as `Stalled`.
    pub largest_support: usize,
    /// The fall of the objective at which it ends as `Stopped`.
    pub enough: f64,
}

impl Reach {
    pub const OPTIMUM: Self = Self { largest_support: usize::MAX, enough: f64::INFINITY };
}

/// Improves the feasible `x` until no column helps, or until the end of its reach.
pub(crate) fn run(
    face: &mut impl Face,
    problem: Problem<'_>,
    x: &mut [f64],
    step: &mut Vec<f64>,
    budget: &mut Budget,
    Reach { largest_support, enough }: Reach,
) -> Result<Ending> {
    let mut best = f64::INFINITY;
    let mut idle = 0;
    loop {
        let Some(dropped) = descend(face, problem, x, step) else { return Ok(Ending::AnchorSpent) };
        if face.misfit() < best {
            best = face.misfit();
            idle = 0;
        } else if dropped {
            idle += 1;
        }
        if -best > enough {
            return Ok(Ending::Done(Status::Stopped));
        }
        if idle > PATIENCE || face.support().len() >= largest_support {
            return Ok(Ending::Done(Status::Stalled));
        }
        if !face.enlarge(x)? {
            return Ok(Ending::Done(Status::Converged));
        }
        if !budget.spend() {
            return Ok(Ending::Done(Status::MaxIter));
        }
    }
}

/// Moves toward the face's minimiser, dropping each column that reaches a bound on the way. Says
/// whether any did; `None` if the anchor did.
fn descend(
    face: &mut impl Face,
    problem: Problem<'_>,
    x: &mut [f64],
    step: &mut Vec<f64>,
) -> Option<bool> {
    let constraints = problem.constraints;
    let mut dropped = false;
    loop {
        face.step(step);
        let anchor =
            problem.anchor.map(|anchor| (anchor.index, anchor.expand(face.support(), step)));
        let mut fraction = 1.0;
        let mut blocker = None;
        for (position, (&j, &step)) in face.support().iter().zip(step.iter()).enumerate() {
            let (lower, upper) = constraints.bounds(j);
            let end = x[j] + fraction * step;
            if end <= lower || end >= upper {
                let bound = if end <= lower { lower } else { upper };
                fraction = ((bound - x[j]) / step).max(0.0).min(fraction);
                blocker = Some((position, bound));
            }
        }
        let mut spent = false;
        if let Some((j, step)) = anchor {
            let (lower, upper) = constraints.bounds(j);
            let end = x[j] + fraction * step;
            let bound = if step < 0.0 { lower } else { upper };
            spent = (step < 0.0 && end <= lower) || (step > 0.0 && end >= upper);
            fraction = if spent { fraction.min((bound - x[j]) / step) } else { fraction };
            x[j] = if spent { bound } else { end };
        }
        for (&j, &step) in face.support().iter().zip(step.iter()) {
            x[j] = constraints.clip(j, x[j] + fraction * step);
        }
        if spent {
            return None;
        }
        face.advance(fraction);
        let Some((position, bound)) = blocker else { return Some(dropped) };
        x[face.support()[position]] = bound;
        face.remove(position);
        dropped = true;
    }
}
