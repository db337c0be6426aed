//! The continuous quadratic knapsack problem: the τ for which yⱼ = clip(xⱼ − τ·dⱼ) sum to a total,
//! for positive rates dⱼ and ranges that are not negative.
//!
//! Each yⱼ is a piecewise linear function of τ with two breakpoints. A search by medians among those
//! finds τ in linear time (Brucker, Oper. Res. Lett. 3, 1984). A large τ leaves its rounding in y, so
//! τ·d is subtracted from x, and the search is repeated on what remains.

use crate::linalg::vector;
use crate::linalg::vector::clip;
use crate::numerics::tolerances::{EPS, MOST_RESCALINGS, ROUNDING, TOLERANCE};
use crate::runtime::{interrupt, memory};
use crate::{Result, Status};

/// The function yⱼ = clip(`value` − τ·`rate`, `range`).
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub value: f64,
    pub rate: f64,
    pub range: [f64; 2],
}

impl Entry {
    fn at(self, threshold: f64) -> f64 {
        clip(self.value - threshold * self.rate, self.range)
    }

    /// The τ at which it leaves the top of its range, and the τ at which it reaches the bottom.
    fn breakpoints(self) -> [f64; 2] {
        [self.range[1], self.range[0]].map(|end| (self.value - end) / self.rate)
    }
}

/// The entries of one problem, with storage for the search.
#[derive(Default)]
pub(super) struct Knapsack {
    pub entries: Vec<Entry>,
    /// The entries that have a breakpoint within the interval that holds τ.
    undecided: Vec<Entry>,
    /// y after [`Self::sum`] or [`Self::solve`]. The search keeps breakpoints here.
    pub values: Vec<f64>,
}

impl Knapsack {
    /// Σyⱼ at τ = 0.
    pub fn sum(&mut self) -> Result<f64> {
        self.values.clear();
        memory::extend(&mut self.values, self.entries.iter().map(|entry| entry.at(0.0)))?;
        Ok(vector::sum(&self.values))
    }

    /// Sets `values` to y, given that τ ≥ `lowest`. It changes the entries.
    pub fn solve(&mut self, total: f64, mut lowest: f64) -> Result<Status> {
        let mut last_error = f64::INFINITY;
        for _ in 0..MOST_RESCALINGS {
            let (threshold, is_accurate) = self.threshold(total, [lowest, f64::INFINITY])?;
            for entry in &mut self.entries {
                entry.value = (-threshold).mul_add(entry.rate, entry.value);
            }
            let error = (self.sum()? - total).abs();
            if error <= 2.0 * EPS * total {
                return Ok(Status::Converged);
            }
            let has_gained = error < 0.5 * std::mem::replace(&mut last_error, error);
            let is_rounding = error <= if is_accurate { TOLERANCE } else { ROUNDING } * total;
            if (is_rounding && !has_gained) || !threshold.is_finite() {
                break;
            }
            lowest = f64::NEG_INFINITY;
        }
        let least_sum: f64 = self.entries.iter().map(|entry| entry.range[0]).sum();
        Ok(if (self.sum()? - total).abs() <= TOLERANCE * total {
            Status::Converged
        } else if least_sum > total {
            Status::Infeasible
        } else {
            Status::Stalled
        })
    }

    /// The τ within `interval` at which Σyⱼ = total, and whether it is accurate: the sum is
    /// linear around it, and subtracting it cancels nothing that is larger than the total.
    fn threshold(&mut self, total: f64, mut interval: [f64; 2]) -> Result<(f64, bool)> {
        let Self { entries, undecided, values } = self;
        undecided.clear();
        memory::extend(undecided, entries.iter().copied())?;
        // Within the interval, the entries that are decided add up to sum − τ·slope.
        let (mut sum, mut slope) = (0.0, 0.0);
        loop {
            values.clear();
            memory::reserve(values, 2 * undecided.len())?;
            undecided.retain(|entry| {
                let (breakpoints, before) = (entry.breakpoints(), values.len());
                values.extend(breakpoints.iter().filter(|&&t| interval[0] < t && t < interval[1]));
                if values.len() > before {
                    return true;
                } else if breakpoints[0] >= interval[1] {
                    sum += entry.range[1];
                } else if breakpoints[1] <= interval[0] {
                    sum += entry.range[0];
                } else {
                    sum += entry.value;
                    slope += entry.rate;
                }
                false
            });
            interrupt::poll(16 * undecided.len())?;
            if values.is_empty() {
                let excess = sum - total;
                let root = if excess == 0.0 { 0.0 } else { excess / slope };
                let threshold = clip(root, interval);
                return Ok((threshold, threshold == root && excess.abs() <= total));
            }
            let middle = values.len() / 2;
            let median = *values.select_nth_unstable_by(middle, f64::total_cmp).1;
            let rest: f64 = undecided.iter().map(|entry| entry.at(median)).sum();
            interval[usize::from(sum - median * slope + rest <= total)] = median;
        }
    }
}
