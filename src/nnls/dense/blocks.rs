//! Takes right-hand sides of one dense matrix, a block at a time, to the methods and back.

use super::cascade::Cascade;
use super::problem::Problem;
use crate::Result;
use crate::batch::Evidence;
use crate::linalg::Panel;
use crate::linalg::scaling::{self, Magnitude};
use crate::nnls::item::Item;
use crate::nnls::matrix::Dense;
use crate::nnls::plan;
use crate::nnls::request::Job;
use crate::nnls::weights::weigh;
use crate::runtime::interrupt;
use crate::status::Budget;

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
    x: Panel,
    item: Item,
    cascade: Cascade,
    /// That of the last item's [`Quality`](crate::nnls::kkt::Quality).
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
        self.item.reset();
        self.x.reshape(n, 1)?;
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
                self.solve_item(matrix, place, item, job)?;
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
        let Some(mut size) = self.sizes[place].filter(|_| readable) else {
            job.output.skip(slot);
            return Ok(());
        };
        let b = &mut self.b[place];
        let correlations = &mut self.correlations[place];
        let factors = self.item.data_factors(&matrix.scales);
        correlations.iter_mut().zip(factors).for_each(|(dot, factor)| *dot *= factor);
        if !matrix.has_columns {
            size = size_from_correlations(matrix, size.exponent, b, correlations);
        }
        self.item.set_units(request, &matrix.scales, size, [b, correlations])?;

        let objective = self.item.objective(matrix, &matrix.scales, b);
        let problem = Problem::new(objective, &self.item.constraints, correlations);
        let limit = plan::dense_limit(objective.rank_limit(), objective.order(), request.options);
        let mut budget = Budget::outermost(limit);
        let x = &mut self.x[0];
        self.item.write_start(&matrix.scales, x);
        let (mut status, mut quality) = if self.item.is_feasible(objective.order()) {
            self.cascade.solve(problem, request.options.method, x, &mut budget)?
        } else {
            self.cascade.give_up(problem, x)?
        };
        self.decisive = quality.decisive;

        if !self.item.write_answer(&matrix.scales, x, job.output.x.row(slot)) {
            quality = self.cascade.judge.measure(problem, x)?;
            status = quality.verdict(status);
        }
        job.output.rnorm[slot] = self.item.rnorm(quality.rnorm);
        let evidence = Evidence { status, iterations: budget.used, optimality: quality.optimality };
        job.output.evidence.record(slot, evidence);
        Ok(())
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
