//! The parameters of one problem of a batch, and the conversion between the caller's units and
//! those of the methods.
//!
//! The caller's problem is min ‖Ax − b‖² + ridge·‖Lx‖² + l1·Σxⱼ. The methods see min ‖b − Ux‖² +
//! 2cᵀx, where U is (A; √ridge·L) with its columns scaled to unit norm, and b is divided by a power
//! of two that keeps squares in range. Throughout, `data` holds the column norms of A alone.

use super::constraints::{Constraints, GivenConstraints};
use super::objective::Objective;
use super::penalty::Penalty;
use super::polyhedron::Polyhedron;
use super::scales::Scales;
use crate::batch::Items;
use crate::error::{require_not_negative, require_ordered};
use crate::linalg::scaling::{self, Magnitude, exponent_of, times_power_of_two};
use crate::nnls::call::request::Request;
use crate::nnls::search::resumable::RuleInputs;
use crate::numerics::tolerances::LEAST_SQUARABLE;
use crate::runtime::memory;
use crate::{Error, NanPolicy, Result};

/// Everything that defines one problem except A and b.
#[derive(Default)]
pub(crate) struct ItemParameters {
    /// The constraints in the caller's units.
    pub given: GivenConstraints,
    /// Whether the bounds of `given` have been read, and are the same for all problems of the call.
    has_common_bounds: bool,
    /// The starting point in the caller's units; empty for a cold start.
    pub start: Vec<f64>,
    /// The constraints in the units of the methods, as of the last [`Self::set_units`].
    pub constraints: Constraints,
    /// The rows √ridge·L. They are out of date while `ridge` is zero.
    penalty: Penalty,
    pub ridge: f64,
    pub l1: f64,
    /// The c of the objective; empty if it is zero.
    linear: Vec<f64>,
    /// The `rnorm` that the discrepancy rule aims for.
    target: f64,
    /// Scratch for Lx.
    image: Vec<f64>,
    /// b was divided by 2^`exponent`.
    pub exponent: i32,
    /// ‖b‖ after that division.
    b_norm: f64,
}

impl ItemParameters {
    /// Forgets the last call and its matrix.
    #[inline]
    pub fn reset(&mut self, request: &Request<'_>) {
        self.penalty.roughness.clone_from(&request.roughness);
        self.l1 = 0.0;
        self.has_common_bounds = false;
        self.linear.clear();
        self.given.lower.clear();
        self.given.upper.clear();
        self.given.total = None;
        self.given.is_contradictory = false;
        self.start.clear();
        self.constraints.clear();
        self.ridge = 0.0;
    }

    /// Reads and checks the parameters of problem number `item`. Returns false if it is to be
    /// skipped because one of them is NaN.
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
        if !self.has_common_bounds && !self.read_constraints(request, item, data.len())? {
            return Ok(false);
        }
        let has_negative_bound = || self.given.lower.iter().any(|&lower| lower < 0.0);
        if self.l1 > 0.0 && !self.given.is_contradictory && has_negative_bound() {
            return Err(Error::invalid("l1", "needs x ≥ 0, but a lower bound is negative"));
        }
        Ok(true)
    }

    /// Reads the bounds of n variables, and adds the simple rows of `subject_to`. Returns false if
    /// the problem is to be skipped.
    fn read_constraints(&mut self, request: &Request<'_>, item: usize, n: usize) -> Result<bool> {
        self.given.is_contradictory = false;
        self.given.lower.clear();
        self.given.upper.clear();
        if let Some(bounds) = &request.bounds
            && !self.read_bounds(bounds, item, n, request.options.nan_policy)?
        {
            return Ok(false);
        }
        if let Some(polyhedron) = &request.polyhedron {
            self.given.intersect(polyhedron)?;
        }
        let bounds = request.bounds.as_deref().into_iter().flatten();
        self.has_common_bounds = bounds.chain(request.total.as_deref()).all(Items::is_shared);
        Ok(true)
    }

    /// Replaces the bounds of this problem, to which those of `subject_to` are added.
    pub fn set_bounds(
        &mut self,
        request: &Request<'_>,
        lower: &[f64],
        upper: &[f64],
    ) -> Result<()> {
        self.has_common_bounds = false;
        memory::copy(lower, &mut self.given.lower)?;
        memory::copy(upper, &mut self.given.upper)?;
        request.polyhedron.as_ref().map_or(Ok(()), |polyhedron| self.given.intersect(polyhedron))
    }

    /// Changes the ridge, and with it the norms of the stacked columns.
    pub fn set_ridge(&mut self, ridge: f64, data: &Scales) -> Result<()> {
        if std::mem::replace(&mut self.ridge, ridge) != ridge && ridge > 0.0 {
            self.penalty.load(data, ridge)?;
        }
        Ok(())
    }

    /// Recomputes the penalty after the column norms of A have changed to `data`.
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

    /// Collects what a ridge rule needs, given the size of b and the number of rows of nonzero
    /// weight.
    pub fn rule_inputs(&self, data: &Scales, size: Magnitude, rows: usize) -> RuleInputs {
        let b_norm = times_power_of_two(size.norm, size.exponent);
        RuleInputs { b_norm, rows, target: self.target, range: self.range_of_ridges(data) }
    }

    /// The least and the greatest log₂(‖aⱼ‖²/‖lⱼ‖²), roughly, over the j for which the columns of
    /// both A and L are nonzero. At that ridge the two parts of column j have equal norms.
    fn range_of_ridges(&self, data: &Scales) -> Option<[i32; 2]> {
        let of_l = |j: usize| self.penalty.roughness.as_ref().map_or(1.0, |l| l.norms[j]);
        let penalised = (0..data.len()).filter(|&j| of_l(j) > 0.0 && data.nonzero[j] > 0.0);
        let sizes = penalised.map(|j| 2 * (data.size(j) - exponent_of(of_l(j))));
        sizes.fold(None, |range, size| {
            Some(range.map_or([size; 2], |[least, most]| [size.min(least), size.max(most)]))
        })
    }

    /// Reads both bounds for n variables, repeating a scalar, and checks that they are ordered.
    /// Returns false if the problem is to be skipped because one is NaN.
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

    /// The norms of the stacked columns (A; √ridge·L).
    #[inline]
    pub fn scales<'a>(&'a self, data: &'a Scales) -> &'a Scales {
        if self.ridge > 0.0 { &self.penalty.scales } else { data }
    }

    /// The factors that turn the stored columns of A into the upper block of U.
    #[inline]
    pub fn data_factors<'a>(&'a self, data: &'a Scales) -> &'a [f64] {
        if self.ridge > 0.0 { &self.penalty.data_factors } else { &data.factors }
    }

    /// Whether there are explicit bounds or a total, rather than just x ≥ 0.
    #[inline]
    pub fn is_constrained(&self) -> bool {
        !self.given.lower.is_empty() || self.given.total.is_some()
    }

    /// Chooses the power of two that b is divided by, and converts the constraints and l1 to match.
    /// `size` describes b as it stands. Each of `vectors` is proportional to b, and is rescaled if
    /// the constraints call for another power.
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
        // With Σxⱼ fixed, l1·Σxⱼ is a constant.
        if self.l1 > 0.0 && self.given.total.is_none() { self.set_linear(data) } else { Ok(()) }
    }

    /// Sets cⱼ = l1/(2·2^`exponent`·‖stacked column j‖).
    fn set_linear(&mut self, data: &Scales) -> Result<()> {
        let scales = if self.ridge > 0.0 { &self.penalty.scales } else { data };
        let own = exponent_of(self.l1);
        let half = times_power_of_two(self.l1, -own - 1);
        memory::resize(&mut self.linear, scales.factors.len(), 0.0)?;
        for j in 0..scales.len() {
            let exponent = own - self.exponent - scales.exponents[j];
            // The cap already holds a variable on its bound, and keeps cⱼ² in range.
            self.linear[j] =
                times_power_of_two(half * scales.factors[j], exponent).min(LEAST_SQUARABLE.recip());
        }
        Ok(())
    }

    /// The scaled objective for this matrix and the scaled b.
    #[inline]
    pub fn objective<'a, M>(
        &'a self,
        matrix: M,
        data: &'a Scales,
        b: &'a [f64],
    ) -> Objective<'a, M> {
        let penalty = (self.ridge > 0.0).then_some(&self.penalty);
        let linear = (!self.linear.is_empty()).then_some(&self.linear[..]);
        Objective {
            matrix,
            gram: None,
            penalty,
            linear,
            scales: self.scales(data),
            b,
            b_norm: self.b_norm,
        }
    }

    /// Sets x to the starting point in the units of the methods. It need not be feasible.
    #[inline]
    pub fn write_start(&self, data: &Scales, x: &mut [f64]) {
        x.fill(0.0);
        for (j, &start) in self.start.iter().enumerate() {
            x[j] = self.scales(data).to_unit(j, start, self.exponent);
        }
    }

    /// Sets `out` to x in the caller's units. Returns false if an entry overflows or underflows; x
    /// is then changed to match the point that is really returned.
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

    /// Applies the powers of two for [`Self::write_answer`], and returns whether that was exact.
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

    /// Converts the multipliers of the simple rows to the caller's units, and writes them. `descent`
    /// and `of_total` are as for [`Polyhedron::write_simple_multipliers`], but for half the scaled
    /// objective, whose columns had these `scales`. x is in the caller's units.
    #[inline]
    pub fn write_simple_multipliers(
        &self,
        polyhedron: &Polyhedron<'_>,
        scales: &Scales,
        (descent, of_total): (impl Fn(usize) -> f64, f64),
        x: &[f64],
        out: &mut [f64],
    ) {
        let convert = |value: f64, own: i32| times_power_of_two(2.0 * value, self.exponent + own);
        let descent = |j: usize| convert(descent(j) / scales.factors[j], scales.exponents[j]);
        // The methods leave out l1·Σxⱼ under a total, whose multiplier takes up its gradient.
        let of_total = convert(of_total, scales.least_exponent()) - self.l1;
        polyhedron.write_simple_multipliers(x, descent, of_total, out);
    }

    /// Whether any x of length n satisfies both the bounds and the total.
    #[inline]
    pub fn is_feasible(&self, n: usize) -> bool {
        self.given.is_feasible(n)
    }

    /// Converts the norm of a scaled residual to the caller's units.
    #[inline]
    pub fn rnorm(&self, rnorm: f64) -> f64 {
        times_power_of_two(rnorm, self.exponent)
    }
}

/// Reads one problem's value of a scalar argument. `None` means that the problem is to be skipped.
pub(crate) fn read_number(
    given: &Items<'_>,
    item: usize,
    policy: NanPolicy,
) -> Result<Option<f64>> {
    let mut value = [0.0];
    Ok(given.read_finite(item, &mut value, policy)?.then_some(value[0]))
}

/// As [`read_number`], but a negative value is an error.
fn read_not_negative(given: &Items<'_>, item: usize, policy: NanPolicy) -> Result<Option<f64>> {
    let checked =
        read_number(given, item, policy)?.map(|value| require_not_negative(given.name, value));
    checked.transpose().map_err(|error| error.at(given.index(item)))
}
