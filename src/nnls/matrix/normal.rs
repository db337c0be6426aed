//! The sparse normal equations of min ‖b − Ux‖², where U has columns of unit norm: the pattern of
//! UᵀU, or in the *dual form* that of UUᵀ.
//!
//! The pattern is analysed once. To factorise only the free columns, the rows and columns of the
//! fixed variables in UᵀU are replaced by those of the identity, and in UUᵀ they get the weight
//! zero. So one symbolic factorisation serves every free set.

use super::cost::{self, GramCosts};
use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::sparse::gram::Gram;
use crate::nnls::model::penalty::Penalty;
use crate::numerics::tolerances::ROUNDING;
use crate::runtime::memory;
use crate::{Result, SparseMatrix};

/// The number of entries that the Cholesky factor may always have, which take a gigabyte. Beyond
/// it, the limit is 8·nnz(A). The Gram matrix is held in several copies, and may have a quarter.
const MOST_FILL: usize = 1 << 27;

/// A Gram matrix of a sparse matrix, with its symbolic Cholesky factorisation.
pub(crate) struct NormalEquations {
    /// The lower triangle, with the whole diagonal. In the dual form only its pattern counts.
    lower: SparseMatrix,
    pub is_dual: bool,
    pub analysis: SparseCholesky,
    /// The [`cost`] of one factorisation.
    pub cost: f64,
    /// This is added to the diagonal of UᵀU, so that rounding cannot make a singular matrix
    /// indefinite. The factors only propose steps from the true residual, so it biases no answer.
    shift: f64,
}

impl NormalEquations {
    /// Forms and analyses a Gram matrix, or returns `None` if it or its factor would take too much
    /// memory. `rows` is A, `columns` is Aᵀ, and `factors` are the reciprocal column norms. The
    /// pattern includes that of `added`, the LᵀL of a penalty.
    pub fn new(
        [rows, columns]: [&SparseMatrix; 2],
        (costs, is_dual): (GramCosts, bool),
        factors: &[f64],
        added: Option<&SparseMatrix>,
    ) -> Result<Option<Self>> {
        let most_fill = MOST_FILL.max(8 * rows.nnz());
        if costs.entries > (most_fill / 4) as f64 {
            return Ok(None);
        }
        let of_penalty =
            |j| added.into_iter().flat_map(move |added| added.row_entries(j).map(|(k, _)| k));
        let lower = if is_dual {
            Gram { rows, transpose: columns }.pattern(rows.shape().0, |_| true, of_penalty)?
        } else {
            Gram { rows: columns, transpose: rows }
                .lower(|j, entry| entry * factors[j], of_penalty)?
        };
        let analysis = SparseCholesky::analyse(&lower)?;
        let fill = analysis.fill() as f64;
        // A pivot is a sum of as many products as its row of the factor has entries.
        let shift = ROUNDING * (fill / lower.shape().0.max(1) as f64).sqrt().max(8.0);
        let cost = costs.forming(is_dual) + cost::of_factorisation(fill, analysis.products());
        Ok((analysis.fill() <= most_fill).then_some(Self { lower, is_dual, analysis, cost, shift }))
    }

    /// The number of stored entries.
    pub fn len(&self) -> usize {
        self.lower.nnz()
    }

    /// Factorises the Gram matrix of the `free` columns, stacked on their penalty, into `factors`.
    /// `barrier` is added to its diagonal, unless it is empty. Returns whether that succeeded.
    pub fn factorise(
        &self,
        factors: &mut SparseCholesky,
        (free, barrier): (&[bool], &[f64]),
        penalty: Option<&Penalty>,
    ) -> Result<bool> {
        let data_norm = |j: usize| penalty.map_or(1.0, |penalty| penalty.data_norms[j]);
        let added = |i: usize, j: usize| penalty.map_or(0.0, |penalty| penalty.gram_entry(i, j));
        let on_diagonal = |j: usize| added(j, j) + barrier.get(j).unwrap_or(&0.0) + self.shift;
        let entry = |(i, j, value): (usize, usize, f64)| match (free[i] && free[j], i == j) {
            (true, true) => value * data_norm(i) * data_norm(i) + on_diagonal(i),
            (true, false) => value * data_norm(i) * data_norm(j) + added(i, j),
            (false, diagonal) => f64::from(u8::from(diagonal)),
        };
        let mut values = memory::zeros(self.len())?;
        self.lower.entries().enumerate().for_each(|(k, stored)| values[k] = entry(stored));
        factors.factorise(values)
    }

    /// Factorises I + A·diag(`roots`)²·Aᵀ into `factors`, where `of_rows` holds A. Returns whether
    /// that succeeded.
    pub fn factorise_dual(
        &self,
        factors: &mut SparseCholesky,
        of_rows: Gram<'_>,
        roots: &[f64],
    ) -> Result<bool> {
        let m = self.lower.shape().0;
        let left = |_, j: usize, entry: f64| entry * roots[j] * roots[j];
        let mut values =
            of_rows.values(&self.lower, left, |_, entry| entry, &mut memory::zeros(m)?)?;
        // The diagonal entry is the last of its row.
        self.lower.as_csr().0[1..].iter().for_each(|&end| values[end - 1] += 1.0);
        factors.factorise(values)
    }
}
