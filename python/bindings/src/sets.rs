//! Convex sets, Dykstra's method and the nearest correlation matrix.

use std::sync::Arc;

use nearpoint::sets::{
    self, ConvexSet, CorrelationOptions, DykstraOptions, PerItem, Scratch, Space,
};
use nearpoint::{Error, Status};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, input, plain};
use crate::ellipsoid::Ellipsoid;
use crate::matrix::{Matrix, copy_vector};
use crate::named::{Field, Fields, Named, array, fields, unknown};

#[pyclass(frozen, module = "nearpoint._core")]
pub struct Set(pub Arc<dyn ConvexSet>);

#[pyclass(frozen, module = "nearpoint._core")]
pub struct Rows(pub sets::LinearRows);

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
    /// The built-in set of the facade's class `name`, from the arguments of its constructor.
    #[new]
    fn new(py: Python<'_>, name: &str, given: Named<'_>) -> PyResult<Self> {
        // Reads the arguments first, so that the set can be prepared without the GIL.
        macro_rules! set {
            ($make:expr; $($read:ident $argument:ident),*) => {{
                $(let $argument = given.$read(stringify!($argument))?;)*
                build(py, || $make($($argument),*))
            }};
        }
        let matrix = given.find("A").map(|a| a.extract::<Matrix<'_>>()).transpose()?;
        let a = matrix.as_ref().map(Matrix::view).transpose()?;
        let varies = |scalar: &str| {
            given.find(scalar).is_some_and(|value| value.is_instance_of::<numpy::PyUntypedArray>())
        };
        match (name, a) {
            ("Ball", _) if varies("radius") => set!(PerItem::ball; array center, array radius),
            ("L1Ball", _) if varies("radius") => set!(PerItem::l1_ball; array radius),
            ("Simplex", _) if varies("total") => set!(PerItem::simplex; array total),
            ("Halfspace", _) if varies("b") => set!(PerItem::halfspace; array a, array b),
            ("Hyperplane", _) if varies("b") => set!(PerItem::hyperplane; array a, array b),
            ("Box", _) => set!(sets::BoxSet::new; array lower, array upper),
            ("Ball", _) => set!(sets::Ball::new; array center, number radius),
            ("L1Ball", _) => set!(sets::L1Ball::new; number radius),
            ("Simplex", _) => set!(sets::Simplex::new; number total),
            ("Halfspace", _) => set!(sets::Halfspace::new; array a, number b),
            ("Hyperplane", _) => set!(sets::Hyperplane::new; array a, number b),
            ("Affine", Some(a)) => set!(|b| sets::Affine::new(a, b); array b),
            ("Polyhedron", Some(a)) => {
                set!(|lower, upper| sets::Polyhedron::new(a, lower, upper); array lower, array upper)
            }
            ("Cone", _) => set!(sets::Cone::new; array generators),
            ("PSD", _) => set!(sets::Psd::new; number min_eigenvalue),
            ("SecondOrderCone", _) => Ok(Self(Arc::new(sets::SecondOrderCone))),
            ("Transport", _) => set!(sets::Transport::new; array row_sums, array column_sums),
            ("NuclearBall", _) => set!(sets::NuclearBall::new; number radius),
            ("Monotone", _) if given.get("decreasing")?.is_truthy()? => {
                Ok(Self(Arc::new(sets::Decreasing)))
            }
            ("Monotone", _) => Ok(Self(Arc::new(sets::Monotone))),
            ("Symmetric", _) => Ok(Self(Arc::new(sets::Symmetric))),
            ("UnitDiagonal", _) => Ok(Self(Arc::new(sets::UnitDiagonal))),
            ("DiagonallyDominant", _) => Ok(Self(Arc::new(sets::DiagonallyDominant))),
            _ => Err(unknown(name)),
        }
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

    /// Whether projections avoid Dykstra's method.
    fn is_exact(&self) -> bool {
        let set: &dyn std::any::Any = &*self.0;
        set.downcast_ref().is_none_or(sets::Intersection::is_exact)
    }

    fn batch_layout(&self, py: Python<'_>) -> PyResult<(Vec<usize>, usize)> {
        detached(py, || sets::batch_layout(&*self.0))
    }

    fn linear_rows(&self, py: Python<'_>, n: usize) -> PyResult<Rows> {
        detached(py, || sets::linear_rows(&*self.0, n)).map(Rows)
    }

    /// The nearest points and the statuses.
    fn project<'py>(
        &self,
        x: &Ndarray<'py>,
        weights: Option<&Ndarray<'py>>,
        nan_policy: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyTuple>> {
        let py = x.py();
        let x = input(x)?;
        let weights = weights.map(input).transpose()?;
        let policy = convert::nan_policy(nan_policy)?;
        let found = detached(py, || match weights {
            Some(weights) => sets::project_weighted(&*self.0, x, weights, policy),
            None => sets::project(&*self.0, x, policy),
        })?;
        (plain(py, found.x)?, found.status.convert(py)?).into_pyobject(py)
    }

    fn distance<'py>(
        &self,
        x: &Ndarray<'py>,
        nan_policy: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyTuple>> {
        let py = x.py();
        let x = input(x)?;
        let policy = convert::nan_policy(nan_policy)?;
        let found = detached(py, || sets::distance(&*self.0, x, policy))?;
        (plain(py, found.x)?, found.status.convert(py)?).into_pyobject(py)
    }

    fn contains<'py>(
        &self,
        x: &Ndarray<'py>,
        tol: f64,
        nan_policy: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = x.py();
        let x = input(x)?;
        let policy = convert::nan_policy(nan_policy)?;
        plain(py, detached(py, || sets::contains(&*self.0, x, tol, policy))?)
    }
}

#[pyfunction]
fn dykstra<'py>(
    py: Python<'py>,
    x: &Ndarray<'py>,
    members: Vec<Bound<'py, Set>>,
    given: Named<'py>,
) -> Fields<'py> {
    let mut options = DykstraOptions::default();
    for (name, value) in given.iter() {
        options = match name {
            "tol" => options.tol(value.extract()?),
            "max_iter" => options.max_iter(value.extract()?),
            "nan_policy" => options.nan_policy(convert::nan_policy(value)?),
            _ => return Err(unknown(name)),
        };
    }
    let x = input(x)?;
    let members = shared(&members);
    let found = detached(py, || sets::dykstra(x, &members, &options))?;
    fields!(py, found; x, distance, lower_bound, violation)
}

#[pyfunction]
fn nearest_correlation<'py>(
    py: Python<'py>,
    c: &Ndarray<'py>,
    is_covariance: bool,
    given: Named<'py>,
) -> Fields<'py> {
    let mut options = CorrelationOptions::default();
    for (name, value) in given.iter() {
        options = match name {
            "weights" => options.weights(array(value)?),
            "entry_weights" => options.entry_weights(array(value)?),
            "fixed" => options.fixed(array(value)?),
            "min_eigenvalue" => options.min_eigenvalue(value.extract()?),
            "tol" => options.tol(value.extract()?),
            "max_iter" => options.max_iter(value.extract()?),
            "nan_policy" => options.nan_policy(convert::policy_with_omit(value)?),
            _ => return Err(unknown(name)),
        };
    }
    let c = input(c)?;
    let found = detached(py, || {
        if is_covariance {
            sets::nearest_covariance(c, &options)
        } else {
            sets::nearest_correlation(c, &options)
        }
    })?;
    fields!(py, found; x, distance)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Set>()?;
    module.add_class::<Rows>()?;
    module.add_function(wrap_pyfunction!(dykstra, module)?)?;
    module.add_function(wrap_pyfunction!(nearest_correlation, module)?)
}
