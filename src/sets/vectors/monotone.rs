//! The monotone cones x₁ ≤ … ≤ xₙ and x₁ ≥ … ≥ xₙ.
//!
//! The projection is isotonic regression, found in linear time by the pool-adjacent-violators
//! algorithm. A *pool* is a run of consecutive entries that share one value in the answer, the
//! weighted mean of their xⱼ. Each entry starts as a pool, and two neighbours merge whenever their
//! means are out of order. The order of the merges does not affect the result, so parts of a long
//! vector are pooled separately first. The Jacobian averages within each pool.
//!
//! The nonincreasing case is the nondecreasing one for −x: `sign` is +1 or −1 throughout.

use std::sync::Arc;

use crate::linalg::scaling;
use crate::runtime::{interrupt, memory, parallel};
use crate::sets::set::Form;
use crate::sets::{ConvexSet, LinearRows, Projected, Scratch};
use crate::{Result, Status};

/// The number of entries that are pooled together in the first-level cache.
const BLOCK: usize = 1024;
/// The number of entries that one thread pools.
const BAND: usize = 64 * BLOCK;
/// The number of pools in a block at or below which branch-free passes no longer save time.
const FEW: usize = 24;

/// Nondecreasing vectors.
#[derive(Clone, Copy, Debug, Default)]
pub struct Monotone;

/// Nonincreasing vectors.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decreasing;

/// A run of entries that share one value. It starts where the previous pool ends.
#[derive(Clone, Copy, Default)]
struct Pool {
    /// The weighted mean of sign·xⱼ. During [`Pools::pool_runs`] it is their sum.
    value: f64,
    /// The sum of the weights.
    weight: f64,
    /// The index after the last entry.
    end: usize,
}

/// The workspace of the pool-adjacent-violators algorithm.
#[derive(Default)]
struct Pools {
    /// The pools of the entries so far, with nondecreasing means.
    stack: Vec<Pool>,
    /// The pools of the current block, before they are pushed onto the stack.
    block: Vec<Pool>,
}

impl Pools {
    /// Replaces x by the nearest point y for which sign·y is nondecreasing.
    fn project(&mut self, x: &mut [f64], weights: Option<&[f64]>, sign: f64) -> Result<Status> {
        let unit = weights.and_then(scaling::largest).map_or(1.0, f64::recip);
        if x.len() <= BAND {
            self.pool(x, 0, weights.map(|weights| (weights, unit)), sign)?;
            fill(&self.stack, 0, x, sign);
            return Ok(Status::Converged);
        }
        // Entries that are pooled within a band are also pooled in the whole vector. So threads
        // pool the bands, and only their pools are merged in sequence.
        let mut stacks = vec![Vec::new(); x.len().div_ceil(BAND)];
        let bands = x.chunks(BAND).enumerate().zip(&mut stacks);
        parallel::for_each_with(bands, |own: &mut Self, ((band, entries), stack)| {
            own.pool(entries, band * BAND, weights.map(|weights| (weights, unit)), sign)?;
            memory::extend(stack, own.stack.iter().copied())
        })?;
        self.stack.clear();
        for stack in stacks {
            memory::reserve(&mut self.stack, stack.len())?;
            stack.into_iter().for_each(|pool| push(&mut self.stack, pool));
        }
        parallel::for_each(x.chunks_mut(BAND).enumerate(), |(band, entries)| {
            fill(&self.stack, band * BAND, entries, sign);
            Ok(())
        })?;
        Ok(Status::Converged)
    }

    /// Sets the stack to the pools of `x`, which is the part of the vector from index `start` on.
    /// `weights` holds those of the whole vector, and a factor that scales the largest to 1.
    fn pool(
        &mut self,
        x: &[f64],
        start: usize,
        weights: Option<(&[f64], f64)>,
        sign: f64,
    ) -> Result<()> {
        self.stack.clear();
        for (first, entries) in (start..).step_by(BLOCK).zip(x.chunks(BLOCK)) {
            let singles = entries.iter().zip(first..).map(|(x, i)| Pool {
                value: sign * x,
                weight: weights.map_or(1.0, |(weights, unit)| unit * weights[i]),
                end: i + 1,
            });
            self.block.clear();
            self.block.extend(singles);
            let is_moderate = |largest: f64| (1e-100..1e100).contains(&largest);
            if entries.len() > FEW
                && weights.is_none()
                && scaling::largest(entries).is_some_and(is_moderate)
            {
                self.pool_runs();
            }
            memory::reserve(&mut self.stack, self.block.len())?;
            self.block.iter().for_each(|&pool| push(&mut self.stack, pool));
            interrupt::poll(16 * BLOCK)?;
        }
        Ok(())
    }

    /// Merges each decreasing run of pools in a block of unit weights, and repeats while a pass
    /// removes at least a quarter of them. The loop has no branch that depends on the data: on
    /// noisy data, mispredicted branches take most of the time of the usual algorithm.
    fn pool_runs(&mut self) {
        let pools = &mut self.block;
        while pools.len() > FEW {
            let before = pools.len();
            let mut last = pools[0];
            let mut run = last;
            let mut place = 0;
            for k in 1..before {
                let next = pools[k];
                let falls = last.value * next.weight > next.value * last.weight;
                let kept = [0.0, 1.0][usize::from(falls)];
                place += usize::from(!falls);
                run = Pool {
                    value: kept * run.value + next.value,
                    weight: kept * run.weight + next.weight,
                    end: next.end,
                };
                pools[place] = run;
                last = next;
            }
            pools.truncate(place + 1);
            if 4 * pools.len() > 3 * before {
                break;
            }
        }
        pools.iter_mut().for_each(|pool| pool.value /= pool.weight);
    }
}

/// Writes sign·mean of each pool into `x`, which is the part of the vector from index `start` on.
fn fill(pools: &[Pool], start: usize, x: &mut [f64], sign: f64) {
    let mut done = 0;
    for pool in &pools[pools.partition_point(|pool| pool.end <= start)..] {
        let end = x.len().min(pool.end - start);
        x[done..end].fill(sign * pool.value);
        done = end;
        if done == x.len() {
            break;
        }
    }
}

/// Pushes a pool onto the stack, after merging it with every pool on top that has a greater mean.
#[inline]
fn push(stack: &mut Vec<Pool>, mut pool: Pool) {
    while let Some(below) = stack.pop_if(|below| below.value > pool.value) {
        let weight = below.weight + pool.weight;
        let mean = below.weight / weight * below.value + pool.weight / weight * pool.value;
        pool = Pool { value: mean, weight, ..pool };
    }
    stack.push(pool);
}

/// v ← Jv: replaces v by its mean over each run of equal entries of the projection.
fn average_pools(nearest: &[f64], v: &mut [f64]) {
    let mut start = 0;
    for pool in nearest.chunk_by(|a, b| a == b) {
        let pooled = &mut v[start..][..pool.len()];
        pooled.fill(pooled.iter().sum::<f64>() / pool.len() as f64);
        start += pool.len();
    }
}

/// Implements the set of vectors x for which sign·x is nondecreasing.
macro_rules! ordered {
    ($set:ty, $sign:literal) => {
        impl ConvexSet for $set {
            fn project_in_place(
                &self,
                x: &mut [f64],
                _: &[usize],
                scratch: &mut Scratch,
            ) -> Result<Status> {
                scratch.with(|pools: &mut Pools, _| pools.project(x, None, $sign))
            }

            fn differentiate(
                &self,
                at: Projected<'_>,
                v: &mut [f64],
                _: &mut Scratch,
            ) -> Result<Status> {
                average_pools(at.nearest, v);
                Ok(Status::Converged)
            }

            fn takes_weights(&self) -> bool {
                true
            }

            fn project_weighted(
                &self,
                x: &mut [f64],
                weights: &[f64],
                _: &[usize],
                scratch: &mut Scratch,
            ) -> Result<Status> {
                scratch.with(|pools: &mut Pools, _| pools.project(x, Some(weights), $sign))
            }

            fn linear_rows(&self, rows: &mut LinearRows) -> bool {
                for j in 1..rows.dimension() {
                    rows.add([(j - 1, -$sign), (j, $sign)], 0.0, f64::INFINITY);
                }
                true
            }

            fn form(&self) -> Form<'_> {
                Form::Monotone
            }
        }
    };
}
ordered!(Monotone, 1.0);
ordered!(Decreasing, -1.0);

/// A monotone cone ∩ a box whose bounds are the same for all entries. The projection is isotonic
/// regression followed by clipping, which preserves the order.
pub(crate) struct BoundedMonotone {
    pub order: Arc<dyn ConvexSet>,
    pub bounds: Arc<dyn ConvexSet>,
}

impl ConvexSet for BoundedMonotone {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.order.project_in_place(x, shape, scratch)?;
        self.bounds.project_in_place(x, shape, scratch)
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.order.differentiate(at, v, scratch)?;
        self.bounds.differentiate(at, v, scratch)
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.order.project_weighted(x, weights, shape, scratch)?;
        self.bounds.project_in_place(x, shape, scratch)
    }
}
