//! Factorisations of A + λI for Moré and Sorensen's method: LDLᵀ for a symmetric tridiagonal A, and
//! Cholesky's for a dense one. Neither pivots, and each fails if A + λI is not positive definite.

use super::more_sorensen::ShiftedFactorisation;
use crate::Result;
use crate::linalg::Panel;
use crate::linalg::dense::cholesky;
use crate::runtime::interrupt;

/// A symmetric tridiagonal matrix, with the LDLᵀ factorisation of its latest shift.
#[derive(Default)]
pub(crate) struct Tridiagonal {
    pub diagonal: Vec<f64>,
    /// Entry k is A(k, k + 1). It is as long as `diagonal`, and its last entry is outside the
    /// matrix.
    pub off_diagonal: Vec<f64>,
    /// The diagonal of D⁻¹. The subdiagonal of L is `off_diagonal` times this.
    inverse_pivots: Vec<f64>,
}

impl ShiftedFactorisation for Tridiagonal {
    fn factorise(&mut self, multiplier: f64) -> Result<bool> {
        interrupt::poll(64 * self.diagonal.len())?;
        self.inverse_pivots.clear();
        let mut eliminated = 0.0;
        for (diagonal, off_diagonal) in self.diagonal.iter().zip(&self.off_diagonal) {
            let pivot = diagonal + multiplier - eliminated;
            if pivot <= 1e-120 {
                return Ok(false);
            }
            self.inverse_pivots.push(pivot.recip());
            eliminated = off_diagonal * off_diagonal / pivot;
        }
        Ok(true)
    }

    fn solve(&mut self, x: &mut [f64]) -> Result<()> {
        let mut carried = 0.0;
        for ((x, off_diagonal), inverse) in
            x.iter_mut().zip(&self.off_diagonal).zip(&self.inverse_pivots)
        {
            *x -= carried;
            carried = *x * (off_diagonal * inverse);
        }
        let mut later = 0.0;
        for ((x, off_diagonal), inverse) in
            x.iter_mut().zip(&self.off_diagonal).zip(&self.inverse_pivots).rev()
        {
            *x = (*x - off_diagonal * later) * inverse;
            later = *x;
        }
        Ok(())
    }
}

/// A dense symmetric matrix, with the storage for the Cholesky factor of its latest shift.
pub(crate) struct DenseShift<'a> {
    pub matrix: &'a Panel,
    pub factor: &'a mut Panel,
}

impl ShiftedFactorisation for DenseShift<'_> {
    fn factorise(&mut self, multiplier: f64) -> Result<bool> {
        let n = self.matrix.columns();
        self.factor.reshape(n, n)?;
        for j in 0..n {
            self.factor[j][j..].copy_from_slice(&self.matrix[j][j..]);
            self.factor[j][j] += multiplier;
            interrupt::poll(n * n.min(256))?;
        }
        cholesky::factorise(self.factor)
    }

    fn solve(&mut self, x: &mut [f64]) -> Result<()> {
        cholesky::solve(self.factor, x);
        interrupt::poll(x.len() * x.len())
    }
}
