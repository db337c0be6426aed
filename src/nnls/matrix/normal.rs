//! The sparse normal equations of min ‖b − Ux‖², where U has columns of unit norm.
//!
//! The pattern of UᵀU is analysed once. To factorise only the free columns, the rows and columns of
//! the fixed variables are replaced by those of the identity, so one symbolic factorisation serves
//! every free set.

use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::sparse::gram::Gram;
use crate::nnls::model::penalty::Penalty;
use crate::numerics::tolerances::ROUNDING;
use crate::runtime::memory;
use crate::{Result, SparseMatrix};

/// The number of products that forming UᵀU may always take. Beyond it, the limit is 4·nnz(A).
const MODEST_WORK: usize = 1 << 24;
/// The number of entries that the Cholesky factor may always have. Beyond it, the limit is
/// 8·nnz(A).
const MODEST_FILL: usize = 1 << 24;

/// The Gram matrix of a sparse matrix, with its symbolic Cholesky factorisation.
pub(crate) struct NormalEquations {
    /// The lower triangle for the columns scaled to unit norm, with the whole diagonal.
    lower: SparseMatrix,
    pub analysis: SparseCholesky,
    /// This is added to the diagonal, so that rounding cannot make a singular matrix indefinite.
    /// The factors only propose steps from the true residual, so it biases no answer.
    shift: f64,
}

impl NormalEquations {
    /// Forms and analyses the Gram matrix, or returns `None` if the work or the fill is too great.
    /// `rows` is A, `columns` is Aᵀ, and `factors` are the reciprocal column norms. The pattern
    /// includes that of `added`, the LᵀL of a penalty.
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

    /// The number of stored entries.
    pub fn len(&self) -> usize {
        self.lower.nnz()
    }

    /// Factorises the Gram matrix of the `free` columns, stacked on their penalty, into `factors`.
    /// Returns whether that succeeded.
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
