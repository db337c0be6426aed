//! Minimising over a set.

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
            let x = PyArray1::from_slice(py, at.x);
            let gradient = PyArray1::from_slice(py, at.gradient);
            observe.bind(py).call1((x, at.fun, gradient, at.iterations, at.optimality))?.is_truthy()
        };
        Python::attach(ask)
            .map(|stop| if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            .map_err(Error::callback)
    }
}

fn result(py: Python<'_>, found: MinimizeResult) -> Fields<'_> {
    fields!(py, found; x, fun, nfev, njev, inner_iterations, history)
}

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
    result(py, detached(py, || nearpoint::minimize(&mut functions, x0, &*over.0, &options))?)
}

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
    result(py, detached(py, || nearpoint::least_squares(a, b, &*over.0, x0, &options))?)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(minimize, module)?)?;
    module.add_function(wrap_pyfunction!(least_squares, module)?)
}
