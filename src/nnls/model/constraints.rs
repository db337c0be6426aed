//! The bounds lower ≤ x ≤ upper and the optional *total* Σxⱼ = total, with ways to make a point
//! satisfy them.
//!
//! The methods minimise ‖b − Ux‖², where U has columns of unit norm. In those variables the total
//! becomes wᵀx = t, with a weight wⱼ proportional to 1/‖aⱼ‖ for the original column aⱼ.

use super::kkt;
use super::polyhedron::Polyhedron;
use super::scales::Scales;
use crate::Result;
use crate::linalg::scaling::{self, MODERATE_EXPONENT, exponent_of, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::numerics::threshold;
use crate::numerics::tolerances::{LEAST_MAGNITUDE, SOLVE_ROUNDING, UNIT_ROUNDING, WIDEST_RATIO};
use crate::qp::Bounds;
use crate::runtime::memory;

/// The constraints of one problem, in the caller's units.
#[derive(Default)]
pub(crate) struct GivenConstraints {
    /// The bounds of each variable. Both vectors are empty for x ≥ 0.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// The required Σxⱼ, if any.
    pub total: Option<f64>,
    /// Whether the bounds, intersected with those that `subject_to` implies, leave no point.
    pub is_contradictory: bool,
}

impl GivenConstraints {
    /// Adds the bounds and the total that the simple rows of `subject_to` state.
    pub fn intersect(&mut self, polyhedron: &Polyhedron<'_>) -> Result<()> {
        let Self { lower, upper, total, is_contradictory } = self;
        *total = polyhedron.total.map(|total| total.value).or(*total);
        *is_contradictory = polyhedron.is_contradictory;
        if lower.is_empty() && !polyhedron.needs_bounds {
            return Ok(());
        }
        memory::resize(lower, polyhedron.ranges.len(), 0.0)?;
        memory::resize(upper, polyhedron.ranges.len(), f64::INFINITY)?;
        let mut is_orthant = total.is_none_or(|total| total >= 0.0);
        for ((lower, upper), range) in lower.iter_mut().zip(&mut *upper).zip(&polyhedron.ranges) {
            *lower = lower.max(range[0]);
            *upper = upper.min(range[1]);
            *is_contradictory |= !Bounds::reconcile(lower, *upper);
            is_orthant &= *lower == 0.0 && *upper == f64::INFINITY;
        }
        if is_orthant {
            lower.clear();
            upper.clear();
        }
        Ok(())
    }

    /// Whether any variable has a finite bound.
    pub fn has_finite_bound(&self) -> bool {
        self.lower.is_empty() || self.lower.iter().chain(&self.upper).any(|bound| bound.is_finite())
    }

    /// Returns the e for which b is to be divided by 2ᵉ. It is about log₂ of the larger of ‖b‖,
    /// given as `of_b`, and the least term ‖aⱼxⱼ‖ that the constraints force. It is zero if that
    /// size is moderate.
    pub fn exponent(&self, scales: &Scales, of_b: Option<i32>) -> i32 {
        let size = |j: usize, value: f64| {
            (value != 0.0 && scales.nonzero[j] > 0.0).then(|| exponent_of(value) + scales.size(j))
        };
        let nearest_zero = |j: usize| size(j, 0f64.clamp(self.lower[j], self.upper[j]));
        let by_bounds = (0..self.lower.len()).filter_map(nearest_zero).max();
        let total = self.total.filter(|&total| total != 0.0);
        let by_total = total.and_then(|total| Some(exponent_of(total) + scales.least_size()?));
        let largest = of_b.max(by_bounds).max(by_total);
        largest.filter(|exponent| exponent.abs() > MODERATE_EXPONENT).unwrap_or(0)
    }

    /// Whether any x of length n is feasible: Σlower ≤ total ≤ Σupper, to within rounding.
    #[inline]
    pub fn is_feasible(&self, n: usize) -> bool {
        let Some(total) = self.total.filter(|_| !self.is_contradictory) else {
            return !self.is_contradictory;
        };
        let allows = |bounds: &[f64], sign: f64| {
            let rounding = UNIT_ROUNDING * (vector::norm_l1(bounds) + total.abs());
            sign * (vector::sum(bounds) - total) >= -rounding
        };
        (self.lower.is_empty() && n > 0) || (allows(&self.lower, -1.0) && allows(&self.upper, 1.0))
    }

    #[inline]
    pub fn bounds(&self, j: usize) -> [f64; 2] {
        if self.lower.is_empty() { [0.0, f64::INFINITY] } else { [self.lower[j], self.upper[j]] }
    }

    /// Makes the bounds hold exactly in `out`, which is the scaled `x` converted to the caller's
    /// units. A variable that is on a bound in `x` is put exactly on it in `out`.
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

/// The constraint Σ weightsⱼ·xⱼ = value.
#[derive(Clone, Copy)]
pub(crate) struct Total<'a> {
    pub value: f64,
    /// These are positive, and followed by zeros as padding.
    pub weights: &'a [f64],
}

/// The constraints on the coefficients of the unit columns.
#[derive(Default)]
pub(crate) struct Constraints {
    /// The bounds, padded. Both vectors are empty for x ≥ 0.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// The t and w of wᵀx = t.
    total: Option<f64>,
    weights: Vec<f64>,
    /// A lower bound on Σ|xⱼ| over the nonzero columns, for any feasible x.
    pub least_norm_l1: f64,
}

impl Constraints {
    /// Resets the constraints to x ≥ 0.
    pub fn clear(&mut self) {
        self.lower.clear();
        self.upper.clear();
        self.total = None;
        self.least_norm_l1 = 0.0;
    }

    /// Converts `given` for columns with these scales, and a b that was divided by 2^`b_exponent`.
    pub fn load(
        &mut self,
        given: &GivenConstraints,
        scales: &Scales,
        b_exponent: i32,
    ) -> Result<()> {
        for (bounds, given) in [(&mut self.lower, &given.lower), (&mut self.upper, &given.upper)] {
            memory::refill(bounds, Panel::padded(given.len()), 0.0)?;
            for (j, &bound) in given.iter().enumerate() {
                bounds[j] = scales.to_unit(j, bound, b_exponent);
            }
        }
        self.least_norm_l1 =
            (0..given.lower.len()).map(|j| scales.nonzero[j] * self.clip(j, 0.0).abs()).sum();
        self.total = None;
        let Some(total) = given.total else { return Ok(()) };
        let n = scales.len();
        let least = scales.least_exponent();
        memory::refill(&mut self.weights, Panel::padded(n), 0.0)?;
        self.weights[..n].copy_from_slice(&scales.factors[..n]);
        for j in 0..if scales.rescaled { n } else { 0 } {
            let weight = times_power_of_two(scales.factors[j], least - scales.exponents[j]);
            // The floor keeps a column that is vastly longer than the others in the sum.
            self.weights[j] = weight.max(LEAST_MAGNITUDE);
        }
        let total = times_power_of_two(total, least - b_exponent);
        // The total is cheapest on the shortest column, and free on a zero column.
        if n > 0 && scales.count_nonzero() == n {
            let largest = scaling::largest(&self.weights).unwrap_or(f64::INFINITY);
            self.least_norm_l1 = self.least_norm_l1.max(total.abs() / largest);
        }
        self.total = Some(total);
        Ok(())
    }

    #[inline]
    pub fn total(&self) -> Option<Total<'_>> {
        self.total.map(|value| Total { value, weights: &self.weights })
    }

    /// Whether zero is the only feasible point.
    pub fn leave_only_zero(&self) -> bool {
        self.total == Some(0.0) && !self.is_bounded()
    }

    /// Whether explicit bounds replace x ≥ 0.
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

    /// Whether `value` is strictly between the bounds of variable j.
    #[inline]
    pub fn is_inside(&self, j: usize, value: f64) -> bool {
        let (lower, upper) = self.bounds(j);
        lower < value && value < upper
    }

    /// The violation of the KKT conditions by variable j; see [`kkt::violation`].
    #[inline]
    pub fn violation(&self, j: usize, value: f64, descent: f64) -> f64 {
        kkt::violation(value, descent, self.bounds(j))
    }

    /// Puts each of the variables `columns` on any bound that it is beyond or within
    /// `negligible(j)` of, and then restores the total. Returns a bound on the 1-norm of the
    /// change.
    #[inline]
    pub fn snap_to_bounds(
        &self,
        columns: impl Iterator<Item = usize>,
        negligible: impl Fn(usize) -> f64,
        x: &mut [f64],
    ) -> f64 {
        let mut moved = 0.0;
        for j in columns {
            // With a total, a tiny coefficient of a short column can still be much of the sum.
            let negligible = if self.total.is_some() { 0.0 } else { negligible(j) };
            let snapped = match self.bounds(j) {
                (lower, _) if x[j] <= lower + negligible => lower,
                (_, upper) if x[j] >= upper - negligible => upper,
                _ => x[j],
            };
            moved += (std::mem::replace(&mut x[j], snapped) - snapped).abs();
        }
        let Some(Total { value, weights }) = self.total() else { return moved };
        if self.is_bounded() {
            return moved + self.restore_total(x);
        }
        let factor = value / vector::dot(x, weights);
        vector::scale(factor, x);
        moved + (factor - 1.0).abs() * vector::norm_l1(x)
    }

    /// Clips x to its bounds and then meets the total: by scaling x for x ≥ 0, and otherwise by
    /// [`Self::restore_total`]. Returns false if x cannot be scaled because it is zero.
    pub fn make_feasible(&self, x: &mut [f64]) -> bool {
        // Entries beyond `WIDEST_RATIO` are useless as a start, and their squares could overflow.
        let least = if self.is_bounded() { -WIDEST_RATIO } else { 0.0 };
        x.iter_mut().for_each(|x| *x = if (least < *x) & (*x < WIDEST_RATIO) { *x } else { 0.0 });
        for (x, (&lower, &upper)) in x.iter_mut().zip(self.lower.iter().zip(&self.upper)) {
            *x = x.max(lower).min(upper);
        }
        let Some(Total { value, weights }) = self.total() else { return true };
        if self.is_bounded() {
            self.restore_total(x);
            return true;
        }
        let factor = value / vector::dot(x, weights);
        vector::scale(if factor.is_finite() { factor } else { 0.0 }, x);
        factor.is_finite() || value == 0.0
    }

    /// Puts each variable on a bound, or on zero, if it is no further from there than the rounding
    /// of the total explains. Returns the 1-norm of the change.
    fn snap_to_exact_values(&self, weights: &[f64], x: &mut [f64]) -> f64 {
        let of_total = UNIT_ROUNDING * terms_of_total(weights, x);
        // A change beyond this would alter the fit by more than its rounding error.
        let of_fit = SOLVE_ROUNDING * vector::norm_l1(x);
        let mut moved = 0.0;
        for (j, x) in x.iter_mut().enumerate().filter(|&(j, _)| weights[j] > 0.0) {
            let rounding = (of_total / weights[j]).min(of_fit);
            let (lower, upper) = self.bounds(j);
            let places = [lower, upper, self.clip(j, 0.0)];
            if let Some(place) = places.into_iter().find(|place| (*x - place).abs() <= rounding) {
                moved += (std::mem::replace(x, place) - place).abs();
            }
        }
        moved
    }

    /// Adds the deficit t − wᵀx to one variable after another, as far as its bounds allow. Nonzero
    /// variables inside their bounds come first, and none leaves a bound for a deficit that is only
    /// rounding error. Returns a bound on the 1-norm of the change.
    fn restore_total(&self, x: &mut [f64]) -> f64 {
        let Some(Total { value, weights }) = self.total() else { return 0.0 };
        let mut moved = self.snap_to_exact_values(weights, x);
        for leaves_bounds in [false, true, false] {
            let mut missing = value - vector::dot(x, weights);
            let rounding = UNIT_ROUNDING * terms_of_total(weights, x);
            for (j, x) in x.iter_mut().enumerate().filter(|&(j, _)| weights[j] > 0.0) {
                // A long column has a small weight, and would turn a tiny deficit into a large
                // residual.
                let is_worth_it =
                    missing.abs() > if leaves_bounds { rounding } else { 0.125 * rounding };
                if is_worth_it && (leaves_bounds || (self.is_inside(j, *x) && *x != 0.0)) {
                    let wanted = *x + missing / weights[j];
                    let step = self.clip(j, wanted) - *x;
                    *x = self.clip(j, wanted);
                    missing = if *x == wanted { 0.0 } else { missing - step * weights[j] };
                    moved += step.abs();
                }
            }
        }
        moved
    }

    /// Projects x onto the constraints in the Euclidean norm. With a total, entries that are not
    /// `movable` become zero. `kept` is scratch.
    pub fn project(&self, movable: &[bool], x: &mut [f64], kept: &mut Vec<usize>) -> Result<()> {
        let Some(Total { value, weights }) = self.total() else {
            x.iter_mut().enumerate().for_each(|(j, x)| *x = self.clip(j, *x));
            return Ok(());
        };
        x.iter_mut().zip(movable).filter(|each| !each.1).for_each(|each| *each.0 = 0.0);
        let unit = scaling::largest(weights).unwrap_or(1.0).recip();
        let weight = |j: usize| weights[j] * unit;
        threshold::project(x, |j| movable[j], (weight, weight), value * unit, kept)
    }

    /// With a total, sets v ← v − μw, where μ = wᵀv/wᵀw over the `free` variables. For a gradient
    /// v, μ is the least-squares estimate of the total's Lagrange multiplier.
    pub fn remove_multiplier(&self, free: &[bool], v: &mut [f64]) {
        let Some(Total { weights, .. }) = self.total() else { return };
        let free_set = || (0..v.len()).filter(|&j| free[j]);
        let largest_weight = free_set().fold(f64::MIN_POSITIVE, |most, j| weights[j].max(most));
        let along: f64 = free_set().map(|j| weights[j] / largest_weight * v[j]).sum();
        let square: f64 = free_set().map(|j| (weights[j] / largest_weight).powi(2)).sum();
        if square > 0.0 {
            vector::axpy(-along / square / largest_weight, &weights[..v.len()], v);
        }
    }

    /// Returns the multiplier μ of the total at the optimum x, or zero if there is no total, and
    /// sets `descent` ← `descent` − μw.
    pub fn take_multiplier(&self, x: &[f64], descent: &mut [f64]) -> f64 {
        let Some(Total { weights, .. }) = self.total() else { return 0.0 };
        let ratio = |j: usize| descent[j] / weights[j];
        let variables = || 0..x.len();
        // The largest weight divides the rounding of a descent most.
        let free = variables().filter(|&j| self.is_inside(j, x[j]));
        let heaviest = free.reduce(|best, j| if weights[j] > weights[best] { j } else { best });
        // At a vertex, μ is any number from the ratios of the variables that can rise up to those
        // of the variables that can fall.
        let least = || variables().filter(|&j| x[j] < self.bounds(j).1).map(ratio).reduce(f64::max);
        let most = || variables().filter(|&j| x[j] > self.bounds(j).0).map(ratio).reduce(f64::min);
        let multiplier = heaviest.map(ratio).or_else(most).or_else(least).unwrap_or(0.0);
        vector::axpy(-multiplier, &weights[..x.len()], descent);
        multiplier
    }

    /// Adds the same amount to each `free` variable, so that the total holds. Bounds are ignored.
    pub fn spread_total(&self, free: &[bool], x: &mut [f64]) {
        let Some(Total { value, weights }) = self.total() else { return };
        let free_set = || (0..free.len()).filter(|&j| free[j]);
        let each = (value - vector::dot(x, weights)) / free_set().map(|j| weights[j]).sum::<f64>();
        free_set().for_each(|j| x[j] += each);
    }
}

/// Σwⱼ|xⱼ|, to which the rounding error of wᵀx is proportional.
fn terms_of_total(weights: &[f64], x: &[f64]) -> f64 {
    x.iter().zip(weights).map(|(x, weight)| x.abs() * weight).sum()
}
