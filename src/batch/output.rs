//! Result buffers, and how they are dealt out to tasks.

use ndarray::{ArrayD, IxDyn};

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
    pub status: Vec<Status>,
    pub iterations: Vec<usize>,
    pub optimality: Vec<f64>,
}

impl Ledger {
    pub fn new(items: usize) -> Result<Self> {
        let (iterations, optimality) = (memory::zeros(items)?, memory::zeros(items)?);
        Ok(Self { status: memory::filled(items, Status::Skipped)?, iterations, optimality })
    }

    pub fn entries(&mut self) -> Entries<'_> {
        Entries(&mut self.status, &mut self.iterations, &mut self.optimality)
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
