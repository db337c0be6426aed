//! Refines an answer from the Gram matrix by the true residual, and proves it optimal or rejects it.
//!
//! A small gradient does not prove a small excess residual when columns are nearly dependent, so
//! beside the KKT test one of three arguments must hold:
//!
//! 1. the residual itself is negligible;
//! 2. the face is well conditioned and every other column pushes away by more than rounding, so
//!    the support is the exact one;
//! 3. a total or a pointed cone bounds the optimal x, and so the duality gap.
//!
//! With only a Gram matrix there is no residual, and the KKT test is all there is.

use super::problem::{EXCESS, NOISE, Problem, Quality};
use crate::Result;
use crate::linalg::{Panel, vector};

const MOST_REFINEMENTS: usize = 3;
/// The largest 1/σ of a face for which its Gram factor still says something about σ.
pub(super) const MOST_AMPLIFICATION: f64 = 3e6;
/// Coefficients below this share of ‖b‖ are rounding around an exact zero.
pub(super) const NEGLIGIBLE: f64 = 2e-15;
/// The share of ‖b‖ below which a residual is as good as zero.
pub(super) const EXACT_FIT: f64 = 1e-13;

/// The least squared pivot at which a Gram matrix alone gives x to about 1e-9.
pub(super) const DECISIVE_PIVOT: f64 = 1e-7;

/// A Cholesky factorisation RᵀR of the Gram matrix of some columns.
pub(super) trait Factor {
    fn columns(&self) -> &[usize];
    /// The least squared diagonal entry of R.
    fn least_pivot(&self) -> f64;
    /// pull ← (RᵀR)⁻¹·pull. Returns ‖R⁻ᵀ·pull‖, by which that step changes the residual.
    fn solve(&self, pull: &mut [f64]) -> f64;
}

#[derive(Default)]
pub(super) struct Certifier {
    residual: Panel,
    pull: Panel,
    correction: Vec<f64>,
    list: Vec<usize>,
}

impl Certifier {
    /// Refines `x`, which stays feasible, and returns its quality if it is certainly optimal.
    pub fn certify(
        &mut self,
        problem: Problem<'_>,
        factor: &impl Factor,
        x: &mut [f64],
    ) -> Result<Option<Quality>> {
        let (matrix, limits, n) = (problem.matrix, problem.limits, problem.matrix.order());
        self.residual.reshape(matrix.columns.rows(), 1)?;
        self.pull.reshape(n, 1)?;
        let refined = if matrix.has_columns {
            self.refine(problem, factor, x)
        } else {
            Some(self.refine_on_gram(problem, factor, x))
        };
        let Some((rnorm, drift)) = refined else { return Ok(None) };

        let (support, pull) = (factor.columns(), &mut self.pull[0]);
        let used = problem.used(support, x, &mut self.list);
        let (scale, size) = (problem.scale(used, x), problem.size());
        problem.gram_pull(used, x, pull);
        let (mut on_face, mut weighted) = (0.0, 0.0);
        if limits.is_bounded() {
            (0..n).for_each(|j| pull[j] = limits.violation(j, x[j], pull[j]));
        }
        for &j in support.iter().filter(|&&j| limits.is_inside(j, x[j])) {
            on_face = pull[j].abs().max(on_face);
            weighted += pull[j].abs() * x[j] / problem.anchor.map_or(1.0, |anchor| anchor.own[j]);
            pull[j] = f64::NEG_INFINITY;
        }
        // A zero column has nothing to gain, unless it can take up part of a total.
        let counts = problem.anchor.map_or(&matrix.live, |anchor| &anchor.own);
        let others =
            pull.iter().zip(counts).filter(|(pull, counts)| **counts > 0.0 || **pull > 0.0);
        let off_face = others
            .fold(f64::NEG_INFINITY, |most, (&pull, _)| if pull > most { pull } else { most });
        let worst = off_face.max(on_face);
        let noise = NOISE * scale + on_face;
        let decisive = off_face < -(drift + 2.0 * noise)
            && (matrix.has_columns || factor.least_pivot() >= DECISIVE_PIVOT);
        let optimality = if worst > 0.0 { worst / scale } else { 0.0 };
        let quality = Quality { rnorm, optimality, decisive };
        let gap_is_small = || {
            let largest_sum = match limits.total {
                Some(total) => {
                    2.0 * total
                        / limits.weights[..n]
                            .iter()
                            .fold(f64::INFINITY, |least, &weight| weight.min(least))
                }
                None => size / matrix.pointedness(),
            };
            let gap = 2.0
                * ((off_face.max(0.0) + noise) * largest_sum
                    + weighted
                    + noise * (scale - problem.b_norm));
            !limits.is_bounded() && gap <= EXCESS * size * rnorm
        };
        let proven = !matrix.has_columns || rnorm <= EXACT_FIT * size || decisive || gap_is_small();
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
            problem.residual(problem.used(support, x, &mut self.list), x, residual);
            problem.pull_on(support, residual, &mut self.correction);
            let change = factor.solve(&mut self.correction);
            let trusted = vector::norm(&self.correction) <= MOST_AMPLIFICATION * change;
            if !trusted {
                return None;
            }
            problem.take_step(support, &mut self.correction, x);
            let drift = change + settle(problem, support, x)?;
            if change <= 0.5 * EXCESS * problem.size() {
                // The step is orthogonal to the residual, so it changes ‖r‖ only to second order.
                if drift > 1e-8 * vector::norm(residual) || problem.anchor.is_some() {
                    problem.residual(problem.used(support, x, &mut self.list), x, residual);
                }
                return Some((vector::norm(residual), drift));
            }
        }
        None
    }

    /// One step that removes the bias of a shift, unless the face is too singular to take it.
    fn refine_on_gram(
        &mut self,
        problem: Problem<'_>,
        factor: &impl Factor,
        x: &mut [f64],
    ) -> (f64, f64) {
        let support = factor.columns();
        let used = problem.used(support, x, &mut self.list);
        problem.gram_pull(used, x, &mut self.pull[0]);
        self.correction.clear();
        self.correction.extend(support.iter().map(|&j| self.pull[0][j]));
        factor.solve(&mut self.correction);
        if vector::norm(&self.correction) <= 1e-9 * problem.scale(used, x) {
            problem.take_step(support, &mut self.correction, x);
        }
        (f64::NAN, settle(problem, support, x).unwrap_or(0.0))
    }
}

/// Puts coefficients that are beyond a bound, or within rounding of it, on that bound, and restores
/// a total. Returns how far that moved them; `None` if the anchor is not left positive.
fn settle(problem: Problem<'_>, support: &[usize], x: &mut [f64]) -> Option<f64> {
    let (limits, negligible, mut moved) = (problem.limits, NEGLIGIBLE * problem.size(), 0.0);
    // With a total, a tiny coefficient of a short column can still be much of the sum.
    let negligible = if limits.total.is_some() { 0.0 } else { negligible };
    for &j in support {
        let settled = limits.settle(j, x[j], negligible);
        moved += (std::mem::replace(&mut x[j], settled) - settled).abs();
    }
    let Some((anchor, total)) = problem.anchor.zip(limits.total) else { return Some(moved) };
    let factor = total / vector::dot(x, &limits.weights);
    vector::scale(factor, x);
    (x[anchor.index] > 0.0).then(|| moved + (factor - 1.0).abs() * vector::norm_l1(x))
}
