//! What is computed once for a matrix and shared by all its right-hand sides.

use std::sync::OnceLock;

use super::limits::Columns;
use super::{NnlsMethod, lockstep};
use crate::Result;
use crate::batch::Items;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::{Panel, cholesky, products, symmetric, vector};
use crate::runtime::{interrupt, memory};

/// Added to a singular Gram matrix when nothing else is known: enough to outweigh its rounding,
/// and too little to show in the test of optimality.
pub(super) const GRAM_SHIFT: f64 = 4e-13;

/// A, with its columns scaled to unit norm as U = A·diag(`inverse_norms`). A ridge is n more rows.
#[derive(Default)]
pub(super) struct Matrix {
    /// The columns as given, each divided by 2^exponent. They are not rounded to unit norm, so
    /// that residuals are those of the caller's own matrix.
    pub columns: Panel,
    pub has_columns: bool,
    pub exponents: Vec<i32>,
    /// Whether any exponent is not zero.
    pub rescaled: bool,
    /// Padded. A zero column has that of the shortest other one.
    pub inverse_norms: Vec<f64>,
    /// Padded. One, or zero for a zero column.
    pub live: Vec<f64>,
    /// UᵀU, if `has_gram`.
    pub gram: Panel,
    pub has_gram: bool,
    /// The caller's own AᵀA and ridge over a power of two, free of rounding, if `has_given`.
    pub given: Panel,
    pub given_ridge: f64,
    pub has_given: bool,
    /// A lower bound on the singular values of U. Zero unless [`lockstep`] could use it.
    pub least_singular_value: f64,
    pointedness: OnceLock<f64>,
    factor: Panel,
    scratch: Vec<f64>,
}

impl Matrix {
    /// The number of columns.
    #[inline]
    pub fn order(&self) -> usize {
        self.exponents.len()
    }

    pub fn scaling(&self) -> Columns<'_> {
        Columns {
            factors: &self.inverse_norms,
            exponents: if self.rescaled { &self.exponents } else { &[] },
            live: &self.live,
        }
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
        let (m, n) = (self.columns.rows(), self.columns.columns());
        self.begin(n, true)?;
        for j in 0..n {
            let Some(size) = scaling::moderate(&mut self.columns[j]) else { return Ok(false) };
            self.set_norm(j, size.norm, size.exponent);
            interrupt::poll(m + 16)?;
        }
        // The choice rests on the shape alone, so an item's answer does not depend on its batch.
        self.has_gram = uses_gram(method) && n <= (4 * m).max(128);
        if self.has_gram {
            products::gram(&self.columns, &mut self.gram)?;
            scale_both_sides(&mut self.gram, &self.inverse_norms)?;
        }
        self.finish(for_batch && n <= m).map(|()| true)
    }

    /// Prepares one item of AᵀA, which must be semidefinite. Says whether it is finite.
    pub fn load_gram(&mut self, given: &Items<'_>, item: usize, for_batch: bool) -> Result<bool> {
        let Some(exponent) = given.read_symmetric(item, &mut self.gram)? else {
            return Ok(false);
        };
        let (n, allowed) = (self.gram.columns(), symmetric::tolerance(given.epsilon()));
        let indefinite =
            || given.invalid(item, "must be positive semidefinite, but has a negative eigenvalue");
        self.begin(n, false)?;
        for j in 0..n {
            if self.gram[j][j] <= 0.0 && self.gram[j].iter().any(|entry| entry.abs() > allowed) {
                return Err(indefinite());
            }
            self.set_norm(j, self.gram[j][j].max(0.0).sqrt(), exponent / 2);
        }
        self.has_gram = true;
        self.given.copy_from(&self.gram)?;
        self.given_ridge = 0.0;
        scale_both_sides(&mut self.gram, &self.inverse_norms)?;
        // A singular matrix that was rounded to f32 needs a visible shift, which then stays.
        let mut shift = 0.5 * GRAM_SHIFT;
        while !self.is_definite_with(shift)? {
            if shift > allowed * n as f64 {
                return Err(indefinite());
            }
            shift *= 4.0;
        }
        (0..n).filter(|_| shift > GRAM_SHIFT).for_each(|j| self.gram[j][j] += shift * self.live[j]);
        self.has_given = shift <= GRAM_SHIFT;
        self.finish(for_batch).map(|()| true)
    }

    /// Becomes `base` with a positive ridge, in time linear in its size if that has a Gram matrix.
    pub fn add_ridge(
        &mut self,
        base: &Self,
        ridge: f64,
        method: NnlsMethod,
        for_batch: bool,
    ) -> Result<()> {
        let (m, n) = (base.columns.rows(), base.order());
        self.begin(n, base.has_columns)?;
        if base.has_columns {
            self.columns.reshape(m + n, n)?;
        }
        memory::refill(&mut self.scratch, Panel::padded(n), 0.0)?;
        for j in 0..n {
            let natural = exponent_of(ridge.sqrt());
            let kept = base.live[j] > 0.0 || natural > base.exponents[j] - 130;
            let exponent = if !kept || natural > base.exponents[j] + 130 {
                if natural.abs() > 130 { natural } else { 0 }
            } else {
                base.exponents[j]
            };
            let (own, added) = (
                times_power_of_two(
                    base.live[j] / base.inverse_norms[j],
                    base.exponents[j] - exponent,
                ),
                times_power_of_two(ridge.sqrt(), -exponent),
            );
            self.set_norm(j, (own * own + added * added).sqrt(), exponent);
            self.scratch[j] = own * self.inverse_norms[j];
            if base.has_columns {
                let (given, extra) = self.columns[j].split_at_mut(m);
                given.copy_from_slice(&base.columns[j][..m]);
                scaling::shift(given, base.exponents[j] - exponent);
                extra.fill(0.0);
                extra[j] = added;
                interrupt::poll(m + n)?;
            }
        }
        self.has_given = base.has_given && self.exponents == base.exponents && n > 0;
        if self.has_given {
            self.given.copy_from(&base.given)?;
            self.given_ridge = times_power_of_two(ridge, -2 * base.exponents[0]);
        }
        self.has_gram = base.has_gram || uses_gram(method);
        if base.has_gram {
            self.gram.copy_from(&base.gram)?;
            scale_both_sides(&mut self.gram, &self.scratch)?;
            (0..n).for_each(|j| {
                self.gram[j][j] += (1.0 - self.scratch[j] * self.scratch[j]).max(0.0)
            });
        } else if self.has_gram {
            products::gram(&self.columns, &mut self.gram)?;
            scale_both_sides(&mut self.gram, &self.inverse_norms)?;
        }
        self.finish(for_batch)
    }

    fn begin(&mut self, n: usize, has_columns: bool) -> Result<()> {
        (self.has_columns, self.pointedness, self.least_singular_value) =
            (has_columns, OnceLock::new(), 0.0);
        self.has_given = false;
        memory::refill(&mut self.exponents, n, 0)?;
        memory::refill(&mut self.live, Panel::padded(n), 0.0)?;
        memory::refill(&mut self.inverse_norms, Panel::padded(n), 0.0)
    }

    fn set_norm(&mut self, j: usize, norm: f64, exponent: i32) {
        if norm > 0.0 {
            (self.inverse_norms[j], self.exponents[j], self.live[j]) =
                (norm.recip(), exponent, 1.0);
        }
    }

    fn finish(&mut self, for_lockstep: bool) -> Result<()> {
        let n = self.order();
        if self.live[..n].contains(&0.0) {
            let shortest = (0..n)
                .filter(|&j| self.live[j] > 0.0)
                .min_by_key(|&j| self.exponents[j] - exponent_of(self.inverse_norms[j]));
            let (inverse, exponent) =
                shortest.map_or((1.0, 0), |j| (self.inverse_norms[j], self.exponents[j]));
            (0..n)
                .filter(|&j| self.live[j] == 0.0)
                .for_each(|j| (self.inverse_norms[j], self.exponents[j]) = (inverse, exponent));
        }
        self.rescaled = self.exponents.iter().any(|&exponent| exponent != 0);
        if for_lockstep
            && self.has_gram
            && n <= lockstep::MOST_COLUMNS
            && self.is_definite_with(0.0)?
        {
            self.least_singular_value = self.bound_singular_values();
        }
        Ok(())
    }

    fn is_definite_with(&mut self, shift: f64) -> Result<bool> {
        self.factor.copy_from(&self.gram)?;
        (0..self.order()).for_each(|j| self.factor[j][j] += shift);
        cholesky::factorise(&mut self.factor)
    }

    /// 1/‖L⁻¹‖ in the Frobenius norm, where `factor` holds UᵀU = LLᵀ.
    fn bound_singular_values(&self) -> f64 {
        let n = self.order();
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
        vector::norm(inverse[..n].as_flattened()).recip()
    }

    /// Whether the columns are independent beyond doubt, so that every optimum is unique.
    pub fn has_full_rank(&mut self) -> Result<bool> {
        const CLEAR_MARGIN: f64 = 1e-10;
        Ok(self.has_gram
            && self.order() <= self.columns.rows()
            && self.is_definite_with(-CLEAR_MARGIN)?)
    }

    /// A number c ≥ 0 with ‖Ux‖ ≥ c·Σxⱼ for all x ≥ 0: positive if the columns all lean the same
    /// way, as spectra and decays do. Needs the Gram matrix.
    pub fn pointedness(&self) -> f64 {
        *self.pointedness.get_or_init(|| {
            let along_sum = (0..self.order())
                .filter(|&j| self.live[j] > 0.0)
                .map(|j| self.gram[j].iter().sum::<f64>());
            let (least, square) = along_sum
                .fold((f64::INFINITY, 0.0), |(least, sum), dot| (dot.min(least), sum + dot));
            if least > 1e-6 { least / square.sqrt() } else { 0.0 }
        })
    }
}

fn uses_gram(method: NnlsMethod) -> bool {
    matches!(method, NnlsMethod::Auto | NnlsMethod::Pivoting)
}

fn scale_both_sides(square: &mut Panel, factors: &[f64]) -> Result<()> {
    for (j, own) in factors.iter().enumerate().take(square.columns()) {
        square[j].iter_mut().zip(factors).for_each(|(entry, other)| *entry *= own * other);
        interrupt::poll(factors.len())?;
    }
    Ok(())
}
