//! Arithmetic on one SIMD register of `f64`.
//!
//! A *lane* is one element of the register. Most callers solve a different small problem in each
//! lane, so a branch becomes a [`Mask`] and a [`Mask::select`]. Operations act lane by lane, except
//! [`Lanes::largest`], [`Lanes::smallest`], [`Lanes::total`] and [`Mask::any`], which reduce across
//! lanes. With `pulp::Scalar` there is one lane, and the same code solves a single problem.
//!
//! Everything here must be inlined into a function that `pulp` dispatched, closures included;
//! otherwise it is compiled without the wide instructions.

use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Neg, Not, Sub};

use pulp::Simd;

/// The most lanes that any instruction set has.
pub const MOST_LANES: usize = 8;

/// One `f64` in each lane, with the token `S` that shows its instruction set to be available.
#[derive(Clone, Copy)]
pub struct Lanes<S: Simd>(S, S::f64s);

/// One boolean in each lane, as a comparison of [`Lanes`] gives.
#[derive(Clone, Copy)]
pub struct Mask<S: Simd>(S, S::m64s);

impl<S: Simd> Lanes<S> {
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

    /// The maximum across lanes. With one lane, this is how its value is read.
    #[inline(always)]
    pub fn largest(self) -> f64 {
        self.0.reduce_max_f64s(self.1)
    }

    /// The sum across lanes.
    #[inline(always)]
    pub fn total(self) -> f64 {
        self.0.reduce_sum_f64s(self.1)
    }

    /// The minimum across lanes.
    #[inline(always)]
    pub fn smallest(self) -> f64 {
        self.0.reduce_min_f64s(self.1)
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

    /// The larger of the two in each lane. Whether a NaN is kept depends on the instruction set.
    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        Self(self.0, self.0.max_f64s(self.1, other.1))
    }

    /// The smaller of the two in each lane. Whether a NaN is kept depends on the instruction set.
    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        Self(self.0, self.0.min_f64s(self.1, other.1))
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
