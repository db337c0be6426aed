//! Eigenvalues and eigenvectors of dense symmetric matrices.

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::{ColMut, Par};
use pulp::Simd;

use super::lanes::{Lanes, Mask};
use super::{EPS, Panel};
use crate::runtime::memory::scratch;
use crate::runtime::{interrupt, memory};
use crate::{Error, Result};

/// A = V·diag(`values`)·Vᵀ, with the columns of V in `vectors`.
#[derive(Default)]
pub struct Eigen {
    pub values: Vec<f64>,
    pub vectors: Panel,
    matrix: Panel,
    buffer: Option<MemBuffer>,
}

impl Eigen {
    /// Decomposes a symmetric panel with entries of moderate size. The eigenvalues rise.
    pub fn decompose(&mut self, square: &Panel) -> Result<()> {
        let n = square.count();
        self.matrix.copy_from(square)?;
        self.vectors.reshape(n, n)?;
        memory::refill(&mut self.values, n, 0.0)?;
        let needed = self_adjoint_evd_scratch::<f64>(
            n,
            ComputeEigenvectors::Yes,
            Par::Seq,
            Default::default(),
        );
        let mut buffer = match self.buffer.take() {
            Some(buffer) if buffer.len() >= needed.unaligned_bytes_required() => buffer,
            _ => scratch(StackReq::new::<u8>(needed.unaligned_bytes_required()))?,
        };
        let mut owned = std::mem::take(self);
        let converged;
        (converged, *self) =
            interrupt::abandonable(n.saturating_pow(3).saturating_mul(10), move || {
                let values = ColMut::from_slice_mut(&mut owned.values).as_diagonal_mut();
                let (vectors, stack) =
                    (Some(owned.vectors.matrix_mut()), MemStack::new(&mut buffer));
                let converged = n == 0
                    || self_adjoint_evd(
                        owned.matrix.matrix(),
                        values,
                        vectors,
                        Par::Seq,
                        stack,
                        Default::default(),
                    )
                    .is_ok();
                owned.buffer = Some(buffer);
                (converged, owned)
            })?;
        if converged {
            Ok(())
        } else {
            Err(Error::invalid("the matrix", "has an eigendecomposition that did not converge"))
        }
    }
}

/// The largest order for which Jacobi's method across SIMD lanes beats faer.
pub const LARGEST_IN_LANES: usize = 8;

/// Decomposes symmetric panels of one order. Eigenvalues come in no particular order.
pub fn decompose_each(squares: &[Panel], eigens: &mut [Eigen]) -> Result<()> {
    let n = squares.first().map_or(0, Panel::count);
    if n > LARGEST_IN_LANES {
        return squares.iter().zip(eigens).try_for_each(|(square, eigen)| eigen.decompose(square));
    }
    for eigen in eigens.iter_mut() {
        eigen.values.resize(n, 0.0);
        eigen.vectors.reshape(n, n)?;
    }
    decompose_in_lanes(n, squares, eigens);
    Ok(())
}

#[pulp::with_simd(decompose_in_lanes = pulp::Arch::new())]
#[inline(always)]
fn decompose_in_lanes_with<'a, S: Simd>(
    simd: S,
    n: usize,
    squares: &'a [Panel],
    eigens: &'a mut [Eigen],
) {
    let mut a = [[Lanes::splat(simd, 0.0); LARGEST_IN_LANES]; LARGEST_IN_LANES];
    let mut vectors = a;
    for (squares, eigens) in squares.chunks(S::F64_LANES).zip(eigens.chunks_mut(S::F64_LANES)) {
        for (lane, square) in squares.iter().enumerate() {
            for i in 0..n {
                (0..n).for_each(|j| a[i][j].as_mut_slice()[lane] = square[i][j]);
            }
        }
        jacobi(simd, n, &mut a, &mut vectors);
        for (lane, eigen) in eigens.iter_mut().enumerate() {
            for k in 0..n {
                eigen.values[k] = a[k][k].as_slice()[lane];
                (0..n).for_each(|i| eigen.vectors[k][i] = vectors[k][i].as_slice()[lane]);
            }
        }
    }
}

/// Jacobi's method on one small matrix in each lane. `a` is n×n and symmetric, and ends with the
/// eigenvalues on its diagonal; row k of `vectors` is the eigenvector of the k-th.
#[inline(always)]
pub fn jacobi<S: Simd, const N: usize>(
    simd: S,
    n: usize,
    a: &mut [[Lanes<S>; N]; N],
    vectors: &mut [[Lanes<S>; N]; N],
) {
    const MOST_SWEEPS: usize = 30;
    let (zero, one) = (Lanes::splat(simd, 0.0), Lanes::splat(simd, 1.0));
    let n = n.min(N);
    let mut largest = zero;
    for i in 0..n {
        for j in 0..n {
            vectors[i][j] = if i == j { one } else { zero };
            largest = largest.max(a[i][j].abs());
        }
    }
    let negligible = largest * (0.1 * EPS);
    for _ in 0..MOST_SWEEPS {
        let mut rotated = Mask::splat(simd, false);
        for (p, q) in (1..n).flat_map(|gap| (0..n - gap).map(move |p| (p, p + gap))) {
            // A lane that needs no rotation gets the identity, so no lane depends on another.
            let (off, half_gap) = (a[p][q], (a[q][q] - a[p][p]) * 0.5);
            let needed = off.abs().gt(negligible);
            if !needed.any() {
                continue;
            }
            rotated = rotated | needed;
            let root = (half_gap * half_gap).plus(off, off).sqrt();
            let tan = needed.keep(off / zero.le(half_gap).select(half_gap + root, half_gap - root));
            let cos = one / one.plus(tan, tan).sqrt();
            let sin = tan * cos;
            let (new_p, new_q) = (a[p][p].minus(tan, off), a[q][q].plus(tan, off));
            for k in 0..n {
                let (x, y) = (a[p][k], a[q][k]);
                (a[p][k], a[q][k]) = ((cos * x).minus(sin, y), (cos * y).plus(sin, x));
                let (x, y) = (vectors[p][k], vectors[q][k]);
                (vectors[p][k], vectors[q][k]) = ((cos * x).minus(sin, y), (cos * y).plus(sin, x));
            }
            (a[p][p], a[q][q], a[p][q]) = (new_p, new_q, (!needed).keep(off));
            a[q][p] = a[p][q];
            for k in 0..n {
                (a[k][p], a[k][q]) = (a[p][k], a[q][k]);
            }
        }
        if !rotated.any() {
            break;
        }
    }
}
