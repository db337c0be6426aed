//! Refines a solution of min ‖b − Ux‖² + 2cᵀx that came from the Gram matrix UᵀU, and looks for a
//! cheap certificate of optimality. U has columns of unit norm, and includes the rows of any ridge
//! penalty. The constraints are x ≥ 0 or explicit bounds, and perhaps a *total* wᵀx = t. A total is
//! removed by solving it for one *eliminated variable* xₑ. Column j then stands for
//! ownⱼ·uⱼ − (1 − ownⱼ)·uₑ, where ownⱼ = wₑ/(wₑ + wⱼ), and xₑ has no column.
//!
//! Iterative refinement takes `descent` = Uᵀ(b − Ux) − c from the true residual, or from the Gram
//! matrix if U is not known. It solves for a correction with the Cholesky factor R of the free
//! columns' Gram matrix. The tests use these magnitudes, with ‖Uᵀb‖∞ for ‖b‖ if U is not known, and
//! with sums over the nonzero columns:
//!
//! ```text
//! size  = ‖b‖ + a lower bound on Σ|xⱼ| over all feasible x,
//! scale = ‖b‖ + Σ|xⱼ|,
//! noise = 4ε·scale + the largest |descentⱼ| of a free variable.
//! ```
//!
//! `noise` estimates the absolute error of an entry of `descent`. The answer is *certified* if
//! every Rᵢᵢ² ≥ 1e-7, and the multiplier of every active bound exceeds `drift` + 2·`noise`. Since
//! `drift` bounds the error that an inexact x leaves in a multiplier, the free set is then the exact
//! one, up to the rounding of the Gram matrix where U is not known. The caller tests any other answer further, as a rule by
//! [`crate::qp::acceptance`].

use pulp::Simd;

use crate::Result;
use crate::linalg::{Panel, vector};
use crate::nnls::dense::problem::DenseProblem;
use crate::nnls::model::kkt::{self, CERTIFIABLE_PIVOT, MOST_AMPLIFICATION, Quality, RNORM_EXCESS};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::{
    ATTAINABLE, HALF_PRECISION, ILL_CONDITIONED_ROUNDING, UNIT_ROUNDING,
};
use crate::runtime::simd::arch;

/// The most steps of iterative refinement.
const MOST_REFINEMENTS: usize = 3;

/// A Cholesky factorisation RᵀR of the Gram matrix of some columns.
pub(crate) trait Factor {
    /// The indices of those columns, in the order of R.
    fn columns(&self) -> &[usize];
    /// The least squared diagonal entry of R.
    fn least_pivot(&self) -> f64;
    /// descent ← (RᵀR)⁻¹·descent. Returns ‖R⁻ᵀ·descent‖, the norm by which that step changes the
    /// residual.
    fn solve(&mut self, descent: &mut [f64]) -> f64;
}

/// The result of refinement.
struct Refined {
    /// ‖b − Ux‖ without the rows of a penalty, or NaN if U is not known.
    rnorm: f64,
    /// The 1-norm of the move onto the bounds, plus ‖Us‖ for the last correction s. It bounds the
    /// distance of Ux from its value at the exact minimiser over the free set, and so, as columns
    /// have at most unit norm, the change of any descentⱼ.
    drift: f64,
}

/// The largest KKT violations at a point.
struct Violations {
    /// The largest |descentⱼ| of a free variable.
    on_free_set: f64,
    /// The largest violation by any other variable: descentⱼ at a lower bound, −descentⱼ at an
    /// upper one, and |descentⱼ| between explicit bounds. It is negative under strict
    /// complementarity.
    off_free_set: f64,
}

/// Storage for refinement and the KKT test.
#[derive(Default)]
pub(crate) struct Certifier {
    residual: Panel,
    descent: Panel,
    correction: Vec<f64>,
    list: Vec<usize>,
}

impl Certifier {
    /// Refines `x`. Returns its quality if refinement succeeds, no KKT violation exceeds
    /// 1e-12·`scale`, and none outside the free set exceeds 2·`noise`. Refinement fails if the
    /// eliminated variable leaves its bounds.
    pub fn certify(
        &mut self,
        problem: DenseProblem<'_>,
        factor: &mut impl Factor,
        x: &mut [f64],
    ) -> Result<Option<Quality>> {
        self.residual.reshape(problem.objective.residual_len(), 1)?;
        self.descent.reshape(problem.order(), 1)?;
        let refined = if problem.has_columns() {
            self.refine(problem, factor, x)?
        } else {
            self.refine_on_gram(problem, factor, x)
        };
        let Some(Refined { rnorm, drift }) = refined else { return Ok(None) };
        // `used` lists the variables that may be nonzero: the free set under x ≥ 0 alone, and
        // otherwise every j with xⱼ ≠ 0.
        let used = problem.used(factor.columns(), x, &mut self.list);
        let scale = problem.scale(used, x);
        problem.gram_descent(used, x, &mut self.descent[0]);
        let found = Violations::at(problem, factor.columns(), x, &mut self.descent[0]);
        let noise = UNIT_ROUNDING * scale + found.on_free_set;
        let resolves_x = factor.least_pivot() >= CERTIFIABLE_PIVOT;
        let is_certified = found.off_free_set < -(drift + 2.0 * noise) && resolves_x;
        let optimality = kkt::optimality([(found.off_free_set.max(found.on_free_set), scale)]);
        let quality = Quality { rnorm, optimality, is_certified };
        // A fixed variable whose violation exceeds 2·noise has a column too near the span of the
        // free ones for the Gram matrix to resolve.
        Ok((quality.passes() && found.off_free_set <= 2.0 * noise).then_some(quality))
    }

    /// Refines x until a correction s has ‖Us‖ ≤ 1e-11·size. Returns `None` if that takes too many
    /// steps, if ‖s‖ > 3e6·‖Us‖, which shows the free columns to be ill conditioned, or if the
    /// eliminated variable leaves its bounds.
    fn refine(
        &mut self,
        problem: DenseProblem<'_>,
        factor: &mut impl Factor,
        x: &mut [f64],
    ) -> Result<Option<Refined>> {
        let objective = problem.objective;
        let residual = &mut self.residual[0];
        for _ in 0..MOST_REFINEMENTS {
            let used = problem.used(factor.columns(), x, &mut self.list);
            problem.descent_on(factor.columns(), (used, x), residual, &mut self.correction)?;
            let change = factor.solve(&mut self.correction);
            let support = factor.columns();
            let trusted = vector::norm(&self.correction) <= MOST_AMPLIFICATION * change;
            if !trusted {
                return Ok(None);
            }
            problem.take_step(support, &mut self.correction, x);
            let drift = change + snap_to_bounds(problem, support, x);
            if !problem.eliminated_is_feasible(x) {
                return Ok(None);
            }
            if change <= 0.5 * RNORM_EXCESS * problem.size() {
                // `misfit` is the norm of the whole residual, with the rows of a penalty.
                let mut misfit = vector::norm(residual);
                let at_right_angles = problem.elimination.is_none()
                    && objective.penalty.is_none()
                    && objective.linear.is_none();
                // A step orthogonal to the residual changes its norm only to second order, so a
                // short one needs no new residual.
                if drift > HALF_PRECISION * misfit || !at_right_angles {
                    objective.residual(problem.used(support, x, &mut self.list), x, residual)?;
                    misfit = vector::norm(residual);
                }
                let rnorm =
                    if objective.penalty.is_none() { misfit } else { objective.rnorm(residual) };
                return Ok(Some(Refined { rnorm, drift }));
            }
        }
        Ok(None)
    }

    /// One step of refinement where only the Gram matrix is known, so that there is no residual.
    /// The correction s is taken only if ‖s‖ ≤ 1e-9·scale.
    /// `None` if the eliminated variable leaves its bounds.
    fn refine_on_gram(
        &mut self,
        problem: DenseProblem<'_>,
        factor: &mut impl Factor,
        x: &mut [f64],
    ) -> Option<Refined> {
        let support = factor.columns();
        let used = problem.used(support, x, &mut self.list);
        problem.gram_descent(used, x, &mut self.descent[0]);
        self.correction.clear();
        self.correction.extend(support.iter().map(|&j| self.descent[0][j]));
        let change = factor.solve(&mut self.correction);
        let support = factor.columns();
        let used = problem.used(support, x, &mut self.list);
        // A larger correction is the rounding error of the Gram matrix, amplified.
        if vector::norm(&self.correction) <= ILL_CONDITIONED_ROUNDING * problem.scale(used, x) {
            problem.take_step(support, &mut self.correction, x);
        }
        let drift = change + snap_to_bounds(problem, support, x);
        problem.eliminated_is_feasible(x).then_some(Refined { rnorm: f64::NAN, drift })
    }
}

/// Puts each free variable on any bound that it is beyond or, without a total, within 8ε·size of.
/// Then restores a total. Returns a bound on the 1-norm of the change.
#[inline]
fn snap_to_bounds(problem: DenseProblem<'_>, support: &[usize], x: &mut [f64]) -> f64 {
    let negligible = ATTAINABLE * problem.size();
    problem.constraints.snap_to_bounds(support.iter().copied(), |_| negligible, x)
}

impl Violations {
    /// Finds the violations at x, whose free set is `support`. `descent` is overwritten.
    #[inline]
    fn at(problem: DenseProblem<'_>, support: &[usize], x: &[f64], descent: &mut [f64]) -> Self {
        let constraints = problem.constraints;
        if constraints.is_bounded() {
            (0..problem.order())
                .for_each(|j| descent[j] = constraints.violation(j, x[j], descent[j]));
        }
        let mut on_free_set: f64 = 0.0;
        for &j in support.iter().filter(|&&j| constraints.is_inside(j, x[j])) {
            on_free_set = on_free_set.max(descent[j].abs());
            descent[j] = f64::NEG_INFINITY;
        }
        // An entry with a zero in `counts` has no column, so its descent of zero must not spoil
        // strict complementarity. It is skipped unless its violation is positive. Without a total
        // these are the zero columns of U. With one, `own` is zero only at the eliminated variable,
        // since a zero column can take up part of the total. Padding is zero in both.
        let counts = problem
            .elimination
            .map_or(&problem.objective.scales.nonzero, |elimination| &elimination.own);
        Self { on_free_set, off_free_set: largest_counted(descent, counts) }
    }
}

/// The largest of the padded `violations` that are positive or have a positive entry in `counts`.
#[pulp::with_simd(largest_counted = arch())]
#[inline(always)]
fn largest_counted_with<'a, S: Simd>(simd: S, violations: &'a [f64], counts: &'a [f64]) -> f64 {
    let (zero, lowest) = (Lanes::splat(simd, 0.0), Lanes::splat(simd, f64::NEG_INFINITY));
    let mut most = lowest;
    for (&violation, &count) in S::as_simd_f64s(violations).0.iter().zip(S::as_simd_f64s(counts).0)
    {
        let violation = Lanes::new(simd, violation);
        let is_counted = Lanes::new(simd, count).gt(zero) | violation.gt(zero);
        most = is_counted.select(violation, lowest).max(most);
    }
    most.largest()
}
