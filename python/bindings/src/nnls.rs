//! Least squares on cones and boxes. Results are tuples in the order of the facade's fields.

use nearpoint::{Nnls, NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult};
use numpy::PyUntypedArrayMethods;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, counts, frozen, input, per_item, statuses};
use crate::matrix::Matrix;

const METHODS: &[(&str, NnlsMethod)] = &[
    ("auto", NnlsMethod::Auto),
    ("active-set", NnlsMethod::ActiveSet),
    ("pivoting", NnlsMethod::Pivoting),
    ("orthogonal", NnlsMethod::Orthogonal),
];

type Name<'py> = Bound<'py, PyAny>;

/// Those that every call has, and then the rarer ones: total, ridge, x0 and tol.
#[derive(FromPyObject)]
struct Options<'py>(
    Name<'py>,
    isize,
    Option<usize>,
    Name<'py>,
    Option<(Option<f64>, Ndarray<'py>, Option<Ndarray<'py>>, f64)>,
);

impl Options<'_> {
    /// The options, and whether they have no batch axes.
    fn parse(&self) -> PyResult<(NnlsOptions<'_>, bool)> {
        let (Self(method, axis, max_iter, nan_policy, extras), mut options) =
            (self, NnlsOptions::default());
        (options.method, options.nan_policy) =
            (convert::choice("method", method, METHODS)?, convert::nan_policy(nan_policy)?);
        (options.axis, options.max_iter) = (*axis, *max_iter);
        let Some((total, ridge, x0, tol)) = extras else { return Ok((options, true)) };
        (options.total, options.ridge, options.x0, options.tol) =
            (*total, input(ridge)?, x0.as_ref().map(input).transpose()?, *tol);
        Ok((options, ridge.ndim() == 0 && x0.as_ref().is_none_or(|x0| x0.ndim() <= 1)))
    }
}

fn one(py: Python<'_>, fit: NnlsResult) -> PyResult<Bound<'_, PyTuple>> {
    (fit.status as u8, fit.iterations, fit.optimality, frozen(py, fit.x), fit.rnorm)
        .into_pyobject(py)
}

fn many(py: Python<'_>, fit: NnlsBatch) -> PyResult<Bound<'_, PyTuple>> {
    let (status, iterations) = (statuses(py, fit.status)?, counts(py, fit.iterations)?);
    (status, iterations, per_item(py, fit.optimality)?, frozen(py, fit.x), per_item(py, fit.rnorm)?)
        .into_pyobject(py)
}

#[pyfunction]
fn nnls<'py>(
    a: Matrix<'py>,
    b: &Ndarray<'py>,
    options: Options<'py>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, single) = (b.py(), b.ndim() <= 1 && !matches!(&a, Matrix::Dense(a) if a.ndim() > 2));
    let (a, b, (options, unbatched)) = (a.view()?, input(b)?, options.parse()?);
    // One small problem is worth sparing the arrays of a batch.
    if single && unbatched {
        one(py, detached(py, || nearpoint::nnls(a, b, &options))?)
    } else {
        many(py, detached(py, || nearpoint::nnls_batch(a, b, &options))?)
    }
}

#[pyfunction]
fn lawson_hanson<'py>(
    a: &Ndarray<'py>,
    b: &Ndarray<'py>,
    max_iter: Option<usize>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, a, b) = (b.py(), input(a)?, input(b)?);
    one(py, detached(py, || nearpoint::lawson_hanson(a, b, max_iter))?)
}

#[pyfunction]
fn bvls<'py>(
    a: Matrix<'py>,
    b: &Ndarray<'py>,
    lower: &Ndarray<'py>,
    upper: &Ndarray<'py>,
    options: Options<'py>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, a, b, (options, _)) = (b.py(), a.view()?, input(b)?, options.parse()?);
    let (lower, upper) = (input(lower)?, input(upper)?);
    many(py, detached(py, || nearpoint::bvls_batch(a, b, lower, upper, &options))?)
}

#[pyfunction]
fn nnls_gram<'py>(
    ata: &Ndarray<'py>,
    atb: &Ndarray<'py>,
    options: Options<'py>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, ata, atb, (options, _)) = (ata.py(), input(ata)?, input(atb)?, options.parse()?);
    many(py, detached(py, || nearpoint::nnls_gram_batch(ata, atb, &options))?)
}

#[pyclass(frozen, name = "Nnls", module = "nearpoint._core")]
struct Prepared(Nnls);

#[pymethods]
impl Prepared {
    #[new]
    fn new(py: Python<'_>, a: Matrix<'_>) -> PyResult<Self> {
        let a = a.view()?;
        detached(py, || Nnls::new(a)).map(Self)
    }

    fn solve<'py>(&self, b: &Ndarray<'py>, options: Options<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let (py, single) = (b.py(), b.ndim() <= 1);
        let (b, (options, unbatched)) = (input(b)?, options.parse()?);
        if single && unbatched {
            one(py, detached(py, || self.0.solve(b, &options))?)
        } else {
            many(py, detached(py, || self.0.solve_batch(b, &options))?)
        }
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(nnls, module)?)?;
    module.add_function(wrap_pyfunction!(bvls, module)?)?;
    module.add_function(wrap_pyfunction!(nnls_gram, module)?)?;
    module.add_function(wrap_pyfunction!(lawson_hanson, module)?)?;
    module.add_class::<Prepared>()
}
