//! Step 1 of the descent: the target x + d, from a spectral step or from the quasi-Newton model.

use super::{Descent, Source};
use crate::Result;
use crate::linalg::{scaling, vector};
use crate::minimize::MinimizeMethod;
use crate::minimize::lbfgs::Lbfgs;
use crate::minimize::objective::Sample;
use crate::minimize::region::difference;
use crate::minimize::stopping::Estimate;

/// An objective of this crate's own is cheap beside the quasi-Newton model, so it first gets this
/// many spectral steps.
const SPECTRAL_STEPS: usize = 300;
/// It gets none if the scales of its unknowns differ by more than this factor.
const UNEVEN_SCALES: f64 = 10.0;

impl Descent<'_> {
    /// Sets the first spectral step from the change of the gradient over a short, feasible step.
    pub(super) fn choose_first_step(&mut self) -> Result<()> {
        let Sample { x, f, g } = &self.current;
        let slope = Some(scaling::norm(g)).filter(|slope| slope.is_normal()).unwrap_or(1.0);
        // An offset in x inflates the first length, and one in f the second.
        let lengths = [scaling::norm(x).max(self.region.set.extent()), f.abs() / slope];
        let known = || lengths.into_iter().filter(|length| length.is_normal());
        self.start_size = known().reduce(f64::max).unwrap_or(1.0);
        self.largest_norm = scaling::norm(x);
        let precision = self.objective.precision();
        let visible = 1e3 * precision * (f.abs() + vector::dot_magnitudes(x, g)) / slope;
        let length = known().reduce(f64::min).unwrap_or(1.0).max(visible);
        self.steps.start((length / slope).min(f64::MAX), length);
        let short = (7.0 * precision.sqrt() * length).max(visible);
        if self.region.step(x, short / slope, g, &mut self.trial.x)?
            && self.trial.x != *x
            && self.objective.both(&mut self.trial)?
        {
            self.record_step();
            self.steps.start(self.steps.last(), length);
        }
        Ok(())
    }

    /// Sets the target and the noise at x, and estimates the way to the minimum. `None` if a
    /// projection failed.
    pub(super) fn find_direction(&mut self) -> Result<Option<Estimate>> {
        self.update_noise();
        self.start_model_if_due()?;
        let estimate = match self.quasi_newton_direction()? {
            None => self.spectral_direction()?,
            found => found,
        };
        // A step that ends on the boundary can gain more than its curvature shows.
        let Sample { x, g, .. } = &self.current;
        let linear = -vector::offset_dot(g, &self.target, x, 1.0) - self.noise;
        Ok(estimate.map(|found| Estimate { decrease: found.decrease.max(0.5 * linear), ..found }))
    }

    fn start_model_if_due(&mut self) -> Result<()> {
        let roots = if let Source::Crate(roots) = self.source { roots } else { None };
        let is_uneven = |roots: &[f64]| {
            scaling::largest(roots).unwrap_or(0.0) > UNEVEN_SCALES * scaling::least_nonzero(roots)
        };
        let iterations = self.progress.iterations();
        let is_due = match self.options.method {
            _ if self.lbfgs.is_some() || self.inexact.is_some() => false,
            MinimizeMethod::Auto if self.source != Source::User => {
                iterations >= SPECTRAL_STEPS || (iterations == 0 && roots.is_some_and(is_uneven))
            }
            method => matches!(method, MinimizeMethod::Auto | MinimizeMethod::Lbfgs),
        };
        if is_due {
            self.lbfgs = Some(Lbfgs::new(self.steps.last(), roots, self.current.x.len())?);
        }
        Ok(())
    }

    /// `None` if there is no model, or if a projection in its norm failed.
    fn quasi_newton_direction(&mut self) -> Result<Option<Estimate>> {
        let Self { lbfgs: Some(lbfgs), current, region, target, scales, direction, .. } = self
        else {
            return Ok(None);
        };
        let Some(decrease) = lbfgs.direction(current, region, target)? else { return Ok(None) };
        // A set that takes no weights mixes the unknowns, and gives them all the same rounding.
        let relative_step = match region.takes_weights {
            true => scales.relative_step(&current.x, target),
            false => difference(target, &current.x, direction) / scales.total_size(&current.x)?,
        };
        Ok(Some(Estimate { decrease, relative_step }))
    }

    /// The target is P(x − λg) for the spectral step λ. The estimate is for the longest step Λ that
    /// has been measured near x, which stands for the least curvature. Since ‖d‖/λ falls as λ
    /// grows, the step for Λ is no longer than ‖d‖Λ/λ, and its decrease is ½‖d‖²Λ/λ².
    fn spectral_direction(&mut self) -> Result<Option<Estimate>> {
        let step = self.steps.last();
        let stretch = self.steps.longest() / step;
        let root_curvature = (stretch / step).sqrt();
        let enough = self.tol() * self.scales.of_value(self.current.f).sqrt() / root_curvature;
        let Self { current, options, region, target, direction, .. } = self;
        let length = match &mut self.inexact {
            Some(inexact) => inexact.direction(current, step, enough, options, region, target)?,
            None => region
                .step(&current.x, step, &current.g, target)?
                .then(|| difference(target, &current.x, direction)),
        };
        let size = self.scales.total_size(&current.x)?;
        Ok(length.map(|length| Estimate {
            decrease: 0.5 * (length * root_curvature).powi(2),
            relative_step: length * stretch / size,
        }))
    }
}
