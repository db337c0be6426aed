//! The result arrays of a batch, and the status, iteration count and optimality that every solver
//! reports for each item.

use bytemuck::Zeroable;
use ndarray::{Array, ArrayD, Dimension, IxDyn};

use super::{Batch, Split};
use crate::runtime::memory;
use crate::{Error, Result, Status};

/// How the solve of one item ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SolveReport {
    pub status: Status,
    pub iterations: usize,
    /// The solver's measure of the remaining error, which it compares with its tolerance.
    pub optimality: f64,
}

impl SolveReport {
    /// The report for an item that was skipped because it holds NaN.
    pub const SKIPPED: Self = Self { status: Status::Skipped, iterations: 0, optimality: f64::NAN };
}

/// The [`SolveReport`] of a batch, one array for each field.
pub(crate) struct BatchReport {
    pub status: ArrayD<Status>,
    pub iterations: ArrayD<usize>,
    pub optimality: ArrayD<f64>,
}

impl BatchReport {
    /// Allocates the arrays. Every item has the status `Skipped` until it is recorded.
    pub fn new(batch: &Batch) -> Result<Self> {
        let iterations = batch.zeros(&[])?;
        let optimality = batch.zeros(&[])?;
        let status = shaped(memory::filled(batch.len, Status::Skipped)?, &batch.shape, &[])?;
        Ok(Self { status, iterations, optimality })
    }

    /// Borrows the entries of all items, to be split among the tasks.
    pub fn entries(&mut self) -> ReportSlices<'_> {
        ReportSlices(flat(&mut self.status), flat(&mut self.iterations), flat(&mut self.optimality))
    }
}

/// The statuses, iteration counts and optimalities of consecutive items of a [`BatchReport`].
pub(crate) struct ReportSlices<'a>(pub &'a mut [Status], pub &'a mut [usize], pub &'a mut [f64]);

impl ReportSlices<'_> {
    /// Stores the report of an item, which is numbered from the first of these entries.
    #[inline]
    pub fn record(&mut self, item: usize, evidence: SolveReport) {
        self.0[item] = evidence.status;
        self.1[item] = evidence.iterations;
        self.2[item] = evidence.optimality;
    }
}

impl Split for ReportSlices<'_> {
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
    /// An array of zeros whose shape is that of the batch followed by `core`, the shape of one
    /// result.
    pub fn zeros<T: Zeroable + Send>(&self, core: &[usize]) -> Result<ArrayD<T>> {
        let len = core.iter().fold(self.len, |len, &axis| len.saturating_mul(axis));
        shaped(memory::zeros_for_output(len)?, &self.shape, core)
    }
}

/// The entries of an array in row-major layout, as every array that this crate allocates is.
pub(crate) fn flat<T, D: Dimension>(array: &mut Array<T, D>) -> &mut [T] {
    array.as_slice_mut().expect("results are in standard layout")
}
