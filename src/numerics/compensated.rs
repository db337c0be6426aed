//! Sums of products in twice the working precision (Ogita, Rump and Oishi, 2005).

use pulp::Simd;

use crate::runtime::simd::arch;

/// a + b and its rounding error.
#[inline(always)]
pub fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let from_b = sum - a;
    (sum, (a - (sum - from_b)) + (b - from_b))
}

/// high + low ← high + low + a·x, with the rounding errors gathered in `low`.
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
