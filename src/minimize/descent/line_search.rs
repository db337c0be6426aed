//! Step 2: how far to go toward the target.

use super::Descent;
use crate::Result;
use crate::linalg::{scaling, vector};
use crate::minimize::objective::Sample;
use crate::minimize::region::difference;
use crate::numerics::tolerances::EPS;
use crate::runtime::interrupt;

const MOST_BACKTRACKS: usize = 400;

impl Descent<'_> {
    /// The rounding of f, including that which the rounding of x causes.
    pub(crate) fn noise(&self) -> f64 {
        let Sample { x, f, g } = &self.current;
        let terms = if self.region.is_box {
            x.iter().zip(g).map(|(x, g)| (x * g).abs()).sum()
        } else {
            scaling::norm(g) * scaling::norm(x)
        };
        8.0 * EPS * (f.abs() + terms) + self.roughness
    }

    /// A search that never rises, and may go beyond the target.
    pub(crate) fn search_both_ways(&mut self) -> Result<bool> {
        let found = self.line_search(self.current.f)?;
        if found && self.trial.x == self.target {
            self.extend()?;
        }
        Ok(found)
    }

    /// Goes further than a whole step, for as long as the function falls almost as steeply.
    fn extend(&mut self) -> Result<()> {
        const STEEP: f64 = 0.9;
        const MOST_EXTENSIONS: usize = 12;

        let noise = self.noise();
        let rounding = if self.region.is_box {
            0.0
        } else {
            noise - 8.0 * EPS * self.current.f.abs() - self.roughness
        };
        let mut further = self.trial.copy()?;
        for _ in 0..MOST_EXTENSIONS {
            let Self { objective, region, current, trial, direction, .. } = self;
            let length = difference(&trial.x, &current.x, direction);
            let slopes = [&current.g, &trial.g].map(|g| vector::dot(g, direction));
            if slopes[0] >= -rounding || slopes[1] > STEEP * slopes[0] {
                break;
            }
            let factor = if slopes[1] > slopes[0] {
                (slopes[0] / (slopes[0] - slopes[1])).min(100.0)
            } else if slopes[0] > -noise {
                100.0
            } else {
                4.0
            };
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

    /// Test (5) with safeguarded quadratic interpolation. Leaves the accepted point in `trial`.
    pub(crate) fn line_search(&mut self, reference: f64) -> Result<bool> {
        let noise = self.noise();
        let (shortest, longest) = self.options.sigma;
        let Self { objective, current, trial, target, direction, .. } = self;
        let length = difference(target, &current.x, direction);
        let size = if self.region.is_box { 0.0 } else { scaling::norm(&current.x) };
        let slope = vector::dot(&current.g, direction).min(0.0);
        let mut alpha = 1.0;
        trial.x.copy_from_slice(target);
        for _ in 0..MOST_BACKTRACKS {
            if alpha * length <= 0.1 * EPS * size || trial.x == current.x {
                break;
            }
            objective.value(trial)?;
            if trial.f.is_finite()
                && trial.f <= reference + self.options.gamma * alpha * slope + noise
                && objective.gradient(trial)?
            {
                return Ok(true);
            }
            // No convex function rises so far between two such slopes, so this is its own rounding.
            let rise = trial.f - current.f;
            let is_small = length <= 1e-2 * self.largest
                && rise <= 1e-3 * (self.evidence.first_value - current.f);
            if alpha == 1.0
                && is_small
                && rise > -10.0 * slope
                && objective.gradient(trial)?
                && vector::dot(&trial.g, direction) <= -slope
            {
                self.roughness = self.roughness.max(2.0 * rise);
                return Ok(true);
            }
            let vertex = -0.5 * slope * alpha / (trial.f - current.f - slope * alpha);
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
