//! Step 2 of the descent: how far to go from x along d, where x + d is the target.
//!
//! Values are compared up to their rounding error, so that x can go on improving by the gradient
//! after f has stopped showing it.

use super::Descent;
use crate::Result;
use crate::linalg::{scaling, vector};
use crate::minimize::objective::Sample;
use crate::minimize::region::{Region, difference};
use crate::numerics::tolerances::{EPS, ROUNDING};
use crate::runtime::interrupt;

const MOST_BACKTRACKS: usize = 400;
const MOST_EXTRAPOLATIONS: usize = 12;
/// Wolfe's curvature condition: a step is long enough once the slope is below this share of that
/// at x.
const CURVATURE_CONDITION: f64 = 0.9;

impl Descent<'_> {
    /// Sets the rounding error of f at x: that of the value itself, the change that rounding x
    /// causes, and what has been observed of rounding inside the function.
    pub(super) fn update_noise(&mut self) {
        // Any projection but a box's may end several units in the last place outside the set.
        let places = if self.region.is_box { 1.0 } else { 8.0 };
        let terms = self.current.f.abs() + places * self.sensitivity_to_rounding();
        let resolution = self.objective.resolution();
        let rounding = resolution.max(self.objective.value_precision() * terms);
        self.noise = 8.0 * rounding + self.observed_noise;
        self.scales.cancelled = resolution / self.objective.value_precision();
    }

    /// The first-order change of f for a unit relative change of x: of each entry by itself, unless
    /// the set's projection rounds all entries alike.
    fn sensitivity_to_rounding(&self) -> f64 {
        let Sample { x, g, .. } = &self.current;
        if self.region.takes_weights {
            vector::dot_magnitudes(x, g)
        } else {
            scaling::norm(g) * scaling::norm(x)
        }
    }

    /// A search that never rises, and may go beyond the target.
    pub(super) fn monotone_search(&mut self) -> Result<bool> {
        let found = self.backtrack(self.current.f)?;
        if found && self.trial.x == self.target {
            self.extrapolate()?;
        }
        Ok(found)
    }

    /// Moves the trial point further along the projected ray from x, until the curvature condition
    /// holds, the set blocks the way, or f rises.
    pub(super) fn extrapolate(&mut self) -> Result<()> {
        let noise = self.noise;
        // A projection leaves rounding along the set's normal, where the slope may be large. But it
        // leaves none in an entry that stays on its bound.
        let Sample { x, g, .. } = &self.current;
        let terms = match self.region {
            Region { is_box: true, .. } => 0.0,
            Region { takes_weights: true, .. } => {
                (0..x.len()).filter(|&j| x[j] != self.trial.x[j]).map(|j| (g[j] * x[j]).abs()).sum()
            }
            _ => self.sensitivity_to_rounding(),
        };
        let slope_noise = ROUNDING * terms;
        let mut further = Sample::default();
        for _ in 0..MOST_EXTRAPOLATIONS {
            let Self { objective, region, current, trial, direction, .. } = self;
            let [before, after] = [&*current, trial].map(|end| end.slope_along(current, trial));
            if before >= -slope_noise || after > CURVATURE_CONDITION * before {
                break;
            }
            let factor = if after > before {
                // The secant's estimate of where the slope vanishes.
                (before / (before - after)).min(100.0)
            } else if before > -noise {
                100.0
            } else {
                4.0
            };
            further.copy_from(trial)?;
            let length = difference(&trial.x, &current.x, direction);
            let is_new = region.step(&current.x, -factor, direction, &mut further.x)?
                && difference(&further.x, &trial.x, direction) > 0.1 * length;
            if !is_new {
                break;
            }
            objective.value(&mut further)?;
            if !(further.f.is_finite()
                && further.f < trial.f + noise
                && objective.gradient(&mut further)?)
            {
                break;
            }
            std::mem::swap(trial, &mut further);
        }
        Ok(())
    }

    /// Looks for α ≤ 1 with f(x + αd) ≤ `reference` + γα·gᵀd, which is test (5) of the paper, by
    /// safeguarded quadratic interpolation. Leaves that point in `trial`, or returns false.
    pub(super) fn backtrack(&mut self, reference: f64) -> Result<bool> {
        let (shortest, longest) = self.options.sigma;
        let Self { objective, current, trial, target, direction, scales, .. } = self;
        let length = difference(target, &current.x, direction);
        let size = if self.region.takes_weights { 0.0 } else { scaling::norm(&current.x) };
        let slope = vector::dot(&current.g, direction).min(0.0);
        let mut alpha = 1.0;
        trial.x.copy_from_slice(target);
        for _ in 0..MOST_BACKTRACKS {
            if alpha * length <= 0.1 * EPS * size || trial.x == current.x {
                break;
            }
            objective.value(trial)?;
            if trial.f.is_finite()
                && trial.f <= reference + self.options.gamma * alpha * slope + self.noise
                && objective.gradient(trial)?
            {
                return Ok(true);
            }
            // A convex function rises by no more than its slope at the end of the step. A far
            // greater rise over a short step is therefore rounding inside the function.
            let rise = trial.f - current.f;
            if alpha == 1.0
                && rise > -10.0 * slope
                && rise <= 1e-3 * (scales.first_value - current.f)
                && (0..direction.len()).all(|j| direction[j].abs() <= 1e-2 * scales.range(j))
                && objective.gradient(trial)?
                && vector::dot(&trial.g, direction) <= -slope
            {
                self.observed_noise = self.observed_noise.max(2.0 * rise);
                return Ok(true);
            }
            // The minimiser of the interpolating parabola, as a share of α.
            let vertex = -0.5 * slope * alpha / (rise - slope * alpha);
            alpha *= if trial.f.is_finite() && vertex > 0.0 && vertex <= longest {
                vertex
            } else if alpha == 1.0 && self.lbfgs.is_some() && !trial.f.is_finite() {
                // Most often it is only the boundary itself that lies outside the domain.
                longest
            } else {
                0.5
            }
            .clamp(shortest, longest);
            trial.x.copy_from_slice(&current.x);
            vector::axpy(alpha, direction, &mut trial.x);
            interrupt::poll(8 * trial.x.len() + 1024)?;
        }
        Ok(false)
    }
}
