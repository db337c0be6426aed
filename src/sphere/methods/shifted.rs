//! Factorisations of A + λI for tridiagonal and dense matrices.

use super::more_sorensen::Shifted;
use crate::Result;
use crate::linalg::Panel;
use crate::linalg::dense::cholesky;
use crate::runtime::interrupt;

#[derive(Default)]
pub(crate) struct Tridiagonal {
    pub diagonal: Vec<f64>,
    /// Entry k joins rows k and k + 1.
    pub beside: Vec<f64>,
    inverse_pivots: Vec<f64>,
}

impl Shifted for Tridiagonal {
    fn factorise(&mut self, multiplier: f64) -> Result<bool> {
        interrupt::poll(64 * self.diagonal.len())?;
        self.inverse_pivots.clear();
        let mut eliminated = 0.0;
        for (diagonal, beside) in self.diagonal.iter().zip(&self.beside) {
            let pivot = diagonal + multiplier - eliminated;
            if pivot <= 1e-120 {
                return Ok(false);
            }
            self.inverse_pivots.push(pivot.recip());
            eliminated = beside * beside / pivot;
        }
        Ok(true)
    }

    fn solve(&mut self, x: &mut [f64]) -> Result<()> {
        let mut carried = 0.0;
        for ((x, beside), inverse) in x.iter_mut().zip(&self.beside).zip(&self.inverse_pivots) {
            *x -= carried;
            carried = *x * (beside * inverse);
        }
        let mut later = 0.0;
        for ((x, beside), inverse) in x.iter_mut().zip(&self.beside).zip(&self.inverse_pivots).rev()
        {
            *x = (*x - beside * later) * inverse;
            later = *x;
        }
        Ok(())
    }
}

pub(crate) struct DenseShift<'a> {
    pub matrix: &'a Panel,
    pub factor: &'a mut Panel,
}

impl Shifted for DenseShift<'_> {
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
