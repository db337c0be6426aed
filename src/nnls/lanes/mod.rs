//! Bounded least-squares problems of a few columns, solved several at a time, one in each SIMD
//! lane.
//!
//! Problems this small spend their time on branches and latency; here they share both. Each lane
//! has a Gram matrix of its own, and no lane depends on another. The method is block principal
//! pivoting on the normal equations, then one step of iterative refinement, then a test that
//! certifies the answer. A problem that is not certified, for whatever reason, is left to the other
//! methods. They also raise the errors.
//!
//! A *group* is the problems of one SIMD register, and a *block* is two groups.
//!
//! - [`coherence`] keeps out the wider matrices that another method solves faster.
//! - [`block`] holds the arguments of a block, and [`products`] multiplies by its matrices.
//! - [`group`] scales, refines and certifies the problems of a group.
//! - [`gram`] factorises their Gram matrices.
//! - [`pivoting`] finds the free set, from a start that [`active_set`] gives if columns are nearly
//!   dependent.

mod active_set;
mod block;
mod coherence;
mod gram;
mod group;
mod pivoting;
mod products;

use pulp::{Simd, WithSimd};

use self::block::Block;
use self::coherence::Coherence;
use self::group::Group;
use super::call::plan::{self, NARROW_LANES, WIDE_LANES};
use super::call::request::{Job, Request};
use super::call::stack::{Pairing, Schedule, Stack};
use crate::batch::SolveReport;
use crate::numerics::lanes::{Lanes, Mask};
use crate::runtime::interrupt;
use crate::runtime::simd::arch;
use crate::{Result, Status};

/// One thread's solver for problems in SIMD lanes.
#[derive(Default)]
pub(crate) struct InLanes {
    block: Block,
    coherence: Coherence,
    /// The problems whose matrices suit the lanes.
    suited: Schedule,
}

impl InLanes {
    /// Solves the problems of `schedule`, and adds those that it cannot certify to `left_over`.
    pub fn solve(
        &mut self,
        stack: &Stack<'_>,
        schedule: &Schedule,
        job: &mut Job<'_, '_>,
        left_over: &mut Schedule,
    ) -> Result<()> {
        let Self { block, coherence, suited } = self;
        let mut schedule = schedule;
        if let Some(least) = plan::least_squared_sine_in_lanes(stack.items.columns()) {
            suited.clear();
            for (items, matrices) in schedule.runs(stack) {
                let suits = coherence.least_squared_sine(stack, matrices[0])? >= least;
                let list = if suits { &mut *suited } else { &mut *left_over };
                list.items.extend(items);
                list.matrices.extend(matrices);
            }
            schedule = suited;
        }
        if !stack.is_reused {
            let run = (&schedule.items[..], &schedule.matrices[..]);
            return Self::solve_run(block, stack, run, job, left_over);
        }
        schedule.runs(stack).try_for_each(|run| Self::solve_run(block, stack, run, job, left_over))
    }

    /// Solves a run: a list of problems, and the list of their matrices. If the stack's matrices
    /// are reused, the whole run has the same one.
    fn solve_run(
        block: &mut Block,
        stack: &Stack<'_>,
        run: (&[usize], &[usize]),
        job: &mut Job<'_, '_>,
        left_over: &mut Schedule,
    ) -> Result<()> {
        if run.0.is_empty() {
            return Ok(());
        }
        block.begin(stack, job.request, run.1.first().copied().filter(|_| stack.is_reused))?;
        match stack.items.columns() {
            ..=NARROW_LANES => {
                arch().dispatch(LaneKernel::<NARROW_LANES> { block, stack, run, job, left_over })
            }
            _ => arch().dispatch(LaneKernel::<WIDE_LANES> { block, stack, run, job, left_over }),
        }
    }
}

/// The work on one run, compiled for each instruction set. The matrices have at most N columns.
struct LaneKernel<'a, 'b, 'c, 'd, const N: usize> {
    block: &'a mut Block,
    stack: &'a Stack<'b>,
    /// The numbers of the problems, and of their matrices.
    run: (&'a [usize], &'a [usize]),
    job: &'a mut Job<'c, 'd>,
    left_over: &'a mut Schedule,
}

impl<const N: usize> WithSimd for LaneKernel<'_, '_, '_, '_, N> {
    type Output = Result<()>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Result<()> {
        let Self { block, stack, run, job, left_over } = self;
        let request = job.request;
        let m = stack.items.rows();
        let n = stack.items.columns();
        let mut groups = [Group::<S, N>::new(simd, 0, n, request), Group::new(simd, 1, n, request)];
        let mut tableau = Vec::new();
        for (items, matrices) in run.0.chunks(block.width()).zip(run.1.chunks(block.width())) {
            interrupt::poll(items.len() * (m + 16) * n)?;
            if block.read(stack, request, items, matrices)? {
                for group in &mut groups {
                    group.load_matrices(block, request);
                }
            }
            let mut solved = [Lanes::splat(simd, 0.0); 2];
            if (groups[0].suitable | groups[1].suitable).any() {
                solved = solve_block(simd, block, &mut groups, request, &mut tableau);
            }
            let mut of_total = [Lanes::splat(simd, 0.0); 2];
            if request.polyhedron.as_ref().is_some_and(|rows| rows.has_simple_rows()) {
                for (group, of_total) in groups.iter_mut().zip(&mut of_total) {
                    *of_total = group.convert_multipliers(block, request);
                }
            }
            for (place, (&item, &matrix)) in items.iter().zip(matrices).enumerate() {
                let half = place / S::F64_LANES;
                let is_solved = solved[half].as_slice()[place % S::F64_LANES] > 0.0
                    && write(block, (&groups[half], &of_total[half]), place, item, job);
                if !is_solved {
                    left_over.push(Pairing { item, matrix });
                }
            }
        }
        Ok(())
    }
}

/// Solves the problems of a block. Returns one in the lanes whose answer is certified, and zero in
/// the others.
#[inline(always)]
fn solve_block<S: Simd, const N: usize>(
    simd: S,
    block: &mut Block,
    groups: &mut [Group<S, N>; 2],
    request: &Request<'_>,
    tableau: &mut Vec<Lanes<S>>,
) -> [Lanes<S>; 2] {
    // Finds the free set and x from the normal equations.
    block.measure_at_zero();
    for group in groups.iter_mut() {
        group.load_vectors(block, request);
        let dependent = group.usable() & !group.independent;
        if dependent.any() {
            active_set::run(simd, group, dependent, tableau);
        }
        pivoting::run(simd, group, dependent | Mask::splat(simd, request.x0.is_some()));
        group.store(block, request);
    }
    // Refines x by the true residual.
    block.measure_residual();
    block.measure_correlations();
    let mut moved = [Mask::splat(simd, false); 2];
    for (group, moved) in groups.iter_mut().zip(&mut moved) {
        *moved = group.refine(block);
        group.store(block, request);
    }
    if (moved[0] | moved[1]).any() && !block.is_gram() {
        block.measure_residual();
        for (group, moved) in groups.iter_mut().zip(moved) {
            group.take_residual(block, moved);
        }
    }
    // Certifies x.
    let mut solved = [Lanes::splat(simd, 0.0); 2];
    for (group, solved) in groups.iter_mut().zip(&mut solved) {
        *solved = group.certify(block.is_gram()).indicator();
    }
    solved
}

/// Records the answer of problem number `item`, which is at `place` in the block. Returns false
/// instead if it violates a general row of `subject_to`, which the lanes ignore.
#[inline(always)]
fn write<S: Simd, const N: usize>(
    block: &Block,
    (group, of_total): (&Group<S, N>, &Lanes<S>),
    place: usize,
    item: usize,
    job: &mut Job<'_, '_>,
) -> bool {
    let slot = item - job.first;
    let lane = place % S::F64_LANES;
    let entries = block.x.values().chunks_exact(2 * S::F64_LANES);
    let x = job.output.x.row(slot);
    x.iter_mut().zip(entries).for_each(|(x, entry)| *x = entry[place]);
    if let Some(polyhedron) = &job.request.polyhedron {
        if !polyhedron.general_rows_hold(x) {
            return false;
        }
        let descent = |j: usize| group.descent[j].as_slice()[lane];
        let out = job.output.multipliers.row(slot);
        polyhedron.write_simple_multipliers(x, descent, of_total.as_slice()[lane], out);
    }
    let rnorm = if block.is_gram() { f64::NAN } else { group.rnorm.as_slice()[lane] };
    let evidence = SolveReport {
        status: Status::Converged,
        iterations: group.iterations.as_slice()[lane] as usize,
        optimality: group.optimality.as_slice()[lane],
    };
    job.record(item, group.ridge.as_slice()[lane], rnorm, evidence);
    true
}
