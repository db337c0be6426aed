//! The verdict on a point at which the method sees no need to go on, or can go no further. The rule
//! is that of [`stopping`](crate::minimize::stopping).

use super::{Descent, Verdict};
use crate::Result;
use crate::linalg::scaling;
use crate::minimize::region::difference;
use crate::minimize::stopping::probe::{Finding, Levels, MOST_PROBES, Probes};
use crate::minimize::stopping::{Estimate, LEAST_SHARE};
use crate::numerics::tolerances::{ATTAINABLE, EPS, HARMLESS_CANCELLATION};
use crate::runtime::memory;

impl Descent<'_> {
    /// `tol`, raised to what a function that computes in single precision can reach.
    pub(super) fn tol(&self) -> f64 {
        let precision = self.objective.precision();
        self.options.tol.max(if precision > EPS { 100.0 * precision } else { 0.0 })
    }

    /// Probes around x, which has this estimate and optimality.
    pub(super) fn judge(&mut self, estimate: Estimate, optimality: f64) -> Result<Verdict> {
        if self.current.f > self.progress.best.f + HARMLESS_CANCELLATION * self.noise {
            return Ok(Verdict::AboveEarlierIterate);
        }
        let tol = self.tol();
        let is_stationary = optimality <= tol;
        if !is_stationary && estimate.decrease > self.noise {
            self.noise = self.noise.max(self.measure_noise()?);
        }
        let f = self.current.f;
        let scale = self.scales.of_value(f).max(self.noise / LEAST_SHARE).max(f64::MIN_POSITIVE);
        // A fall that the model predicts and the tolerance allows is no evidence against x.
        let allowed = if is_stationary { 10.0 * estimate.decrease } else { 0.0 };
        // An error of `tol` in x changes f by tol²·F, but a fall below tol·F/1000 is not worth a search.
        let threshold = tol * tol.max(1e-3) + (self.noise + allowed) / scale;
        // A slope r along a direction of curvature κ lets f fall by r²/2κ, so the less slope is
        // dismissed, the smaller the curvatures that are covered. But such a direction shows only
        // once the stiffer ones have been probed, which takes up to a probe for each unknown.
        let dismissed = if self.current.x.len() <= MOST_PROBES { 0.1 * tol } else { 100.0 * tol };
        let negligible = threshold.max(dismissed.min(1e-3));
        let finding = self.probe(Levels { scale, threshold, negligible })?;
        // Where no progress is possible, it suffices that the value is within `tol`.
        let is_negligible = estimate.decrease <= self.noise.max(tol * self.scales.of_value(f))
            || estimate.step_to_zero(f) <= tol;
        Ok(match finding {
            Finding::Lower(lower) => {
                self.trial = lower;
                self.extrapolate()?;
                if let Some(lbfgs) = &mut self.lbfgs {
                    lbfgs.soften(&self.current, &self.trial, 1.0);
                }
                Verdict::LowerTrial
            }
            Finding::Inconclusive if !(is_stationary || is_negligible) => Verdict::Stalled,
            _ if is_stationary => Verdict::Converged(optimality),
            _ => {
                // Rounding has ended the descent, and may be all that is left of f and of some
                // unknowns. The step beside the whole of x still means something.
                let step = difference(&self.target, &self.current.x, &mut self.direction);
                let size = scaling::norm(&self.current.x).max(self.scales.widest_range());
                Verdict::Converged(optimality.min(step / size))
            }
        })
    }

    /// The rounding error of f, from how it changes over a few units in the last place of x. That
    /// shows cancellation inside the function, which neither its value nor its gradient does.
    fn measure_noise(&mut self) -> Result<f64> {
        let Self { current, target, trial, objective, .. } = self;
        let x = &current.x;
        let shares = (0..x.len()).map(|j| ATTAINABLE * x[j].abs() / (target[j] - x[j]).abs());
        let share = shares.filter(|&share| share > 0.0).fold(1.0, f64::min);
        let mut largest = 0.0f64;
        for multiple in 1..=4 {
            let theta = f64::from(multiple) * share.min(0.2);
            (0..x.len()).for_each(|j| trial.x[j] = x[j] + theta * (target[j] - x[j]));
            objective.value(trial)?;
            if trial.f.is_finite() {
                let predicted = current.slope_along(current, trial);
                largest = largest.max((trial.f - current.f - predicted).abs());
            }
        }
        Ok(8.0 * largest)
    }

    /// Probes in two sets of units. The first takes for each unknown the longest length that the
    /// whole descent suggests, so that no slope is dismissed too soon. But that turns stiff unknowns
    /// into stiff directions, so if it is inconclusive, the second takes their lengths near x.
    fn probe(&mut self, levels: Levels) -> Result<Finding> {
        let Self { current: at, scales, region, objective, .. } = self;
        let n = at.x.len();
        let mut sizes = memory::collect((0..n).map(|j| at.x[j].abs().max(scales.range(j))))?;
        let largest = scaling::largest(&sizes).filter(|&size| size > 0.0);
        let largest = largest.unwrap_or(region.set.extent().max(1.0));
        sizes.iter_mut().filter(|size| **size == 0.0).for_each(|size| *size = largest);
        if !region.takes_weights {
            sizes.fill(largest);
            return Probes::new(at, region, levels, &sizes, &sizes)?.run(objective);
        }
        let mut search = |change: f64, range_share: f64| {
            let lengths = memory::collect((0..n).map(|j| {
                let natural = scales.natural_length(j, at.g[j], change);
                let length = natural.max(range_share * scales.range(j));
                if length > 0.0 { length } else { sizes[j] }
            }))?;
            Probes::new(at, region, levels, &lengths, &sizes)?.run(objective)
        };
        Ok(match search(levels.scale.max(scales.first_value - at.f), 1.0)? {
            Finding::Inconclusive => match search(levels.scale, 0.0)? {
                Finding::Minimum => Finding::Inconclusive,
                other => other,
            },
            decided => decided,
        })
    }
}
