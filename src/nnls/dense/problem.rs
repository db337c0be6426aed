//! One scaled problem as the dense methods see it: min ‖b − Ux‖² + 2cᵀx within bounds, where U has
//! columns of unit norm. `descent` is Uᵀ(b − Ux) − c, the negative gradient of half the objective.
//!
//! A total wᵀx = t is removed by an [`Elimination`] of one variable xₑ. Gradients, steps and the
//! Gram matrix then refer to the *reduced columns* ownⱼ·uⱼ − otherⱼ·uₑ, and the methods need know
//! no more of the total. Vectors are padded as in [`Panel`].

use super::elimination::Elimination;
use crate::Result;
use crate::linalg::{Panel, vector};
use crate::nnls::matrix::Dense;
use crate::nnls::model::constraints::Constraints;
use crate::nnls::model::kkt::{self, Quality};
use crate::nnls::model::objective::Objective;
use crate::numerics::tolerances::ROUNDING;
use crate::runtime::memory;

/// The objective and the constraints of one problem with a dense matrix.
#[derive(Clone, Copy)]
pub(crate) struct DenseProblem<'a> {
    pub objective: Objective<'a, &'a Dense<'a>>,
    pub constraints: &'a Constraints,
    /// Uᵀb − c, if there is a Gram matrix.
    pub correlations: &'a [f64],
    /// If this is set, columns and gradients are the reduced ones.
    pub elimination: Option<&'a Elimination>,
}

impl<'a> DenseProblem<'a> {
    #[inline]
    pub fn new(
        objective: Objective<'a, &'a Dense<'a>>,
        constraints: &'a Constraints,
        correlations: &'a [f64],
    ) -> Self {
        Self { objective, constraints, correlations, elimination: None }
    }

    /// If there is a total, returns the problem with a variable eliminated, chosen for the feasible
    /// `x`.
    #[inline]
    pub fn reduced(self, elimination: &'a mut Elimination, x: &[f64]) -> Result<Self> {
        let find_descent =
            |descent: &mut [f64]| Self { elimination: None, ..self }.descent_at(x, descent);
        Ok(Self {
            elimination: elimination.choose(self.constraints, &x[..self.order()], find_descent)?,
            ..self
        })
    }

    /// Computes `descent` at x: from the residual, or from the Gram matrix if there are no columns.
    #[cold]
    fn descent_at(&self, x: &[f64], descent: &mut [f64]) -> Result<()> {
        let used: Vec<usize> = (0..self.order()).filter(|&j| x[j] != 0.0).collect();
        if !self.has_columns() {
            self.gram_descent(&used, x, descent);
            return Ok(());
        }
        let mut residual = memory::zeros(self.objective.residual_len())?;
        self.objective.residual(&used, x, &mut residual)?;
        self.descent(&residual, descent)
    }

    /// The number of variables.
    #[inline]
    pub fn order(&self) -> usize {
        self.objective.order()
    }

    /// False if only AᵀA is known.
    #[inline]
    pub fn has_columns(&self) -> bool {
        self.objective.matrix.has_columns
    }

    /// The scale that residuals are compared with: ‖b‖, plus a lower bound on Σ|xⱼ| over the
    /// feasible set. If only AᵀA is known, ‖Uᵀb‖∞ stands in for ‖b‖, here and in `scale`.
    #[inline]
    pub fn size(&self) -> f64 {
        self.objective.b_norm + self.constraints.least_norm_l1
    }

    /// ‖b‖ + Σ|xⱼ| over `used`: the size of the terms that cancel in the residual.
    #[inline]
    pub fn scale(&self, used: &[usize], x: &[f64]) -> f64 {
        self.objective.scale(used.iter().copied(), x)
    }

    /// Whether the eliminated variable, if any, is within its bounds. For x ≥ 0 it must be
    /// positive.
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

    /// Whether variable j belongs in the free set of the start `x`. A variable at zero does not,
    /// even without bounds; it enters later, when it is the best pivot.
    #[inline]
    pub fn starts_free(&self, j: usize, x: &[f64]) -> bool {
        x[j] != 0.0
            && self.constraints.is_inside(j, x[j])
            && self.elimination.is_none_or(|elimination| elimination.index != j)
    }

    /// The variables that [`Self::starts_free`] selects.
    pub fn inside(self, x: &[f64]) -> impl Iterator<Item = usize> {
        (0..self.order()).filter(move |&j| self.starts_free(j, x))
    }

    /// Handles a column of the start that depends on those before it, and so cannot be free. With
    /// explicit bounds its variable stays where it is. For x ≥ 0 it goes to zero, and the
    /// eliminated variable restores the total.
    pub fn leave_out(&self, j: usize, x: &mut [f64]) {
        if !self.constraints.is_bounded() {
            self.elimination.inspect(|elimination| {
                x[elimination.index] += x[j] * elimination.other[j] / elimination.own[j]
            });
            x[j] = 0.0;
        }
    }

    /// Sets x to the point from which the `free` variables are solved for: zero on them, and the
    /// nearest bound on the others. The eliminated variable takes what is left of the total.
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

    /// Returns the variables that may be nonzero, given the free set `support`. `list` is storage
    /// for them.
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

    /// Turns inner products with the columns uⱼ into those with the reduced columns, if there are
    /// any.
    #[inline]
    pub fn reduce(&self, values: &mut [f64]) {
        self.elimination.inspect(|elimination| elimination.reduce(values));
    }

    /// Computes the residual b − Ux, where x is zero outside `used`, and sets entry k of `descent`
    /// to its value for column `picked[k]`.
    #[inline]
    pub fn descent_on(
        &self,
        picked: &[usize],
        (used, x): (&[usize], &[f64]),
        residual: &mut [f64],
        descent: &mut Vec<f64>,
    ) -> Result<()> {
        let products = self.objective.residual_with_products(used, x, residual)?;
        let products = products.as_ref().map(|products| &products[0]);
        descent.resize(picked.len(), 0.0);
        self.objective.descent_on(picked, residual, products, descent);
        if let Some(Elimination { index, own, other, .. }) = self.elimination {
            let mut at_eliminated = [0.0];
            self.objective.descent_on(&[*index], residual, products, &mut at_eliminated);
            for (descent, &j) in descent.iter_mut().zip(picked) {
                *descent = own[j] * *descent - other[j] * at_eliminated[0];
            }
        }
        Ok(())
    }

    /// Computes all of `descent`, given the residual b − Ux.
    pub fn descent(&self, residual: &[f64], descent: &mut [f64]) -> Result<()> {
        self.objective.descent(residual, descent).map(|()| self.reduce(descent))
    }

    /// Computes `descent` from the Gram matrix, as Uᵀb − c − UᵀUx, where x is zero outside `used`.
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

    /// row ← the eliminated variable's row of UᵀU, if there is such a variable.
    #[inline]
    pub fn write_eliminated_row(&self, row: &mut [f64]) -> Result<()> {
        self.elimination.map_or(Ok(()), |e| self.objective.write_gram_row(e.index, row))
    }

    /// Returns row j of the Gram matrix: the stored one if there is one, and otherwise computed in
    /// `row`. `eliminated_row` is from [`Self::write_eliminated_row`].
    #[inline(always)]
    pub fn gram_row<'s>(
        &'s self,
        j: usize,
        eliminated_row: &[f64],
        row: &'s mut [f64],
    ) -> Result<&'s [f64]> {
        let Some(elimination) = self.elimination else { return self.objective.gram_row(j, row) };
        self.objective.write_gram_row(j, row)?;
        elimination.reduce_gram_row(j, eliminated_row, row);
        Ok(row)
    }

    /// out ← the diagonal of the Gram matrix. `eliminated_row` is as for [`Self::gram_row`].
    #[inline]
    pub fn gram_diagonal(&self, eliminated_row: &[f64], out: &mut [f64]) {
        let nonzero = &self.objective.scales.nonzero;
        out.copy_from_slice(nonzero);
        let Some(Elimination { index, own, other, .. }) = self.elimination else { return };
        let at_eliminated = nonzero[*index];
        for (((out, own), other), cross) in out.iter_mut().zip(own).zip(other).zip(eliminated_row) {
            *out = own * (own * *out - 2.0 * other * cross) + other * other * at_eliminated;
        }
    }

    /// Where the caller gave G = AᵀA, whether each KKT violation is at most 64ε times its entry of
    /// |Aᵀb| + |G||x|, with the like terms of the penalties added. It is always false with a total.
    /// `scratch` is overwritten.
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

/// Storage for evaluating a point from its true residual, independently of any factorisation.
#[derive(Default)]
pub(crate) struct KktEvaluator {
    used: Vec<usize>,
    residual: Panel,
    descent: Panel,
    elimination: Elimination,
}

impl KktEvaluator {
    /// Computes the residual norm and the KKT error of the feasible `x`.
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

    /// ‖b − Ux‖² + 2cᵀx, or NaN if there is only a Gram matrix.
    pub fn objective(&mut self, problem: DenseProblem<'_>, x: &[f64]) -> Result<f64> {
        if self.rnorm(problem, x)?.is_nan() {
            return Ok(f64::NAN);
        }
        let linear = problem.objective.linear.map_or(0.0, |c| vector::dot(c, x));
        Ok(vector::dot(&self.residual[0], &self.residual[0]) + 2.0 * linear)
    }

    /// Computes and keeps b − Ux, and returns its norm without the penalty's rows. NaN if there is
    /// only a Gram matrix.
    pub fn rnorm(&mut self, problem: DenseProblem<'_>, x: &[f64]) -> Result<f64> {
        self.used.clear();
        self.used.extend((0..problem.order()).filter(|&j| x[j] != 0.0));
        if !problem.has_columns() {
            return Ok(f64::NAN);
        }
        self.residual.reshape(problem.objective.residual_len(), 2)?;
        let [residual, low] = self.residual.split();
        problem.objective.careful_residual(&self.used, x, residual, low)?;
        Ok(problem.objective.rnorm(residual))
    }
}
