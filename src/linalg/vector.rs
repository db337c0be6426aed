//! Inner products, vector updates and plane rotations on slices.
//!
//! `#[pulp::with_simd(name = arch())]` on a function `name_with` also defines `name`, which chooses
//! the instruction set at run time. Other SIMD kernels call `name_with`, so that it is inlined. A
//! *padded* vector has zeros after its entries, up to a multiple of eight.

use pulp::Simd;

use crate::numerics::lanes::Lanes;
use crate::runtime::simd::arch;

/// xᵀy.
#[pulp::with_simd(dot = arch())]
#[inline(always)]
pub fn dot_with<'a, S: Simd>(simd: S, x: &'a [f64], y: &'a [f64]) -> f64 {
    let ((x, x_tail), (y, y_tail)) = (S::as_simd_f64s(x), S::as_simd_f64s(&y[..x.len()]));
    let (x_quads, x_rest) = x.as_chunks::<4>();
    let (y_quads, y_rest) = y.as_chunks::<4>();
    let mut sums = [simd.splat_f64s(0.0); 4];
    for (x, y) in x_quads.iter().zip(y_quads) {
        for k in 0..4 {
            sums[k] = simd.mul_add_e_f64s(x[k], y[k], sums[k]);
        }
    }
    let mut sum = simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]));
    for (&x, &y) in x_rest.iter().zip(y_rest) {
        sum = simd.mul_add_e_f64s(x, y, sum);
    }
    if !x_tail.is_empty() {
        sum = simd.mul_add_e_f64s(
            simd.partial_load_f64s(x_tail),
            simd.partial_load_f64s(y_tail),
            sum,
        );
    }
    simd.reduce_sum_f64s(sum)
}

/// y ← y + a·x.
#[pulp::with_simd(axpy = arch())]
#[inline(always)]
pub fn axpy_with<'a, S: Simd>(simd: S, a: f64, x: &'a [f64], y: &'a mut [f64]) {
    let ((x, x_tail), (y, y_tail)) = (S::as_simd_f64s(x), S::as_mut_simd_f64s(&mut y[..x.len()]));
    let factor = simd.splat_f64s(a);
    for (y, &x) in y.iter_mut().zip(x) {
        *y = simd.mul_add_e_f64s(factor, x, *y);
    }
    for (y, x) in y_tail.iter_mut().zip(x_tail) {
        *y += a * x;
    }
}

/// y ← y + |a·x|, entry by entry.
#[pulp::with_simd(add_magnitudes = arch())]
#[inline(always)]
pub fn add_magnitudes_with<'a, S: Simd>(_simd: S, a: f64, x: &'a [f64], y: &'a mut [f64]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += (a * x).abs();
    }
}

/// Σ|xᵢyᵢ|.
#[pulp::with_simd(dot_magnitudes = arch())]
#[inline(always)]
pub fn dot_magnitudes_with<'a, S: Simd>(simd: S, x: &'a [f64], y: &'a [f64]) -> f64 {
    let mut sum = simd.splat_f64s(0.0);
    let len = x.len().min(y.len());
    let ((x, x_tail), (y, y_tail)) = (S::as_simd_f64s(&x[..len]), S::as_simd_f64s(&y[..len]));
    for (&x, &y) in x.iter().zip(y) {
        sum = simd.add_f64s(sum, simd.abs_f64s(simd.mul_f64s(x, y)));
    }
    x_tail.iter().zip(y_tail).fold(simd.reduce_sum_f64s(sum), |sum, (x, y)| sum + (x * y).abs())
}

/// x ← a·x.
#[pulp::with_simd(scale = arch())]
#[inline(always)]
pub fn scale_with<'a, S: Simd>(_simd: S, a: f64, x: &'a mut [f64]) {
    for x in x {
        *x *= a;
    }
}

/// ‖x‖, for vectors whose squares neither overflow nor vanish; see [`super::scaling`] for others.
#[inline]
pub fn norm(x: &[f64]) -> f64 {
    dot(x, x).sqrt()
}

/// Σxᵢ, pairwise, so that its rounding grows only with the logarithm of the length.
pub fn sum(x: &[f64]) -> f64 {
    const ONES: [f64; 512] = [1.0; _];
    if x.len() <= ONES.len() {
        dot(x, &ONES)
    } else {
        sum(&x[..x.len() / 2]) + sum(&x[x.len() / 2..])
    }
}

/// (unit·x)ᵀ(unit·(y − base)). Scaling each factor by `unit` keeps the products in range.
#[pulp::with_simd(offset_dot = arch())]
#[inline(always)]
pub fn offset_dot_with<'a, S: Simd>(
    _simd: S,
    x: &'a [f64],
    y: &'a [f64],
    base: &'a [f64],
    unit: f64,
) -> f64 {
    let (xs, x) = x.as_chunks::<8>();
    let (ys, y) = y.as_chunks::<8>();
    let (bases, base) = base.as_chunks::<8>();
    let mut sums = [0.0; 8];
    for ((x, y), base) in xs.iter().zip(ys).zip(bases) {
        for k in 0..8 {
            sums[k] += (x[k] * unit) * ((y[k] - base[k]) * unit);
        }
    }
    sums.iter().sum::<f64>()
        + x.iter()
            .zip(y)
            .zip(base)
            .map(|((x, y), base)| (x * unit) * ((y - base) * unit))
            .sum::<f64>()
}

/// The number in the interval from `lower` to `upper` that is nearest to x.
#[inline(always)]
pub fn clip(x: f64, [lower, upper]: [f64; 2]) -> f64 {
    let x = if x < lower { lower } else { x };
    if x > upper { upper } else { x }
}

/// Σ|xᵢ|.
#[pulp::with_simd(norm_l1 = arch())]
#[inline(always)]
pub fn norm_l1_with<'a, S: Simd>(simd: S, x: &'a [f64]) -> f64 {
    let (x, tail) = S::as_simd_f64s(x);
    let mut sum = Lanes::splat(simd, 0.0);
    for &x in x {
        sum = sum + Lanes::new(simd, x).abs();
    }
    tail.iter().fold(sum.total(), |sum, x| sum + x.abs())
}

/// Whether every entry is zero.
#[inline]
pub fn is_zero(x: &[f64]) -> bool {
    // Without a branch for each entry, the compiler vectorises this. The shift drops the sign.
    x.iter().fold(0, |bits, x| bits | x.to_bits()) << 1 == 0
}

/// The plane rotation that takes (a, b) to (r, 0).
#[derive(Clone, Copy, Debug)]
pub struct Rotation {
    cos: f64,
    sin: f64,
}

impl Rotation {
    /// Returns the rotation that takes (a, b) to (r, 0), and r = √(a² + b²). The entries must be of
    /// moderate size and not both zero.
    #[inline]
    pub fn zeroing(a: f64, b: f64) -> (Self, f64) {
        let r = (a * a + b * b).sqrt();
        (Self { cos: a / r, sin: b / r }, r)
    }

    /// The image (cos·a + sin·b, cos·b − sin·a) of the pair (a, b).
    #[inline(always)]
    pub fn of(self, a: f64, b: f64) -> (f64, f64) {
        (self.cos * a + self.sin * b, self.cos * b - self.sin * a)
    }

    /// [`Self::of`] for a pair in each SIMD lane.
    #[inline(always)]
    pub(crate) fn of_lanes<S: Simd>(self, a: Lanes<S>, b: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
        let (cos, sin) = (a.constant(self.cos), a.constant(self.sin));
        ((sin * b).plus(cos, a), (cos * b).minus(sin, a))
    }
}

/// Applies `rotation` to each pair (xᵢ, yᵢ).
#[pulp::with_simd(rotate = arch())]
#[inline(always)]
pub fn rotate_with<'a, S: Simd>(simd: S, rotation: Rotation, x: &'a mut [f64], y: &'a mut [f64]) {
    let (x, x_tail) = S::as_mut_simd_f64s(x);
    let (y, y_tail) = S::as_mut_simd_f64s(y);
    for (x, y) in x.iter_mut().zip(y) {
        let rotated = rotation.of_lanes(Lanes::new(simd, *x), Lanes::new(simd, *y));
        (*x, *y) = (rotated.0.register(), rotated.1.register());
    }
    for (x, y) in x_tail.iter_mut().zip(y_tail) {
        (*x, *y) = rotation.of(*x, *y);
    }
}

/// outᵢ ← xᵢyᵢ, over the length of the shortest of the three.
#[pulp::with_simd(multiply = arch())]
#[inline(always)]
pub fn multiply_with<'a, S: Simd>(_simd: S, x: &'a [f64], y: &'a [f64], out: &'a mut [f64]) {
    for ((out, x), y) in out.iter_mut().zip(x).zip(y) {
        *out = x * y;
    }
}

/// xᵢ ← factorsᵢ·xᵢ, over the length of the shorter of the two.
#[pulp::with_simd(rescale = arch())]
#[inline(always)]
pub fn rescale_with<'a, S: Simd>(_simd: S, factors: &'a [f64], x: &'a mut [f64]) {
    for (x, factor) in x.iter_mut().zip(factors) {
        *x *= factor;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn magnitudes_are_summed_at_any_length() {
        for n in 0..20 {
            let x: Vec<f64> = (1..=n).map(f64::from).collect();
            assert_eq!(dot_magnitudes(&x, &vec![-2.0; x.len()]), f64::from(n * (n + 1)));
        }
    }
}
