//! A dense matrix stored by columns, which are called its vectors.
//!
//! Each vector starts on a cache line, and is *padded* with zeros to a multiple of eight entries.
//! So SIMD kernels work on whole registers, and need no loop for a remainder. A panel also serves
//! as one allocation for several work vectors of the same length.

use std::ops::{Index, IndexMut, Range};

use faer::{MatMut, MatRef};
use pulp::Simd;

use crate::Result;
use crate::runtime::memory;

/// The number of entries in a cache line, and in the widest SIMD register.
const LINE: usize = 8;
/// The number of entries that one task of a parallel pass handles.
const BAND: usize = 1 << 16;

/// `count` vectors of length `len`. Indexing gives a vector with its padding, which must stay zero.
#[derive(Default)]
pub struct Panel {
    storage: Vec<f64>,
    /// Where the first cache line starts in `storage`.
    start: usize,
    len: usize,
    /// The length of a vector with its padding.
    stride: usize,
    count: usize,
}

impl Panel {
    /// The length of a vector of `len` entries with its padding.
    #[inline]
    pub const fn padded(len: usize) -> usize {
        len.div_ceil(LINE).saturating_mul(LINE)
    }

    /// Allocates `count` zero vectors of length `len`.
    pub fn zeros(len: usize, count: usize) -> Result<Self> {
        let stride = Self::padded(len);
        let storage: Vec<f64> =
            memory::zeros(stride.saturating_mul(count).saturating_add(LINE - 1))?;
        let start = storage.as_ptr().addr().wrapping_neg() / size_of::<f64>() % LINE;
        Ok(Self { storage, start, len, stride, count })
    }

    /// Changes the shape, reusing the storage. The padding is zero and the entries are arbitrary.
    #[inline]
    pub fn reshape(&mut self, len: usize, count: usize) -> Result<()> {
        let needed = Self::padded(len).saturating_mul(count);
        if needed > self.storage.len() - self.start {
            self.storage = Vec::new();
            *self = Self::zeros(len, count)?;
        } else if len != self.len {
            self.len = len;
            self.stride = Self::padded(len);
            self.count = 0;
        }
        self.resize(count)
    }

    /// Changes the number of vectors, keeping those that remain. New ones are arbitrary.
    #[inline]
    pub fn resize(&mut self, count: usize) -> Result<()> {
        if self.stride.saturating_mul(count) > self.storage.len() - self.start {
            self.grow(count)?;
        }
        let old_count = std::mem::replace(&mut self.count, count);
        if self.len < self.stride {
            let last_line = self.stride - LINE;
            (old_count..count).for_each(|vector| self[vector][last_line..][..LINE].fill(0.0));
        }
        Ok(())
    }

    /// Moves to storage for at least `count` vectors. It is a function of its own so that `resize`
    /// stays small enough to inline.
    #[cold]
    fn grow(&mut self, count: usize) -> Result<()> {
        let mut larger = Self::zeros(self.len, count.max(2 * self.count).max(LINE))?;
        larger.values_mut()[..self.values().len()].copy_from_slice(self.values());
        *self = larger;
        Ok(())
    }

    /// Copies the shape and entries of another panel, reusing the storage of this one.
    pub fn copy_from(&mut self, other: &Self) -> Result<()> {
        self.reshape(other.len, other.count)?;
        self.values_mut().copy_from_slice(other.values());
        Ok(())
    }

    /// Writes the transpose to `out`, whose vector i then holds entry i of every vector here.
    pub fn transpose_into(&self, out: &mut Self) -> Result<()> {
        out.reshape(self.count, self.len)?;
        out.matrix_mut().copy_from(self.matrix().transpose());
        Ok(())
    }

    /// Borrows several vectors at once. Panics unless their indices are distinct.
    #[inline]
    pub fn pick<const N: usize>(&mut self, vectors: [usize; N]) -> [&mut [f64]; N] {
        let ranges = vectors.map(|vector| vector * self.stride..(vector + 1) * self.stride);
        self.values_mut().get_disjoint_mut(ranges).expect("distinct vectors")
    }

    /// The length of each vector, without padding.
    #[inline]
    pub fn rows(&self) -> usize {
        self.len
    }

    /// The length of each vector, with padding.
    #[inline]
    pub fn stride(&self) -> usize {
        self.stride
    }

    /// The number of vectors.
    #[inline]
    pub fn columns(&self) -> usize {
        self.count
    }

    /// All vectors one after another, with their padding.
    #[inline]
    pub fn values(&self) -> &[f64] {
        &self.storage[self.start..][..self.stride * self.count]
    }

    #[inline]
    pub fn values_mut(&mut self) -> &mut [f64] {
        &mut self.storage[self.start..][..self.stride * self.count]
    }

    /// The first `N` vectors.
    #[inline]
    pub fn split<const N: usize>(&mut self) -> [&mut [f64]; N] {
        self.split_from(0)
    }

    /// The `N` consecutive vectors from `first` on.
    #[inline]
    pub fn split_from<const N: usize>(&mut self, first: usize) -> [&mut [f64]; N] {
        let stride = self.stride;
        let mut rest = &mut self.values_mut()[first * stride..];
        std::array::from_fn(|_| {
            let (vector, back) = std::mem::take(&mut rest).split_at_mut(stride);
            rest = back;
            vector
        })
    }

    /// The vectors before the last, to read, and the last, to write.
    #[inline]
    pub fn split_last(&mut self) -> (Vectors<'_>, &mut [f64]) {
        let stride = self.stride;
        let before = self.count - 1;
        let (values, last) = self.values_mut().split_at_mut(before * stride);
        (Vectors { values, stride, len: stride }, last)
    }

    /// Splits the panel into runs of vectors, each a task for a parallel pass. A run comes with the
    /// indices of its vectors.
    pub fn bands(&mut self) -> impl Iterator<Item = (Range<usize>, &mut [f64])> + Send {
        let stride = self.stride.max(1);
        let width = (BAND / stride).max(1).next_multiple_of(LINE);
        let bands = self.values_mut().chunks_mut(width * stride).enumerate();
        bands
            .map(move |(band, values)| (band * width..band * width + values.len() / stride, values))
    }

    /// Borrows the vectors for the products of [`super::kernels`].
    #[inline]
    pub fn vectors(&self) -> Vectors<'_> {
        Vectors { values: self.values(), stride: self.stride, len: self.stride }
    }

    /// The matrix whose columns are the vectors.
    pub fn matrix(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(self.values(), self.stride, self.count).subrows(0, self.len)
    }

    pub fn matrix_mut(&mut self) -> MatMut<'_, f64> {
        let Self { len, stride, count, .. } = *self;
        MatMut::from_column_major_slice_mut(self.values_mut(), stride, count).subrows_mut(0, len)
    }
}

impl Index<usize> for Panel {
    type Output = [f64];

    #[inline(always)]
    fn index(&self, vector: usize) -> &[f64] {
        debug_assert!(vector < self.count);
        &self.storage[self.start + vector * self.stride..][..self.stride]
    }
}

impl IndexMut<usize> for Panel {
    #[inline(always)]
    fn index_mut(&mut self, vector: usize) -> &mut [f64] {
        debug_assert!(vector < self.count);
        &mut self.storage[self.start + vector * self.stride..][..self.stride]
    }
}

/// Borrowed vectors of a [`Panel`].
#[derive(Clone, Copy)]
pub struct Vectors<'a> {
    values: &'a [f64],
    stride: usize,
    /// The padded length of each vector.
    pub(crate) len: usize,
}

impl<'a> Vectors<'a> {
    /// The same vectors from entry `first` on, which must be a multiple of eight.
    pub fn skip(self, first: usize) -> Self {
        Self { values: &self.values[first..], len: self.len - first, ..self }
    }

    /// One vector with its padding.
    #[inline(always)]
    pub fn get(self, vector: usize) -> &'a [f64] {
        &self.values[vector * self.stride..][..self.len]
    }

    #[inline(always)]
    pub fn entry(self, vector: usize, position: usize) -> f64 {
        self.values[vector * self.stride + position]
    }

    /// One vector as a slice of SIMD registers.
    #[inline(always)]
    pub(crate) fn registers<S: Simd>(self, vector: usize) -> &'a [S::f64s] {
        S::as_simd_f64s(&self.values[vector * self.stride..][..self.len]).0
    }
}
