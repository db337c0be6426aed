//! One item's arguments, from the caller's units to those of the methods and back.

use super::constraints::{Constraints, GivenConstraints};
use super::objective::Objective;
use super::penalty::Penalty;
use super::scales::Scales;
use crate::batch::Items;
use crate::error::{require_not_negative, require_ordered};
use crate::linalg::scaling::{self, Magnitude, exponent_of, times_power_of_two};
use crate::nnls::call::request::Request;
use crate::nnls::search::resumable::RuleInputs;
use crate::numerics::tolerances::LEAST_SQUARABLE;
use crate::qp::Bounds;
use crate::runtime::memory;
use crate::{Error, NanPolicy, Result};

#[derive(Default)]
pub(crate) struct ItemParameters {
    pub given: GivenConstraints,
    /// In the caller's units; empty for a cold start.
    pub start: Vec<f64>,
    pub constraints: Constraints,
    /// That of `ridge`, unless that is zero.
    penalty: Penalty,
    pub ridge: f64,
    l1: f64,
    /// The c of the objective; empty if it is zero.
    linear: Vec<f64>,
    /// The `rnorm` that the discrepancy rule aims for.
    target: f64,
    image: Vec<f64>,
    /// The power of two that b was divided by.
    pub exponent: i32,
    b_norm: f64,
}

impl ItemParameters {
    /// Forgets the last call and its matrix.
    #[inline]
    pub fn reset(&mut self, request: &Request<'_>) {
        self.penalty.roughness.clone_from(&request.roughness);
        self.l1 = 0.0;
        self.linear.clear();
        self.given.lower.clear();
        self.given.upper.clear();
        self.given.total = None;
        self.given.is_contradictory = false;
        self.start.clear();
        self.constraints.clear();
        self.ridge = 0.0;
    }

    /// Reads all but b, for a matrix with these scales. Says whether the item is to be solved
    /// rather than skipped.
    #[inline]
    pub fn read(&mut self, request: &Request<'_>, item: usize, data: &Scales) -> Result<bool> {
        let policy = request.options.nan_policy;
        if let Some(given) = &request.total {
            let read = if request.bounds.is_some() { read_number } else { read_not_negative };
            self.given.total = read(given, item, policy)?;
            if self.given.total.is_none() {
                return Ok(false);
            }
        }
        if let Some(given) = &request.ridge {
            let Some(ridge) = read_not_negative(given, item, policy)? else { return Ok(false) };
            self.set_ridge(ridge, data)?;
        }
        for (given, value) in [(&request.l1, &mut self.l1), (&request.target, &mut self.target)] {
            let Some(given) = given else { continue };
            let Some(read) = read_not_negative(given, item, policy)? else { return Ok(false) };
            *value = read;
        }
        self.start.clear();
        if let Some(x0) = &request.x0 {
            memory::resize(&mut self.start, data.len(), 0.0)?;
            if !x0.read_finite(item, &mut self.start, policy)? {
                return Ok(false);
            }
        }
        self.given.is_contradictory = false;
        let Some(bounds) = &request.bounds else {
            self.given.lower.clear();
            self.given.upper.clear();
            return Ok(true);
        };
        let readable = self.read_bounds(bounds, item, data.len(), policy)?;
        if self.l1 > 0.0 && self.given.lower.iter().any(|&lower| lower < 0.0) {
            return Err(Error::invalid("l1", "needs x ≥ 0, but a lower bound is negative"));
        }
        Ok(readable)
    }

    /// Narrows the bounds of n coefficients to these ranges.
    pub fn narrow_bounds(&mut self, ranges: &[[f64; 2]]) -> Result<()> {
        let GivenConstraints { lower, upper, is_contradictory, .. } = &mut self.given;
        if lower.is_empty() {
            if ranges.iter().all(|range| range[0] <= 0.0 && range[1] == f64::INFINITY) {
                return Ok(());
            }
            memory::resize(lower, ranges.len(), 0.0)?;
            memory::resize(upper, ranges.len(), f64::INFINITY)?;
        }
        for ((lower, upper), range) in lower.iter_mut().zip(upper).zip(ranges) {
            *lower = lower.max(range[0]);
            *upper = upper.min(range[1]);
            *is_contradictory |= !Bounds::reconcile(lower, *upper);
        }
        Ok(())
    }

    pub fn set_ridge(&mut self, ridge: f64, data: &Scales) -> Result<()> {
        if std::mem::replace(&mut self.ridge, ridge) != ridge && ridge > 0.0 {
            self.penalty.load(data, ridge)?;
        }
        Ok(())
    }

    /// Follows a change of the matrix, whose scales are now these.
    pub fn rescale(&mut self, data: &Scales) -> Result<()> {
        if self.ridge > 0.0 { self.penalty.load(data, self.ridge) } else { Ok(()) }
    }

    /// ‖Lx‖ for x in the caller's units.
    pub fn seminorm(&mut self, x: &[f64]) -> Result<f64> {
        match &self.penalty.roughness {
            Some(l) => l.seminorm(x, &mut self.image),
            None => Ok(scaling::norm(x)),
        }
    }

    /// For a rule, given the size of b and the rows that have weight.
    pub fn rule_inputs(&self, data: &Scales, size: Magnitude, rows: usize) -> RuleInputs {
        let b_norm = times_power_of_two(size.norm, size.exponent);
        RuleInputs { b_norm, rows, target: self.target, range: self.range_of_ridges(data) }
    }

    fn range_of_ridges(&self, data: &Scales) -> Option<[i32; 2]> {
        let of_l = |j: usize| self.penalty.roughness.as_ref().map_or(1.0, |l| l.norms[j]);
        let penalised = (0..data.len()).filter(|&j| of_l(j) > 0.0 && data.nonzero[j] > 0.0);
        let sizes = penalised.map(|j| 2 * (data.size(j) - exponent_of(of_l(j))));
        sizes.fold(None, |range, size| {
            Some(range.map_or([size; 2], |[least, most]| [size.min(least), size.max(most)]))
        })
    }

    fn read_bounds(
        &mut self,
        bounds: &[Items<'_>; 2],
        item: usize,
        n: usize,
        policy: NanPolicy,
    ) -> Result<bool> {
        let GivenConstraints { lower, upper, .. } = &mut self.given;
        for (bound, out) in bounds.iter().zip([&mut *lower, &mut *upper]) {
            memory::resize(out, n.max(1), 0.0)?;
            bound.read(item, out);
            let first = out[0];
            out[bound.columns().max(1)..].fill(first);
            out.truncate(n);
        }
        for (j, (&lower, &upper)) in lower.iter().zip(upper.iter()).enumerate() {
            if (lower.is_nan() || upper.is_nan()) && policy != NanPolicy::Raise {
                return Ok(false);
            }
            let batched = &bounds[usize::from(!bounds[0].is_batch())];
            require_ordered(lower, upper)
                .map_err(|error| error.at([batched.index(item), vec![j]].concat()))?;
        }
        Ok(true)
    }

    #[inline]
    pub fn scales<'a>(&'a self, data: &'a Scales) -> &'a Scales {
        if self.ridge > 0.0 { &self.penalty.scales } else { data }
    }

    /// What makes the stored columns of A the data part of the unit columns.
    #[inline]
    pub fn data_factors<'a>(&'a self, data: &'a Scales) -> &'a [f64] {
        if self.ridge > 0.0 { &self.penalty.data_factors } else { &data.factors }
    }

    /// Whether there is more than x ≥ 0.
    #[inline]
    pub fn is_constrained(&self) -> bool {
        !self.given.lower.is_empty() || self.given.total.is_some()
    }

    /// Fixes the units, given the size of b, and rescales the vectors that are in b's units.
    #[inline]
    pub fn set_units<const N: usize>(
        &mut self,
        data: &Scales,
        size: Magnitude,
        vectors: [&mut [f64]; N],
    ) -> Result<()> {
        self.exponent = size.exponent;
        self.b_norm = size.norm;
        if self.is_constrained() {
            let scales = if self.ridge > 0.0 { &self.penalty.scales } else { data };
            let of_b = (size.norm > 0.0).then(|| size.exponent + exponent_of(size.norm));
            self.exponent = self.given.exponent(scales, of_b);
            self.b_norm = times_power_of_two(size.norm, size.exponent - self.exponent);
            vectors
                .into_iter()
                .for_each(|vector| scaling::shift(vector, size.exponent - self.exponent));
            self.constraints.load(&self.given, scales, self.exponent)?;
        } else {
            self.constraints.clear();
        }
        self.linear.clear();
        // With a total the term is a constant.
        if self.l1 > 0.0 && self.given.total.is_none() { self.set_linear(data) } else { Ok(()) }
    }

    fn set_linear(&mut self, data: &Scales) -> Result<()> {
        // A larger linear term would hold its coefficient on a bound no harder, and has no square.
        let scales = if self.ridge > 0.0 { &self.penalty.scales } else { data };
        let own = exponent_of(self.l1);
        let half = times_power_of_two(self.l1, -own - 1);
        memory::resize(&mut self.linear, scales.factors.len(), 0.0)?;
        for j in 0..scales.len() {
            let exponent = own - self.exponent - scales.exponents[j];
            self.linear[j] =
                times_power_of_two(half * scales.factors[j], exponent).min(LEAST_SQUARABLE.recip());
        }
        Ok(())
    }

    #[inline]
    pub fn objective<'a, M>(
        &'a self,
        matrix: M,
        data: &'a Scales,
        b: &'a [f64],
    ) -> Objective<'a, M> {
        let penalty = (self.ridge > 0.0).then_some(&self.penalty);
        let linear = (!self.linear.is_empty()).then_some(&self.linear[..]);
        Objective { matrix, penalty, linear, scales: self.scales(data), b, b_norm: self.b_norm }
    }

    /// x ← the start, which need not be feasible.
    #[inline]
    pub fn write_start(&self, data: &Scales, x: &mut [f64]) {
        x.fill(0.0);
        for (j, &start) in self.start.iter().enumerate() {
            x[j] = self.scales(data).to_unit(j, start, self.exponent);
        }
    }

    /// out ← x in the caller's units. If a coefficient then leaves the range of `f64`, x becomes
    /// the point that is really returned, and the answer is false.
    #[inline]
    pub fn write_answer(&self, data: &Scales, x: &mut [f64], out: &mut [f64]) -> bool {
        let scales = self.scales(data);
        for ((out, x), factor) in out.iter_mut().zip(x.iter()).zip(&scales.factors) {
            *out = x * factor;
        }
        let exact =
            !(self.exponent != 0 || scales.rescaled) || self.restore_exponents(scales, x, out);
        self.given.restore_bounds(&self.constraints, x, out);
        exact
    }

    #[cold]
    fn restore_exponents(&self, scales: &Scales, x: &mut [f64], out: &mut [f64]) -> bool {
        let mut exact = true;
        for (j, out) in out.iter_mut().enumerate() {
            let scaled = *out;
            let exponent = self.exponent - scales.exponents[j];
            *out = times_power_of_two(scaled, exponent).clamp(f64::MIN, f64::MAX);
            let kept = times_power_of_two(*out, -exponent);
            if kept != scaled {
                x[j] = kept / scales.factors[j];
                exact = false;
            }
        }
        exact
    }

    /// Bounds in the caller's units, which come before the rounding of a row's.
    pub fn clip(&self, out: &mut [f64]) {
        let GivenConstraints { lower, upper, .. } = &self.given;
        for (j, x) in out.iter_mut().enumerate() {
            *x = if lower.is_empty() { x.max(0.0) } else { x.clamp(lower[j], upper[j]) };
        }
    }

    /// Whether the bounds allow the total.
    #[inline]
    pub fn is_feasible(&self, n: usize) -> bool {
        self.given.is_feasible(n)
    }

    /// A residual's norm in the caller's units.
    #[inline]
    pub fn rnorm(&self, rnorm: f64) -> f64 {
        times_power_of_two(rnorm, self.exponent)
    }
}

/// An item's value of a scalar argument, or `None` to skip it.
pub(crate) fn read_number(
    given: &Items<'_>,
    item: usize,
    policy: NanPolicy,
) -> Result<Option<f64>> {
    let mut value = [0.0];
    Ok(given.read_finite(item, &mut value, policy)?.then_some(value[0]))
}

fn read_not_negative(given: &Items<'_>, item: usize, policy: NanPolicy) -> Result<Option<f64>> {
    let checked =
        read_number(given, item, policy)?.map(|value| require_not_negative(given.name, value));
    checked.transpose().map_err(|error| error.at(given.index(item)))
}
