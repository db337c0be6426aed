//! One right-hand side, and the measures by which every method's answer is judged.
//!
//! Here and in the methods, x holds the coefficients of the *unit* columns U, and the *pull*
//! w = Uᵀ(b − Ux) is the negative gradient. Vectors are padded as in [`Panel`].

use super::limits::{Anchor, Limits};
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
    /// Aᵀb, if the matrix is known only by its Gram matrix.
    pub b: &'a [f64],
    /// Uᵀb, if there is a Gram matrix.
    pub correlations: &'a [f64],
    pub b_norm: f64,
    pub limits: &'a Limits,
    /// If set, pulls are those of the anchored columns.
    pub anchor: Option<&'a Anchor>,
    /// If set, `correlations` is the pull at this point rather than at zero.
    pub origin: Option<&'a [f64]>,
    /// If set, the size of the terms of each pull, beside which it is rounding or not.
    pub terms: Option<&'a [f64]>,
}

/// How good a point is.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Quality {
    pub rnorm: f64,
    pub optimality: f64,
    /// Whether the face is well conditioned and every other column pushes away by more than
    /// rounding. Then the optimum is unique, and no threshold had a say in it.
    pub decisive: bool,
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

impl<'a> Problem<'a> {
    /// The problem with an anchor chosen for the feasible `x`, if it has a total.
    pub fn anchored(self, anchor: &'a mut Anchor, x: &[f64]) -> Result<Self> {
        Ok(Self { anchor: anchor.choose(self.limits, &x[..self.matrix.order()])?, ..self })
    }

    /// What residuals are small or large beside: ‖b‖, and whatever the constraints force on Ux.
    pub fn size(&self) -> f64 {
        self.b_norm + self.limits.forced
    }

    /// Whether column j belongs in the face of `x`.
    #[inline]
    pub fn starts_free(&self, j: usize, x: &[f64]) -> bool {
        self.limits.is_inside(j, x[j]) && self.anchor.is_none_or(|anchor| anchor.index != j)
    }

    pub fn inside(self, x: &[f64]) -> impl Iterator<Item = usize> {
        (0..self.matrix.order()).filter(move |&j| self.starts_free(j, x))
    }

    /// Deals with a column of a start that depends on those before it. Between two bounds it can
    /// stay where it is; otherwise it goes to zero, and the anchor makes up the total.
    pub fn leave_out(&self, j: usize, x: &mut [f64]) {
        if !self.limits.is_bounded() {
            self.anchor.inspect(|anchor| {
                x[anchor.index] += x[j] * self.limits.weights[j] / self.limits.weights[anchor.index]
            });
            x[j] = 0.0;
        }
    }

    /// The columns whose coefficients may be nonzero, given that those of `support` are the free ones.
    pub fn used<'s>(
        &self,
        support: &'s [usize],
        x: &[f64],
        list: &'s mut Vec<usize>,
    ) -> &'s [usize] {
        if !self.limits.is_bounded() && self.anchor.is_none() {
            return support;
        }
        list.clear();
        list.extend((0..self.matrix.order()).filter(|&j| x[j] != 0.0));
        list
    }

    /// ‖b‖ + Σ|xⱼ|: the size of the terms that cancel in the residual.
    pub fn scale(&self, used: &[usize], x: &[f64]) -> f64 {
        self.b_norm + used.iter().map(|&j| x[j].abs() * self.matrix.live[j]).sum::<f64>()
    }

    /// The size of the terms of pull j, given those of the unit columns.
    pub fn terms_of(&self, terms: &[f64], j: usize) -> f64 {
        self.anchor.map_or(terms[j], |Anchor { index, own, other }| {
            own[j] * terms[j] + other[j] * terms[*index]
        })
    }

    /// residual ← b − Ux, where x is zero off `used`.
    pub fn residual(&self, used: &[usize], x: &[f64], residual: &mut [f64]) {
        let term = |k: usize| (used[k], x[used[k]] * self.matrix.inverse_norms[used[k]]);
        residual.copy_from_slice(self.b);
        self.matrix.columns.vectors().subtract(used.len(), term, residual);
    }

    /// As [`Self::residual`], in twice the precision where large coefficients cancel.
    pub fn careful_residual(
        &self,
        used: &[usize],
        x: &[f64],
        residual: &mut [f64],
        low: &mut [f64],
    ) {
        if self.scale(used, x) <= 1e3 * self.b_norm {
            return self.residual(used, x, residual);
        }
        residual.copy_from_slice(self.b);
        low.fill(0.0);
        for &j in used {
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
        let Matrix { columns, inverse_norms, .. } = self.matrix;
        pull.resize(picked.len(), 0.0);
        columns.vectors().dots(|k| picked[k], residual, pull);
        pull.iter_mut().zip(picked).for_each(|(pull, &j)| *pull *= inverse_norms[j]);
        if let Some(Anchor { index, own, other }) = self.anchor {
            let at_anchor = vector::dot(&columns[*index], residual) * inverse_norms[*index];
            pull.iter_mut()
                .zip(picked)
                .for_each(|(pull, &j)| *pull = own[j] * *pull - other[j] * at_anchor);
        }
    }

    /// pull ← Uᵀ·residual.
    pub fn pull(&self, residual: &[f64], pull: &mut [f64]) -> Result<()> {
        products::dots(&self.matrix.columns, residual, pull)?;
        pull.iter_mut().zip(&self.matrix.inverse_norms).for_each(|(pull, scale)| *pull *= scale);
        self.anchor.inspect(|anchor| anchor.reduce(pull));
        Ok(())
    }

    /// pull ← Uᵀb − UᵀUx.
    pub fn gram_pull(&self, used: &[usize], x: &[f64], pull: &mut [f64]) {
        pull.copy_from_slice(self.correlations);
        let gram = self.matrix.gram.vectors();
        match self.origin {
            None => gram.subtract(used.len(), |k| (used[k], x[used[k]]), pull),
            Some(origin) => gram.subtract(self.matrix.order(), |j| (j, x[j] - origin[j]), pull),
        }
        self.anchor.inspect(|anchor| anchor.reduce(pull));
    }

    /// row ← row j of the Gram matrix.
    pub fn gram_row(&self, j: usize, row: &mut [f64]) {
        row.copy_from_slice(&self.matrix.gram[j]);
        if let Some(anchor) = self.anchor {
            vector::scale(anchor.own[j], row);
            vector::axpy(-anchor.other[j], &self.matrix.gram[anchor.index], row);
            anchor.reduce(row);
        }
    }

    /// Adds a step on the columns `support` to x, feasible or not. `step` is overwritten.
    pub fn take_step(&self, support: &[usize], step: &mut [f64], x: &mut [f64]) {
        self.anchor.inspect(|anchor| x[anchor.index] += anchor.expand(support, step));
        support.iter().zip(step).for_each(|(&j, step)| x[j] += *step);
    }
}

/// Room to judge a point by its true residual.
#[derive(Default)]
pub(super) struct Judge {
    used: Vec<usize>,
    residual: Panel,
    pull: Panel,
    anchor: Anchor,
}

impl Judge {
    pub fn measure(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<Quality> {
        let n = problem.matrix.order();
        let rnorm = self.residual_norm(problem, x, problem.b.len())?;
        self.pull.reshape(n, 1)?;
        let (problem, pull) = (problem.anchored(&mut self.anchor, x)?, &mut self.pull[0]);
        if problem.matrix.has_columns {
            problem.pull(&self.residual[0], pull)?
        } else {
            problem.gram_pull(&self.used, x, pull)
        }
        let violations = (0..n).map(|j| problem.limits.violation(j, x[j], pull[j]));
        let worst =
            violations.fold(0.0, |worst: f64, v| if v > worst || v.is_nan() { v } else { worst });
        let optimality = if worst == 0.0 { 0.0 } else { worst / problem.scale(&self.used, x) };
        Ok(Quality { rnorm, optimality, decisive: false })
    }

    /// The norm of the first `rows` of the residual; NaN if there is only a Gram matrix.
    pub fn residual_norm(&mut self, problem: Problem<'_>, x: &[f64], rows: usize) -> Result<f64> {
        self.used.clear();
        self.used.extend((0..problem.matrix.order()).filter(|&j| x[j] != 0.0));
        if !problem.matrix.has_columns {
            return Ok(f64::NAN);
        }
        self.residual.reshape(problem.matrix.columns.rows(), 2)?;
        let [residual, low] = self.residual.split();
        problem.careful_residual(&self.used, x, residual, low);
        Ok(vector::norm(&residual[..rows]))
    }
}
