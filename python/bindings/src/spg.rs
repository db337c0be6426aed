//! Minimisation of a smooth function f(x), or of ‖AX − B‖², over a convex set.
//!
//! The methods are limited-memory BFGS and the spectral projected gradient method (SPG), with exact
//! or inexact projections. `_spg.py` in the package documents the arguments.

use std::ops::ControlFlow;

use nearpoint::{
    Error, Iteration, Metric, MinimizeMethod, MinimizeOptions, MinimizeResult, Objective,
};
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::call::detached;
use crate::convert::{self, Ndarray, input};
use crate::matrix::{Matrix, call_on_vector};
use crate::named::{Fields, Named, fields, unknown};
use crate::sets::Set;

const METHODS: &[(&str, MinimizeMethod)] = &[
    ("auto", MinimizeMethod::Auto),
    ("lbfgs", MinimizeMethod::Lbfgs),
    ("spg", MinimizeMethod::Spg),
    ("ispg", MinimizeMethod::Ispg),
];

/// Converts the dict of options to the core's type.
fn parse(given: &Named<'_>) -> PyResult<MinimizeOptions> {
    given.iter().try_fold(MinimizeOptions::default(), |options, (name, value)| {
        Ok(match name {
            "method" => options.method(convert::choice(name, value, METHODS)?),
            "tol" => options.tol(value.extract()?),
            "max_iter" => options.max_iter(value.extract()?),
            "memory" => options.memory(value.extract()?),
            "gamma" => options.gamma(value.extract()?),
            "sigma" => options.sigma(value.extract()?),
            "step_bounds" => options.step_bounds(value.extract()?),
            "eta" => options.eta(value.extract()?),
            "beta" => options.beta(value.extract()?),
            _ => return Err(unknown(name)),
        })
    })
}

/// The objective, read from the attributes of the package's `Functions`. Each function gets a flat
/// copy of x, and the package has already checked the type and shape of what it returns.
#[derive(FromPyObject)]
struct Functions {
    /// Returns f(x).
    value: Py<PyAny>,
    /// Returns ∇f(x), as a contiguous float64 vector.
    gradient: Py<PyAny>,
    /// Returns a positive definite approximation of the Hessian at x, or its diagonal.
    metric: Option<Py<PyAny>>,
    /// Called after each step with (x, f(x), ∇f(x), iterations, optimality). Returns true to stop.
    observe: Option<Py<PyAny>>,
}

impl Objective for Functions {
    fn value(&mut self, x: &[f64]) -> nearpoint::Result<f64> {
        Python::attach(|py| {
            self.value.bind(py).call1((PyArray1::from_slice(py, x),))?.extract::<f64>()
        })
        .map_err(Error::callback)
    }

    fn gradient(&mut self, x: &[f64], out: &mut [f64]) -> nearpoint::Result<()> {
        call_on_vector(&self.gradient, x, out)
    }

    fn metric(&mut self, x: &[f64]) -> nearpoint::Result<Option<Metric>> {
        let Some(metric) = &self.metric else { return Ok(None) };
        let evaluate = |py: Python<'_>| -> PyResult<Metric> {
            let returned = metric.bind(py).call1((PyArray1::from_slice(py, x),))?;
            match returned.extract::<PyReadonlyArray1<'_, f64>>() {
                Ok(diagonal) => Ok(Metric::Diagonal(diagonal.as_array().to_owned())),
                Err(_) => Ok(Metric::Dense(
                    returned.extract::<PyReadonlyArray2<'_, f64>>()?.as_array().to_owned(),
                )),
            }
        };
        Python::attach(evaluate).map(Some).map_err(Error::callback)
    }

    fn observe(&mut self, at: Iteration<'_>) -> nearpoint::Result<ControlFlow<()>> {
        let Some(observe) = &self.observe else { return Ok(ControlFlow::Continue(())) };
        let ask = |py: Python<'_>| {
            let x = PyArray1::from_slice(py, at.x);
            let gradient = PyArray1::from_slice(py, at.gradient);
            observe.bind(py).call1((x, at.fun, gradient, at.iterations, at.optimality))?.is_truthy()
        };
        Python::attach(ask)
            .map(|stop| if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            .map_err(Error::callback)
    }
}

/// The result of a minimisation, as a dict.
fn result_fields(py: Python<'_>, found: MinimizeResult) -> Fields<'_> {
    fields!(py, found; x, fun, nfev, njev, inner_iterations, history)
}

/// Minimises the function over the set, from `x0`. Each evaluation takes the GIL again.
#[pyfunction]
fn minimize<'py>(
    mut functions: Functions,
    x0: &Ndarray<'py>,
    over: &Set,
    options: Named<'py>,
) -> Fields<'py> {
    let py = x0.py();
    let x0 = input(x0)?;
    let options = parse(&options)?;
    result_fields(py, detached(py, || nearpoint::minimize(&mut functions, x0, &*over.0, &options))?)
}

/// Minimises ‖AX − B‖² over the set.
#[pyfunction]
fn least_squares<'py>(
    a: Matrix<'py>,
    b: &Ndarray<'py>,
    over: &Set,
    x0: Option<&Ndarray<'py>>,
    options: Named<'py>,
) -> Fields<'py> {
    let py = b.py();
    let a = a.view()?;
    let b = input(b)?;
    let x0 = x0.map(input).transpose()?;
    let options = parse(&options)?;
    result_fields(py, detached(py, || nearpoint::least_squares(a, b, &*over.0, x0, &options))?)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(minimize, module)?)?;
    module.add_function(wrap_pyfunction!(least_squares, module)?)
}
