//! Takes one item to the iterative method and back.

use super::descent::Descent;
use super::point::Problem;
use crate::batch::Evidence;
use crate::linalg::scaling;
use crate::nnls::item::Item;
use crate::nnls::matrix::Products;
use crate::nnls::plan::Iteration;
use crate::nnls::request::Job;
use crate::nnls::weights::weigh;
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
        self.item.reset();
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
        self.item.set_units(request, scales, size, [&mut self.b])?;

        let objective = self.item.objective(a, scales, &self.b);
        let problem = Problem { objective, constraints: &self.item.constraints };
        let plan = Iteration::choose(a, objective.penalty.is_some(), request.options);
        let mut budget = Budget::outermost(plan.limit);
        self.item.write_start(scales, self.descent.prepare(problem)?);
        let found = self.descent.solve(problem, plan, request.tol, &mut budget)?;
        let cut_short = found.status == Status::MaxIter && request.options.max_iter.is_some();
        if plan.has_dense_copy && !found.proven && !cut_short {
            return Ok(Outcome::Doubtful);
        }

        let out = job.output.x.row(slot);
        let in_range = self.item.write_answer(scales, self.descent.x(), out)
            && scaling::largest(out).is_some();
        let status = if in_range { found.status } else { Status::Stalled };
        job.output.rnorm[slot] = self.item.rnorm(found.quality.rnorm);
        let evidence =
            Evidence { status, iterations: budget.used, optimality: found.quality.optimality };
        job.output.evidence.record(slot, evidence);
        Ok(Outcome::Written)
    }
}
