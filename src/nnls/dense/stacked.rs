//! The stacked matrix (A; √ridge·L), with the products that the general solver needs.
//!
//! Its unknowns are the caller's times one power of two, not the coefficients of columns scaled to
//! unit norm. So bounds and constraints keep their exact values, and the point that is tested is
//! the one returned.

use crate::Result;
use crate::linalg::dense::products;
use crate::linalg::{Components, Panel, vector};
use crate::nnls::model::penalty::Penalty;
use crate::numerics::compensated;
use crate::qp::acceptance::Matrix;
use crate::qp::dense::Columns;
use crate::runtime::interrupt;

/// The stacked matrix, which is never formed. A vector of its rows holds those of A, padded, and
/// then those of the penalty.
pub(crate) struct Stacked<'a> {
    /// The stored columns of A.
    pub columns: &'a Panel,
    /// The power of two that each stored column is multiplied by.
    pub powers: &'a [f64],
    pub penalty: Option<&'a Penalty>,
    /// The factor that turns each unknown into the coefficient of its column scaled to unit norm,
    /// which is what `penalty` is expressed in.
    pub lengths: &'a [f64],
}

impl Stacked<'_> {
    /// The length of the data rows with their padding, after which the penalty's begin.
    fn first_penalty_row(&self) -> usize {
        self.columns.stride()
    }

    /// The coefficients of the stored columns at x.
    fn coefficients<'x>(&self, x: &'x [f64]) -> impl Iterator<Item = f64> {
        x.iter().zip(self.powers).map(|(x, power)| x * power)
    }

    /// Turns `dot`, the product of stored column j with v, into that of the whole stacked column.
    #[inline]
    fn complete(&self, j: usize, v: &[f64], dot: &mut f64) {
        *dot *= self.powers[j];
        if let Some(penalty) = self.penalty {
            *dot += self.lengths[j] * penalty.dot(j, &v[self.first_penalty_row()..]);
        }
    }
}

impl Matrix for Stacked<'_> {
    fn subtract_product(&self, x: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        self.columns.vectors().subtract_with_terms(self.coefficients(x), out, terms);
        let first = self.first_penalty_row();
        if let Some(penalty) = self.penalty {
            for (j, length) in self.lengths.iter().enumerate() {
                penalty.visit_column(j, |i, entry| {
                    out[first + i] -= entry * length * x[j];
                    terms[first + i] += (entry * length * x[j]).abs();
                });
            }
        }
        interrupt::poll(self.columns.values().len())
    }

    fn transposed_product(&self, v: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        let first = self.first_penalty_row();
        self.columns.vectors().dots_with_terms(v, &mut out[..self.powers.len()], terms);
        for (j, power) in self.powers.iter().enumerate() {
            self.complete(j, v, &mut out[j]);
            terms[j] *= power;
            if let Some(penalty) = self.penalty {
                penalty.visit_column(j, |i, entry| {
                    terms[j] += (entry * self.lengths[j] * v[first + i]).abs()
                });
            }
        }
        interrupt::poll(self.columns.values().len())
    }

    fn join(&self, blocks: &mut Components) -> Result<()> {
        self.penalty.map_or(Ok(()), |penalty| penalty.join(blocks))?;
        blocks.join_dense(self.columns)
    }
}

impl Columns for Stacked<'_> {
    fn add_column(&self, j: usize, factor: f64, out: &mut [f64]) {
        vector::axpy(factor * self.powers[j], &self.columns[j], out);
        if let Some(penalty) = self.penalty {
            penalty.add_column(j, factor * self.lengths[j], &mut out[self.first_penalty_row()..]);
        }
    }

    fn dots(&self, picked: &[usize], v: &[f64], out: &mut [f64]) {
        self.columns.vectors().dots(|k| picked[k], &v[..self.first_penalty_row()], out);
        picked.iter().zip(out).for_each(|(&j, dot)| self.complete(j, v, dot));
    }

    fn all_dots(&self, v: &[f64], out: &mut [f64]) -> Result<()> {
        products::dots(self.columns, &v[..self.first_penalty_row()], out)?;
        (0..self.powers.len()).for_each(|j| self.complete(j, v, &mut out[j]));
        Ok(())
    }

    fn subtract_precisely(&self, x: &[f64], high: &mut [f64], low: &mut [f64]) {
        for (j, coefficient) in self.coefficients(x).enumerate().filter(|each| each.1 != 0.0) {
            compensated::axpy(-coefficient, &self.columns[j], high, low);
        }
        if let Some(penalty) = self.penalty {
            for (j, length) in self.lengths.iter().enumerate() {
                penalty.add_column(j, -length * x[j], &mut high[self.first_penalty_row()..]);
            }
        }
    }
}
