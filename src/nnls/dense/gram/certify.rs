//! Refines a solution of min ‖b − Ux‖² + 2cᵀx that came from the Gram matrix UᵀU, and looks for a
//! cheap certificate of optimality. U has columns of unit norm.
//!
//! Iterative refinement takes `descent` = Uᵀ(b − Ux) − c from the true residual, and solves for a
//! correction with the Cholesky factor R of the free columns' Gram matrix. The answer is
//! *certified* if those columns are well conditioned, and the multiplier of every active bound is
//! positive by more than its error. Then the free set is the exact one. Any other answer must take
//! the full test of [`crate::qp::acceptance`].

use crate::Result;
use crate::linalg::{Panel, vector};
use crate::nnls::dense::problem::DenseProblem;
use crate::nnls::model::kkt::{self, CERTIFIABLE_PIVOT, MOST_AMPLIFICATION, Quality, RNORM_EXCESS};
use crate::numerics::tolerances::{
    ATTAINABLE, HALF_PRECISION, ILL_CONDITIONED_ROUNDING, UNIT_ROUNDING,
};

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
    fn solve(&self, descent: &mut [f64]) -> f64;
}

/// The result of refinement.
struct Refined {
    rnorm: f64,
    /// A bound on the distance of Ux from its value at the exact minimiser over the free set.
    drift: f64,
}

/// The largest KKT violations at a point.
struct Violations {
    /// The largest |descentⱼ| of a free variable.
    on_free_set: f64,
    /// The largest violation by any other variable. It is negative under strict complementarity.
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
    /// Refines `x`, which stays feasible. Returns its quality if refinement converges and the KKT
    /// conditions hold.
    pub fn certify(
        &mut self,
        problem: DenseProblem<'_>,
        factor: &impl Factor,
        x: &mut [f64],
    ) -> Result<Option<Quality>> {
        self.residual.reshape(problem.objective.residual_len(), 1)?;
        self.descent.reshape(problem.order(), 1)?;
        let refined = if problem.has_columns() {
            self.refine(problem, factor, x)
        } else {
            Some(self.refine_on_gram(problem, factor, x))
        };
        let Some(Refined { rnorm, drift }) = refined else { return Ok(None) };
        let used = problem.used(factor.columns(), x, &mut self.list);
        let scale = problem.scale(used, x);
        problem.gram_descent(used, x, &mut self.descent[0]);
        let found = Violations::at(problem, factor.columns(), x, &mut self.descent[0]);
        let noise = UNIT_ROUNDING * scale + found.on_free_set;
        let resolves_x = factor.least_pivot() >= CERTIFIABLE_PIVOT;
        let is_certified = found.off_free_set < -(drift + 2.0 * noise) && resolves_x;
        let optimality = kkt::optimality([(found.off_free_set.max(found.on_free_set), scale)]);
        let quality = Quality { rnorm, optimality, is_certified };
        // A fixed variable whose violation exceeds the rounding error has a column too near the
        // span of the free ones for the Gram matrix to resolve.
        Ok((quality.passes() && found.off_free_set <= 2.0 * noise).then_some(quality))
    }

    /// Refines x until a step changes the residual negligibly. Returns `None` if that takes too
    /// many steps, if a correction shows the free columns to be ill conditioned, or if the
    /// eliminated variable leaves its bounds.
    fn refine(
        &mut self,
        problem: DenseProblem<'_>,
        factor: &impl Factor,
        x: &mut [f64],
    ) -> Option<Refined> {
        let objective = problem.objective;
        let support = factor.columns();
        let residual = &mut self.residual[0];
        for _ in 0..MOST_REFINEMENTS {
            objective.residual(problem.used(support, x, &mut self.list), x, residual);
            problem.descent_on(support, residual, &mut self.correction);
            let change = factor.solve(&mut self.correction);
            let trusted = vector::norm(&self.correction) <= MOST_AMPLIFICATION * change;
            if !trusted {
                return None;
            }
            problem.take_step(support, &mut self.correction, x);
            let drift = change + snap_to_bounds(problem, support, x);
            if !problem.eliminated_is_feasible(x) {
                return None;
            }
            if change <= 0.5 * RNORM_EXCESS * problem.size() {
                let mut misfit = vector::norm(residual);
                let at_right_angles = problem.elimination.is_none()
                    && objective.penalty.is_none()
                    && objective.linear.is_none();
                // A step orthogonal to the residual changes its norm only to second order, so a
                // short one needs no new residual.
                if drift > HALF_PRECISION * misfit || !at_right_angles {
                    objective.residual(problem.used(support, x, &mut self.list), x, residual);
                    misfit = vector::norm(residual);
                }
                let rnorm =
                    if objective.penalty.is_none() { misfit } else { objective.rnorm(residual) };
                return Some(Refined { rnorm, drift });
            }
        }
        None
    }

    /// One step of refinement where only the Gram matrix is known, so that there is no residual.
    fn refine_on_gram(
        &mut self,
        problem: DenseProblem<'_>,
        factor: &impl Factor,
        x: &mut [f64],
    ) -> Refined {
        let support = factor.columns();
        let used = problem.used(support, x, &mut self.list);
        problem.gram_descent(used, x, &mut self.descent[0]);
        self.correction.clear();
        self.correction.extend(support.iter().map(|&j| self.descent[0][j]));
        factor.solve(&mut self.correction);
        // A larger correction is the rounding error of the Gram matrix, amplified.
        if vector::norm(&self.correction) <= ILL_CONDITIONED_ROUNDING * problem.scale(used, x) {
            problem.take_step(support, &mut self.correction, x);
        }
        Refined { rnorm: f64::NAN, drift: snap_to_bounds(problem, support, x) }
    }
}

/// Puts the free variables that are within rounding error of a bound on it, and restores a total.
/// Returns a bound on the 1-norm of the change.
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
        // A zero column has nothing to gain, unless it can take up part of a total.
        let counts = problem
            .elimination
            .map_or(&problem.objective.scales.nonzero, |elimination| &elimination.own);
        let others = descent
            .iter()
            .zip(counts)
            .filter(|(descent, counts)| **counts > 0.0 || **descent > 0.0);
        let off_free_set =
            others.fold(
                f64::NEG_INFINITY,
                |most, (&descent, _)| if descent > most { descent } else { most },
            );
        Self { on_free_set, off_free_set }
    }
}
