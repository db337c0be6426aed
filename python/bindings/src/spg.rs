//! Minimising over a set.

use std::ops::ControlFlow;

use nearpoint::{
    Error, Iteration, Metric, MinimizeMethod, MinimizeOptions, MinimizeResult, Objective,
};
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, frozen, input};
use crate::matrix::{Matrix, call_on_vector};
use crate::sets::Set;

const METHODS: &[(&str, MinimizeMethod)] =
    &[("auto", MinimizeMethod::Auto), ("spg", MinimizeMethod::Spg), ("ispg", MinimizeMethod::Ispg)];

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Options<'py> {
    method: Bound<'py, PyAny>,
    tol: f64,
    max_iter: Option<usize>,
    memory: usize,
    gamma: f64,
    sigma: (f64, f64),
    step_bounds: Option<(f64, f64)>,
    eta: f64,
    beta: f64,
}

impl Options<'_> {
    fn parse(&self) -> PyResult<MinimizeOptions> {
        let mut options = MinimizeOptions::default();
        (options.method, options.tol, options.max_iter) =
            (convert::choice("method", &self.method, METHODS)?, self.tol, self.max_iter);
        (options.memory, options.gamma, options.sigma) = (self.memory, self.gamma, self.sigma);
        (options.step_bounds, options.eta, options.beta) = (self.step_bounds, self.eta, self.beta);
        Ok(options)
    }
}

/// The facade's wrappers of a user's functions, which take and return clean flat arrays.
#[derive(FromPyObject)]
struct Functions {
    value: Py<PyAny>,
    gradient: Py<PyAny>,
    metric: Option<Py<PyAny>>,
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
            let (x, gradient) =
                (PyArray1::from_slice(py, at.x), PyArray1::from_slice(py, at.gradient));
            observe.bind(py).call1((x, at.fun, gradient, at.iterations, at.optimality))?.is_truthy()
        };
        Python::attach(ask)
            .map(|stop| if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            .map_err(Error::callback)
    }
}

fn fields(py: Python<'_>, found: MinimizeResult) -> PyResult<Bound<'_, PyTuple>> {
    let (x, history) = (frozen(py, found.x), frozen(py, found.history));
    (
        found.status as u8,
        found.iterations,
        found.optimality,
        x,
        found.fun,
        found.nfev,
        found.njev,
        found.inner_iterations,
        history,
    )
        .into_pyobject(py)
}

#[pyfunction]
fn minimize<'py>(
    mut functions: Functions,
    x0: &Ndarray<'py>,
    over: &Set,
    options: Options<'py>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, x0, options) = (x0.py(), input(x0)?, options.parse()?);
    fields(py, detached(py, || nearpoint::minimize(&mut functions, x0, &*over.0, &options))?)
}

#[pyfunction]
fn least_squares<'py>(
    a: Matrix<'py>,
    b: &Ndarray<'py>,
    over: &Set,
    x0: Option<&Ndarray<'py>>,
    options: Options<'py>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, a, b, x0, options) =
        (b.py(), a.view()?, input(b)?, x0.map(input).transpose()?, options.parse()?);
    fields(py, detached(py, || nearpoint::least_squares(a, b, &*over.0, x0, &options))?)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(minimize, module)?)?;
    module.add_function(wrap_pyfunction!(least_squares, module)?)
}
