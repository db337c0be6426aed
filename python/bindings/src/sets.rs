//! Convex sets and the projection P(x) = argmin ‖y − x‖ over y in a set.
//!
//! It also wraps Dykstra's method for an intersection of sets, and the nearest correlation matrix.
//! `_sets.py`, `_convex.py`, `_dykstra.py` and `_correlation.py` in the package document the
//! arguments.

use std::sync::Arc;

use nearpoint::sets::{
    self, ConvexSet, CorrelationOptions, DykstraOptions, PerItem, Scratch, Space,
};
use nearpoint::{Error, Status};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, array_or_scalar, input};
use crate::ellipsoid::Ellipsoid;
use crate::matrix::{Matrix, copy_vector};
use crate::named::{Field, Fields, Named, array, fields, unknown};

/// A closed convex set of any kind.
#[pyclass(frozen, module = "nearpoint._core")]
pub struct Set(pub Arc<dyn ConvexSet>);

/// A polyhedral set written as linear constraints lower ≤ Cx ≤ upper, for the option `subject_to`
/// of the least-squares solvers.
#[pyclass(frozen, module = "nearpoint._core")]
pub struct Rows(pub sets::LinearRows);

/// A set that is defined by a user's projection function.
struct CustomSet {
    /// The package's wrapper of that function. It returns a flat, finite float64 array of the size
    /// of its argument.
    project: Py<PyAny>,
    /// The number of axes of one point.
    ndim: usize,
}

impl ConvexSet for CustomSet {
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

/// Constructs a set without the GIL, and wraps it for Python.
fn build<S: ConvexSet>(
    py: Python<'_>,
    make: impl FnOnce() -> nearpoint::Result<S> + Send,
) -> PyResult<Set> {
    detached(py, make).map(|set| Set(Arc::new(set)))
}

/// Takes a shared reference to each set, which can be used without the GIL.
fn shared_sets(sets: &[Bound<'_, Set>]) -> Vec<Arc<dyn ConvexSet>> {
    sets.iter().map(|set| Arc::clone(&set.get().0)).collect()
}

#[pymethods]
impl Set {
    /// Constructs the built-in set whose Python class is called `name`, from the arguments of that
    /// class's constructor.
    #[new]
    fn new(py: Python<'_>, name: &str, given: Named<'_>) -> PyResult<Self> {
        // Reads each listed argument from `given`, as an `array` or a `number`, and then calls the
        // constructor without the GIL.
        macro_rules! set {
            ($make:expr; $($read:ident $argument:ident),*) => {{
                $(let $argument = given.$read(stringify!($argument))?;)*
                build(py, || $make($($argument),*))
            }};
        }
        let matrix = given.find("A").map(|a| a.extract::<Matrix<'_>>()).transpose()?;
        let a = matrix.as_ref().map(Matrix::view).transpose()?;
        // Whether a scalar parameter was given as an array, with a value for each item.
        let is_per_item = |scalar: &str| {
            given.find(scalar).is_some_and(|value| value.is_instance_of::<numpy::PyUntypedArray>())
        };
        match (name, a) {
            ("Ball", _) if is_per_item("radius") => set!(PerItem::ball; array center, array radius),
            ("L1Ball", _) if is_per_item("radius") => set!(PerItem::l1_ball; array radius),
            ("Simplex", _) if is_per_item("total") => set!(PerItem::simplex; array total),
            ("Halfspace", _) if is_per_item("b") => set!(PerItem::halfspace; array a, array b),
            ("Hyperplane", _) if is_per_item("b") => set!(PerItem::hyperplane; array a, array b),
            ("Box", _) => set!(sets::BoxSet::new; array lower, array upper),
            ("Ball", _) => set!(sets::Ball::new; array center, number radius),
            ("L1Ball", _) => set!(sets::L1Ball::new; number radius),
            ("Simplex", _) => set!(sets::Simplex::new; number total),
            ("Halfspace", _) => set!(sets::Halfspace::new; array a, number b),
            ("Hyperplane", _) => set!(sets::Hyperplane::new; array a, number b),
            ("Affine", Some(a)) => set!(|b| sets::Affine::new(a, b); array b),
            ("Polyhedron", Some(a)) => {
                set!(|lower, upper| sets::Polyhedron::new(a, lower, upper);
                    array lower, array upper)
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
        Self(Arc::new(CustomSet { project, ndim }))
    }

    #[staticmethod]
    fn intersection(py: Python<'_>, members: Vec<Bound<'_, Self>>) -> PyResult<Self> {
        let members = shared_sets(&members);
        build(py, || sets::Intersection::new(members))
    }

    /// Whether the set has a direct projection. Only an intersection that needs Dykstra's iteration
    /// has none.
    fn is_exact(&self) -> bool {
        let set: &dyn std::any::Any = &*self.0;
        set.downcast_ref().is_none_or(sets::Intersection::is_exact)
    }

    /// The batch shape of the set's own parameters, such as a radius for each item, and the number
    /// of axes of one point.
    fn batch_layout(&self, py: Python<'_>) -> PyResult<(Vec<usize>, usize)> {
        detached(py, || sets::batch_layout(&*self.0))
    }

    /// The set as linear constraints on a vector of length `n`. It must be polyhedral.
    fn linear_rows(&self, py: Python<'_>, n: usize) -> PyResult<Rows> {
        detached(py, || sets::linear_rows(&*self.0, n)).map(Rows)
    }

    /// Returns the nearest points, in the norm that `weights` give, and the status of each.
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
        (array_or_scalar(py, found.x)?, found.status.convert(py)?).into_pyobject(py)
    }

    /// Returns the distances ‖P(x) − x‖ and the status of each.
    fn distance<'py>(
        &self,
        x: &Ndarray<'py>,
        nan_policy: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyTuple>> {
        let py = x.py();
        let x = input(x)?;
        let policy = convert::nan_policy(nan_policy)?;
        let found = detached(py, || sets::distance(&*self.0, x, policy))?;
        (array_or_scalar(py, found.x)?, found.status.convert(py)?).into_pyobject(py)
    }

    /// Whether each point is in the set, to the relative tolerance `tol`.
    fn contains<'py>(
        &self,
        x: &Ndarray<'py>,
        tol: f64,
        nan_policy: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = x.py();
        let x = input(x)?;
        let policy = convert::nan_policy(nan_policy)?;
        array_or_scalar(py, detached(py, || sets::contains(&*self.0, x, tol, policy))?)
    }
}

/// Projects `x` onto the intersection of `members` by Dykstra's method, cycling in their order.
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
    let members = shared_sets(&members);
    let found = detached(py, || sets::dykstra(x, &members, &options))?;
    fields!(py, found; x, distance, lower_bound, violation)
}

/// The nearest positive semidefinite matrix to `c` with a unit diagonal. If `is_covariance`, `c` is
/// scaled to a unit diagonal first, and the answer is scaled back.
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
