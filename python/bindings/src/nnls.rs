//! Nonnegative and bounded least squares.
//!
//! The problem is to minimise Σw(Ax − b)² + ridge·‖Lx‖² + l1·Σx over x ≥ 0, or over
//! lower ≤ x ≤ upper, where w is the option `weights` and L is `smoothing`. `_nnls.py` in the
//! package documents the arguments.

use nearpoint::{Nnls, NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult, RidgeRule};
use numpy::{PyUntypedArray, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::call::detached;
use crate::convert::{self, Ndarray, input};
use crate::matrix::{Matrix, Sparse};
use crate::named::{Fields, Named, array, fields, unknown};
use crate::sets::Rows;

const METHODS: &[(&str, NnlsMethod)] = &[
    ("auto", NnlsMethod::Auto),
    ("active-set", NnlsMethod::ActiveSet),
    ("pivoting", NnlsMethod::Pivoting),
    ("orthogonal", NnlsMethod::Orthogonal),
];

/// Converts the dict of options to the core's type. A rule for choosing the ridge arrives under the
/// name of its Python class.
fn parse<'a>(given: &'a Named<'_>) -> PyResult<NnlsOptions<'a>> {
    let mut options = NnlsOptions::default();
    for (name, value) in given.iter() {
        options = match name {
            "axis" => options.axis(value.extract()?),
            "weights" => options.weights(array(value)?),
            "index" => options.index(array(value)?),
            "total" if value.is_instance_of::<PyUntypedArray>() => options.totals(array(value)?),
            "total" => options.total(value.extract()?),
            "Chi2" => options.rule(RidgeRule::Chi2(value.extract()?)),
            "Discrepancy" => options.rule(RidgeRule::Discrepancy(array(value)?)),
            "LCurve" => options.rule(RidgeRule::LCurve),
            "GCV" => options.rule(RidgeRule::Gcv),
            "smoothing" => match value.cast::<Sparse>() {
                Ok(sparse) => options.smoothing(&sparse.get().0),
                Err(_) => options.smoothing(array(value)?),
            },
            "subject_to" => options.subject_to(&value.cast::<Rows>()?.get().0),
            "l1" => options.l1(array(value)?),
            "ridge" => options.ridge(array(value)?),
            "x0" => options.x0(array(value)?),
            "method" => options.method(convert::choice(name, value, METHODS)?),
            "tol" => options.tol(value.extract()?),
            "max_iter" => options.max_iter(value.extract()?),
            "nan_policy" => options.nan_policy(convert::policy_with_omit(value)?),
            _ => return Err(unknown(name)),
        };
    }
    Ok(options)
}

/// Whether `b` is one vector and no option has a batch axis. Such a call can skip allocating the result
/// arrays of a batch, which is a noticeable cost for one small problem.
fn is_single(b: &Ndarray<'_>, options: &Named<'_>) -> bool {
    let is_batch = |(name, value): (&str, &Bound<'_, PyAny>)| {
        let is_vector = matches!(name, "weights" | "x0");
        value.cast::<PyUntypedArray>().is_ok_and(|array| !is_vector || array.ndim() > 1)
    };
    b.ndim() <= 1 && !options.iter().any(is_batch)
}

/// The result of one problem, as a dict.
fn single_fields(py: Python<'_>, fit: NnlsResult) -> Fields<'_> {
    fields!(py, fit; x, rnorm, ridge, multipliers)
}

/// The result of a batch, as a dict with the same keys.
fn batch_fields(py: Python<'_>, fit: NnlsBatch) -> Fields<'_> {
    fields!(py, fit; x, rnorm, ridge, multipliers)
}

/// Solves over x ≥ 0, for one right-hand side or a batch.
#[pyfunction]
fn nnls<'py>(a: Matrix<'py>, b: &Ndarray<'py>, options: Named<'py>) -> Fields<'py> {
    let py = b.py();
    let single = is_single(b, &options) && !matches!(&a, Matrix::Dense(a) if a.ndim() > 2);
    let a = a.view()?;
    let b = input(b)?;
    let options = parse(&options)?;
    if single {
        single_fields(py, detached(py, || nearpoint::nnls(a, b, &options))?)
    } else {
        batch_fields(py, detached(py, || nearpoint::nnls_batch(a, b, &options))?)
    }
}

/// Minimises ‖Ax − b‖ over x ≥ 0. Where the minimiser is not unique, it returns the one that Lawson
/// and Hanson's program finds, as SciPy does.
#[pyfunction]
fn lawson_hanson<'py>(
    py: Python<'py>,
    a: &Ndarray<'py>,
    b: &Ndarray<'py>,
    max_iter: Option<usize>,
) -> Fields<'py> {
    let a = input(a)?;
    let b = input(b)?;
    single_fields(py, detached(py, || nearpoint::lawson_hanson(a, b, max_iter))?)
}

/// Solves over lower ≤ x ≤ upper.
#[pyfunction]
fn bvls<'py>(
    py: Python<'py>,
    a: Matrix<'py>,
    b: &Ndarray<'py>,
    lower: &Ndarray<'py>,
    upper: &Ndarray<'py>,
    options: Named<'py>,
) -> Fields<'py> {
    let single = is_single(b, &options)
        && !matches!(&a, Matrix::Dense(a) if a.ndim() > 2)
        && lower.ndim().max(upper.ndim()) <= 1;
    let a = a.view()?;
    let b = input(b)?;
    let lower = input(lower)?;
    let upper = input(upper)?;
    let options = parse(&options)?;
    if single {
        single_fields(py, detached(py, || nearpoint::bvls(a, b, lower, upper, &options))?)
    } else {
        batch_fields(py, detached(py, || nearpoint::bvls_batch(a, b, lower, upper, &options))?)
    }
}

/// Solves from AᵀA and Aᵀb, over the `bounds` (lower, upper), or over x ≥ 0 if there are none.
#[pyfunction]
fn nnls_gram<'py>(
    py: Python<'py>,
    ata: &Ndarray<'py>,
    atb: &Ndarray<'py>,
    bounds: Option<(Ndarray<'py>, Ndarray<'py>)>,
    options: Named<'py>,
) -> Fields<'py> {
    let ata = input(ata)?;
    let atb = input(atb)?;
    let options = parse(&options)?;
    let fit = match &bounds {
        None => detached(py, || nearpoint::nnls_gram_batch(ata, atb, &options))?,
        Some((lower, upper)) => {
            let lower = input(lower)?;
            let upper = input(upper)?;
            detached(py, || nearpoint::bvls_gram_batch(ata, atb, lower, upper, &options))?
        }
    };
    fields!(py, fit; x, ridge)
}

/// A matrix that is validated and prepared once, for any number of right-hand sides.
#[pyclass(frozen, name = "Nnls", module = "nearpoint._core")]
struct PreparedNnls(Nnls);

#[pymethods]
impl PreparedNnls {
    #[new]
    fn new(py: Python<'_>, a: Matrix<'_>) -> PyResult<Self> {
        let a = a.view()?;
        detached(py, || Nnls::new(a)).map(Self)
    }

    fn solve<'py>(&self, py: Python<'py>, b: &Ndarray<'py>, options: Named<'py>) -> Fields<'py> {
        let single = is_single(b, &options);
        let b = input(b)?;
        let options = parse(&options)?;
        if single {
            single_fields(py, detached(py, || self.0.solve(b, &options))?)
        } else {
            batch_fields(py, detached(py, || self.0.solve_batch(b, &options))?)
        }
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(nnls, module)?)?;
    module.add_function(wrap_pyfunction!(bvls, module)?)?;
    module.add_function(wrap_pyfunction!(nnls_gram, module)?)?;
    module.add_function(wrap_pyfunction!(lawson_hanson, module)?)?;
    module.add_class::<PreparedNnls>()
}
