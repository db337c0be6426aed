//! One item as the dense methods see it: with a total, its columns are anchored, and the methods
//! need know no more of it. Vectors are padded as in [`Panel`].

use super::elimination::Elimination;
use crate::Result;
use crate::linalg::{Panel, vector};
use crate::nnls::matrix::Dense;
use crate::nnls::model::constraints::Constraints;
use crate::nnls::model::kkt::{self, Quality};
use crate::nnls::model::objective::Objective;
use crate::numerics::tolerances::ROUNDING;
use crate::runtime::memory;

#[derive(Clone, Copy)]
pub(crate) struct DenseProblem<'a> {
    pub objective: Objective<'a, &'a Dense>,
    pub constraints: &'a Constraints,
    /// Uᵀb − c, if there is a Gram matrix.
    pub correlations: &'a [f64],
    /// If set, columns and pulls are the anchored ones.
    pub elimination: Option<&'a Elimination>,
}

impl<'a> DenseProblem<'a> {
    #[inline]
    pub fn new(
        objective: Objective<'a, &'a Dense>,
        constraints: &'a Constraints,
        correlations: &'a [f64],
    ) -> Self {
        Self { objective, constraints, correlations, elimination: None }
    }

    /// The problem with an anchor chosen for the feasible `x`, if it has a total.
    #[inline]
    pub fn reduced(self, elimination: &'a mut Elimination, x: &[f64]) -> Result<Self> {
        let find_descent =
            |descent: &mut [f64]| Self { elimination: None, ..self }.descent_at(x, descent);
        Ok(Self {
            elimination: elimination.choose(self.constraints, &x[..self.order()], find_descent)?,
            ..self
        })
    }

    #[cold]
    fn descent_at(&self, x: &[f64], descent: &mut [f64]) -> Result<()> {
        let used: Vec<usize> = (0..self.order()).filter(|&j| x[j] != 0.0).collect();
        if !self.has_columns() {
            self.gram_descent(&used, x, descent);
            return Ok(());
        }
        let mut residual = memory::zeros(self.objective.residual_len())?;
        self.objective.residual(&used, x, &mut residual);
        self.descent(&residual, descent)
    }

    #[inline]
    pub fn order(&self) -> usize {
        self.objective.order()
    }

    #[inline]
    pub fn has_columns(&self) -> bool {
        self.objective.matrix.has_columns
    }

    /// What residuals are small or large beside: ‖b‖, and whatever the constraints force on Ux.
    #[inline]
    pub fn size(&self) -> f64 {
        self.objective.b_norm + self.constraints.least_norm_l1
    }

    /// See [`Objective::scale`].
    #[inline]
    pub fn scale(&self, used: &[usize], x: &[f64]) -> f64 {
        self.objective.scale(used.iter().copied(), x)
    }

    /// Whether the anchor, if any, still has something to give up.
    #[inline]
    pub fn eliminated_is_feasible(&self, x: &[f64]) -> bool {
        self.elimination.is_none_or(|&Elimination { index, .. }| {
            if self.constraints.is_bounded() {
                self.constraints.clip(index, x[index]) == x[index]
            } else {
                x[index] > 0.0
            }
        })
    }

    /// Whether column j belongs in the face of `x`. An unknown at zero has no claim to it, even
    /// without bounds, and enters when it is the best pivot.
    #[inline]
    pub fn starts_free(&self, j: usize, x: &[f64]) -> bool {
        x[j] != 0.0
            && self.constraints.is_inside(j, x[j])
            && self.elimination.is_none_or(|elimination| elimination.index != j)
    }

    pub fn inside(self, x: &[f64]) -> impl Iterator<Item = usize> {
        (0..self.order()).filter(move |&j| self.starts_free(j, x))
    }

    /// Deals with a column of a start that depends on those before it. Between two bounds it can
    /// stay where it is; otherwise it goes to zero, and the anchor makes up the total.
    pub fn leave_out(&self, j: usize, x: &mut [f64]) {
        if !self.constraints.is_bounded() {
            self.elimination.inspect(|elimination| {
                x[elimination.index] += x[j] * elimination.other[j] / elimination.own[j]
            });
            x[j] = 0.0;
        }
    }

    /// x ← the point from which the `free` columns are solved for: zero on them, and the nearest
    /// bound on the others.
    pub fn clear_free_set(&self, free: &[bool], x: &mut [f64]) {
        for (j, &free) in free.iter().enumerate() {
            let at_zero = free || !self.constraints.is_bounded();
            x[j] = if at_zero { 0.0 } else { self.constraints.clip(j, x[j]) };
        }
        let Some((elimination, total)) = self.elimination.zip(self.constraints.total()) else {
            return;
        };
        x[elimination.index] = 0.0;
        let taken = if self.constraints.is_bounded() { vector::dot(x, total.weights) } else { 0.0 };
        x[elimination.index] = elimination.vertex - taken / total.weights[elimination.index];
    }

    /// The columns whose coefficients may be nonzero, given that those of `support` are the free ones.
    #[inline]
    pub fn used<'s>(
        &self,
        support: &'s [usize],
        x: &[f64],
        list: &'s mut Vec<usize>,
    ) -> &'s [usize] {
        if !self.constraints.is_bounded() && self.elimination.is_none() {
            return support;
        }
        list.clear();
        list.extend((0..self.order()).filter(|&j| x[j] != 0.0));
        list
    }

    /// From values for the unit columns to those for this problem's.
    #[inline]
    pub fn reduce(&self, values: &mut [f64]) {
        self.elimination.inspect(|elimination| elimination.reduce(values));
    }

    /// pull ← the products of `residual` with the columns `picked`.
    #[inline]
    pub fn descent_on(&self, picked: &[usize], residual: &[f64], descent: &mut Vec<f64>) {
        descent.resize(picked.len(), 0.0);
        self.objective.descent_on(picked, residual, descent);
        if let Some(Elimination { index, own, other, .. }) = self.elimination {
            let mut at_eliminated = [0.0];
            self.objective.descent_on(&[*index], residual, &mut at_eliminated);
            for (descent, &j) in descent.iter_mut().zip(picked) {
                *descent = own[j] * *descent - other[j] * at_eliminated[0];
            }
        }
    }

    /// pull ← the products of `residual` with all columns.
    pub fn descent(&self, residual: &[f64], descent: &mut [f64]) -> Result<()> {
        self.objective.descent(residual, descent).map(|()| self.reduce(descent))
    }

    /// The pull at x from the Gram matrix, where x is zero off `used`.
    #[inline]
    pub fn gram_descent(&self, used: &[usize], x: &[f64], descent: &mut [f64]) {
        self.objective.gram_descent(
            self.correlations,
            used.len(),
            |k| (used[k], x[used[k]]),
            descent,
        );
        self.reduce(descent);
    }

    /// row ← row j of the Gram matrix. `scratch` is overwritten.
    #[inline(always)]
    pub fn write_gram_row(&self, j: usize, row: &mut [f64], scratch: &mut [f64]) {
        self.objective.write_gram_row(j, row);
        if let Some(elimination) = self.elimination {
            vector::scale(elimination.own[j], row);
            vector::axpy(
                -elimination.other[j],
                self.objective.gram_row(elimination.index, scratch),
                row,
            );
            elimination.reduce(row);
        }
    }

    /// Row j of the Gram matrix: as stored, or else written to `row`.
    #[inline]
    pub fn gram_row<'s>(&'s self, j: usize, row: &'s mut [f64], scratch: &mut [f64]) -> &'s [f64] {
        if self.elimination.is_none() {
            return self.objective.gram_row(j, row);
        }
        self.write_gram_row(j, row, scratch);
        row
    }

    /// out ← the diagonal of the Gram matrix. `scratch` is overwritten.
    #[inline]
    pub fn gram_diagonal(&self, out: &mut [f64], scratch: &mut [f64]) {
        let nonzero = &self.objective.scales.nonzero;
        out.copy_from_slice(nonzero);
        let Some(Elimination { index, own, other, .. }) = self.elimination else { return };
        let cross = self.objective.gram_row(*index, scratch);
        for j in 0..self.order() {
            out[j] = own[j] * (own[j] * nonzero[j] - 2.0 * other[j] * cross[j])
                + other[j] * other[j] * nonzero[*index];
        }
    }

    /// For a given Gram matrix G and no total, whether each violation of the KKT conditions is small
    /// beside its own terms, |Aᵀb| + |G||x|. `scratch` is overwritten.
    pub fn is_stationary_entrywise(&self, x: &[f64], scratch: &mut Panel) -> Result<bool> {
        let (objective, n) = (self.objective, self.order());
        let factors = objective.data_factors();
        scratch.reshape(n, 2)?;
        let [descent, terms] = scratch.split();
        descent.copy_from_slice(objective.b);
        terms.iter_mut().zip(objective.b).for_each(|(terms, b)| *terms = b.abs());
        objective.matrix.given.vectors().subtract_with_terms(
            (0..n).map(|j| x[j] * factors[j]),
            descent,
            terms,
        );
        (0..n).for_each(|j| {
            (descent[j], terms[j]) = (descent[j] * factors[j], terms[j] * factors[j])
        });
        objective.linear.inspect(|c| vector::axpy(-1.0, c, descent));
        objective.subtract_penalty_product((0..n).map(|j| (j, x[j])), descent);
        objective.add_penalty_terms(x, terms);
        let holds =
            |j: usize| self.constraints.violation(j, x[j], descent[j]) <= ROUNDING * terms[j];
        Ok(self.constraints.total().is_none() && (0..n).all(holds))
    }

    /// Adds a step on the columns `support` to x, feasible or not. `step` is overwritten.
    #[inline]
    pub fn take_step(&self, support: &[usize], step: &mut [f64], x: &mut [f64]) {
        self.elimination
            .inspect(|elimination| x[elimination.index] += elimination.expand(support, step));
        support.iter().zip(step).for_each(|(&j, step)| x[j] += *step);
    }
}

/// Room to judge a point by its true residual.
#[derive(Default)]
pub(crate) struct KktEvaluator {
    used: Vec<usize>,
    residual: Panel,
    descent: Panel,
    elimination: Elimination,
}

impl KktEvaluator {
    pub fn measure(&mut self, problem: DenseProblem<'_>, x: &[f64]) -> Result<Quality> {
        let n = problem.order();
        let rnorm = self.rnorm(problem, x)?;
        self.descent.reshape(n, 1)?;
        let problem = problem.reduced(&mut self.elimination, x)?;
        let descent = &mut self.descent[0];
        if problem.has_columns() {
            problem.descent(&self.residual[0], descent)?;
        } else {
            problem.gram_descent(&self.used, x, descent);
        }
        let scale = problem.scale(&self.used, x);
        let violations =
            (0..n).map(|j| (problem.constraints.violation(j, x[j], descent[j]), scale));
        Ok(Quality { rnorm, optimality: kkt::optimality(violations), is_certified: false })
    }

    /// ‖b − Ux‖² + 2cᵀx.
    pub fn objective(&mut self, problem: DenseProblem<'_>, x: &[f64]) -> Result<f64> {
        if self.rnorm(problem, x)?.is_nan() {
            return Ok(f64::NAN);
        }
        let linear = problem.objective.linear.map_or(0.0, |c| vector::dot(c, x));
        Ok(vector::dot(&self.residual[0], &self.residual[0]) + 2.0 * linear)
    }

    /// NaN if there is only a Gram matrix.
    pub fn rnorm(&mut self, problem: DenseProblem<'_>, x: &[f64]) -> Result<f64> {
        self.used.clear();
        self.used.extend((0..problem.order()).filter(|&j| x[j] != 0.0));
        if !problem.has_columns() {
            return Ok(f64::NAN);
        }
        self.residual.reshape(problem.objective.residual_len(), 2)?;
        let [residual, low] = self.residual.split();
        problem.objective.careful_residual(&self.used, x, residual, low);
        Ok(problem.objective.rnorm(residual))
    }
}
