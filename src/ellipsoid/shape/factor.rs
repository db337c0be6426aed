//! The principal axes of center + L·ball, by rotating the rows of L until they are orthogonal
//! (Hestenes, 1958). Forming LLᵀ would lose the short axes.

use super::record::record_len;
use crate::batch::{Batch, Items, Rows, flat};
use crate::ellipsoid::Ellipsoid;
use crate::linalg::scaling;
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, memory};
use crate::{NanPolicy, Result};

const MOST_SWEEPS: usize = 60;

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
    let orthogonal = EPS * EPS * (4 + k) as f64;
    for _ in 0..MOST_SWEEPS {
        let mut is_done = true;
        for q in 1..n {
            for p in 0..q {
                let [first, second] = pair(rows, k, p, q);
                let squares = [dot(first, first), dot(second, second)];
                let off = dot(first, second);
                if squares[0].min(squares[1]) <= negligible
                    || off * off <= orthogonal * squares[0] * squares[1]
                {
                    continue;
                }
                is_done = false;
                let half_gap = 0.5 * (squares[1] - squares[0]);
                let tan =
                    off / (half_gap + (half_gap * half_gap + off * off).sqrt().copysign(half_gap));
                let cos = (1.0 + tan * tan).sqrt().recip();
                for [first, second] in [[first, second], pair(axes, n, p, q)] {
                    for (x, y) in first.iter_mut().zip(second) {
                        (*x, *y) = (cos * (*x - tan * *y), cos * (*y + tan * *x));
                    }
                }
            }
            interrupt::poll(8 * q * (n + k))?;
        }
        if is_done {
            break;
        }
    }
    for (semi_axis, row) in semi_axes.iter_mut().zip(rows.chunks(k.max(1))) {
        let square = dot(row, row);
        *semi_axis = if square > negligible { square.sqrt() } else { 0.0 };
    }
    Ok(())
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
