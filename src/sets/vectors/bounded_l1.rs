//! The ℓ1 ball within a box: Σ|yⱼ| ≤ radius and lower ≤ y ≤ upper.
//!
//! With weights w, the projection is a soft threshold and then a clip:
//! yⱼ = clip(sign(xⱼ)·max(|xⱼ| − τ/wⱼ, 0)), for the least τ ≥ 0 that meets the radius. Each |yⱼ| is
//! a piecewise linear function of τ with two breakpoints. A search by medians among those finds τ in
//! linear time (Brucker, Oper. Res. Lett. 3, 1984).

use super::box_set::clip;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{ATTAINABLE, MOST_RESCALINGS, TOLERANCE};
use crate::runtime::{interrupt, memory};
use crate::sets::{BoxSet, ConvexSet, Projected, Scratch};
use crate::{Result, Status};

/// The intersection of an ℓ1 ball and a box.
pub(crate) struct BoundedL1 {
    pub radius: f64,
    pub bounds: BoxSet,
}

/// The function |yⱼ| = clip(`magnitude` − τ·`rate`, `range`).
#[derive(Clone, Copy)]
struct Entry {
    magnitude: f64,
    rate: f64,
    range: [f64; 2],
}

impl Entry {
    fn at(self, threshold: f64) -> f64 {
        clip(self.magnitude - threshold * self.rate, self.range)
    }

    /// The τ at which it leaves the top of its range, and the τ at which it reaches the bottom.
    fn breakpoints(self) -> [f64; 2] {
        [self.range[1], self.range[0]].map(|end| (self.magnitude - end) / self.rate)
    }
}

#[derive(Default)]
struct Workspace {
    entries: Vec<Entry>,
    /// The entries that have a breakpoint within the interval that holds τ.
    undecided: Vec<Entry>,
    values: Vec<f64>,
}

impl Workspace {
    /// Σ|yⱼ| at τ = 0.
    fn sum(&mut self) -> Result<f64> {
        self.values.clear();
        memory::extend(&mut self.values, self.entries.iter().map(|entry| entry.at(0.0)))?;
        Ok(vector::sum(&self.values))
    }

    /// The τ within `interval` at which Σ|yⱼ| = radius, and whether it is accurate: the sum is
    /// linear around it, and subtracting it cancels nothing that is larger than the radius.
    fn threshold(&mut self, radius: f64, mut interval: [f64; 2]) -> Result<(f64, bool)> {
        let Self { entries, undecided, values } = self;
        undecided.clear();
        memory::extend(undecided, entries.iter().copied())?;
        // Within the interval, the entries that are decided exceed the radius by excess − τ·slope.
        let (mut excess, mut slope) = (-radius, 0.0);
        loop {
            values.clear();
            memory::reserve(values, 2 * undecided.len())?;
            undecided.retain(|entry| {
                let (breakpoints, before) = (entry.breakpoints(), values.len());
                values.extend(breakpoints.iter().filter(|&&t| interval[0] < t && t < interval[1]));
                if values.len() > before {
                    return true;
                } else if breakpoints[0] >= interval[1] {
                    excess += entry.range[1];
                } else if breakpoints[1] <= interval[0] {
                    excess += entry.range[0];
                } else {
                    excess += entry.magnitude;
                    slope += entry.rate;
                }
                false
            });
            interrupt::poll(16 * undecided.len())?;
            if values.is_empty() {
                let root = if excess == 0.0 { 0.0 } else { excess / slope };
                let threshold = clip(root, interval);
                return Ok((threshold, threshold == root && excess.abs() <= radius));
            }
            let middle = values.len() / 2;
            let median = *values.select_nth_unstable_by(middle, f64::total_cmp).1;
            let rest: f64 = undecided.iter().map(|entry| entry.at(median)).sum();
            interval[usize::from(excess - median * slope + rest <= 0.0)] = median;
        }
    }
}

impl BoundedL1 {
    fn project(
        &self,
        x: &mut [f64],
        weights: Option<&[f64]>,
        shape: &[usize],
        work: &mut Workspace,
    ) -> Result<Status> {
        let least = weights.map_or(1.0, scaling::least_nonzero);
        work.entries.clear();
        memory::reserve(&mut work.entries, x.len())?;
        self.bounds.zip(shape, x.iter_mut().enumerate(), |(j, x), bounds| {
            let range = [clip(0.0, bounds).abs(), clip(*x, bounds).abs()];
            let rate = weights.map_or(1.0, |weights| least / weights[j]);
            work.entries.push(Entry { magnitude: x.abs(), rate, range });
            *x = clip(*x, bounds);
        });
        if work.sum()? <= self.radius {
            return Ok(Status::Converged);
        }
        let least_sum: f64 = work.entries.iter().map(|entry| entry.range[0]).sum();
        // A large τ leaves its rounding in the magnitudes. So the search is repeated on what remains
        // of them, where τ may have either sign.
        let mut lowest = 0.0;
        for _ in 0..MOST_RESCALINGS {
            let (threshold, is_accurate) = work.threshold(self.radius, [lowest, f64::INFINITY])?;
            for entry in &mut work.entries {
                entry.magnitude = (-threshold).mul_add(entry.rate, entry.magnitude);
            }
            let is_met = (work.sum()? - self.radius).abs() <= ATTAINABLE * self.radius;
            if is_accurate || is_met || !threshold.is_finite() {
                break;
            }
            lowest = f64::NEG_INFINITY;
        }
        // Adding zero turns −0 into +0.
        x.iter_mut().zip(&work.values).for_each(|(x, value)| *x = value.copysign(*x) + 0.0);
        Ok(if (vector::sum(&work.values) - self.radius).abs() <= TOLERANCE * self.radius {
            Status::Converged
        } else if least_sum > self.radius {
            Status::Infeasible
        } else {
            Status::Stalled
        })
    }
}

impl ConvexSet for BoundedL1 {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|work, _| self.project(x, None, shape, work))
    }

    /// Within the ball the Jacobian is the box's. On its boundary it is diag|s| − ssᵀ/k, where s is
    /// the sign of the k entries of y that are neither zero nor at a bound, and zero elsewhere.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.bounds.differentiate(at, v, scratch)?;
        let mut clipped_sum = 0.0;
        self.bounds.zip(at.shape, at.x.iter(), |&x, bounds| clipped_sum += clip(x, bounds).abs());
        if clipped_sum < self.radius {
            return Ok(Status::Converged);
        }
        scratch.with(|signs: &mut Vec<f64>, _| {
            memory::copy(at.nearest, signs)?;
            self.bounds.zip(at.shape, signs.iter_mut(), |y, [lower, upper]| {
                *y = if lower < *y && *y < upper && *y != 0.0 { y.signum() } else { 0.0 };
            });
            let mean = vector::dot(signs, v) / vector::norm_l1(signs).max(1.0);
            v.iter_mut().zip(signs).for_each(|(v, sign)| *v = sign.abs() * *v - *sign * mean);
            Ok(Status::Converged)
        })
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|work, _| self.project(x, Some(weights), shape, work))
    }
}
