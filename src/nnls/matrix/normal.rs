//! The sparse Gram matrix, analysed once, and its factorisation on any face.

use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::sparse::gram::Gram;
use crate::nnls::model::penalty::Penalty;
use crate::numerics::tolerances::ROUNDING;
use crate::runtime::memory;
use crate::{Result, SparseMatrix};

/// Products of entries that forming the matrix may always take; beyond that, only in proportion.
const MODEST_WORK: usize = 1 << 24;
const MODEST_FILL: usize = 1 << 24;

pub(crate) struct NormalEquations {
    /// The lower triangle for the columns scaled to unit norm, with the whole diagonal.
    lower: SparseMatrix,
    pub analysis: SparseCholesky,
    /// Added to the diagonal, so that rounding cannot make a singular face indefinite. The factors
    /// only propose steps from the true residual, so it biases no answer.
    shift: f64,
}

impl NormalEquations {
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
        let gram = Gram { rows: columns, transpose: rows };
        let of_penalty =
            |j| added.into_iter().flat_map(move |added| added.row_entries(j).map(|(k, _)| k));
        let lower = gram.lower(|j, entry| entry * factors[j], of_penalty)?;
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
        let data_norm = |j: usize| penalty.map_or(1.0, |penalty| penalty.data_norms[j]);
        let added = |i: usize, j: usize| penalty.map_or(0.0, |penalty| penalty.gram_entry(i, j));
        let entry = |(i, j, value): (usize, usize, f64)| match (free[i] && free[j], i == j) {
            (true, true) => value * data_norm(i) * data_norm(i) + added(i, i) + self.shift,
            (true, false) => value * data_norm(i) * data_norm(j) + added(i, j),
            (false, diagonal) => f64::from(u8::from(diagonal)),
        };
        factors.factorise(memory::collect(self.lower.entries().map(entry))?)
    }
}
