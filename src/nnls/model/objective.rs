//! The objective ‖b − Ux‖² + 2cᵀx, with its residuals, gradients and Gram matrix UᵀU.
//!
//! U is (A; √ridge·L) with its columns scaled to unit norm. It is never formed: each product
//! combines the stored columns of A with a [`Penalty`]. A residual holds the rows of A (the *data
//! rows*), padded like b, and then those of the penalty. `descent` is Uᵀ(b − Ux) − c, the negative
//! gradient of half the objective.

use super::penalty::Penalty;
use super::scales::Scales;
use crate::Result;
use crate::linalg::{Panel, vector};
use crate::nnls::matrix::{Dense, NormalEquations, Products};
use crate::numerics::compensated;
use crate::numerics::tolerances::AFFORDABLE_CANCELLATION;

/// The objective of one problem. `M` is a dense matrix, or one known by its products.
#[derive(Clone, Copy)]
pub(crate) struct Objective<'a, M> {
    pub matrix: M,
    /// The Gram matrix of the unit columns of a dense A, if the whole of it has been formed.
    pub gram: Option<&'a Panel>,
    /// The rows √ridge·L, unless the ridge is zero.
    pub penalty: Option<&'a Penalty>,
    /// The vector c ≥ 0, padded, unless it is zero.
    pub linear: Option<&'a [f64]>,
    /// The norms that the stacked columns were divided by.
    pub scales: &'a Scales,
    /// The right-hand side, or Aᵀb if the matrix is known only by its Gram matrix.
    pub b: &'a [f64],
    pub b_norm: f64,
}

impl<'a, M> Objective<'a, M> {
    /// The number of columns.
    #[inline]
    pub fn order(&self) -> usize {
        self.scales.len()
    }

    #[inline]
    pub fn penalty_rows(&self) -> usize {
        self.penalty.map_or(0, Penalty::rows)
    }

    #[inline]
    pub fn residual_len(&self) -> usize {
        self.b.len() + self.penalty_rows()
    }

    /// The factors that turn the stored columns of A into the data rows of U.
    #[inline]
    pub fn data_factors(&self) -> &'a [f64] {
        self.penalty.map_or(&self.scales.factors, |penalty| &penalty.data_factors)
    }

    /// The norm of a residual's data rows.
    pub fn rnorm(&self, residual: &[f64]) -> f64 {
        vector::norm(&residual[..self.b.len()])
    }

    /// ‖b‖ + Σ|xⱼ| over `used`: the size of the terms that cancel in the residual.
    #[inline]
    pub fn scale(&self, used: impl Iterator<Item = usize>, x: &[f64]) -> f64 {
        self.b_norm + used.map(|j| x[j].abs() * self.scales.nonzero[j]).sum::<f64>()
    }

    /// Sets the penalty's rows of `out` to those of `factor`·Ux, where x is zero outside `used`.
    #[inline]
    fn set_penalty_rows(
        &self,
        used: impl Iterator<Item = usize>,
        factor: f64,
        x: &[f64],
        out: &mut [f64],
    ) {
        let Some(penalty) = self.penalty else { return };
        let rows = &mut out[self.b.len()..];
        rows.fill(0.0);
        used.for_each(|j| penalty.add_column(j, factor * x[j], rows));
    }

    /// Turns the products of the stored columns of A with the residual into Uᵀ·residual − c. Entry
    /// k of `descent` belongs to column `picked(k)`.
    #[inline]
    fn complete_descent(
        &self,
        picked: impl Fn(usize) -> usize,
        residual: &[f64],
        descent: &mut [f64],
    ) {
        let factors = self.data_factors();
        descent.iter_mut().enumerate().for_each(|(k, descent)| *descent *= factors[picked(k)]);
        if let Some(penalty) = self.penalty {
            let rows = &residual[self.b.len()..];
            descent
                .iter_mut()
                .enumerate()
                .for_each(|(k, descent)| *descent += penalty.dot(picked(k), rows));
        }
        if let Some(linear) = self.linear {
            descent.iter_mut().enumerate().for_each(|(k, descent)| *descent -= linear[picked(k)]);
        }
    }

    /// descent ← descent − PᵀPx, where P is the penalty's rows of U, and `used` yields each j with
    /// its xⱼ.
    #[inline]
    pub fn subtract_penalty_product(
        &self,
        used: impl Iterator<Item = (usize, f64)>,
        descent: &mut [f64],
    ) {
        let Some(penalty) = self.penalty else { return };
        for (j, x) in used {
            penalty.visit_gram_column(j, |i, entry| descent[i] -= entry * x);
        }
    }

    /// terms ← terms + c + |PᵀP||x|, where P is the penalty's rows of U. This is the penalties'
    /// share of the magnitudes that are summed in the gradient.
    pub fn add_penalty_terms(&self, x: &[f64], terms: &mut [f64]) {
        self.linear.inspect(|c| vector::axpy(1.0, &c[..terms.len()], terms));
        let Some(penalty) = self.penalty else { return };
        for j in 0..self.order() {
            penalty.visit_gram_column(j, |i, entry| terms[i] += (entry * x[j]).abs());
        }
    }
}

impl Objective<'_, &Dense<'_>> {
    /// An upper bound on the rank of U: its number of rows, or n if only AᵀA is known.
    pub fn rank_limit(&self) -> usize {
        if self.matrix.has_columns {
            self.matrix.columns.rows() + self.penalty_rows()
        } else {
            self.order()
        }
    }

    /// residual ← b − Ux, where x is zero outside `used`.
    #[inline]
    pub fn residual(&self, used: &[usize], x: &[f64], residual: &mut [f64]) -> Result<()> {
        self.residual_with_products(used, x, residual).map(|_| ())
    }

    /// As [`Self::residual`]. If A is read in place, the same pass gives the products of its stored
    /// columns with the data rows of the residual, which are returned.
    #[inline]
    pub fn residual_with_products(
        &self,
        used: &[usize],
        x: &[f64],
        residual: &mut [f64],
    ) -> Result<Option<Panel>> {
        self.set_penalty_rows(used.iter().copied(), -1.0, x, residual);
        let factors = self.data_factors();
        let data = &mut residual[..self.b.len()];
        data.copy_from_slice(self.b);
        let term = |k: usize| (used[k], x[used[k]] * factors[used[k]]);
        if let Some(tall) = self.matrix.tall {
            return tall.subtract(used.len(), term, data).map(Some);
        }
        self.matrix.columns.vectors().subtract(used.len(), term, data);
        Ok(None)
    }

    /// As [`Self::residual`], but in twice the precision if Σ|xⱼ| is much larger than ‖b‖. `low` is
    /// scratch.
    pub fn careful_residual(
        &self,
        used: &[usize],
        x: &[f64],
        residual: &mut [f64],
        low: &mut [f64],
    ) -> Result<()> {
        if self.scale(used.iter().copied(), x) <= AFFORDABLE_CANCELLATION * self.b_norm {
            return self.residual(used, x, residual);
        }
        let factors = self.data_factors();
        let data = &mut residual[..self.b.len()];
        let low = &mut low[..self.b.len()];
        data.copy_from_slice(self.b);
        low.fill(0.0);
        let columns = self.matrix.all_columns()?;
        for &j in used {
            compensated::axpy(-x[j] * factors[j], &columns[j], data, low);
        }
        vector::axpy(1.0, low, data);
        self.set_penalty_rows(used.iter().copied(), -1.0, x, residual);
        Ok(())
    }

    /// out ← out + `factor` times unit column j, laid out like a residual. A must not be read in place.
    #[inline]
    pub fn add_column(&self, j: usize, factor: f64, out: &mut [f64]) {
        vector::axpy(factor * self.data_factors()[j], &self.matrix.columns[j], out);
        if let Some(penalty) = self.penalty {
            penalty.add_column(j, factor, &mut out[self.b.len()..]);
        }
    }

    /// Sets entry k of `descent` to entry `picked[k]` of Uᵀ·residual − c. `products` are those
    /// that [`Self::residual_with_products`] returned with this residual.
    #[inline]
    pub fn descent_on(
        &self,
        picked: &[usize],
        residual: &[f64],
        products: Option<&[f64]>,
        descent: &mut [f64],
    ) {
        match products {
            Some(all) => descent.iter_mut().zip(picked).for_each(|(descent, &j)| *descent = all[j]),
            None => self.matrix.columns.vectors().dots(
                |k| picked[k],
                &residual[..self.b.len()],
                descent,
            ),
        }
        self.complete_descent(|k| picked[k], residual, descent);
    }

    /// descent ← Uᵀ·residual − c.
    pub fn descent(&self, residual: &[f64], descent: &mut [f64]) -> Result<()> {
        self.matrix.transposed_product(&residual[..self.b.len()], descent)?;
        self.complete_descent(|j| j, residual, &mut descent[..self.order()]);
        Ok(())
    }

    /// descent ← `from` − UᵀUx, where `term(k)` for k < `terms` gives each j with its nonzero xⱼ.
    #[inline]
    pub fn gram_descent(
        &self,
        from: &[f64],
        terms: usize,
        term: impl Fn(usize) -> (usize, f64),
        descent: &mut [f64],
    ) {
        let Some(Penalty { data_norms, .. }) = self.penalty else {
            descent.copy_from_slice(from);
            return self.subtract_data_product(terms, term, descent);
        };
        descent.fill(0.0);
        self.subtract_data_product(
            terms,
            |k| (term(k).0, term(k).1 * data_norms[term(k).0]),
            descent,
        );
        for ((descent, from), data_norm) in descent.iter_mut().zip(from).zip(data_norms) {
            *descent = from + data_norm * *descent;
        }
        self.subtract_penalty_product((0..terms).map(&term), descent);
    }

    /// descent ← descent − Gx for the Gram matrix G of the unit columns of A alone.
    #[inline]
    fn subtract_data_product(
        &self,
        terms: usize,
        term: impl Fn(usize) -> (usize, f64),
        descent: &mut [f64],
    ) {
        match self.gram {
            Some(gram) => gram.vectors().subtract(terms, term, descent),
            None => self.matrix.subtract_gram_product(terms, &term, descent),
        }
    }

    /// Returns row j of UᵀU: the stored one if there is one, and otherwise computed in `scratch`.
    #[inline(always)]
    pub fn gram_row<'s>(&'s self, j: usize, scratch: &'s mut [f64]) -> Result<&'s [f64]> {
        if let (Some(gram), None) = (self.gram, self.penalty) {
            return Ok(&gram[j]);
        }
        self.write_gram_row(j, scratch)?;
        Ok(scratch)
    }

    /// row ← row j of UᵀU.
    #[inline]
    pub fn write_gram_row(&self, j: usize, row: &mut [f64]) -> Result<()> {
        let Some(penalty) = self.penalty else {
            match self.gram {
                Some(gram) => row.copy_from_slice(&gram[j]),
                None => self.matrix.write_gram_row(j, row)?,
            }
            return Ok(());
        };
        match self.gram {
            Some(gram) => vector::multiply(&gram[j], &penalty.data_norms, row),
            None => {
                self.matrix.write_gram_row(j, row)?;
                vector::rescale(&penalty.data_norms, row);
            }
        }
        vector::scale(penalty.data_norms[j], row);
        penalty.visit_gram_column(j, |i, entry| row[i] += entry);
        Ok(())
    }
}

impl Objective<'_, Products<'_>> {
    /// The sparse normal equations, unless their Cholesky factor would have too much fill.
    pub fn normal(&self) -> Result<Option<&NormalEquations>> {
        let roughness = self.penalty.and_then(|penalty| penalty.roughness.as_ref());
        self.matrix.normal(roughness.map(|l| &l.gram))
    }

    /// image ← Uv, laid out like a residual. `scaled` is overwritten.
    pub fn apply(&self, v: &[f64], scaled: &mut [f64], image: &mut [f64]) -> Result<()> {
        for ((scaled, v), factor) in scaled.iter_mut().zip(v).zip(self.data_factors()) {
            *scaled = v * factor;
        }
        self.matrix.apply(scaled, &mut image[..self.b.len()])?;
        self.set_penalty_rows(0..v.len(), 1.0, v, image);
        Ok(())
    }

    /// image ← |U||v|, laid out like a residual. `scaled` is overwritten.
    pub fn apply_magnitudes(&self, v: &[f64], scaled: &mut [f64], image: &mut [f64]) -> Result<()> {
        for ((scaled, v), factor) in scaled.iter_mut().zip(v).zip(self.data_factors()) {
            *scaled = v.abs() * factor;
        }
        let (data, rows) = image.split_at_mut(self.b.len());
        rows.fill(0.0);
        if let Some(penalty) = self.penalty {
            (0..v.len())
                .for_each(|j| penalty.visit_column(j, |i, entry| rows[i] += (entry * v[j]).abs()));
        }
        self.matrix.apply_magnitudes(false, scaled, data)
    }

    /// terms ← |U|ᵀv for v ≥ 0, which is laid out like a residual.
    pub fn apply_transposed_magnitudes(&self, v: &[f64], terms: &mut [f64]) -> Result<()> {
        let (data, rows) = v.split_at(self.b.len());
        self.matrix.apply_magnitudes(true, data, terms)?;
        for (j, (terms, factor)) in terms.iter_mut().zip(self.data_factors()).enumerate() {
            *terms *= factor;
            self.penalty.inspect(|penalty| {
                penalty.visit_column(j, |i, entry| *terms += entry.abs() * rows[i])
            });
        }
        Ok(())
    }

    /// residual ← b − Ux. `scaled` is overwritten.
    pub fn residual(&self, x: &[f64], scaled: &mut [f64], residual: &mut [f64]) -> Result<()> {
        self.apply(x, scaled, residual)?;
        let (data, penalty) = residual.split_at_mut(self.b.len());
        data.iter_mut().zip(self.b).for_each(|(image, b)| *image = b - *image);
        vector::scale(-1.0, penalty);
        Ok(())
    }

    /// descent ← Uᵀ·residual − c.
    pub fn descent(&self, residual: &[f64], descent: &mut [f64]) -> Result<()> {
        self.matrix.apply_transpose(&residual[..self.b.len()], descent)?;
        self.complete_descent(|j| j, residual, descent);
        Ok(())
    }
}
