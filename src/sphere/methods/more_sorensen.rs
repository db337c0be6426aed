//! Minimises ½xᵀAx + bᵀx over the unit sphere or ball by the method of Moré and Sorensen,
//! "Computing a trust region step" (SIAM J. Sci. Stat. Comput. 4, 1983).
//!
//! With H = A + λI and x(λ) = −H⁻¹b, it applies Newton's method to 1/‖x(λ)‖ = 1, with one
//! factorisation of H for each λ. [`Interval`] chooses the values of λ; this file does the linear
//! algebra, and decides when to stop. In the hard case ‖x(λ)‖ < 1 wherever H is definite, and a
//! multiple of the lowest eigenvector is added to x. A factorisation that succeeds shows that
//! H ≻ 0, and so also proves that the minimum is global.

use crate::linalg::{Panel, random, scaling, vector};
use crate::numerics::more_sorensen::{Interval, LeastEigenvalue, Length, Trial};
use crate::numerics::tolerances::{EPS, ROUNDING};
use crate::sphere::standard::problem::MethodReport;
use crate::status::Budget;
use crate::{Result, Status};

/// The limit on steps of inverse iteration for one λ.
const MOST_INVERSE_ITERATIONS: usize = 8;

/// A symmetric matrix A for which A + λI can be factorised.
pub(crate) trait ShiftedFactorisation {
    /// Factorises A + λI, and returns whether it is positive definite.
    fn factorise(&mut self, multiplier: f64) -> Result<bool>;
    /// Replaces x by (A + λI)⁻¹x, for the λ of the last factorisation, which must have succeeded.
    fn solve(&mut self, x: &mut [f64]) -> Result<()>;
}

/// Where to start looking for λ.
#[derive(Clone, Copy)]
pub(crate) struct MultiplierGuess {
    pub multiplier: f64,
    /// The amount by which to raise λ if A + λI is not definite there.
    pub margin: f64,
}

/// The workspace of the method.
#[derive(Default)]
pub(crate) struct MoreSorensen {
    /// Three columns: x, the unit vector along H⁻¹x, and the estimate of the lowest eigenvector.
    vectors: Panel,
}

impl MoreSorensen {
    /// The solution that the last solve left.
    pub fn x(&self) -> &[f64] {
        &self.vectors[0]
    }

    /// The unit tangent of the path x(λ), up to sign. In the hard case it is the lowest
    /// eigenvector.
    pub fn tangent(&self) -> &[f64] {
        &self.vectors[1]
    }

    /// Returns a probable lower bound on the least eigenvalue of the H that was last factorised.
    pub fn least_eigenvalue(&mut self, matrix: &mut dyn ShiftedFactorisation) -> Result<f64> {
        /// The factor on the estimate from inverse iteration. After k steps from a random start,
        /// the probability that an eigenvalue is smaller by this factor is about `SAFETY`ᵏ.
        const SAFETY: f64 = 0.01;
        let n = self.vectors.rows();
        let lowest = &mut self.vectors[2][..n];
        random::direction(2, lowest);
        Ok(SAFETY * inverse_iteration(matrix, lowest, -1.0)?.0)
    }

    /// Minimises over the ball if `ball`, and otherwise over the sphere, and leaves the solution in
    /// [`Self::x`]. That is zero if no factorisation succeeded. `scale` is about ‖A‖ + ‖b‖.
    pub fn solve(
        &mut self,
        matrix: &mut dyn ShiftedFactorisation,
        b: &[f64],
        ball: bool,
        scale: f64,
        guess: MultiplierGuess,
        budget: &mut Budget,
    ) -> Result<MethodReport> {
        let n = b.len();
        self.vectors.reshape(n, 3)?;
        let [x, z, lowest] = self.vectors.split().map(|vector| &mut vector[..n]);
        x.fill(0.0);
        // The norm of the residual (A + λI)x + b that is aimed for.
        let target = (ROUNDING * scale).max(1e-100);
        let lower_bound = if ball { 0.0 } else { f64::MIN };
        let interval =
            Interval::new(lower_bound, ball, guess.margin.max(0.25 * target), EPS * scale);
        let mut seeded = false;
        let mut report = None;
        let mut accept = |multiplier: f64, on_boundary: bool, least: f64, lower_bound: f64| {
            let (status, multiplier) = (Status::Converged, Some(multiplier));
            report = Some(MethodReport {
                status,
                multiplier,
                on_boundary,
                least,
                lower_bound,
                certified: true,
            });
            Ok(Trial::Accepted)
        };
        let status = interval.search(guess.multiplier, budget, |multiplier, interval| {
            if !matrix.factorise(multiplier)? {
                return Ok(Trial::Indefinite);
            }
            x.iter_mut().zip(b).for_each(|(x, b)| *x = -b);
            matrix.solve(x)?;
            let norm = scaling::norm(x);
            // λ is negligible, so x is an interior minimiser.
            if ball && multiplier <= target && norm <= 1.0 {
                return accept(0.0, false, 0.0, -multiplier);
            }
            z.copy_from_slice(x);
            scaling::normalise(z);
            matrix.solve(z)?;
            let length = Length { norm, rate: vector::dot(x, z) / norm };
            let tangent_norm = scaling::normalise(z);

            // Follow the tangent x(λ + δ) ≈ x − δH⁻¹x to the sphere, where δ is `change`. The
            // residual there is δ²‖H⁻¹x‖ = |δ·step|. If δ ≥ 0 then H + δI is definite too, so the
            // point is proved global without another factorisation.
            if let Some(step) = step_to_sphere(x, z).filter(|_| norm < 2.0) {
                let change = -step / (tangent_norm * norm);
                if (change * step).abs() <= target && change >= -target {
                    vector::axpy(step, z, x);
                    return accept(
                        multiplier + change,
                        true,
                        change + tangent_norm.recip(),
                        change,
                    );
                }
            }
            if norm > 1.0 {
                return Ok(Trial::Outside(length));
            }

            // x is inside the sphere. A step τu along the lowest eigenvector u reaches the sphere
            // with the residual |τ|‖Hu‖, which is negligible in the hard case.
            if !std::mem::replace(&mut seeded, true) {
                random::direction(1, lowest);
            }
            let (least, error) = inverse_iteration(matrix, lowest, target)?;
            let step = step_to_sphere(x, lowest).unwrap_or(0.0);
            // If A itself seems semidefinite, the minimiser over a ball may be inside, at λ = 0.
            let semidefinite = ball && multiplier - least <= 0.5 * target && multiplier > target;
            let is_narrow = multiplier - interval.below <= 0.5 * target;
            if !semidefinite && (step.abs() * least <= target || is_narrow) {
                vector::axpy(step, lowest, x);
                z.copy_from_slice(lowest);
                return accept(multiplier, true, least, 0.0);
            }
            let clearance = (4.0 * error).max(0.25 * target);
            Ok(Trial::Inside(length, LeastEigenvalue { value: least, clearance, is_final: false }))
        })?;
        Ok(report.unwrap_or(MethodReport::boundary(status)))
    }
}

/// Returns the t of least magnitude with ‖x + t·direction‖ = 1, for a unit `direction`, or `None`
/// if that line misses the sphere.
pub(crate) fn step_to_sphere(x: &[f64], direction: &[f64]) -> Option<f64> {
    let along = vector::dot(x, direction);
    let deficit = 1.0 - vector::dot(x, x);
    let step = deficit / (along + (along * along + deficit).sqrt().copysign(along));
    if deficit == 0.0 { Some(0.0) } else { Some(step).filter(|step| step.is_finite()) }
}

/// Improves the unit vector u in `lowest` by inverse iteration, until the estimate changes by at
/// most `target`/20 or the steps run out. Returns that estimate ‖Hu‖, which is an upper bound on
/// the least eigenvalue of H, and its last change.
fn inverse_iteration(
    matrix: &mut dyn ShiftedFactorisation,
    lowest: &mut [f64],
    target: f64,
) -> Result<(f64, f64)> {
    let mut least = f64::INFINITY;
    let mut change = f64::INFINITY;
    for _ in 0..MOST_INVERSE_ITERATIONS {
        matrix.solve(lowest)?;
        let estimate = scaling::normalise(lowest).recip();
        (least, change) = (estimate, (least - estimate).abs());
        if change <= 0.05 * target {
            break;
        }
    }
    Ok((least, change))
}
