//! Removes the equality constraint wᵀx = t, with w > 0, from min ‖b − Ux‖² by eliminating one
//! variable.
//!
//! With xₑ eliminated, a step s in variable j ≠ e changes xⱼ by ownⱼ·s and xₑ by −otherⱼ·s, where
//! ownⱼ = wₑ/(wₑ + wⱼ) and otherⱼ = wⱼ/(wₑ + wⱼ). That leaves wᵀx unchanged. So the other variables
//! solve a problem with bounds alone, on the *reduced columns* ownⱼ·uⱼ − otherⱼ·uₑ, for as long as
//! xₑ stays within its bounds.

use crate::Result;
use crate::nnls::model::constraints::{Constraints, Total};
use crate::numerics::tolerances::WIDEST_RATIO;
use crate::runtime::memory;
use crate::runtime::simd::arch;

/// The eliminated variable, and the coefficients of the reduced columns.
#[derive(Default)]
pub(crate) struct Elimination {
    /// The index e.
    pub index: usize,
    /// t/wₑ, the value of xₑ where all other variables are zero.
    pub vertex: f64,
    /// Both vectors are padded, and zero at e. Elsewhere they add up to one.
    pub own: Vec<f64>,
    pub other: Vec<f64>,
}

impl Elimination {
    /// Eliminates the variable that maximises √(distance to its bounds)·wⱼ. A variable far from its
    /// bounds stays free for longer, and a large weight (a short column) limits cancellation.
    /// Returns `None` if there is no equality constraint.
    ///
    /// `find_descent` writes the negative gradient d at x, which is needed only if every variable
    /// is on a bound.
    pub fn choose(
        &mut self,
        constraints: &Constraints,
        x: &[f64],
        find_descent: impl FnOnce(&mut [f64]) -> Result<()>,
    ) -> Result<Option<&Self>> {
        let Some(Total { value, weights }) = constraints.total().filter(|_| !x.is_empty()) else {
            return Ok(None);
        };
        let slack = |j: usize| {
            let (lower, upper) = constraints.bounds(j);
            // Caps the distance to an infinite bound, so that the score stays finite.
            (x[j] - lower).min(upper - x[j]).min(WIDEST_RATIO.powi(2))
        };
        let n = x.len();
        self.index =
            last_best(n, |j| if slack(j) > 0.0 { slack(j).sqrt() * weights[j] } else { 0.0 });
        if constraints.is_bounded() && slack(self.index) <= 0.0 {
            // The multiplier of the equality is then any number in an interval whose ends are
            // ratios dⱼ/wⱼ. This picks the variable at an end of it, if it has one.
            memory::refill(&mut self.own, weights.len(), 0.0)?;
            find_descent(&mut self.own)?;
            let can_fall = |j: usize| x[j] > constraints.lower[j];
            let rate = |j: usize| self.own[j] / weights[j];
            self.index = if (0..x.len()).any(can_fall) {
                last_best(n, |j| if can_fall(j) { -rate(j) } else { f64::NEG_INFINITY })
            } else {
                last_best(n, rate)
            };
        }
        self.vertex = value / weights[self.index];
        memory::refill(&mut self.own, weights.len(), 0.0)?;
        memory::refill(&mut self.other, weights.len(), 0.0)?;
        let eliminated = weights[self.index];
        for ((own, other), weight) in self.own.iter_mut().zip(&mut self.other).zip(&weights[..n]) {
            let inverse = (eliminated + weight).recip();
            (*own, *other) = (eliminated * inverse, weight * inverse);
        }
        (self.own[self.index], self.other[self.index]) = (0.0, 0.0);
        Ok(Some(self))
    }

    /// Turns the inner products of a vector with the columns uⱼ into those with the reduced
    /// columns.
    pub fn reduce(&self, values: &mut [f64]) {
        let at_eliminated = values[self.index];
        for ((value, own), other) in values.iter_mut().zip(&self.own).zip(&self.other) {
            *value = own * *value - other * at_eliminated;
        }
    }

    /// Turns row j of UᵀU into that of the reduced columns' Gram matrix, given row e of UᵀU.
    pub fn reduce_gram_row(&self, j: usize, eliminated_row: &[f64], row: &mut [f64]) {
        reduce_gram_row(self, j, eliminated_row, row);
    }

    /// Turns a step on the reduced columns `support` into the changes of their xⱼ, and returns the
    /// change of xₑ.
    pub fn expand(&self, support: &[usize], step: &mut [f64]) -> f64 {
        let mut decrease = 0.0;
        for (&j, step) in support.iter().zip(step) {
            decrease += self.other[j] * *step;
            *step *= self.own[j];
        }
        -decrease
    }
}

/// The last j < n with the greatest `merit`.
#[inline(always)]
pub(super) fn last_best(n: usize, merit: impl Fn(usize) -> f64) -> usize {
    let mut best = (0, f64::NEG_INFINITY);
    for j in 0..n {
        let merit = merit(j);
        if merit >= best.1 {
            best = (j, merit);
        }
    }
    best.0
}

/// The kernel of [`Elimination::reduce_gram_row`].
#[pulp::with_simd(reduce_gram_row = arch())]
#[inline(always)]
fn reduce_gram_row_with<'a, S: pulp::Simd>(
    _simd: S,
    elimination: &'a Elimination,
    j: usize,
    eliminated_row: &'a [f64],
    row: &'a mut [f64],
) {
    let Elimination { index, own, other, .. } = elimination;
    let (own_j, other_j) = (own[j], other[j]);
    let at_eliminated = own_j * row[*index] - other_j * eliminated_row[*index];
    for (((entry, cross), own), other) in row.iter_mut().zip(eliminated_row).zip(own).zip(other) {
        *entry = own * (own_j * *entry - other_j * cross) - other * at_eliminated;
    }
}
