//! Matrix arguments: arrays, compressed rows and Python functions.

use nearpoint::{Element, Error, Input, LinearMap, Operator, SparseMatrix};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{Ndarray, input};

/// A checked copy of a SciPy matrix in compressed rows.
#[pyclass(frozen, module = "nearpoint._core")]
pub struct Sparse(pub SparseMatrix);

#[derive(FromPyObject)]
enum Structure<'py> {
    Narrow(PyReadonlyArray1<'py, i32>, PyReadonlyArray1<'py, i32>),
    Wide(PyReadonlyArray1<'py, i64>, PyReadonlyArray1<'py, i64>),
}

#[derive(FromPyObject)]
enum Values<'py> {
    Double(PyReadonlyArray1<'py, f64>),
    Single(PyReadonlyArray1<'py, f32>),
}

#[pymethods]
impl Sparse {
    #[new]
    fn new(
        py: Python<'_>,
        shape: (usize, usize),
        structure: Structure<'_>,
        values: Values<'_>,
    ) -> PyResult<Self> {
        match values {
            Values::Double(values) => Self::build(py, shape, &structure, values.as_slice()?),
            Values::Single(values) => Self::build(py, shape, &structure, values.as_slice()?),
        }
    }

    #[getter]
    fn shape(&self) -> (usize, usize) {
        self.0.shape()
    }

    /// The shape, row starts, column indices and values.
    fn parts<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let (starts, indices, values) = self.0.as_csr();
        let starts = PyArray1::from_iter(py, starts.iter().map(|&start| start as i64));
        let indices = PyArray1::from_iter(py, indices.iter().map(|&index| i64::from(index)));
        (self.0.shape(), starts, indices, PyArray1::from_slice(py, values)).into_pyobject(py)
    }
}

impl Sparse {
    fn build<T: Element>(
        py: Python<'_>,
        shape: (usize, usize),
        structure: &Structure<'_>,
        values: &[T],
    ) -> PyResult<Self> {
        let built = match structure {
            Structure::Narrow(starts, indices) => {
                let starts = starts.as_slice()?;
                let indices = indices.as_slice()?;
                detached(py, || SparseMatrix::from_csr(shape, starts, indices, values))
            }
            Structure::Wide(starts, indices) => {
                let starts = starts.as_slice()?;
                let indices = indices.as_slice()?;
                detached(py, || SparseMatrix::from_csr(shape, starts, indices, values))
            }
        };
        built.map(Self)
    }
}

/// The facade's wrappers of a user's products, which return clean vectors of the right length.
#[derive(FromPyObject)]
pub struct Products((usize, usize), Py<PyAny>, Py<PyAny>);

impl Operator for Products {
    fn shape(&self) -> (usize, usize) {
        self.0
    }

    fn apply(&self, x: &[f64], out: &mut [f64]) -> nearpoint::Result<()> {
        call_on_vector(&self.1, x, out)
    }

    fn apply_transpose(&self, x: &[f64], out: &mut [f64]) -> nearpoint::Result<()> {
        call_on_vector(&self.2, x, out)
    }
}

/// out ← function(a fresh copy of x).
pub fn call_on_vector(function: &Py<PyAny>, x: &[f64], out: &mut [f64]) -> nearpoint::Result<()> {
    Python::attach(|py| copy_vector(&function.bind(py).call1((PyArray1::from_slice(py, x),))?, out))
        .map_err(Error::callback)
}

pub fn copy_vector(array: &Bound<'_, PyAny>, out: &mut [f64]) -> PyResult<()> {
    out.copy_from_slice(array.extract::<PyReadonlyArray1<'_, f64>>()?.as_slice()?);
    Ok(())
}

/// What the facade's `as_matrix` returns.
pub enum Matrix<'py> {
    Dense(Ndarray<'py>),
    Sparse(Bound<'py, Sparse>),
    Operator(Products),
}

impl<'py> FromPyObject<'_, 'py> for Matrix<'py> {
    type Error = PyErr;

    // A derived extraction would build an exception for each variant that does not match.
    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        if let Ok(dense) = object.cast() {
            Ok(Self::Dense(dense.to_owned()))
        } else if let Ok(sparse) = object.cast() {
            Ok(Self::Sparse(sparse.to_owned()))
        } else {
            object.extract().map(Self::Operator)
        }
    }
}

/// A [`LinearMap`] that can cross into a detached closure.
pub enum Detached<'a> {
    Dense(Input<'a>),
    Sparse(&'a SparseMatrix),
    Operator(&'a Products),
}

impl Matrix<'_> {
    pub fn view(&self) -> PyResult<Detached<'_>> {
        Ok(match self {
            Self::Dense(dense) => Detached::Dense(input(dense)?),
            Self::Sparse(sparse) => Detached::Sparse(&sparse.get().0),
            Self::Operator(products) => Detached::Operator(products),
        })
    }
}

impl<'a> From<Detached<'a>> for LinearMap<'a> {
    fn from(matrix: Detached<'a>) -> Self {
        match matrix {
            Detached::Dense(dense) => Self::Dense(dense),
            Detached::Sparse(sparse) => Self::Sparse(sparse),
            Detached::Operator(products) => Self::Operator(products),
        }
    }
}
