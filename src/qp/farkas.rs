//! Farkas's certificate that constraints contradict each other: multipliers y for which the rows
//! cancel, Cᵀy = 0, while the limits do not, Σyᵢ·limitᵢ < 0. Bounds on x count as rows.

use super::acceptance::Problem;
use crate::Result;
use crate::linalg::Panel;
use crate::numerics::tolerances::{CONSISTENT, ROUNDING};

/// The sum Σyᵢ·limitᵢ.
#[derive(Default)]
pub(super) struct Certificate {
    sum: f64,
    terms: f64,
}

impl Certificate {
    pub fn add(&mut self, multiplier: f64, [lower, upper]: [f64; 2]) {
        if multiplier != 0.0 {
            let term = multiplier * if multiplier > 0.0 { upper } else { lower };
            self.sum += term;
            self.terms += term.abs();
        }
    }

    /// Whether it holds, where the part of the rows that did not cancel can account for `doubt`.
    pub fn holds(&self, doubt: f64) -> bool {
        -self.sum > doubt + CONSISTENT * self.terms
    }
}

/// Whether the multipliers y of the rows prove the problem infeasible. A bound takes up what is left
/// of Cᵀy. Without one, that must be rounding, and too little to matter for any point of about the
/// size of x. `scratch` is overwritten.
pub(super) fn proves_infeasible(
    problem: &Problem<'_>,
    y: &[f64],
    x: &[f64],
    scratch: &mut Panel,
) -> Result<bool> {
    scratch.reshape(problem.bounds.len(), 2)?;
    let [left, terms] = scratch.split();
    problem.c.transposed_product(y, left, terms)?;
    let mut certificate = Certificate::default();
    y.iter().zip(problem.limits).for_each(|(&y, &limits)| certificate.add(y, limits));
    let mut doubt = 0.0;
    for (j, &bounds) in problem.bounds.iter().enumerate() {
        if left[j].abs() <= CONSISTENT * terms[j] {
            doubt += (left[j].abs() + ROUNDING * terms[j]) * x[j].abs();
        } else {
            certificate.add(-left[j], bounds);
        }
    }
    Ok(certificate.holds(doubt))
}
