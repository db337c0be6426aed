//! Errors for problems that have no answer: an unbounded function, and a wrong gradient.

use super::objective::{CountedObjective, Sample};
use super::region::difference;
use crate::linalg::vector;
use crate::runtime::memory;
use crate::{Error, Result};

/// An error if f or x has run away. `growth` is ‖x‖ over a length typical of the start.
pub(crate) fn check_bounded(value: f64, growth: f64) -> Result<()> {
    if value > -1e290 && growth < 1e40 {
        return Ok(());
    }
    Err(Error::invalid(
        "fun",
        format!(
            "appears unbounded below on the set: it reached {value:.3e} with ‖x‖ grown {growth:.0e} times"
        ),
    ))
}

/// A wrong gradient has stationary points of its own, where a descent could converge. This takes
/// a short step s from `end` toward the feasible point `other`. By the mean value theorem the change
/// of f lies about between the values of gᵀs at the two ends; if not, the gradient is wrong.
pub(crate) fn check_gradient(
    objective: &mut CountedObjective<'_>,
    end: &Sample,
    other: &[f64],
    first_value: f64,
) -> Result<()> {
    let mut direction = memory::zeros(end.x.len())?;
    let mut near = end.copy()?;
    if !difference(other, &end.x, &mut direction).is_normal() || direction.len() != end.x.len() {
        return Ok(());
    }
    let mut evidence = (0.0, 0.0);
    let mut discrepancy: Option<f64> = None;
    let precision = objective.value_precision();
    // A function that oscillates within the first step passes on a shorter one.
    for (share, noise) in [(1e-3, 1e-7), (1e-4, 1e-12), (1e-5, 1e-12)] {
        near.x.copy_from_slice(&end.x);
        vector::axpy(share, &direction, &mut near.x);
        if !objective.both(&mut near)? {
            return Ok(());
        }
        let change = near.f - end.f;
        let predicted = [&end.g, &near.g].map(|g| vector::offset_dot(g, &near.x, &end.x, 1.0));
        let terms = vector::dot_magnitudes(&end.g, &end.x);
        let slack = 0.25 * (predicted[0].abs() + predicted[1].abs())
            + (8.0 * precision).max(noise) * (end.f.abs() + first_value.abs())
            + 8.0 * precision * terms;
        if (predicted[0].min(predicted[1]) - slack..=predicted[0].max(predicted[1]) + slack)
            .contains(&change)
            || change == 0.0
        {
            return Ok(());
        }
        evidence = (change, predicted[0].midpoint(predicted[1]));
        // The error of a wrong gradient shrinks with the step; rounding inside the function does not.
        let longer = discrepancy.replace(evidence.0 - evidence.1);
        if longer.is_some_and(|longer| longer / (evidence.0 - evidence.1) < 7.0) {
            return Ok(());
        }
    }
    Err(Error::invalid(
        "jac",
        format!(
            "is not the gradient of fun: over a short step fun changes by {:.3e}, but jac predicts {:.3e}",
            evidence.0, evidence.1
        ),
    ))
}
