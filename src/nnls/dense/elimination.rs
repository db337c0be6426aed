//! A total, eliminated.

use crate::Result;
use crate::nnls::model::constraints::{Constraints, Total};
use crate::numerics::tolerances::WIDEST_RATIO;
use crate::runtime::memory;

/// With a total, one coefficient is the anchor, and gives up whatever the others take.
/// The others then solve an ordinary problem on the columns own·uⱼ − other·u_anchor.
#[derive(Default)]
pub(crate) struct Elimination {
    pub index: usize,
    /// Its coefficient where it holds the whole total.
    pub vertex: f64,
    /// Padded, and both zero at the anchor itself. Elsewhere they add up to one.
    pub own: Vec<f64>,
    pub other: Vec<f64>,
}

impl Elimination {
    /// Prefers much room to its bounds, which lasts, on a short column, which cancels little.
    /// `find_pull` writes the pull at x, which is needed only if every coefficient is on a bound.
    pub fn choose(
        &mut self,
        constraints: &Constraints,
        x: &[f64],
        find_descent: impl FnOnce(&mut [f64]) -> Result<()>,
    ) -> Result<Option<&Self>> {
        let Some(Total { value, weights }) = constraints.total().filter(|_| !x.is_empty()) else {
            return Ok(None);
        };
        let best = |merit: &dyn Fn(usize) -> f64| {
            (0..x.len()).max_by(|&i, &j| merit(i).total_cmp(&merit(j))).unwrap_or(0)
        };
        let slack = |j: usize| {
            let (lower, upper) = constraints.bounds(j);
            (x[j] - lower).min(upper - x[j]).min(WIDEST_RATIO.powi(2))
        };
        self.index = best(&|j| slack(j).sqrt() * weights[j]);
        if constraints.is_bounded() && slack(self.index) <= 0.0 {
            // The multiplier is then any in an interval. This finds an end of it, if it has one.
            memory::refill(&mut self.own, weights.len(), 0.0)?;
            find_descent(&mut self.own)?;
            let can_fall = |j: usize| x[j] > constraints.lower[j];
            let rate = |j: usize| self.own[j] / weights[j];
            self.index = if (0..x.len()).any(can_fall) {
                best(&|j| if can_fall(j) { -rate(j) } else { f64::NEG_INFINITY })
            } else {
                best(&rate)
            };
        }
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
        let at_eliminated = values[self.index];
        for ((value, own), other) in values.iter_mut().zip(&self.own).zip(&self.other) {
            *value = own * *value - other * at_eliminated;
        }
    }

    /// Turns a step on the anchored columns `support` into one of their coefficients, and returns
    /// that of the anchor.
    pub fn expand(&self, support: &[usize], step: &mut [f64]) -> f64 {
        let mut decrease = 0.0;
        for (&j, step) in support.iter().zip(step) {
            decrease += self.other[j] * *step;
            *step *= self.own[j];
        }
        -decrease
    }
}
