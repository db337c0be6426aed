//! What x must satisfy, for the coefficients of the unit columns: bounds, and perhaps a total.

use crate::Result;
use crate::linalg::scaling::{exponent_of, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::runtime::memory;

/// How coefficients of unit columns become the caller's: times `factors`, times 2^(e − `exponents`),
/// where b was divided by 2^e.
#[derive(Clone, Copy)]
pub(super) struct Columns<'a> {
    pub factors: &'a [f64],
    /// Empty if all are zero.
    pub exponents: &'a [i32],
    /// One, or zero for a column that is zero.
    pub live: &'a [f64],
}

impl Columns<'_> {
    #[inline]
    pub fn exponent(&self, j: usize) -> i32 {
        self.exponents.get(j).copied().unwrap_or(0)
    }

    pub fn to_unit(self, j: usize, value: f64, b_exponent: i32) -> f64 {
        times_power_of_two(value, self.exponent(j) - b_exponent) / self.factors[j]
    }
}

/// One item's constraints in the caller's units.
#[derive(Default)]
pub(super) struct Given {
    /// Both empty for x ≥ 0.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub total: Option<f64>,
    /// Empty for a cold start.
    pub start: Vec<f64>,
}

impl Given {
    /// The power of two to divide b by: that of b, unless the constraints force a larger Ax.
    pub fn exponent(&self, columns: Columns<'_>, n: usize, of_b: Option<i32>) -> i32 {
        let size = |j: usize, value: f64| {
            (value != 0.0 && columns.live[j] > 0.0)
                .then(|| exponent_of(value) - exponent_of(columns.factors[j]) + columns.exponent(j))
        };
        let by_bounds = (0..self.lower.len())
            .filter_map(|j| size(j, 0f64.clamp(self.lower[j], self.upper[j])))
            .max();
        let by_total = self.total.and_then(|total| (0..n).filter_map(|j| size(j, total)).min());
        of_b.max(by_bounds).max(by_total).filter(|exponent| exponent.abs() > 130).unwrap_or(0)
    }

    /// Makes bounds hold exactly in `out`, which was converted from `x`.
    pub fn restore_bounds(&self, limits: &Limits, x: &[f64], out: &mut [f64]) {
        for (j, out) in out.iter_mut().enumerate().take(self.lower.len()) {
            *out = match x[j] {
                x if x == limits.lower[j] => self.lower[j],
                x if x == limits.upper[j] => self.upper[j],
                _ => out.clamp(self.lower[j], self.upper[j]),
            };
        }
    }
}

#[derive(Default)]
pub(super) struct Limits {
    /// Padded; both empty for x ≥ 0.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// Σ weightsⱼxⱼ = total.
    pub total: Option<f64>,
    pub weights: Vec<f64>,
    /// The least Σ|xⱼ| over the live columns that the constraints allow.
    pub forced: f64,
}

impl Limits {
    pub fn load(
        &mut self,
        given: &Given,
        columns: Columns<'_>,
        n: usize,
        b_exponent: i32,
    ) -> Result<()> {
        for (bounds, given) in [(&mut self.lower, &given.lower), (&mut self.upper, &given.upper)] {
            memory::refill(bounds, Panel::padded(given.len()), 0.0)?;
            given
                .iter()
                .enumerate()
                .for_each(|(j, &bound)| bounds[j] = columns.to_unit(j, bound, b_exponent));
        }
        self.forced =
            (0..given.lower.len()).map(|j| columns.live[j] * self.clip(j, 0.0).abs()).sum();
        self.total = None;
        if let Some(total) = given.total {
            let least = (0..n).map(|j| columns.exponent(j)).min().unwrap_or(0);
            memory::refill(&mut self.weights, Panel::padded(n), 0.0)?;
            (0..n).for_each(|j| {
                self.weights[j] =
                    times_power_of_two(columns.factors[j], least - columns.exponent(j)).max(1e-280)
            });
            let total = times_power_of_two(total, least - b_exponent);
            self.forced =
                (0..n).map(|j| columns.live[j] * total / self.weights[j]).fold(f64::MAX, f64::min);
            self.total = Some(total);
        }
        Ok(())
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

    /// `value`, or the bound that it is beyond or within `negligible` of.
    #[inline]
    pub fn settle(&self, j: usize, value: f64, negligible: f64) -> f64 {
        let (lower, upper) = self.bounds(j);
        if value <= lower + negligible {
            lower
        } else if value >= upper - negligible {
            upper
        } else {
            value
        }
    }

    /// How hard a pull draws a coefficient in a direction that is open to it. Negative if it
    /// presses on a bound.
    #[inline]
    pub fn violation(&self, j: usize, value: f64, pull: f64) -> f64 {
        let (lower, upper) = self.bounds(j);
        match (value > lower, value < upper) {
            (true, true) => pull.abs(),
            (false, true) => pull,
            (true, false) => -pull,
            (false, false) => f64::NEG_INFINITY,
        }
    }

    /// Clips the n coefficients `x` and scales them to the total. False if nothing is left to scale.
    pub fn make_feasible(&self, x: &mut [f64]) -> bool {
        x.iter_mut()
            .enumerate()
            .for_each(|(j, x)| *x = self.clip(j, if x.abs() < 1e100 { *x } else { 0.0 }));
        let Some(total) = self.total else { return true };
        let factor = total / vector::dot(x, &self.weights);
        vector::scale(if factor.is_finite() { factor } else { 0.0 }, x);
        factor.is_finite() || total == 0.0
    }
}

/// With a total, one positive coefficient is the anchor, and gives up whatever the others take.
/// The others then solve an ordinary problem on the columns own·uⱼ − other·u_anchor.
#[derive(Default)]
pub(super) struct Anchor {
    pub index: usize,
    /// Padded, and both zero at the anchor itself. Elsewhere they add up to one.
    pub own: Vec<f64>,
    pub other: Vec<f64>,
}

impl Anchor {
    /// Prefers a large share of the total, which lasts, on a short column, which cancels little.
    pub fn choose(&mut self, limits: &Limits, x: &[f64]) -> Result<Option<&Self>> {
        if limits.total.is_none() || x.is_empty() {
            return Ok(None);
        }
        let (weights, merit) = (&limits.weights, |j: usize| x[j].sqrt() * limits.weights[j]);
        self.index = (0..x.len()).max_by(|&i, &j| merit(i).total_cmp(&merit(j))).unwrap_or(0);
        memory::refill(&mut self.own, weights.len(), 0.0)?;
        memory::refill(&mut self.other, weights.len(), 0.0)?;
        for j in (0..x.len()).filter(|&j| j != self.index) {
            let inverse = (weights[self.index] + weights[j]).recip();
            (self.own[j], self.other[j]) = (weights[self.index] * inverse, weights[j] * inverse);
        }
        Ok(Some(self))
    }

    /// From values for the unit columns to those for the anchored ones.
    pub fn reduce(&self, values: &mut [f64]) {
        let at_anchor = values[self.index];
        values
            .iter_mut()
            .zip(&self.own)
            .zip(&self.other)
            .for_each(|((value, own), other)| *value = own * *value - other * at_anchor);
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
