//! The sparse product Ax in twice the working precision. The rounding errors of each product and
//! each sum are found exactly, and added at the end (Ogita, Rump and Oishi, 2005).

use pulp::Simd;

use super::matrix::SparseMatrix;
use crate::numerics::compensated::two_sum;
use crate::runtime::simd::arch;

/// out ← Ax, each entry as if it were rounded only once.
#[pulp::with_simd(multiply = arch())]
#[inline(always)]
pub fn multiply_with<'a, S: Simd>(_simd: S, a: &'a SparseMatrix, x: &'a [f64], out: &'a mut [f64]) {
    for (i, out) in out.iter_mut().enumerate() {
        let mut high = 0.0;
        let mut low = 0.0;
        for (j, entry) in a.row_entries(i) {
            let product = entry * x[j];
            let (sum, error) = two_sum(high, product);
            high = sum;
            low += error + entry.mul_add(x[j], -product);
        }
        *out = high + low;
    }
}
