//! An array as a batch of points, beside the arguments that go with each.

use std::ops::Range;

use ndarray::ArrayD;

use super::per_item::{Current, Varying};
use crate::batch::{Batch, Items, Split, broadcast_shapes, shaped};
use crate::linalg::scaling;
use crate::runtime::{interrupt, memory};
use crate::sets::applied::check_shape;
use crate::sets::set::{ConvexSet, Scratch};
use crate::{Input, NanPolicy, Result, Status};

/// An argument with the shape of a point for each item. Each point is one or more rows.
pub(crate) struct Pointwise<'a> {
    rows: Items<'a>,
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
            rows.spread_over(leading);
        }
        Ok(Self { rows, len })
    }

    /// Copies consecutive points, and says whether all are finite.
    pub fn read(&self, items: Range<usize>, out: &mut [f64]) -> bool {
        let rows = self.len / self.rows.columns().max(1);
        self.rows.read_vectors(items.start * rows..items.end * rows, out, self.rows.columns());
        scaling::largest(out).is_some()
    }

    /// Whether a point that was read is to be used, rather than skipped or refused.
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

pub(crate) struct Points<'a> {
    pub x: Pointwise<'a>,
    pub set: Varying<'a>,
    pub batch: Batch,
    pub shape: Vec<usize>,
    pub len: usize,
    pub policy: NanPolicy,
}

/// What a thread keeps from one task to the next.
#[derive(Default)]
pub(crate) struct Projector {
    pub scratch: Scratch,
    pub current: Current,
    pub point: Vec<f64>,
}

impl<'a> Points<'a> {
    /// `beside` is the name and shape of an argument that is laid out like x, and may widen the batch.
    pub fn new(
        set: Varying<'a>,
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
        set.scalars.iter_mut().for_each(|scalars| scalars.spread_over(&batch));
        let len = Batch::of_shape(shape.clone()).len;
        let x = Pointwise::new("x", x, &[&batch[..], &shape].concat(), len)?;
        Ok(Self { x, set, batch: Batch::of_shape(batch), shape, len, policy })
    }

    pub fn beside(&self, name: &'static str, given: Input<'a>) -> Result<Pointwise<'a>> {
        Pointwise::new(name, given, &[&self.batch.shape[..], &self.shape].concat(), self.len)
    }

    /// Calls `work` with each point's slot in `output`, a copy of it unless it is skipped, and its set.
    pub fn each<O: Split>(
        &self,
        output: O,
        work: impl Fn(&mut O, usize, Option<&mut [f64]>, (&dyn ConvexSet, &mut Scratch)) -> Result<()>
        + Sync,
    ) -> Result<()> {
        self.run(output, |Projector { scratch, current, point }, items, mut output| {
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

    pub fn run<O: Split>(
        &self,
        output: O,
        work: impl Fn(&mut Projector, Range<usize>, O) -> Result<()> + Sync,
    ) -> Result<()> {
        if self.set.typical().is_parallel() {
            // A matrix takes far more than a pass over it.
            let passes = if self.shape.len() > 1 { 8 * self.shape[0] } else { 8 };
            self.batch.run(self.len.saturating_mul(passes).saturating_add(64), output, work)
        } else {
            self.batch.run_here(output, work)
        }
    }

    pub fn statuses(&self) -> Result<ArrayD<Status>> {
        shaped(memory::filled(self.batch.len, Status::Skipped)?, &self.batch.shape, &[])
    }
}
