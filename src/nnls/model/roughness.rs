//! The matrix L of the roughness penalty ridge·‖Lx‖², such as a matrix of differences.

use crate::batch::Items;
use crate::linalg::scaling;
use crate::linalg::sparse::gram::Gram;
use crate::nnls::Smoothing;
use crate::runtime::memory;
use crate::{Error, Result, SparseMatrix};

/// L, with its columns lⱼ scaled to unit norm.
pub(crate) struct Roughness {
    /// Row j is lⱼ/‖lⱼ‖, or zero if lⱼ is.
    pub columns: SparseMatrix,
    /// The norms ‖lⱼ‖.
    pub norms: Vec<f64>,
    /// The Gram matrix of the scaled columns, with both triangles stored.
    pub gram: SparseMatrix,
}

impl Roughness {
    /// Checks that L is finite and has n columns, and scales it.
    pub fn new(given: &Smoothing<'_>, n: usize) -> Result<Self> {
        let converted;
        let rows = match given {
            Smoothing::Sparse(sparse) => *sparse,
            Smoothing::Dense(dense) => {
                converted = Items::matrices("smoothing", dense.clone())?.single()?.to_sparse()?;
                &converted
            }
        };
        rows.require_finite("smoothing")?;
        let (p, own) = rows.shape();
        if own != n {
            return Err(Error::shape(
                "smoothing",
                format!("must have {n} columns, like A, but has shape ({p}, {own})"),
            ));
        }
        let mut columns = SparseMatrix::from_entries((n, p), || {
            rows.entries().map(|(i, j, value)| (j, i, value))
        })?;
        let norms = memory::collect((0..n).map(|j| scaling::norm(columns.row(j).1)))?;
        let unit = |j: usize, entry: f64| if entry == 0.0 { 0.0 } else { entry / norms[j] };
        let lower = Gram { rows: &columns, transpose: rows }.lower(unit, |_| std::iter::empty())?;
        let gram = SparseMatrix::from_entries((n, n), || {
            let above = lower.entries().filter(|&(i, j, _)| i != j);
            lower.entries().chain(above.map(|(i, j, value)| (j, i, value)))
        })?;
        (0..n).for_each(|j| _ = scaling::normalise(columns.row_values_mut(j)));
        Ok(Self { columns, norms, gram })
    }

    /// The number of rows of L.
    pub fn rows(&self) -> usize {
        self.columns.shape().1
    }

    /// ‖Lx‖. `image` is overwritten.
    pub fn seminorm(&self, x: &[f64], image: &mut Vec<f64>) -> Result<f64> {
        memory::refill(image, self.rows(), 0.0)?;
        for (j, &x) in x.iter().enumerate().filter(|(_, x)| **x != 0.0) {
            self.columns
                .row_entries(j)
                .for_each(|(i, entry)| image[i] += entry * (self.norms[j] * x));
        }
        Ok(scaling::norm(image))
    }
}
