//! The sparse Gram matrix, analysed once, and its factorisation on any face.

use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::nnls::model::penalty::Penalty;
use crate::qp::acceptance::ROUNDING;
use crate::runtime::{interrupt, memory};
use crate::{Result, SparseMatrix};

/// Products of entries that forming the matrix may always take; beyond that, only in proportion.
const MODEST_WORK: usize = 1 << 24;
const MODEST_FILL: usize = 1 << 24;

pub(crate) struct Normal {
    /// The lower triangle for the columns scaled to unit norm, with the whole diagonal.
    lower: SparseMatrix,
    pub analysis: SparseCholesky,
    /// Added to the diagonal, so that rounding cannot make a singular face indefinite. The factors
    /// only propose steps from the true residual, so it biases no answer.
    shift: f64,
}

impl Normal {
    pub fn new(
        rows: &SparseMatrix,
        columns: &SparseMatrix,
        factors: &[f64],
        added: Option<&SparseMatrix>,
    ) -> Result<Option<Self>> {
        let (m, n) = rows.shape();
        let work = (0..m).fold(0, |sum: usize, i| sum.saturating_add(rows.row(i).0.len().pow(2)));
        if work > MODEST_WORK.max(4 * rows.nnz()) {
            return Ok(None);
        }
        let mut starts = memory::zeros(n + 1)?;
        let mut indices = Vec::new();
        let mut values = Vec::new();
        let mut row = memory::filled(n, 0)?;
        let (mut sums, mut seen): (Vec<f64>, _) =
            (memory::zeros(n)?, memory::filled(n, usize::MAX)?);
        let unit = |j: usize, value: f64| value * factors[j];
        for j in 0..n {
            row.clear();
            row.push(j);
            seen[j] = j;
            sums[j] = 0.0;
            for (i, own) in columns.row_entries(j) {
                for (k, other) in rows.row_entries(i).take_while(|&(k, _)| k <= j) {
                    if std::mem::replace(&mut seen[k], j) != j {
                        row.push(k);
                        sums[k] = 0.0;
                    }
                    sums[k] += unit(j, own) * unit(k, other);
                }
            }
            for (k, _) in
                added.iter().flat_map(|added| added.row_entries(j)).filter(|&(k, _)| k < j)
            {
                if std::mem::replace(&mut seen[k], j) != j {
                    row.push(k);
                    sums[k] = 0.0;
                }
            }
            row.sort_unstable();
            memory::extend(&mut indices, row.iter().copied())?;
            memory::extend(&mut values, row.iter().map(|&k| sums[k]))?;
            starts[j + 1] = indices.len();
            interrupt::poll(64 * row.len())?;
        }
        let lower = SparseMatrix::from_csr((n, n), &starts, &indices, &values)?;
        let analysis = SparseCholesky::analyse(&lower)?;
        // A pivot is a sum of as many products as its row of the factor has entries.
        let shift = ROUNDING * (analysis.fill() as f64 / n.max(1) as f64).sqrt().max(8.0);
        let is_modest = analysis.fill() <= MODEST_FILL.max(8 * rows.nnz());
        Ok(is_modest.then_some(Self { lower, analysis, shift }))
    }

    /// The stored entries.
    pub fn len(&self) -> usize {
        self.lower.nnz()
    }

    /// Factorises the Gram matrix of the `free` columns, with their penalty.
    pub fn factorise(
        &self,
        factors: &mut SparseCholesky,
        free: &[bool],
        penalty: Option<&Penalty>,
    ) -> Result<bool> {
        let share = |j: usize| penalty.map_or(1.0, |penalty| penalty.shares[j]);
        let added = |i: usize, j: usize| penalty.map_or(0.0, |penalty| penalty.gram_entry(i, j));
        let entry = |(i, j, value): (usize, usize, f64)| match (free[i] && free[j], i == j) {
            (true, true) => value * share(i) * share(i) + added(i, i) + self.shift,
            (true, false) => value * share(i) * share(j) + added(i, j),
            (false, diagonal) => f64::from(u8::from(diagonal)),
        };
        factors.factorise(memory::collect(self.lower.entries().map(entry))?)
    }
}
