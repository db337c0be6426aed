//! Takes right-hand sides of one dense matrix, a block at a time, to the methods and back.

use super::cascade::Cascade;
use super::problem::Problem;
use super::subject::Subject;
use crate::batch::Evidence;
use crate::linalg::scaling::{self, Magnitude};
use crate::linalg::{Panel, vector};
use crate::nnls::item::Item;
use crate::nnls::kkt::Quality;
use crate::nnls::matrix::Dense;
use crate::nnls::plan;
use crate::nnls::request::{Job, Request};
use crate::nnls::rules::{self, Effort, Fit, Fitter};
use crate::nnls::weights::{rows_kept, weigh};
use crate::runtime::interrupt;
use crate::status::Budget;
use crate::{Result, Status};

/// Right-hand sides that share one pass over A.
const BLOCK: usize = 16;
/// Very long ones go fewer at a time, so that a block has at most this many entries.
const BLOCK_ENTRIES: usize = 1 << 20;

#[derive(Default)]
pub(in crate::nnls) struct Blocks {
    b: Panel,
    /// The size of each b; `None` for one that is not finite.
    sizes: [Option<Magnitude>; BLOCK],
    correlations: Panel,
    /// x, and the correlations of the unit columns.
    x: Panel,
    /// b in the units that constraints ask for.
    scaled_b: Panel,
    item: Item,
    cascade: Cascade,
    subject: Subject,
    /// That of the last item's [`Quality`].
    pub decisive: bool,
}

impl Blocks {
    /// `roots` are those that the rows of the matrix were multiplied by.
    pub fn solve(
        &mut self,
        matrix: &Dense,
        roots: Option<&[f64]>,
        items: &[usize],
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        let m = job.request.b.columns();
        let n = matrix.scales.len();
        self.item.reset(job.request);
        self.subject.ridge = None;
        self.x.reshape(n, 2)?;
        self.scaled_b.reshape(m, 1)?;
        for block in items.chunks((BLOCK_ENTRIES / m.max(n).max(1)).clamp(1, BLOCK)) {
            self.b.reshape(m, block.len())?;
            job.request.b.read_listed(block, self.b.values_mut(), Panel::padded(m));
            if let Some(roots) = roots {
                for (place, &item) in block.iter().enumerate() {
                    if !weigh(roots, &mut self.b[place], job.request, item)? {
                        self.b[place][0] = f64::NAN;
                    }
                }
            }
            self.correlate(matrix)?;
            for (place, &item) in block.iter().enumerate() {
                self.solve_item(matrix, roots, place, item, job)?;
            }
            interrupt::poll(block.len() * m * n)?;
        }
        Ok(())
    }

    /// Brings each b to a moderate size, and multiplies it by the stored columns.
    fn correlate(&mut self, matrix: &Dense) -> Result<()> {
        for place in 0..self.b.columns() {
            self.sizes[place] = scaling::moderate(&mut self.b[place]);
        }
        if !matrix.has_columns {
            return self.correlations.copy_from(&self.b);
        }
        self.correlations.reshape(matrix.scales.len(), self.b.columns())?;
        if matrix.has_gram {
            matrix.columns.vectors().dots_with_all(&self.b, &mut self.correlations);
        }
        Ok(())
    }

    #[inline]
    fn solve_item(
        &mut self,
        matrix: &Dense,
        roots: Option<&[f64]>,
        place: usize,
        item: usize,
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        let request = job.request;
        let slot = item - job.first;
        if self.sizes[place].is_none() {
            request.b.skip_or_refuse(item, request.options.nan_policy)?;
        }
        let readable = self.item.read(request, item, &matrix.scales)?;
        let Some(size) = self.sizes[place].filter(|_| readable) else {
            job.output.skip(slot);
            return Ok(());
        };
        let ridge = self.item.ridge;
        let out = job.output.x.row(slot);
        let multipliers = job.output.multipliers.row(slot);
        let mut fitter = InBlock { blocks: self, matrix, request, place, size, out, multipliers };
        let (ridge, fit) =
            rules::solve(&mut fitter, request.options.rule.as_ref(), ridge, |fitter| {
                fitter.blocks.item.setting(
                    &matrix.scales,
                    size,
                    rows_kept(roots, request.b.columns()),
                )
            })?;
        job.record(item, ridge, fit.rnorm, fit.evidence);
        Ok(())
    }
}

/// The item at `place` of the block.
struct InBlock<'a, 'b> {
    blocks: &'a mut Blocks,
    matrix: &'a Dense,
    request: &'a Request<'b>,
    place: usize,
    size: Magnitude,
    out: &'a mut [f64],
    multipliers: &'a mut [f64],
}

impl Fitter for InBlock<'_, '_> {
    fn fit(&mut self, ridge: f64, effort: Effort) -> Result<Fit> {
        let Self { matrix, request, place, mut size, .. } = *self;
        let Blocks { item, cascade, subject, decisive, scaled_b, .. } = self.blocks;
        item.set_ridge(ridge, &matrix.scales)?;
        let [x, correlations] = self.blocks.x.split();
        vector::multiply(
            &self.blocks.correlations[place],
            item.data_factors(&matrix.scales),
            correlations,
        );
        let mut b = &mut self.blocks.b[place];
        // The next fit of a rule needs b as it is.
        if request.is_constrained() {
            scaled_b[0].copy_from_slice(b);
            b = &mut scaled_b[0];
        }
        if !matrix.has_columns {
            size = size_from_correlations(matrix, size.exponent, b, correlations);
        }
        item.set_units(request, &matrix.scales, size, [b, correlations])?;

        let objective = item.objective(matrix, &matrix.scales, b);
        objective.linear.inspect(|c| vector::axpy(-1.0, c, correlations));
        let problem = Problem::new(objective, &item.constraints, correlations);
        let limit = plan::dense_limit(
            objective.rank_limit(),
            objective.order() + request.rows(),
            request.options,
        );
        let mut budget = Budget::outermost(limit);
        item.write_start(&matrix.scales, x);
        let is_trial = effort != Effort::Final && plan::trusts_trials(matrix, request.options);
        let mut freedom = None;
        let (mut status, mut quality) = if !item.is_feasible(objective.order()) {
            cascade.give_up(problem, x)?
        } else if let Some(polyhedron) = &request.polyhedron {
            let found = subject.solve(
                problem,
                polyhedron,
                (ridge, item.exponent),
                [x, self.multipliers],
                &mut budget,
            )?;
            freedom =
                request.options.rule.as_ref().map(|_| subject.freedom(problem)).transpose()?;
            found
        } else if is_trial
            && let Some(trial) =
                cascade.try_on_gram(problem, x, &mut budget, effort == Effort::Scored)?
        {
            freedom = Some(trial.freedom);
            (Status::Converged, Quality { rnorm: trial.rnorm, ..Quality::default() })
        } else {
            cascade.solve(problem, request.options.method, x, &mut budget)?
        };
        *decisive = quality.decisive;
        if request.options.rule.is_some() && ridge == 0.0 && request.polyhedron.is_none() {
            let free = problem.inside(x).count().min(objective.rank_limit());
            freedom = Some(free.saturating_sub(usize::from(request.total.is_some())) as f64);
        } else if effort == Effort::Scored && freedom.is_none() {
            freedom = Some(cascade.freedom(problem, x)?);
        }

        if !item.write_answer(&matrix.scales, x, self.out) {
            quality = cascade.judge.measure(problem, x)?;
            status = quality.verdict(status);
        }
        if let Some(rows) = &request.polyhedron {
            rows.restore_bounds(self.multipliers, self.out);
            item.clip(self.out);
        }
        let evidence = Evidence { status, iterations: budget.used, optimality: quality.optimality };
        Ok(Fit { rnorm: item.rnorm(quality.rnorm), evidence, freedom: freedom.unwrap_or(f64::NAN) })
    }

    fn go_on(&mut self) -> Result<f64> {
        self.blocks.item.go_on_from(self.out)
    }
}

/// With only a Gram matrix, the largest entry of Uᵀb stands in for ‖b‖, which is no less. This makes
/// it moderate, given the power of two that was taken out of Aᵀb.
fn size_from_correlations(
    matrix: &Dense,
    taken: i32,
    atb: &mut [f64],
    correlations: &mut [f64],
) -> Magnitude {
    let largest = scaling::largest(correlations).unwrap_or(0.0);
    let size = scaling::moderate(&mut [largest]).unwrap_or_default();
    scaling::shift(atb, -size.exponent);
    scaling::shift(correlations, -size.exponent);
    let of_columns = matrix.scales.exponents.first().copied().unwrap_or(0);
    Magnitude { norm: size.norm, exponent: taken - of_columns + size.exponent }
}
