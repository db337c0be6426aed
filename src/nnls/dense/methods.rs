//! The order in which the dense methods are tried on one problem, and the status that results.
//!
//! 1. Bounds that contradict each other or the total Σxⱼ end the solve as `Infeasible`.
//! 2. A problem with the linear constraints of `subject_to` always goes to the general solver.
//! 3. A trial of a ridge rule takes the answer from the Gram matrix, if that can be trusted.
//! 4. Otherwise the fast methods run, or the dual form for a wide matrix with a ridge and many free
//!    columns, which applies the full acceptance test itself. A fast answer stands if it is
//!    certified: the free columns are well conditioned, and strict complementarity holds.
//! 5. Any other answer is the start for the general solver, which applies the full acceptance test.

use super::dual::DualForm;
use super::fast::{FastMethods, Proposal};
use super::general::GeneralSolver;
use super::problem::DenseProblem;
use crate::linalg::{Panel, vector};
use crate::nnls::call::plan;
use crate::nnls::call::request::Request;
use crate::nnls::model::item::ItemParameters;
use crate::nnls::model::kkt::Quality;
use crate::nnls::search::resumable::Effort;
use crate::numerics::tolerances::EPS;
use crate::qp::acceptance::{Errors, LARGEST_ROUNDING};
use crate::status::Budget;
use crate::{Result, Status};

/// The storage of all the dense methods.
#[derive(Default)]
pub(crate) struct DenseMethods {
    pub fast: FastMethods,
    pub general: GeneralSolver,
    dual: DualForm,
    /// Whether the free columns were last factorised from the Gram matrix.
    pub has_gram_factor: bool,
    scratch: Panel,
}

/// The inputs and outputs of one solve.
pub(crate) struct DenseTask<'a, 'b> {
    pub problem: DenseProblem<'a>,
    pub item: &'a ItemParameters,
    pub request: &'a Request<'b>,
    /// The start and then the answer, as coefficients of the columns scaled to unit norm.
    pub unit: &'a mut [f64],
    /// The answer in the caller's units.
    pub x: &'a mut [f64],
    /// The multipliers of the rows of `subject_to`.
    pub multipliers: &'a mut [f64],
}

impl DenseTask<'_, '_> {
    /// Converts `unit` to `x`, and returns whether that is within the range of `f64`.
    #[inline]
    fn write_answer(&mut self) -> bool {
        self.item.write_answer(&self.problem.objective.matrix.scales, self.unit, self.x)
    }
}

impl DenseMethods {
    /// Solves one problem. Returns the status, the quality of the answer and its degrees of
    /// freedom, which are NaN unless `effort` asks for them. A positive `cutoff` lets the solve
    /// stop once the objective is below the square of that.
    #[inline]
    pub fn solve(
        &mut self,
        task: &mut DenseTask<'_, '_>,
        (effort, cutoff): (Effort, f64),
        budget: &mut Budget,
    ) -> Result<(Status, Quality, f64)> {
        let DenseTask { problem, item, request, .. } = *task;
        if !item.is_feasible(problem.order()) {
            return self.end_as_infeasible(task);
        }
        let is_scored = effort == Effort::Scored;
        if request.polyhedron.is_some() {
            let (status, quality) = self.solve_under_rows(task, cutoff, budget)?;
            let freedom =
                if is_scored { self.general.factorise(problem, false)? } else { f64::NAN };
            return Ok((status, quality, freedom));
        }
        if effort != Effort::Final
            && item.ridge > 0.0
            && plan::trusts_trials(problem.objective.matrix, request.options)
            && let Some(trial) = self.fast.try_on_gram(problem, task.unit, budget, is_scored)?
            && task.write_answer()
        {
            return Ok((
                Status::Converged,
                Quality { rnorm: trial.rnorm, ..Quality::default() },
                trial.freedom,
            ));
        }
        let proposal = if DualForm::suits(problem, request.options) {
            self.propose_for_wide(task, cutoff, budget)?
        } else {
            self.fast.propose(problem, (request.options.method, cutoff), task.unit, budget)?
        };
        let is_in_range = task.write_answer();
        let (status, quality) = match proposal {
            Proposal::Refined(quality) if quality.is_certified && is_in_range => {
                (Status::Converged, quality)
            }
            Proposal::Tested(status, quality) => {
                (if is_in_range { status } else { Status::Stalled }, quality)
            }
            Proposal::Ended(status) => (status, self.fast.evaluator.measure(problem, task.unit)?),
            Proposal::Refined(quality) if is_in_range => {
                self.finish(task, Some(quality), cutoff, budget)?
            }
            _ => self.finish(task, None, cutoff, budget)?,
        };
        let freedom = if is_scored { self.freedom(task, quality)? } else { f64::NAN };
        Ok((status, quality, freedom))
    }

    /// For a wide matrix with a ridge, runs the active-set method while few columns are free, and
    /// then the dual form.
    #[inline(never)]
    fn propose_for_wide(
        &mut self,
        task: &mut DenseTask<'_, '_>,
        cutoff: f64,
        budget: &mut Budget,
    ) -> Result<Proposal> {
        let (problem, options) = (task.problem, task.request.options);
        let largest_support = plan::largest_primal_support(problem.objective.matrix);
        if let Some(proposal) =
            self.fast.try_few_columns(problem, largest_support, task.unit, budget)?
        {
            return Ok(proposal);
        }
        match self.dual.solve(problem, options, task.unit, budget)? {
            Some((status, quality)) => Ok(Proposal::Tested(status, quality)),
            None => self.fast.propose(problem, (options.method, cutoff), task.unit, budget),
        }
    }

    /// Where the bounds contradict each other or the total, writes the point that comes nearest to
    /// satisfying them.
    #[cold]
    fn end_as_infeasible(
        &mut self,
        task: &mut DenseTask<'_, '_>,
    ) -> Result<(Status, Quality, f64)> {
        task.problem.constraints.make_feasible(&mut task.unit[..task.x.len()]);
        task.write_answer();
        task.multipliers.fill(0.0);
        let rnorm = self.fast.evaluator.rnorm(task.problem, task.unit)?;
        Ok((
            Status::Infeasible,
            Quality { rnorm, optimality: f64::INFINITY, is_certified: false },
            f64::NAN,
        ))
    }

    /// Takes a point that is not certified to the general solver. `refined` is its quality if it is
    /// likely to be optimal as it is.
    #[inline(never)]
    fn finish(
        &mut self,
        task: &mut DenseTask<'_, '_>,
        refined: Option<Quality>,
        cutoff: f64,
        budget: &mut Budget,
    ) -> Result<(Status, Quality)> {
        let problem = task.problem;
        if !problem.has_columns() {
            return self.finish_on_gram(task, refined, budget);
        }
        self.general.load(problem, task.item, None)?;
        self.general.set_start(task.x);
        let (status, _) =
            self.general.solve_from_start(problem, (refined.is_some(), cutoff), budget)?;
        if let Some(quality) = refined.filter(|_| self.general.has_stayed()) {
            return Ok((status, quality));
        }
        let is_in_range = self.general.write_answer(problem, task.item, [task.x, task.unit]);
        let rnorm = self.general.rnorm(problem, is_in_range)?;
        let quality = Quality { rnorm, ..self.fast.evaluator.measure(problem, task.unit)? };
        Ok((quality.verdict(status), quality))
    }

    /// [`Self::finish`] where only AᵀA and Aᵀb are known. A matrix R with RᵀR ≈ AᵀA stands in for
    /// A. The answer must pass the acceptance test for R, and the KKT test for AᵀA and Aᵀb as
    /// given.
    fn finish_on_gram(
        &mut self,
        task: &mut DenseTask<'_, '_>,
        refined: Option<Quality>,
        budget: &mut Budget,
    ) -> Result<(Status, Quality)> {
        let problem = task.problem;
        let matrix = problem.objective.matrix;
        if let Some(quality) = refined.filter(|_| matrix.is_strongly_convex)
            && problem.is_stationary_entrywise(task.unit, &mut self.scratch)?
        {
            return Ok((Status::Converged, quality));
        }
        self.general.load(problem, task.item, None)?;
        loop {
            self.general.set_start(task.x);
            let (status, errors) = self.general.solve_from_start(problem, (false, 0.0), budget)?;
            self.general.write_answer(problem, task.item, [task.x, task.unit]);
            let mut quality = self.fast.evaluator.measure(problem, task.unit)?;
            if !quality.passes() && quality.optimality <= 4.0 * matrix.root()?.defect {
                // AᵀA was rounded to fewer digits, so the KKT test on it cannot do better.
                quality.optimality = errors.optimality();
            }
            if quality.passes() || !self.general.take_unexplained_part()? {
                // Rounding AᵀA changes the objective by ε(Σ|xⱼ|)², which must be small beside ‖b‖².
                let data = problem.size() + self.general.implied_b_norm();
                let is_resolved = EPS.sqrt()
                    * vector::dot_magnitudes(task.unit, &problem.objective.scales.nonzero)
                    <= LARGEST_ROUNDING.sqrt() * data;
                let status =
                    if status.converged() && !is_resolved { Status::Stalled } else { status };
                return Ok((quality.verdict(status), quality));
            }
        }
    }

    /// Solves a problem with the constraints of `subject_to`. A well-conditioned matrix goes to the
    /// dual active-set method, unless the fast methods, which ignore those constraints, find an
    /// answer that meets them anyway. For any other matrix the primal method starts from their
    /// answer.
    #[inline(never)]
    fn solve_under_rows(
        &mut self,
        task: &mut DenseTask<'_, '_>,
        cutoff: f64,
        budget: &mut Budget,
    ) -> Result<(Status, Quality)> {
        let DenseTask { problem, item, request, .. } = *task;
        let general = &mut self.general;
        general.load(problem, item, request.polyhedron.as_deref())?;
        let (mut status, errors): (_, Errors) =
            if !general.is_worth_relaxing() && general.prepare_dual(problem, item.ridge)? {
                general.solve_by_dual(problem, budget)?
            } else {
                let proposal =
                    self.fast.propose(problem, (request.options.method, 0.0), task.unit, budget)?;
                task.write_answer();
                general.set_start(task.x);
                let is_refined =
                    matches!(proposal, Proposal::Refined(_)) && general.start_is_feasible();
                if !is_refined && general.prepare_dual(problem, item.ridge)? {
                    general.solve_by_dual(problem, budget)?
                } else {
                    general.solve_from_start(problem, (is_refined, cutoff), budget)?
                }
            };
        let is_in_range = general.write_answer(problem, item, [task.x, task.unit]);
        if status.converged() && !is_in_range {
            status = Status::Stalled;
        }
        if let Some(polyhedron) = &request.polyhedron {
            general.write_multipliers(polyhedron, item.exponent, task.x, task.multipliers);
        }
        let rnorm = general.rnorm(problem, is_in_range)?;
        Ok((status, Quality { rnorm, optimality: errors.optimality(), is_certified: false }))
    }

    /// The degrees of freedom of the answer that was just written: the trace of the matrix that
    /// maps b to Ax. For independent free columns and no ridge it is their number, less one for a
    /// total.
    fn freedom(&mut self, task: &DenseTask<'_, '_>, quality: Quality) -> Result<f64> {
        if quality.is_certified && task.item.ridge == 0.0 {
            let free = task.problem.inside(task.unit).count();
            return Ok(free.saturating_sub(usize::from(task.item.given.total.is_some())) as f64);
        }
        self.general.load(task.problem, task.item, None)?;
        self.general.set_start(task.x);
        self.general.factorise(task.problem, true)
    }
}
