//! Optimisation of the quadratic ½xᵀAx + bᵀx on the sphere ‖x‖ = radius or the ball ‖x‖ ≤ radius.
//!
//! With the option `metric` = M, the norm is √(xᵀMx). `_sphere.py` in the package documents the
//! arguments.

use nearpoint::{Acceleration, SphereMethod, SphereOptions};
use pyo3::prelude::*;

use crate::call::detached;
use crate::convert::{self, Ndarray, input};
use crate::matrix::Matrix;
use crate::named::{Fields, Named, fields, unknown};

const METHODS: &[(&str, SphereMethod)] = &[
    ("auto", SphereMethod::Auto),
    ("eigen", SphereMethod::Eigen),
    ("lanczos", SphereMethod::Lanczos),
    ("gradient", SphereMethod::Gradient),
];
const ACCELERATIONS: &[(&str, Acceleration)] =
    &[("extrapolation", Acceleration::Extrapolation), ("subspace", Acceleration::Subspace)];

/// Converts the dict of options to the core's type, except for `metric`. The options only borrow
/// that matrix, so the caller extracts it and keeps it alive.
fn parse(given: &Named<'_>) -> PyResult<SphereOptions<'static>> {
    let mut options = SphereOptions::default();
    for (name, value) in given.iter() {
        options = match name {
            "metric" => options,
            "method" => options.method(convert::choice(name, value, METHODS)?),
            "certify" => options.certify(value.extract()?),
            "tol" => options.tol(value.extract()?),
            "max_iter" => options.max_iter(value.extract()?),
            "acceleration" if value.is_none() => options.acceleration(Acceleration::None),
            "acceleration" => options.acceleration(convert::choice(name, value, ACCELERATIONS)?),
            "mollifier" => options.mollifier(value.extract()?),
            "nan_policy" => options.nan_policy(convert::nan_policy(value)?),
            _ => return Err(unknown(name)),
        };
    }
    Ok(options)
}

/// Lets the options be borrowed by a closure that runs without the GIL. They are not `Sync`
/// themselves, because their metric may be any operator.
struct SyncOptions<'a>(SphereOptions<'a>);

// SAFETY: the closure runs on the calling thread. PyO3 requires it to be `Send` only to keep out
// references that need the GIL. The only Python data that these options refer to is a `MatrixView`
// matrix, which is `Send` itself.
unsafe impl Sync for SyncOptions<'_> {}

/// Solves the problem that `goal` names: "minimize_on_sphere", "maximize_on_sphere", or otherwise
/// the trust-region subproblem, which is the minimum over the ball.
#[pyfunction]
fn sphere<'py>(
    py: Python<'py>,
    goal: &str,
    a: Matrix<'py>,
    b: &Ndarray<'py>,
    radius: &Ndarray<'py>,
    options: Named<'py>,
) -> Fields<'py> {
    let a = a.view()?;
    let b = input(b)?;
    let radius = input(radius)?;
    let metric =
        options.find("metric").map(|metric| metric.extract::<Matrix<'py>>()).transpose()?;
    let metric = metric.as_ref().map(Matrix::view).transpose()?;
    let mut options: SphereOptions<'_> = parse(&options)?;
    options.metric = metric.map(Into::into);
    let options = &SyncOptions(options);
    let best = detached(py, move || {
        let SyncOptions(options) = options;
        match goal {
            "minimize_on_sphere" => nearpoint::minimize_on_sphere_batch(a, b, radius, options),
            "maximize_on_sphere" => nearpoint::maximize_on_sphere_batch(a, b, radius, options),
            _ => nearpoint::trust_region_batch(a, b, radius, options),
        }
    })?;
    fields!(py, best; x, value, multiplier, on_boundary, hard_case, matvecs, certified)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(sphere, module)?)
}
