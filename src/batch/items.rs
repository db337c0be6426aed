//! An argument seen as a batch of scalars, vectors or matrices, broadcast as in NumPy.
//!
//! An *item* is the argument's value for one problem. As in NumPy's generalised ufuncs, the axes
//! that make up one item are its *core* axes, and the others are *batch* axes. An argument's *own*
//! batch shape is the one before broadcasting. Broadcasting copies nothing: it gives an axis the
//! stride zero.

use std::ops::Range;

use super::input::{Axis, Grid, Input};
use crate::error::Tuple;
use crate::linalg::Panel;
use crate::linalg::lanes::interleave::interleave;
use crate::numerics::lanes::MOST_LANES;
use crate::runtime::{memory, parallel};
use crate::{Error, Result};

/// The most items that are interleaved at once: the lanes of two of the widest SIMD registers.
const MOST_INTERLEAVED: usize = 2 * MOST_LANES;

/// What to do with an item that holds NaN. Infinity is always an error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NanPolicy {
    /// Fail with [`Error::NonFinite`].
    #[default]
    Raise,
    /// Return NaN and [`Status::Skipped`](crate::Status::Skipped) for it, and solve the rest.
    Propagate,
    /// In least squares, give a row weight zero where b, A or the weight is NaN. For any other
    /// argument, and in other solvers, as `Propagate`.
    Omit,
}

/// One argument of a batched call. Items are numbered in row-major order of the batch shape.
#[derive(Clone)]
pub(crate) struct Items<'a> {
    /// The argument's name, for error messages.
    pub name: &'static str,
    input: Input<'a>,
    /// The axes of the input that make up one item.
    core: Range<usize>,
    /// The first axis of a matrix. It has length 1 for vectors and scalars.
    rows: Axis,
    /// The second axis of a matrix, or the axis of a vector. It has length 1 for scalars.
    columns: Axis,
    /// The batch axes after broadcasting, innermost first. Axes of length 1 are dropped, and
    /// neighbours are merged where their strides allow.
    merged_axes: Vec<Axis>,
    /// The shape of the whole batch.
    batch: Vec<usize>,
}

impl<'a> Items<'a> {
    /// Views every entry of the input as an item.
    pub fn scalars(name: &'static str, input: Input<'a>) -> Self {
        let ndim = input.shape().len();
        Self::new(name, input, ndim..ndim)
    }

    /// Views the input as vectors along its last axis.
    pub fn vectors(name: &'static str, input: Input<'a>) -> Result<Self> {
        Self::vectors_along(name, input, -1)
    }

    /// Views the input as vectors along `axis`, which counts from the end if negative.
    pub fn vectors_along(name: &'static str, input: Input<'a>, axis: isize) -> Result<Self> {
        let ndim = input.shape().len();
        if ndim == 0 {
            return Err(Error::shape(name, "must have at least 1 dimension, but is a scalar"));
        }
        let resolved = if axis < 0 { ndim.checked_add_signed(axis) } else { Some(axis as usize) };
        let Some(axis) = resolved.filter(|&axis| axis < ndim) else {
            let reason =
                format!("{axis} is out of range for {name} of shape {}", Tuple(input.shape()));
            return Err(Error::shape("axis", reason));
        };
        Ok(Self::new(name, input, axis..axis + 1))
    }

    /// Views the input as matrices in its last two axes.
    pub fn matrices(name: &'static str, input: Input<'a>) -> Result<Self> {
        let ndim = input.shape().len();
        if ndim < 2 {
            let shape = Tuple(input.shape());
            return Err(Error::shape(
                name,
                format!("must have at least 2 dimensions, but has shape {shape}"),
            ));
        }
        Ok(Self::new(name, input, ndim - 2..ndim))
    }

    fn new(name: &'static str, input: Input<'a>, core: Range<usize>) -> Self {
        let columns = if core.is_empty() { Axis::UNIT } else { input.axis(core.end - 1) };
        let rows = if core.len() == 2 { input.axis(core.start) } else { Axis::UNIT };
        let mut items =
            Self { name, input, core, rows, columns, merged_axes: Vec::new(), batch: Vec::new() };
        if items.is_batch() {
            items.broadcast_to(&items.own_batch_shape());
        }
        items
    }

    /// Returns the argument, or an error if it has batch axes.
    pub fn single(self) -> Result<Self> {
        self.require_single().map(|()| self)
    }

    /// Fails if the argument has batch axes.
    pub fn require_single(&self) -> Result<()> {
        let kind = ["a scalar", "a vector", "a matrix"][self.core.len()];
        if self.is_batch() { Err(self.misshapen(format_args!("must be {kind}"))) } else { Ok(()) }
    }

    /// The error for an argument whose shape does not meet `expectation`.
    pub fn misshapen(&self, expectation: impl std::fmt::Display) -> Error {
        Error::shape(self.name, format!("{expectation}, but has shape {}", Tuple(self.shape())))
    }

    /// The shape of the argument as it was given.
    pub fn shape(&self) -> &[usize] {
        self.input.shape()
    }

    /// The machine epsilon of the type in which the values were given.
    pub fn epsilon(&self) -> f64 {
        self.input.epsilon()
    }

    /// Whether the argument has batch axes of its own.
    pub fn is_batch(&self) -> bool {
        self.shape().len() > self.core.len()
    }

    /// How many of the argument's axes follow its core axes.
    pub fn axes_after_core(&self) -> usize {
        self.shape().len() - self.core.end
    }

    /// The rows of a matrix; 1 for vectors and scalars.
    pub fn rows(&self) -> usize {
        self.rows.len
    }

    /// The columns of a matrix, or the length of a vector.
    pub fn columns(&self) -> usize {
        self.columns.len
    }

    fn own_batch_axes(&self) -> impl DoubleEndedIterator<Item = Axis> {
        let axes = (0..self.core.start).chain(self.core.end..self.shape().len());
        axes.map(|axis| self.input.axis(axis))
    }

    /// The lengths of the argument's batch axes before broadcasting.
    pub fn own_batch_shape(&self) -> Vec<usize> {
        self.own_batch_axes().map(|axis| axis.len).collect()
    }

    /// Broadcasts the argument to the shape `batch`, by which its items are numbered from then on.
    /// The caller has checked that the shapes are compatible.
    pub fn broadcast_to(&mut self, batch: &[usize]) {
        let mut merged_axes: Vec<Axis> = Vec::new();
        let own = self.own_batch_axes().rev().chain(std::iter::repeat(Axis::UNIT));
        for (own, &len) in own.zip(batch.iter().rev()) {
            assert!(own.len == len || own.len == 1, "shapes were checked to broadcast");
            let stride = if own.len == 1 { 0 } else { own.stride };
            match merged_axes.last_mut() {
                _ if len == 1 => {}
                Some(inner) if inner.stride.checked_mul(inner.len as isize) == Some(stride) => {
                    inner.len = inner.len.saturating_mul(len);
                }
                _ => merged_axes.push(Axis { len, stride }),
            }
        }
        assert!(self.own_batch_axes().count() <= batch.len(), "shapes were checked to broadcast");
        self.merged_axes = merged_axes;
        self.batch = batch.to_vec();
    }

    /// The offset of an item's first entry, in elements. Items with equal offsets are the same
    /// data.
    #[inline(always)]
    pub fn offset(&self, item: usize) -> isize {
        let Some((outermost, inner)) = self.merged_axes.split_last() else { return 0 };
        let mut rest = item;
        let mut offset = 0;
        for axis in inner {
            offset += (rest % axis.len) as isize * axis.stride;
            rest /= axis.len;
        }
        assert!(rest < outermost.len, "item out of range");
        offset + rest as isize * outermost.stride
    }

    /// Whether every item is the same data.
    pub fn is_shared(&self) -> bool {
        self.merged_axes.iter().all(|axis| axis.stride == 0 && axis.len > 0)
    }

    /// The number and the stride of the items from `item` to the end of the innermost merged axis.
    #[inline]
    fn run(&self, item: usize) -> Axis {
        match self.merged_axes.as_slice() {
            [] => Axis { len: usize::MAX, stride: 0 },
            [only] => Axis { len: only.len - item, ..*only },
            [inner, ..] => Axis { len: inner.len - item % inner.len, ..*inner },
        }
    }

    /// How many consecutive items, from `item` on, are the same data.
    pub fn repeats(&self, item: usize) -> usize {
        let run = self.run(item);
        if run.stride == 0 { run.len } else { 1 }
    }

    /// Copies the vectors or scalars `items` into `out`, with the k-th starting at k·`out_stride`.
    #[inline]
    pub fn read_vectors(&self, items: Range<usize>, out: &mut [f64], out_stride: usize) {
        assert!(self.core.len() < 2);
        let mut item = items.start;
        while item < items.end && self.columns.len > 0 {
            let offset = self.offset(item);
            let run = self.run(item);
            let vectors = Axis { len: run.len.min(items.end - item), ..run };
            let grid = Grid { offset, vectors, entries: self.columns };
            let out = &mut out[(item - items.start) * out_stride..];
            // SAFETY: `offset` checks the first item, and `run` ends with the innermost axis.
            unsafe { self.input.read(grid, out, out_stride) };
            item += vectors.len;
        }
    }

    /// As [`Self::read_vectors`], for the items of a list.
    #[inline]
    pub fn read_listed(&self, items: &[usize], out: &mut [f64], out_stride: usize) {
        let mut done = 0;
        for run in items.chunk_by(|a, b| a + 1 == *b) {
            self.read_vectors(
                run[0]..run[0] + run.len(),
                &mut out[done * out_stride..],
                out_stride,
            );
            done += run.len();
        }
    }

    /// Borrows an item without copying, if it is stored as contiguous `f64` in row-major order.
    #[inline]
    pub fn in_place(&self, item: usize) -> Option<&[f64]> {
        let grid = Grid { offset: self.offset(item), vectors: self.rows, entries: self.columns };
        // SAFETY: `offset` checks the item, and the axes are the item's own.
        unsafe { self.input.in_place(grid) }
    }

    /// Reads `items` into `width` SIMD lanes: entry i of the k-th becomes `out[i * width + k]`.
    /// Spare lanes repeat the last item. `staging` is scratch for items that cannot be borrowed.
    pub fn read_interleaved(
        &self,
        items: &[usize],
        width: usize,
        staging: &mut Vec<f64>,
        out: &mut [f64],
    ) -> Result<()> {
        let len = self.rows.len * self.columns.len;
        let mut vectors: [&[f64]; MOST_INTERLEAVED] = [&[]; _];
        if self.in_place(items[0]).is_some() {
            for (vector, &item) in vectors.iter_mut().zip(items) {
                *vector = self.in_place(item).unwrap_or_default();
            }
        } else {
            memory::resize(staging, items.len() * len, 0.0)?;
            if self.core.len() < 2 {
                self.read_listed(items, staging, len);
            } else {
                staging
                    .chunks_mut(len.max(1))
                    .zip(items)
                    .for_each(|(out, &item)| self.read(item, out));
            }
            vectors
                .iter_mut()
                .zip(staging.chunks(len.max(1)))
                .for_each(|(vector, read)| *vector = read);
        }
        let last = vectors[items.len() - 1];
        vectors[items.len()..width].fill(last);
        interleave(&vectors[..width], &mut out[..len * width]);
        Ok(())
    }

    /// Copies an item into `out` in row-major order.
    #[inline]
    pub fn read(&self, item: usize, out: &mut [f64]) {
        let grid = Grid { offset: self.offset(item), vectors: self.rows, entries: self.columns };
        // SAFETY: `offset` checks the item, and the axes are the item's own.
        unsafe { self.input.read(grid, out, self.columns.len) };
    }

    /// Copies row i of a matrix item into `out`.
    pub fn read_row(&self, item: usize, i: usize, out: &mut [f64]) {
        assert!(i < self.rows.len, "row out of range");
        let offset = self.offset(item) + i as isize * self.rows.stride;
        let grid = Grid { offset, vectors: Axis { len: 1, ..self.rows }, entries: self.columns };
        // SAFETY: `offset` checks the item, the row is one of its own, and so is the other axis.
        unsafe { self.input.read(grid, out, self.columns.len) };
    }

    /// Copies an item into a new vector, in row-major order.
    pub fn to_vec(&self, item: usize) -> Result<Vec<f64>> {
        let mut values = memory::zeros(self.rows.len.saturating_mul(self.columns.len))?;
        self.read(item, &mut values);
        Ok(values)
    }

    /// Copies a matrix item into `panel`, with one column in each of its vectors.
    pub fn read_columns(&self, item: usize, panel: &mut Panel) -> Result<()> {
        self.read_panel(self.offset(item), self.rows, self.columns, panel)
    }

    /// As [`Self::read_columns`], for some of the rows and columns.
    pub fn read_block(
        &self,
        item: usize,
        [rows, columns]: [Range<usize>; 2],
        panel: &mut Panel,
    ) -> Result<()> {
        let mut offset = self.offset(item);
        let [rows, columns] = [(rows, self.rows), (columns, self.columns)].map(|(range, axis)| {
            assert!(range.start <= range.end && range.end <= axis.len, "block out of range");
            offset += range.start as isize * axis.stride;
            Axis { len: range.len(), ..axis }
        });
        self.read_panel(offset, rows, columns, panel)
    }

    /// Copies a matrix item into `panel`, with one row in each of its vectors.
    pub fn read_rows(&self, item: usize, panel: &mut Panel) -> Result<()> {
        self.read_panel(self.offset(item), self.columns, self.rows, panel)
    }

    /// Copies the part of an item that starts at `offset` into `panel` in parallel, with one vector
    /// for each index along `columns`.
    fn read_panel(
        &self,
        offset: isize,
        rows: Axis,
        columns: Axis,
        panel: &mut Panel,
    ) -> Result<()> {
        panel.reshape(rows.len, columns.len)?;
        let stride = panel.stride();
        parallel::for_each(panel.bands(), |(range, out)| {
            let offset = offset + range.start as isize * columns.stride;
            let grid =
                Grid { offset, vectors: Axis { len: range.len(), ..columns }, entries: rows };
            // SAFETY: the callers check the item and the block, and a band lies within that.
            unsafe { self.input.read(grid, out, stride) };
            Ok(())
        })
    }

    /// The index of an item within the argument's own batch axes.
    pub fn index(&self, item: usize) -> Vec<usize> {
        let mut rest = item;
        let axes = self.own_batch_axes().rev().zip(self.batch.iter().rev());
        let positions = axes.map(|(own, &len)| {
            let position = rest % len;
            rest /= len;
            position % own.len
        });
        let mut index: Vec<usize> = positions.collect();
        index.reverse();
        index
    }

    /// The row-major number of an item within the argument's own batch shape.
    pub fn own_number(&self, item: usize) -> usize {
        let mut rest = item;
        let mut number = 0;
        let mut stride = 1;
        for (own, &len) in self.own_batch_axes().rev().zip(self.batch.iter().rev()) {
            number += rest % len % own.len * stride;
            stride *= own.len;
            rest /= len;
        }
        number
    }

    /// Copies an item into `out`, and returns whether it is finite. If it is not, `policy` decides
    /// between `Ok(false)`, which means to skip it, and an error.
    #[inline]
    pub fn read_finite(&self, item: usize, out: &mut [f64], policy: NanPolicy) -> Result<bool> {
        self.read(item, out);
        let finite =
            out[..self.rows.len * self.columns.len].iter().fold(true, |all, x| all & x.is_finite());
        if finite { Ok(true) } else { self.skip_or_refuse(item, policy).map(|()| false) }
    }

    /// An [`Error::Invalid`] that names this argument and the index of `item`.
    #[cold]
    pub fn invalid(&self, item: usize, reason: impl Into<String>) -> Error {
        Error::invalid(self.name, reason).at(self.index(item))
    }

    /// Applies `policy` to an item that is known not to be finite. Returns `Ok` if the item holds a
    /// NaN and the policy is to skip it. Otherwise the error names its first entry that is not
    /// finite.
    #[cold]
    pub fn skip_or_refuse(&self, item: usize, policy: NanPolicy) -> Result<()> {
        let offset = self.offset(item);
        let mut first = None;
        for position in 0..self.rows.len * self.columns.len {
            let row = position / self.columns.len;
            let column = position % self.columns.len;
            let offset =
                offset + row as isize * self.rows.stride + column as isize * self.columns.stride;
            let mut value = [0.0];
            // SAFETY: the row and column are within the item.
            unsafe {
                self.input.read(
                    Grid { offset, vectors: Axis::UNIT, entries: Axis::UNIT },
                    &mut value,
                    1,
                )
            };
            let [value] = value;
            if value.is_nan() && policy != NanPolicy::Raise {
                return Ok(());
            }
            if !value.is_finite() {
                first.get_or_insert(([row, column], value));
                if policy == NanPolicy::Raise {
                    break;
                }
            }
        }
        let (within, value) = first.unwrap_or(([0, 0], f64::NAN));
        Err(Error::NonFinite { argument: self.name, index: self.position(item, within), value })
    }

    /// The index in the whole argument of an item's entry at this row and column.
    pub fn position(&self, item: usize, within: [usize; 2]) -> Vec<usize> {
        let mut index = self.index(item);
        index.splice(
            self.core.start..self.core.start,
            within[2 - self.core.len()..].iter().copied(),
        );
        index
    }

    /// Broadcasts vectors of one entry to this length.
    pub fn stretched(mut self, len: usize) -> Self {
        if self.columns.len == 1 {
            self.columns = Axis { len, stride: 0 };
        }
        self
    }
}

/// Copies an array of any shape in row-major order, and fails if an entry is not finite.
pub(crate) fn read_whole(name: &'static str, array: Input<'_>) -> Result<Vec<f64>> {
    let len = array.shape().iter().fold(1, |len: usize, &axis| len.saturating_mul(axis));
    let entries = Items::scalars(name, array);
    let mut values = memory::zeros(len)?;
    entries.read_vectors(0..len, &mut values, 1);
    match values.iter().position(|value: &f64| !value.is_finite()) {
        Some(item) => entries.skip_or_refuse(item, NanPolicy::Raise).map(|()| values),
        None => Ok(values),
    }
}
