//! The check that a matrix is symmetric, and bounds on its eigenvalues.
//!
//! By Gershgorin's theorem, each eigenvalue of a symmetric A is within Σ|aᵢⱼ| of some diagonal
//! entry aᵢᵢ, where the sum is over j ≠ i. One pass over the entries finds both these bounds and
//! any asymmetry.

use std::borrow::Cow;
use std::ops::Range;

use pulp::Simd;

use super::{Panel, SparseMatrix};
use crate::runtime::parallel;
use crate::runtime::simd::arch;
use crate::{Error, Result};

/// Bounds on the eigenvalues of a symmetric matrix, from its entries alone.
#[derive(Clone, Copy, Debug)]
pub struct Spectrum {
    /// Gershgorin's lower bound on the least eigenvalue.
    pub lower: f64,
    /// Gershgorin's upper bound on the largest eigenvalue.
    pub upper: f64,
    /// A lower bound on ‖A‖₂: the largest norm of a dense row, or the largest sparse entry.
    pub norm: f64,
}

impl Spectrum {
    /// The bounds before any row has been seen.
    const EMPTY: Self = Self { lower: f64::INFINITY, upper: f64::NEG_INFINITY, norm: 0.0 };
    /// The bounds that hold for every matrix.
    pub const UNKNOWN: Self = Self { lower: f64::NEG_INFINITY, upper: f64::INFINITY, norm: 0.0 };

    /// Adds the Gershgorin interval of a row, given aᵢᵢ, Σⱼ|aᵢⱼ| and a lower bound on its norm.
    fn with_row(self, diagonal: f64, absolute_sum: f64, norm: f64) -> Self {
        let radius = absolute_sum - diagonal.abs();
        self.merged(Self { lower: diagonal - radius, upper: diagonal + radius, norm })
    }

    /// The bounds for the rows of both.
    fn merged(self, other: Self) -> Self {
        Self {
            lower: self.lower.min(other.lower),
            upper: self.upper.max(other.upper),
            norm: self.norm.max(other.norm),
        }
    }

    /// The bounds for `factor`·A.
    pub fn scaled(self, factor: f64) -> Self {
        let a = self.lower * factor;
        let b = self.upper * factor;
        Self { lower: a.min(b), upper: a.max(b), norm: self.norm * factor.abs() }
    }

    /// The bounds for a symmetric panel with entries of moderate size.
    pub fn of_dense(square: &Panel) -> Self {
        (0..square.columns()).fold(Self::EMPTY, |spectrum, j| {
            let (absolute_sum, squares) = sums(&square[j]);
            spectrum.with_row(square[j][j], absolute_sum, squares.sqrt())
        })
    }
}

/// Σ|xᵢ| and Σxᵢ² for a padded vector.
#[pulp::with_simd(sums = arch())]
#[inline(always)]
fn sums_with<'a, S: Simd>(simd: S, padded: &'a [f64]) -> (f64, f64) {
    let mut absolute = simd.splat_f64s(0.0);
    let mut squares = simd.splat_f64s(0.0);
    for &x in S::as_simd_f64s(padded).0 {
        absolute = simd.add_f64s(absolute, simd.abs_f64s(x));
        squares = simd.mul_add_e_f64s(x, x, squares);
    }
    (simd.reduce_sum_f64s(absolute), simd.reduce_sum_f64s(squares))
}

/// The asymmetry that rounding can explain, as a share of the largest entry, in a matrix whose
/// entries came in a type with the relative precision `epsilon`.
pub fn tolerance(epsilon: f64) -> f64 {
    (64.0 * epsilon).max(1e-12)
}

/// The error for a matrix whose entries aᵢⱼ = `upper` and aⱼᵢ = `lower` differ.
pub fn asymmetric(argument: &'static str, (i, j): (usize, usize), upper: f64, lower: f64) -> Error {
    Error::invalid(
        argument,
        format!(
            "must be symmetric, but entry [{i}, {j}] is {upper:?} and entry [{j}, {i}] is {lower:?}"
        ),
    )
}

/// Returns the order of a matrix of this shape, or an error if it is not square.
pub fn require_square(argument: &'static str, (rows, columns): (usize, usize)) -> Result<usize> {
    if rows == columns {
        Ok(rows)
    } else {
        Err(Error::shape(argument, format!("must be square, but is {rows}×{columns}")))
    }
}

/// What a pass over some rows of a sparse matrix has found.
#[derive(Clone, Copy)]
struct RowScan {
    spectrum: Spectrum,
    /// The largest |aᵢⱼ − aⱼᵢ|, with its i and j.
    asymmetry: (f64, usize, usize),
    /// The number of nonzero entries above the diagonal, less the number below.
    surplus: isize,
}

/// Checks that a sparse matrix is square, finite and symmetric to rounding. Returns (A + Aᵀ)/2,
/// which is A itself if that is exactly symmetric, with bounds on its eigenvalues.
pub fn checked_sparse<'a>(
    argument: &'static str,
    a: &'a SparseMatrix,
) -> Result<(Cow<'a, SparseMatrix>, Spectrum)> {
    /// The number of rows in one parallel task.
    const HEIGHT: usize = 8192;
    let n = require_square(argument, a.shape())?;
    a.require_finite(argument)?;
    let blank = RowScan { spectrum: Spectrum::EMPTY, asymmetry: (0.0, 0, 0), surplus: 0 };
    let mut bands = vec![blank; n.div_ceil(HEIGHT)];
    // The first pass looks up the mirror images of the entries below the diagonal only. If they all
    // match, and there are no more entries above than below, the second is not needed.
    for searches_both in [false, true] {
        parallel::for_each(bands.iter_mut().enumerate(), |(band, out)| {
            *out = scan_rows(a, band * HEIGHT..n.min((band + 1) * HEIGHT), searches_both, blank);
            Ok(())
        })?;
        let surplus: isize = bands.iter().map(|band| band.surplus).sum();
        if surplus == 0 && bands.iter().all(|band| band.asymmetry.0 == 0.0) {
            break;
        }
    }
    let spectrum = bands.iter().fold(Spectrum::EMPTY, |all, band| all.merged(band.spectrum));
    let (difference, i, j) = bands.iter().fold(blank.asymmetry, |worst, band| {
        if band.asymmetry.0 > worst.0 { band.asymmetry } else { worst }
    });
    if difference == 0.0 {
        return Ok((Cow::Borrowed(a), spectrum));
    }
    if difference > tolerance(a.epsilon()) * spectrum.norm {
        return Err(asymmetric(argument, (i, j), a.get(i, j), a.get(j, i)));
    }
    let halves =
        || a.entries().flat_map(|(i, j, value)| [(i, j, 0.5 * value), (j, i, 0.5 * value)]);
    let mean = SparseMatrix::from_entries((n, n), halves)?;
    let spectrum = scan_rows(&mean, 0..n, false, blank).spectrum;
    Ok((Cow::Owned(mean), spectrum))
}

/// Adds these rows to `scan`. Each entry below the diagonal is compared with its mirror image, and
/// so is each entry above if `searches_both`.
fn scan_rows(
    a: &SparseMatrix,
    rows: Range<usize>,
    searches_both: bool,
    mut scan: RowScan,
) -> RowScan {
    for i in rows {
        let mut diagonal = 0.0;
        let mut absolute_sum = 0.0;
        let mut largest = 0.0;
        for (j, value) in a.row_entries(i) {
            absolute_sum += value.abs();
            largest = value.abs().max(largest);
            scan.surplus += isize::from(value != 0.0) * j.cmp(&i) as isize;
            if j == i {
                diagonal = value;
            } else if (j < i || searches_both) && (value - a.get(j, i)).abs() > scan.asymmetry.0 {
                scan.asymmetry = ((value - a.get(j, i)).abs(), i.min(j), i.max(j));
            }
        }
        scan.spectrum = scan.spectrum.with_row(diagonal, absolute_sum, largest);
    }
    scan
}
