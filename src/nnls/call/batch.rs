//! Runs a least-squares call for one problem or a batch: checks and broadcasts the arguments,
//! allocates the results, and hands the problems to a [`Worker`] on each thread.

use std::cell::Cell;

use super::plan::{self, Route};
use super::request::{Call, Job, Output, Request};
use super::stack::Stack;
use super::worker::{Worker, load};
use crate::batch::{Batch, BatchReport, ReportSlices, Rows, broadcast_shapes, flat};
use crate::nnls::matrix::{Dense, Products, estimate_scales};
use crate::nnls::{NnlsBatch, NnlsMethod, NnlsResult};
use crate::runtime::memory;
use crate::{Error, Result, Status};

/// The size (m + n)·n up to which a thread keeps its storage from one call to the next, because
/// allocating it would cost as much as the solve.
const KEPT_STORAGE: usize = 4096;

thread_local! {
    /// The storage that this thread has kept.
    static SPARE: Cell<Option<Box<Worker>>> = const { Cell::new(None) };
}

/// Checks the arguments, and refuses options that the form of the matrix cannot serve.
fn request<'a>(route: &Route<'_>, call: Call<'a>) -> Result<Request<'a>> {
    let is_gram = matches!(route, Route::Dense(stack) if stack.is_gram);
    if is_gram && matches!(call.options.method, NnlsMethod::ActiveSet | NnlsMethod::Orthogonal) {
        return Err(Error::invalid(
            "method",
            "needs the columns of A, which a Gram matrix does not give",
        ));
    }
    let request =
        Request::new(if is_gram { ["AtA", "Atb"] } else { ["A", "b"] }, route.shape(), call)?;
    if is_gram && request.is_weighted() {
        let name = if request.omits() { "nan_policy \"omit\"" } else { "weights" };
        return Err(Error::invalid(name, "needs the rows of A, which a Gram matrix does not give"));
    }
    if is_gram && request.polyhedron.is_some() {
        return Err(Error::invalid(
            "subject_to",
            "needs the columns of A, which a Gram matrix does not give",
        ));
    }
    if is_gram && request.options.rule.is_some() {
        return Err(Error::invalid(
            "ridge",
            "cannot be a rule, which needs the residual that a Gram matrix does not give",
        ));
    }
    match (route, &request.index) {
        (_, None) => Ok(request),
        (Route::Dense(stack), _) => stack.choices().map(|_| request),
        _ => Err(Error::invalid("index", "needs A to be a dense stack of shape (k, m, n)")),
    }
}

/// Solves a single problem on the calling thread.
pub(crate) fn solve_one(route: Route<'_>, call: Call<'_>) -> Result<NnlsResult> {
    solve_and_inspect(route, call, |_| Ok(()))
}

/// As [`solve_one`], and `inspect` sees the worker after the solve.
pub(crate) fn solve_and_inspect(
    route: Route<'_>,
    call: Call<'_>,
    inspect: impl FnOnce(&mut Worker) -> Result<()>,
) -> Result<NnlsResult> {
    let (m, n) = route.shape();
    let mut request = request(&route, call)?;
    if let (Route::Dense(stack), None) = (&route, &request.index) {
        stack.items.require_single()?;
    }
    request.arguments().try_for_each(|argument| argument.require_single())?;
    let mut result = NnlsResult {
        x: memory::zeros(n)?.into(),
        rnorm: 0.0,
        ridge: 0.0,
        multipliers: memory::zeros(request.rows())?.into(),
        status: Status::Skipped,
        iterations: 0,
        optimality: 0.0,
    };
    let job = &mut Job { request: &request, first: 0, output: &mut output_of_one(&mut result) };
    let mut worker = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default();
    worker.forget_matrices();
    match &route {
        Route::Dense(stack) => worker.solve_singly(stack, 0..1, job)?,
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

/// Views a single result as the output of a batch of one.
fn output_of_one(result: &mut NnlsResult) -> Output<'_> {
    use std::slice::from_mut;
    let NnlsResult { x, rnorm, ridge, multipliers, status, iterations, optimality } = result;
    Output {
        x: Rows { width: x.len(), values: flat(x) },
        rnorm: from_mut(rnorm),
        ridge: from_mut(ridge),
        multipliers: Rows { width: multipliers.len(), values: flat(multipliers) },
        evidence: ReportSlices(from_mut(status), from_mut(iterations), from_mut(optimality)),
    }
}

/// Solves a batch. In the result, x lies along the axis where b has its entries.
pub(crate) fn solve_batch(mut route: Route<'_>, call: Call<'_>) -> Result<NnlsBatch> {
    let n = route.shape().1;
    let mut request = request(&route, call)?;
    let batch = broadcast(&mut route, &mut request)?;
    let mut x = batch.zeros(&[n])?;
    let mut rnorm = batch.zeros(&[])?;
    let mut ridge = batch.zeros(&[])?;
    let mut multipliers = batch.zeros(&[request.rows()])?;
    let mut ledger = BatchReport::new(&batch)?;
    let output = Output {
        x: Rows { values: flat(&mut x), width: n },
        rnorm: flat(&mut rnorm),
        ridge: flat(&mut ridge),
        multipliers: Rows { values: flat(&mut multipliers), width: request.rows() },
        evidence: ledger.entries(),
    };
    run(&route, &request, &batch, output)?;
    let mut axes: Vec<usize> = (0..batch.shape.len()).collect();
    axes.insert(axes.len() - request.b.axes_after_core(), axes.len());
    let BatchReport { status, iterations, optimality } = ledger;
    let multipliers = multipliers.permuted_axes(&axes[..]);
    Ok(NnlsBatch {
        x: x.permuted_axes(axes),
        rnorm,
        ridge,
        multipliers,
        status,
        iterations,
        optimality,
    })
}

/// Broadcasts the leading axes of all arguments against each other, and returns the batch that they
/// form.
fn broadcast(route: &mut Route<'_>, request: &mut Request<'_>) -> Result<Batch> {
    let mut matrices = match route {
        Route::Dense(stack) if request.index.is_none() => Some(&mut stack.items),
        _ => None,
    };
    let mut shape = matrices.as_ref().map_or(Vec::new(), |items| items.own_batch_shape());
    for argument in request.arguments() {
        shape = broadcast_shapes(&shape, &argument.own_batch_shape(), argument.name)?;
    }
    request.arguments().for_each(|argument| argument.broadcast_to(&shape));
    matrices.iter_mut().for_each(|items| items.broadcast_to(&shape));
    Ok(Batch::of_shape(shape))
}

/// Splits the batch into tasks and solves them: on all threads, or for an operator on the calling
/// one.
fn run(route: &Route<'_>, request: &Request<'_>, batch: &Batch, output: Output<'_>) -> Result<()> {
    match route {
        Route::Dense(stack) => {
            let mut stack =
                Stack { is_reused: plan::is_reused(stack, request, batch)?, ..stack.clone() };
            // One matrix for the whole batch is prepared once, on all threads.
            let mut matrix = Dense::default();
            let is_common = stack.items.is_shared()
                && request.weights.is_none()
                && !plan::reads_in_place(&stack, request);
            if stack.prepared.is_none() && is_common && load(&mut matrix, &stack, 0, request)? {
                stack.prepared = Some(&matrix);
            }
            let in_lanes = !batch.shape.is_empty() && plan::uses_lanes(&stack, request);
            let solve = if in_lanes { Worker::solve_in_lanes } else { Worker::solve_singly };
            let size = plan::task_size(route, request, batch, in_lanes)?;
            batch.run_in_tasks(size, output, |worker, items, mut output| {
                let job = &mut Job { request, first: items.start, output: &mut output };
                solve(worker, &stack, items, job)
            })
        }
        Route::Sparse(sparse) => {
            let size = plan::task_size(route, request, batch, false)?;
            batch.run_in_tasks(size, output, |worker: &mut Worker, items, mut output| {
                let job = &mut Job { request, first: items.start, output: &mut output };
                worker.solve_by_products(Products::Sparse(sparse), items, job)
            })
        }
        Route::Operator(a) => {
            let scales = estimate_scales(*a)?;
            batch.run_on_calling_thread(output, |worker: &mut Worker, items, mut output| {
                let job = &mut Job { request, first: items.start, output: &mut output };
                worker.solve_by_products(Products::Operator(*a, &scales), items, job)
            })
        }
    }
}
