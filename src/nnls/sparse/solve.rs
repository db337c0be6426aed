//! Solves one problem with a sparse matrix or an operator: reads and scales it, runs the iterative
//! method once or under a ridge rule, and converts the answer to the caller's units.

use super::constrained;
use super::descent::GradientProjection;
use super::point::SparseProblem;
use crate::batch::SolveReport;
use crate::linalg::scaling::{self, Magnitude};
use crate::nnls::call::handover::{Estimate, IterationPlan};
use crate::nnls::call::plan;
use crate::nnls::call::request::{Job, Request};
use crate::nnls::matrix::Products;
use crate::nnls::model::item::ItemParameters;
use crate::nnls::model::weights::{rows_kept, weigh};
use crate::nnls::search::resumable::{Effort, Fit, Resumable, RuleInputs};
use crate::nnls::search::ridge;
use crate::qp::sparse::MOST_ITERATIONS;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// How the solve of one problem ended.
pub(crate) enum Outcome {
    /// The result has been recorded, whatever its status.
    Written,
    /// The dense methods are to take over, after this many iterations.
    HandedOver(usize),
}

/// One thread's storage for the iterative method.
#[derive(Default)]
pub(crate) struct IterativeSolver {
    /// The right-hand side, weighted and divided by a power of two.
    b: Vec<f64>,
    /// A copy of it, rescaled if the constraints call for another power.
    scaled_b: Vec<f64>,
    item: ItemParameters,
    method: GradientProjection,
}

impl IterativeSolver {
    /// Solves or skips problem number `item`. `roots` are the square roots of the weights, by which
    /// the rows of `a` have been multiplied already.
    pub fn solve(
        &mut self,
        a: Products<'_>,
        roots: Option<&[f64]>,
        item: usize,
        job: &mut Job<'_, '_>,
    ) -> Result<Outcome> {
        let request = job.request;
        let slot = item - job.first;
        let scales = a.scales();
        self.item.reset(request);
        memory::resize(&mut self.b, a.shape().0, 0.0)?;
        let finite = match roots {
            Some(roots) => {
                request.b.read(item, &mut self.b);
                weigh(roots, &mut self.b, request, item)?
            }
            None => request.b.read_finite(item, &mut self.b, request.options.nan_policy)?,
        };
        let readable = finite && self.item.read(request, item, scales)?;
        let Some(size) = scaling::moderate(&mut self.b).filter(|_| readable) else {
            job.output.skip(slot);
            return Ok(Outcome::Written);
        };
        let out = job.output.x.row(slot);
        let multipliers = job.output.multipliers.row(slot);
        let mut solver = SparseSolver {
            storage: self,
            a,
            request,
            size,
            out,
            multipliers,
            is_doubtful: false,
            is_direct: false,
        };
        let rows = || rows_kept(roots, a.shape().0);
        let (ridge, fit) = ridge::solve(&mut solver, request.options.rule.as_ref(), rows)?;
        if solver.is_doubtful {
            return Ok(Outcome::HandedOver(fit.evidence.iterations));
        }
        job.record(item, ridge, fit.rnorm, fit.evidence);
        Ok(Outcome::Written)
    }
}

/// The solver for a problem that has been read.
struct SparseSolver<'a, 'b> {
    storage: &'a mut IterativeSolver,
    a: Products<'a>,
    request: &'a Request<'b>,
    /// The norm of b, and the power of two that it was divided by.
    size: Magnitude,
    /// The answer, in the caller's units.
    out: &'a mut [f64],
    multipliers: &'a mut [f64],
    /// Whether a solve has turned to factors, so that later ones begin with them.
    is_direct: bool,
    /// Whether a solve has stopped short, so that the problem is to be solved again on a dense
    /// copy.
    is_doubtful: bool,
}

impl Resumable for SparseSolver<'_, '_> {
    fn ridge(&self) -> f64 {
        self.storage.item.ridge
    }

    fn set_ridge(&mut self, ridge: f64) -> Result<()> {
        self.storage.item.set_ridge(ridge, self.a.scales())
    }

    fn solve(&mut self, _: Effort, _: Option<f64>) -> Result<Fit> {
        if self.is_doubtful {
            // The item will be solved again, so a search may as well end.
            let evidence =
                SolveReport { status: Status::Stalled, iterations: 0, optimality: f64::NAN };
            return Ok(Fit { rnorm: f64::NAN, evidence, freedom: f64::NAN });
        }
        let fit = self.fit()?;
        memory::copy(self.out, &mut self.storage.item.start)?;
        Ok(fit)
    }

    fn seminorm(&mut self) -> Result<f64> {
        self.storage.item.seminorm(self.out)
    }

    fn rule_inputs(&self, rows: usize) -> RuleInputs {
        self.storage.item.rule_inputs(self.a.scales(), self.size, rows)
    }
}

impl SparseSolver<'_, '_> {
    /// Solves with the current ridge, and writes the answer. The sparse QP solver takes over if the
    /// general rows of `subject_to` bind.
    fn fit(&mut self) -> Result<Fit> {
        let Self { a, request, size, .. } = *self;
        let IterativeSolver { b, scaled_b, item, .. } = self.storage;
        memory::copy(b, scaled_b)?;
        item.set_units(a.scales(), size, [scaled_b])?;
        let (Products::Sparse(sparse), Some(polyhedron)) = (a, request.polyhedron.as_deref())
        else {
            return self.fit_within_bounds();
        };
        let was_doubtful = self.is_doubtful;
        let relaxed = constrained::is_worth_relaxing(item, polyhedron)
            .then(|| self.fit_within_bounds())
            .transpose()?;
        let IterativeSolver { scaled_b, item, method, .. } = self.storage;
        let objective = item.objective(a, a.scales(), scaled_b);
        let problem = SparseProblem { objective, constraints: &item.constraints };
        let used = relaxed.as_ref().map_or(0, |fit| fit.evidence.iterations);
        if let Some(fit) = relaxed
            && (fit.evidence.status.converged() || polyhedron.general.is_empty())
            && polyhedron.general_rows_hold(self.out)
        {
            let points = [&*method.x(), &*self.out];
            constrained::write_multipliers(problem, (item, polyhedron), points, self.multipliers)?;
            return Ok(fit);
        }
        let limit = request.options.max_iter.unwrap_or(used + MOST_ITERATIONS);
        let (rnorm, evidence) = constrained::solve(
            problem,
            sparse.entries(),
            (item, polyhedron),
            [self.out, self.multipliers],
            &mut Budget::outermost(limit).with_used(used),
        )?;
        let has_dense_copy = plan_for(a, item, request).has_dense_copy;
        self.is_doubtful =
            was_doubtful || (has_dense_copy && is_doubtful(evidence.status, request));
        Ok(Fit { rnorm: item.rnorm(rnorm), evidence, freedom: f64::NAN })
    }

    /// Solves by gradient projection, under the bounds and the total alone.
    fn fit_within_bounds(&mut self) -> Result<Fit> {
        let Self { a, request, .. } = *self;
        let IterativeSolver { scaled_b, item, method, .. } = self.storage;
        let scales = a.scales();
        let objective = item.objective(a, scales, scaled_b);
        let problem = SparseProblem { objective, constraints: &item.constraints };
        let mut plan = plan_for(a, item, request);
        let mut budget = Budget::outermost(plan.limit);
        item.write_start(scales, method.prepare(problem)?);
        plan.is_direct = self.is_direct;
        let (status, quality) = method.solve(problem, plan, request.tol, &mut budget)?;
        self.is_direct = method.is_direct();
        self.is_doubtful |= plan.has_dense_copy && is_doubtful(status, request);

        let in_range =
            item.write_answer(scales, method.x(), self.out) && scaling::largest(self.out).is_some();
        let status = if in_range { status } else { Status::Stalled };
        let evidence =
            SolveReport { status, iterations: budget.used, optimality: quality.optimality };
        Ok(Fit { rnorm: item.rnorm(quality.rnorm), evidence, freedom: f64::NAN })
    }
}

/// Whether a solve stopped short, other than at a limit of the caller's.
fn is_doubtful(status: Status, request: &Request<'_>) -> bool {
    status == Status::Stalled || (status == Status::MaxIter && request.options.max_iter.is_none())
}

/// The settings of the iterative method for an item with its present ridge.
fn plan_for(a: Products<'_>, item: &ItemParameters, request: &Request<'_>) -> IterationPlan {
    let estimate = plan::estimate(a.shape(), request.b.is_batch(), request.options);
    IterationPlan::choose(a, Estimate { is_penalised: item.ridge > 0.0, ..estimate })
}
