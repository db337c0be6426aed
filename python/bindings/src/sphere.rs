//! Quadratics on spheres and balls.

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

/// Options can hold any operator, and so are not `Sync`.
struct Detachable<'a>(SphereOptions<'a>);

// SAFETY: detaching stays on the calling thread, and asks for `Send` only to keep references to
// Python's objects out. These options hold none but a `Detached` matrix, which is `Send` itself.
unsafe impl Sync for Detachable<'_> {}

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
    let options = &Detachable(options);
    let best = detached(py, move || {
        let Detachable(options) = options;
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
