//! Lawson and Hanson's active-set method, over any factorisation of the current face.

use crate::status::Budget;
use crate::{Result, Status};

/// Exchanges without measurable progress after which rounding is taken to be in charge.
const PATIENCE: usize = 24;

/// The columns that are free to move, factorised, with the residual at the current point.
pub(super) trait Face {
    /// The free columns, in the order of the factorisation.
    fn support(&self) -> &[usize];
    /// The step from the current point to the minimiser on the face.
    fn step(&self, step: &mut Vec<f64>);
    /// Records that `fraction` of that step was taken.
    fn advance(&mut self, fraction: f64);
    /// Fixes the column at `position` of the support at its current value.
    fn remove(&mut self, position: usize);
    /// At the face's minimiser, frees a column that lowers the residual, if there is one.
    fn enlarge(&mut self) -> Result<bool>;
    /// ‖r‖² at the face's minimiser, up to a constant.
    fn misfit(&self) -> f64;
}

/// Improves the feasible `x` until no column helps, or until the support would pass
/// `largest_support`, which counts as a stall.
pub(super) fn run(
    face: &mut impl Face,
    x: &mut [f64],
    step: &mut Vec<f64>,
    budget: &mut Budget,
    largest_support: usize,
) -> Result<Status> {
    let (mut best, mut idle) = (f64::INFINITY, 0);
    loop {
        let dropped = descend(face, x, step);
        if face.misfit() < best {
            (best, idle) = (face.misfit(), 0);
        } else if dropped {
            idle += 1;
        }
        if idle > PATIENCE || face.support().len() >= largest_support {
            return Ok(Status::Stalled);
        }
        if !face.enlarge()? {
            return Ok(Status::Converged);
        }
        if !budget.spend() {
            return Ok(Status::MaxIter);
        }
    }
}

/// Moves toward the face's minimiser, dropping each column that reaches zero on the way. Says
/// whether any did.
fn descend(face: &mut impl Face, x: &mut [f64], step: &mut Vec<f64>) -> bool {
    let mut dropped = false;
    loop {
        face.step(step);
        let (mut fraction, mut blocker) = (1.0, None);
        for (position, (&j, &step)) in face.support().iter().zip(step.iter()).enumerate() {
            if x[j] + fraction * step <= 0.0 {
                fraction = if step < 0.0 { fraction.min(x[j] / -step) } else { 0.0 };
                blocker = Some(position);
            }
        }
        for (&j, &step) in face.support().iter().zip(step.iter()) {
            x[j] = (x[j] + fraction * step).max(0.0);
        }
        face.advance(fraction);
        let Some(position) = blocker else { return dropped };
        x[face.support()[position]] = 0.0;
        face.remove(position);
        dropped = true;
    }
}
