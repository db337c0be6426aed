//! Convex sets, Dykstra's method and the nearest correlation matrix.

use std::sync::Arc;

use nearpoint::sets::{self, ConvexSet, CorrelationOptions, DykstraOptions, Scratch, Space};
use nearpoint::{Error, Status};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, counts, frozen, input, per_item, plain, statuses};
use crate::ellipsoid::Ellipsoid;
use crate::matrix::{Matrix, copy_vector};

#[pyclass(frozen, module = "nearpoint._core")]
pub struct Set(pub Arc<dyn ConvexSet>);

/// The facade's wrapper of a user's projection, which returns a clean flat array.
struct Custom {
    project: Py<PyAny>,
    ndim: usize,
}

impl ConvexSet for Custom {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        _: &mut Scratch,
    ) -> nearpoint::Result<Status> {
        Python::attach(|py| {
            copy_vector(
                &self.project.bind(py).call1((PyArray1::from_slice(py, x).reshape(shape)?,))?,
                x,
            )
        })
        .map_err(Error::callback)?;
        Ok(Status::Converged)
    }

    fn space(&self) -> Space {
        Space::Arrays(vec![1; self.ndim])
    }

    fn is_parallel(&self) -> bool {
        false
    }
}

fn build<S: ConvexSet>(
    py: Python<'_>,
    make: impl FnOnce() -> nearpoint::Result<S> + Send,
) -> PyResult<Set> {
    detached(py, make).map(|set| Set(Arc::new(set)))
}

fn shared(sets: &[Bound<'_, Set>]) -> Vec<Arc<dyn ConvexSet>> {
    sets.iter().map(|set| Arc::clone(&set.get().0)).collect()
}

#[pymethods]
impl Set {
    #[staticmethod]
    fn bounds(lower: &Ndarray<'_>, upper: &Ndarray<'_>) -> PyResult<Self> {
        let (py, lower, upper) = (lower.py(), input(lower)?, input(upper)?);
        build(py, || sets::BoxSet::new(lower, upper))
    }

    #[staticmethod]
    fn ball(center: &Ndarray<'_>, radius: f64) -> PyResult<Self> {
        let (py, center) = (center.py(), input(center)?);
        build(py, || sets::Ball::new(center, radius))
    }

    #[staticmethod]
    fn l1_ball(py: Python<'_>, radius: f64) -> PyResult<Self> {
        build(py, || sets::L1Ball::new(radius))
    }

    #[staticmethod]
    fn simplex(py: Python<'_>, total: f64) -> PyResult<Self> {
        build(py, || sets::Simplex::new(total))
    }

    #[staticmethod]
    fn plane(a: &Ndarray<'_>, b: f64, equality: bool) -> PyResult<Self> {
        let (py, a) = (a.py(), input(a)?);
        if equality {
            build(py, || sets::Hyperplane::new(a, b))
        } else {
            build(py, || sets::Halfspace::new(a, b))
        }
    }

    #[staticmethod]
    fn affine(a: Matrix<'_>, b: &Ndarray<'_>) -> PyResult<Self> {
        let (py, a, b) = (b.py(), a.view()?, input(b)?);
        build(py, || sets::Affine::new(a, b))
    }

    #[staticmethod]
    fn polyhedron(a: Matrix<'_>, lower: &Ndarray<'_>, upper: &Ndarray<'_>) -> PyResult<Self> {
        let (py, a, lower, upper) = (lower.py(), a.view()?, input(lower)?, input(upper)?);
        build(py, || sets::Polyhedron::new(a, lower, upper))
    }

    #[staticmethod]
    fn cone(generators: &Ndarray<'_>) -> PyResult<Self> {
        let (py, generators) = (generators.py(), input(generators)?);
        build(py, || sets::Cone::new(generators))
    }

    #[staticmethod]
    fn psd(py: Python<'_>, min_eigenvalue: f64) -> PyResult<Self> {
        build(py, || sets::Psd::new(min_eigenvalue))
    }

    /// A set without parameters.
    #[staticmethod]
    fn named(name: &Bound<'_, PyAny>) -> PyResult<Self> {
        type Maker = fn() -> Arc<dyn ConvexSet>;
        let makers: &[(&str, Maker)] = &[
            ("SecondOrderCone", || Arc::new(sets::SecondOrderCone)),
            ("Monotone", || Arc::new(sets::Monotone)),
            ("Symmetric", || Arc::new(sets::Symmetric)),
            ("UnitDiagonal", || Arc::new(sets::UnitDiagonal)),
            ("DiagonallyDominant", || Arc::new(sets::DiagonallyDominant)),
        ];
        convert::choice("name", name, makers).map(|make| Self(make()))
    }

    #[staticmethod]
    fn ellipsoid(ellipsoid: &Ellipsoid) -> Self {
        Self(Arc::new(ellipsoid.0.clone()))
    }

    #[staticmethod]
    fn custom(project: Py<PyAny>, ndim: usize) -> Self {
        Self(Arc::new(Custom { project, ndim }))
    }

    #[staticmethod]
    fn intersection(py: Python<'_>, members: Vec<Bound<'_, Self>>) -> PyResult<Self> {
        let members = shared(&members);
        build(py, || sets::Intersection::new(members))
    }

    /// The nearest points, or only their distances, and the statuses.
    fn project<'py>(
        &self,
        x: &Ndarray<'py>,
        distance: bool,
        nan_policy: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyTuple>> {
        let (py, x, policy) = (x.py(), input(x)?, convert::nan_policy(nan_policy)?);
        let found = detached(py, || {
            if distance {
                sets::distance(&*self.0, x, policy)
            } else {
                sets::project(&*self.0, x, policy)
            }
        })?;
        (plain(py, found.x)?, statuses(py, found.status)?).into_pyobject(py)
    }

    fn contains<'py>(
        &self,
        x: &Ndarray<'py>,
        tol: f64,
        nan_policy: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, x, policy) = (x.py(), input(x)?, convert::nan_policy(nan_policy)?);
        plain(py, detached(py, || sets::contains(&*self.0, x, tol, policy))?)
    }
}

#[pyfunction]
fn dykstra<'py>(
    x: &Ndarray<'py>,
    members: Vec<Bound<'py, Set>>,
    tol: f64,
    max_iter: Option<usize>,
    nan_policy: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, x, members, mut options) =
        (x.py(), input(x)?, shared(&members), DykstraOptions::default());
    (options.tol, options.max_iter, options.nan_policy) =
        (tol, max_iter, convert::nan_policy(nan_policy)?);
    let found = detached(py, || sets::dykstra(x, &members, &options))?;
    (
        statuses(py, found.status)?,
        counts(py, found.iterations)?,
        per_item(py, found.optimality)?,
        frozen(py, found.x),
        per_item(py, found.distance)?,
        per_item(py, found.lower_bound)?,
        per_item(py, found.violation)?,
    )
        .into_pyobject(py)
}

#[pyfunction]
fn nearest_correlation<'py>(
    c: &Ndarray<'py>,
    weights: Option<&Ndarray<'py>>,
    fixed: Option<&Ndarray<'py>>,
    min_eigenvalue: f64,
    tol: f64,
    max_iter: Option<usize>,
    nan_policy: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, c, mut options) = (c.py(), input(c)?, CorrelationOptions::default());
    (options.weights, options.fixed) =
        (weights.map(input).transpose()?, fixed.map(input).transpose()?);
    (options.min_eigenvalue, options.tol, options.max_iter) = (min_eigenvalue, tol, max_iter);
    options.nan_policy = convert::nan_policy(nan_policy)?;
    let found = detached(py, || sets::nearest_correlation(c, &options))?;
    let (status, iterations) = (statuses(py, found.status)?, counts(py, found.iterations)?);
    (
        status,
        iterations,
        per_item(py, found.optimality)?,
        frozen(py, found.x),
        per_item(py, found.distance)?,
    )
        .into_pyobject(py)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Set>()?;
    module.add_function(wrap_pyfunction!(dykstra, module)?)?;
    module.add_function(wrap_pyfunction!(nearest_correlation, module)?)
}
