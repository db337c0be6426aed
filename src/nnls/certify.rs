//! Refines an answer from the Gram matrix by the true residual, and proves it optimal or rejects it.
//!
//! A small gradient does not prove a small excess residual when columns are nearly dependent, so
//! beside the KKT test one of three arguments must hold:
//!
//! 1. the residual itself is negligible;
//! 2. the face is well conditioned and every other column pushes away by more than rounding, so
//!    the support is the exact one;
//! 3. the cone is pointed, which bounds the optimal x and so the duality gap.

use super::problem::{EXCESS, NOISE, Problem, Quality};
use crate::Result;
use crate::linalg::{Panel, vector};

const MOST_REFINEMENTS: usize = 3;
/// The largest 1/σ of a face for which its Gram factor still says something about σ.
const MOST_AMPLIFICATION: f64 = 3e6;
/// Coefficients below this share of ‖b‖ are rounding around an exact zero.
pub(super) const NEGLIGIBLE: f64 = 2e-15;
/// The share of ‖b‖ below which a residual is as good as zero.
pub(super) const EXACT_FIT: f64 = 1e-13;

/// A Cholesky factorisation RᵀR of the Gram matrix of some columns.
pub(super) trait Factor {
    fn columns(&self) -> &[usize];
    /// pull ← (RᵀR)⁻¹·pull. Returns ‖R⁻ᵀ·pull‖, by which that step changes the residual.
    fn solve(&self, pull: &mut [f64]) -> f64;
}

#[derive(Default)]
pub(super) struct Certifier {
    residual: Panel,
    pull: Panel,
    correction: Vec<f64>,
}

impl Certifier {
    /// Refines `x`, which stays feasible, and returns its quality if it is certainly optimal.
    pub fn certify(
        &mut self,
        problem: Problem<'_>,
        correlations: &[f64],
        factor: &impl Factor,
        x: &mut [f64],
    ) -> Result<Option<Quality>> {
        let (m, n) = problem.matrix.shape();
        self.residual.reshape(m, 1)?;
        self.pull.reshape(n, 1)?;
        let support = factor.columns();
        let Some((rnorm, drift)) = self.refine(problem, factor, x) else { return Ok(None) };

        let (pull, scale) = (&mut self.pull[0], problem.scale(support, x));
        problem.gram_pull(correlations, support, x, pull);
        let (mut on_face, mut weighted) = (0.0, 0.0);
        for &j in support.iter().filter(|&&j| x[j] > 0.0) {
            on_face = pull[j].abs().max(on_face);
            weighted += pull[j].abs() * x[j];
            pull[j] = f64::NEG_INFINITY;
        }
        let nonzero =
            pull.iter().zip(&problem.matrix.inverse_norms).filter(|(_, scale)| **scale > 0.0);
        let off_face = nonzero
            .fold(f64::NEG_INFINITY, |most, (&pull, _)| if pull > most { pull } else { most });
        let worst = off_face.max(on_face);
        let quality = Quality { rnorm, optimality: if worst > 0.0 { worst / scale } else { 0.0 } };

        let noise = NOISE * scale + on_face;
        let gap_is_small = || {
            let largest_sum = problem.b_norm / problem.matrix.pointedness();
            let gap = 2.0
                * ((off_face.max(0.0) + noise) * largest_sum
                    + weighted
                    + noise * (scale - problem.b_norm));
            gap <= EXCESS * problem.b_norm * rnorm
        };
        let proven = rnorm <= EXACT_FIT * problem.b_norm
            || off_face < -(drift + 2.0 * noise)
            || gap_is_small();
        Ok((proven && quality.passes()).then_some(quality))
    }

    /// Returns ‖r‖ and a bound on the distance of Ux from the face's true minimiser.
    fn refine(
        &mut self,
        problem: Problem<'_>,
        factor: &impl Factor,
        x: &mut [f64],
    ) -> Option<(f64, f64)> {
        let (support, residual) = (factor.columns(), &mut self.residual[0]);
        for _ in 0..MOST_REFINEMENTS {
            problem.residual(support, x, residual);
            problem.pull_on(support, residual, &mut self.correction);
            let change = factor.solve(&mut self.correction);
            let trusted = vector::norm(&self.correction) <= MOST_AMPLIFICATION * change;
            if !trusted {
                return None;
            }
            let mut drift = change;
            for (&j, correction) in support.iter().zip(&self.correction) {
                x[j] += correction;
                if x[j] <= NEGLIGIBLE * problem.b_norm {
                    drift += std::mem::take(&mut x[j]).abs();
                }
            }
            if change <= 0.5 * EXCESS * problem.b_norm {
                // The step is orthogonal to the residual, so it changes ‖r‖ only to second order.
                if drift > 1e-8 * vector::norm(residual) {
                    problem.residual(support, x, residual);
                }
                return Some((vector::norm(residual), drift));
            }
        }
        None
    }
}
