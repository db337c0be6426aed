//! One thread's share of a batch: it prepares the matrix of each item (one problem of the batch),
//! and calls the solver for it.
//!
//! A prepared matrix is kept while consecutive items have the same matrix and weights. `roots` are
//! the square roots of the weights, by which the rows of A and b are multiplied.

use std::ops::Range;

use super::plan;
use super::request::{Job, Request};
use super::stack::{Schedule, Stack};
use crate::batch::Items;
use crate::linalg::operator::entries_of;
use crate::nnls::dense::{Blocks, InLanes};
use crate::nnls::matrix::{
    Dense, GramForm, Products, Sparse, Tall, Unweighted, WeightedOperator, estimate_scales,
};
use crate::nnls::model::weights::Weights;
use crate::nnls::sparse::{IterativeSolver, Outcome};
use crate::runtime::memory;
use crate::{Error, Result};

/// The solvers and the prepared matrices of one thread.
#[derive(Default)]
pub(crate) struct Worker {
    pub blocks: Blocks,
    lanes: InLanes,
    iterative: Iterative,
    /// The items to try in SIMD lanes.
    schedule: Schedule,
    /// The items to solve one at a time.
    left_over: Schedule,
    /// The dense matrix without weights that was last prepared.
    matrix: Dense<'static>,
    /// The offset in the stack of `matrix`, and whether it is finite.
    loaded: Option<(isize, bool)>,
    weights: Weights,
    unweighted: Unweighted,
    /// The matrix with the weights of the last item that had any, which are `roots`.
    weighted: Dense<'static>,
    weighted_sparse: Option<Sparse<'static>>,
    roots: Vec<f64>,
}

impl Worker {
    /// Discards the prepared matrices, so that the storage can serve another call.
    pub fn forget_matrices(&mut self) {
        self.loaded = None;
        self.unweighted.offset = None;
        self.weighted_sparse = None;
    }

    /// Whether the one matrix of `a`, which was the last to be solved for, has independent columns.
    pub fn has_full_rank(&mut self, a: &Items<'_>) -> Result<bool> {
        if self.loaded.is_none() {
            self.loaded = Some((a.offset(0), self.matrix.load(a, 0, GramForm::Absent)?));
        }
        self.matrix.has_full_rank()
    }

    /// Solves items with dense matrices in SIMD lanes, and then one at a time those that the lanes
    /// could not certify.
    pub fn solve_in_lanes(
        &mut self,
        stack: &Stack<'_>,
        items: Range<usize>,
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        self.schedule.load(stack, job.request, items, |item| job.skip(item))?;
        self.left_over.clear();
        self.lanes.solve(stack, &self.schedule, job, &mut self.left_over)?;
        self.left_over.sort();
        self.solve_left_over(stack, job)
    }

    /// Solves items with dense matrices one at a time.
    pub fn solve_singly(
        &mut self,
        stack: &Stack<'_>,
        items: Range<usize>,
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        self.left_over.load(stack, job.request, items, |item| job.skip(item))?;
        self.solve_left_over(stack, job)
    }

    /// Solves the items of `left_over`. An error about A gets the index of the matrix that caused
    /// it.
    fn solve_left_over(&mut self, stack: &Stack<'_>, job: &mut Job<'_, '_>) -> Result<()> {
        let schedule = std::mem::take(&mut self.left_over);
        let reads_in_place = plan::reads_in_place(stack, job.request);
        for (mut items, matrices) in schedule.runs(stack) {
            while reads_in_place
                && let [item, rest @ ..] = items
                && self.solve_in_place(stack, matrices[0], *item, job)?
            {
                items = rest;
            }
            if items.is_empty() {
                continue;
            }
            let solve =
                if job.request.is_weighted() { Self::solve_weighted } else { Self::solve_plain };
            solve(self, stack, matrices[0], items, job).map_err(|error| match error {
                Error::Invalid { argument: "A", .. } => error.at(stack.items.index(matrices[0])),
                _ => error,
            })?;
        }
        self.left_over = schedule;
        Ok(())
    }

    /// Solves an item without a copy of its matrix, which is number `chosen`. Returns false if the
    /// matrix cannot be read so.
    fn solve_in_place(
        &mut self,
        stack: &Stack<'_>,
        chosen: usize,
        item: usize,
        job: &mut Job<'_, '_>,
    ) -> Result<bool> {
        // An error in the weights may depend on which rows of A are missing.
        let is_weighted = job.request.is_weighted();
        if is_weighted && !matches!(self.weights.read(job.request, item, &[]), Ok(true)) {
            return Ok(false);
        }
        let roots = is_weighted.then_some(&self.weights.roots[..]);
        let Some(matrix) = Dense::in_place(Tall { a: &stack.items, item: chosen, roots })? else {
            return Ok(false);
        };
        self.blocks.solve(&matrix, roots, &[item], job).map(|()| true)
    }

    /// Solves items without weights that all have the matrix number `chosen`.
    fn solve_plain(
        &mut self,
        stack: &Stack<'_>,
        chosen: usize,
        items: &[usize],
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        if let Some(matrix) = stack.prepared {
            return self.blocks.solve(matrix, None, items, job);
        }
        let offset = stack.items.offset(chosen);
        let finite = match self.loaded {
            Some((loaded, finite)) if loaded == offset => finite,
            _ => load(&mut self.matrix, stack, chosen, job.request)?,
        };
        self.loaded = Some((offset, finite));
        if finite {
            return self.blocks.solve(&self.matrix, None, items, job);
        }
        stack.items.skip_or_refuse(chosen, job.request.options.nan_policy)?;
        items.iter().for_each(|&item| job.skip(item));
        Ok(())
    }

    /// Solves items with weights or omitted rows that all have the matrix number `chosen`.
    fn solve_weighted(
        &mut self,
        stack: &Stack<'_>,
        chosen: usize,
        items: &[usize],
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        let request = job.request;
        if self.unweighted.load(&stack.items, chosen, request.options.nan_policy)? {
            self.roots.clear();
        }
        for items in items.chunks(if request.weights_vary() { 1 } else { items.len() }) {
            let has_rows = self.weights.read(request, items[0], &self.unweighted.absent)?;
            if !(has_rows && self.unweighted.is_usable) {
                items.iter().for_each(|&item| job.skip(item));
            } else if request.weights.is_none() && !self.weights.roots.contains(&0.0) {
                self.solve_plain(stack, chosen, items, job)?;
            } else {
                self.weigh_matrix(stack, request)?;
                self.blocks.solve(&self.weighted, Some(&self.roots), items, job)?;
            }
        }
        Ok(())
    }

    /// Gives the matrix the weights that were last read, unless it has them.
    fn weigh_matrix(&mut self, stack: &Stack<'_>, request: &Request<'_>) -> Result<()> {
        if !self.take_new_roots()? {
            return Ok(());
        }
        let is_reused = stack.is_reused && !request.weights_vary();
        let gram_form = plan::gram_form(self.unweighted.shape(), is_reused, request.options);
        self.unweighted.weigh(&self.roots, gram_form, &mut self.weighted)
    }

    /// Keeps the roots that were last read, and says whether they differ from those kept before.
    fn take_new_roots(&mut self) -> Result<bool> {
        let is_new = self.roots.is_empty() || self.roots != self.weights.roots;
        memory::copy(&self.weights.roots, &mut self.roots).map(|()| is_new)
    }

    /// Solves items with a sparse matrix or an operator, one at a time.
    pub fn solve_by_products(
        &mut self,
        a: Products<'_>,
        items: Range<usize>,
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        for item in items {
            if !job.request.is_weighted() {
                self.iterative.solve(&mut self.blocks, (a, None), item, job)?;
            } else if self.weights.read(job.request, item, a.absent_rows())? {
                self.iterate_weighted(a, item, job)?;
            } else {
                job.skip(item);
            }
        }
        Ok(())
    }

    /// Solves one item with a sparse matrix or an operator, under the weights that were last read.
    fn iterate_weighted(
        &mut self,
        a: Products<'_>,
        item: usize,
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        if self.take_new_roots()? {
            self.weighted_sparse = None;
            self.iterative = Iterative::default();
        }
        let Self { iterative, blocks, weighted_sparse, roots, .. } = self;
        match a {
            Products::Sparse(sparse) => {
                let weighted = weighted_sparse.take().map_or_else(|| sparse.weighted(roots), Ok)?;
                let a = Products::Sparse(weighted_sparse.insert(weighted));
                iterative.solve(blocks, (a, Some(roots)), item, job)
            }
            Products::Dense(_) => {
                unreachable!("a dense matrix gets its weights when it is prepared")
            }
            Products::Operator(operator, _) => {
                let weighted = WeightedOperator::new(operator, roots)?;
                let a = Products::Operator(&weighted, &estimate_scales(&weighted)?);
                iterative.solve(blocks, (a, Some(roots)), item, job)
            }
        }
    }
}

/// The iterative method, with what it needs to hand an item over to the dense methods.
#[derive(Default)]
struct Iterative {
    solver: IterativeSolver,
    /// The entries of an operator, once an item has needed them.
    entries: Option<Box<Dense<'static>>>,
}

impl Iterative {
    /// Solves one item by the iterative method, or if that hands it over, on a dense copy. The rows
    /// of `a` have been multiplied by `roots` already.
    fn solve(
        &mut self,
        blocks: &mut Blocks,
        (a, roots): (Products<'_>, Option<&[f64]>),
        item: usize,
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        let Outcome::HandedOver(iterations) = self.solver.solve(a, roots, item, job)? else {
            return Ok(());
        };
        let options = job.request.options;
        let uses = plan::estimate(a.shape(), job.request.b.is_batch(), options).uses;
        let gram_form = plan::gram_form(a.shape(), uses > 1, options);
        let matrix = match (a, &mut self.entries) {
            (Products::Dense(dense), _) => dense,
            (Products::Sparse(sparse), _) => sparse.dense_copy(gram_form)?,
            (Products::Operator(..), Some(entries)) => entries,
            (Products::Operator(operator, _), entries) => {
                let mut dense = Box::<Dense<'_>>::default();
                dense.load(
                    &Items::matrices("A", (&entries_of(operator)?).into())?,
                    0,
                    gram_form,
                )?;
                entries.insert(dense)
            }
        };
        blocks.take_over(matrix, roots, (item, iterations), job)
    }
}

/// Prepares a matrix of the stack, and says whether it is finite.
pub(crate) fn load(
    matrix: &mut Dense<'_>,
    stack: &Stack<'_>,
    chosen: usize,
    request: &Request<'_>,
) -> Result<bool> {
    let a = &stack.items;
    if stack.is_gram {
        matrix.load_gram(a, chosen)
    } else {
        matrix.load(
            a,
            chosen,
            plan::gram_form((a.rows(), a.columns()), stack.is_reused, request.options),
        )
    }
}
