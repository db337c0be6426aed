//! Result buffers, and how they are dealt out to tasks.

use bytemuck::Zeroable;
use ndarray::{Array, ArrayD, Dimension, IxDyn};

use super::Batch;
use crate::runtime::memory;
use crate::{Error, Result, Status};

/// Output for consecutive items that can be cut in two.
pub(crate) trait Split: Sized + Send {
    /// Removes and returns the output of the first `items` items.
    fn split_front(&mut self, items: usize) -> Self;
}

impl<T: Send> Split for &mut [T] {
    fn split_front(&mut self, items: usize) -> Self {
        let (front, back) = std::mem::take(self).split_at_mut(items);
        *self = back;
        front
    }
}

impl<A: Split, B: Split> Split for (A, B) {
    fn split_front(&mut self, items: usize) -> Self {
        (self.0.split_front(items), self.1.split_front(items))
    }
}

/// Implements [`Split`] for a struct by splitting each of its fields.
macro_rules! split_by_fields {
    ($type:ident: $($field:ident),*) => {
        impl $crate::batch::Split for $type<'_> {
            fn split_front(&mut self, items: usize) -> Self {
                Self { $($field: $crate::batch::Split::split_front(&mut self.$field, items)),* }
            }
        }
    };
}
pub(crate) use split_by_fields;

/// One vector for each item.
pub(crate) struct Rows<'a> {
    pub values: &'a mut [f64],
    pub width: usize,
}

impl Rows<'_> {
    #[inline]
    pub fn row(&mut self, item: usize) -> &mut [f64] {
        &mut self.values[item * self.width..][..self.width]
    }
}

impl Split for Rows<'_> {
    fn split_front(&mut self, items: usize) -> Self {
        Self { values: self.values.split_front(items * self.width), width: self.width }
    }
}

/// What every solver reports about one item.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evidence {
    pub status: Status,
    pub iterations: usize,
    pub optimality: f64,
}

impl Evidence {
    pub const SKIPPED: Self = Self { status: Status::Skipped, iterations: 0, optimality: f64::NAN };
}

/// The [`Evidence`] of a batch, one array for each field.
pub(crate) struct Ledger {
    pub status: ArrayD<Status>,
    pub iterations: ArrayD<usize>,
    pub optimality: ArrayD<f64>,
}

impl Ledger {
    pub fn new(batch: &Batch) -> Result<Self> {
        let (iterations, optimality) = (batch.zeros(&[])?, batch.zeros(&[])?);
        let status = shaped(memory::filled(batch.len, Status::Skipped)?, &batch.shape, &[])?;
        Ok(Self { status, iterations, optimality })
    }

    pub fn entries(&mut self) -> Entries<'_> {
        Entries(flat(&mut self.status), flat(&mut self.iterations), flat(&mut self.optimality))
    }
}

/// Consecutive entries of a [`Ledger`].
pub(crate) struct Entries<'a>(pub &'a mut [Status], pub &'a mut [usize], pub &'a mut [f64]);

impl Entries<'_> {
    #[inline]
    pub fn record(&mut self, item: usize, evidence: Evidence) {
        self.0[item] = evidence.status;
        self.1[item] = evidence.iterations;
        self.2[item] = evidence.optimality;
    }
}

impl Split for Entries<'_> {
    fn split_front(&mut self, items: usize) -> Self {
        Self(self.0.split_front(items), self.1.split_front(items), self.2.split_front(items))
    }
}

/// Gives `values` the shape `batch` followed by `core`.
pub(crate) fn shaped<T>(values: Vec<T>, batch: &[usize], core: &[usize]) -> Result<ArrayD<T>> {
    // The lengths match; only an empty array whose other axes overflow can be refused.
    ArrayD::from_shape_vec(IxDyn(&[batch, core].concat()), values)
        .map_err(|_| Error::OutOfMemory { bytes: usize::MAX })
}

impl Batch {
    /// An array for results, with `core` as the shape of each item's.
    pub fn zeros<T: Zeroable + Send>(&self, core: &[usize]) -> Result<ArrayD<T>> {
        let len = core.iter().fold(self.len, |len, &axis| len.saturating_mul(axis));
        shaped(memory::zeros_for_output(len)?, &self.shape, core)
    }
}

/// The entries of an array that this crate made.
pub(crate) fn flat<T, D: Dimension>(array: &mut Array<T, D>) -> &mut [T] {
    array.as_slice_mut().expect("results are in standard layout")
}
