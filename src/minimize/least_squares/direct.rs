//! min ‖AX − B‖² over a polyhedral set, in one call of the constrained least-squares solver.

use ndarray::{Array2, aview1};

use crate::batch::{Items, read_whole, shaped};
use crate::minimize::{MinimizeMethod, MinimizeOptions, MinimizeResult};
use crate::sets::applied::empty_set;
use crate::sets::{ConvexSet, LinearRows, linear_rows};
use crate::{Error, Input, LinearMap, NnlsOptions, Result, Status};

/// The unknowns, and the entries of A, up to which dense factors are worth their cost.
const MOST_UNKNOWNS: usize = 400;
const MOST_FOR_MATRICES: usize = 200;
const MOST_ENTRIES: usize = 1 << 22;
/// The same for a set whose every projection would be a solve as well. A sparse A then has no limit.
const MOST_FOR_COSTLY_SETS: usize = 2000;

/// `None` if the problem is left to the projected gradient method, which also raises the errors.
/// The value at the start is left for the caller to fill in.
pub(crate) fn solve_directly(
    a: &LinearMap<'_>,
    b: &Input<'_>,
    over: &dyn ConvexSet,
    options: &MinimizeOptions,
) -> Result<Option<MinimizeResult>> {
    options.check()?;
    let (m, n) = a.shape("A")?;
    if let &[_, width] = b.shape() {
        return solve_flattened(a, b, width, over, options);
    }
    let is_small = n <= MOST_UNKNOWNS && m.saturating_mul(n) <= MOST_ENTRIES;
    let is_worth_it = is_small
        || (over.is_costly() && (n <= MOST_FOR_COSTLY_SETS || matches!(a, LinearMap::Sparse(_))));
    let is_plain = options.method == MinimizeMethod::Auto && !matches!(a, LinearMap::Operator(_));
    let Some(Ok(rows)) = (is_worth_it && is_plain).then(|| linear_rows(over, n)) else {
        return Ok(None);
    };
    solve(a, b, &rows, options)
}

/// For a matrix X, each of whose rows is in the set: its entries are one vector, and A is A ⊗ I.
fn solve_flattened(
    a: &LinearMap<'_>,
    b: &Input<'_>,
    width: usize,
    over: &dyn ConvexSet,
    options: &MinimizeOptions,
) -> Result<Option<MinimizeResult>> {
    let (m, n) = a.shape("A")?;
    let unknowns = n.saturating_mul(width);
    if options.method != MinimizeMethod::Auto
        || unknowns > MOST_FOR_MATRICES
        || (m * width).saturating_mul(unknowns) > MOST_ENTRIES
    {
        return Ok(None);
    }
    let Ok(of_row) = linear_rows(over, width) else { return Ok(None) };
    let (of_row, bounds) = of_row.finish()?;
    let mut rows = LinearRows::new(unknowns);
    for (j, (i, [lower, upper])) in
        (0..n).flat_map(|j| bounds.iter().copied().enumerate().map(move |row| (j, row)))
    {
        rows.add(of_row.row_entries(i).map(|(k, value)| (j * width + k, value)), lower, upper);
    }
    let entries = match a {
        LinearMap::Dense(a) => Items::matrices("A", a.clone())?.single()?.to_vec(0)?,
        LinearMap::Sparse(a) => a.to_dense()?.into_iter().collect(),
        LinearMap::Operator(_) => return Ok(None),
    };
    let spread = Array2::from_shape_fn((m * width, unknowns), |(i, j)| {
        if i % width == j % width { entries[i / width * n + j / width] } else { 0.0 }
    });
    let b = read_whole("B", b.clone())?;
    let found = solve(&(&spread).into(), &aview1(&b).into(), &rows, options)?;
    found
        .map(|found| {
            Ok(MinimizeResult {
                x: shaped(found.x.iter().copied().collect(), &[n, width], &[])?,
                ..found
            })
        })
        .transpose()
}

/// `None` unless the solver converges.
fn solve(
    a: &LinearMap<'_>,
    b: &Input<'_>,
    rows: &LinearRows,
    options: &MinimizeOptions,
) -> Result<Option<MinimizeResult>> {
    let mut settings = NnlsOptions::default().subject_to(rows);
    settings.max_iter = options.max_iter;
    let fit = match crate::bvls(a.clone(), b.clone(), f64::NEG_INFINITY, f64::INFINITY, &settings) {
        Err(Error::NonFinite { .. } | Error::Shape { .. }) => return Ok(None),
        other => other?,
    };
    let fun = fit.rnorm * fit.rnorm;
    match fit.status {
        Status::Infeasible => Err(empty_set()),
        Status::Converged => Ok(Some(MinimizeResult {
            x: fit.x.into_dyn(),
            fun,
            nfev: 2,
            njev: 1,
            inner_iterations: fit.iterations,
            iterations: 1,
            history: vec![f64::NAN, fun].into(),
            status: fit.status,
            optimality: fit.optimality,
        })),
        _ => Ok(None),
    }
}
