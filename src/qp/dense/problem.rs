//! The data of min ‖b − Ax‖² + 2cᵀx with bounds on x and limits on Cx, for the dense methods.
//!
//! Constraints are numbered with the bounds of the n unknowns first, and then the rows of C.
//! Vectors are padded with zeros as in [`Panel`], and aⱼ is column j of A.

use crate::Result;
use crate::linalg::{Components, Panel, vector};
use crate::qp::acceptance::{self, Matrix};
use crate::runtime::{interrupt, parallel};

/// A matrix A whose columns can be had one at a time.
pub trait Columns: Matrix {
    /// out ← out + `factor`·aⱼ.
    fn add_column(&self, j: usize, factor: f64, out: &mut [f64]);
    /// outₖ ← aⱼᵀv for j = `picked[k]`.
    fn dots(&self, picked: &[usize], v: &[f64], out: &mut [f64]);
    /// out ← Aᵀv.
    fn all_dots(&self, v: &[f64], out: &mut [f64]) -> Result<()>;
    /// high + low ← high + low − Ax, in twice the precision.
    fn subtract_precisely(&self, x: &[f64], high: &mut [f64], low: &mut [f64]);
}

/// The identity of this order, which makes the problem a projection of b.
pub struct Identity(pub usize);

impl Matrix for Identity {
    fn subtract_product(&self, x: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        vector::axpy(-1.0, &x[..self.0], out);
        vector::add_magnitudes(1.0, &x[..self.0], terms);
        Ok(())
    }

    fn transposed_product(&self, v: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        out[..self.0].copy_from_slice(&v[..self.0]);
        terms.iter_mut().zip(&v[..self.0]).for_each(|(terms, v)| *terms = v.abs());
        Ok(())
    }

    fn join(&self, _: &mut Components) -> Result<()> {
        Ok(())
    }
}

impl Columns for Identity {
    fn add_column(&self, j: usize, factor: f64, out: &mut [f64]) {
        out[j] += factor;
    }

    fn dots(&self, picked: &[usize], v: &[f64], out: &mut [f64]) {
        out.iter_mut().zip(picked).for_each(|(out, &j)| *out = v[j]);
    }

    fn all_dots(&self, v: &[f64], out: &mut [f64]) -> Result<()> {
        out[..self.0].copy_from_slice(&v[..self.0]);
        Ok(())
    }

    fn subtract_precisely(&self, x: &[f64], high: &mut [f64], _: &mut [f64]) {
        vector::axpy(-1.0, &x[..self.0], high);
    }
}

/// The number of entries beyond which a transposed copy of C costs more than a projection gains by
/// it, provided that the rows are [`LONG_ROW`] or longer.
const LARGEST_TRANSPOSED: usize = 1 << 16;
/// The length from which inner products with the rows are as fast as sums of the columns.
const LONG_ROW: usize = 64;

/// The matrix C of the constraints, stored by rows and as a rule by columns too.
#[derive(Default)]
pub struct DenseRows {
    pub(super) by_row: Panel,
    /// The transpose of `by_row`, or empty.
    pub(super) by_column: Panel,
}

impl DenseRows {
    /// Takes the rows for projections, whose points are dense. A large matrix is not transposed.
    pub fn for_projection(by_row: Panel) -> Result<Self> {
        let mut by_column = Panel::default();
        if by_row.values().len() <= LARGEST_TRANSPOSED || by_row.rows() < LONG_ROW {
            by_row.transpose_into(&mut by_column)?;
        }
        Ok(Self { by_row, by_column })
    }

    /// The numbers of rows and of columns.
    pub fn shape(&self) -> (usize, usize) {
        (self.by_row.columns(), self.by_row.rows())
    }

    /// [`Matrix::subtract_product`] by inner products with the rows, on all threads.
    fn subtract_by_rows(&self, x: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        let (count, n) = self.shape();
        let height = LARGEST_TRANSPOSED.div_ceil(n.max(1));
        let bands = out[..count].chunks_mut(height).zip(terms.chunks_mut(height));
        parallel::for_each(bands.enumerate(), |(band, (out, terms))| {
            for (i, (out, terms)) in (band * height..).zip(out.iter_mut().zip(terms)) {
                *out -= vector::dot(&self.by_row[i][..n], &x[..n]);
                *terms += vector::dot_magnitudes(&self.by_row[i][..n], &x[..n]);
            }
            interrupt::poll(2 * height * n)
        })
    }

    /// Stores `count` rows of length n. `write(i, out)` writes row i into zeros.
    pub fn load(
        &mut self,
        (count, n): (usize, usize),
        write: impl Fn(usize, &mut [f64]),
    ) -> Result<()> {
        self.by_row.reshape(n, count)?;
        for i in 0..count {
            self.by_row[i].fill(0.0);
            write(i, &mut self.by_row[i]);
            interrupt::poll(n)?;
        }
        self.by_row.transpose_into(&mut self.by_column)
    }

    /// Row i, padded.
    pub fn row(&self, i: usize) -> &[f64] {
        &self.by_row[i]
    }
}

impl Matrix for DenseRows {
    fn subtract_product(&self, x: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        if self.by_column.columns() == 0 {
            return self.subtract_by_rows(x, out, terms);
        }
        if self.by_row.columns() > 0 {
            let x = x[..self.by_column.columns()].iter().copied();
            self.by_column.vectors().subtract_with_terms(x, out, terms);
        }
        interrupt::poll(self.by_column.values().len())
    }

    fn transposed_product(&self, v: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        out.fill(0.0);
        terms.fill(0.0);
        let negated = v[..self.by_row.columns()].iter().map(|v| -v);
        self.by_row.vectors().subtract_with_terms(negated, out, terms);
        Ok(())
    }

    fn join(&self, blocks: &mut Components) -> Result<()> {
        if self.by_column.columns() > 0 {
            return blocks.join_dense(&self.by_column);
        }
        (0..self.by_row.columns()).try_for_each(|i| {
            let row = &self.by_row[i];
            blocks.join((0..row.len()).filter(|&j| row[j] != 0.0));
            interrupt::poll(8 * row.len())
        })
    }
}

/// min ‖b − Ax‖² + 2cᵀx, where x is within `bounds` and Cx within `limits`.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub a: &'a dyn Columns,
    /// The number of rows of A. Beyond its own length, b is zero.
    pub rows: usize,
    pub b: &'a [f64],
    /// The linear term c, which is empty if it is zero.
    pub linear: &'a [f64],
    /// The norm of each column of A.
    pub norms: &'a [f64],
    pub bounds: &'a [[f64; 2]],
    /// The matrix C.
    pub c: &'a DenseRows,
    pub limits: &'a [[f64; 2]],
}

impl<'a> Problem<'a> {
    /// The number of unknowns.
    #[inline]
    pub fn order(&self) -> usize {
        self.bounds.len()
    }

    /// The lower and upper limit of a constraint.
    #[inline]
    pub(super) fn range(&self, constraint: usize) -> [f64; 2] {
        match constraint.checked_sub(self.order()) {
            None => self.bounds[constraint],
            Some(row) => self.limits[row],
        }
    }

    /// The value nearest to `value` that unknown j may take.
    #[inline]
    pub(super) fn clip(&self, j: usize, value: f64) -> f64 {
        value.max(self.bounds[j][0]).min(self.bounds[j][1])
    }

    /// The same problem in the form that the acceptance test takes.
    pub fn for_acceptance(&self) -> acceptance::Problem<'a> {
        let Self { a, rows, b, linear, norms, bounds, c, limits } = *self;
        acceptance::Problem { a, rows, b, linear, norms, bounds, c, limits }
    }

    /// residual ← b − Ax, as if it were rounded only once. `low` is overwritten.
    pub fn precise_residual(&self, x: &[f64], residual: &mut [f64], low: &mut [f64]) {
        residual.fill(0.0);
        residual[..self.b.len()].copy_from_slice(self.b);
        low.fill(0.0);
        self.a.subtract_precisely(x, residual, low);
        vector::axpy(1.0, low, residual);
    }
}
