//! Follows a route for one item or a batch, from the arguments to the results.

use std::cell::Cell;
use std::ops::Range;

use super::dense::{self, Blocks};
use super::matrix::{Dense, Products, estimate_scales};
use super::plan::{self, Route, Stack};
use super::request::{Call, Job, Output, Request};
use super::sparse::{Iterative, Outcome};
use super::{NnlsBatch, NnlsMethod, NnlsResult};
use crate::batch::{Batch, Entries, Ledger, Rows, broadcast_shapes, flat};
use crate::runtime::memory;
use crate::{Error, Result, Status};

/// Entries of A up to which a thread keeps its storage from one call to the next, because
/// allocating it would cost as much as the solve.
const KEPT_STORAGE: usize = 4096;
/// How much less an item costs in lanes than its size suggests.
const LANE_SAVING: usize = 8;

thread_local! {
    static SPARE: Cell<Option<Box<Worker>>> = const { Cell::new(None) };
}

/// One thread's solvers, and the matrix of its present item.
#[derive(Default)]
pub(super) struct Worker {
    pub blocks: Blocks,
    lanes: dense::InLanes,
    iterative: Iterative,
    pub matrix: Dense,
    /// The offset of the item in `matrix`, and whether it is finite.
    loaded: Option<(isize, bool)>,
    items: Vec<usize>,
    left_over: Vec<usize>,
}

impl Worker {
    fn solve_in_lanes(
        &mut self,
        stack: &Stack<'_>,
        items: Range<usize>,
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        self.items.clear();
        self.items.extend(items);
        let mut left_over = std::mem::take(&mut self.left_over);
        left_over.clear();
        self.lanes.solve(stack, &self.items, job, &mut left_over)?;
        self.solve_dense(stack, &left_over, job)?;
        self.left_over = left_over;
        Ok(())
    }

    fn solve_singly(
        &mut self,
        stack: &Stack<'_>,
        items: Range<usize>,
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        let mut listed = std::mem::take(&mut self.items);
        listed.clear();
        listed.extend(items);
        self.solve_dense(stack, &listed, job)?;
        self.items = listed;
        Ok(())
    }

    fn solve_dense(
        &mut self,
        stack: &Stack<'_>,
        items: &[usize],
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        if let Some(matrix) = stack.prepared {
            return self.blocks.solve(matrix, items, job);
        }
        let a = &stack.items;
        for run in items.chunk_by(|&first, &second| a.offset(first) == a.offset(second)) {
            let offset = a.offset(run[0]);
            let finite = match self.loaded {
                Some((loaded, finite)) if loaded == offset => finite,
                _ => load(&mut self.matrix, stack, run[0], job.request)?,
            };
            self.loaded = Some((offset, finite));
            if finite {
                self.blocks.solve(&self.matrix, run, job).map_err(|error| match error {
                    Error::Invalid { argument: "A", .. } => error.at(a.index(run[0])),
                    _ => error,
                })?;
            } else {
                a.skip_or_refuse(run[0], job.request.options.nan_policy)?;
                run.iter().for_each(|item| job.output.skip(item - job.first));
            }
        }
        Ok(())
    }

    fn solve_by_products(
        &mut self,
        a: Products<'_>,
        items: Range<usize>,
        job: &mut Job<'_, '_>,
    ) -> Result<()> {
        for item in items {
            // Only the dense methods can vouch for nearly dependent columns.
            if let (Outcome::Doubtful, Products::Sparse(sparse)) =
                (self.iterative.solve(a, item, job)?, a)
            {
                let with_gram = plan::wants_gram(a.shape(), job.request.options);
                self.blocks.solve(sparse.dense_copy(with_gram)?, &[item], job)?;
            }
        }
        Ok(())
    }
}

/// Prepares the matrix of an item, and says whether it is finite.
fn load(matrix: &mut Dense, stack: &Stack<'_>, item: usize, request: &Request<'_>) -> Result<bool> {
    let a = &stack.items;
    if stack.is_gram {
        matrix.load_gram(a, item)
    } else {
        matrix.load(a, item, plan::wants_gram((a.rows(), a.columns()), request.options))
    }
}

fn request<'a>(route: &Route<'_>, call: Call<'a>) -> Result<Request<'a>> {
    let is_gram = matches!(route, Route::Dense(stack) if stack.is_gram);
    if is_gram && matches!(call.options.method, NnlsMethod::ActiveSet | NnlsMethod::Orthogonal) {
        return Err(Error::invalid(
            "method",
            "needs the columns of A, which a Gram matrix does not give",
        ));
    }
    Request::new(if is_gram { ["AtA", "Atb"] } else { ["A", "b"] }, route.shape(), call)
}

pub(super) fn solve_one(route: Route<'_>, call: Call<'_>) -> Result<NnlsResult> {
    solve_and_inspect(route, call, |_| Ok(()))
}

/// `inspect` sees the worker after the solve.
pub(super) fn solve_and_inspect(
    route: Route<'_>,
    call: Call<'_>,
    inspect: impl FnOnce(&mut Worker) -> Result<()>,
) -> Result<NnlsResult> {
    let (m, n) = route.shape();
    let mut request = request(&route, call)?;
    if let Route::Dense(stack) = &route {
        stack.items.require_single()?;
    }
    request.arguments().try_for_each(|argument| argument.require_single())?;
    let mut result = NnlsResult {
        x: memory::zeros(n)?.into(),
        rnorm: 0.0,
        status: Status::Skipped,
        iterations: 0,
        optimality: 0.0,
    };
    let job = &mut Job { request: &request, first: 0, output: &mut output_of_one(&mut result) };
    let mut worker = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default();
    worker.loaded = None;
    match &route {
        Route::Dense(stack) => worker.solve_dense(stack, &[0], job)?,
        Route::Sparse(sparse) => worker.solve_by_products(Products::Sparse(sparse), 0..1, job)?,
        Route::Operator(a) => {
            worker.solve_by_products(Products::Operator(*a, &estimate_scales(*a)?), 0..1, job)?
        }
    }
    inspect(&mut worker)?;
    if (m + n).saturating_mul(n.max(1)) <= KEPT_STORAGE && matches!(route, Route::Dense(_)) {
        _ = SPARE.try_with(|spare| spare.set(Some(worker)));
    }
    Ok(result)
}

fn output_of_one(result: &mut NnlsResult) -> Output<'_> {
    use std::slice::from_mut;
    let NnlsResult { x, rnorm, status, iterations, optimality } = result;
    Output {
        x: Rows { width: x.len(), values: flat(x) },
        rnorm: from_mut(rnorm),
        evidence: Entries(from_mut(status), from_mut(iterations), from_mut(optimality)),
    }
}

pub(super) fn solve_batch(mut route: Route<'_>, call: Call<'_>) -> Result<NnlsBatch> {
    let n = route.shape().1;
    let mut request = request(&route, call)?;
    let batch = broadcast(&mut route, &mut request)?;
    let mut x = batch.zeros(&[n])?;
    let mut rnorm = batch.zeros(&[])?;
    let mut ledger = Ledger::new(&batch)?;
    let output = Output {
        x: Rows { values: flat(&mut x), width: n },
        rnorm: flat(&mut rnorm),
        evidence: ledger.entries(),
    };
    run(&route, &request, &batch, output)?;
    let mut axes: Vec<usize> = (0..batch.shape.len()).collect();
    axes.insert(axes.len() - request.b.axes_after_core(), axes.len());
    let Ledger { status, iterations, optimality } = ledger;
    Ok(NnlsBatch { x: x.permuted_axes(axes), rnorm, status, iterations, optimality })
}

fn broadcast(route: &mut Route<'_>, request: &mut Request<'_>) -> Result<Batch> {
    let mut matrices = if let Route::Dense(stack) = route { Some(&mut stack.items) } else { None };
    let mut shape = matrices.as_ref().map_or(Vec::new(), |items| items.own_batch_shape());
    for argument in request.arguments() {
        shape = broadcast_shapes(&shape, &argument.own_batch_shape(), argument.name)?;
    }
    request.arguments().for_each(|argument| argument.spread_over(&shape));
    matrices.iter_mut().for_each(|items| items.spread_over(&shape));
    Ok(Batch::of_shape(shape))
}

fn run(route: &Route<'_>, request: &Request<'_>, batch: &Batch, output: Output<'_>) -> Result<()> {
    let (m, n) = route.shape();
    let work = (m + 16).saturating_mul(n + 4);
    match route {
        Route::Dense(stack) => {
            // One matrix for the whole batch is prepared once, on all threads.
            let mut matrix = Dense::default();
            let loaded = stack.prepared.is_none()
                && stack.items.is_shared()
                && load(&mut matrix, stack, 0, request)?;
            let stack =
                Stack { prepared: stack.prepared.or(loaded.then_some(&matrix)), ..stack.clone() };
            let in_lanes = !batch.shape.is_empty() && plan::uses_lanes(&stack, request);
            let solve = if in_lanes { Worker::solve_in_lanes } else { Worker::solve_singly };
            batch.run(
                if in_lanes { work / LANE_SAVING } else { work },
                output,
                |worker, items, mut output| {
                    let job = &mut Job { request, first: items.start, output: &mut output };
                    solve(worker, &stack, items, job)
                },
            )
        }
        Route::Sparse(sparse) => {
            batch.run(work, output, |worker: &mut Worker, items, mut output| {
                let job = &mut Job { request, first: items.start, output: &mut output };
                worker.solve_by_products(Products::Sparse(sparse), items, job)
            })
        }
        Route::Operator(a) => {
            let scales = estimate_scales(*a)?;
            batch.run_here(output, |worker: &mut Worker, items, mut output| {
                let job = &mut Job { request, first: items.start, output: &mut output };
                worker.solve_by_products(Products::Operator(*a, &scales), items, job)
            })
        }
    }
}
