//! The principal axes of center + L·ball, by rotating the rows of L until they are orthogonal
//! (Hestenes, 1958). Forming LLᵀ would lose the short axes.

use super::record::record_len;
use crate::batch::{Batch, Items, Rows, flat};
use crate::ellipsoid::Ellipsoid;
use crate::linalg::dense::jacobi::{self, Rotatable};
use crate::linalg::scaling;
use crate::linalg::vector::Rotation;
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;
use crate::{NanPolicy, Result};

pub(crate) fn build<'a>(
    mut center: Items<'a>,
    mut factor: Items<'a>,
    nan_policy: NanPolicy,
) -> Result<Ellipsoid> {
    let (n, k) = (center.columns(), factor.columns());
    if n == 0 {
        return Err(center.misshapen("must have at least one coordinate"));
    }
    if factor.rows() != n {
        return Err(factor.misshapen(format_args!("must have {n} rows to match center")));
    }
    let batch = Batch::broadcast([&mut center, &mut factor])?;
    let mut records = batch.zeros(&[record_len(n)])?;
    let output = Rows { values: flat(&mut records), width: record_len(n) };
    let work = (n + 4).saturating_pow(2).saturating_mul(8 * (n + k));
    batch.run(work, output, |rows: &mut Vec<f64>, items, mut output| {
        memory::resize(rows, n.saturating_mul(k), 0.0)?;
        for (slot, item) in items.enumerate() {
            let record = output.row(slot);
            if !(center.read_finite(item, record, nan_policy)?
                & factor.read_finite(item, rows, nan_policy)?)
            {
                record.fill(f64::NAN);
                continue;
            }
            let (semi_axes, axes) = record[n..].split_at_mut(n);
            let exponent = scaling::exponent_of(scaling::largest(rows).unwrap_or(0.0));
            scaling::shift(rows, -exponent);
            orthogonalise(rows, semi_axes, axes)?;
            scaling::shift(semi_axes, exponent);
            if scaling::largest(semi_axes).is_none() {
                return Err(factor.invalid(item, "gives an ellipsoid beyond the range of float64"));
            }
        }
        Ok(())
    })?;
    Ok(Ellipsoid::of_records(n, records))
}

/// `axes` comes in as zero, and collects the rotations.
fn orthogonalise(rows: &mut [f64], semi_axes: &mut [f64], axes: &mut [f64]) -> Result<()> {
    let n = semi_axes.len();
    let k = rows.len() / n;
    axes.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal = 1.0);
    let negligible = EPS * EPS * dot(rows, rows);
    jacobi::diagonalise(&mut Factor { rows, axes, shape: (n, k), negligible })?;
    for (semi_axis, row) in semi_axes.iter_mut().zip(rows.chunks(k.max(1))) {
        let square = dot(row, row);
        *semi_axis = if square > negligible { square.sqrt() } else { 0.0 };
    }
    Ok(())
}

/// LLᵀ, held as the n×k matrix L, and the n×n product of the rotations so far. Both are by rows.
struct Factor<'a> {
    rows: &'a mut [f64],
    axes: &'a mut [f64],
    shape: (usize, usize),
    /// The squared norm below which a row is the rounding of the others.
    negligible: f64,
}

impl Rotatable for Factor<'_> {
    fn size(&self) -> (usize, usize) {
        (self.shape.0, 8 * (self.shape.0 + self.shape.1))
    }

    #[inline]
    fn block(&self, p: usize, q: usize) -> Option<[f64; 3]> {
        let k = self.shape.1;
        let [x, y] = [p, q].map(|i| &self.rows[i * k..][..k]);
        let [first, second, off] = [dot(x, x), dot(y, y), dot(x, y)];
        let is_orthogonal = off * off <= EPS * EPS * (4 + k) as f64 * first * second;
        (first.min(second) > self.negligible && !is_orthogonal).then_some([first, second, off])
    }

    #[inline]
    fn rotate(&mut self, p: usize, q: usize, rotation: Rotation, _: [f64; 2]) {
        let (n, k) = self.shape;
        for [first, second] in [pair(self.rows, k, p, q), pair(self.axes, n, p, q)] {
            first.iter_mut().zip(second).for_each(|(x, y)| (*x, *y) = rotation.of(*x, *y));
        }
    }
}

/// Rows p < q of this length.
fn pair(rows: &mut [f64], len: usize, p: usize, q: usize) -> [&mut [f64]; 2] {
    let (before, after) = rows.split_at_mut(q * len);
    [&mut before[p * len..][..len], &mut after[..len]]
}

/// Most rows are too short for a wide kernel.
fn dot(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| x * y).sum()
}
