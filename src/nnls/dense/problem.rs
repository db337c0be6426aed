//! One item as the dense methods see it: with a total, its columns are anchored, and the methods
//! need know no more of it. Vectors are padded as in [`Panel`].

use super::elimination::Anchor;
use crate::Result;
use crate::linalg::{Panel, vector};
use crate::nnls::matrix::Dense;
use crate::nnls::model::constraints::Constraints;
use crate::nnls::model::kkt::{self, Quality};
use crate::nnls::model::objective::Objective;
use crate::numerics::tolerances::ROUNDING;
use crate::runtime::memory;

#[derive(Clone, Copy)]
pub(crate) struct Problem<'a> {
    pub objective: Objective<'a, &'a Dense>,
    pub constraints: &'a Constraints,
    /// Uᵀb − c, if there is a Gram matrix.
    pub correlations: &'a [f64],
    /// If set, columns and pulls are the anchored ones.
    pub anchor: Option<&'a Anchor>,
}

impl<'a> Problem<'a> {
    #[inline]
    pub fn new(
        objective: Objective<'a, &'a Dense>,
        constraints: &'a Constraints,
        correlations: &'a [f64],
    ) -> Self {
        Self { objective, constraints, correlations, anchor: None }
    }

    /// The problem with an anchor chosen for the feasible `x`, if it has a total.
    #[inline]
    pub fn anchored(self, anchor: &'a mut Anchor, x: &[f64]) -> Result<Self> {
        let find_pull = |pull: &mut [f64]| Self { anchor: None, ..self }.pull_at(x, pull);
        Ok(Self { anchor: anchor.choose(self.constraints, &x[..self.order()], find_pull)?, ..self })
    }

    #[cold]
    fn pull_at(&self, x: &[f64], pull: &mut [f64]) -> Result<()> {
        let used: Vec<usize> = (0..self.order()).filter(|&j| x[j] != 0.0).collect();
        if !self.has_columns() {
            self.gram_pull(&used, x, pull);
            return Ok(());
        }
        let mut residual = memory::zeros(self.objective.residual_len())?;
        self.objective.residual(&used, x, &mut residual);
        self.pull(&residual, pull)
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
        self.objective.b_norm + self.constraints.forced
    }

    /// See [`Objective::scale`].
    #[inline]
    pub fn scale(&self, used: &[usize], x: &[f64]) -> f64 {
        self.objective.scale(used.iter().copied(), x)
    }

    /// Whether the anchor, if any, still has something to give up.
    #[inline]
    pub fn anchor_holds(&self, x: &[f64]) -> bool {
        self.anchor.is_none_or(|&Anchor { index, .. }| {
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
            && self.anchor.is_none_or(|anchor| anchor.index != j)
    }

    pub fn inside(self, x: &[f64]) -> impl Iterator<Item = usize> {
        (0..self.order()).filter(move |&j| self.starts_free(j, x))
    }

    /// Deals with a column of a start that depends on those before it. Between two bounds it can
    /// stay where it is; otherwise it goes to zero, and the anchor makes up the total.
    pub fn leave_out(&self, j: usize, x: &mut [f64]) {
        if !self.constraints.is_bounded() {
            self.anchor.inspect(|anchor| x[anchor.index] += x[j] * anchor.other[j] / anchor.own[j]);
            x[j] = 0.0;
        }
    }

    /// x ← the point from which the `free` columns are solved for: zero on them, and the nearest
    /// bound on the others.
    pub fn empty_face(&self, free: &[bool], x: &mut [f64]) {
        for (j, &free) in free.iter().enumerate() {
            let at_zero = free || !self.constraints.is_bounded();
            x[j] = if at_zero { 0.0 } else { self.constraints.clip(j, x[j]) };
        }
        let Some((anchor, total)) = self.anchor.zip(self.constraints.total()) else { return };
        x[anchor.index] = 0.0;
        let taken = if self.constraints.is_bounded() { vector::dot(x, total.weights) } else { 0.0 };
        x[anchor.index] = anchor.vertex - taken / total.weights[anchor.index];
    }

    /// The columns whose coefficients may be nonzero, given that those of `support` are the free ones.
    #[inline]
    pub fn used<'s>(
        &self,
        support: &'s [usize],
        x: &[f64],
        list: &'s mut Vec<usize>,
    ) -> &'s [usize] {
        if !self.constraints.is_bounded() && self.anchor.is_none() {
            return support;
        }
        list.clear();
        list.extend((0..self.order()).filter(|&j| x[j] != 0.0));
        list
    }

    /// From values for the unit columns to those for this problem's.
    #[inline]
    pub fn reduce(&self, values: &mut [f64]) {
        self.anchor.inspect(|anchor| anchor.reduce(values));
    }

    /// pull ← the products of `residual` with the columns `picked`.
    #[inline]
    pub fn pull_on(&self, picked: &[usize], residual: &[f64], pull: &mut Vec<f64>) {
        pull.resize(picked.len(), 0.0);
        self.objective.pull_on(picked, residual, pull);
        if let Some(Anchor { index, own, other, .. }) = self.anchor {
            let mut at_anchor = [0.0];
            self.objective.pull_on(&[*index], residual, &mut at_anchor);
            for (pull, &j) in pull.iter_mut().zip(picked) {
                *pull = own[j] * *pull - other[j] * at_anchor[0];
            }
        }
    }

    /// pull ← the products of `residual` with all columns.
    pub fn pull(&self, residual: &[f64], pull: &mut [f64]) -> Result<()> {
        self.objective.pull(residual, pull).map(|()| self.reduce(pull))
    }

    /// The pull at x from the Gram matrix, where x is zero off `used`.
    #[inline]
    pub fn gram_pull(&self, used: &[usize], x: &[f64], pull: &mut [f64]) {
        self.objective.gram_pull(self.correlations, used.len(), |k| (used[k], x[used[k]]), pull);
        self.reduce(pull);
    }

    /// row ← row j of the Gram matrix. `scratch` is overwritten.
    #[inline(always)]
    pub fn write_gram_row(&self, j: usize, row: &mut [f64], scratch: &mut [f64]) {
        self.objective.write_gram_row(j, row);
        if let Some(anchor) = self.anchor {
            vector::scale(anchor.own[j], row);
            vector::axpy(-anchor.other[j], self.objective.gram_row(anchor.index, scratch), row);
            anchor.reduce(row);
        }
    }

    /// Row j of the Gram matrix: as stored, or else written to `row`.
    #[inline]
    pub fn gram_row<'s>(&'s self, j: usize, row: &'s mut [f64], scratch: &mut [f64]) -> &'s [f64] {
        if self.anchor.is_none() {
            return self.objective.gram_row(j, row);
        }
        self.write_gram_row(j, row, scratch);
        row
    }

    /// out ← the diagonal of the Gram matrix. `scratch` is overwritten.
    #[inline]
    pub fn gram_diagonal(&self, out: &mut [f64], scratch: &mut [f64]) {
        let live = &self.objective.scales.live;
        out.copy_from_slice(live);
        let Some(Anchor { index, own, other, .. }) = self.anchor else { return };
        let cross = self.objective.gram_row(*index, scratch);
        for j in 0..self.order() {
            out[j] = own[j] * (own[j] * live[j] - 2.0 * other[j] * cross[j])
                + other[j] * other[j] * live[*index];
        }
    }

    /// For a given Gram matrix G and no total, whether each violation of the KKT conditions is small
    /// beside its own terms, |Aᵀb| + |G||x|. `scratch` is overwritten.
    pub fn is_stationary_entrywise(&self, x: &[f64], scratch: &mut Panel) -> Result<bool> {
        let (objective, n) = (self.objective, self.order());
        let factors = objective.data_factors();
        scratch.reshape(n, 2)?;
        let [pull, terms] = scratch.split();
        pull.copy_from_slice(objective.b);
        terms.iter_mut().zip(objective.b).for_each(|(terms, b)| *terms = b.abs());
        objective.matrix.given.vectors().subtract_with_terms(
            (0..n).map(|j| x[j] * factors[j]),
            pull,
            terms,
        );
        (0..n).for_each(|j| (pull[j], terms[j]) = (pull[j] * factors[j], terms[j] * factors[j]));
        objective.linear.inspect(|c| vector::axpy(-1.0, c, pull));
        objective.subtract_penalty_pull((0..n).map(|j| (j, x[j])), pull);
        objective.add_penalty_terms(x, terms);
        let holds = |j: usize| self.constraints.violation(j, x[j], pull[j]) <= ROUNDING * terms[j];
        Ok(self.constraints.total().is_none() && (0..n).all(holds))
    }

    /// Adds a step on the columns `support` to x, feasible or not. `step` is overwritten.
    #[inline]
    pub fn take_step(&self, support: &[usize], step: &mut [f64], x: &mut [f64]) {
        self.anchor.inspect(|anchor| x[anchor.index] += anchor.expand(support, step));
        support.iter().zip(step).for_each(|(&j, step)| x[j] += *step);
    }
}

/// Room to judge a point by its true residual.
#[derive(Default)]
pub(crate) struct Judge {
    used: Vec<usize>,
    residual: Panel,
    pull: Panel,
    anchor: Anchor,
}

impl Judge {
    pub fn measure(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<Quality> {
        let n = problem.order();
        let rnorm = self.rnorm(problem, x)?;
        self.pull.reshape(n, 1)?;
        let problem = problem.anchored(&mut self.anchor, x)?;
        let pull = &mut self.pull[0];
        if problem.has_columns() {
            problem.pull(&self.residual[0], pull)?;
        } else {
            problem.gram_pull(&self.used, x, pull);
        }
        let scale = problem.scale(&self.used, x);
        let violations = (0..n).map(|j| (problem.constraints.violation(j, x[j], pull[j]), scale));
        Ok(Quality { rnorm, optimality: kkt::optimality(violations), decisive: false })
    }

    /// ‖b − Ux‖² + 2cᵀx.
    pub fn objective(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        if self.rnorm(problem, x)?.is_nan() {
            return Ok(f64::NAN);
        }
        let linear = problem.objective.linear.map_or(0.0, |c| vector::dot(c, x));
        Ok(vector::dot(&self.residual[0], &self.residual[0]) + 2.0 * linear)
    }

    /// NaN if there is only a Gram matrix.
    pub fn rnorm(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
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
