//! Least squares over a polyhedron, which needs no iteration.

use super::{MinimizeMethod, MinimizeOptions, MinimizeResult};
use crate::sets::applied::empty_set;
use crate::sets::set::Form;
use crate::sets::{ConvexSet, Space, linear_rows};
use crate::{Error, Input, LinearMap, NnlsOptions, Result, Status};

/// The unknowns, and the entries of A, up to which dense factors are worth their cost.
const MOST_UNKNOWNS: usize = 400;
const MOST_ENTRIES: usize = 1 << 22;
/// The same for a set whose every projection would be a solve as well. A sparse A then has no limit.
const MOST_FOR_DEAR_SETS: usize = 2000;

/// `None` if the problem is left to the projected gradient method, which also raises the errors.
/// The value at the start is left for the caller to fill in.
pub(super) fn solve_directly(
    a: &LinearMap<'_>,
    b: &Input<'_>,
    over: &dyn ConvexSet,
    options: &MinimizeOptions,
) -> Result<Option<MinimizeResult>> {
    options.check()?;
    let (m, n) = a.shape("A")?;
    let is_dear = matches!(over.space(), Space::Vectors(Some(_)))
        && !matches!(over.form(), Form::Plane { .. });
    let is_small = n <= MOST_UNKNOWNS && m.saturating_mul(n) <= MOST_ENTRIES;
    let is_worth_it =
        is_small || (is_dear && (n <= MOST_FOR_DEAR_SETS || matches!(a, LinearMap::Sparse(_))));
    let is_plain = options.method == MinimizeMethod::Auto
        && b.shape().len() == 1
        && !matches!(a, LinearMap::Operator(_));
    let Some(Ok(rows)) = (is_worth_it && is_plain).then(|| linear_rows(over, n)) else {
        return Ok(None);
    };
    let mut settings = NnlsOptions::default().subject_to(&rows);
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
