//! The eigendecomposition of a symmetric tridiagonal matrix T by divide and conquer (Cuppen, Numer.
//! Math. 36, 1981).
//!
//! If β is the entry between two halves of T, then T = diag(T₁, T₂) + |β|uuᵀ. Here u has 1 in the
//! last row of the first half and the sign of β in the first row of the second, and T₁ and T₂ are
//! the halves with |β| taken from the diagonal in those rows. In the basis of their eigenvectors T
//! is a diagonal matrix plus one of rank one, which [`super::rank_one`] decomposes.

use std::ops::Range;

use faer::dyn_stack::MemStack;
use faer::linalg::evd::{
    ComputeEigenvectors, self_adjoint_evd_scratch, tridiagonal_self_adjoint_evd,
};
use faer::{Accum, ColMut, ColRef, MatMut, Par};

use super::rank_one::RankOneUpdate;
use crate::linalg::dense::products;
use crate::linalg::{Panel, scaling};
use crate::numerics::tolerances::EPS;
use crate::runtime::{memory, parallel};
use crate::{Error, Result};

/// The largest order of a block that is decomposed by the QR algorithm.
const LARGEST_LEAF: usize = 16;
/// The largest order of a block that one thread decomposes alone. Larger blocks are merged one after
/// another, each on all threads.
const LARGEST_TASK: usize = 128;

/// The eigendecomposition of a diagonal block, with the eigenvalues in ascending order.
#[derive(Default)]
struct Block {
    values: Vec<f64>,
    vectors: Panel,
}

/// Chooses all the eigenpairs.
pub(super) fn every(values: &[f64]) -> Range<usize> {
    0..values.len()
}

pub(super) fn not_converged() -> Error {
    Error::invalid("the matrix", "has an eigendecomposition that did not converge")
}

/// Writes the eigenpairs that `choose` picks from the ascending eigenvalues to `values` and
/// `vectors`. Entry j of `off_diagonal` is T(j + 1, j), and its last entry is zero.
pub(super) fn decompose(
    [diagonal, off_diagonal]: [&[f64]; 2],
    choose: impl FnOnce(&[f64]) -> Range<usize>,
    values: &mut Vec<f64>,
    vectors: &mut Panel,
) -> Result<()> {
    let n = diagonal.len();
    let t = [diagonal, off_diagonal];
    if n <= LARGEST_TASK {
        return decompose_halves(t, 0..n, choose, values, vectors);
    }
    // The first row of block k of `count`.
    let edge = |k: usize, count: usize| k * n / count;
    let count = n.div_ceil(LARGEST_TASK).next_power_of_two();
    let mut blocks = memory::collect((0..count).map(|_| Block::default()))?;
    parallel::for_each(blocks.iter_mut().enumerate(), |(k, block)| {
        block.decompose(t, edge(k, count)..edge(k + 1, count))
    })?;
    while blocks.len() > 2 {
        let count = blocks.len();
        for k in 0..count / 2 {
            let pair = [2 * k, 2 * k + 1].map(|half| std::mem::take(&mut blocks[half]));
            let coupling = off_diagonal[edge(2 * k + 1, count) - 1];
            let Block { values, vectors } = &mut blocks[k];
            merge(pair.each_ref(), coupling, every, values, vectors)?;
        }
        blocks.truncate(count / 2);
    }
    merge([&blocks[0], &blocks[1]], off_diagonal[edge(1, 2) - 1], choose, values, vectors)
}

/// As [`decompose`], by recursion, for the block of these rows less its couplings to its neighbours.
fn decompose_halves(
    t: [&[f64]; 2],
    rows: Range<usize>,
    choose: impl FnOnce(&[f64]) -> Range<usize>,
    values: &mut Vec<f64>,
    vectors: &mut Panel,
) -> Result<()> {
    let middle = rows.start.midpoint(rows.end);
    let [mut upper, mut lower] = [Block::default(), Block::default()];
    upper.decompose(t, rows.start..middle)?;
    lower.decompose(t, middle..rows.end)?;
    merge([&upper, &lower], t[1][middle - 1], choose, values, vectors)
}

impl Block {
    /// Decomposes the block of these rows, less its couplings to its neighbours.
    fn decompose(&mut self, t: [&[f64]; 2], rows: Range<usize>) -> Result<()> {
        if rows.len() <= LARGEST_LEAF {
            return self.decompose_leaf(t, rows);
        }
        decompose_halves(t, rows, every, &mut self.values, &mut self.vectors)
    }

    /// As [`Self::decompose`], by faer.
    fn decompose_leaf(
        &mut self,
        [diagonal, off_diagonal]: [&[f64]; 2],
        rows: Range<usize>,
    ) -> Result<()> {
        let n = rows.len();
        let mut entries = [&diagonal[rows.clone()], &off_diagonal[rows.clone()]].concat();
        entries[0] -= rows.start.checked_sub(1).map_or(0.0, |above| off_diagonal[above].abs());
        entries[n - 1] -= std::mem::take(&mut entries[2 * n - 1]).abs();
        let exponent = scaling::exponent_of(scaling::largest(&entries).ok_or_else(not_converged)?);
        scaling::shift(&mut entries, -exponent);
        // A QR sweep that starts from a negligible entry can underflow, and make no progress.
        entries[n..]
            .iter_mut()
            .filter(|entry| entry.abs() < 0.5 * EPS)
            .for_each(|entry| *entry = 0.0);
        self.values = vec![0.0; n];
        self.vectors.reshape(n, n)?;
        let parameters = Default::default();
        let needed =
            self_adjoint_evd_scratch::<f64>(n, ComputeEigenvectors::Yes, Par::Seq, parameters);
        tridiagonal_self_adjoint_evd(
            ColRef::from_slice(&entries[..n]).as_diagonal(),
            ColRef::from_slice(&entries[n..]).as_diagonal(),
            ColMut::from_slice_mut(&mut self.values).as_diagonal_mut(),
            Some(self.vectors.matrix_mut()),
            Par::Seq,
            MemStack::new(&mut memory::scratch(needed)?),
            parameters,
        )
        .map_err(|_| not_converged())?;
        scaling::shift(&mut self.values, exponent);
        Ok(())
    }
}

/// Computes the chosen eigenpairs of the block that two neighbours form with their `coupling` β.
fn merge(
    [upper, lower]: [&Block; 2],
    coupling: f64,
    choose: impl FnOnce(&[f64]) -> Range<usize>,
    values: &mut Vec<f64>,
    vectors: &mut Panel,
) -> Result<()> {
    let split = upper.values.len();
    let n = split + lower.values.len();
    let last_row = (0..split).map(|k| upper.vectors[k][split - 1]);
    let first_row = (0..n - split).map(|k| coupling.signum() * lower.vectors[k][0]);
    let update = RankOneUpdate::new(
        memory::collect(upper.values.iter().chain(&lower.values).copied())?,
        coupling.abs(),
        memory::collect(last_row.chain(first_row))?,
    )?;
    let all = memory::collect(update.eigenvalues())?;
    let chosen = choose(&all);
    memory::copy(&all[chosen.clone()], values)?;
    vectors.reshape(n, chosen.len())?;
    let stride = vectors.stride();
    let width = products::band_width(chosen.len());
    let bands = vectors.values_mut().chunks_mut(width * stride).enumerate();
    parallel::for_each_with(bands, |inner: &mut Panel, (band, out)| {
        let count = out.len() / stride;
        inner.reshape(n, count + 1)?;
        for k in 0..count {
            let [vector, scratch] = inner.pick([k, count]);
            update.eigenvector(chosen.start + band * width + k, vector, scratch);
        }
        let out = MatMut::from_column_major_slice_mut(out, stride, count).subrows_mut(0, n);
        let (out_upper, out_lower) = out.split_at_row_mut(split);
        let (in_upper, in_lower) = inner.matrix().subcols(0, count).split_at_row(split);
        products::multiply_serially(out_upper, Accum::Replace, upper.vectors.matrix(), in_upper)?;
        products::multiply_serially(out_lower, Accum::Replace, lower.vectors.matrix(), in_lower)
    })
}
