//! Nonnegative least squares. Results are tuples in the order of the facade's fields.

use nearpoint::{Nnls, NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult};
use numpy::PyUntypedArrayMethods;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, counts, frozen, input, statuses};

const METHODS: &[(&str, NnlsMethod)] = &[
    ("auto", NnlsMethod::Auto),
    ("active-set", NnlsMethod::ActiveSet),
    ("pivoting", NnlsMethod::Pivoting),
    ("orthogonal", NnlsMethod::Orthogonal),
];

#[derive(FromPyObject)]
struct Options<'py>(Bound<'py, PyAny>, isize, Option<usize>, Bound<'py, PyAny>);

impl Options<'_> {
    fn parse(&self) -> PyResult<NnlsOptions> {
        let Self(method, axis, max_iter, nan_policy) = self;
        let mut options = NnlsOptions::default();
        options.method = convert::choice("method", method, METHODS)?;
        options.axis = *axis;
        options.max_iter = *max_iter;
        options.nan_policy = convert::nan_policy(nan_policy)?;
        Ok(options)
    }
}

fn one(py: Python<'_>, fit: NnlsResult) -> PyResult<Bound<'_, PyTuple>> {
    (fit.status as u8, fit.iterations, fit.optimality, frozen(py, fit.x), fit.rnorm)
        .into_pyobject(py)
}

fn many(py: Python<'_>, fit: NnlsBatch) -> PyResult<Bound<'_, PyTuple>> {
    let (status, iterations) = (statuses(py, fit.status)?, counts(py, fit.iterations)?);
    (status, iterations, frozen(py, fit.optimality), frozen(py, fit.x), frozen(py, fit.rnorm))
        .into_pyobject(py)
}

#[pyfunction]
fn nnls<'py>(
    a: &Ndarray<'py>,
    b: &Ndarray<'py>,
    options: Options<'py>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, single) = (a.py(), a.ndim() <= 2 && b.ndim() <= 1);
    let (a, b, options) = (input(a)?, input(b)?, options.parse()?);
    if single {
        one(py, detached(py, || nearpoint::nnls(a, b, &options))?)
    } else {
        many(py, detached(py, || nearpoint::nnls_batch(a, b, &options))?)
    }
}

#[pyclass(frozen, name = "Nnls", module = "nearpoint._core")]
struct Prepared(Nnls);

#[pymethods]
impl Prepared {
    #[new]
    fn new(a: &Ndarray<'_>) -> PyResult<Self> {
        let (py, a) = (a.py(), input(a)?);
        detached(py, || Nnls::new(a)).map(Self)
    }

    fn solve<'py>(&self, b: &Ndarray<'py>, options: Options<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let (py, single) = (b.py(), b.ndim() <= 1);
        let (b, options) = (input(b)?, options.parse()?);
        if single {
            one(py, detached(py, || self.0.solve(b, &options))?)
        } else {
            many(py, detached(py, || self.0.solve_batch(b, &options))?)
        }
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(nnls, module)?)?;
    module.add_class::<Prepared>()
}
