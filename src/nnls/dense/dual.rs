//! Solves a problem with a wide dense matrix and a ridge in the dual form, whose systems have the
//! order m however many of the n columns are free.
//!
//! The methods and the acceptance test are those of [`crate::nnls::sparse`], which never form the
//! n×n Gram matrix or the stacked matrix (A; √ridge·I).

use super::problem::DenseProblem;
use crate::nnls::NnlsOptions;
use crate::nnls::call::handover::IterationPlan;
use crate::nnls::call::plan;
use crate::nnls::matrix::Products;
use crate::nnls::model::kkt::Quality;
use crate::nnls::model::objective::Objective;
use crate::nnls::sparse::{GradientProjection, SparseProblem};
use crate::numerics::tolerances::TOLERANCE;
use crate::status::Budget;
use crate::{Result, Status};

/// The storage of the method, which is allocated when it is first needed.
#[derive(Default)]
pub(crate) struct DualForm(Option<Box<GradientProjection>>);

impl DualForm {
    /// Whether the problem has the shape and the ridge for this form. The iterative method cannot
    /// project onto bounds and a total at once.
    #[inline]
    pub fn suits(problem: DenseProblem<'_>, options: &NnlsOptions<'_>) -> bool {
        problem.objective.penalty.is_some()
            && problem.has_columns()
            && plan::suits_dual(problem.objective.matrix.shape(), options)
            && !(problem.constraints.is_bounded() && problem.constraints.total().is_some())
    }

    /// Moves the start `x` to a feasible point. Returns its status and quality, or `None` if the
    /// other dense methods are to go on from there.
    #[inline(never)]
    pub fn solve(
        &mut self,
        problem: DenseProblem<'_>,
        options: &NnlsOptions<'_>,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Option<(Status, Quality)>> {
        let Objective { matrix, penalty, linear, scales, b, b_norm, .. } = problem.objective;
        let (matrix, x) = (Products::Dense(matrix), &mut x[..problem.order()]);
        let objective = Objective { matrix, gram: None, penalty, linear, scales, b, b_norm };
        let problem = SparseProblem { objective, constraints: problem.constraints };
        let plan = IterationPlan::choose(matrix, plan::estimate(matrix.shape(), false, options));
        let method = self.0.get_or_insert_default();
        method.prepare(problem)?.copy_from_slice(x);
        // Half of the iterations are kept for the other methods, if they can take over.
        let left = budget.limit - budget.used;
        let mut own = Budget::outermost(if plan.has_dense_copy { left / 2 } else { left });
        let (status, quality) = method.solve(problem, plan, TOLERANCE, &mut own)?;
        budget.used += own.used;
        x.copy_from_slice(method.x());
        Ok((status.converged() || !plan.has_dense_copy).then_some((status, quality)))
    }
}
