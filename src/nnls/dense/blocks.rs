//! Solves many right-hand sides b of one dense matrix A.
//!
//! They are read a block at a time, so that one pass over A gives all their correlations Aᵀb. Each
//! is then solved by itself, by a [`DenseSolver`].

use super::resumable::{DenseSolver, DenseStorage, RightHandSide};
use crate::Result;
use crate::linalg::Panel;
use crate::linalg::scaling::{self, Magnitude};
use crate::nnls::call::request::Job;
use crate::nnls::matrix::Dense;
use crate::nnls::model::weights::{rows_kept, weigh};
use crate::nnls::search::ridge;
use crate::runtime::interrupt;

/// The number of right-hand sides that share one pass over A.
const BLOCK: usize = 16;
/// Very long ones go fewer at a time, so that a block has at most this many entries.
const BLOCK_ENTRIES: usize = 1 << 20;

/// One thread's storage for a block of right-hand sides.
#[derive(Default)]
pub(crate) struct Blocks {
    /// One right-hand side in each column, weighted and divided by a power of two.
    b: Panel,
    /// The size of each b; `None` for one that is not finite.
    sizes: [Option<Magnitude>; BLOCK],
    /// The products of each b with the stored columns of A.
    correlations: Panel,
    pub storage: DenseStorage,
}

impl Blocks {
    /// Solves the problems numbered `items`, and records their results in `job`. `roots` are the
    /// square roots of the weights, by which the rows of `matrix` have been multiplied already.
    pub fn solve(
        &mut self,
        matrix: &Dense<'_>,
        roots: Option<&[f64]>,
        items: &[usize],
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        let m = job.request.b.columns();
        let n = matrix.scales.len();
        self.storage.reset(matrix, job.request)?;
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

    /// Solves an item on which another method has spent some iterations. They count in the result,
    /// and against the `max_iter` of a single fit.
    pub fn take_over(
        &mut self,
        matrix: &Dense<'_>,
        roots: Option<&[f64]>,
        (item, iterations): (usize, usize),
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        self.storage.spent = iterations;
        let outcome = self.solve(matrix, roots, &[item], job);
        self.storage.spent = 0;
        outcome
    }

    /// Scales each b to a moderate size, and computes its correlations if a Gram matrix will use
    /// them. Where only AᵀA is known, what was read is Aᵀb already.
    fn correlate(&mut self, matrix: &Dense<'_>) -> Result<()> {
        for place in 0..self.b.columns() {
            self.sizes[place] = scaling::moderate(&mut self.b[place]);
        }
        if !matrix.has_columns {
            return self.correlations.copy_from(&self.b);
        }
        self.correlations.reshape(matrix.scales.len(), self.b.columns())?;
        if matrix.tall.is_some() {
            for place in 0..self.b.columns() {
                matrix.transposed_product(&self.b[place], &mut self.correlations[place])?;
            }
        } else if matrix.has_gram() {
            matrix.columns.vectors().dots_with_all(&self.b, &mut self.correlations);
        }
        Ok(())
    }

    /// Solves or skips problem number `item`, whose b is column `place` of the block.
    #[inline]
    fn solve_item(
        &mut self,
        matrix: &Dense<'_>,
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
        let readable = self.storage.read(matrix, request, item)?;
        let Some(size) = self.sizes[place].filter(|_| readable) else {
            job.output.skip(slot);
            return Ok(());
        };
        let target =
            RightHandSide { b: &self.b[place], size, correlations: &self.correlations[place] };
        let answer = [job.output.x.row(slot), job.output.multipliers.row(slot)];
        let mut solver = DenseSolver::new(&mut self.storage, matrix, request, target, answer);
        let rows = || rows_kept(roots, request.b.columns());
        let (ridge, fit) = ridge::solve(&mut solver, request.options.rule.as_ref(), rows)?;
        job.record(item, ridge, fit.rnorm, fit.evidence);
        Ok(())
    }
}
