//! Ellipsoids and their distances.

use nearpoint::{Counterpart, DistanceMethod, DistanceOptions, EllipsoidForm};
use numpy::PyReadonlyArrayDyn;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, frozen, input};
use crate::matrix::Matrix;
use crate::named::{Fields, Named, fields, unknown};

#[pyclass(frozen, module = "nearpoint._core")]
pub struct Ellipsoid(pub nearpoint::Ellipsoid);

#[pymethods]
impl Ellipsoid {
    #[staticmethod]
    fn from_axes(
        center: &Ndarray<'_>,
        semi_axes: &Ndarray<'_>,
        rotation: Option<&Ndarray<'_>>,
        nan_policy: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let center = input(center)?;
        let semi_axes = input(semi_axes)?;
        let rotation = rotation.map(input).transpose()?;
        Self::build(nan_policy, || EllipsoidForm::Axes { center, semi_axes, rotation })
    }

    #[staticmethod]
    fn from_covariance(
        center: &Ndarray<'_>,
        cov: &Ndarray<'_>,
        scale: &Ndarray<'_>,
        nan_policy: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let center = input(center)?;
        let cov = input(cov)?;
        let scale = input(scale)?;
        Self::build(nan_policy, || EllipsoidForm::Covariance { center, cov, scale })
    }

    #[staticmethod]
    fn from_factor(
        center: &Ndarray<'_>,
        factor: &Ndarray<'_>,
        nan_policy: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let center = input(center)?;
        let factor = input(factor)?;
        Self::build(nan_policy, || EllipsoidForm::Factor { center, factor })
    }

    #[staticmethod]
    fn from_precision(
        center: &Ndarray<'_>,
        p: &Ndarray<'_>,
        nan_policy: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let center = input(center)?;
        let p = input(p)?;
        Self::build(nan_policy, || EllipsoidForm::Precision { center, p })
    }

    #[staticmethod]
    fn from_quadratic(
        a: Matrix<'_>,
        b: &Ndarray<'_>,
        alpha: &Ndarray<'_>,
        nan_policy: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let a = a.view()?;
        let b = input(b)?;
        let alpha = input(alpha)?;
        Self::build(nan_policy, || EllipsoidForm::Quadratic { a: a.into(), b, alpha })
    }

    fn dimension(&self) -> usize {
        self.0.dimension()
    }

    fn shape<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        PyTuple::new(py, self.0.shape())
    }

    fn center<'py>(&self, py: Python<'py>) -> Bound<'py, PyAny> {
        frozen(py, self.0.center().to_owned())
    }

    fn semi_axes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        Ok(frozen(py, detached(py, || Ok(self.0.semi_axes()?.to_owned()))?))
    }

    fn rotation<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        Ok(frozen(py, detached(py, || self.0.rotation())?))
    }

    fn select(&self, py: Python<'_>, items: PyReadonlyArrayDyn<'_, usize>) -> PyResult<Self> {
        let items = items.as_array();
        detached(py, || self.0.select(items)).map(Self)
    }
}

impl Ellipsoid {
    fn build<'a>(
        nan_policy: &Bound<'_, PyAny>,
        form: impl FnOnce() -> EllipsoidForm<'a> + Send,
    ) -> PyResult<Self> {
        let policy = convert::nan_policy(nan_policy)?;
        detached(nan_policy.py(), || nearpoint::Ellipsoid::new(form(), policy)).map(Self)
    }
}

fn counterpart<'a>(second: &'a Bound<'_, PyAny>) -> PyResult<Counterpart<'a>> {
    match second.cast::<Ellipsoid>() {
        Ok(ellipsoid) => Ok(Counterpart::Ellipsoid(&ellipsoid.get().0)),
        Err(_) => input(second.cast()?).map(Counterpart::Points),
    }
}

fn parse(given: &Named<'_>) -> PyResult<DistanceOptions> {
    const METHODS: &[(&str, DistanceMethod)] =
        &[("auto", DistanceMethod::Auto), ("balls", DistanceMethod::Balls)];
    given.iter().try_fold(DistanceOptions::default(), |options, (name, value)| {
        Ok(match name {
            "method" => options.method(convert::choice(name, value, METHODS)?),
            "tol" => options.tol(value.extract()?),
            "max_iter" => options.max_iter(value.extract()?),
            "nan_policy" => options.nan_policy(convert::nan_policy(value)?),
            _ => return Err(unknown(name)),
        })
    })
}

#[pyfunction]
fn distance<'py>(
    first: &Ellipsoid,
    second: &Bound<'py, PyAny>,
    signed: bool,
    options: Named<'py>,
) -> Fields<'py> {
    let py = second.py();
    let second = counterpart(second)?;
    let options = parse(&options)?;
    let measure = if signed { nearpoint::signed_distance_batch } else { nearpoint::distance_batch };
    let found = detached(py, || measure(&first.0, second, &options))?;
    fields!(py, found; distance, x, y, normal, intersecting, lower_bound)
}

#[pyfunction]
fn intersects<'py>(
    first: &Ellipsoid,
    second: &Bound<'py, PyAny>,
    options: Named<'py>,
) -> PyResult<Bound<'py, PyAny>> {
    let py = second.py();
    let second = counterpart(second)?;
    let options = parse(&options)?;
    convert::plain(py, detached(py, || nearpoint::intersects_batch(&first.0, second, &options))?)
}

#[pyfunction]
fn close_pairs<'py>(
    py: Python<'py>,
    ellipsoids: &Ellipsoid,
    within: f64,
    options: Named<'py>,
) -> PyResult<Bound<'py, PyAny>> {
    let options = parse(&options)?;
    let pairs = detached(py, || nearpoint::close_pairs(&ellipsoids.0, within, &options))?;
    convert::plain(py, convert::recast(pairs.into_dyn(), |index| index as isize))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Ellipsoid>()?;
    module.add_function(wrap_pyfunction!(distance, module)?)?;
    module.add_function(wrap_pyfunction!(intersects, module)?)?;
    module.add_function(wrap_pyfunction!(close_pairs, module)?)
}
