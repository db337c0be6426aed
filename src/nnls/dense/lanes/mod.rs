//! Problems of a few columns, one in each SIMD lane with a Gram matrix of its own. Problems this
//! small spend their time on branches and latency; here they share both. No lane depends on another.
//!
//! An item that is not certainly solved, for whatever reason, is left to the other methods. They
//! also raise the errors.

mod block;
mod gram;
mod group;
mod pivoting;
mod products;

use pulp::{Arch, Simd};

use self::block::Block;
use self::group::Group;
use crate::batch::Evidence;
use crate::linalg::lanes::Mask;
use crate::nnls::plan::{self, Stack};
use crate::nnls::request::Job;
use crate::runtime::interrupt;
use crate::{Result, Status};

#[derive(Default)]
pub(in crate::nnls) struct InLanes {
    block: Block,
}

impl InLanes {
    /// Adds the items that it does not solve to `left_over`.
    pub fn solve(
        &mut self,
        stack: &Stack<'_>,
        items: &[usize],
        job: &mut Job<'_, '_>,
        left_over: &mut Vec<usize>,
    ) -> Result<()> {
        let a = &stack.items;
        let shared = plan::is_shared(a);
        for run in items.chunk_by(|&first, &second| !shared || a.offset(first) == a.offset(second))
        {
            self.block.begin(stack, shared.then_some(run[0]))?;
            solve_run(&mut self.block, stack, run, job, left_over)?;
        }
        Ok(())
    }
}

#[pulp::with_simd(solve_run = Arch::new())]
#[inline(always)]
fn solve_run_with<'a, 'b, 'c, 'd, S: Simd>(
    simd: S,
    block: &'a mut Block,
    stack: &'a Stack<'b>,
    items: &'a [usize],
    job: &'a mut Job<'c, 'd>,
    left_over: &'a mut Vec<usize>,
) -> Result<()> {
    let request = job.request;
    let m = stack.items.rows();
    let n = stack.items.columns();
    let mut groups = [Group::new(simd, 0, n, request), Group::new(simd, 1, n, request)];
    for items in items.chunks(block.width()) {
        interrupt::poll(items.len() * (m + 16) * n)?;
        if block.read_matrices(stack, request, items)? {
            for group in &mut groups {
                group.load_matrices(block, request);
            }
        }
        if !(groups[0].suitable | groups[1].suitable).any() {
            left_over.extend(items);
            continue;
        }
        block.read_vectors(request, items)?;
        for group in &mut groups {
            group.load_vectors(block, request);
            pivoting::run(simd, group, request.x0.is_some());
            group.store(block, request);
        }
        block.measure();
        let mut moved = [Mask::splat(simd, false); 2];
        for (group, moved) in groups.iter_mut().zip(&mut moved) {
            *moved = group.refine(block);
            group.store(block, request);
        }
        if (moved[0] | moved[1]).any() && !stack.is_gram {
            block.measure_residual();
            for (group, moved) in groups.iter_mut().zip(moved) {
                group.take_residual(block, moved);
            }
        }
        for (half, items) in items.chunks(S::F64_LANES).enumerate() {
            let solved = groups[half].judge(stack.is_gram).indicator();
            for (lane, &item) in items.iter().enumerate() {
                if solved.as_slice()[lane] > 0.0 {
                    write(block, &groups[half], half * S::F64_LANES + lane, item, job);
                } else {
                    left_over.push(item);
                }
            }
        }
    }
    Ok(())
}

/// `place` is the item's in the block.
#[inline(always)]
fn write<S: Simd>(
    block: &Block,
    group: &Group<S>,
    place: usize,
    item: usize,
    job: &mut Job<'_, '_>,
) {
    let slot = item - job.first;
    let lane = place % S::F64_LANES;
    let entries = block.x.values().chunks_exact(2 * S::F64_LANES);
    job.output.x.row(slot).iter_mut().zip(entries).for_each(|(x, entry)| *x = entry[place]);
    job.output.rnorm[slot] = if block.is_gram() { f64::NAN } else { group.rnorm.as_slice()[lane] };
    let evidence = Evidence {
        status: Status::Converged,
        iterations: group.iterations.as_slice()[lane] as usize,
        optimality: group.optimality.as_slice()[lane],
    };
    job.output.evidence.record(slot, evidence);
}
