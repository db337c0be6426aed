//! What the dual method computes once for all right-hand sides of min ‖b − Ax‖² + 2cᵀx.
//!
//! With AᵀA = RᵀR, the coordinates u = R·dx turn the objective into a squared distance, and a
//! constraint on cᵢᵀx into one with the normal R⁻ᵀcᵢ. This module holds R⁻¹, those normals, and the
//! QR factorisation of the normals of the equalities.

use std::sync::OnceLock;

use super::problem::{DenseRows, Problem};
use super::working_set::{Normals, WorkingSet};
use crate::Result;
use crate::linalg::dense::{cholesky, products};
use crate::linalg::{Panel, scaling};
use crate::numerics::tolerances::AFFORDABLE_CANCELLATION;
use crate::runtime::{interrupt, memory};

/// The largest diagonal entry of (AᵀA)⁻¹, for unit columns, with which R is accurate enough to use.
const MOST_AMPLIFICATION: f64 = 1e11;

/// The factors that all right-hand sides share.
#[derive(Default)]
pub struct DualFactors {
    /// `None` for a projection, where A is the identity and the rows of C have unit norm.
    pub(super) metric: Option<Metric>,
    /// The working set of the independent equalities, from which each solve starts.
    pub(super) equalities: WorkingSet,
    /// The cache of [`Self::gram`].
    gram: OnceLock<Panel>,
}

/// The change of coordinates u = R·dx, and the constraints in those coordinates.
#[derive(Default)]
pub(super) struct Metric {
    /// R⁻¹ by columns.
    pub inverse: Panel,
    /// The norm of each row of R⁻¹, which bounds |dxⱼ| for ‖u‖ = 1.
    pub row_norms: Vec<f64>,
    /// The normals R⁻ᵀcᵢ of the rows and then of the bounds, scaled to unit norm.
    by_row: Panel,
    /// The transpose of `by_row`.
    by_column: Panel,
    /// 1/‖R⁻ᵀcᵢ‖ for each constraint.
    pub inverse_lengths: Vec<f64>,
    /// The rounding error of each unit normal, as a multiple of ε. For a row it is the cancellation
    /// in R⁻ᵀcᵢ, ‖cᵢ∘`row_norms`‖/‖R⁻ᵀcᵢ‖, but at least 1. For a bound it is 1.
    roundings: Vec<f64>,
    /// Whether a diagonal entry of (AᵀA)⁻¹, for unit columns, is so large that the first step must
    /// be refined.
    pub needs_refinement: bool,
}

impl DualFactors {
    /// The factors for projections onto rows of unit norm, for which R is the identity.
    pub fn for_projection(c: &DenseRows, limits: &[[f64; 2]]) -> Result<Self> {
        let mut factors = Self::default();
        factors.add_equalities(c, limits).map(|()| factors)
    }

    /// Computes the factors, and says whether AᵀA is conditioned well enough for them. `gram` is
    /// AᵀA for the columns divided by their norms, and is overwritten.
    pub fn load(
        &mut self,
        problem: &Problem<'_>,
        gram: &mut Panel,
        has_bounds: bool,
    ) -> Result<bool> {
        let (n, p) = (problem.order(), problem.limits.len());
        self.gram = OnceLock::new();
        if !cholesky::factorise(gram)? {
            return Ok(false);
        }
        let metric = self.metric.get_or_insert_default();
        let Metric { inverse, row_norms, by_row, by_column, inverse_lengths, roundings, .. } =
            metric;
        inverse.reshape(n, n)?;
        memory::refill(row_norms, n, 0.0)?;
        for j in 0..n {
            let column = &mut inverse[j];
            column.fill(0.0);
            column[j] = 1.0;
            cholesky::solve_upper(gram, column);
            for i in 0..=j {
                row_norms[i] += column[i] * column[i];
                column[i] /= problem.norms[i];
            }
            interrupt::poll(n * n)?;
        }
        let amplification = scaling::largest(row_norms).unwrap_or(f64::INFINITY);
        if amplification > MOST_AMPLIFICATION {
            return Ok(false);
        }
        metric.needs_refinement = amplification > AFFORDABLE_CANCELLATION;
        row_norms
            .iter_mut()
            .zip(problem.norms)
            .for_each(|(row_norms, norm)| *row_norms = row_norms.sqrt() / norm);

        let count = if has_bounds { p + n } else { p };
        by_row.reshape(n, count)?;
        memory::refill(inverse_lengths, count, 1.0)?;
        memory::refill(roundings, count, 1.0)?;
        for i in 0..count {
            let normal = &mut by_row[i];
            let terms = if i < p {
                inverse.vectors().dots(|j| j, problem.c.row(i), &mut normal[..n]);
                problem
                    .c
                    .row(i)
                    .iter()
                    .zip(&*row_norms)
                    .fold(0.0, |sum: f64, (c, row_norms)| sum.hypot(c * row_norms))
            } else {
                (0..n).for_each(|j| normal[j] = inverse[j][i - p]);
                0.0
            };
            let length = scaling::normalise(normal);
            if length > 0.0 {
                inverse_lengths[i] = length.recip();
                roundings[i] = (terms / length).max(1.0);
            }
            interrupt::poll(n * n)?;
        }
        by_row.transpose_into(by_column)?;
        self.add_equalities(problem.c, problem.limits).map(|()| true)
    }

    /// Factorises the normals of the equalities, leaving out those that depend on others.
    fn add_equalities(&mut self, c: &DenseRows, limits: &[[f64; 2]]) -> Result<()> {
        let mut equalities = std::mem::take(&mut self.equalities);
        let n = c.by_row.rows();
        equalities.reset(n, limits.len())?;
        for row in (0..limits.len()).filter(|&i| limits[i][0] == limits[i][1]) {
            equalities.add_equality(self.normals(c), row)?;
            interrupt::poll(4 * n * equalities.active.len())?;
        }
        self.equalities = equalities;
        Ok(())
    }

    /// The Gram matrix of the stored normals. It is computed when first needed.
    pub(super) fn gram(&self, c: &DenseRows) -> Result<&Panel> {
        if let Some(gram) = self.gram.get() {
            return Ok(gram);
        }
        let mut gram = Panel::default();
        products::gram(self.normals(c).by_row, &mut gram)?;
        Ok(self.gram.get_or_init(|| gram))
    }

    /// The unit normals of the constraints in the coordinates u.
    pub(super) fn normals<'a>(&'a self, c: &'a DenseRows) -> Normals<'a> {
        match &self.metric {
            Some(Metric { by_row, by_column, roundings, .. }) => {
                Normals { by_row, by_column, roundings }
            }
            None => Normals { by_row: &c.by_row, by_column: &c.by_column, roundings: &[] },
        }
    }

    /// The factor by which a constraint was multiplied to give it a unit normal.
    #[inline]
    pub(super) fn inverse_length(&self, constraint: usize) -> f64 {
        self.metric.as_ref().map_or(1.0, |metric| metric.inverse_lengths[constraint])
    }
}

/// u ← R⁻ᵀ·descent, which is the step if no constraint is in the way.
pub(super) fn write_unconstrained(factors: &DualFactors, descent: &[f64], u: &mut [f64]) {
    let Some(Metric { inverse, .. }) = &factors.metric else { return u.copy_from_slice(descent) };
    inverse.vectors().dots(|j| j, descent, &mut u[..inverse.columns()]);
}

/// dx ← R⁻¹u.
pub(super) fn write_step(factors: &DualFactors, u: &[f64], dx: &mut [f64]) {
    let Some(Metric { inverse, .. }) = &factors.metric else { return dx.copy_from_slice(u) };
    dx.fill(0.0);
    inverse.vectors().subtract(inverse.columns(), |j| (j, -u[j]), dx);
}
