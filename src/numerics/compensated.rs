//! Sums of products in twice the working precision (Ogita, Rump and Oishi, "Accurate sum and dot
//! product", SIAM J. Sci. Comput. 26, 2005).
//!
//! The rounding error of a floating-point sum or product is itself a floating-point number, and can
//! be computed exactly. A running sum is therefore kept as a pair: `high` is the sum as ordinary
//! arithmetic gives it, and `low` accumulates the errors. The result is `high + low`.

use pulp::Simd;

use crate::runtime::simd::arch;

/// Returns s = fl(a + b) and the error e for which a + b = s + e exactly (Knuth's TwoSum).
#[inline(always)]
pub fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let from_b = sum - a;
    (sum, (a - (sum - from_b)) + (b - from_b))
}

/// Adds a·x to the vector `high + low`. The rounding errors of the product, which a fused
/// multiply-add gives exactly, and of the sum are added to `low`. Callers use `axpy`, which the
/// attribute generates and which selects the instruction set.
#[pulp::with_simd(axpy = arch())]
#[inline(always)]
pub fn axpy_with<'a, S: Simd>(
    _simd: S,
    a: f64,
    x: &'a [f64],
    high: &'a mut [f64],
    low: &'a mut [f64],
) {
    for ((high, low), &x) in high.iter_mut().zip(low).zip(x) {
        let product = a * x;
        let (sum, error) = two_sum(*high, product);
        *high = sum;
        *low += error + a.mul_add(x, -product);
    }
}
