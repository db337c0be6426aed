//! The Newton system of the sparse solver, for the steps dx and the steps dy of the rows'
//! multipliers:
//!
//! H·dx + Cᵀdy = `dual_rhs` and C·dx − W⁻¹dy = `primal_rhs`.
//!
//! W is the diagonal of the rows' weights. H is diagonal too, and is the curvature p of the
//! objective plus the weights of the bounds. An infinite weight makes a row an equality, or fixes a
//! variable.
//!
//! The variables E are eliminated, and the variables K, which have long columns or little
//! curvature, are kept. That leaves the quasi-definite matrix `[−(C_E·H_E⁻¹·C_Eᵀ + W⁻¹), C_K; C_Kᵀ,
//! H_K]`, which is scaled to a unit diagonal and factorised as LDLᵀ. Eliminating first means that
//! it needs a regularisation no larger than rounding, so rows that are nearly dependent are still
//! resolved.

use super::problem::SparseQp;
use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::vector;
use crate::runtime::memory;
use crate::{Operator, Result};

/// The regularisation that is added to the unit diagonal of the rows' block.
const SHIFT: f64 = 1e-15;
/// The least value of a diagonal entry that could otherwise be zero: that of a kept variable
/// without curvature, or, relative to its other terms, that of a row whose variables are all kept.
const LEAST_DIAGONAL: f64 = 1e-9;

/// The factorised system, and its latest solution dx and dy.
pub(super) struct NewtonSystem<'a> {
    program: &'a SparseQp,
    factors: SparseCholesky,
    /// The weight of each row, and then of each variable's bounds. It is zero for a constraint that
    /// is left out, and infinite for one that must hold exactly.
    pub weights: Vec<f64>,
    /// 1/hⱼ for the variables that are eliminated, and zero for the others.
    inverses: Vec<f64>,
    /// The factors that give the reduced system a unit diagonal. They are zero for a row that is
    /// left out, and for a variable that is fixed.
    scales: Vec<f64>,
    /// A vector of the reduced system, with the rows first and then the kept variables.
    reduced: Vec<f64>,
    pub dx: Vec<f64>,
    pub dy: Vec<f64>,
    /// Scratch with an entry for each variable.
    work: Vec<f64>,
}

impl<'a> NewtonSystem<'a> {
    pub fn new(program: &'a SparseQp) -> Result<Self> {
        let (m, n) = program.shape();
        let order = m + program.kept.len();
        Ok(Self {
            program,
            factors: program.analysis.fresh(),
            weights: memory::zeros(m + n)?,
            inverses: memory::zeros(n)?,
            scales: memory::zeros(order)?,
            reduced: memory::zeros(order)?,
            dx: memory::zeros(n)?,
            dy: memory::zeros(m)?,
            work: memory::zeros(n)?,
        })
    }

    /// Assembles, scales and factorises the reduced system for the present `weights`.
    pub fn factorise(&mut self) -> Result<()> {
        let SparseQp { rows, columns, kept, elimination, curvature, .. } = self.program;
        let pattern = &elimination.pattern;
        let m = self.dy.len();
        let hessian = &mut self.work;
        for ((hessian, p), weight) in hessian.iter_mut().zip(curvature).zip(&self.weights[m..]) {
            *hessian = p + weight;
        }
        self.inverses.iter_mut().zip(&*hessian).for_each(|(inverse, h)| *inverse = h.recip());
        kept.iter().for_each(|&j| self.inverses[j] = 0.0);
        let mut values = elimination.values(
            [rows, columns],
            &self.inverses,
            &self.weights,
            &mut self.reduced,
        )?;
        let mut end = 0;
        for (i, diagonal) in self.scales[..m].iter_mut().enumerate() {
            end += pattern.row(i).0.len();
            *diagonal = values[end - 1];
        }
        self.find_scales();

        let scales = &self.scales;
        let mut rest = &mut values[..];
        for (i, &scale) in scales[..m].iter().enumerate() {
            let earlier = pattern.row(i).0;
            let row = rest.split_off_mut(..earlier.len()).unwrap_or_default();
            for (value, &k) in row.iter_mut().zip(earlier) {
                *value = -*value * scale * scales[k as usize];
            }
            row[earlier.len() - 1] = -1.0 - SHIFT;
        }
        for (&j, &scale) in kept.iter().zip(&scales[m..]) {
            let row = rest.split_off_mut(..columns.row(j).0.len() + 1).unwrap_or_default();
            row.fill(1.0);
            row.iter_mut()
                .zip(columns.row_entries(j))
                .for_each(|(value, (i, entry))| *value = entry * scale * scales[i]);
        }
        self.factors.factorise_quasi_definite(values, m)
    }

    /// Sets each scale to 1/√|diagonal entry|. On entry, `scales` holds the diagonal of the Schur
    /// complement, and `work` that of H.
    fn find_scales(&mut self) {
        let SparseQp { columns, kept, .. } = self.program;
        let Self { weights, scales, reduced: kept_diagonal, work: hessian, .. } = self;
        let (of_rows, of_kept) = scales.split_at_mut(self.dy.len());
        kept_diagonal.fill(0.0);
        for (&j, scale) in kept.iter().zip(of_kept) {
            *scale = hessian[j].max(LEAST_DIAGONAL).sqrt().recip();
            for (i, own) in columns.row_entries(j) {
                kept_diagonal[i] += own * own / hessian[j].max(1.0);
            }
        }
        for ((scale, weight), kept_diagonal) in
            of_rows.iter_mut().zip(&*weights).zip(&*kept_diagonal)
        {
            let diagonal = (*scale + weight.recip()).max(LEAST_DIAGONAL * kept_diagonal);
            *scale = if diagonal > 0.0 { diagonal.sqrt().recip() } else { 0.0 };
        }
    }

    /// Sets dx and dy to the solution of the regularised system.
    pub fn solve(&mut self, dual_rhs: &[f64], primal_rhs: &[f64]) -> Result<()> {
        self.dx.fill(0.0);
        self.dy.fill(0.0);
        self.add_steps(dual_rhs, primal_rhs)
    }

    /// Takes one step of iterative refinement, which removes most of the effect of the
    /// regularisation from dx and dy. The right-hand sides are overwritten with the residuals.
    pub fn refine(&mut self, dual_rhs: &mut [f64], primal_rhs: &mut [f64]) -> Result<()> {
        let program = self.program;
        let m = primal_rhs.len();
        program.columns.apply(&self.dy, &mut self.work)?;
        for &j in program.kept.iter().filter(|&&j| self.weights[m + j].is_finite()) {
            self.work[j] = dual_rhs[j]
                - self.work[j]
                - (program.curvature[j] + self.weights[m + j]) * self.dx[j];
        }
        dual_rhs.fill(0.0);
        program.kept.iter().for_each(|&j| dual_rhs[j] = self.work[j]);
        program.rows.apply(&self.dx, &mut self.reduced[..m])?;
        for i in (0..m).filter(|&i| self.weights[i] > 0.0) {
            primal_rhs[i] += self.dy[i] / self.weights[i] - self.reduced[i];
        }
        self.add_steps(dual_rhs, primal_rhs)
    }

    /// Adds the solution for these right-hand sides to dx and dy. It solves the reduced system, and
    /// then recovers dxⱼ = (`dual_rhs` − Cᵀdy)ⱼ/hⱼ for the eliminated variables.
    fn add_steps(&mut self, dual_rhs: &[f64], primal_rhs: &[f64]) -> Result<()> {
        let Self { program, reduced, work, .. } = self;
        let m = primal_rhs.len();
        vector::multiply(&self.inverses, dual_rhs, work);
        program.rows.apply(work, &mut reduced[..m])?;
        reduced
            .iter_mut()
            .zip(primal_rhs)
            .for_each(|(entry, primal_rhs)| *entry = primal_rhs - *entry);
        reduced[m..].iter_mut().zip(&program.kept).for_each(|(entry, &j)| *entry = dual_rhs[j]);
        reduced.iter_mut().zip(&self.scales).for_each(|(entry, scale)| *entry *= scale);
        self.factors.solve_quasi_definite(reduced)?;
        reduced.iter_mut().zip(&self.scales).for_each(|(entry, scale)| *entry *= scale);
        vector::axpy(1.0, &reduced[..m], &mut self.dy);
        program.columns.apply(&reduced[..m], work)?;
        for ((dx, inverse), (dual_rhs, of_rows)) in
            self.dx.iter_mut().zip(&self.inverses).zip(dual_rhs.iter().zip(&*work))
        {
            *dx += inverse * (dual_rhs - of_rows);
        }
        reduced[m..].iter().zip(&program.kept).for_each(|(step, &j)| self.dx[j] += step);
        Ok(())
    }
}
