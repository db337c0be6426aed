//! The gradients of a loss in the arguments of a batch.
//!
//! An argument that is broadcast is shared by several items, and its gradient is the sum of theirs.
//! Each parallel task adds into a partial sum of its own, and these are added in order at the end.
//! The tasks depend on the sizes alone, so the rounding does not depend on the number of threads.

use std::ops::Range;

use ndarray::ArrayD;

use super::{Batch, Input, Items, Split, shaped};
use crate::linalg::vector;
use crate::runtime::{interrupt, memory};
use crate::{Error, Result};

/// The most tasks, and so the most partial sums, if any argument is shared.
const MOST_SUMS: usize = 32;
/// The most entries in all the partial sums together. Two sums are allowed whatever their size.
const MOST_SUMMED_ENTRIES: usize = 1 << 22;

/// An argument whose gradient is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Argument {
    A,
    B,
    Lower,
    Upper,
    Weights,
    Ridge,
    L1,
    Total,
    Radius,
    Center1,
    Factor1,
    Center2,
    Factor2,
}

/// What a solver returned, and the gradient of a loss in it.
#[derive(Clone, Debug)]
pub struct Upstream<'a> {
    pub(crate) answer: Input<'a>,
    pub(crate) gradient: Input<'a>,
}

impl<'a> Upstream<'a> {
    /// `answer` is the solver's `x`, unrounded, and `gradient` is laid out like it.
    pub fn new(answer: impl Into<Input<'a>>, gradient: impl Into<Input<'a>>) -> Self {
        Self { answer: answer.into(), gradient: gradient.into() }
    }

    /// Views the answer and the gradient as batches of vectors of length `n`.
    pub(crate) fn vectors(self, n: usize) -> Result<[Items<'a>; 2]> {
        Ok([of_length("answer", self.answer, n)?, of_length("gradient", self.gradient, n)?])
    }
}

/// Views an argument as a batch of vectors, and checks that they have length `n`.
pub(crate) fn of_length<'a>(name: &'static str, given: Input<'a>, n: usize) -> Result<Items<'a>> {
    let vectors = Items::vectors(name, given)?;
    if vectors.columns() == n {
        Ok(vectors)
    } else {
        Err(vectors.misshapen(format_args!("must have length {n} along its last axis")))
    }
}

/// The buffer into which a task adds the gradients in one argument.
struct Sink<'a> {
    argument: Argument,
    items: &'a Items<'a>,
    values: &'a mut [f64],
    /// The entries that the argument has for one item.
    width: usize,
    /// If items share the argument, the number of all its entries. Each task then has a partial sum
    /// of that size. Otherwise it has only the entries of its own items.
    shared: Option<usize>,
}

/// The buffers of one task, one for each wanted argument, into which a solver adds the gradients of
/// the current item.
pub(crate) struct GradientBuffers<'a> {
    all: Vec<Sink<'a>>,
    /// The first item of the task.
    first: usize,
    /// The current item.
    item: usize,
}

impl Split for GradientBuffers<'_> {
    fn split_front(&mut self, items: usize) -> Self {
        let fronts = self.all.iter_mut().map(|sink| {
            let values = sink.values.split_front(sink.shared.unwrap_or(items * sink.width));
            Sink { values, ..*sink }
        });
        Self { all: fronts.collect(), ..*self }
    }
}

impl GradientBuffers<'_> {
    /// Whether the gradient in this argument is wanted.
    pub fn wants(&self, argument: Argument) -> bool {
        self.all.iter().any(|sink| sink.argument == argument)
    }

    /// The entries into which to add the current item's gradient in `argument`, if it is wanted.
    pub fn of(&mut self, argument: Argument) -> Option<&mut [f64]> {
        let sink = self.all.iter_mut().find(|sink| sink.argument == argument)?;
        let own = match sink.shared {
            None => self.item - self.first,
            Some(size) if size == sink.width => 0,
            Some(_) => sink.items.own_number(self.item),
        };
        Some(&mut sink.values[own * sink.width..][..sink.width])
    }

    /// Adds `value` to one entry of the gradient in `argument`, if it is wanted. An argument that
    /// was given as one value for all entries receives the sum over them.
    pub fn add(&mut self, argument: Argument, entry: usize, value: f64) {
        if let Some(sink) = self.of(argument) {
            sink[entry.min(sink.len() - 1)] += value;
        }
    }

    /// Sets all gradients of the current item to NaN, because its answer or upstream gradient is
    /// not finite.
    pub fn fill_nan(&mut self) {
        for position in 0..self.all.len() {
            self.of(self.all[position].argument).unwrap_or_default().fill(f64::NAN);
        }
    }
}

impl Batch {
    /// Computes the gradients in the `wanted` ones of the `given` arguments, each with the shape of
    /// its argument. `add` adds the gradients of one item, in about `item_work` operations.
    pub fn gradients<W: Default>(
        &self,
        given: &[(Argument, &Items<'_>)],
        wanted: &[Argument],
        item_work: usize,
        add: impl Fn(&mut W, usize, &mut GradientBuffers<'_>) -> Result<()> + Sync,
    ) -> Result<Vec<ArrayD<f64>>> {
        let chosen = choose(given, wanted)?;
        let size_of = |items: &Items<'_>| Self::of_shape(items.shape().to_vec()).len;
        let count_of = |items: &Items<'_>| Self::of_shape(items.own_batch_shape()).len;
        let shared_size = |items: &Items<'_>| (count_of(items) != self.len).then(|| size_of(items));
        let summed =
            chosen.iter().filter_map(|items| shared_size(items)).reduce(usize::saturating_add);
        let most_tasks = summed
            .map_or(usize::MAX, |size| (MOST_SUMMED_ENTRIES / size.max(1)).clamp(2, MOST_SUMS));
        let task_size = self.task_size(item_work).max(self.len.div_ceil(most_tasks));
        let tasks = self.len.div_ceil(task_size).max(1);

        let mut buffers: Vec<Vec<f64>> = Vec::new();
        for items in &chosen {
            let copies = if shared_size(items).is_some() { tasks } else { 1 };
            buffers.push(memory::zeros_for_output(size_of(items).saturating_mul(copies))?);
        }
        let all =
            buffers.iter_mut().zip(&chosen).zip(wanted).map(|((values, &items), &argument)| {
                let width = size_of(items) / count_of(items).max(1);
                Sink { argument, items, values, width, shared: shared_size(items) }
            });
        let sinks = GradientBuffers { all: all.collect(), first: 0, item: 0 };
        self.run_in_tasks(task_size, sinks, |workspace, items: Range<usize>, mut sinks| {
            sinks.first = items.start;
            items.into_iter().try_for_each(|item| {
                sinks.item = item;
                add(workspace, item, &mut sinks)?;
                interrupt::poll(item_work)
            })
        })?;
        let sums = buffers.into_iter().zip(chosen);
        sums.map(|(sums, items)| shaped(total(sums, size_of(items)), items.shape(), &[])).collect()
    }
}

/// Looks up each wanted argument among the given ones. One that is absent or repeated is an error.
fn choose<'a, 'b>(
    given: &[(Argument, &'a Items<'b>)],
    wanted: &[Argument],
) -> Result<Vec<&'a Items<'b>>> {
    let find = |(position, argument): (usize, &Argument)| {
        let found = given.iter().find(|(own, _)| own == argument).map(|&(_, items)| items);
        found.filter(|_| !wanted[..position].contains(argument)).ok_or_else(|| {
            Error::invalid(
                "wanted",
                format!("has {argument:?} twice, or the call has no such argument"),
            )
        })
    };
    wanted.iter().enumerate().map(find).collect()
}

/// Adds up the partial sums, which are consecutive arrays of `size` entries, in order.
fn total(mut sums: Vec<f64>, size: usize) -> Vec<f64> {
    let (first, others) = sums.split_at_mut(size);
    others.chunks(size.max(1)).for_each(|other| vector::axpy(1.0, other, first));
    sums.truncate(size);
    sums.shrink_to_fit();
    sums
}
