//! An array as a batch of points, with the arguments that go with each point.
//!
//! The set decides how many trailing axes of x make one point. The leading axes broadcast with
//! those of the other arguments, and with the set's own scalars, to the shape of the batch. Each
//! position in the batch is an *item*, numbered in row-major order.

use std::ops::Range;

use ndarray::ArrayD;

use super::per_item::{CurrentSet, VaryingSet};
use crate::batch::{Batch, Items, Split, broadcast_shapes, shaped};
use crate::linalg::scaling;
use crate::runtime::{interrupt, memory};
use crate::sets::applied::check_shape;
use crate::sets::set::{ConvexSet, Scratch};
use crate::{Input, NanPolicy, Result, Status};

/// An argument, such as x or the weights, that has the shape of a point for each item.
pub(crate) struct Pointwise<'a> {
    /// The argument as vectors along its last axis. Each point is one or more of them.
    rows: Items<'a>,
    /// The number of entries of one point.
    len: usize,
}

impl<'a> Pointwise<'a> {
    /// `whole` is the batch's shape followed by the point's, to which `given` broadcasts.
    pub fn new(name: &'static str, given: Input<'a>, whole: &[usize], len: usize) -> Result<Self> {
        let mut rows = if given.shape().is_empty() {
            Items::scalars(name, given)
        } else {
            Items::vectors(name, given)?
        };
        if let Some((&columns, leading)) = whole.split_last() {
            rows = rows.stretched(columns);
            rows.broadcast_to(leading);
        }
        Ok(Self { rows, len })
    }

    /// Copies consecutive points, and says whether all are finite.
    pub fn read(&self, items: Range<usize>, out: &mut [f64]) -> bool {
        let rows = self.len / self.rows.columns().max(1);
        self.rows.read_vectors(items.start * rows..items.end * rows, out, self.rows.columns());
        scaling::largest(out).is_some()
    }

    /// Applies the policy for NaN to a point that was read. Returns true if it is finite, and false
    /// if it holds NaN and is to be skipped. Any other point is an error.
    pub fn admits(&self, item: usize, point: &[f64], policy: NanPolicy) -> Result<bool> {
        let skipped = point.iter().position(|x| x.is_nan() && policy != NanPolicy::Raise);
        let Some(position) = skipped.or_else(|| point.iter().position(|x| !x.is_finite())) else {
            return Ok(true);
        };
        if skipped.is_some() {
            return Ok(false);
        }
        Err(crate::Error::NonFinite {
            argument: self.rows.name,
            index: self.index(item, position),
            value: point[position],
        })
    }

    /// The index of an entry of an item, in the argument as it was given.
    pub fn index(&self, item: usize, position: usize) -> Vec<usize> {
        let columns = self.rows.columns();
        let column = position % columns % self.rows.shape().last().unwrap_or(&1);
        self.rows.position((item * self.len + position) / columns, [0, column])
    }
}

/// The points of one call, with their set.
pub(crate) struct PointBatch<'a> {
    pub x: Pointwise<'a>,
    pub set: VaryingSet<'a>,
    pub batch: Batch,
    /// The shape of one point.
    pub shape: Vec<usize>,
    /// The number of entries of one point.
    pub len: usize,
    pub policy: NanPolicy,
}

/// What a thread keeps from one task to the next.
#[derive(Default)]
pub(crate) struct BatchWorkspace {
    pub scratch: Scratch,
    /// The set of the current item, if the set varies.
    pub current: CurrentSet,
    /// A buffer for the values that are read for an item or a task.
    pub point: Vec<f64>,
}

impl<'a> PointBatch<'a> {
    /// Checks x against the set, and finds the shape of the batch. `beside` is the name and shape
    /// of another argument that is laid out like x, and whose leading axes may enlarge the batch.
    pub fn new(
        set: VaryingSet<'a>,
        x: Input<'a>,
        beside: Option<(&'static str, &[usize])>,
        policy: NanPolicy,
    ) -> Result<Self> {
        let mut set = set;
        check_shape(set.typical(), "x", x.shape())?;
        let (own, shape) =
            x.shape().split_at(x.shape().len().saturating_sub(set.typical().space().ndim()));
        let shape = shape.to_vec();
        let mut batch = own.to_vec();
        for scalars in &set.scalars {
            batch = broadcast_shapes(&batch, scalars.shape(), scalars.name)?;
        }
        if let Some((name, other)) = beside {
            let (other, point) = other.split_at(other.len().saturating_sub(shape.len()));
            if broadcast_shapes(&shape, point, name).ok().as_ref() != Some(&shape) {
                let [own, expected] = [point, &shape].map(crate::error::Tuple);
                return Err(crate::Error::shape(
                    name,
                    format!("has points of shape {own}, but x has {expected}"),
                ));
            }
            batch = broadcast_shapes(&batch, other, name)?;
        }
        set.scalars.iter_mut().for_each(|scalars| scalars.broadcast_to(&batch));
        let len = Batch::of_shape(shape.clone()).len;
        let x = Pointwise::new("x", x, &[&batch[..], &shape].concat(), len)?;
        Ok(Self { x, set, batch: Batch::of_shape(batch), shape, len, policy })
    }

    /// Broadcasts another argument to the batch and to the shape of a point.
    pub fn beside(&self, name: &'static str, given: Input<'a>) -> Result<Pointwise<'a>> {
        Pointwise::new(name, given, &[&self.batch.shape[..], &self.shape].concat(), self.len)
    }

    /// Calls `work` for each item. It gets the task's part of `output`, the item's index in that
    /// part, a copy of the point (`None` if the item is skipped), and the item's set.
    pub fn each<O: Split, W>(&self, output: O, work: W) -> Result<()>
    where
        W: Fn(&mut O, usize, Option<&mut [f64]>, (&dyn ConvexSet, &mut Scratch)) -> Result<()>
            + Sync,
    {
        self.run(output, |BatchWorkspace { scratch, current, point }, items, mut output| {
            memory::resize(point, self.len, 0.0)?;
            items.enumerate().try_for_each(|(slot, item)| {
                interrupt::poll(8 * self.len + 64)?;
                let admitted = self.x.read(item..item + 1, point)
                    || self.x.admits(item, point, self.policy)?;
                work(
                    &mut output,
                    slot,
                    admitted.then_some(point),
                    (self.set.at(item, current)?, scratch),
                )
            })
        })
    }

    /// Splits the batch into ranges of items, and calls `work` with each range and its part of
    /// `output`. The ranges run on several threads if the set allows that.
    pub fn run<O: Split>(
        &self,
        output: O,
        work: impl Fn(&mut BatchWorkspace, Range<usize>, O) -> Result<()> + Sync,
    ) -> Result<()> {
        if self.set.typical().is_parallel() {
            // Estimate the work for one item. A matrix of order n costs about n passes over it.
            let passes = if self.shape.len() > 1 { 8 * self.shape[0] } else { 8 };
            self.batch.run(self.len.saturating_mul(passes).saturating_add(64), output, work)
        } else {
            self.batch.run_on_calling_thread(output, work)
        }
    }

    /// An array with a status for each item, all `Skipped` at first.
    pub fn statuses(&self) -> Result<ArrayD<Status>> {
        shaped(memory::filled(self.batch.len, Status::Skipped)?, &self.batch.shape, &[])
    }
}
