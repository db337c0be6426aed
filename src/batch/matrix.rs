//! Matrix arguments, which are dense, sparse or known only by their products, and the reading of a
//! dense one as a sparse or a symmetric matrix.

use std::fmt;

use super::{Input, Items};
use crate::linalg::Panel;
use crate::linalg::dense::spectral::{MIRRORED_STRIP, combine_mirrored};
use crate::linalg::scaling::{self, times_power_of_two};
use crate::linalg::symmetric::{lower_triangle, require_symmetric, tolerance};
use crate::runtime::{interrupt, memory};
use crate::{Operator, Result, SparseMatrix};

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
    /// The rows and columns of one matrix. `name` is the argument's name, for an error message.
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

impl fmt::Debug for LinearMap<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dense(dense) => write!(f, "Dense({:?})", dense.shape()),
            Self::Sparse(sparse) => write!(f, "Sparse({:?})", sparse.shape()),
            Self::Operator(operator) => write!(f, "Operator({:?})", operator.shape()),
        }
    }
}

impl Items<'_> {
    /// Converts the first matrix of the batch to a sparse one, without its zeros.
    pub fn to_sparse(&self) -> Result<SparseMatrix> {
        let (m, n) = (self.rows(), self.columns());
        let mut row: Vec<f64> = memory::zeros(n)?;
        let mut starts = memory::zeros(m + 1)?;
        let (mut indices, mut values) = (Vec::new(), Vec::new());
        for i in 0..m {
            self.read_row(0, i, &mut row);
            memory::reserve(&mut indices, n)?;
            memory::reserve(&mut values, n)?;
            for (j, &value) in row.iter().enumerate().filter(|entry| *entry.1 != 0.0) {
                indices.push(j);
                values.push(value);
            }
            starts[i + 1] = values.len();
            interrupt::poll(4 * n)?;
        }
        Ok(SparseMatrix::from_csr((m, n), &starts, &indices, &values)?.rounded_to(self.epsilon()))
    }

    /// Estimates the number of nonzero entries of the first matrix from a few evenly spaced rows.
    pub fn estimate_nonzeros(&self) -> Result<f64> {
        let (m, samples) = (self.rows(), self.rows().min(8));
        let mut row: Vec<f64> = memory::zeros(self.columns())?;
        let mut count = 0;
        for k in 0..samples {
            self.read_row(0, (2 * k + 1) * m / (2 * samples), &mut row);
            count += row.iter().filter(|&&entry| entry != 0.0).count();
        }
        Ok(count as f64 * m as f64 / samples.max(1) as f64)
    }

    /// Sets `square` to (A + Aᵀ)/2 divided by 2^e, for the square item A, and returns e. It is the
    /// even exponent that puts the largest entry between 1 and 4, so that square roots scale
    /// exactly.
    ///
    /// Returns `None` if A is not finite, and an error if it is not symmetric to within
    /// rounding; see [`require_symmetric`].
    pub fn read_symmetric(&self, item: usize, square: &mut Panel) -> Result<Option<i32>> {
        self.read_rows(item, square)?;
        let Some(largest) = scaling::largest(square.values()) else { return Ok(None) };
        let exponent = scaling::exponent_of(largest) & !1;
        // The scaling is split into two factors, because 2^−e itself could overflow.
        let factors =
            [times_power_of_two(1.0, -exponent / 2), times_power_of_two(0.5, -exponent / 2)];
        let n = square.columns();
        let stride = square.stride();
        let allowed = tolerance(self.epsilon()) * largest;
        let mut is_in_doubt = false;
        let values = square.values_mut();
        let mean = |lower: f64, upper: f64| (lower * factors[0] + upper * factors[0]) * factors[1];
        for first in (0..n).step_by(MIRRORED_STRIP) {
            combine_mirrored(values, (n, stride), first, |lower, upper| {
                is_in_doubt |= (lower - upper).abs() > allowed;
                mean(lower, upper)
            });
            interrupt::poll(4 * MIRRORED_STRIP.min(n) * n)?;
        }
        values.iter_mut().step_by(stride + 1).for_each(|entry| *entry = mean(*entry, *entry));
        if is_in_doubt {
            let mut given = Panel::default();
            self.read_rows(item, &mut given)?;
            let pair = |(i, j): (usize, usize)| (i, j, [given[i][j], given[j][i]]);
            let pairs = || lower_triangle(n).map(pair);
            require_symmetric(self.name, n, self.epsilon(), allowed, pairs)
                .map_err(|error| error.at(self.index(item)))?;
        }
        Ok(Some(exponent))
    }
}
