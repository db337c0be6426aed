//! Takes one item to the iterative method and back.

use super::descent::Descent;
use super::point::Problem;
use super::subject;
use crate::batch::Evidence;
use crate::linalg::scaling::{self, Magnitude};
use crate::nnls::item::Item;
use crate::nnls::matrix::Products;
use crate::nnls::plan::Iteration;
use crate::nnls::request::{Job, Request};
use crate::nnls::rules::{self, Effort, Fit, Fitter};
use crate::nnls::weights::{rows_kept, weigh};
use crate::qp::sparse::MOST_ITERATIONS;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

pub(in crate::nnls) enum Outcome {
    Written,
    /// The answer lacks a proof, which a dense copy of the matrix can give.
    Doubtful,
}

#[derive(Default)]
pub(in crate::nnls) struct Iterative {
    b: Vec<f64>,
    scaled_b: Vec<f64>,
    item: Item,
    descent: Descent,
}

impl Iterative {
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
        let ridge = self.item.ridge;
        let out = job.output.x.row(slot);
        let multipliers = job.output.multipliers.row(slot);
        let mut fitter =
            Loaded { solver: self, a, request, size, out, multipliers, is_doubtful: false };
        let (ridge, fit) =
            rules::solve(&mut fitter, request.options.rule.as_ref(), ridge, |fitter| {
                fitter.solver.item.setting(scales, size, rows_kept(roots, a.shape().0))
            })?;
        if fitter.is_doubtful {
            return Ok(Outcome::Doubtful);
        }
        job.record(item, ridge, fit.rnorm, fit.evidence);
        Ok(Outcome::Written)
    }
}

/// An item that has been read.
struct Loaded<'a, 'b> {
    solver: &'a mut Iterative,
    a: Products<'a>,
    request: &'a Request<'b>,
    size: Magnitude,
    out: &'a mut [f64],
    multipliers: &'a mut [f64],
    is_doubtful: bool,
}

impl Fitter for Loaded<'_, '_> {
    fn fit(&mut self, ridge: f64, effort: Effort) -> Result<Fit> {
        let Self { a, request, size, .. } = *self;
        let Iterative { b, scaled_b, item, descent } = self.solver;
        let scales = a.scales();
        item.set_ridge(ridge, scales)?;
        memory::copy(b, scaled_b)?;
        item.set_units(request, scales, size, [scaled_b])?;

        let objective = item.objective(a, scales, scaled_b);
        let problem = Problem { objective, constraints: &item.constraints };
        let plan = Iteration::choose(a, objective.penalty.is_some(), request.options);
        if let (Products::Sparse(sparse), Some(polyhedron)) = (a, &request.polyhedron) {
            let mut budget = Budget::outermost(request.options.max_iter.unwrap_or(MOST_ITERATIONS));
            let x = descent.prepare(problem)?;
            let (rnorm, mut evidence) = subject::solve(
                problem,
                (sparse.entries(), polyhedron),
                item.exponent,
                [x, self.multipliers],
                &mut budget,
            )?;
            if !item.write_answer(scales, x, self.out) {
                evidence.status = Status::Stalled;
            }
            polyhedron.restore_bounds(self.multipliers, self.out);
            item.clip(self.out);
            self.is_doubtful |= effort == Effort::Final
                && plan.has_dense_copy
                && evidence.status == Status::Stalled;
            return Ok(Fit { rnorm: item.rnorm(rnorm), evidence, freedom: f64::NAN });
        }

        let mut budget = Budget::outermost(plan.limit);
        item.write_start(scales, descent.prepare(problem)?);
        let found = descent.solve(problem, plan, request.tol, &mut budget)?;
        let cut_short = found.status == Status::MaxIter && request.options.max_iter.is_some();
        self.is_doubtful |=
            effort == Effort::Final && plan.has_dense_copy && !found.proven && !cut_short;

        let in_range = item.write_answer(scales, descent.x(), self.out)
            && scaling::largest(self.out).is_some();
        let status = if in_range && !self.is_doubtful { found.status } else { Status::Stalled };
        let evidence =
            Evidence { status, iterations: budget.used, optimality: found.quality.optimality };
        Ok(Fit { rnorm: item.rnorm(found.quality.rnorm), evidence, freedom: f64::NAN })
    }

    fn go_on(&mut self) -> Result<f64> {
        self.solver.item.go_on_from(self.out)
    }
}
