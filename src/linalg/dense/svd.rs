//! The thin singular value decomposition.

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::linalg::svd::{ComputeSvdVectors, svd, svd_scratch};
use faer::{ColMut, Par};

use crate::linalg::{Panel, scaling};
use crate::runtime::{interrupt, memory};
use crate::{Error, Result};

/// A = U·diag(`values`)·Vᵀ, with falling values.
#[derive(Default)]
pub struct Svd {
    pub values: Vec<f64>,
    pub left: Panel,
    pub right: Panel,
    matrix: Panel,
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
