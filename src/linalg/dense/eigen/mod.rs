//! The eigendecomposition A = VΛVᵀ of a dense symmetric matrix.
//!
//! By default A is reduced to a tridiagonal matrix, and each eigenvalue has an error of about ε‖A‖.
//! That loses the small eigenvalues of a *graded* matrix, whose rows and columns differ widely in
//! scale. Such matrices, and batches of small ones, take Jacobi's method instead, whose errors are
//! relative to the scale of each row and column (Demmel and Veselić, SIAM J. Matrix Anal. Appl. 13,
//! 1992).
//!
//! faer decomposes small matrices. Larger ones take these steps, on all threads:
//!
//! - [`reduction`]: A = QTQᵀ with a tridiagonal T, and the product of Q with eigenvectors of T.
//! - [`tridiagonal`]: the eigendecomposition of T, by divide and conquer.
//! - [`rank_one`]: that of a diagonal matrix plus one of rank one, which joins two halves of T.

mod rank_one;
mod reduction;
mod tridiagonal;

use std::ops::Range;

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::{ColMut, Par};
use pulp::Simd;

use self::reduction::Reduction;
use self::tridiagonal::{every, not_converged};
use super::jacobi::{self, Rotatable};
use crate::Result;
use crate::linalg::lanes::jacobi::{Kernel, LARGEST_IN_LANES, NEGLIGIBLE, diagonalise, for_order};
use crate::linalg::vector::{self, Rotation};
use crate::linalg::{Panel, scaling};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::LEAST_SQUARABLE;
use crate::runtime::interrupt;
use crate::runtime::memory::{self, scratch};

/// The largest order that faer decomposes.
const LARGEST_BY_FAER: usize = 32;

/// A = V·diag(`values`)·Vᵀ, with the columns of V in `vectors`.
#[derive(Default)]
pub struct Eigen {
    pub values: Vec<f64>,
    pub vectors: Panel,
    /// Whether Jacobi's method was used. The error of an eigenvalue is then relative to the entries
    /// of A in the rows where its eigenvector is large, rather than to ‖A‖.
    pub is_relative: bool,
    /// The working copy of A.
    matrix: Panel,
    /// faer's workspace.
    buffer: Option<MemBuffer>,
    reduction: Reduction,
}

impl Eigen {
    /// Decomposes a symmetric panel with entries of moderate size. The eigenvalues are in ascending
    /// order.
    pub fn decompose(&mut self, square: &Panel) -> Result<()> {
        self.decompose_by_reduction(square, every)
    }

    /// As [`Self::decompose`], but keeps only the eigenpairs that `choose` picks from the
    /// eigenvalues.
    fn decompose_by_reduction(
        &mut self,
        square: &Panel,
        choose: impl FnOnce(&[f64]) -> Range<usize>,
    ) -> Result<()> {
        self.is_relative = false;
        if square.columns() <= LARGEST_BY_FAER && self.decompose_by_faer(square)? {
            return self.keep(choose(&self.values));
        }
        let Self { values, vectors, matrix, reduction, .. } = self;
        let largest = scaling::largest(square.values()).ok_or_else(not_converged)?;
        let exponent = scaling::exponent_of(largest);
        matrix.copy_from(square)?;
        scaling::shift(matrix.values_mut(), -exponent);
        reduction.reduce(matrix)?;
        let Reduction { diagonal, off_diagonal, .. } = reduction;
        scaling::shift(diagonal, exponent);
        scaling::shift(off_diagonal, exponent);
        tridiagonal::decompose([diagonal, off_diagonal], choose, values, vectors)?;
        reduction::transform_back(matrix, vectors)
    }

    /// Discards the eigenpairs outside `range`.
    fn keep(&mut self, range: Range<usize>) -> Result<()> {
        let stride = self.vectors.stride();
        if range.start > 0 {
            self.values.copy_within(range.clone(), 0);
            self.vectors.values_mut().copy_within(range.start * stride..range.end * stride, 0);
        }
        self.values.truncate(range.len());
        self.vectors.resize(range.len())
    }

    /// Returns whether faer converged. It may not if the entries span hundreds of orders of
    /// magnitude.
    fn decompose_by_faer(&mut self, square: &Panel) -> Result<bool> {
        let n = square.columns();
        interrupt::poll(10 * n.pow(3))?;
        self.vectors.reshape(n, n)?;
        memory::refill(&mut self.values, n, 0.0)?;
        if n == 0 {
            return Ok(true);
        }
        let needed = self_adjoint_evd_scratch::<f64>(
            n,
            ComputeEigenvectors::Yes,
            Par::Seq,
            Default::default(),
        );
        let buffer = match self.buffer.take() {
            Some(buffer) if buffer.len() >= needed.unaligned_bytes_required() => buffer,
            _ => scratch(StackReq::new::<u8>(needed.unaligned_bytes_required()))?,
        };
        let outcome = self_adjoint_evd(
            square.matrix(),
            ColMut::from_slice_mut(&mut self.values).as_diagonal_mut(),
            Some(self.vectors.matrix_mut()),
            Par::Seq,
            MemStack::new(self.buffer.insert(buffer)),
            Default::default(),
        );
        Ok(outcome.is_ok())
    }
}

/// Whether some row is so much smaller than the largest entry that Jacobi's method is worth its
/// time. That method takes over ten times as long as the default, and more once the matrix leaves the
/// cache, so a large matrix needs a wider span.
fn is_graded(square: &Panel) -> bool {
    let n = square.columns();
    let span = if n <= 256 { 1e7 } else { 1e11 };
    let largest = scaling::largest(square.values()).unwrap_or(0.0);
    let size = |i: usize| match square[i][i].abs() {
        0.0 => scaling::largest(&square[i]).unwrap_or(0.0),
        diagonal => diagonal,
    };
    // A diagonal entry may be small by chance, so its whole row must be small too.
    let is_small = |i: usize| {
        size(i) * span < largest && {
            let row = scaling::largest(&square[i]).unwrap_or(0.0);
            row > 0.0 && row * span.sqrt() < 10.0 * largest
        }
    };
    (0..n).any(is_small)
}

impl Eigen {
    /// As [`Self::decompose`], but the small eigenvalues of a graded matrix keep their digits.
    pub fn decompose_graded(&mut self, square: &Panel) -> Result<()> {
        self.decompose_part(square, every)
    }

    /// As [`Self::decompose_graded`], but keeps only the eigenpairs that `choose` picks from the
    /// ascending eigenvalues. The other eigenvectors of a large matrix are never formed.
    pub fn decompose_part(
        &mut self,
        square: &Panel,
        choose: impl FnOnce(&[f64]) -> Range<usize>,
    ) -> Result<()> {
        if !is_graded(square) {
            return self.decompose_by_reduction(square, choose);
        }
        self.rotate_to_diagonal(square)?;
        for k in 0..self.values.len() {
            let rest = k..self.values.len();
            let least =
                rest.min_by(|&i, &j| self.values[i].total_cmp(&self.values[j])).unwrap_or(k);
            if least != k {
                self.values.swap(k, least);
                let [first, second] = self.vectors.pick([k, least]);
                first.swap_with_slice(second);
            }
        }
        self.keep(choose(&self.values))
    }

    /// Decomposes by the cyclic Jacobi method, and leaves the eigenvalues unsorted.
    fn rotate_to_diagonal(&mut self, square: &Panel) -> Result<()> {
        let n = square.columns();
        self.is_relative = true;
        let Self { matrix: a, vectors, values, .. } = self;
        a.copy_from(square)?;
        vectors.reshape(n, n)?;
        vectors.values_mut().fill(0.0);
        (0..n).for_each(|i| vectors[i][i] = 1.0);
        let largest = scaling::largest(a.values()).unwrap_or(0.0);
        let negligible =
            (NEGLIGIBLE * scaling::least_nonzero(a.values())).max(LEAST_SQUARABLE * largest);
        jacobi::diagonalise(&mut StoredMatrix { a, vectors, negligible })?;
        values.clear();
        memory::extend(values, (0..n).map(|i| a[i][i]))
    }
}

/// A symmetric matrix with both triangles stored, and the product of the rotations so far.
struct StoredMatrix<'a> {
    a: &'a mut Panel,
    vectors: &'a mut Panel,
    /// The size below which an entry is left alone, whatever the diagonal.
    negligible: f64,
}

impl Rotatable for StoredMatrix<'_> {
    fn size(&self) -> (usize, usize) {
        (self.a.columns(), 16 * self.a.columns())
    }

    fn block(&self, p: usize, q: usize) -> Option<[f64; 3]> {
        let [first, second, off] = [self.a[p][p], self.a[q][q], self.a[p][q]];
        let rounding = NEGLIGIBLE * first.abs().sqrt() * second.abs().sqrt();
        (off.abs() > rounding.max(self.negligible)).then_some([first, second, off])
    }

    fn rotate(&mut self, p: usize, q: usize, rotation: Rotation, diagonal: [f64; 2]) {
        let Self { a, vectors, .. } = self;
        for panel in [&mut **a, &mut **vectors] {
            let [x, y] = panel.pick([p, q]);
            vector::rotate(rotation, x, y);
        }
        [a[p][p], a[q][q]] = diagonal;
        (a[p][q], a[q][p]) = (0.0, 0.0);
        for k in 0..a.columns() {
            (a[k][p], a[k][q]) = (a[p][k], a[q][k]);
        }
    }
}

/// Decomposes symmetric panels of one order, so that the small eigenvalues of a graded matrix keep
/// their digits. The eigenvalues come in no particular order.
pub fn decompose_each(squares: &[Panel], eigens: &mut [Eigen]) -> Result<()> {
    let n = squares.first().map_or(0, Panel::columns);
    if n > LARGEST_IN_LANES {
        return squares
            .iter()
            .zip(eigens)
            .try_for_each(|(square, eigen)| eigen.decompose_graded(square));
    }
    for eigen in eigens.iter_mut() {
        eigen.is_relative = true;
        eigen.values.resize(n, 0.0);
        eigen.vectors.reshape(n, n)?;
    }
    for_order(n, DecomposeEach { squares, eigens });
    Ok(())
}

/// The kernel of [`decompose_each`] for small orders, with one matrix in each SIMD lane.
struct DecomposeEach<'a> {
    squares: &'a [Panel],
    eigens: &'a mut [Eigen],
}

impl Kernel for DecomposeEach<'_> {
    #[inline(always)]
    fn run<S: Simd, const N: usize>(self, simd: S, n: usize) {
        let mut a = [[Lanes::splat(simd, 0.0); N]; N];
        let mut vectors = a;
        for (squares, eigens) in
            self.squares.chunks(S::F64_LANES).zip(self.eigens.chunks_mut(S::F64_LANES))
        {
            for (lane, square) in squares.iter().enumerate() {
                for i in 0..n {
                    (0..=i).for_each(|j| a[i][j].as_mut_slice()[lane] = square[i][j]);
                }
            }
            diagonalise(simd, n, &mut a, &mut vectors);
            for (lane, eigen) in eigens.iter_mut().enumerate() {
                for k in 0..n {
                    eigen.values[k] = a[k][k].as_slice()[lane];
                    (0..n).for_each(|i| eigen.vectors[k][i] = vectors[k][i].as_slice()[lane]);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use ndarray::{Array2, aview1, s};

    use super::*;
    use crate::linalg::testing::*;

    /// Asserts VᵀV = I and AV = VΛ.
    fn assert_decomposes(eigen: &Eigen, a: &Array2<f64>) {
        let v = to_array(&eigen.vectors);
        assert_close(&v.t().dot(&v), &Array2::<f64>::eye(a.nrows()), 1e-13);
        assert_close(&a.dot(&v), &(&v * &aview1(&eigen.values)), 1e-12);
    }

    #[test]
    fn a_matrix_of_rank_one_has_a_repeated_zero_eigenvalue() {
        let (a, mut eigen) = (Array2::ones((5, 5)), Eigen::default());
        eigen.decompose(&to_panel(&a)).unwrap();
        assert_decomposes(&eigen, &a);
        assert_close(&eigen.values, &[0.0, 0.0, 0.0, 0.0, 5.0], 1e-14);
    }

    /// Matrices that deflate in every way: not at all, by zero couplings, and by equal or nearly
    /// equal eigenvalues.
    fn large_matrices(n: usize) -> [Array2<f64>; 7] {
        let tridiagonal = |diagonal: &dyn Fn(usize) -> f64, off: &dyn Fn(usize) -> f64| {
            Array2::from_shape_fn((n, n), |(i, j)| match i.abs_diff(j) {
                0 => diagonal(i),
                1 => off(i.min(j)),
                _ => 0.0,
            })
        };
        let [full, low] = [random_matrix(1, (n, n)), random_of_rank(2, (n, n), 3)];
        let glue = |i: usize| if i % 21 == 20 { 1e-9 } else { 1.0 };
        [
            &full + &full.t(),
            (&low + &low.t()) / 10.0,
            Array2::zeros((n, n)),
            Array2::from_elem((n, n), 0.1),
            tridiagonal(&|i| (i % 3) as f64, &|_| 0.0),
            tridiagonal(&|_| 2.0, &|_| -1.0),
            tridiagonal(&|i| (i % 21).abs_diff(10) as f64, &glue),
        ]
    }

    #[test]
    fn large_matrices_are_decomposed() {
        let mut eigen = Eigen::default();
        for a in [LARGEST_BY_FAER + 1, 96, 147].into_iter().flat_map(large_matrices) {
            eigen.decompose(&to_panel(&a)).unwrap();
            assert!(eigen.values.is_sorted());
            assert_decomposes(&eigen, &a);
        }
    }

    #[test]
    fn a_part_has_the_eigenpairs_of_the_whole() {
        for n in [20, LARGEST_BY_FAER + 9] {
            let [a, ..] = large_matrices(n);
            let [mut whole, mut part] = [Eigen::default(), Eigen::default()];
            whole.decompose(&to_panel(&a)).unwrap();
            for range in [0..0, 0..3, 5..n, n..n] {
                part.decompose_part(&to_panel(&a), |_| range.clone()).unwrap();
                assert_eq!(part.values, whole.values[range.clone()]);
                let expected = to_array(&whole.vectors);
                assert_close(&to_array(&part.vectors), expected.slice(s![.., range]), 1e-14);
            }
        }
    }

    /// det(DKD) = det(K)·det(D)², which needs every eigenvalue to high relative accuracy.
    #[test]
    fn small_eigenvalues_of_a_graded_matrix_keep_their_digits() {
        let d = [1e-8, 1.0, 1e-16, 1e-4];
        let a = (toeplitz(4) * aview1(&d)).reversed_axes() * aview1(&d);
        let mut eigen = Eigen::default();
        eigen.decompose_graded(&to_panel(&a)).unwrap();
        assert_decomposes(&eigen, &a);
        assert!(eigen.is_relative && eigen.values.is_sorted());
        let determinant: f64 = eigen.values.iter().product();
        assert_close(&[determinant * 1e56], &[27.0 / 64.0], 1e-14);
    }

    /// Nine matrices leave some lanes spare at every SIMD width. Their ranks are 2, 4, … or full.
    #[test]
    fn each_matrix_of_a_batch_is_decomposed() {
        for n in [1, 2, 3, 4, 7, LARGEST_IN_LANES, LARGEST_IN_LANES + 1] {
            let halves = (1..10).map(|k| random_of_rank(k as u64, (n, n), k));
            let matrices = Vec::from_iter(halves.map(|half| &half + &half.t()));
            let mut eigens = Vec::from_iter(matrices.iter().map(|_| Eigen::default()));
            decompose_each(&Vec::from_iter(matrices.iter().map(to_panel)), &mut eigens).unwrap();
            eigens.iter().zip(&matrices).for_each(|(eigen, a)| assert_decomposes(eigen, a));
        }
    }
}
