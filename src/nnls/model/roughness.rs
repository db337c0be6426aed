//! The matrix L of a ridge, as unit columns and their Gram matrix.

use crate::batch::Items;
use crate::linalg::scaling;
use crate::nnls::Smoothing;
use crate::runtime::{interrupt, memory};
use crate::{Error, Result, SparseMatrix};

pub(crate) struct Roughness {
    /// Row j is column j of L, over its norm.
    pub columns: SparseMatrix,
    pub norms: Vec<f64>,
    pub gram: SparseMatrix,
}

impl Roughness {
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
        let norms = memory::collect((0..n).map(|j| scaling::normalise(columns.row_values_mut(j))))?;
        let gram = gram_of(rows, &columns, &norms)?;
        Ok(Self { columns, norms, gram })
    }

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

fn gram_of(rows: &SparseMatrix, columns: &SparseMatrix, norms: &[f64]) -> Result<SparseMatrix> {
    let n = norms.len();
    let mut entries = Vec::new();
    let mut sums: Vec<f64> = memory::zeros(n)?;
    let mut seen = memory::filled(n, usize::MAX)?;
    let mut touched = Vec::new();
    for j in 0..n {
        for (i, own) in columns.row_entries(j) {
            for (k, other) in rows.row_entries(i).filter(|&(_, other)| other != 0.0) {
                if std::mem::replace(&mut seen[k], j) != j {
                    touched.push(k);
                }
                sums[k] += own * (other / norms[k]);
            }
            interrupt::poll(8 * rows.row(i).0.len())?;
        }
        memory::extend(
            &mut entries,
            touched.drain(..).map(|k| (j, k, std::mem::take(&mut sums[k]))),
        )?;
    }
    SparseMatrix::from_triplets((n, n), &entries)
}
