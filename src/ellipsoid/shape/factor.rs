//! The principal axes of the ellipsoid {c + Lz : ‖z‖ ≤ 1}, for an n×k factor L of any rank.
//!
//! The one-sided Jacobi method (Hestenes, J. SIAM 6, 1958) rotates pairs of rows of L until the
//! rows of JL are orthogonal, where J is the product of the rotations. The rows of J are then the
//! axes, and the norms of the rows of JL are the semi-axes. Forming LLᵀ instead would square the
//! condition number, and lose the short axes.

use super::record::record_len;
use crate::batch::{Batch, Items, Rows, flat};
use crate::ellipsoid::Ellipsoid;
use crate::linalg::dense::jacobi::{self, Rotatable};
use crate::linalg::scaling;
use crate::linalg::vector::Rotation;
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;
use crate::{NanPolicy, Result};

/// Checks and broadcasts the arguments, and computes the centre, semi-axes and axes of every item.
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
            // Scale L by a power of two, so that the squares of its entries stay in range.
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

/// Overwrites L in `rows` by JL, and sets `semi_axes` to the norms of its rows. `axes` must be zero
/// on entry, and becomes J.
fn orthogonalise(rows: &mut [f64], semi_axes: &mut [f64], axes: &mut [f64]) -> Result<()> {
    let n = semi_axes.len();
    let k = rows.len() / n;
    axes.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal = 1.0);
    let negligible = EPS * EPS * dot(rows, rows);
    jacobi::diagonalise(&mut ImplicitGram { rows, axes, shape: (n, k), negligible })?;
    for (semi_axis, row) in semi_axes.iter_mut().zip(rows.chunks(k.max(1))) {
        let square = dot(row, row);
        *semi_axis = if square > negligible { square.sqrt() } else { 0.0 };
    }
    Ok(())
}

/// The matrix LLᵀ for Jacobi's method, held implicitly as the n×k matrix L.
struct ImplicitGram<'a> {
    /// L with the rotations so far applied, by rows.
    rows: &'a mut [f64],
    /// The n×n product of those rotations, by rows.
    axes: &'a mut [f64],
    /// (n, k).
    shape: (usize, usize),
    /// ε² times the squared Frobenius norm of L. A row with a smaller squared norm is rounding
    /// error, and counts as zero.
    negligible: f64,
}

impl Rotatable for ImplicitGram<'_> {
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
        for [first, second] in [two_rows(self.rows, k, p, q), two_rows(self.axes, n, p, q)] {
            first.iter_mut().zip(second).for_each(|(x, y)| (*x, *y) = rotation.of(*x, *y));
        }
    }
}

/// Borrows rows p < q of a matrix whose rows have length `len`.
fn two_rows(rows: &mut [f64], len: usize, p: usize, q: usize) -> [&mut [f64]; 2] {
    let (before, after) = rows.split_at_mut(q * len);
    [&mut before[p * len..][..len], &mut after[..len]]
}

/// xᵀy by a plain loop, because most rows are too short to gain from the SIMD kernel.
fn dot(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| x * y).sum()
}
