//! The inverse Z = R⁻¹ of the upper triangular factor of [`super::updated`].
//!
//! Back substitution with R is a chain of k dependent steps on scattered entries. A product with Z
//! is a sum of contiguous columns, which is several times faster. But the error that a nearly
//! dependent column leaves in Z stays after that column has gone, and later updates amplify it. So
//! Z serves for the steps of the active-set method, and the answer is refined with R itself.

use pulp::Simd;

use crate::Result;
use crate::linalg::vector::Rotation;
use crate::runtime::memory;
use crate::runtime::simd::arch;

/// Each column is padded with zeros to a multiple of this many entries, which is called a line.
const LINE: usize = 8;

/// The columns of Z one after another, each down to its diagonal entry.
#[derive(Default)]
pub(super) struct InverseFactor {
    lines: Vec<[f64; LINE]>,
    order: usize,
    /// The last product, or the column that rotations carry along.
    scratch: Vec<[f64; LINE]>,
}

/// The number of lines before column i.
#[inline(always)]
const fn start_of(i: usize) -> usize {
    let full = i / LINE;
    (full + 1) * (full * LINE / 2 + i % LINE)
}

impl InverseFactor {
    pub fn clear(&mut self) {
        self.order = 0;
    }

    /// Accounts for a new last column of R, with these entries `above` its diagonal.
    #[inline]
    pub fn append(&mut self, above: &[f64], inverse_pivot: f64) -> Result<()> {
        let k = self.order;
        if self.lines.len() < start_of(k + 1) {
            memory::resize(&mut self.lines, start_of(k + 1), [0.0; LINE])?;
            memory::resize(&mut self.scratch, k / LINE + 1, [0.0; LINE])?;
        }
        let (earlier, column) = self.lines[..start_of(k + 1)].split_at_mut(start_of(k));
        combine(earlier, 0, above, -inverse_pivot, column);
        column[k / LINE][k % LINE] = inverse_pivot;
        self.order += 1;
        Ok(())
    }

    /// Accounts for the removal of column `position` of R, after which the `rotations` of
    /// consecutive rows made it triangular again. They act on the columns of Z, which loses row
    /// `position`.
    #[inline]
    pub fn remove(&mut self, position: usize, rotations: &[Rotation]) {
        let values = self.lines.as_flattened_mut();
        let carried = self.scratch.as_flattened_mut();
        for (carried, entry) in
            carried[..position].iter_mut().zip(&values[LINE * start_of(position)..])
        {
            *carried = *entry;
        }
        for (i, rotation) in (position..).zip(rotations) {
            let (column, next) = values[LINE * start_of(i)..].split_at_mut(LINE * (i / LINE + 1));
            carried[i] = 0.0;
            for (row, (entry, carried)) in column.iter_mut().zip(&mut carried[..=i]).enumerate() {
                (*entry, *carried) =
                    rotation.of(*carried, next[row + usize::from(row >= position)]);
            }
        }
        self.order -= 1;
    }

    /// Returns Zv, where the entries of v before `first` are zero.
    #[inline]
    pub fn times(&mut self, first: usize, v: &[f64]) -> &mut [f64] {
        let out = &mut self.scratch[..self.order.div_ceil(LINE)];
        combine(&self.lines, first, v, 1.0, out);
        &mut out.as_flattened_mut()[..self.order]
    }
}

/// out ← `factor`·Σ vᵢ·(column i) over i ≥ `first`.
#[pulp::with_simd(combine = arch())]
#[inline(always)]
fn combine_with<'a, S: Simd>(
    _simd: S,
    lines: &'a [[f64; LINE]],
    first: usize,
    v: &'a [f64],
    factor: f64,
    out: &'a mut [[f64; LINE]],
) {
    for (line, out) in out.iter_mut().enumerate() {
        let mut sums = [0.0; LINE];
        let first = first.max(line * LINE);
        let mut place = start_of(first) + line;
        for (i, &coefficient) in v.iter().enumerate().skip(first) {
            for (sum, entry) in sums.iter_mut().zip(&lines[place]) {
                *sum += coefficient * entry;
            }
            place += i / LINE + 1;
        }
        for (out, sum) in out.iter_mut().zip(sums) {
            *out = factor * sum;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::testing::{assert_close, random_matrix};

    /// The orders cross two boundaries between lines, and every position is removed.
    #[test]
    fn stays_the_inverse_as_columns_come_and_go() {
        const K: usize = 2 * LINE + 2;
        for position in 0..K {
            let mut r = random_matrix(3, (K, K));
            r.indexed_iter_mut().for_each(|((i, j), entry)| {
                *entry = if i > j { 0.0 } else { *entry + if i == j { 4.0 } else { 0.0 } }
            });
            let mut z = InverseFactor::default();
            for j in 0..K {
                z.append(&r.column(j).to_vec()[..j], r[[j, j]].recip()).unwrap();
            }
            r.remove_index(ndarray::Axis(1), position);
            let mut rotations = Vec::new();
            for i in position..K - 1 {
                let rotation = Rotation::zeroing(r[[i, i]], r[[i + 1, i]]).0;
                for j in 0..K - 1 {
                    (r[[i, j]], r[[i + 1, j]]) = rotation.of(r[[i, j]], r[[i + 1, j]]);
                }
                rotations.push(rotation);
            }
            z.remove(position, &rotations);
            r.remove_index(ndarray::Axis(0), K - 1);
            let x = random_matrix(4, (K - 1, 1)).column(0).to_owned();
            assert_close(&*z.times(0, &r.dot(&x).to_vec()), &x, 1e-13);
        }
    }
}
