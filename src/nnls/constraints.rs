//! What x must satisfy: bounds, and perhaps a total.

use super::kkt;
use super::scales::Scales;
use crate::Result;
use crate::linalg::scaling::{self, MODERATE_EXPONENT, exponent_of, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::runtime::memory;

/// Keeps a column that is vastly longer than the others in the sum.
const LEAST_WEIGHT: f64 = 1e-280;
/// Coefficients of a start beyond this are no guide, and their squares could overflow.
const LARGEST_START: f64 = 1e100;

/// One item's constraints in the caller's units.
#[derive(Default)]
pub(super) struct Given {
    /// Both empty for x ≥ 0.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub total: Option<f64>,
}

impl Given {
    /// The power of two to divide b by: that of b, unless the constraints force a larger Ax.
    pub fn exponent(&self, scales: &Scales, of_b: Option<i32>) -> i32 {
        let size = |j: usize, value: f64| {
            (value != 0.0 && scales.live[j] > 0.0).then(|| exponent_of(value) + scales.size(j))
        };
        let nearest_zero = |j: usize| size(j, 0f64.clamp(self.lower[j], self.upper[j]));
        let by_bounds = (0..self.lower.len()).filter_map(nearest_zero).max();
        let by_total =
            self.total.and_then(|total| (0..scales.len()).filter_map(|j| size(j, total)).min());
        let largest = of_b.max(by_bounds).max(by_total);
        largest.filter(|exponent| exponent.abs() > MODERATE_EXPONENT).unwrap_or(0)
    }

    /// Makes bounds hold exactly in `out`, which was converted from `x`.
    pub fn restore_bounds(&self, constraints: &Constraints, x: &[f64], out: &mut [f64]) {
        for (j, out) in out.iter_mut().enumerate().take(self.lower.len()) {
            *out = match x[j] {
                x if x == constraints.lower[j] => self.lower[j],
                x if x == constraints.upper[j] => self.upper[j],
                _ => out.clamp(self.lower[j], self.upper[j]),
            };
        }
    }
}

/// Σ weightsⱼxⱼ = value.
#[derive(Clone, Copy)]
pub(super) struct Total<'a> {
    pub value: f64,
    /// Positive, and padded.
    pub weights: &'a [f64],
}

/// The constraints on the coefficients of the unit columns.
#[derive(Default)]
pub(super) struct Constraints {
    /// Padded; both empty for x ≥ 0.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    total: Option<f64>,
    weights: Vec<f64>,
    /// The least Σ|xⱼ| over the live columns that they allow.
    pub forced: f64,
}

impl Constraints {
    /// Becomes x ≥ 0.
    pub fn clear(&mut self) {
        self.lower.clear();
        self.upper.clear();
        self.total = None;
        self.forced = 0.0;
    }

    pub fn load(&mut self, given: &Given, scales: &Scales, b_exponent: i32) -> Result<()> {
        for (bounds, given) in [(&mut self.lower, &given.lower), (&mut self.upper, &given.upper)] {
            memory::refill(bounds, Panel::padded(given.len()), 0.0)?;
            for (j, &bound) in given.iter().enumerate() {
                bounds[j] = scales.to_unit(j, bound, b_exponent);
            }
        }
        self.forced =
            (0..given.lower.len()).map(|j| scales.live[j] * self.clip(j, 0.0).abs()).sum();
        self.total = None;
        let Some(total) = given.total else { return Ok(()) };
        let n = scales.len();
        let least = scales.exponents.iter().copied().min().unwrap_or(0);
        memory::refill(&mut self.weights, Panel::padded(n), 0.0)?;
        for j in 0..n {
            let weight = times_power_of_two(scales.factors[j], least - scales.exponents[j]);
            self.weights[j] = weight.max(LEAST_WEIGHT);
        }
        let total = times_power_of_two(total, least - b_exponent);
        let vertices = (0..n).map(|j| scales.live[j] * total / self.weights[j]);
        self.forced = vertices.fold(f64::MAX, f64::min);
        self.total = Some(total);
        Ok(())
    }

    #[inline]
    pub fn total(&self) -> Option<Total<'_>> {
        self.total.map(|value| Total { value, weights: &self.weights })
    }

    /// Whether zero is the only feasible point.
    pub fn leave_only_zero(&self) -> bool {
        self.total == Some(0.0)
    }

    #[inline]
    pub fn is_bounded(&self) -> bool {
        !self.lower.is_empty()
    }

    #[inline]
    pub fn bounds(&self, j: usize) -> (f64, f64) {
        if self.is_bounded() { (self.lower[j], self.upper[j]) } else { (0.0, f64::INFINITY) }
    }

    #[inline]
    pub fn clip(&self, j: usize, value: f64) -> f64 {
        let (lower, upper) = self.bounds(j);
        value.max(lower).min(upper)
    }

    #[inline]
    pub fn is_inside(&self, j: usize, value: f64) -> bool {
        let (lower, upper) = self.bounds(j);
        lower < value && value < upper
    }

    /// See [`kkt::violation`].
    #[inline]
    pub fn violation(&self, j: usize, value: f64, pull: f64) -> f64 {
        kkt::violation(value, pull, self.bounds(j))
    }

    /// Puts the coefficients `columns` on any bound that they are beyond, or within `negligible(j)`
    /// of, and restores a total. Returns how far that moved them.
    #[inline]
    pub fn settle(
        &self,
        columns: impl Iterator<Item = usize>,
        negligible: impl Fn(usize) -> f64,
        x: &mut [f64],
    ) -> f64 {
        let mut moved = 0.0;
        for j in columns {
            // With a total, a tiny coefficient of a short column can still be much of the sum.
            let negligible = if self.total.is_some() { 0.0 } else { negligible(j) };
            let settled = match self.bounds(j) {
                (lower, _) if x[j] <= lower + negligible => lower,
                (_, upper) if x[j] >= upper - negligible => upper,
                _ => x[j],
            };
            moved += (std::mem::replace(&mut x[j], settled) - settled).abs();
        }
        let Some(Total { value, weights }) = self.total() else { return moved };
        let factor = value / vector::dot(x, weights);
        vector::scale(factor, x);
        moved + (factor - 1.0).abs() * vector::norm_l1(x)
    }

    /// Clips the n coefficients `x` and scales them to the total. False if nothing is left to scale.
    pub fn make_feasible(&self, x: &mut [f64]) -> bool {
        for (j, x) in x.iter_mut().enumerate() {
            *x = self.clip(j, if x.abs() < LARGEST_START { *x } else { 0.0 });
        }
        let Some(Total { value, weights }) = self.total() else { return true };
        let factor = value / vector::dot(x, weights);
        vector::scale(if factor.is_finite() { factor } else { 0.0 }, x);
        factor.is_finite() || value == 0.0
    }

    /// Projects x, by Michelot's method if there is a total. Then entries that are not `movable`
    /// become zero, and those that reach zero cease to be movable.
    pub fn project(&self, movable: &mut [bool], x: &mut [f64]) {
        let Some(Total { value, weights }) = self.total() else {
            return x.iter_mut().enumerate().for_each(|(j, x)| *x = self.clip(j, *x));
        };
        let unit = scaling::largest(weights).unwrap_or(1.0).recip();
        let mut settled = false;
        while !std::mem::replace(&mut settled, true) {
            let open = || (0..x.len()).filter(|&j| movable[j]);
            let excess = open().map(|j| weights[j] * x[j]).sum::<f64>() - value;
            let square: f64 = open().map(|j| (weights[j] * unit).powi(2)).sum();
            for j in 0..x.len() {
                x[j] = if movable[j] {
                    x[j] - excess * unit / square * (weights[j] * unit)
                } else {
                    0.0
                };
                if x[j] < 0.0 {
                    x[j] = 0.0;
                    movable[j] = false;
                    settled = false;
                }
            }
        }
    }

    /// With a total, subtracts the multiple of its weights that leaves `v` orthogonal to them on
    /// the `free` columns.
    pub fn remove_multiplier(&self, free: &[bool], v: &mut [f64]) {
        let Some(Total { weights, .. }) = self.total() else { return };
        let face = || (0..v.len()).filter(|&j| free[j]);
        let heaviest = face().fold(f64::MIN_POSITIVE, |most, j| weights[j].max(most));
        let along: f64 = face().map(|j| weights[j] / heaviest * v[j]).sum();
        let square: f64 = face().map(|j| (weights[j] / heaviest).powi(2)).sum();
        if square > 0.0 {
            vector::axpy(-along / square / heaviest, &weights[..v.len()], v);
        }
    }

    /// Spreads over the `free` columns whatever x lacks of a total.
    pub fn spread_total(&self, free: &[bool], x: &mut [f64]) {
        let Some(Total { value, weights }) = self.total() else { return };
        let face = || (0..free.len()).filter(|&j| free[j]);
        let each = (value - vector::dot(x, weights)) / face().map(|j| weights[j]).sum::<f64>();
        face().for_each(|j| x[j] += each);
    }
}

/// With a total, one positive coefficient is the anchor, and gives up whatever the others take.
/// The others then solve an ordinary problem on the columns own·uⱼ − other·u_anchor.
#[derive(Default)]
pub(super) struct Anchor {
    pub index: usize,
    /// Its coefficient where it holds the whole total.
    pub vertex: f64,
    /// Padded, and both zero at the anchor itself. Elsewhere they add up to one.
    pub own: Vec<f64>,
    pub other: Vec<f64>,
}

impl Anchor {
    /// Prefers a large share of the total, which lasts, on a short column, which cancels little.
    pub fn choose(&mut self, constraints: &Constraints, x: &[f64]) -> Result<Option<&Self>> {
        let Some(Total { value, weights }) = constraints.total().filter(|_| !x.is_empty()) else {
            return Ok(None);
        };
        let merit = |j: usize| x[j].sqrt() * weights[j];
        self.index = (0..x.len()).max_by(|&i, &j| merit(i).total_cmp(&merit(j))).unwrap_or(0);
        self.vertex = value / weights[self.index];
        memory::refill(&mut self.own, weights.len(), 0.0)?;
        memory::refill(&mut self.other, weights.len(), 0.0)?;
        for j in (0..x.len()).filter(|&j| j != self.index) {
            let inverse = (weights[self.index] + weights[j]).recip();
            self.own[j] = weights[self.index] * inverse;
            self.other[j] = weights[j] * inverse;
        }
        Ok(Some(self))
    }

    /// From values for the unit columns to those for the anchored ones.
    pub fn reduce(&self, values: &mut [f64]) {
        let at_anchor = values[self.index];
        for ((value, own), other) in values.iter_mut().zip(&self.own).zip(&self.other) {
            *value = own * *value - other * at_anchor;
        }
    }

    /// Turns a step on the anchored columns `support` into one of their coefficients, and returns
    /// that of the anchor.
    pub fn expand(&self, support: &[usize], step: &mut [f64]) -> f64 {
        let mut given_up = 0.0;
        for (&j, step) in support.iter().zip(step) {
            given_up += self.other[j] * *step;
            *step *= self.own[j];
        }
        -given_up
    }
}
