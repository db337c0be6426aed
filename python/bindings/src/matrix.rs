//! Matrix arguments in their three forms: a dense array, a sparse matrix in compressed sparse row
//! (CSR) format, and an operator given by Python functions for Ax and Aᵀx.

use nearpoint::{Element, Error, Input, LinearMap, Operator, SparseMatrix};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{Ndarray, input};

/// A validated copy of a SciPy matrix in CSR format.
#[pyclass(frozen, module = "nearpoint._core")]
pub struct Sparse(pub SparseMatrix);

/// The row starts and column indices (SciPy's `indptr` and `indices`), in 32 or 64 bits.
#[derive(FromPyObject)]
enum Structure<'py> {
    Narrow(PyReadonlyArray1<'py, i32>, PyReadonlyArray1<'py, i32>),
    Wide(PyReadonlyArray1<'py, i64>, PyReadonlyArray1<'py, i64>),
}

/// The stored entries (SciPy's `data`), in double or single precision.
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

    /// Returns the shape, row starts, column indices and values, for pickling.
    fn parts<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let (starts, indices, values) = self.0.as_csr();
        let starts = PyArray1::from_iter(py, starts.iter().map(|&start| start as i64));
        let indices = PyArray1::from_iter(py, indices.iter().map(|&index| i64::from(index)));
        (self.0.shape(), starts, indices, PyArray1::from_slice(py, values)).into_pyobject(py)
    }
}

impl Sparse {
    /// Validates and copies the CSR arrays, without the GIL.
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

/// An operator, as the tuple (shape, x ↦ Ax, x ↦ Aᵀx). The package wraps the user's functions so
/// that they return contiguous float64 vectors of the right length.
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

/// Sets `out` to `function(x)`, taking the GIL to do so. The function gets its own copy of `x`.
pub fn call_on_vector(function: &Py<PyAny>, x: &[f64], out: &mut [f64]) -> nearpoint::Result<()> {
    Python::attach(|py| copy_vector(&function.bind(py).call1((PyArray1::from_slice(py, x),))?, out))
        .map_err(Error::callback)
}

/// Copies a contiguous float64 vector into `out`, which must have the same length.
pub fn copy_vector(array: &Bound<'_, PyAny>, out: &mut [f64]) -> PyResult<()> {
    out.copy_from_slice(array.extract::<PyReadonlyArray1<'_, f64>>()?.as_slice()?);
    Ok(())
}

/// A matrix argument, in one of the forms that the package's `as_matrix` returns.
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

/// A borrowed [`Matrix`] that can be used without the GIL. Unlike the [`LinearMap`] that it
/// converts to, it is `Send`, as a closure passed to [`detached`] must be.
pub enum MatrixView<'a> {
    Dense(Input<'a>),
    Sparse(&'a SparseMatrix),
    Operator(&'a Products),
}

impl Matrix<'_> {
    /// Borrows the matrix for use without the GIL.
    pub fn view(&self) -> PyResult<MatrixView<'_>> {
        Ok(match self {
            Self::Dense(dense) => MatrixView::Dense(input(dense)?),
            Self::Sparse(sparse) => MatrixView::Sparse(&sparse.get().0),
            Self::Operator(products) => MatrixView::Operator(products),
        })
    }
}

impl<'a> From<MatrixView<'a>> for LinearMap<'a> {
    fn from(matrix: MatrixView<'a>) -> Self {
        match matrix {
            MatrixView::Dense(dense) => Self::Dense(dense),
            MatrixView::Sparse(sparse) => Self::Sparse(sparse),
            MatrixView::Operator(products) => Self::Operator(products),
        }
    }
}
