//! What the dual method computes once for all right-hand sides: R⁻¹ for AᵀA = RᵀR, the normals of
//! the constraints in the coordinates u = R·dx, and the factors of the equalities.

use super::problem::{DenseRows, Problem};
use super::working_set::{Normals, WorkingSet};
use crate::Result;
use crate::linalg::dense::cholesky;
use crate::linalg::{Panel, scaling};
use crate::numerics::tolerances::AFFORDABLE_CANCELLATION;
use crate::runtime::{interrupt, memory};

/// The largest entry of the diagonal of (AᵀA)⁻¹, for unit columns, with which R is of use; and with
/// which the first step needs no refinement.
const MOST_AMPLIFICATION: f64 = 1e11;

/// What all right-hand sides share.
#[derive(Default)]
pub struct DualFactors {
    /// `None` for a projection, where A is the identity and the rows of C have unit norm.
    pub(super) metric: Option<Metric>,
    pub(super) equalities: WorkingSet,
}

#[derive(Default)]
pub(super) struct Metric {
    /// R⁻¹ by columns, and the norms of its rows.
    pub inverse: Panel,
    pub reach: Vec<f64>,
    /// The constraints times R⁻¹ at unit norm, stored both ways, and one over the norms that they had.
    by_row: Panel,
    by_column: Panel,
    pub inverse_lengths: Vec<f64>,
    roundings: Vec<f64>,
    pub needs_refinement: bool,
}

impl DualFactors {
    /// For projections onto rows of unit norm.
    pub fn for_projection(c: &DenseRows, limits: &[[f64; 2]]) -> Result<Self> {
        let mut factors = Self::default();
        factors.add_equalities(c, limits).map(|()| factors)
    }

    /// `gram` is AᵀA for the columns divided by their norms, and is overwritten. Says whether it is
    /// conditioned well enough.
    pub fn load(
        &mut self,
        problem: &Problem<'_>,
        gram: &mut Panel,
        has_bounds: bool,
    ) -> Result<bool> {
        let (n, p) = (problem.order(), problem.limits.len());
        if !cholesky::factorise(gram)? {
            return Ok(false);
        }
        let metric = self.metric.get_or_insert_default();
        let Metric { inverse, reach, by_row, by_column, inverse_lengths, roundings, .. } = metric;
        inverse.reshape(n, n)?;
        memory::refill(reach, n, 0.0)?;
        for j in 0..n {
            let column = &mut inverse[j];
            column.fill(0.0);
            column[j] = 1.0;
            cholesky::solve_upper(gram, column);
            for i in 0..=j {
                reach[i] += column[i] * column[i];
                column[i] /= problem.norms[i];
            }
            interrupt::poll(n * n)?;
        }
        let amplification = scaling::largest(reach).unwrap_or(f64::INFINITY);
        if amplification > MOST_AMPLIFICATION {
            return Ok(false);
        }
        metric.needs_refinement = amplification > AFFORDABLE_CANCELLATION;
        reach.iter_mut().zip(problem.norms).for_each(|(reach, norm)| *reach = reach.sqrt() / norm);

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
                    .zip(&*reach)
                    .fold(0.0, |sum: f64, (c, reach)| sum.hypot(c * reach))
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

    pub(super) fn normals<'a>(&'a self, c: &'a DenseRows) -> Normals<'a> {
        match &self.metric {
            Some(Metric { by_row, by_column, roundings, .. }) => {
                Normals { by_row, by_column, roundings }
            }
            None => Normals { by_row: &c.by_row, by_column: &c.by_column, roundings: &[] },
        }
    }

    #[inline]
    pub(super) fn inverse_length(&self, constraint: usize) -> f64 {
        self.metric.as_ref().map_or(1.0, |metric| metric.inverse_lengths[constraint])
    }
}

/// dx ← R⁻¹u.
pub(super) fn write_step(factors: &DualFactors, u: &[f64], dx: &mut [f64]) {
    let Some(Metric { inverse, .. }) = &factors.metric else { return dx.copy_from_slice(u) };
    dx.fill(0.0);
    inverse.vectors().subtract(inverse.columns(), |j| (j, -u[j]), dx);
}
