//! Sparse symmetric factorisations by faer, with the approximate minimum degree ordering P. A
//! pattern is analysed once, and can then be factorised for any number of values.
//!
//! A positive definite A is factorised as PAPᵀ = LLᵀ. A *quasi-definite* matrix has the form `[−E
//! Bᵀ; B F]` with E and F positive definite. It has a factorisation PAPᵀ = LDLᵀ with diagonal D for
//! every P, and the signs of D are known beforehand (Vanderbei, SIAM J. Optim. 5, 1995).

use std::sync::{Arc, OnceLock};

use faer::dyn_stack::MemStack;
use faer::linalg::cholesky::ldlt::factor::LdltRegularization;
use faer::sparse::linalg::cholesky::simplicial::factorize_simplicial_numeric_ldlt;
use faer::sparse::linalg::cholesky::supernodal::SupernodalLltRef;
use faer::sparse::linalg::cholesky::{
    LdltRef, LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Conj, MatMut, Par, Side};

use super::reordered::Reordered;
use crate::linalg::SparseMatrix;
use crate::numerics::tolerances::LEAST_CURVATURE;
use crate::runtime::interrupt;
use crate::runtime::memory::{self, scratch};
use crate::{Error, Result};

/// The error for an analysis that failed, which it does only if the factor is too large.
const EXHAUSTED: Error = Error::OutOfMemory { bytes: usize::MAX };
/// The least magnitude of a pivot of LDLᵀ that is kept, for a matrix with ±1 on its diagonal.
const LEAST_PIVOT: f64 = 1e-16;

/// What depends on the pattern alone, and is shared by all its factorisations.
struct Analysis {
    /// The pattern of the upper triangle of A, by columns.
    upper: SymbolicSparseColMat<usize>,
    /// The ordering P and the pattern of L.
    symbolic: SymbolicCholesky<usize>,
    /// The pattern of PAPᵀ, which the first simplicial LDLᵀ factorisation computes.
    reordered: OnceLock<Reordered>,
}

impl Analysis {
    /// Writes LDLᵀ to `factor`, and says whether that succeeded. A pivot that is below
    /// [`LEAST_PIVOT`], or to which rounding has given the wrong sign, is replaced by
    /// [`LEAST_CURVATURE`] with the sign that `signs` expects.
    fn factorise_with_signs(
        &self,
        values: &[f64],
        signs: &[i8],
        factor: &mut [f64],
    ) -> Result<bool> {
        let regularisation = |signs| LdltRegularization {
            dynamic_regularization_signs: Some(signs),
            dynamic_regularization_delta: LEAST_CURVATURE,
            dynamic_regularization_epsilon: LEAST_PIVOT,
        };
        let symbolic = &self.symbolic;
        let mut buffer =
            scratch(symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default()))?;
        let stack = MemStack::new(&mut buffer);
        let (SymbolicCholeskyRaw::Simplicial(simplicial), Some(order)) =
            (symbolic.raw(), symbolic.perm())
        else {
            let matrix = SparseColMatRef::new(self.upper.as_ref(), values);
            let outcome = symbolic.factorize_numeric_ldlt(
                factor,
                matrix,
                Side::Upper,
                regularisation(signs),
                Par::Seq,
                stack,
                Default::default(),
            );
            return Ok(outcome.is_ok());
        };
        let reordered = match self.reordered.get() {
            Some(reordered) => reordered,
            None => {
                let made = Reordered::new(self.upper.as_ref(), order)?;
                self.reordered.get_or_init(|| made)
            }
        };
        let (values, signs) = reordered.arrange(values, signs)?;
        let matrix = SparseColMatRef::new(reordered.upper.as_ref(), &values);
        Ok(factorize_simplicial_numeric_ldlt(
            factor,
            matrix,
            regularisation(&signs),
            simplicial,
            stack,
        )
        .is_ok())
    }
}

/// An analysed pattern, and the values of its latest factor.
pub struct SparseCholesky {
    analysis: Arc<Analysis>,
    factor: Vec<f64>,
}

impl SparseCholesky {
    /// Orders and analyses the pattern of `lower`, the lower triangle of a symmetric matrix.
    pub fn analyse(lower: &SparseMatrix) -> Result<Self> {
        let n = lower.shape().0;
        let (mut starts, mut indices): (Vec<usize>, Vec<usize>) =
            (memory::zeros(n + 1)?, memory::zeros(lower.nnz())?);
        (0..n).for_each(|i| starts[i + 1] = starts[i] + lower.row(i).0.len());
        indices.iter_mut().zip(lower.entries()).for_each(|(slot, (_, j, _))| *slot = j);
        let analysis = interrupt::abandonable(2000 * lower.nnz(), move || {
            // The rows of the lower triangle are the columns of the upper.
            let upper = SymbolicSparseColMat::new_checked(n, n, starts, None, indices);
            let symbolic = factorize_symbolic_cholesky(
                upper.as_ref(),
                Side::Upper,
                SymmetricOrdering::Amd,
                Default::default(),
            );
            symbolic.map(|symbolic| Analysis { upper, symbolic, reordered: OnceLock::new() })
        })?;
        Ok(Self { analysis: Arc::new(analysis.map_err(|_| EXHAUSTED)?), factor: Vec::new() })
    }

    /// Another factorisation that shares this analysis.
    pub fn fresh(&self) -> Self {
        Self { analysis: Arc::clone(&self.analysis), factor: Vec::new() }
    }

    /// The number of entries that the factor stores.
    pub fn fill(&self) -> usize {
        self.analysis.symbolic.len_val()
    }

    /// About how many multiplications a factorisation takes: c²/2 for a column with c entries.
    pub fn products(&self) -> f64 {
        let of_column = |entries: usize| 0.5 * (entries as f64).powi(2);
        match self.analysis.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(simplicial) => {
                simplicial.col_ptr().windows(2).map(|ends| of_column(ends[1] - ends[0])).sum()
            }
            SymbolicCholeskyRaw::Supernodal(nodes) => (0..nodes.n_supernodes())
                .flat_map(|s| {
                    let width = nodes.supernode_end()[s] - nodes.supernode_begin()[s];
                    let below = nodes.supernode(s).pattern().len();
                    (1..=width).map(move |k| of_column(below + k))
                })
                .sum(),
        }
    }

    /// Computes LLᵀ, and says whether the matrix was positive definite. `values` are its entries,
    /// in the order in which the analysed triangle stores them.
    pub fn factorise(&mut self, values: Vec<f64>) -> Result<bool> {
        let analysis = Arc::clone(&self.analysis);
        let fill = self.fill();
        let mut factor = if self.factor.len() == fill {
            std::mem::take(&mut self.factor)
        } else {
            memory::zeros(fill)?
        };
        let needed =
            analysis.symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        let mut buffer = scratch(needed)?;
        let definite;
        (definite, self.factor) =
            interrupt::abandonable(fill.saturating_mul(fill.isqrt()), move || {
                let matrix = SparseColMatRef::new(analysis.upper.as_ref(), &values);
                let stack = MemStack::new(&mut buffer);
                let outcome = analysis.symbolic.factorize_numeric_llt(
                    &mut factor,
                    matrix,
                    Side::Upper,
                    Default::default(),
                    Par::Seq,
                    stack,
                    Default::default(),
                );
                (outcome.is_ok(), factor)
            })?;
        Ok(definite)
    }

    /// x ← A⁻¹x, after [`Self::factorise`] has succeeded.
    pub fn solve(&self, x: &mut [f64]) -> Result<()> {
        let symbolic = &self.analysis.symbolic;
        let n = x.len();
        let mut buffer = scratch(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq))?;
        let x = MatMut::from_column_major_slice_mut(x, n, 1);
        LltRef::new(symbolic, &self.factor).solve_in_place_with_conj(
            Conj::No,
            x,
            Par::Seq,
            MemStack::new(&mut buffer),
        );
        interrupt::poll(4 * self.fill())
    }

    /// Computes LDLᵀ for a quasi-definite matrix, with `values` as in [`Self::factorise`]. The
    /// first `negative` diagonal entries must be about −1, and the others about 1.
    pub fn factorise_quasi_definite(&mut self, values: Vec<f64>, negative: usize) -> Result<()> {
        let analysis = Arc::clone(&self.analysis);
        let fill = self.fill();
        let mut factor = std::mem::take(&mut self.factor);
        memory::resize(&mut factor, fill, 0.0)?;
        let signs = memory::collect(
            (0..analysis.symbolic.nrows()).map(|i| if i < negative { -1 } else { 1 }),
        )?;
        let work = fill.saturating_mul(fill / signs.len().max(1));
        self.factor = interrupt::abandonable(work.saturating_mul(16), move || {
            if !analysis.factorise_with_signs(&values, &signs, &mut factor)? {
                factor.fill(f64::NAN);
            }
            Ok::<_, Error>(factor)
        })??;
        Ok(())
    }

    /// x ← A⁻¹x, after [`Self::factorise_quasi_definite`]. The result is NaN if that broke down.
    pub fn solve_quasi_definite(&self, x: &mut [f64]) -> Result<()> {
        let symbolic = &self.analysis.symbolic;
        let n = x.len();
        let mut buffer = scratch(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq))?;
        let x = MatMut::from_column_major_slice_mut(x, n, 1);
        LdltRef::new(symbolic, &self.factor).solve_in_place_with_conj(
            Conj::No,
            x,
            Par::Seq,
            MemStack::new(&mut buffer),
        );
        interrupt::poll(4 * self.fill())
    }

    /// Copies out the factor for solves with one triangle, after [`Self::factorise`] has succeeded.
    pub fn root(&self) -> Result<SparseRoot> {
        let symbolic = &self.analysis.symbolic;
        let n = self.analysis.symbolic.nrows();
        let columns = match symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(simplicial) => {
                let starts = simplicial.col_ptr();
                let rows = simplicial.row_idx();
                SparseMatrix::from_csr(
                    (n, n),
                    starts,
                    &rows[..starts[n]],
                    &self.factor[..starts[n]],
                )?
            }
            SymbolicCholeskyRaw::Supernodal(supernodal) => {
                SparseMatrix::from_entries((n, n), || {
                    let factor = SupernodalLltRef::new(supernodal, &self.factor);
                    (0..supernodal.n_supernodes()).flat_map(move |s| {
                        let node = factor.supernode(s);
                        let start = node.start();
                        let width = node.val().ncols();
                        let block = node.val();
                        let row = move |i: usize| {
                            if i < width { start + i } else { node.pattern()[i - width] }
                        };
                        (0..width).flat_map(move |j| {
                            (j..block.nrows()).map(move |i| (start + j, row(i), block[(i, j)]))
                        })
                    })
                })?
            }
        };
        let order =
            symbolic.perm().map_or_else(|| (0..n).collect(), |order| order.arrays().0.to_vec());
        Ok(SparseRoot { columns, order })
    }
}

/// R = PᵀLP with RRᵀ = A, for the permutation P that keeps L sparse.
pub struct SparseRoot {
    /// Row j holds column j of L, diagonal first.
    columns: SparseMatrix,
    /// The original index of each row of L.
    order: Vec<usize>,
}

impl SparseRoot {
    /// Each squared pivot with the index of its diagonal entry in A.
    pub fn pivots(&self) -> impl Iterator<Item = (usize, f64)> {
        self.order
            .iter()
            .enumerate()
            .map(|(j, &original)| (original, self.columns.row(j).1[0].powi(2)))
    }

    /// x ← R⁻¹x.
    pub fn solve(&self, x: &mut [f64]) {
        for (j, &original) in self.order.iter().enumerate() {
            x[original] /= self.columns.row(j).1[0];
            let known = x[original];
            self.columns
                .row_entries(j)
                .skip(1)
                .for_each(|(i, entry)| x[self.order[i]] -= entry * known);
        }
    }

    /// x ← R⁻ᵀx.
    pub fn solve_transpose(&self, x: &mut [f64]) {
        for (j, &original) in self.order.iter().enumerate().rev() {
            let known: f64 = self
                .columns
                .row_entries(j)
                .skip(1)
                .map(|(i, entry)| entry * x[self.order[i]])
                .sum();
            x[original] = (x[original] - known) / self.columns.row(j).1[0];
        }
    }
}

#[cfg(test)]
mod tests {
    use ndarray::{Array2, array};

    use super::*;
    use crate::linalg::testing::*;

    /// The analysis of a symmetric matrix, and the values of its lower triangle.
    fn analyse(a: &Array2<f64>) -> (SparseCholesky, Vec<f64>) {
        let lower = |(i, j)| if j <= i { a[(i, j)] } else { 0.0 };
        let lower = to_sparse(&Array2::from_shape_fn(a.dim(), lower));
        (SparseCholesky::analyse(&lower).unwrap(), lower.values().to_vec())
    }

    /// A unit diagonal with a full first row and column, which the ordering must put last.
    fn arrow(n: usize) -> Array2<f64> {
        let border = |i: usize, j: usize| if i * j == 0 { 0.1 / (i + j) as f64 } else { 0.0 };
        Array2::from_shape_fn((n, n), |(i, j)| if i == j { 1.0 } else { border(i, j) })
    }

    #[test]
    fn the_ordering_avoids_fill() {
        assert_eq!(analyse(&arrow(30)).0.fill(), 59);
    }

    #[test]
    fn the_factors_and_the_root_undo_the_matrix() {
        for (a, is_supernodal) in [(arrow(30), false), (toeplitz(150), true)] {
            let (mut factors, values) = analyse(&a);
            let kind = factors.analysis.symbolic.raw();
            assert_eq!(matches!(kind, SymbolicCholeskyRaw::Supernodal(_)), is_supernodal);
            assert!(factors.factorise(values).unwrap());
            let x = random_matrix(1, (a.nrows(), 1));
            let [mut whole, mut halves] = [(); 2].map(|()| a.dot(&x.column(0)).to_vec());
            factors.solve(&mut whole).unwrap();
            assert_close(&whole, &x, 1e-13);
            let root = factors.root().unwrap();
            root.solve(&mut halves);
            root.solve_transpose(&mut halves);
            assert_close(&halves, &x, 1e-13);
        }
    }

    #[test]
    fn a_singular_matrix_is_not_definite() {
        let (mut factors, values) = analyse(&array![[1.0, 1.0], [1.0, 1.0]]);
        assert!(!factors.factorise(values).unwrap());
    }

    #[test]
    fn a_quasi_definite_system_is_solved() {
        let mut a = arrow(12);
        (0..5).for_each(|i| a[(i, i)] = -1.0);
        let (mut factors, values) = analyse(&a);
        factors.factorise_quasi_definite(values, 5).unwrap();
        let x = random_matrix(2, (12, 1));
        let mut b = a.dot(&x.column(0)).to_vec();
        factors.solve_quasi_definite(&mut b).unwrap();
        assert_close(&b, &x, 1e-14);
    }
}
