//! Ellipsoids, and the distance min ‖x − y‖ over x in one shape and y in another.
//!
//! The second shape is an ellipsoid or a point. `_ellipsoid.py` and `_distance.py` in the package
//! document the arguments.

use nearpoint::{Counterpart, DistanceMethod, DistanceOptions, EllipsoidForm};
use numpy::PyReadonlyArrayDyn;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, input, read_only};
use crate::matrix::Matrix;
use crate::named::{Fields, Named, fields, unknown};

/// An immutable ellipsoid, or a batch of them.
#[pyclass(frozen, module = "nearpoint._core")]
pub struct Ellipsoid(pub nearpoint::Ellipsoid);

#[pymethods]
impl Ellipsoid {
    /// The set center + rotation·diag(semi_axes)·u over ‖u‖ ≤ 1. The rotation defaults to I.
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

    /// The set (x − center)ᵀ cov⁻¹ (x − center) ≤ scale².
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

    /// The set center + factor·u over ‖u‖ ≤ 1.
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

    /// The set (x − center)ᵀ P (x − center) ≤ 1.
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

    /// The set ½xᵀAx + bᵀx + alpha ≤ 0.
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

    /// The shape of the batch, which is `()` for one ellipsoid.
    fn shape<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        PyTuple::new(py, self.0.shape())
    }

    fn center<'py>(&self, py: Python<'py>) -> Bound<'py, PyAny> {
        read_only(py, self.0.center().to_owned())
    }

    fn semi_axes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        Ok(read_only(py, detached(py, || Ok(self.0.semi_axes()?.to_owned()))?))
    }

    fn rotation<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        Ok(read_only(py, detached(py, || self.0.rotation())?))
    }

    /// A batch with the shape of `items`, whose entries are row-major indices into this batch.
    fn select(&self, py: Python<'_>, items: PyReadonlyArrayDyn<'_, usize>) -> PyResult<Self> {
        let items = items.as_array();
        detached(py, || self.0.select(items)).map(Self)
    }
}

impl Ellipsoid {
    /// Constructs the ellipsoids that `form` describes, without the GIL.
    fn build<'a>(
        nan_policy: &Bound<'_, PyAny>,
        form: impl FnOnce() -> EllipsoidForm<'a> + Send,
    ) -> PyResult<Self> {
        let policy = convert::nan_policy(nan_policy)?;
        detached(nan_policy.py(), || nearpoint::Ellipsoid::new(form(), policy)).map(Self)
    }
}

/// Reads the second shape of a pair, which is an [`Ellipsoid`] or an array of points.
fn counterpart<'a>(second: &'a Bound<'_, PyAny>) -> PyResult<Counterpart<'a>> {
    match second.cast::<Ellipsoid>() {
        Ok(ellipsoid) => Ok(Counterpart::Ellipsoid(&ellipsoid.get().0)),
        Err(_) => input(second.cast()?).map(Counterpart::Points),
    }
}

/// Converts the dict of options to the core's type.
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

/// The distance and the closest points of each pair. If `signed`, shapes that overlap get minus
/// their penetration depth in place of zero.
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

/// Whether the two shapes of each pair have a point in common.
#[pyfunction]
fn intersects<'py>(
    first: &Ellipsoid,
    second: &Bound<'py, PyAny>,
    options: Named<'py>,
) -> PyResult<Bound<'py, PyAny>> {
    let py = second.py();
    let second = counterpart(second)?;
    let options = parse(&options)?;
    convert::array_or_scalar(
        py,
        detached(py, || nearpoint::intersects_batch(&first.0, second, &options))?,
    )
}

/// The indices i < j of the pairs at a distance of at most `within`, as an array of shape (k, 2).
#[pyfunction]
fn close_pairs<'py>(
    py: Python<'py>,
    ellipsoids: &Ellipsoid,
    within: f64,
    options: Named<'py>,
) -> PyResult<Bound<'py, PyAny>> {
    let options = parse(&options)?;
    let pairs = detached(py, || nearpoint::close_pairs(&ellipsoids.0, within, &options))?;
    convert::array_or_scalar(py, convert::map_elements(pairs.into_dyn(), |index| index as isize))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Ellipsoid>()?;
    module.add_function(wrap_pyfunction!(distance, module)?)?;
    module.add_function(wrap_pyfunction!(intersects, module)?)?;
    module.add_function(wrap_pyfunction!(close_pairs, module)?)
}
