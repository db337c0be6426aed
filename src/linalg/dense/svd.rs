//! The thin singular value decomposition A = UΣVᵀ, by faer on one thread. A is first divided by a
//! power of two, so that its entries may have any magnitude.

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::linalg::svd::{ComputeSvdVectors, svd, svd_scratch};
use faer::{ColMut, Par};

use crate::linalg::{Panel, scaling};
use crate::runtime::{interrupt, memory};
use crate::{Error, Result};

/// The factors of an m×n matrix, and storage that the next decomposition reuses.
#[derive(Default)]
pub struct Svd {
    /// The min(m, n) singular values, in descending order.
    pub values: Vec<f64>,
    /// The columns of U.
    pub left: Panel,
    /// The columns of V.
    pub right: Panel,
    /// The rows of A after scaling.
    matrix: Panel,
    /// faer's workspace.
    buffer: Option<MemBuffer>,
}

impl Svd {
    /// Decomposes a finite matrix in row-major order.
    pub fn decompose(&mut self, entries: &[f64], (m, n): (usize, usize)) -> Result<()> {
        let rank = m.min(n);
        let exponent = scaling::exponent_of(scaling::largest(entries).unwrap_or(0.0));
        self.matrix.reshape(n, m)?;
        (0..m).for_each(|i| self.matrix[i][..n].copy_from_slice(&entries[i * n..][..n]));
        scaling::shift(self.matrix.values_mut(), -exponent);
        self.left.reshape(m, rank)?;
        self.right.reshape(n, rank)?;
        memory::refill(&mut self.values, rank, 0.0)?;
        let thin = ComputeSvdVectors::Thin;
        let needed = svd_scratch::<f64>(m, n, thin, thin, Par::Seq, Default::default())
            .unaligned_bytes_required();
        let mut buffer = match self.buffer.take() {
            Some(buffer) if buffer.len() >= needed => buffer,
            _ => memory::scratch(StackReq::new::<u8>(needed))?,
        };
        // The job owns its storage, because it runs on unobserved after an interruption.
        let mut owned = std::mem::take(self);
        let converged;
        (converged, *self) =
            interrupt::abandonable((m * n).saturating_mul(20 * rank), move || {
                let Self { values, left, right, matrix, .. } = &mut owned;
                let values = ColMut::from_slice_mut(values).as_diagonal_mut();
                let [left, right] = [left, right].map(|vectors| Some(vectors.matrix_mut()));
                let stack = MemStack::new(&mut buffer);
                let converged = svd(
                    matrix.matrix().transpose(),
                    values,
                    left,
                    right,
                    Par::Seq,
                    stack,
                    Default::default(),
                )
                .is_ok();
                owned.buffer = Some(buffer);
                (converged, owned)
            })?;
        scaling::shift(&mut self.values, exponent);
        if converged {
            Ok(())
        } else {
            Err(Error::invalid("the matrix", "has singular values that did not converge"))
        }
    }
}

#[cfg(test)]
mod tests {
    use ndarray::{Array2, aview1};

    use super::*;
    use crate::linalg::testing::*;

    #[test]
    fn orthonormal_factors_give_the_matrix_back_and_reveal_its_rank() {
        let mut svd = Svd::default();
        for (shape, rank) in [((7, 4), 4), ((4, 7), 4), ((7, 4), 2), ((4, 7), 1)] {
            let a = random_of_rank(1, shape, rank);
            svd.decompose(&Vec::from_iter(a.iter().copied()), shape).unwrap();
            let [u, v] = [&svd.left, &svd.right].map(to_array);
            assert_close(&u.t().dot(&u), &Array2::<f64>::eye(4), 1e-14);
            assert_close(&v.t().dot(&v), &Array2::<f64>::eye(4), 1e-14);
            assert_close(&(u * aview1(&svd.values)).dot(&v.t()), &a, 1e-13);
            assert!(svd.values.iter().rev().is_sorted());
            assert_eq!(svd.values.iter().filter(|&&value| value > 1e-13).count(), rank);
        }
    }

    #[test]
    fn entries_whose_squares_are_out_of_range_do_no_harm() {
        for scale in [1e-300, 1.0, 1e300] {
            let mut svd = Svd::default();
            svd.decompose(&[3.0, 0.0, 4.0, 5.0].map(|entry| entry * scale), (2, 2)).unwrap();
            assert_close(&svd.values, &[45f64.sqrt() * scale, 5f64.sqrt() * scale], 1e-14 * scale);
        }
    }
}
