//! Spectral step lengths, and what they have shown of the function's curvature.

use crate::Result;
use crate::linalg::{scaling, vector};
use crate::minimize::objective::Sample;
use crate::minimize::region::difference;
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;

/// How many steps count as recent.
const RECENT: usize = 10;

#[derive(Clone, Copy)]
struct Step {
    length: f64,
    /// Whether it is one over a curvature, measured across more than rounding.
    measured: bool,
}

#[derive(Default)]
pub(crate) struct Steps {
    bounds: Option<(f64, f64)>,
    /// The most that a step without curvature may be, in units of ‖x‖/‖g‖.
    reach: f64,
    /// The newest last.
    recent: Vec<Step>,
    /// The longest measured step since x was last far from `anchor`. Flat directions show rarely.
    flattest: f64,
    anchor: Vec<f64>,
}

impl Steps {
    pub fn new(bounds: Option<(f64, f64)>, reach: f64, n: usize) -> Result<Self> {
        let mut anchor = memory::zeros(n)?;
        anchor.clear();
        Ok(Self { bounds, reach, anchor, ..Self::default() })
    }

    /// Forgets all steps, and starts again from this one.
    pub fn restart(&mut self, length: f64) {
        let length = self.bounds.map_or(length, |(least, most)| length.clamp(least, most));
        self.recent = vec![Step { length, measured: false }];
        self.flattest = 0.0;
    }

    pub fn last(&self) -> f64 {
        self.recent[self.recent.len() - 1].length
    }

    /// The steps that the steepest and the flattest curvature near x would give.
    pub fn range(&self) -> (f64, f64) {
        self.recent.iter().fold((f64::INFINITY, self.flattest), |(least, most), step| {
            (least.min(step.length), most.max(step.length))
        })
    }

    /// Adds the spectral step sᵀs/sᵀy between two samples. `work` is overwritten.
    pub fn record(&mut self, from: &Sample, to: &Sample, work: &mut Vec<f64>) {
        let moved = difference(&to.x, &from.x, work);
        let size = scaling::norm(&to.x);
        scaling::normalise(work);
        let curvature = vector::offset_dot(work, &to.g, &from.g, 1.0) / moved;
        let last = self.last();
        let across = (size.max(moved) / scaling::norm(&to.g)).min(1e290);
        let length = match self.bounds {
            _ if moved == 0.0 => last,
            Some((least, most)) if curvature > 0.0 || most.is_finite() => {
                curvature.max(0.0).recip().clamp(least, most)
            }
            // A very long step is projected with little accuracy, so it is reached by degrees.
            _ if curvature > 0.0 => {
                curvature.recip().min(1e6 * last.max(across)).min(1e12 * across)
            }
            _ => (10.0 * last.max(across)).min(self.reach * across),
        };
        let step = Step {
            length: if length > 0.0 { length } else { last },
            measured: curvature > 0.0 && moved > 1e3 * EPS * size,
        };
        if self.recent.len() == RECENT {
            self.recent.remove(0);
        }
        self.recent.push(step);
        if self.anchor.is_empty() || difference(&to.x, &self.anchor, work) > 0.5 * size {
            self.anchor.clone_from(&to.x);
            self.flattest = 0.0;
        }
        let measured = self.recent.iter().filter(|step| step.measured);
        self.flattest = measured.fold(self.flattest, |most, step| most.max(step.length));
    }
}
