//! Arithmetic on one SIMD register of `f64`.
//!
//! A *lane* is one element of the register. Most callers solve a different small problem in each
//! lane, so a branch becomes a [`Mask`] and a [`Mask::select`]. Operations act lane by lane, except
//! [`Lanes::largest`], [`Lanes::smallest`], [`Lanes::total`] and [`Mask::any`], which reduce across
//! lanes. With `pulp::Scalar` there is one lane, and the same code solves a single problem.
//!
//! Comparisons, maxima and minima give the same bits on every instruction set, for NaN and signed
//! zeros too. Those of `pulp` do not, so `clippy.toml` forbids them outside this file. What differs
//! is rounding: [`Lanes::total`] sums in an order that depends on the width, and [`Lanes::plus`] and
//! [`Lanes::minus`] round twice with `pulp::Scalar`.
//!
//! Everything here must be inlined into a function that `pulp` dispatched, closures included;
//! otherwise it is compiled without the wide instructions.

use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Neg, Not, Sub};

use pulp::{Scalar, Simd};

/// The most lanes that any instruction set has.
pub const MOST_LANES: usize = 8;

/// One `f64` in each lane, with the token `S` that shows its instruction set to be available.
#[derive(Clone, Copy)]
pub struct Lanes<S: Simd>(S, S::f64s);

/// One boolean in each lane, as a comparison of [`Lanes`] gives.
#[derive(Clone, Copy)]
pub struct Mask<S: Simd>(S, S::m64s);

impl Lanes<Scalar> {
    /// The number in the only lane.
    #[inline(always)]
    pub fn value(self) -> f64 {
        self.1
    }
}

impl<S: Simd> Lanes<S> {
    /// Whether the instructions for [`max`](Self::max) and [`min`](Self::min) are defined as those
    /// are. NEON's return NaN if either argument is NaN, and `pulp::Scalar`'s only if both are.
    const HAS_X86_EXTREMA: bool =
        cfg!(any(target_arch = "x86", target_arch = "x86_64")) && S::F64_LANES > 1;

    #[inline(always)]
    pub fn new(simd: S, register: S::f64s) -> Self {
        Self(simd, register)
    }

    #[inline(always)]
    pub fn register(self) -> S::f64s {
        self.1
    }

    /// Reads the first entries of `values`, one for each lane. Panics if there are too few.
    #[inline(always)]
    pub fn load(simd: S, values: &[f64]) -> Self {
        Self(simd, S::as_simd_f64s(values).0[0])
    }

    /// Writes the lanes to the first entries of `out`. Panics if there are too few.
    #[inline(always)]
    pub fn store(self, out: &mut [f64]) {
        S::as_mut_simd_f64s(out).0[0] = self.1;
    }

    /// Returns Σ xᵢyᵢ in each lane. The sum runs over the length of `x`, which must not be empty.
    #[inline(always)]
    pub fn dot(x: &[Self], y: &[Self]) -> Self {
        let mut sum = x[0] * y[0];
        for (&x, &y) in x[1..].iter().zip(&y[1..]) {
            sum = sum.plus(x, y);
        }
        sum
    }

    /// The maximum across the lanes that are not NaN, or −∞ if there are none. A zero is +0.
    #[inline(always)]
    #[expect(clippy::disallowed_methods, reason = "it sees no NaN, and adding 0 turns −0 into +0")]
    pub fn largest(self) -> f64 {
        self.0.reduce_max_f64s(self.max(self.constant(f64::NEG_INFINITY)).1) + 0.0
    }

    /// The sum across lanes.
    #[inline(always)]
    pub fn total(self) -> f64 {
        self.0.reduce_sum_f64s(self.1)
    }

    /// The minimum across the lanes that are not NaN, or ∞ if there are none. A zero is +0.
    #[inline(always)]
    #[expect(clippy::disallowed_methods, reason = "it sees no NaN, and adding 0 turns −0 into +0")]
    pub fn smallest(self) -> f64 {
        self.0.reduce_min_f64s(self.min(self.constant(f64::INFINITY)).1) + 0.0
    }

    /// Puts `value` in every lane.
    #[inline(always)]
    pub fn splat(simd: S, value: f64) -> Self {
        Self(simd, simd.splat_f64s(value))
    }

    /// Puts `value` in every lane. `self` only supplies the instruction set.
    #[inline(always)]
    pub fn constant(self, value: f64) -> Self {
        Self::splat(self.0, value)
    }

    #[inline(always)]
    pub fn as_slice(&self) -> &[f64] {
        bytemuck::cast_slice(std::slice::from_ref(&self.1))
    }

    #[inline(always)]
    pub fn as_mut_slice(&mut self) -> &mut [f64] {
        bytemuck::cast_slice_mut(std::slice::from_mut(&mut self.1))
    }

    /// Returns self + a·b, with one rounding where the instruction set has a fused multiply-add.
    #[inline(always)]
    pub fn plus(self, a: Self, b: Self) -> Self {
        Self(self.0, self.0.mul_add_e_f64s(a.1, b.1, self.1))
    }

    /// Returns self − a·b, with one rounding where the instruction set has a fused multiply-add.
    #[inline(always)]
    pub fn minus(self, a: Self, b: Self) -> Self {
        Self(self.0, self.0.negate_mul_add_e_f64s(a.1, b.1, self.1))
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        Self(self.0, self.0.abs_f64s(self.1))
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        Self(self.0, self.0.sqrt_f64s(self.1))
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        self.constant(1.0) / self
    }

    /// Returns `if self > other { self } else { other }` in each lane. So `other` is the result if
    /// either is NaN or both are zeros: `x.max(bound)` replaces a NaN in x, and `bound.max(x)` keeps
    /// it.
    #[inline(always)]
    #[expect(clippy::disallowed_methods, reason = "only where the instruction has this meaning")]
    pub fn max(self, other: Self) -> Self {
        if Self::HAS_X86_EXTREMA {
            Self(self.0, self.0.max_f64s(self.1, other.1))
        } else {
            self.gt(other).select(self, other)
        }
    }

    /// Returns `if self < other { self } else { other }` in each lane. As in [`max`](Self::max),
    /// `other` is the result if either is NaN or both are zeros.
    #[inline(always)]
    #[expect(clippy::disallowed_methods, reason = "only where the instruction has this meaning")]
    pub fn min(self, other: Self) -> Self {
        if Self::HAS_X86_EXTREMA {
            Self(self.0, self.0.min_f64s(self.1, other.1))
        } else {
            other.gt(self).select(self, other)
        }
    }

    /// Tests self > other in each lane, which is false for NaN.
    #[inline(always)]
    pub fn gt(self, other: Self) -> Mask<S> {
        Mask(self.0, self.0.greater_than_f64s(self.1, other.1))
    }

    /// Tests self ≤ other in each lane, which is false for NaN.
    #[inline(always)]
    pub fn le(self, other: Self) -> Mask<S> {
        Mask(self.0, self.0.less_than_or_equal_f64s(self.1, other.1))
    }
}

impl<S: Simd> Mask<S> {
    /// Puts `value` in every lane.
    #[inline(always)]
    pub fn splat(simd: S, value: bool) -> Self {
        Lanes::splat(simd, f64::from(u8::from(value))).gt(Lanes::splat(simd, 0.0))
    }

    /// Takes `if_true` in the lanes where the mask is set, and `if_false` in the others.
    #[inline(always)]
    pub fn select(self, if_true: Lanes<S>, if_false: Lanes<S>) -> Lanes<S> {
        Lanes(self.0, self.0.select_f64s(self.1, if_true.1, if_false.1))
    }

    /// `value` where the mask is set, and zero elsewhere.
    #[inline(always)]
    pub fn keep(self, value: Lanes<S>) -> Lanes<S> {
        self.select(value, value.constant(0.0))
    }

    /// One where the mask is set, and zero elsewhere.
    #[inline(always)]
    pub fn indicator(self) -> Lanes<S> {
        self.keep(Lanes::splat(self.0, 1.0))
    }

    /// Whether the mask is set in at least one lane.
    #[inline(always)]
    pub fn any(self) -> bool {
        self.0.first_true_m64s(self.1) < S::F64_LANES
    }
}

/// Implements binary operators lane by lane, each by the named instruction of `pulp`.
macro_rules! operators {
    ($type:ident: $($trait:ident $method:ident $instruction:ident),*) => {$(
        impl<S: Simd> $trait for $type<S> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.0, self.0.$instruction(self.1, other.1))
            }
        }
    )*};
}
operators!(Lanes: Add add add_f64s, Sub sub sub_f64s, Mul mul mul_f64s, Div div div_f64s);
operators!(Mask: BitAnd bitand and_m64s, BitOr bitor or_m64s, BitXor bitxor xor_m64s);

impl<S: Simd> Mul<f64> for Lanes<S> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, factor: f64) -> Self {
        self * self.constant(factor)
    }
}

impl<S: Simd> Neg for Lanes<S> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        Self(self.0, self.0.neg_f64s(self.1))
    }
}

impl<S: Simd> Not for Mask<S> {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        Self(self.0, self.0.not_m64s(self.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::simd::for_each_instruction_set;

    const SPECIAL: [f64; 9] =
        [f64::NAN, f64::NEG_INFINITY, -1.0, -5e-324, -0.0, 0.0, 5e-324, 1.0, f64::INFINITY];

    /// Every pair of special values.
    fn pairs() -> impl Iterator<Item = (f64, f64)> {
        SPECIAL.into_iter().flat_map(|a| SPECIAL.map(|b| (a, b)))
    }

    /// `one` in the given lane, and `rest` in the others.
    fn with_one<S: Simd>(simd: S, lane: usize, one: f64, rest: f64) -> Lanes<S> {
        let mut lanes = Lanes::splat(simd, rest);
        lanes.as_mut_slice()[lane] = one;
        lanes
    }

    #[test]
    fn extrema_and_comparisons_follow_their_definitions() {
        fn check<S: Simd>(simd: S) {
            for (lane, (a, b)) in (0..S::F64_LANES).flat_map(|k| pairs().map(move |ab| (k, ab))) {
                let [x, y] = [with_one(simd, lane, a, 2.0), with_one(simd, lane, b, 3.0)];
                let bits = |lanes: Lanes<S>| lanes.as_slice()[lane].to_bits();
                assert_eq!(bits(x.max(y)), if a > b { a } else { b }.to_bits(), "max({a}, {b})");
                assert_eq!(bits(x.min(y)), if a < b { a } else { b }.to_bits(), "min({a}, {b})");
                assert_eq!(bits(x.gt(y).keep(x)), if a > b { a } else { 0.0 }.to_bits());
                assert_eq!(x.gt(y).any(), a > b);
                assert_eq!((!x.le(y)).any(), a > b || a.is_nan() || b.is_nan());
                assert_eq!((x.gt(y) ^ y.le(x)).any(), a == b);
            }
        }
        for_each_instruction_set!(check);
    }

    #[test]
    fn reductions_skip_nan_and_give_a_positive_zero() {
        fn check<S: Simd>(simd: S) {
            for (lane, (a, b)) in (0..S::F64_LANES).flat_map(|k| pairs().map(move |ab| (k, ab))) {
                let x = with_one(simd, lane, a, b);
                let numbers = x.as_slice().iter().filter(|x| !x.is_nan()).map(|x| x + 0.0);
                let largest = numbers.clone().max_by(f64::total_cmp).unwrap_or(f64::NEG_INFINITY);
                let smallest = numbers.min_by(f64::total_cmp).unwrap_or(f64::INFINITY);
                assert_eq!(x.largest().to_bits(), largest.to_bits(), "{:?}", x.as_slice());
                assert_eq!(x.smallest().to_bits(), smallest.to_bits(), "{:?}", x.as_slice());
            }
        }
        for_each_instruction_set!(check);
    }
}
