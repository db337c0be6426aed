//! Sparse matrices in the compressed sparse row (CSR) format, with the products Ax and Aᵀx.
//!
//! Every constructor checks the indices, sorts each row and sums duplicates. The product Ax relies
//! on those checks, and makes none of its own.

use crate::linalg::Operator;
use crate::runtime::{interrupt, memory, parallel};
use crate::{Error, Result};

/// The number of stored entries that one task of a parallel product handles.
const BAND: usize = 1 << 16;

/// A real sparse matrix, stored by rows with sorted and unique column indices.
#[derive(Clone, Debug)]
pub struct SparseMatrix {
    /// The number of columns.
    columns: usize,
    /// Row i has the entries from position `starts[i]` up to `starts[i + 1]`.
    starts: Vec<usize>,
    /// The column of each entry.
    indices: Vec<u32>,
    values: Vec<f64>,
    /// The relative rounding of the type that the values came in.
    epsilon: f64,
}

impl SparseMatrix {
    /// Copies compressed rows: row i has `values[k]` in column `indices[k]`, for k from
    /// `starts[i]` to `starts[i + 1]`. Entries may be unsorted; duplicates are summed.
    ///
    /// # Errors
    ///
    /// Positions that do not fit the shape.
    ///
    /// # Example
    ///
    /// ```
    /// let a = nearpoint::SparseMatrix::from_csr((1, 2), &[0, 1], &[1], &[3.0])?;
    /// assert_eq!(a.nnz(), 1);
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn from_csr<I: Copy + TryInto<usize>, T: crate::Element>(
        shape: (usize, usize),
        starts: &[I],
        indices: &[I],
        values: &[T],
    ) -> Result<Self> {
        let malformed =
            |what: &str| Error::invalid("a sparse matrix", format!("is malformed: {what}"));
        let widen = |index: &I| (*index).try_into().unwrap_or(usize::MAX);
        let mut matrix = Self::allocate(shape, values.len())?;
        matrix.epsilon = T::EPSILON;
        if starts.len() != shape.0 + 1 || indices.len() != values.len() {
            return Err(malformed("its arrays have inconsistent lengths"));
        }
        matrix.starts.iter_mut().zip(starts).for_each(|(slot, start)| *slot = widen(start));
        if matrix.starts[0] != 0
            || !matrix.starts.is_sorted()
            || matrix.starts[shape.0] != values.len()
        {
            return Err(malformed("its row starts do not rise from 0 to the number of entries"));
        }
        let mut inside = true;
        for (slot, index) in matrix.indices.iter_mut().zip(indices) {
            let index = widen(index);
            inside &= index < shape.1;
            *slot = index as u32;
        }
        if !inside {
            return Err(malformed("a column index is out of range"));
        }
        matrix.values.iter_mut().zip(values).for_each(|(slot, value)| *slot = value.widen());
        matrix.sort_and_merge()
    }

    /// Builds a matrix from (row, column, value) entries in any order; duplicates are summed.
    ///
    /// # Errors
    ///
    /// Positions that do not fit the shape.
    ///
    /// # Example
    ///
    /// ```
    /// let a = nearpoint::SparseMatrix::from_triplets((1, 2), &[(0, 1, 3.0)])?;
    /// assert_eq!(a.nnz(), 1);
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn from_triplets(shape: (usize, usize), entries: &[(usize, usize, f64)]) -> Result<Self> {
        Self::from_entries(shape, || entries.iter().copied())
    }

    /// As [`Self::from_triplets`], for entries that are walked twice instead of stored.
    pub(crate) fn from_entries<I: Iterator<Item = (usize, usize, f64)>>(
        shape: (usize, usize),
        entries: impl Fn() -> I,
    ) -> Result<Self> {
        let mut next: Vec<usize> = memory::zeros(shape.0.saturating_add(1))?;
        let poll = |k: usize| {
            if k.is_multiple_of(1 << 16) { interrupt::poll(k.min(1 << 20)) } else { Ok(()) }
        };
        // The unchecked product relies on the stored indices, so both walks are checked.
        let require_inside = |i: usize, j: usize| match i < shape.0 && j < shape.1 {
            true => Ok(()),
            false => Err(Error::invalid(
                "a sparse matrix",
                format!("of shape {shape:?} has an entry at ({i}, {j})"),
            )),
        };
        entries().enumerate().try_for_each(|(k, (i, j, _))| {
            require_inside(i, j)?;
            next[i + 1] += 1;
            poll(k)
        })?;
        (0..shape.0).for_each(|i| next[i + 1] += next[i]);
        let mut matrix = Self::allocate(shape, next[shape.0])?;
        matrix.starts.copy_from_slice(&next);
        entries().enumerate().try_for_each(|(k, (i, j, value))| {
            require_inside(i, j)?;
            matrix.indices[next[i]] = j as u32;
            matrix.values[next[i]] = value;
            next[i] += 1;
            poll(k)
        })?;
        matrix.sort_and_merge()
    }

    /// Allocates zeroed arrays for a matrix with this many entries.
    fn allocate((rows, columns): (usize, usize), entries: usize) -> Result<Self> {
        if rows.max(columns) > u32::MAX as usize {
            return Err(Error::invalid(
                "a sparse matrix",
                "may have at most 2³² − 1 rows and columns",
            ));
        }
        let starts = memory::zeros(rows + 1)?;
        let indices = memory::zeros(entries)?;
        let values = memory::zeros(entries)?;
        Ok(Self { columns, starts, indices, values, epsilon: f64::EPSILON })
    }

    /// Sorts each row and sums its duplicates.
    fn sort_and_merge(mut self) -> Result<Self> {
        let rows = self.shape().0;
        if (0..rows).all(|i| self.row(i).0.is_sorted_by(|a, b| a < b)) {
            return Ok(self);
        }
        let mut row = Vec::new();
        let mut kept = 0;
        for i in 0..rows {
            row.clear();
            row.extend(self.row_entries(i));
            row.sort_by_key(|&(j, _)| j);
            self.starts[i] = kept;
            for same in row.chunk_by(|a, b| a.0 == b.0) {
                self.indices[kept] = same[0].0 as u32;
                self.values[kept] = same.iter().map(|entry| entry.1).sum();
                kept += 1;
            }
            interrupt::poll(16 * row.len())?;
        }
        self.starts[rows] = kept;
        self.indices.truncate(kept);
        self.values.truncate(kept);
        Ok(self)
    }

    /// The numbers of rows and of columns.
    pub fn shape(&self) -> (usize, usize) {
        (self.starts.len() - 1, self.columns)
    }

    /// The number of stored entries.
    pub fn nnz(&self) -> usize {
        self.values.len()
    }

    /// The compressed rows: the start of each row, the column indices and the values.
    pub fn as_csr(&self) -> (&[usize], &[u32], &[f64]) {
        (&self.starts, &self.indices, &self.values)
    }

    /// The relative rounding of the type that the values came in.
    pub(crate) fn epsilon(&self) -> f64 {
        self.epsilon
    }

    /// Marks values that were widened from a type with this relative rounding.
    pub(crate) fn rounded_to(self, epsilon: f64) -> Self {
        Self { epsilon, ..self }
    }

    pub(crate) fn values(&self) -> &[f64] {
        &self.values
    }

    pub(crate) fn row_values_mut(&mut self, i: usize) -> &mut [f64] {
        &mut self.values[self.starts[i]..self.starts[i + 1]]
    }

    pub(crate) fn values_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }

    /// The column indices and the values of row i.
    #[inline]
    pub(crate) fn row(&self, i: usize) -> (&[u32], &[f64]) {
        let range = self.starts[i]..self.starts[i + 1];
        (&self.indices[range.clone()], &self.values[range])
    }

    /// The stored entries of row i as (column, value), by ascending column.
    #[inline]
    pub(crate) fn row_entries(
        &self,
        i: usize,
    ) -> impl DoubleEndedIterator<Item = (usize, f64)> + Clone {
        let (indices, values) = self.row(i);
        indices.iter().zip(values).map(|(&j, &value)| (j as usize, value))
    }

    /// Entry i of the product with x.
    #[inline]
    pub(crate) fn row_dot(&self, i: usize, x: &[f64]) -> f64 {
        self.row_entries(i).map(|(j, value)| value * x[j]).sum()
    }

    /// All stored entries as (row, column, value), row after row.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        (0..self.shape().0).flat_map(|i| self.row_entries(i).map(move |(j, value)| (i, j, value)))
    }

    /// The entry aᵢⱼ, which is zero if it is not stored.
    #[inline]
    pub(crate) fn get(&self, i: usize, j: usize) -> f64 {
        let (indices, values) = self.row(i);
        if indices.len() <= 16 {
            return indices
                .iter()
                .position(|&index| index as usize == j)
                .map_or(0.0, |k| values[k]);
        }
        indices.binary_search(&(j as u32)).map_or(0.0, |k| values[k])
    }

    /// Returns an error that names `argument` and its first entry that is NaN or infinite, if any.
    pub(crate) fn require_finite(&self, argument: &'static str) -> Result<()> {
        if crate::linalg::scaling::largest(&self.values).is_some() {
            return Ok(());
        }
        let bad = self.entries().find(|entry| !entry.2.is_finite());
        bad.map_or(Ok(()), |(i, j, value)| {
            Err(Error::NonFinite { argument, index: vec![i, j], value })
        })
    }

    /// The matrix as a dense array.
    pub(crate) fn to_dense(&self) -> Result<ndarray::Array2<f64>> {
        let mut dense = crate::linalg::operator::zero_matrix(self.shape())?;
        self.entries().for_each(|(i, j, value)| dense[(i, j)] = value);
        Ok(dense)
    }

    /// Sets `out` to the entries of Ax from `first` on. Bounds checks are left out, because they
    /// would double the time of short rows.
    ///
    /// # Safety
    /// `x` must have an entry for every column.
    unsafe fn multiply_rows(&self, first: usize, x: &[f64], out: &mut [f64]) {
        let indices = self.indices.as_slice();
        let values = self.values.as_slice();
        let mut k = self.starts[first];
        for (out, &end) in out.iter_mut().zip(&self.starts[first + 1..]) {
            let mut sum = 0.0;
            while k < end {
                // SAFETY: construction checks that the starts stay within the entries, and the
                // indices within the columns.
                sum += unsafe {
                    values.get_unchecked(k) * x.get_unchecked(*indices.get_unchecked(k) as usize)
                };
                k += 1;
            }
            *out = sum;
        }
    }

    /// Returns an error unless the lengths of two vectors are the numbers of rows and of columns.
    fn require_lengths(&self, lengths: (usize, usize)) -> Result<()> {
        if lengths == self.shape() {
            return Ok(());
        }
        Err(Error::shape(
            "a product",
            format!("needs lengths {:?}, but has {lengths:?}", self.shape()),
        ))
    }
}

impl Operator for SparseMatrix {
    fn shape(&self) -> (usize, usize) {
        self.shape()
    }

    fn apply(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        self.require_lengths((out.len(), x.len()))?;
        let height = (BAND * out.len() / self.nnz().max(1)).max(1);
        parallel::for_each(out.chunks_mut(height).enumerate(), |(band, out)| {
            // SAFETY: `x` has as many entries as the matrix has columns, as was just checked.
            unsafe { self.multiply_rows(band * height, x, out) };
            Ok(())
        })?;
        interrupt::poll(self.nnz())
    }

    fn apply_transpose(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        self.require_lengths((x.len(), out.len()))?;
        out.fill(0.0);
        for (i, &x) in x.iter().enumerate() {
            self.row_entries(i).for_each(|(j, value)| out[j] += value * x);
        }
        interrupt::poll(self.nnz())
    }
}

#[cfg(test)]
mod tests {
    use super::SparseMatrix;

    #[test]
    fn entries_outside_the_shape_are_refused() {
        for outside in [(0, 3, 1.0), (2, 0, 1.0), (0, 1 << 32, 1.0)] {
            assert!(SparseMatrix::from_entries((2, 3), || [outside].into_iter()).is_err());
        }
    }
}
