//! Lawson and Hanson's active-set method, extended to bounds, for min ‖b − Ux‖² + 2cᵀx.
//!
//! It moves toward the minimiser over the free variables, and fixes each one that reaches a bound
//! on the way. At that minimiser it frees a variable that lowers the objective, and repeats. Every
//! iterate is feasible. The linear algebra is behind [`FreeSet`].

use crate::linalg::vector;
use crate::nnls::dense::problem::DenseProblem;
use crate::status::Budget;
use crate::{Result, Status};

/// The number of exchanges without a decrease after which rounding error is taken to prevent
/// progress.
pub(super) const PATIENCE: usize = 24;
/// The mean squared distance of the unit columns from the span of the free ones, up to which those
/// nearly span them.
const SPANNED: f64 = 0.1;

/// A factorisation of the free columns, with the residual at the current point.
pub(crate) trait FreeSet {
    /// The free columns, in the order of the factorisation.
    fn support(&self) -> &[usize];
    /// Returns the free columns, and the step from the current point to the minimiser over them.
    fn step(&mut self) -> (&[usize], &mut [f64]);
    /// Records that `fraction` of that step was taken.
    fn advance(&mut self, fraction: f64);
    /// Fixes the column at `position` of the support at its current value.
    fn remove(&mut self, position: usize);
    /// At that minimiser, frees a variable that lowers the objective. Returns whether there is one.
    fn enlarge(&mut self, x: &[f64]) -> Result<bool>;
    /// The mean over all columns of the squared distance from the span of the free ones.
    fn mean_squared_distance(&self) -> f64;
    /// The objective at that minimiser, less that at the start.
    fn objective_change(&self) -> f64;
}

/// Why the method returned.
pub(crate) enum Ending {
    Done(Status),
    /// The variable that was eliminated by a total reached a bound. Another must be eliminated, and
    /// the free columns factorised again.
    EliminatedAtBound,
}

/// Conditions on which the method stops before the optimum.
#[derive(Clone, Copy)]
pub(crate) struct EarlyStop {
    /// The size of the free set at which it ends as `Stalled`.
    pub largest_support: usize,
    /// The size at which it ends so if the free columns are far from spanning the others, so that
    /// many more are likely to enter.
    pub largest_incomplete_support: usize,
    /// The decrease of the objective beyond which it ends as `Stopped`.
    pub enough_decrease: f64,
}

impl EarlyStop {
    /// Runs to the optimum.
    pub const NEVER: Self = Self {
        largest_support: usize::MAX,
        largest_incomplete_support: usize::MAX,
        enough_decrease: f64::INFINITY,
    };
}

/// Improves the feasible `x` until no variable lowers the objective, or an [`EarlyStop`] applies.
pub(crate) fn run(
    free_set: &mut impl FreeSet,
    problem: DenseProblem<'_>,
    x: &mut [f64],
    budget: &mut Budget,
    EarlyStop { largest_support, largest_incomplete_support, enough_decrease }: EarlyStop,
) -> Result<Ending> {
    let mut best = f64::INFINITY;
    let mut idle = 0;
    loop {
        let Some(dropped) = descend(free_set, problem, x) else {
            return Ok(Ending::EliminatedAtBound);
        };
        if free_set.objective_change() < best {
            best = free_set.objective_change();
            idle = 0;
        } else if dropped {
            idle += 1;
        }
        if -best > enough_decrease {
            return Ok(Ending::Done(Status::Stopped));
        }
        let size = free_set.support().len();
        if idle > PATIENCE
            || size >= largest_support
            || (size >= largest_incomplete_support && free_set.mean_squared_distance() > SPANNED)
        {
            return Ok(Ending::Done(Status::Stalled));
        }
        if !free_set.enlarge(x)? {
            return Ok(Ending::Done(Status::Converged));
        }
        if !budget.spend() {
            return Ok(Ending::Done(Status::MaxIter));
        }
    }
}

/// Moves to the minimiser over the free set, fixing each variable that reaches a bound on the way.
/// Returns whether any did, or `None` if the eliminated variable did.
fn descend(free_set: &mut impl FreeSet, problem: DenseProblem<'_>, x: &mut [f64]) -> Option<bool> {
    let constraints = problem.constraints;
    let mut dropped = false;
    loop {
        let (support, step) = free_set.step();
        let elimination = problem
            .elimination
            .map(|elimination| (elimination.index, elimination.expand(support, step)));
        let mut fraction = 1.0;
        let mut blocker = None;
        for (position, (&j, &step)) in support.iter().zip(step.iter()).enumerate() {
            let (lower, upper) = constraints.bounds(j);
            let end = x[j] + fraction * step;
            if end <= lower || end >= upper {
                let bound = if end <= lower { lower } else { upper };
                fraction = ((bound - x[j]) / step).max(0.0).min(fraction);
                blocker = Some((position, bound));
            }
        }
        let mut is_at_bound = false;
        if let Some((j, step)) = elimination {
            let (lower, upper) = constraints.bounds(j);
            let end = x[j] + fraction * step;
            let bound = if step < 0.0 { lower } else { upper };
            is_at_bound = (step < 0.0 && end <= lower) || (step > 0.0 && end >= upper);
            fraction = if is_at_bound { fraction.min((bound - x[j]) / step) } else { fraction };
            x[j] = if is_at_bound { bound } else { end };
        }
        for (&j, &step) in support.iter().zip(step.iter()) {
            x[j] = vector::clip(x[j] + fraction * step, constraints.bounds(j).into());
        }
        if is_at_bound {
            return None;
        }
        free_set.advance(fraction);
        let Some((position, bound)) = blocker else { return Some(dropped) };
        x[free_set.support()[position]] = bound;
        free_set.remove(position);
        dropped = true;
    }
}
