//! Factorises H = UᵀU + B on the free set, and solves with it. U = (V; P) has columns of unit norm,
//! where P holds the rows of any penalty. B is diagonal: zero, or the Hessian of a barrier.
//!
//! The primal form factorises H itself. The *dual form* serves a wide m×n matrix V, where
//! D = PᵀP + B is diagonal. It factorises the m×m matrix M = I + VD⁻¹Vᵀ, since by Woodbury's
//! identity
//!
//! ```text
//! H⁻¹ = D⁻¹ − D⁻¹VᵀM⁻¹VD⁻¹.
//! ```
//!
//! With a ridge, M is the Hessian of the dual problem, whose unknown is the residual r and whose
//! x is D⁻¹(Vᵀr − c) clipped to the bounds. Each exchange of block pivoting is a Newton step on it.

use faer::Accum;

use super::point::SparseProblem;
use crate::Result;
use crate::linalg::dense::{cholesky, products};
use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::{Panel, scaling, vector};
use crate::nnls::matrix::Products;
use crate::nnls::model::constraints::Total;
use crate::numerics::tolerances::{HALF_PRECISION, ROUNDING};
use crate::runtime::memory;

/// The number of columns of a dense V that are added to M at once.
const BLOCK: usize = 512;

/// The factors of H, with storage that is reused from one problem to the next.
#[derive(Default)]
pub(crate) struct FreeHessian {
    /// The number of factorisations for this problem.
    pub count: usize,
    /// The free set of the last factorisation; empty if that failed.
    free: Vec<bool>,
    has_barrier: bool,
    is_dual: bool,
    /// The factor for a sparse V, after the number of entries and the form of the matrix that it
    /// was analysed for, which a penalty can change.
    sparse: Option<((usize, bool), SparseCholesky)>,
    dense: DenseDual,
    /// In the dual form, the diagonal of D⁻¹, with zeros for the fixed variables.
    inverse: Vec<f64>,
    /// H⁻¹w, for a total wᵀx = t.
    along_total: Vec<f64>,
    /// Scratch of the lengths of x and of b.
    scratch: [Vec<f64>; 2],
}

impl FreeHessian {
    /// Discards the factors of the last problem.
    pub fn forget(&mut self) {
        self.count = 0;
        self.free.clear();
        self.dense.roots.clear();
    }

    /// Factorises H, unless that has been done. `barrier` is the diagonal of B, or empty. Returns
    /// whether there are factors.
    pub fn factorise(
        &mut self,
        problem: SparseProblem<'_>,
        free: &[bool],
        barrier: &[f64],
    ) -> Result<bool> {
        if self.free == free && !free.is_empty() && !self.has_barrier && barrier.is_empty() {
            return Ok(true);
        }
        self.count += 1;
        self.free.clear();
        self.has_barrier = !barrier.is_empty();
        if !self.factorise_afresh(problem, free, barrier)? {
            return Ok(false);
        }
        self.free.extend_from_slice(free);
        if let Some(Total { weights, .. }) = problem.constraints.total() {
            let mut along_total = std::mem::take(&mut self.along_total);
            memory::copy(&weights[..free.len()], &mut along_total)?;
            self.solve(problem, &mut along_total)?;
            self.along_total = along_total;
        }
        Ok(true)
    }

    fn factorise_afresh(
        &mut self,
        problem: SparseProblem<'_>,
        free: &[bool],
        barrier: &[f64],
    ) -> Result<bool> {
        let objective = problem.objective;
        let normal = objective.normal()?;
        self.is_dual = normal.is_none_or(|normal| normal.is_dual);
        if self.is_dual {
            self.weigh_columns(problem, free, barrier)?;
        }
        let roots = &self.scratch[0];
        match (objective.matrix, normal) {
            (Products::Dense(matrix), _) => self.dense.factorise(&matrix.columns, roots),
            (Products::Sparse(matrix), Some(normal)) => {
                let pattern = (normal.len(), normal.is_dual);
                self.sparse.take_if(|held| held.0 != pattern);
                let held = self.sparse.get_or_insert_with(|| (pattern, normal.analysis.fresh()));
                if normal.is_dual {
                    normal.factorise_dual(&mut held.1, matrix.gram_of_rows(), roots)
                } else {
                    normal.factorise(&mut held.1, (free, barrier), objective.penalty)
                }
            }
            _ => Ok(false),
        }
    }

    /// Computes D⁻¹, and in the first scratch vector the factors that turn the stored columns into
    /// those of VD^−½.
    fn weigh_columns(
        &mut self,
        problem: SparseProblem<'_>,
        free: &[bool],
        barrier: &[f64],
    ) -> Result<()> {
        let objective = problem.objective;
        let (m, n) = objective.matrix.shape();
        // This floor keeps the rounding of VD⁻¹Vᵀ well below I, as a row of V has a squared norm of
        // about n/m. The factors only propose steps from the true residual, so it biases no answer.
        let least = 8.0 * ROUNDING * n as f64 / m.max(1) as f64;
        let [roots, image] = &mut self.scratch;
        memory::resize(image, objective.b.len(), 0.0)?;
        memory::refill(roots, n, 0.0)?;
        memory::refill(&mut self.inverse, n, 0.0)?;
        for j in (0..n).filter(|&j| free[j]) {
            let ridge = objective.penalty.map_or(0.0, |penalty| penalty.gram_entry(j, j));
            self.inverse[j] = (ridge + barrier.get(j).unwrap_or(&0.0)).max(least).recip();
            roots[j] = self.inverse[j].sqrt() * objective.data_factors()[j];
        }
        Ok(())
    }

    /// Whether a step needs refinement before the signs of the gradient can be trusted. In the dual
    /// form the step leaves an error of ε/D in a gradient whose entries are of the size of D.
    pub fn is_inexact(&self) -> bool {
        /// The D at which that error is a small share of those entries.
        const SAFE: f64 = 100.0 * HALF_PRECISION;
        self.is_dual && scaling::largest(&self.inverse).is_none_or(|most| most * SAFE > 1.0)
    }

    /// Turns `step` from a right-hand side d into the s with Hs = d − μw on the free set, where μ
    /// makes x + s meet any total. Returns whether s is finite.
    pub fn solve_for_step(
        &mut self,
        problem: SparseProblem<'_>,
        x: &[f64],
        step: &mut [f64],
    ) -> Result<bool> {
        self.solve(problem, step)?;
        if let Some(Total { value, weights }) = problem.constraints.total() {
            let missing = value - vector::dot(x, weights) - vector::dot(step, weights);
            vector::axpy(
                missing / vector::dot(&self.along_total, weights),
                &self.along_total,
                step,
            );
        }
        Ok(scaling::largest(step).is_some())
    }

    /// v ← H⁻¹v on the free set, and zero elsewhere.
    fn solve(&mut self, problem: SparseProblem<'_>, v: &mut [f64]) -> Result<()> {
        let (matrix, factors) = (problem.objective.matrix, problem.objective.data_factors());
        let by_factor = |v: &mut [f64]| match (matrix, &self.sparse) {
            (Products::Sparse(_), Some((_, factor))) => factor.solve(v),
            _ => {
                cholesky::solve(&self.dense.factor, v);
                Ok(())
            }
        };
        v.iter_mut().zip(&self.free).for_each(|(v, &free)| *v = if free { *v } else { 0.0 });
        if !self.is_dual {
            return by_factor(v);
        }
        let [scaled, image] = &mut self.scratch;
        vector::multiply(v, &self.inverse, scaled);
        vector::rescale(&factors[..v.len()], scaled);
        matrix.apply(scaled, image)?;
        by_factor(image)?;
        matrix.apply_transpose(image, scaled)?;
        for (((v, product), factor), inverse) in
            v.iter_mut().zip(&*scaled).zip(factors).zip(&self.inverse)
        {
            *v = (*v - product * factor) * inverse;
        }
        Ok(())
    }
}

/// The matrix M = I + A·diag(`roots`)²·Aᵀ for a dense A, and its Cholesky factor.
#[derive(Default)]
struct DenseDual {
    /// The lower triangle of M − I.
    sum: Panel,
    /// The factor of each column in `sum`; empty if that is out of date.
    roots: Vec<f64>,
    factor: Panel,
    /// Some of the columns, each times its root.
    block: Panel,
}

impl DenseDual {
    /// Factorises M, and returns whether that succeeded. If few roots have changed, the sum is
    /// updated by their columns alone.
    fn factorise(&mut self, columns: &Panel, roots: &[f64]) -> Result<bool> {
        let (m, n) = (columns.rows(), roots.len());
        let mut old = std::mem::take(&mut self.roots);
        let changes = old.iter().zip(roots).filter(|(old, new)| old != new).count();
        if old.is_empty() || 2 * changes >= roots.iter().filter(|&&root| root > 0.0).count() {
            memory::refill(&mut old, n, 0.0)?;
            self.sum.reshape(m, m)?;
            self.sum.values_mut().fill(0.0);
        }
        for (sign, own) in [(1.0, roots), (-1.0, &old[..])] {
            let changed = memory::collect((0..n).filter(|&j| old[j] != roots[j] && own[j] > 0.0))?;
            for picked in changed.chunks(BLOCK) {
                self.block.reshape(m, picked.len())?;
                for (k, &j) in picked.iter().enumerate() {
                    self.block[k].copy_from_slice(&columns[j]);
                    vector::scale(own[j], &mut self.block[k][..m]);
                }
                let (sum, block) = (self.sum.matrix_mut(), self.block.matrix());
                products::multiply_lower(sum, Accum::Add, block, block.transpose(), sign)?;
            }
        }
        old.copy_from_slice(roots);
        self.roots = old;
        self.factor.copy_from(&self.sum)?;
        (0..m).for_each(|i| self.factor[i][i] += 1.0);
        cholesky::factorise(&mut self.factor)
    }
}
