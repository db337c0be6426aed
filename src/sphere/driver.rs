//! Checks the arguments of a call to optimise ½xᵀAx + bᵀx on a sphere or in a ball, and runs its
//! batch of problems (*items*).
//!
//! A dense A goes to [`dense`], and a sparse matrix or an operator to [`implicit`]. A single
//! problem is a batch without axes.

use ndarray::Array1;

use super::standard::dense;
use super::standard::implicit::{self, Metric, StandardForm};
use super::standard::problem::{Goal, Settings};
use super::standard::units::{SphereArguments, SphereOutput};
use super::{SphereBatch, SphereMethod, SphereOptions, SphereResult};
use crate::batch::{Batch, BatchReport, Items, Rows, flat};
use crate::error::require_positive;
use crate::linalg::operator::entries_of;
use crate::linalg::symmetric::require_square;
use crate::{Error, Input, LinearMap, Operator, Result, SparseMatrix};

/// Solves one problem. An argument with batch axes is an error.
pub(crate) fn solve_one(
    goal: Goal,
    a: LinearMap<'_>,
    b: Input<'_>,
    radius: f64,
    options: &SphereOptions<'_>,
) -> Result<SphereResult> {
    Items::vectors("b", b.clone())?.single()?;
    for (name, matrix) in [("A", Some(&a)), ("metric", options.metric.as_ref())] {
        if let Some(LinearMap::Dense(dense)) = matrix {
            Items::matrices(name, dense.clone())?.single()?;
        }
    }
    let one = solve_batch(goal, a, b, (&radius).into(), options)?;
    Ok(SphereResult {
        x: Array1::from(one.x.into_raw_vec_and_offset().0),
        value: one.value[[]],
        multiplier: one.multiplier[[]],
        on_boundary: one.on_boundary[[]],
        hard_case: one.hard_case[[]],
        matvecs: one.matvecs[[]],
        certified: one.certified[[]],
        status: one.status[[]],
        iterations: one.iterations[[]],
        optimality: one.optimality[[]],
    })
}

/// Checks the shapes and the options, and chooses the solver by the kind of A.
pub(crate) fn solve_batch(
    goal: Goal,
    a: LinearMap<'_>,
    b: Input<'_>,
    radius: Input<'_>,
    options: &SphereOptions<'_>,
) -> Result<SphereBatch> {
    let n = require_square("A", a.shape("A")?)?;
    let b = Items::vectors("b", b)?;
    if b.columns() != n {
        return Err(
            b.misshapen(format_args!("must have length {n} along its last axis, as A is {n}×{n}"))
        );
    }
    if let Some(metric) = &options.metric
        && metric.shape("metric")? != (n, n)
    {
        let (rows, columns) = metric.shape("metric")?;
        return Err(Error::shape(
            "metric",
            format!("must be {n}×{n} like A, but is {rows}×{columns}"),
        ));
    }
    let &SphereOptions { method, certify, acceleration, nan_policy, .. } = options;
    let tol = require_positive("tol", options.tol)?;
    let mollifier = require_positive("mollifier", options.mollifier)?;
    let limit = options.max_iter.unwrap_or(20_000 + 100 * n.min(5000));
    let settings =
        Settings { goal, method, certify, tol, limit, acceleration, mollifier, nan_policy };
    let data = SphereArguments { b, radius: Items::scalars("radius", radius), settings };

    // An eigendecomposition needs A as a dense matrix, and so does a metric that differs from item
    // to item.
    let stacked_metric =
        matches!(&options.metric, Some(LinearMap::Dense(metric)) if metric.shape().len() > 2);
    let needs_entries = method == SphereMethod::Eigen || stacked_metric;
    match a {
        LinearMap::Dense(a) => solve_dense(a, options.metric.as_ref(), data, 0),
        LinearMap::Sparse(a) if needs_entries => solve_dense(
            Input::from(&a.to_dense()?).rounded_to(a.epsilon()),
            options.metric.as_ref(),
            data,
            0,
        ),
        LinearMap::Operator(a) if needs_entries => solve_dense(
            Input::from(&entries_of(a)?).rounded_to(f32::EPSILON.into()),
            options.metric.as_ref(),
            data,
            n,
        ),
        LinearMap::Sparse(a) => solve_sparse(a, options.metric.as_ref(), data),
        LinearMap::Operator(a) => solve_operator(a, options.metric.as_ref(), data),
    }
}

/// The error for a metric that is an operator, which cannot be factorised.
fn metric_needs_entries() -> Error {
    Error::invalid("metric", "must be a dense or sparse matrix, not an operator")
}

/// Solves a batch with dense matrices, in parallel. `products` counts the products that were spent
/// on finding the entries of A, and is added to the first item's count.
fn solve_dense(
    a: Input<'_>,
    metric: Option<&LinearMap<'_>>,
    data: SphereArguments<'_>,
    products: usize,
) -> Result<SphereBatch> {
    let filled;
    let metric = match metric {
        None => None,
        Some(LinearMap::Dense(metric)) => Some(metric.clone()),
        Some(LinearMap::Sparse(metric)) => {
            filled = metric.to_dense()?;
            Some(Input::from(&filled).rounded_to(metric.epsilon()))
        }
        Some(LinearMap::Operator(_)) => return Err(metric_needs_entries()),
    };
    let mut matrices = dense::Matrices {
        a: Items::matrices("A", a)?,
        metric: metric.map(|metric| Items::matrices("metric", metric)).transpose()?,
    };
    let mut data = data;
    let batch = Batch::broadcast(
        [&mut matrices.a, &mut data.b, &mut data.radius].into_iter().chain(&mut matrices.metric),
    )?;
    let n = data.b.columns();
    let mut result = collect(&batch, n, |output| {
        batch.run(
            (n + 4).saturating_pow(3),
            output,
            |workspace: &mut dense::DenseSolver, items, output| {
                workspace.solve(&matrices, &data, items, output)
            },
        )
    })?;
    result.matvecs.iter_mut().take(1).for_each(|first| *first += products);
    Ok(result)
}

/// Factorises the metric, if there is one, as a sparse matrix.
fn sparse_metric(metric: Option<&LinearMap<'_>>) -> Result<Option<Metric>> {
    match metric {
        None => Ok(None),
        Some(LinearMap::Sparse(metric)) => Metric::new(metric).map(Some),
        Some(LinearMap::Dense(metric)) => {
            Metric::new(&Items::matrices("metric", metric.clone())?.to_sparse()?).map(Some)
        }
        Some(LinearMap::Operator(_)) => Err(metric_needs_entries()),
    }
}

/// Solves a batch that shares one sparse A, in parallel.
fn solve_sparse(
    a: &SparseMatrix,
    metric: Option<&LinearMap<'_>>,
    mut data: SphereArguments<'_>,
) -> Result<SphereBatch> {
    let batch = Batch::broadcast([&mut data.b, &mut data.radius])?;
    let form = StandardForm::of_sparse(a, sparse_metric(metric)?, data.settings.goal.sign())?;
    let a = form.sparse.as_deref().unwrap_or(a);
    collect(&batch, a.shape().0, |output| {
        batch.run(
            100 * (a.nnz() + 16),
            output,
            |workspace: &mut implicit::ImplicitSolver, items, output| {
                workspace.solve(a, &form, &data, items, output)
            },
        )
    })
}

/// Solves a batch that shares one operator A, on the calling thread.
fn solve_operator(
    a: &dyn Operator,
    metric: Option<&LinearMap<'_>>,
    mut data: SphereArguments<'_>,
) -> Result<SphereBatch> {
    let batch = Batch::broadcast([&mut data.b, &mut data.radius])?;
    let form = StandardForm::of_operator(a, sparse_metric(metric)?, data.settings.goal.sign())?;
    collect(&batch, a.shape().0, |output| {
        batch.run_on_calling_thread(
            output,
            |workspace: &mut implicit::ImplicitSolver, items, output| {
                workspace.solve(a, &form, &data, items, output)
            },
        )
    })
}

/// Allocates the results for vectors of length `n`, and calls `solve` to fill them.
fn collect(
    batch: &Batch,
    n: usize,
    solve: impl FnOnce(SphereOutput<'_>) -> Result<()>,
) -> Result<SphereBatch> {
    let mut x = batch.zeros(&[n])?;
    let mut value = batch.zeros(&[])?;
    let mut multiplier = batch.zeros(&[])?;
    let mut matvecs = batch.zeros(&[])?;
    let mut on_boundary = batch.zeros(&[])?;
    let mut hard_case = batch.zeros(&[])?;
    let mut certified = batch.zeros(&[])?;
    let mut ledger = BatchReport::new(batch)?;
    solve(SphereOutput {
        x: Rows { values: flat(&mut x), width: n },
        value: flat(&mut value),
        multiplier: flat(&mut multiplier),
        on_boundary: flat(&mut on_boundary),
        hard_case: flat(&mut hard_case),
        matvecs: flat(&mut matvecs),
        certified: flat(&mut certified),
        evidence: ledger.entries(),
    })?;
    let BatchReport { status, iterations, optimality } = ledger;
    Ok(SphereBatch {
        x,
        value,
        multiplier,
        on_boundary,
        hard_case,
        matvecs,
        certified,
        status,
        iterations,
        optimality,
    })
}
