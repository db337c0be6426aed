//! One right-hand side, and the measures by which every method's answer is judged.
//!
//! Here and in the methods, x holds the coefficients of the *unit* columns U, and the *pull*
//! w = Uᵀ(b − Ux) is the negative gradient. Vectors are padded as in [`Panel`].

use super::matrix::Matrix;
use crate::linalg::{Panel, compensated, products, vector};
use crate::{Result, Status};

/// The most `optimality` that counts as converged.
pub(super) const TOLERANCE: f64 = 1e-12;
/// The share of ‖b‖ by which a certified `rnorm` may exceed the least possible.
pub(super) const EXCESS: f64 = 2e-11;
/// The rounding of a pull, as a share of [`Problem::scale`].
pub(super) const NOISE: f64 = 4.0 * f64::EPSILON;

#[derive(Clone, Copy)]
pub(super) struct Problem<'a> {
    pub matrix: &'a Matrix,
    pub b: &'a [f64],
    pub b_norm: f64,
}

/// How good a point is.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Quality {
    pub rnorm: f64,
    pub optimality: f64,
}

impl Quality {
    /// The status of a method that ended as `claimed`.
    pub fn verdict(self, claimed: Status) -> Status {
        if claimed.converged() && !self.passes() { Status::Stalled } else { claimed }
    }

    pub fn passes(self) -> bool {
        self.optimality <= TOLERANCE
    }
}

impl Problem<'_> {
    /// ‖b‖ + Σ|xⱼ|: the size of the terms that cancel in the residual.
    pub fn scale(&self, support: &[usize], x: &[f64]) -> f64 {
        self.b_norm + support.iter().map(|&j| x[j].abs()).sum::<f64>()
    }

    /// residual ← b − Ux, where x is zero off `support`.
    pub fn residual(&self, support: &[usize], x: &[f64], residual: &mut [f64]) {
        let term = |k: usize| (support[k], x[support[k]] * self.matrix.inverse_norms[support[k]]);
        residual.copy_from_slice(self.b);
        self.matrix.columns.vectors().subtract(support.len(), term, residual);
    }

    /// As [`Self::residual`], in twice the precision where large coefficients cancel.
    pub fn careful_residual(
        &self,
        support: &[usize],
        x: &[f64],
        residual: &mut [f64],
        low: &mut [f64],
    ) {
        if self.scale(support, x) <= 1e3 * self.b_norm {
            return self.residual(support, x, residual);
        }
        residual.copy_from_slice(self.b);
        low.fill(0.0);
        for &j in support {
            compensated::axpy(
                -x[j] * self.matrix.inverse_norms[j],
                &self.matrix.columns[j],
                residual,
                low,
            );
        }
        vector::axpy(1.0, low, residual);
    }

    /// pull ← Uᵀ·residual on the columns `picked`.
    pub fn pull_on(&self, picked: &[usize], residual: &[f64], pull: &mut Vec<f64>) {
        pull.resize(picked.len(), 0.0);
        self.matrix.columns.vectors().dots(|k| picked[k], residual, pull);
        pull.iter_mut().zip(picked).for_each(|(pull, &j)| *pull *= self.matrix.inverse_norms[j]);
    }

    /// pull ← Uᵀ·residual.
    pub fn pull(&self, residual: &[f64], pull: &mut [f64]) -> Result<()> {
        products::dots(&self.matrix.columns, residual, pull)?;
        pull.iter_mut().zip(&self.matrix.inverse_norms).for_each(|(pull, scale)| *pull *= scale);
        Ok(())
    }

    /// pull ← Uᵀb − UᵀUx, from `correlations` = Uᵀb.
    pub fn gram_pull(&self, correlations: &[f64], support: &[usize], x: &[f64], pull: &mut [f64]) {
        pull.copy_from_slice(correlations);
        self.matrix.gram.vectors().subtract(support.len(), |k| (support[k], x[support[k]]), pull);
    }
}

/// Room to judge a point by its true residual.
#[derive(Default)]
pub(super) struct Judge {
    support: Vec<usize>,
    residual: Panel,
    pull: Panel,
}

impl Judge {
    pub fn measure(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<Quality> {
        let (m, n) = problem.matrix.shape();
        self.residual.reshape(m, 2)?;
        self.pull.reshape(n, 1)?;
        self.support.clear();
        self.support.extend((0..n).filter(|&j| x[j] != 0.0));
        let [residual, low] = self.residual.split();
        problem.careful_residual(&self.support, x, residual, low);
        problem.pull(residual, &mut self.pull[0])?;
        let violations =
            self.pull[0].iter().zip(x).map(|(&pull, &x)| if x > 0.0 { pull.abs() } else { pull });
        let worst =
            violations.fold(0.0, |worst: f64, v| if v > worst || v.is_nan() { v } else { worst });
        let optimality = if worst == 0.0 { 0.0 } else { worst / problem.scale(&self.support, x) };
        Ok(Quality { rnorm: vector::norm(residual), optimality })
    }
}
