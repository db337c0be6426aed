//! Moré and Sorensen's method (1983): Newton on the secular equation by factorisations of A + λI.
//! A factorisation that succeeds is also the proof that the optimum is global.

use crate::linalg::{Panel, random, scaling, vector};
use crate::numerics::more_sorensen::{Interval, LeastEigenvalue, Length, Trial};
use crate::numerics::tolerances::{EPS, ROUNDING};
use crate::sphere::standard::problem::Claim;
use crate::status::Budget;
use crate::{Result, Status};

/// The residual aimed for, as a share of the problem's scale.
const MOST_INVERSE_ITERATIONS: usize = 8;

/// A symmetric matrix that can be shifted and factorised.
pub(crate) trait Shifted {
    /// Factorises A + λI, and says whether it is positive definite.
    fn factorise(&mut self, multiplier: f64) -> Result<bool>;
    /// x ← (A + λI)⁻¹x for the last λ.
    fn solve(&mut self, x: &mut [f64]) -> Result<()>;
}

/// Where to start looking for λ.
#[derive(Clone, Copy)]
pub(crate) struct Guess {
    pub multiplier: f64,
    /// How much further to look if A + λI is not definite there.
    pub margin: f64,
}

#[derive(Default)]
pub(crate) struct MoreSorensen {
    /// x, then (A + λI)⁻¹x, then the estimate of the lowest eigenvector.
    vectors: Panel,
}

impl MoreSorensen {
    pub fn x(&self) -> &[f64] {
        &self.vectors[0]
    }

    /// The direction in which x moves as λ changes.
    pub fn tangent(&self) -> &[f64] {
        &self.vectors[1]
    }

    /// An estimate from below of the least eigenvalue of what the last solve factorised.
    pub fn least_eigenvalue(&mut self, matrix: &mut dyn Shifted) -> Result<f64> {
        /// Inverse iteration from a random start leaves an eigenvalue this much less unseen with
        /// a probability of about this to the power of its steps.
        const SAFETY: f64 = 0.01;
        let n = self.vectors.rows();
        let lowest = &mut self.vectors[2][..n];
        random::direction(2, lowest);
        Ok(SAFETY * inverse_iteration(matrix, lowest, -1.0)?.0)
    }

    /// `scale` is about ‖A‖ + ‖b‖. If no factorisation succeeded, x is zero.
    pub fn solve(
        &mut self,
        matrix: &mut dyn Shifted,
        b: &[f64],
        ball: bool,
        scale: f64,
        guess: Guess,
        budget: &mut Budget,
    ) -> Result<Claim> {
        let n = b.len();
        self.vectors.reshape(n, 3)?;
        let [x, z, lowest] = self.vectors.split().map(|vector| &mut vector[..n]);
        x.fill(0.0);
        let target = (ROUNDING * scale).max(1e-100);
        let floor = if ball { 0.0 } else { f64::MIN };
        let interval = Interval::new(floor, ball, guess.margin.max(0.25 * target), EPS * scale);
        let mut seeded = false;
        let mut claim = None;
        let mut accept = |multiplier: f64, on_boundary: bool, least: f64, floor: f64| {
            let (status, multiplier) = (Status::Converged, Some(multiplier));
            claim = Some(Claim { status, multiplier, on_boundary, least, floor, certified: true });
            Ok(Trial::Accepted)
        };
        let status = interval.search(guess.multiplier, budget, |multiplier, interval| {
            if !matrix.factorise(multiplier)? {
                return Ok(Trial::Indefinite);
            }
            x.iter_mut().zip(b).for_each(|(x, b)| *x = -b);
            matrix.solve(x)?;
            let norm = scaling::norm(x);
            if ball && multiplier <= target && norm <= 1.0 {
                return accept(0.0, false, 0.0, -multiplier);
            }
            z.copy_from_slice(x);
            scaling::normalise(z);
            matrix.solve(z)?;
            let length = Length { norm, rate: vector::dot(x, z) / norm };
            let speed = scaling::normalise(z);

            // x(λ + δ) ≈ x − δ(A + λI)⁻¹x is near enough, and for δ ≥ 0 still proved global.
            if let Some(step) = step_to_sphere(x, z).filter(|_| norm < 2.0) {
                let change = -step / (speed * norm);
                if (change * step).abs() <= target && change >= -target {
                    vector::axpy(step, z, x);
                    return accept(multiplier + change, true, change + speed.recip(), change);
                }
            }
            if norm > 1.0 {
                return Ok(Trial::Outside(length));
            }

            // In the hard case, a step along the lowest eigenvector reaches the sphere at no cost.
            if !std::mem::replace(&mut seeded, true) {
                random::direction(1, lowest);
            }
            let (least, error) = inverse_iteration(matrix, lowest, target)?;
            let step = step_to_sphere(x, lowest).unwrap_or(0.0);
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
        Ok(claim.unwrap_or(Claim::boundary(status)))
    }
}

/// The smaller t with ‖x + t·direction‖ = 1, for a unit direction.
pub(crate) fn step_to_sphere(x: &[f64], direction: &[f64]) -> Option<f64> {
    let along = vector::dot(x, direction);
    let missing = 1.0 - vector::dot(x, x);
    let step = missing / (along + (along * along + missing).sqrt().copysign(along));
    if missing == 0.0 { Some(0.0) } else { Some(step).filter(|step| step.is_finite()) }
}

/// Improves the unit vector `lowest`. Returns ‖(A + λI)·lowest‖, which bounds the least eigenvalue
/// from above, and its last change.
fn inverse_iteration(
    matrix: &mut dyn Shifted,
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
