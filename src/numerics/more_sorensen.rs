//! The search for the multiplier of a sphere or ball by factorisations, after Moré and Sorensen,
//! "Computing a trust region step" (SIAM J. Sci. Stat. Comput. 4, 1983).
//!
//! With H(λ) = A + λM and x(λ) = −H(λ)⁻¹b, it is Newton's method on 1/‖x(λ)‖ = 1, safeguarded by an
//! interval that holds the optimal λ. The *pole* is the λ at which H is singular; the optimal λ is
//! not below it. The caller does the linear algebra, in whatever precision it needs, and judges
//! each x. [`super::secular`] solves the same equation where the eigenvalues are known.

use super::tolerances::EPS;
use crate::status::Budget;
use crate::{Result, Status};

const MOST_FACTORISATIONS: usize = 120;

/// ‖x(λ)‖, and the rate (Mx)ᵀH⁻¹(Mx)/‖x‖² at which its logarithm falls as λ grows.
#[derive(Clone, Copy)]
pub struct Length {
    pub norm: f64,
    pub rate: f64,
}

impl Length {
    /// Newton's step on 1/‖x(λ)‖ = 1. That function is concave, so the step never passes the root.
    fn newton_from(self, multiplier: f64) -> f64 {
        if self.norm > 0.0 { multiplier + (self.norm - 1.0) / self.rate } else { f64::MIN }
    }
}

/// An estimate from above of the least eigenvalue of H(λ).
#[derive(Clone, Copy)]
pub struct LeastEigenvalue {
    pub value: f64,
    /// How far above the estimated pole a factorisation can be expected to succeed.
    pub clearance: f64,
    /// Whether the estimate is as exact as rounding allows.
    pub is_final: bool,
}

/// What the caller found at one λ.
pub enum Trial {
    /// H(λ) is not positive definite.
    Indefinite,
    /// ‖x‖ > 1, so λ is too small.
    Outside(Length),
    /// ‖x‖ ≤ 1, so λ is too large, or this is the hard case.
    Inside(Length, LeastEigenvalue),
    /// The caller has its answer.
    Accepted,
}

/// The interval that holds the optimal λ.
pub struct Interval {
    pub below: f64,
    above: f64,
    /// Whether `below` is worth a factorisation of its own: it is zero, for a ball, and untried.
    tries_zero: bool,
    /// How far beyond `below` to look after a failed factorisation, and the next factor for that.
    margin: f64,
    growth: f64,
    /// The least change of λ that changes H, besides the rounding of λ itself.
    resolution: f64,
}

impl Interval {
    /// For a ball, `below` must not be negative.
    pub fn new(below: f64, is_ball: bool, margin: f64, resolution: f64) -> Self {
        let tries_zero = is_ball && below == 0.0;
        Self { below, above: f64::INFINITY, tries_zero, margin, growth: 8.0, resolution }
    }

    /// Runs the search from the multiplier `start`. It is `Converged` if a trial was accepted.
    pub fn search(
        mut self,
        start: f64,
        budget: &mut Budget,
        mut try_at: impl FnMut(f64, &Self) -> Result<Trial>,
    ) -> Result<Status> {
        let mut multiplier = start.max(self.below);
        for _ in 0..MOST_FACTORISATIONS {
            if !budget.spend() {
                return Ok(Status::MaxIter);
            }
            self.tries_zero &= multiplier > 0.0;
            let next = match try_at(multiplier, &self)? {
                Trial::Accepted => return Ok(Status::Converged),
                Trial::Indefinite => self.after_failure(multiplier),
                Trial::Outside(length) => self.after_outside(multiplier, length),
                Trial::Inside(length, least) => self.after_inside(multiplier, length, least),
            };
            if next == multiplier || next > self.above || next.is_nan() {
                break;
            }
            multiplier = next;
        }
        Ok(Status::Stalled)
    }

    fn least_step(&self, multiplier: f64) -> f64 {
        self.resolution.max(4.0 * EPS * multiplier.abs())
    }

    /// The pole is further up than was thought, by an unknown order of magnitude. So the margin
    /// grows ever faster while the interval is open, and then by geometric means with its width.
    fn after_failure(&mut self, multiplier: f64) -> f64 {
        self.below = multiplier;
        let width = self.above - self.below;
        let step = self.margin.min(0.5 * width).max(self.least_step(multiplier));
        self.margin = if width.is_finite() { (step * width).sqrt() } else { self.growth * step };
        self.growth *= 2.0;
        (self.below + step).min(self.above)
    }

    fn after_outside(&mut self, multiplier: f64, length: Length) -> f64 {
        self.below = multiplier;
        let next = length.newton_from(multiplier).max(multiplier + self.least_step(multiplier));
        if next < self.above { next } else { multiplier.midpoint(self.above) }
    }

    fn after_inside(&mut self, multiplier: f64, length: Length, least: LeastEigenvalue) -> f64 {
        let (newton, pole) = (length.newton_from(multiplier), multiplier - least.value);
        self.above = multiplier;
        self.below = self.below.max(pole).max(newton);
        self.margin = least.clearance;
        let is_untried = self.below == newton || (self.tries_zero && self.below == 0.0);
        if is_untried && self.below - pole >= least.clearance {
            return self.below;
        }
        let (next, halfway) = (self.below + least.clearance, self.below.midpoint(multiplier));
        // No λ that is clearly nearer to the pole can be factorised.
        if least.is_final && halfway < next { multiplier } else { next.min(halfway) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The λ accepted for the diagonal matrix `a`, and the number of trials.
    fn multiplier(a: [f64; 2], b: [f64; 2], is_ball: bool, start: f64) -> (f64, usize) {
        let mut budget = Budget::new(100);
        let mut last = f64::NAN;
        let interval = Interval::new(if is_ball { 0.0 } else { f64::MIN }, is_ball, 1e-9, 0.0);
        let status = interval.search(start, &mut budget, |multiplier, _| {
            last = multiplier;
            let h = a.map(|a| a + multiplier);
            let squares = [0, 1].map(|i| (b[i] / h[i]).powi(2));
            let norm = (squares[0] + squares[1]).sqrt();
            let length =
                Length { norm, rate: (squares[0] / h[0] + squares[1] / h[1]) / norm / norm };
            let is_short_enough = norm < 1.0 && (h[0] <= 2e-12 || (is_ball && multiplier == 0.0));
            Ok(match norm {
                _ if h[0] <= 0.0 => Trial::Indefinite,
                _ if (norm - 1.0).abs() <= 1e-14 || is_short_enough => Trial::Accepted,
                1.0.. => Trial::Outside(length),
                _ => Trial::Inside(
                    length,
                    LeastEigenvalue { value: h[0], clearance: 1e-12, is_final: true },
                ),
            })
        });
        assert_eq!(status.unwrap(), Status::Converged);
        (last, budget.used)
    }

    #[test]
    fn the_root_is_found_from_either_side_of_the_pole() {
        for start in [-1e6, 0.0, 3.0, 1e6] {
            // At λ = 7, x = −(3/5, 8/10).
            let (found, trials) = multiplier([-2.0, 3.0], [3.0, 8.0], false, start);
            assert!((found - 7.0).abs() < 1e-12 && trials <= 20, "{found} after {trials}");
        }
    }

    #[test]
    fn the_hard_case_ends_beside_the_pole() {
        let (found, trials) = multiplier([-2.0, 3.0], [0.0, 1.0], false, 10.0);
        assert!((found - 2.0).abs() <= 2e-12 && trials == 2);
    }

    #[test]
    fn a_ball_tries_a_multiplier_of_zero() {
        assert_eq!(multiplier([2.0, 3.0], [1.0, 1.0], true, 5.0), (0.0, 2));
    }
}
