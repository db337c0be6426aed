//! When a descent has converged.
//!
//! The rule compares changes of f with each other, so it depends neither on the origin nor on the
//! units of any unknown. It has two parts.
//!
//! 1. The method's model predicts that f can still fall by δ. With a scale F for f, the
//!    `optimality` √(2δ/F) must be at most `tol`, or else rounding must have stopped all progress.
//!    Near a minimum f − f* is quadratic in the error of x, so √(2δ/F) is that error as a share of
//!    the distance over which f rises by F. [`Scales`] computes it.
//! 2. A model knows only the curvature that its steps have met. So the [`probe`]s, which assume no
//!    curvature, must also fail to lower f by more than its rounding and a thousandth of `tol`·F.
//!
//! [`progress`] keeps the best point, and tells when progress has stopped.

pub(crate) mod probe;
pub(crate) mod progress;

use super::objective::Sample;
use crate::Result;
use crate::linalg::scaling;
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;

/// The least share of |f| that F may be. A start that is nearly optimal has fallen by little, and
/// should not have to gain as many digits as a cold one.
pub(crate) const LEAST_SHARE: f64 = 1e-6;
/// If |f| is at most this many times δ, the minimum value is taken to be zero.
const VANISHING: f64 = 100.0;

/// What a method's model says of the way from x to the minimum.
#[derive(Clone, Copy)]
pub(crate) struct Estimate {
    /// δ, the fall of f.
    pub decrease: f64,
    /// The length of the way, relative to the sizes of [`Scales::size`].
    pub relative_step: f64,
}

impl Estimate {
    /// The relative step if it leads from the value f to zero, and otherwise infinity.
    pub fn step_to_zero(self, f: f64) -> f64 {
        if f.abs() <= VANISHING * self.decrease { self.relative_step } else { f64::INFINITY }
    }
}

/// What the iterates have shown of the scales of f and of each unknown.
pub(crate) struct Scales {
    pub first_value: f64,
    /// The size of the terms that cancel in f, as far as its rounding shows them.
    pub cancelled: f64,
    /// The least and the greatest value that each unknown has had.
    intervals: Vec<[f64; 2]>,
    /// For each unknown, the greatest |yⱼ|/√(|gᵀs| + |(g + y)ᵀs|) over the steps s that changed the
    /// gradient from g to g + y. For a convex quadratic with Hessian H it is at most √Hⱼⱼ, since the
    /// sum is at least sᵀy. Unlike sᵀy, the sum does not vanish beside a saddle.
    curvature_roots: Vec<f64>,
}

impl Scales {
    pub fn new(start: &Sample) -> Result<Self> {
        Ok(Self {
            first_value: start.f,
            cancelled: 0.0,
            intervals: memory::collect(start.x.iter().map(|&x| [x, x]))?,
            curvature_roots: memory::zeros(start.x.len())?,
        })
    }

    /// Takes in one step.
    pub fn record(&mut self, from: &Sample, to: &Sample) {
        for ([least, greatest], &x) in self.intervals.iter_mut().zip(&to.x) {
            (*least, *greatest) = (least.min(x), greatest.max(x));
        }
        let slopes = to.slope_along(from, to).abs() + from.slope_along(from, to).abs();
        let factor = slopes.sqrt().recip();
        if factor.is_finite() {
            for (root, (after, before)) in
                self.curvature_roots.iter_mut().zip(to.g.iter().zip(&from.g))
            {
                *root = root.max((after - before).abs() * factor);
            }
        }
    }

    /// F: the smaller of |f| and the fall of f since the start. A constant added to f enlarges only
    /// the first, and a distant start only the second.
    pub fn of_value(&self, f: f64) -> f64 {
        (self.first_value - f).min(f.abs()).max(LEAST_SHARE * f.abs().max(self.cancelled))
    }

    /// The width of the interval in which unknown j has moved.
    pub fn range(&self, j: usize) -> f64 {
        self.intervals[j][1] - self.intervals[j][0]
    }

    /// The largest of those widths.
    pub fn widest_range(&self) -> f64 {
        self.intervals.iter().map(|[least, greatest]| greatest - least).fold(0.0, f64::max)
    }

    /// The size of unknown j, whose value is x: the smaller of |x| and its range. An offset
    /// enlarges only the first, and a distant start only the second.
    fn size(&self, j: usize, x: f64) -> f64 {
        x.abs().max(EPS * self.range(j)).min(self.range(j))
    }

    /// The norm of the sizes of all unknowns.
    pub fn total_size(&self, x: &[f64]) -> Result<f64> {
        Ok(scaling::norm(&memory::collect(x.iter().enumerate().map(|(j, &x)| self.size(j, x)))?))
    }

    /// The largest change of an unknown from x to `target`, as a share of that unknown's size.
    pub fn relative_step(&self, x: &[f64], target: &[f64]) -> f64 {
        let shares = (0..x.len()).map(|j| (target[j] - x[j]).abs() / self.size(j, x[j]));
        // An unknown that has never moved and does not move now gives NaN, which `max` ignores.
        shares.fold(0.0, f64::max)
    }

    /// How far unknown j must move alone for its slope and curvature to change f by about `change`.
    /// Zero if it has neither.
    pub fn natural_length(&self, j: usize, slope: f64, change: f64) -> f64 {
        let length = change / (change.sqrt() * self.curvature_roots[j]).hypot(slope);
        if length.is_finite() { length } else { 0.0 }
    }

    /// √(2δ/F). If the minimum value is zero, δ and F vanish together. Then the fall since the start
    /// takes the place of F, and as that may be huge, the relative step in x must be as small.
    pub fn optimality(&self, f: f64, estimate: Estimate) -> f64 {
        if estimate.decrease == 0.0 {
            return 0.0;
        }
        let by_value = (2.0 * estimate.decrease / self.of_value(f)).sqrt();
        let by_fall = (f / (self.first_value - f)).abs().sqrt();
        by_value.min(by_fall.max(estimate.step_to_zero(f))).min(1e3)
    }
}
