//! From arguments to runs of right-hand sides that share a matrix, and from there to results.

use std::cell::Cell;
use std::ops::Range;

use super::classic::Classic;
use super::matrix::Matrix;
use super::problem::{Quality, TOLERANCE};
use super::request::{Output, Request};
use super::solver::Solver;
use super::sparse::{self, Products, System};
use super::{NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult};
use crate::batch::{Batch, Entries, Items, Ledger, Rows, Split, flat};
use crate::linalg::lanes::MOST_LANES;
use crate::linalg::operator::entries_of;
use crate::linalg::{Panel, scaling, vector};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Error, Input, LinearMap, Operator, Result, Status};

/// Entries of A up to which a thread keeps its workspace from one call to the next, because
/// allocating it would cost as much as the solve.
const KEPT_WORKSPACE: usize = 4096;
/// The columns of a wide matrix up to which a ridge is worth n dense rows.
const WIDEST_RIDGE: usize = 3000;
/// The columns of an operator up to which finding its entries costs less than iterating.
const NARROW_OPERATOR: usize = 128;
/// The entries up to which that is worth it for the dense methods' exactness.
const SMALL_OPERATOR: usize = 1 << 20;

#[allow(clippy::large_enum_variant, reason = "one lives on the stack for each call")]
pub(super) enum Source<'a> {
    Prepared(&'a Matrix),
    Dense(Items<'a>),
    Gram(Items<'a>),
    Sparse(&'a System<'a>),
    Operator(&'a dyn Operator),
}

pub(super) struct Call<'a> {
    pub b: Input<'a>,
    pub bounds: Option<[Input<'a>; 2]>,
    pub options: &'a NnlsOptions<'a>,
}

/// Hands `solve` the form of `a` that suits the call.
pub(super) fn with_source<T>(
    a: LinearMap<'_>,
    options: &NnlsOptions<'_>,
    solve: impl FnOnce(Source<'_>) -> Result<T>,
) -> Result<T> {
    let ((m, n), named) = (a.shape("A")?, options.method != NnlsMethod::Auto);
    match a {
        LinearMap::Dense(a) => {
            let a = Items::matrices("A", a)?;
            if n > WIDEST_RIDGE.max(m)
                && options.ridge.scalar() != Some(0.0)
                && !named
                && !a.is_batch()
            {
                return solve(Source::Sparse(&System::new(&a.to_sparse()?)?));
            }
            solve(Source::Dense(a))
        }
        LinearMap::Sparse(a) if named || sparse::is_better_dense(a) => {
            solve(Source::Dense(Items::matrices("A", (&a.to_dense()?).into())?))
        }
        LinearMap::Sparse(a) => solve(Source::Sparse(&System::new(a)?)),
        LinearMap::Operator(a)
            if named
                || (n <= NARROW_OPERATOR && m <= 1 << 17)
                || (m.max(n).saturating_mul(n) <= SMALL_OPERATOR
                    && options.max_iter.is_none()
                    && options.tol <= TOLERANCE) =>
        {
            solve(Source::Dense(Items::matrices("A", (&entries_of(a)?).into())?))
        }
        LinearMap::Operator(a) => solve(Source::Operator(a)),
    }
}

impl Source<'_> {
    fn shape(&self) -> (usize, usize) {
        match self {
            Self::Prepared(matrix) => (matrix.columns.rows(), matrix.order()),
            Self::Dense(a) | Self::Gram(a) => (a.rows(), a.columns()),
            Self::Sparse(system) => system.shape(),
            Self::Operator(a) => a.shape(),
        }
    }

    fn request<'b>(&self, call: Call<'b>) -> Result<Request<'b>> {
        let is_gram = matches!(self, Self::Gram(_));
        if is_gram && matches!(call.options.method, NnlsMethod::ActiveSet | NnlsMethod::Orthogonal)
        {
            return Err(Error::invalid(
                "method",
                "needs the columns of A, which a Gram matrix does not give",
            ));
        }
        Request::new(
            if is_gram { ["AtA", "Atb"] } else { ["A", "b"] },
            self.shape(),
            call.b,
            call.bounds,
            call.options,
        )
    }
}

/// The sources that threads can share.
#[derive(Clone, Copy)]
enum Shared<'a> {
    Prepared(&'a Matrix),
    /// With whether the items are Gram matrices.
    Items(&'a Items<'a>, bool),
    Sparse(&'a System<'a>),
}

#[derive(Default)]
pub(super) struct DenseWorkspace {
    solver: Solver,
    ridged: Matrix,
    /// The ridge that `ridged` was made with, from the matrix in use.
    ridge: Option<f64>,
}

impl DenseWorkspace {
    pub fn solve(
        &mut self,
        matrix: &Matrix,
        request: &Request<'_>,
        items: Range<usize>,
        mut output: Output<'_>,
    ) -> Result<()> {
        let Some(ridges) = &request.ridge else {
            return self.solver.solve(matrix, request, items, output);
        };
        let mut item = items.start;
        while item < items.end {
            let run = ridges.repeats(item).min(items.end - item);
            let mut output = output.split_front(run);
            match request.ridge(item)? {
                None => (0..run).for_each(|slot| output.skip(slot)),
                Some(0.0) => self.solver.solve(matrix, request, item..item + run, output)?,
                Some(ridge) => {
                    if self.ridge.replace(ridge) != Some(ridge) {
                        self.ridged.add_ridge(
                            matrix,
                            ridge,
                            request.method,
                            request.b.is_batch() && fills_lanes(ridges),
                        )?;
                    }
                    self.solver.solve(&self.ridged, request, item..item + run, output)?;
                }
            }
            item += run;
        }
        Ok(())
    }
}

#[derive(Default)]
struct Workspace {
    dense: DenseWorkspace,
    sparse: sparse::Workspace,
    matrix: Matrix,
    /// The offset of the item in `matrix`, and whether it is finite.
    loaded: Option<(isize, bool)>,
}

thread_local! {
    static SPARE: Cell<Option<Box<Workspace>>> = const { Cell::new(None) };
}

/// Whether enough items share each value of an argument to be worth solving in lockstep.
fn fills_lanes(argument: &Items<'_>) -> bool {
    argument.is_shared() || argument.repeats(0) >= MOST_LANES
}

fn load(
    matrix: &mut Matrix,
    (a, is_gram): (&Items<'_>, bool),
    item: usize,
    request: &Request<'_>,
) -> Result<bool> {
    let for_batch = request.b.is_batch() && fills_lanes(a);
    if is_gram {
        matrix.load_gram(a, item, for_batch)
    } else {
        matrix.load(a, item, request.method, for_batch)
    }
}

impl Workspace {
    fn solve(
        &mut self,
        source: Shared<'_>,
        request: &Request<'_>,
        items: Range<usize>,
        mut output: Output<'_>,
    ) -> Result<()> {
        let (a, is_gram) = match source {
            Shared::Prepared(matrix) => return self.dense.solve(matrix, request, items, output),
            Shared::Sparse(system) => {
                return self.sparse.solve(
                    Products::Sparse(system),
                    &mut self.dense,
                    request,
                    items,
                    output,
                );
            }
            Shared::Items(a, is_gram) => (a, is_gram),
        };
        let mut item = items.start;
        while item < items.end {
            let (offset, run) = (a.offset(item), a.repeats(item).min(items.end - item));
            let finite = match self.loaded {
                Some((loaded, finite)) if loaded == offset => finite,
                _ => {
                    self.dense.ridge = None;
                    load(&mut self.matrix, (a, is_gram), item, request)?
                }
            };
            self.loaded = Some((offset, finite));
            let mut output = output.split_front(run);
            if finite {
                let solved = self.dense.solve(&self.matrix, request, item..item + run, output);
                solved.map_err(|error| {
                    if matches!(error, Error::Invalid { argument: "A", .. }) {
                        error.at(a.index(item))
                    } else {
                        error
                    }
                })?;
            } else {
                a.skip_or_refuse(item, request.nan_policy)?;
                (0..run).for_each(|item| output.skip(item));
            }
            item += run;
        }
        Ok(())
    }
}

/// Calls `shared` with the source, unless it is an operator, which is solved on this thread.
fn dispatch(
    source: &Source<'_>,
    request: &Request<'_>,
    len: usize,
    output: Output<'_>,
    shared: impl FnOnce(Shared<'_>, Output<'_>) -> Result<()>,
) -> Result<()> {
    match source {
        Source::Prepared(matrix) => shared(Shared::Prepared(matrix), output),
        Source::Dense(a) => shared(Shared::Items(a, false), output),
        Source::Gram(a) => shared(Shared::Items(a, true), output),
        Source::Sparse(system) => shared(Shared::Sparse(system), output),
        Source::Operator(a) => {
            let norms = sparse::estimate_norms(*a)?;
            Batch::of_shape(vec![len]).run_here(
                output,
                |Workspace { sparse, dense, .. }, items, output| {
                    sparse.solve(Products::Operator(*a, &norms), dense, request, items, output)
                },
            )
        }
    }
}

pub(super) fn solve_classically(
    a: Items<'_>,
    b: Input<'_>,
    max_iter: Option<usize>,
) -> Result<NnlsResult> {
    /// The share of ‖b‖ by which the classic answer may be worse than ours and still be returned.
    const AS_GOOD: f64 = 1e-10;
    let options = NnlsOptions::default();
    let call = Call { b: b.clone(), bounds: None, options: &options };
    let mut unique = false;
    let ours = solve_one_with(Source::Dense(a.clone()), call, |workspace| {
        unique = workspace.dense.solver.decisive || workspace.matrix.has_full_rank()?;
        Ok(())
    })?;
    let tight = max_iter.filter(|&limit| limit < 3 * a.columns());
    if unique && tight.is_none() {
        return Ok(ours);
    }
    let b = Items::vectors("b", b)?;
    let mut classic = Classic::new(&a, &b)?;
    let limit = tight.map_or(100 + 30 * a.columns(), |limit| limit.saturating_sub(1));
    let mut budget = Budget::outermost(limit);
    let status = classic.run(&mut budget)?;
    let (x, rnorm) = classic.finish();
    let mut theirs =
        NnlsResult { x: x.into(), rnorm, status, iterations: budget.used, optimality: f64::NAN };
    let quality = judge(&a, &b, &theirs)?;
    theirs.optimality = quality.optimality;
    let as_good = status.converged()
        && quality.passes()
        && quality.rnorm <= ours.rnorm + AS_GOOD * scaling::norm(&b.to_vec(0)?);
    Ok(if as_good || (tight.is_some() && !status.converged()) { theirs } else { ours })
}

/// The quality of a plain problem's answer, from its true residual.
fn judge(a: &Items<'_>, b: &Items<'_>, fit: &NnlsResult) -> Result<Quality> {
    let mut columns = Panel::default();
    a.read_columns(0, &mut columns)?;
    let mut residual = b.to_vec(0)?;
    let mut scale = scaling::norm(&residual);
    let m = residual.len();
    for (j, &x) in fit.x.iter().enumerate() {
        vector::axpy(-x, &columns[j][..m], &mut residual);
        scale += x * scaling::normalise(&mut columns[j]);
    }
    let violations = fit.x.iter().enumerate().map(|(j, &x)| {
        let pull = vector::dot(&residual, &columns[j]);
        if x > 0.0 { pull.abs() } else { pull }
    });
    let worst = violations.fold(0.0, f64::max);
    let optimality = if worst == 0.0 { 0.0 } else { worst / scale };
    Ok(Quality { rnorm: scaling::norm(&residual), optimality, decisive: false })
}

pub(super) fn solve_one(source: Source<'_>, call: Call<'_>) -> Result<NnlsResult> {
    solve_one_with(source, call, |_| Ok(()))
}

/// `inspect` sees the workspace after the solve.
fn solve_one_with(
    source: Source<'_>,
    call: Call<'_>,
    inspect: impl FnOnce(&mut Workspace) -> Result<()>,
) -> Result<NnlsResult> {
    let ((m, n), mut request) = (source.shape(), source.request(call)?);
    let matrix = if let Source::Dense(a) | Source::Gram(a) = &source { Some(a) } else { None };
    matrix.map_or(Ok(()), Items::require_single)?;
    request.arguments().try_for_each(|argument| argument.require_single())?;
    let mut x = memory::zeros(n)?;
    let (mut rnorm, mut status, mut iterations, mut optimality) =
        ([0.0], [Status::Skipped], [0], [0.0]);
    let output = Output {
        x: Rows { values: &mut x, width: n },
        rnorm: &mut rnorm,
        evidence: Entries(&mut status, &mut iterations, &mut optimality),
    };
    dispatch(&source, &request, 1, output, |source, output| {
        let mut workspace = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default();
        (workspace.loaded, workspace.dense.ridge) = (None, None);
        workspace.solve(source, &request, 0..1, output)?;
        inspect(&mut workspace)?;
        if (m + n).saturating_mul(n.max(1)) <= KEPT_WORKSPACE
            && !matches!(source, Shared::Sparse(_))
        {
            _ = SPARE.try_with(|spare| spare.set(Some(workspace)));
        }
        Ok(())
    })?;
    Ok(NnlsResult {
        x: x.into(),
        rnorm: rnorm[0],
        status: status[0],
        iterations: iterations[0],
        optimality: optimality[0],
    })
}

pub(super) fn solve_batch(source: Source<'_>, call: Call<'_>) -> Result<NnlsBatch> {
    let ((m, n), mut request, mut source) = (source.shape(), source.request(call)?, source);
    let mut shape = if let Source::Dense(a) | Source::Gram(a) = &source {
        a.own_batch_shape()
    } else {
        Vec::new()
    };
    for argument in request.arguments() {
        shape = crate::batch::broadcast_shapes(&shape, &argument.own_batch_shape(), argument.name)?;
    }
    request.arguments().for_each(|argument| argument.spread_over(&shape));
    if let Source::Dense(a) | Source::Gram(a) = &mut source {
        a.spread_over(&shape);
    }
    let batch = Batch::of_shape(shape);
    let (mut x, mut rnorm, mut ledger) =
        (batch.zeros(&[n])?, batch.zeros(&[])?, Ledger::new(&batch)?);
    let output = Output {
        x: Rows { values: flat(&mut x), width: n },
        rnorm: flat(&mut rnorm),
        evidence: ledger.entries(),
    };
    dispatch(&source, &request, batch.len, output, |source, output| {
        // One matrix for the whole batch is prepared once, on all threads.
        let mut matrix = Matrix::default();
        let prepared = matches!(source, Shared::Items(a, is_gram) if a.is_shared() && load(&mut matrix, (a, is_gram), 0, &request)?);
        let source = if prepared { Shared::Prepared(&matrix) } else { source };
        batch.run(
            (m + 16).saturating_mul(n + 4),
            output,
            |workspace: &mut Workspace, items, output| {
                workspace.solve(source, &request, items, output)
            },
        )
    })?;

    let mut axes: Vec<usize> = (0..batch.shape.len()).collect();
    axes.insert(axes.len() - request.b.axes_after_core(), axes.len());
    let Ledger { status, iterations, optimality } = ledger;
    Ok(NnlsBatch { x: x.permuted_axes(axes), rnorm, status, iterations, optimality })
}
