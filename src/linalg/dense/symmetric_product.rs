//! The product y = Ax of a symmetric matrix with a vector, from the lower triangle of A.
//!
//! The time of a large product is that of reading the matrix. Here each entry below the diagonal is
//! read once, and serves both for its row and for its column.

use std::ops::Range;

use pulp::Simd;

use super::panel::{Panel, Vectors};
use crate::Result;
use crate::linalg::vector;
use crate::runtime::interrupt;
use crate::runtime::short_loops::ShortLoops;
use crate::runtime::simd::arch;

/// The order of the blocks on the diagonal, of which both triangles are read.
pub const DIAGONAL_BLOCK: usize = Panel::padded(1);
/// The least number of entries that one task reads.
const LEAST_TASK: usize = 1 << 16;
/// The limit on the number of tasks, each of which has a vector of partial sums.
const MOST_TASKS: usize = 32;

/// The workspace of the product.
#[derive(Default)]
pub struct SymmetricProduct {
    /// The contribution to y of each band of columns.
    partial_sums: Panel,
    loops: ShortLoops,
}

impl SymmetricProduct {
    /// y ← Ax, where A is `square` from row and column `first` on, which is a multiple of
    /// [`DIAGONAL_BLOCK`]. x and y are padded, and their entries before `first` are not used.
    pub fn apply(&mut self, square: &Panel, first: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        let n = square.columns();
        let order = n - first;
        let entries = order * order / 2;
        // An even number of tasks divides better among threads.
        let tasks = (entries / LEAST_TASK).min(MOST_TASKS) & !1;
        y[first..].fill(0.0);
        if tasks == 0 {
            add_columns(square.vectors(), first..n, x, y);
            return interrupt::poll(4 * entries);
        }
        // The bands have about equal areas.
        let edge = |task: usize| {
            let rest = order as f64 * (1.0 - task as f64 / tasks as f64).sqrt();
            (n - rest as usize).next_multiple_of(DIAGONAL_BLOCK).min(n)
        };
        self.partial_sums.reshape(n, tasks)?;
        let sums = self.partial_sums.values_mut().chunks_mut(square.stride());
        self.loops.for_each(sums.enumerate(), |(task, sum)| {
            sum[edge(task)..].fill(0.0);
            add_columns(square.vectors(), edge(task)..edge(task + 1), x, sum);
        })?;
        for task in 0..tasks {
            vector::axpy(1.0, &self.partial_sums[task][edge(task)..n], &mut y[edge(task)..n]);
        }
        interrupt::poll(4 * entries)
    }
}

/// Adds to y the terms of Ax that come from these columns of the lower triangle.
#[pulp::with_simd(add_columns = arch())]
#[inline(always)]
fn add_columns_with<'a, S: Simd>(
    simd: S,
    a: Vectors<'a>,
    columns: Range<usize>,
    x: &'a [f64],
    y: &'a mut [f64],
) {
    let rest = columns.end - columns.len() % 4;
    for first in (columns.start..rest).step_by(4) {
        add_group::<S, 4>(simd, a, first, x, y);
    }
    for column in rest..columns.end {
        add_group::<S, 1>(simd, a, column, x, y);
    }
}

/// As [`add_columns`], for the C columns from `first` on, which cross one diagonal block.
#[inline(always)]
fn add_group<S: Simd, const C: usize>(
    simd: S,
    a: Vectors<'_>,
    first: usize,
    x: &[f64],
    y: &mut [f64],
) {
    let top = first - first % DIAGONAL_BLOCK;
    let bottom = top + DIAGONAL_BLOCK;
    let x_below = S::as_simd_f64s(&x[bottom..a.len]).0;
    let y_below = &mut S::as_mut_simd_f64s(&mut y[bottom..a.len]).0[..x_below.len()];
    let mut below = [x_below; C];
    let mut factors = [simd.splat_f64s(0.0); C];
    let mut dots = factors;
    for c in 0..C {
        let column = a.get(first + c);
        below[c] = &S::as_simd_f64s(&column[bottom..]).0[..x_below.len()];
        factors[c] = simd.splat_f64s(x[first + c]);
        let in_block = S::as_simd_f64s(&column[top..bottom]).0;
        for (&entry, &x) in in_block.iter().zip(S::as_simd_f64s(&x[top..bottom]).0) {
            dots[c] = simd.mul_add_e_f64s(entry, x, dots[c]);
        }
    }
    for i in 0..x_below.len() {
        let mut sum = y_below[i];
        for c in 0..C {
            dots[c] = simd.mul_add_e_f64s(below[c][i], x_below[i], dots[c]);
            sum = simd.mul_add_e_f64s(below[c][i], factors[c], sum);
        }
        y_below[i] = sum;
    }
    for c in 0..C {
        y[first + c] += simd.reduce_sum_f64s(dots[c]);
    }
}

#[cfg(test)]
mod tests {
    use ndarray::s;

    use super::*;
    use crate::linalg::testing::*;

    /// The largest order is split into tasks.
    #[test]
    fn agrees_with_the_full_product() {
        for (n, first) in [(1, 0), (7, 0), (8, 0), (21, 8), (21, 16), (803, 0), (803, 24)] {
            let half = random_matrix(1, (n, n));
            let (a, x) = (&half + &half.t(), random_matrix(2, (n, 1)));
            let mut y = vec![f64::NAN; Panel::padded(n)];
            let mut product = SymmetricProduct::default();
            product.apply(&to_panel(&a), first, &to_panel(&x)[0], &mut y).unwrap();
            let expected = a.slice(s![first.., first..]).dot(&x.slice(s![first.., ..]));
            assert_close(&y[first..n], &expected, 1e-12);
        }
    }
}
