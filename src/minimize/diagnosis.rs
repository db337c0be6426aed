//! Telling a faulty problem from a hard one.

use super::objective::{Counted, Sample};
use super::region::difference;
use crate::linalg::vector;
use crate::runtime::memory;
use crate::{Error, Result};

/// `growth` is ‖x‖ over a length typical of the start.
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

/// A wrong gradient has stationary points of its own, where the search could end content. This
/// takes a short step from `end` toward the feasible point `other`: the change of f must lie about
/// between what the gradients at its two ends predict.
pub(crate) fn check_gradient(
    objective: &mut Counted<'_>,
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
    // The shorter steps clear a function that merely wiggles.
    for (share, noise) in [(1e-3, 1e-7), (1e-4, 1e-12), (1e-5, 1e-12)] {
        near.x.copy_from_slice(&end.x);
        vector::axpy(share, &direction, &mut near.x);
        if !objective.both(&mut near)? {
            return Ok(());
        }
        let change = near.f - end.f;
        let predicted = [&end.g, &near.g].map(|g| share * vector::dot(g, &direction));
        let terms: f64 = end.g.iter().zip(&end.x).map(|(g, x)| (g * x).abs()).sum();
        let slack = 0.25 * (predicted[0].abs() + predicted[1].abs())
            + noise * (end.f.abs() + first_value.abs() + terms);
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
