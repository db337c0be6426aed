//! The type that holds one ellipsoid or a batch of them.
//!
//! An ellipsoid in n dimensions is {c + Σ aₖzₖvₖ : ‖z‖ ≤ 1}, with centre c, semi-axes aₖ ≥ 0 and
//! orthonormal axes vₖ. Its *record* is the n(n + 2) numbers c, a, v₁, …, vₙ, in that order. A
//! batch is an array of records.

use std::fmt;
use std::sync::{Arc, OnceLock};

use ndarray::{ArrayD, ArrayViewD, Axis, IxDyn, Slice};

use super::quadric::Quadric;
use crate::batch::{Batch, flat};
use crate::error::Tuple;
use crate::runtime::memory;
use crate::{Error, Result};

/// One solid ellipsoid in any dimension, or a batch of them. Semi-axes may be zero, which gives
/// discs, segments and points. Cloning is cheap.
#[derive(Clone)]
pub struct Ellipsoid(Arc<Storage>);

/// The data that the clones of an [`Ellipsoid`] share.
struct Storage {
    dimension: usize,
    /// The records, along the last axis. For a quadric they are computed when first needed.
    records: OnceLock<ArrayD<f64>>,
    /// The large sparse quadratic form that defines the ellipsoid, if it was given as one.
    quadric: Option<Quadric>,
}

/// A view of one record: the centre, semi-axes and principal axes of one ellipsoid.
#[derive(Clone, Copy)]
pub(crate) struct PrincipalAxes<'a> {
    pub center: &'a [f64],
    pub semi_axes: &'a [f64],
    /// The n unit axes, one after another. It may be empty for a point.
    pub axes: &'a [f64],
}

/// The numbers in the record of an ellipsoid of dimension `n`.
pub(crate) const fn record_len(n: usize) -> usize {
    n.saturating_mul(n + 2)
}

impl<'a> PrincipalAxes<'a> {
    /// Views the record at the start of `record`, which may be longer.
    #[inline]
    pub(crate) fn of_record(record: &'a [f64], n: usize) -> Self {
        Self {
            center: &record[..n],
            semi_axes: &record[n..2 * n],
            axes: &record[2 * n..record_len(n)],
        }
    }

    /// The unit vector along semi-axis `k`.
    #[inline]
    pub fn axis(&self, k: usize) -> &'a [f64] {
        &self.axes[k * self.center.len()..][..self.center.len()]
    }

    /// The longest semi-axis.
    #[inline]
    pub fn longest(&self) -> f64 {
        self.semi_axes.iter().fold(0.0, |most, &a| a.max(most))
    }

    /// The shortest semi-axis.
    #[inline]
    pub fn shortest(&self) -> f64 {
        self.semi_axes.iter().fold(f64::INFINITY, |least, &a| a.min(least))
    }

    /// Whether the item was built from NaN under `NanPolicy::Propagate`.
    #[inline]
    pub fn is_missing(&self) -> bool {
        self.center[0].is_nan()
    }
}

impl Ellipsoid {
    pub(crate) fn of_records(dimension: usize, records: ArrayD<f64>) -> Self {
        Self(Arc::new(Storage { dimension, records: records.into(), quadric: None }))
    }

    pub(crate) fn of_quadric(quadric: Quadric) -> Self {
        Self(Arc::new(Storage {
            dimension: quadric.center.len(),
            records: OnceLock::new(),
            quadric: Some(quadric),
        }))
    }

    /// The dimension of the space.
    pub fn dimension(&self) -> usize {
        self.0.dimension
    }

    /// The shape of the batch; empty for one ellipsoid.
    pub fn shape(&self) -> &[usize] {
        self.0.records.get().map_or(&[], |records| &records.shape()[..records.ndim() - 1])
    }

    pub(crate) fn quadric(&self) -> Option<&Quadric> {
        self.0.quadric.as_ref()
    }

    /// The array of records. For a quadric the first call computes a dense eigendecomposition.
    pub(crate) fn records(&self) -> Result<&ArrayD<f64>> {
        if let (None, Some(quadric)) = (self.0.records.get(), self.quadric()) {
            _ = self.0.records.set(principal_axes(quadric)?);
        }
        Ok(self.0.records.get().expect("an ellipsoid has records or a quadric"))
    }

    /// The records of all items, in row-major order.
    pub(crate) fn frames(&self) -> Result<Frames<'_>> {
        Ok(Frames {
            values: self.records()?.as_slice().expect("standard layout"),
            n: self.dimension(),
        })
    }

    /// A view of entries `start..start + len` of every record.
    fn part(&self, start: usize, len: usize) -> Result<ArrayViewD<'_, f64>> {
        let records = self.records()?;
        Ok(records.slice_axis(Axis(records.ndim() - 1), Slice::from(start..start + len)))
    }

    /// The centres, of shape (…, n).
    pub fn center(&self) -> ArrayViewD<'_, f64> {
        match self.quadric() {
            Some(quadric) => ndarray::aview1(&quadric.center).into_dyn(),
            None => self.part(0, self.dimension()).expect("only a quadric can lack records"),
        }
    }

    /// The semi-axes, of shape (…, n). A large sparse form is diagonalised to find them.
    ///
    /// # Errors
    ///
    /// An interruption, or too little memory.
    pub fn semi_axes(&self) -> Result<ArrayViewD<'_, f64>> {
        self.part(self.dimension(), self.dimension())
    }

    /// Orthogonal matrices of shape (…, n, n), whose column k is the direction of semi-axis k.
    ///
    /// # Errors
    ///
    /// An interruption, or too little memory.
    pub fn rotation(&self) -> Result<ArrayD<f64>> {
        let n = self.dimension();
        let frames = self.frames()?;
        let mut rotation = Batch::of_shape(self.shape().to_vec()).zeros(&[n, n])?;
        for (item, matrix) in flat(&mut rotation).chunks_mut(n * n).enumerate() {
            let axes = frames.get(item).axes;
            matrix.iter_mut().enumerate().for_each(|(k, entry)| *entry = axes[k % n * n + k / n]);
        }
        Ok(rotation)
    }

    /// A batch with the shape of `items`, whose entries are indices into this batch in row-major
    /// order.
    ///
    /// # Errors
    ///
    /// An item that is not in the batch.
    pub fn select(&self, items: ArrayViewD<'_, usize>) -> Result<Self> {
        let frames = self.frames()?;
        let len = record_len(self.dimension());
        let mut records = Batch::of_shape(items.shape().to_vec()).zeros(&[len])?;
        for (record, &item) in flat(&mut records).chunks_mut(len).zip(&items) {
            if item >= frames.len() {
                return Err(Error::invalid(
                    "items",
                    format!("has {item}, but there are {} ellipsoids", frames.len()),
                ));
            }
            record.copy_from_slice(&frames.values[item * len..][..len]);
        }
        Ok(Self::of_records(self.dimension(), records))
    }

    /// A view with the shape and strides of the records, for broadcasting. For a quadric without
    /// records it is one empty vector, so that broadcasting never causes an eigendecomposition.
    pub(crate) fn layout(&self) -> ArrayViewD<'_, f64> {
        match self.0.records.get() {
            Some(records) => records.view(),
            None => ArrayViewD::from_shape(IxDyn(&[0]), &[]).expect("an empty vector"),
        }
    }
}

/// The records of a batch of ellipsoids of dimension `n`, one after another.
#[derive(Clone, Copy)]
pub(crate) struct Frames<'a> {
    pub(crate) values: &'a [f64],
    n: usize,
}

impl<'a> Frames<'a> {
    pub fn len(&self) -> usize {
        self.values.len() / record_len(self.n)
    }

    #[inline]
    pub fn get(&self, item: usize) -> PrincipalAxes<'a> {
        self.at_offset(item * record_len(self.n))
    }

    /// The values from the start of an item's record to the end of the batch.
    #[inline]
    pub(crate) fn record(&self, item: usize) -> &'a [f64] {
        &self.values[item * record_len(self.n)..]
    }

    /// The values from `offset` on. It also prefetches the record 16 items ahead in three
    /// dimensions (240 values), which a loop over the batch will need two SIMD groups later.
    #[inline(always)]
    pub(crate) fn record_with_prefetch(&self, offset: isize) -> &'a [f64] {
        let record = &self.values[offset as usize..];
        memory::prefetch(record, 240);
        memory::prefetch(record, 248);
        record
    }

    /// The ellipsoid whose record starts at `offset` in `values`.
    #[inline]
    pub(crate) fn at_offset(&self, offset: usize) -> PrincipalAxes<'a> {
        PrincipalAxes::of_record(&self.values[offset..], self.n)
    }
}

impl fmt::Debug for Ellipsoid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Ellipsoid {{ dimension: {}, shape: {} }}", self.dimension(), Tuple(self.shape()))
    }
}

/// Computes the record of a quadric by a dense eigendecomposition of its matrix.
fn principal_axes(quadric: &Quadric) -> Result<ArrayD<f64>> {
    let n = quadric.center.len();
    let mut record =
        Ellipsoid::from_precision(ndarray::aview1(&quadric.center), &quadric.matrix.to_dense()?)?
            .records()?
            .clone();
    record.iter_mut().skip(n).take(n).for_each(|semi_axis| *semi_axis *= quadric.radius);
    Ok(record)
}
