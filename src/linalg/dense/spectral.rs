//! The symmetric part of a square matrix, and functions f(A) = Σ f(λ)·vvᵀ of a symmetric matrix A
//! with the eigenpairs (λ, v).

use faer::Accum;

use super::eigen::Eigen;
use super::products;
use crate::Result;
use crate::linalg::{Panel, vector};
use crate::runtime::memory;

/// The number of columns that [`combine_mirrored`] takes at a time, so that the transposed entries
/// stay in the cache.
pub const MIRRORED_STRIP: usize = 32;

/// Replaces xᵢⱼ and xⱼᵢ by `combine(xᵢⱼ, xⱼᵢ)`, for all i > j and the [`MIRRORED_STRIP`] values of j
/// from `first` on. The n rows of x are `stride` apart.
#[inline]
pub fn combine_mirrored(
    x: &mut [f64],
    (n, stride): (usize, usize),
    first: usize,
    mut combine: impl FnMut(f64, f64) -> f64,
) {
    for i in first + 1..n {
        if i + 8 < n {
            let ahead = (i + 8) * stride + first;
            (0..MIRRORED_STRIP).step_by(8).for_each(|j| memory::prefetch(x, ahead + j));
        }
        for j in first..i.min(first + MIRRORED_STRIP) {
            let value = combine(x[i * stride + j], x[j * stride + i]);
            x[i * stride + j] = value;
            x[j * stride + i] = value;
        }
    }
}

/// x ← (x + xᵀ)/2 for an n×n matrix.
pub fn symmetrise(x: &mut [f64], n: usize) {
    for first in (0..n).step_by(MIRRORED_STRIP) {
        combine_mirrored(x, (n, n), first, |lower, upper| 0.5 * lower + 0.5 * upper);
    }
}

/// square ← (x + xᵀ)/2 for an n×n matrix x.
pub fn symmetric_part(x: &[f64], n: usize, square: &mut Panel) -> Result<()> {
    square.reshape(n, n)?;
    for i in 0..n {
        (0..n).for_each(|j| square[i][j] = 0.5 * x[i * n + j] + 0.5 * x[j * n + i]);
    }
    Ok(())
}

/// The divided difference (f(a) − f(b))/(a − b) of f = max(·, 0). For a = b it is 1 if they are
/// positive, and otherwise 0.
pub fn clipped_slope(a: f64, b: f64) -> f64 {
    match (a > 0.0, b > 0.0) {
        (true, true) => 1.0,
        (false, false) => 0.0,
        _ => a.max(b) / (a - b).abs(),
    }
}

/// square ← Σ weight(λ)·vvᵀ over the eigenpairs of positive weight. The result is exactly
/// symmetric. It is formed as a product FFᵀ, and so it is semidefinite to within the rounding of
/// its own entries. `factor` is overwritten with F.
pub fn rebuild(
    eigen: &Eigen,
    weight: impl Fn(f64) -> f64,
    factor: &mut Panel,
    square: &mut Panel,
) -> Result<()> {
    let n = eigen.vectors.rows();
    let kept = || (0..eigen.values.len()).filter(|&k| weight(eigen.values[k]) > 0.0);
    factor.reshape(n, kept().count())?;
    for (column, k) in kept().enumerate() {
        factor[column].copy_from_slice(&eigen.vectors[k]);
        vector::scale(weight(eigen.values[k]).sqrt(), &mut factor[column]);
    }
    square.reshape(n, n)?;
    products::multiply_lower(
        square.matrix_mut(),
        Accum::Replace,
        factor.matrix(),
        factor.matrix().transpose(),
        1.0,
    )?;
    products::mirror_lower(square)
}
