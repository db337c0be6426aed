//! The matrix of a polyhedron's rows. A dense one stays dense, and gets a sparse form only
//! when a method asks for that.

use std::sync::{Arc, OnceLock};

use crate::batch::Items;
use crate::linalg::{Components, Panel, scaling, vector};
use crate::qp::FREE;
use crate::qp::dense::DenseRows;
use crate::runtime::{interrupt, memory, parallel};
use crate::{Result, SparseMatrix};

/// A matrix whose nonzero rows have unit norm.
pub(super) enum Rows {
    Sparse(SparseMatrix),
    /// A dense matrix, the number of nonzero entries in each row, and its sparse form.
    Dense(Arc<DenseRows>, Vec<usize>, OnceLock<SparseMatrix>),
}

impl Rows {
    /// Scales the rows of a sparse matrix. Also returns their norms.
    pub fn of_sparse(mut a: SparseMatrix) -> Result<(Self, Vec<f64>)> {
        let norms = (0..a.shape().0).map(|i| scaling::normalise(a.row_values_mut(i)));
        let norms = memory::collect(norms)?;
        Ok((Self::Sparse(a), norms))
    }

    /// Reads a dense matrix, and scales its rows. Also returns their norms, of which some are NaN if
    /// it is not finite.
    pub fn read_dense(a: &Items<'_>) -> Result<(Self, Vec<f64>)> {
        let mut panel = Panel::default();
        a.read_rows(0, &mut panel)?;
        let mut norms: Vec<f64> = memory::zeros(a.rows())?;
        let mut counts: Vec<usize> = memory::zeros(a.rows())?;
        let (stride, mut rest) = (panel.stride().max(1), (&mut norms[..], &mut counts[..]));
        let bands = panel.bands().map(|(range, values)| {
            let norms = rest.0.split_off_mut(..range.len()).unwrap_or_default();
            (values, norms, rest.1.split_off_mut(..range.len()).unwrap_or_default())
        });
        parallel::for_each(bands, |(values, norms, counts)| {
            for ((row, norm), count) in values.chunks_exact_mut(stride).zip(norms).zip(counts) {
                *norm = scaling::normalise(row);
                *count = row.iter().map(|&entry| usize::from(entry != 0.0)).sum();
            }
            interrupt::poll(values.len())
        })?;
        Ok((
            Self::Dense(Arc::new(DenseRows::for_projection(panel)?), counts, OnceLock::new()),
            norms,
        ))
    }

    pub fn shape(&self) -> (usize, usize) {
        match self {
            Self::Sparse(sparse) => sparse.shape(),
            Self::Dense(dense, ..) => dense.shape(),
        }
    }

    /// The number of entries of row i, without the zeros of a dense matrix.
    pub fn count(&self, i: usize) -> usize {
        match self {
            Self::Sparse(sparse) => sparse.row(i).0.len(),
            Self::Dense(_, counts, _) => counts[i],
        }
    }

    /// The number of those entries in all rows.
    pub fn nnz(&self) -> usize {
        match self {
            Self::Sparse(sparse) => sparse.nnz(),
            Self::Dense(_, counts, _) => counts.iter().sum(),
        }
    }

    /// Those entries of row i, each with its column.
    pub fn row_entries(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let (sparse, dense) = match self {
            Self::Sparse(sparse) => (Some(sparse.row_entries(i)), &[][..]),
            Self::Dense(dense, ..) => (None, dense.row(i)),
        };
        let nonzero = dense.iter().copied().enumerate().filter(|entry| entry.1 != 0.0);
        sparse.into_iter().flatten().chain(nonzero)
    }

    /// Entry i of the product with x.
    #[inline]
    pub fn row_dot(&self, i: usize, x: &[f64]) -> f64 {
        match self {
            Self::Sparse(sparse) => sparse.row_dot(i, x),
            Self::Dense(dense, ..) => vector::dot(&dense.row(i)[..x.len()], x),
        }
    }

    /// Entry i of |A||x|.
    #[inline]
    pub fn row_terms(&self, i: usize, x: &[f64]) -> f64 {
        match self {
            Self::Sparse(sparse) => sparse.row_entries(i).map(|(j, a)| (a * x[j]).abs()).sum(),
            Self::Dense(dense, ..) => vector::dot_magnitudes(&dense.row(i)[..x.len()], x),
        }
    }

    /// The sparse form.
    pub fn sparse(&self) -> Result<&SparseMatrix> {
        let kept = match self {
            Self::Sparse(sparse) => return Ok(sparse),
            Self::Dense(_, _, kept) => kept,
        };
        if let Some(sparse) = kept.get() {
            return Ok(sparse);
        }
        let sparse = self.selected(|_| true)?;
        Ok(kept.get_or_init(|| sparse))
    }

    /// Keeps only the sparse form.
    pub fn into_sparse(self) -> Result<Self> {
        match self {
            Self::Sparse(_) => Ok(self),
            Self::Dense(..) => self.selected(|_| true).map(Self::Sparse),
        }
    }

    /// A sparse matrix of the same shape, which has only the rows that are `wanted`.
    pub fn selected(&self, wanted: impl Fn(usize) -> bool) -> Result<SparseMatrix> {
        let row = |i: usize| self.row_entries(i).map(move |(j, entry)| (i, j, entry));
        let rows = || (0..self.shape().0).filter(|&i| wanted(i));
        SparseMatrix::from_entries(self.shape(), || rows().flat_map(row))
    }

    /// Whether the rows that have a finite limit connect all variables.
    pub fn connect_all(&self, limits: &[[f64; 2]]) -> Result<bool> {
        let n = self.shape().1;
        let mut components = Components::default();
        components.reset(n)?;
        // The variables before this one are known to be connected.
        let mut first_apart = 0;
        for i in (0..limits.len()).filter(|&i| limits[i] != FREE) {
            components.join(self.row_entries(i).map(|entry| entry.0));
            let Some(j) = (first_apart..n).find(|&j| components.root(j) != 0) else {
                return Ok(true);
            };
            first_apart = j;
            interrupt::poll(8 * n)?;
        }
        Ok(false)
    }
}
