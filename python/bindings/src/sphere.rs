//! Quadratics on spheres and balls.

use nearpoint::{Acceleration, SphereMethod, SphereOptions};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, counts, frozen, input, per_item, statuses};
use crate::matrix::Matrix;

const METHODS: &[(&str, SphereMethod)] = &[
    ("auto", SphereMethod::Auto),
    ("eigen", SphereMethod::Eigen),
    ("lanczos", SphereMethod::Lanczos),
    ("gradient", SphereMethod::Gradient),
];
const ACCELERATIONS: &[(&str, Acceleration)] =
    &[("extrapolation", Acceleration::Extrapolation), ("subspace", Acceleration::Subspace)];

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Options<'py> {
    metric: Option<Matrix<'py>>,
    method: Bound<'py, PyAny>,
    certify: bool,
    tol: f64,
    max_iter: Option<usize>,
    acceleration: Option<Bound<'py, PyAny>>,
    mollifier: f64,
    nan_policy: Bound<'py, PyAny>,
}

#[pyfunction]
fn sphere<'py>(
    goal: &str,
    a: Matrix<'py>,
    b: &Ndarray<'py>,
    radius: &Ndarray<'py>,
    given: Options<'py>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, a, b, radius) = (b.py(), a.view()?, input(b)?, input(radius)?);
    let metric = given.metric.as_ref().map(Matrix::view).transpose()?;
    let (method, nan_policy) = (
        convert::choice("method", &given.method, METHODS)?,
        convert::nan_policy(&given.nan_policy)?,
    );
    let acceleration = given.acceleration.as_ref().map_or(Ok(Acceleration::None), |name| {
        convert::choice("acceleration", name, ACCELERATIONS)
    })?;
    let Options { certify, tol, max_iter, mollifier, .. } = given;
    let best = detached(py, || {
        let mut options = SphereOptions::default();
        (options.metric, options.method, options.certify, options.tol) =
            (metric.map(Into::into), method, certify, tol);
        (options.max_iter, options.acceleration, options.mollifier, options.nan_policy) =
            (max_iter, acceleration, mollifier, nan_policy);
        match goal {
            "minimize_on_sphere" => nearpoint::minimize_on_sphere_batch(a, b, radius, &options),
            "maximize_on_sphere" => nearpoint::maximize_on_sphere_batch(a, b, radius, &options),
            _ => nearpoint::trust_region_batch(a, b, radius, &options),
        }
    })?;
    (
        statuses(py, best.status)?,
        counts(py, best.iterations)?,
        per_item(py, best.optimality)?,
        frozen(py, best.x),
        per_item(py, best.value)?,
        per_item(py, best.multiplier)?,
        per_item(py, best.on_boundary)?,
        per_item(py, best.hard_case)?,
        counts(py, best.matvecs)?,
        per_item(py, best.certified)?,
    )
        .into_pyobject(py)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(sphere, module)?)
}
