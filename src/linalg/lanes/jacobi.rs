//! The eigendecomposition A = Σ λₖvₖvₖᵀ of small symmetric matrices, one in each SIMD lane.
//!
//! The method is Jacobi's, in the parallel (round-robin) ordering (Golub and Van Loan, "Matrix
//! Computations", section 8.5). Each plane rotation makes one off-diagonal entry zero. A sweep
//! visits every pair of indices once, in rounds of disjoint pairs. A lane whose entry is already
//! negligible gets the identity rotation.

use pulp::{Simd, WithSimd};

use crate::linalg::dense::jacobi::MOST_SWEEPS;
use crate::numerics::lanes::{Lanes, Mask};
use crate::numerics::tolerances::{EPS, LEAST_SQUARABLE};
use crate::runtime::simd::arch;

/// The largest order for which this method is faster than faer's eigensolver.
pub const LARGEST_IN_LANES: usize = 16;
/// An off-diagonal entry aᵢⱼ counts as zero if it is below this share of √|aᵢᵢaⱼⱼ|.
pub(crate) const NEGLIGIBLE: f64 = 0.5 * EPS;

/// One matrix of order at most N in each lane, indexed by row and then by column.
pub type Square<S, const N: usize> = [[Lanes<S>; N]; N];

/// A computation on matrices of order n ≤ N, where N sizes its arrays at compile time.
pub trait Kernel {
    fn run<S: Simd, const N: usize>(self, simd: S, n: usize);
}

/// Runs a kernel for the order n, with the best instruction set of the machine. The common orders 3
/// and 4 get loops of known length. n must not exceed [`LARGEST_IN_LANES`].
pub fn for_order(n: usize, kernel: impl Kernel) {
    struct Call<K, const N: usize, const IS_EXACT: bool>(K, usize);
    impl<K: Kernel, const N: usize, const IS_EXACT: bool> WithSimd for Call<K, N, IS_EXACT> {
        type Output = ();

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            self.0.run::<S, N>(simd, if IS_EXACT { N } else { self.1.min(N) });
        }
    }
    match n {
        3 => arch().dispatch(Call::<_, 3, true>(kernel, n)),
        4 => arch().dispatch(Call::<_, 4, true>(kernel, n)),
        ..=8 => arch().dispatch(Call::<_, 8, false>(kernel, n)),
        _ => arch().dispatch(Call::<_, LARGEST_IN_LANES, false>(kernel, n)),
    }
}

/// A rotation J in the plane of the indices p and q, with its own angle in each lane.
#[derive(Clone, Copy)]
struct Rotation<S: Simd> {
    p: usize,
    q: usize,
    cos: Lanes<S>,
    sin: Lanes<S>,
}

impl<S: Simd> Rotation<S> {
    /// The image (cos·x − sin·y, sin·x + cos·y) of the pair (x, y).
    #[inline(always)]
    fn of(self, x: Lanes<S>, y: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
        ((self.cos * x).minus(self.sin, y), (self.cos * y).plus(self.sin, x))
    }

    /// Sets A ← JᵀAJ in the lower triangle, and rotates rows p and q of `vectors`, for p < q. The
    /// 2×2 block of A at p and q is left to the caller.
    #[inline(always)]
    fn apply<const N: usize>(self, n: usize, a: &mut Square<S, N>, vectors: &mut Square<S, N>) {
        let Self { p, q, .. } = self;
        assert!(p < q && q < n && n <= N);
        for k in 0..p {
            (a[p][k], a[q][k]) = self.of(a[p][k], a[q][k]);
        }
        for k in p + 1..q {
            (a[k][p], a[q][k]) = self.of(a[k][p], a[q][k]);
        }
        for row in &mut a[q + 1..n] {
            (row[p], row[q]) = self.of(row[p], row[q]);
        }
        for k in 0..n {
            (vectors[p][k], vectors[q][k]) = self.of(vectors[p][k], vectors[q][k]);
        }
    }
}

/// Diagonalises the matrices whose lower triangles are in `a`. Afterwards the diagonal holds the
/// eigenvalues, unsorted, and row k of `vectors` is the eigenvector of the k-th. The result in one
/// lane does not depend on the other lanes.
#[inline(always)]
pub fn diagonalise<S: Simd, const N: usize>(
    simd: S,
    n: usize,
    a: &mut Square<S, N>,
    vectors: &mut Square<S, N>,
) {
    let zero = Lanes::splat(simd, 0.0);
    let one = Lanes::splat(simd, 1.0);
    let n = n.min(N);
    let mut largest = zero;
    let mut least = zero.constant(f64::MAX);
    for i in 0..n {
        vectors[i][..n].fill(zero);
        vectors[i][i] = one;
        for entry in &a[i][..=i] {
            largest = largest.max(entry.abs());
            least = entry.abs().gt(zero).select(least.min(entry.abs()), least);
        }
    }
    // The absolute threshold follows the least nonzero entry. Relative to the largest, a whole
    // block of small entries would count as rounding error.
    let negligible = (least * NEGLIGIBLE).max(largest * LEAST_SQUARABLE);
    // The rotations of a round share no index, so the processor can overlap their square roots and
    // divisions.
    let rounds = n.saturating_sub(1) | 1;
    let mut rotations = [Rotation { p: 0, q: 0, cos: one, sin: zero }; N];
    for _ in 0..MOST_SWEEPS {
        let mut rotated = Mask::splat(simd, false);
        for round in 0..rounds {
            let mut count = 0;
            for k in n % 2..n.div_ceil(2) {
                let up = if round + k < rounds { round + k } else { round + k - rounds };
                let down = if k == 0 {
                    rounds
                } else if k <= round {
                    round - k
                } else {
                    round + rounds - k
                };
                let (p, q) = (up.min(down), up.max(down));
                let off = a[q][p];
                let is_significant =
                    (off * off).gt((a[p][p] * a[q][q]).abs() * (NEGLIGIBLE * NEGLIGIBLE));
                let needed = off.abs().gt(negligible) & is_significant;
                if !needed.any() {
                    continue;
                }
                rotated = rotated | needed;
                // The tangent of the angle is the smaller root of t² + 2t·half_gap/off = 1.
                let half_gap = (a[q][q] - a[p][p]) * 0.5;
                let root = (half_gap * half_gap).plus(off, off).sqrt();
                let tan =
                    needed.keep(off / zero.le(half_gap).select(half_gap + root, half_gap - root));
                let cos = one / one.plus(tan, tan).sqrt();
                a[p][p] = a[p][p].minus(tan, off);
                a[q][q] = a[q][q].plus(tan, off);
                a[q][p] = (!needed).keep(off);
                rotations[count] = Rotation { p, q, cos, sin: tan * cos };
                count += 1;
            }
            for rotation in &rotations[..count] {
                rotation.apply(n, a, vectors);
            }
        }
        if !rotated.any() {
            break;
        }
    }
}

/// Writes the lower triangle of Σ weightₖ·vₖvₖᵀ. With nonnegative weights this is a product FFᵀ,
/// and so it is semidefinite to within the rounding of its own entries.
#[inline(always)]
pub fn rebuild<S: Simd, const N: usize>(
    n: usize,
    weights: &[Lanes<S>; N],
    vectors: &Square<S, N>,
    out: &mut Square<S, N>,
) {
    for i in 0..n {
        out[i][..=i].fill(weights[0].constant(0.0));
        for k in 0..n {
            let weighted = weights[k] * vectors[k][i];
            for j in 0..=i {
                out[i][j] = out[i][j].plus(weighted, vectors[k][j]);
            }
        }
    }
}

/// Loads the lower triangle of (X + Xᵀ)/2 into one lane for each of the consecutive n×n matrices X.
/// Spare lanes keep what they had.
#[inline(always)]
pub fn load<S: Simd, const N: usize>(n: usize, matrices: &[f64], out: &mut Square<S, N>) {
    for (lane, x) in (0..S::F64_LANES).zip(matrices.chunks_exact(n * n)) {
        for i in 0..n {
            for j in 0..=i {
                out[i][j].as_mut_slice()[lane] = 0.5 * x[i * n + j] + 0.5 * x[j * n + i];
            }
        }
    }
}

/// Writes the symmetric matrix whose lower triangle is in a lane.
#[inline(always)]
pub fn store<S: Simd, const N: usize>(
    n: usize,
    triangle: &Square<S, N>,
    lane: usize,
    x: &mut [f64],
) {
    for i in 0..n {
        for j in 0..=i {
            x[i * n + j] = triangle[i][j].as_slice()[lane];
            x[j * n + i] = triangle[i][j].as_slice()[lane];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::testing::{assert_close, random_matrix};

    /// Replaces the matrix in the first lane by Σ λₖ²·vₖvₖᵀ, which is its square.
    struct Squaring<'a>(&'a mut [f64]);

    impl Kernel for Squaring<'_> {
        fn run<S: Simd, const N: usize>(self, simd: S, n: usize) {
            let mut a = [[Lanes::splat(simd, 0.0); N]; N];
            let mut vectors = a;
            load(n, self.0, &mut a);
            diagonalise(simd, n, &mut a, &mut vectors);
            let weights = std::array::from_fn(|k| a[k][k] * a[k][k]);
            rebuild(n, &weights, &vectors, &mut a);
            store(n, &a, 0, self.0);
        }
    }

    #[test]
    fn squaring_the_eigenvalues_squares_the_symmetric_part() {
        for n in [1, 2, 3, 4, 5, 8, 11] {
            let mut a = random_matrix(1, (n, n));
            let symmetric = (&a + &a.t()) / 2.0;
            for_order(n, Squaring(a.as_slice_mut().unwrap()));
            assert_close(&a, &symmetric.dot(&symmetric), 1e-12);
        }
    }
}
