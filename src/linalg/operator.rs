//! Matrices as callers have them: dense, sparse, or known only by their products.

use std::fmt;

use ndarray::Array2;

use super::SparseMatrix;
use crate::batch::Items;
use crate::runtime::memory;
use crate::{Error, Input, Result};

/// A matrix known by its products. Solvers call it on the calling thread only, and need the same
/// answer for the same vector.
pub trait Operator {
    /// The numbers of rows and of columns.
    fn shape(&self) -> (usize, usize);

    /// out ← A·x. Wrap a failure of your own in [`Error::callback`] to get it back unchanged.
    fn apply(&self, x: &[f64], out: &mut [f64]) -> Result<()>;

    /// out ← Aᵀ·x. Solvers for symmetric matrices never ask for it.
    fn apply_transpose(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        _ = (x, out);
        Err(Error::invalid("A", "must provide products with its transpose"))
    }
}

/// A matrix argument. Pass `&array`, a view, `&sparse_matrix` or `LinearMap::Operator(&operator)`.
#[derive(Clone)]
#[non_exhaustive]
pub enum LinearMap<'a> {
    /// A dense matrix, or a stack of them.
    Dense(Input<'a>),
    /// A sparse matrix.
    Sparse(&'a SparseMatrix),
    /// A matrix known by its products.
    Operator(&'a dyn Operator),
}

impl<'a, T: Into<Input<'a>>> From<T> for LinearMap<'a> {
    fn from(dense: T) -> Self {
        Self::Dense(dense.into())
    }
}

impl<'a> From<&'a SparseMatrix> for LinearMap<'a> {
    fn from(sparse: &'a SparseMatrix) -> Self {
        Self::Sparse(sparse)
    }
}

impl LinearMap<'_> {
    /// The shape of one matrix of an argument called `name`.
    pub(crate) fn shape(&self, name: &'static str) -> Result<(usize, usize)> {
        match self {
            Self::Dense(dense) => {
                Items::matrices(name, dense.clone()).map(|a| (a.rows(), a.columns()))
            }
            Self::Sparse(sparse) => Ok(sparse.shape()),
            Self::Operator(operator) => Ok(operator.shape()),
        }
    }
}

pub(crate) fn zero_matrix((rows, columns): (usize, usize)) -> Result<Array2<f64>> {
    Array2::from_shape_vec((rows, columns), memory::zeros(rows.saturating_mul(columns))?)
        .map_err(|_| Error::OutOfMemory { bytes: usize::MAX })
}

impl fmt::Debug for LinearMap<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dense(dense) => write!(f, "Dense({:?})", dense.shape()),
            Self::Sparse(sparse) => write!(f, "Sparse({:?})", sparse.shape()),
            Self::Operator(operator) => write!(f, "Operator({:?})", operator.shape()),
        }
    }
}

/// Refuses a product that a user's operator, called `argument`, returned with NaN or infinity.
pub(crate) fn require_finite_product(argument: &'static str, product: &[f64]) -> Result<()> {
    match product.iter().position(|entry| !entry.is_finite()) {
        None => Ok(()),
        Some(i) => Err(Error::invalid(
            argument,
            format!(
                "must return finite values, but returned {} in entry {i}",
                crate::error::spell(product[i])
            ),
        )),
    }
}

/// The entries of an operator called A, by one product for each column.
pub(crate) fn entries_of(a: &dyn Operator) -> Result<Array2<f64>> {
    let (m, n) = a.shape();
    let (mut entries, mut unit) = (zero_matrix((n, m))?, memory::zeros(n)?);
    for (j, column) in crate::batch::flat(&mut entries).chunks_mut(m.max(1)).enumerate() {
        unit[j] = 1.0;
        a.apply(&unit, column)?;
        require_finite_product("A", column)?;
        unit[j] = 0.0;
    }
    Ok(entries.reversed_axes())
}
