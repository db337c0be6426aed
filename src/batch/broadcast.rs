//! The common batch shape of a call's arguments, by NumPy's rules of broadcasting, and the division
//! of its items (the single problems) into parallel tasks.
//!
//! The size of a task depends only on the problem, never on the number of threads.

use std::ops::Range;

use super::{Items, Split};
use crate::error::Tuple;
use crate::runtime::{interrupt, parallel, progress};
use crate::{Error, Result};

/// The arithmetic operations in one task: enough that taking it from the queue costs little, and
/// few enough to balance the load of the threads.
const TASK_WORK: usize = 1 << 17;
/// The items in a task are a multiple of this, so that SIMD lanes are full, unless they are few and
/// expensive.
const TASK_GRAIN: usize = 16;

/// The common batch shape of a call's arguments.
pub(crate) struct Batch {
    pub shape: Vec<usize>,
    /// The number of items, saturating at `usize::MAX`.
    pub len: usize,
}

impl Batch {
    /// Finds the common batch shape, and renumbers the items of every argument by it.
    pub fn broadcast<'a, 'b: 'a>(
        arguments: impl IntoIterator<Item = &'a mut Items<'b>>,
    ) -> Result<Self> {
        let mut arguments: Vec<_> = arguments.into_iter().collect();
        let mut shape = Vec::new();
        for argument in &arguments {
            shape = broadcast_shapes(&shape, &argument.own_batch_shape(), argument.name)?;
        }
        for argument in &mut arguments {
            argument.broadcast_to(&shape);
        }
        Ok(Self::of_shape(shape))
    }

    pub fn of_shape(shape: Vec<usize>) -> Self {
        let len = shape.iter().fold(1, |len: usize, &axis| len.saturating_mul(axis));
        Self { shape, len }
    }

    /// The multi-index of the item with this row-major number.
    pub fn index(&self, mut item: usize) -> Vec<usize> {
        let mut index = self.shape.clone();
        index.iter_mut().rev().for_each(|len| (*len, item) = (item % *len, item / *len));
        index
    }

    /// Calls `solve` for each task, in parallel. It gets the thread's workspace, a range of items
    /// and their part of `output`. `item_work` estimates the arithmetic operations for one item.
    pub fn run<O: Split, W: Default>(
        &self,
        item_work: usize,
        output: O,
        solve: impl Fn(&mut W, Range<usize>, O) -> Result<()> + Sync,
    ) -> Result<()> {
        self.run_in_tasks(self.task_size(item_work), output, solve)
    }

    /// The items in one task, if each takes about `item_work` operations.
    pub fn task_size(&self, item_work: usize) -> usize {
        if item_work > TASK_WORK && self.len < 16 * TASK_GRAIN {
            1
        } else {
            (TASK_WORK / item_work.max(1)).max(1).next_multiple_of(TASK_GRAIN)
        }
    }

    /// As [`Self::run`], with `size` items in each task.
    pub fn run_in_tasks<O: Split, W: Default>(
        &self,
        size: usize,
        mut output: O,
        solve: impl Fn(&mut W, Range<usize>, O) -> Result<()> + Sync,
    ) -> Result<()> {
        let tasks = (0..self.len).step_by(size).map(|start| {
            let items = start..self.len.min(start + size);
            (output.split_front(items.len()), items)
        });
        parallel::for_each_with(tasks, |workspace, (output, items)| {
            progress::items(items.start, self.len);
            solve(workspace, items, output)
        })?;
        progress::items(self.len, self.len);
        Ok(())
    }

    /// As [`Self::run`], but one item at a time on the calling thread. This is for solves that call
    /// the user's code, which must run on that thread.
    pub fn run_on_calling_thread<O: Split, W: Default>(
        &self,
        mut output: O,
        mut solve: impl FnMut(&mut W, Range<usize>, O) -> Result<()>,
    ) -> Result<()> {
        let mut workspace = W::default();
        (0..self.len).try_for_each(|item| {
            solve(&mut workspace, item..item + 1, output.split_front(1))?;
            progress::items(item + 1, self.len);
            interrupt::check()
        })
    }
}

/// The shape that `others` and the batch shape `own` of `argument` broadcast to.
pub(crate) fn broadcast_shapes(
    others: &[usize],
    own: &[usize],
    argument: &'static str,
) -> Result<Vec<usize>> {
    let (longer, shorter) = if others.len() > own.len() { (others, own) } else { (own, others) };
    let mut shape = longer.to_vec();
    for (len, &other) in shape.iter_mut().rev().zip(shorter.iter().rev()) {
        if *len == 1 {
            *len = other;
        } else if other != 1 && other != *len {
            let own = Tuple(own);
            let others = Tuple(others);
            let reason = format!(
                "has batch shape {own}, which does not broadcast with the batch shape {others} \
                 of the other arguments"
            );
            return Err(Error::shape(argument, reason));
        }
    }
    Ok(shape)
}
