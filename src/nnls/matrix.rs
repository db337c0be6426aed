//! What is computed once for a matrix and shared by all its right-hand sides.

use std::sync::OnceLock;

use super::{NnlsMethod, lockstep};
use crate::Result;
use crate::batch::Items;
use crate::linalg::{Panel, cholesky, products, scaling, vector};
use crate::runtime::{interrupt, memory};

/// A, with its columns scaled to unit norm as U = A·diag(`inverse_norms`).
#[derive(Default)]
pub(super) struct Matrix {
    /// The columns as given, each divided by 2^exponent. They are not rounded to unit norm, so
    /// that residuals are those of the caller's own matrix.
    pub columns: Panel,
    pub exponents: Vec<i32>,
    /// Whether any exponent is not zero.
    pub rescaled: bool,
    /// Padded. Zero for a zero column.
    pub inverse_norms: Vec<f64>,
    /// UᵀU, if `has_gram`.
    pub gram: Panel,
    pub has_gram: bool,
    /// A lower bound on the singular values of U. Zero unless [`lockstep`] could use it.
    pub least_singular_value: f64,
    pointedness: OnceLock<f64>,
    factor: Panel,
}

impl Matrix {
    pub fn shape(&self) -> (usize, usize) {
        (self.columns.len(), self.columns.count())
    }

    /// Prepares one item of `a` for `method`, reusing the storage. Says whether it is finite.
    pub fn load(
        &mut self,
        a: &Items<'_>,
        item: usize,
        method: NnlsMethod,
        for_batch: bool,
    ) -> Result<bool> {
        a.read_columns(item, &mut self.columns)?;
        self.prepare(method, for_batch)
    }

    /// As [`Self::load`], for `columns` that were written directly.
    pub fn prepare(&mut self, method: NnlsMethod, for_batch: bool) -> Result<bool> {
        let (m, n) = self.shape();
        memory::refill(&mut self.exponents, n, 0)?;
        memory::refill(&mut self.inverse_norms, Panel::padded(n), 0.0)?;
        for j in 0..n {
            let Some(size) = scaling::moderate(&mut self.columns[j]) else { return Ok(false) };
            self.exponents[j] = size.exponent;
            self.inverse_norms[j] = if size.norm > 0.0 { size.norm.recip() } else { 0.0 };
            interrupt::poll(m + 16)?;
        }
        self.rescaled = self.exponents.iter().any(|&exponent| exponent != 0);
        self.pointedness = OnceLock::new();
        self.least_singular_value = 0.0;
        // The choice rests on the shape alone, so an item's answer does not depend on its batch.
        self.has_gram =
            matches!(method, NnlsMethod::Auto | NnlsMethod::Pivoting) && n <= (4 * m).max(128);
        if self.has_gram {
            self.form_gram()?;
            if for_batch && n <= m.min(lockstep::MOST_COLUMNS) {
                self.least_singular_value = self.bound_singular_values()?;
            }
        }
        Ok(true)
    }

    fn form_gram(&mut self) -> Result<()> {
        products::gram(&self.columns, &mut self.gram)?;
        for j in 0..self.gram.count() {
            let own = self.inverse_norms[j];
            for (entry, other) in self.gram[j].iter_mut().zip(&self.inverse_norms) {
                *entry *= own * other;
            }
            interrupt::poll(self.gram.len())?;
        }
        Ok(())
    }

    /// 1/‖L⁻¹‖ in the Frobenius norm, where UᵀU = LLᵀ.
    fn bound_singular_values(&mut self) -> Result<f64> {
        let n = self.gram.count();
        self.factor.copy_from(&self.gram)?;
        if !cholesky::factorise(&mut self.factor)? {
            return Ok(0.0);
        }
        // Rows of L⁻¹, each from those above it.
        let mut inverse = [[0.0; lockstep::MOST_COLUMNS]; lockstep::MOST_COLUMNS];
        for i in 0..n {
            let mut row = [0.0; lockstep::MOST_COLUMNS];
            row[i] = 1.0;
            for (k, above) in inverse[..i].iter().enumerate() {
                let entry = self.factor[k][i];
                row.iter_mut().zip(above).for_each(|(value, above)| *value -= entry * above);
            }
            let pivot = self.factor[i][i].recip();
            inverse[i] = row.map(|value| value * pivot);
        }
        Ok(vector::norm(inverse[..n].as_flattened()).recip())
    }

    /// A number c ≥ 0 with ‖Ux‖ ≥ c·Σxⱼ for all x ≥ 0: positive if the columns all lean the same
    /// way, as spectra and decays do. Needs the Gram matrix.
    pub fn pointedness(&self) -> f64 {
        *self.pointedness.get_or_init(|| {
            let nonzero = (0..self.gram.count()).filter(|&j| self.inverse_norms[j] > 0.0);
            let along_sum = nonzero.map(|j| self.gram[j].iter().sum::<f64>());
            let (least, square) = along_sum
                .fold((f64::INFINITY, 0.0), |(least, sum), dot| (dot.min(least), sum + dot));
            if least > 1e-6 { least / square.sqrt() } else { 0.0 }
        })
    }
}
