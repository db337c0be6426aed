//! The spectral step length λ = sᵀs/sᵀy of Barzilai and Borwein (IMA J. Numer. Anal. 8, 1988), for
//! a step s over which the gradient changed by y. It is one over the curvature along s.

use std::collections::VecDeque;

use crate::linalg::{scaling, vector};
use crate::minimize::objective::Sample;
use crate::minimize::region::difference;
use crate::minimize::stopping::Scales;
use crate::numerics::tolerances::EPS;

/// How many steps count as recent.
const RECENT: usize = 10;

#[derive(Clone, Copy)]
struct Step {
    length: f64,
    /// Whether it comes from a positive curvature, measured across more than rounding.
    is_measured: bool,
}

#[derive(Default)]
pub(crate) struct SpectralSteps {
    /// The user's λ_min and λ_max.
    bounds: Option<(f64, f64)>,
    /// Without those and without curvature, λ‖g‖ is at most this many times the problem's size.
    furthest: f64,
    /// The size of the problem, until x has moved further than that.
    first_size: f64,
    /// The newest last.
    recent: VecDeque<Step>,
    /// The longest measured step since x came near `neighbourhood`. It is kept beyond the recent
    /// steps because directions of low curvature show rarely.
    longest_measured: f64,
    neighbourhood: Vec<f64>,
}

impl SpectralSteps {
    pub fn new(bounds: Option<(f64, f64)>, furthest: f64) -> Self {
        Self { bounds, furthest, ..Self::default() }
    }

    /// Forgets all steps, and starts from this one, on a problem of about this size.
    pub fn start(&mut self, length: f64, size: f64) {
        let length = self.bounds.map_or(length, |(least, most)| length.clamp(least, most));
        self.recent = [Step { length, is_measured: false }].into();
        self.first_size = size;
        self.longest_measured = 0.0;
    }

    pub fn last(&self) -> f64 {
        self.recent[self.recent.len() - 1].length
    }

    /// The step that the least curvature seen near x would give.
    pub fn longest(&self) -> f64 {
        self.recent.iter().fold(self.longest_measured, |most, step| most.max(step.length))
    }

    /// Adds the spectral step between two samples. `work` is overwritten.
    pub fn record(&mut self, from: &Sample, to: &Sample, scales: &Scales, work: &mut Vec<f64>) {
        let moved = difference(&to.x, &from.x, work);
        let norm = scaling::norm(&to.x);
        let travelled = scales.widest_range() * (to.x.len() as f64).sqrt();
        let size = norm.min(travelled).max(self.first_size.min(norm)).max(moved);
        scaling::normalise(work);
        let curvature = vector::offset_dot(work, &to.g, &from.g, 1.0) / moved;
        let last = self.last();
        // The step with which the gradient would cross the whole problem.
        let across = (size / scaling::norm(&to.g)).min(1e290);
        let length = match self.bounds {
            _ if moved == 0.0 => last,
            Some((least, most)) if curvature > 0.0 || most.is_finite() => {
                curvature.max(0.0).recip().clamp(least, most)
            }
            // A very long step is projected with little accuracy, so it is reached by degrees.
            _ if curvature > 0.0 => {
                curvature.recip().min(1e6 * last.max(across)).min(1e12 * across)
            }
            _ => (10.0 * last.max(across)).min(self.furthest * across),
        };
        if self.recent.len() == RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back(Step {
            length: if length > 0.0 { length } else { last },
            is_measured: curvature > 0.0 && moved > 1e3 * EPS * norm,
        });
        if self.neighbourhood.is_empty()
            || difference(&to.x, &self.neighbourhood, work) > 0.5 * size
        {
            self.neighbourhood.clone_from(&to.x);
            self.longest_measured = 0.0;
        }
        let measured = self.recent.iter().filter(|step| step.is_measured);
        self.longest_measured =
            measured.fold(self.longest_measured, |most, step| most.max(step.length));
    }
}
