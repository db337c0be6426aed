//! The order in which the dense methods are tried on one problem, and the status that results.
//!
//! 1. Bounds that contradict each other or the total Σxⱼ end the solve as `Infeasible`.
//! 2. A trial of a ridge rule takes the answer from the Gram matrix, if that can be trusted.
//! 3. A problem with the linear constraints of `subject_to` goes on in [`super::rows`].
//! 4. Otherwise the fast methods run, or the dual form for a wide matrix with a ridge and many free
//!    columns, which applies the full acceptance test itself. A fast answer stands if it is
//!    certified: the free columns are well conditioned, and strict complementarity holds.
//! 5. Any other answer is the start for the general solver, which applies the full acceptance test.

use super::dual::DualForm;
use super::fast::{FastMethods, Proposal};
use super::general::GeneralSolver;
use super::gram::bordered::Bordered;
use super::problem::DenseProblem;
use crate::linalg::{Panel, vector};
use crate::nnls::call::plan;
use crate::nnls::call::request::Request;
use crate::nnls::model::item::ItemParameters;
use crate::nnls::model::kkt::Quality;
use crate::nnls::search::resumable::Effort;
use crate::numerics::tolerances::EPS;
use crate::qp::acceptance::LARGEST_ROUNDING;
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
    pub(super) bordered: Bordered,
    /// The rows that it last took, by their positions among the general rows of `subject_to`.
    pub(super) bordered_rows: Vec<usize>,
    pub(super) used: Vec<usize>,
    pub(super) scratch: Panel,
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
    pub(super) fn write_answer(&mut self) -> bool {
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
        let polyhedron = request.polyhedron.as_deref();
        if effort != Effort::Final
            && item.ridge > 0.0
            && polyhedron.is_none_or(|polyhedron| polyhedron.general.is_empty())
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
        if let Some(polyhedron) = polyhedron {
            let (status, quality) = self.solve_under_rows(task, polyhedron, cutoff, budget)?;
            let freedom = if is_scored { self.freedom(task, quality)? } else { f64::NAN };
            return Ok((status, quality, freedom));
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

    /// The degrees of freedom of the answer that was just written: the trace of the matrix that
    /// maps b to Ax. For independent free columns and no ridge it is their number, less one for a
    /// total and for each active row.
    fn freedom(&mut self, task: &DenseTask<'_, '_>, quality: Quality) -> Result<f64> {
        let polyhedron = task.request.polyhedron.as_deref();
        if polyhedron.is_some() && !quality.is_certified {
            return self.general.factorise(task.problem, false);
        }
        let rows = if polyhedron.is_some() { &self.bordered_rows[..] } else { &[] };
        let held = (0..rows.len()).filter_map(|i| Some((rows[i], self.bordered.held_side(i)?)));
        if quality.is_certified && task.item.ridge == 0.0 {
            let equalities = usize::from(task.item.given.total.is_some()) + held.count();
            return Ok(task.problem.inside(task.unit).count().saturating_sub(equalities) as f64);
        }
        self.general.load(task.problem, task.item, polyhedron)?;
        self.general.set_start(task.x);
        held.for_each(|(row, side)| self.general.hold(row, side));
        self.general.factorise(task.problem, true)
    }
}
