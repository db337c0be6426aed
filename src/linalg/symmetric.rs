//! Checking that a matrix is symmetric, and bounding its spectrum.

use std::borrow::Cow;
use std::ops::Range;

use pulp::Simd;

use super::{Panel, SparseMatrix};
use crate::runtime::parallel;
use crate::runtime::simd::arch;
use crate::{Error, Result};

/// What the entries alone say about the eigenvalues.
#[derive(Clone, Copy, Debug)]
pub struct Spectrum {
    /// Gershgorin's bound from below.
    pub lower: f64,
    /// Gershgorin's bound from above.
    pub upper: f64,
    /// A bound from below on the 2-norm.
    pub norm: f64,
}

impl Spectrum {
    const EMPTY: Self = Self { lower: f64::INFINITY, upper: f64::NEG_INFINITY, norm: 0.0 };
    pub const UNKNOWN: Self = Self { lower: f64::NEG_INFINITY, upper: f64::INFINITY, norm: 0.0 };

    fn with_row(self, diagonal: f64, absolute_sum: f64, norm: f64) -> Self {
        let radius = absolute_sum - diagonal.abs();
        self.merged(Self { lower: diagonal - radius, upper: diagonal + radius, norm })
    }

    fn merged(self, other: Self) -> Self {
        Self {
            lower: self.lower.min(other.lower),
            upper: self.upper.max(other.upper),
            norm: self.norm.max(other.norm),
        }
    }

    pub fn scaled(self, factor: f64) -> Self {
        let a = self.lower * factor;
        let b = self.upper * factor;
        Self { lower: a.min(b), upper: a.max(b), norm: self.norm * factor.abs() }
    }

    /// For a symmetric panel with entries of moderate size.
    pub fn of_dense(square: &Panel) -> Self {
        (0..square.columns()).fold(Self::EMPTY, |spectrum, j| {
            let (absolute_sum, squares) = sums(&square[j]);
            spectrum.with_row(square[j][j], absolute_sum, squares.sqrt())
        })
    }
}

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

/// The asymmetry, as a share of the largest entry, that rounding in a type can explain.
pub fn tolerance(epsilon: f64) -> f64 {
    (64.0 * epsilon).max(1e-12)
}

pub fn asymmetric(argument: &'static str, (i, j): (usize, usize), upper: f64, lower: f64) -> Error {
    Error::invalid(
        argument,
        format!(
            "must be symmetric, but entry [{i}, {j}] is {upper:?} and entry [{j}, {i}] is {lower:?}"
        ),
    )
}

pub fn require_square(argument: &'static str, (rows, columns): (usize, usize)) -> Result<usize> {
    if rows == columns {
        Ok(rows)
    } else {
        Err(Error::shape(argument, format!("must be square, but is {rows}×{columns}")))
    }
}

#[derive(Clone, Copy)]
struct Survey {
    spectrum: Spectrum,
    /// The largest difference between mirrored entries, and where it is.
    asymmetry: (f64, usize, usize),
    /// The nonzero entries above the diagonal, less those below.
    surplus: isize,
}

/// Checks a sparse matrix, and returns it exactly symmetric.
pub fn checked_sparse<'a>(
    argument: &'static str,
    a: &'a SparseMatrix,
) -> Result<(Cow<'a, SparseMatrix>, Spectrum)> {
    const HEIGHT: usize = 8192;
    let n = require_square(argument, a.shape())?;
    a.require_finite(argument)?;
    let blank = Survey { spectrum: Spectrum::EMPTY, asymmetry: (0.0, 0, 0), surplus: 0 };
    let mut bands = vec![blank; n.div_ceil(HEIGHT)];
    // If every entry below has its mirror, and there are no more above, those need no search.
    for searches_both in [false, true] {
        parallel::for_each(bands.iter_mut().enumerate(), |(band, out)| {
            *out = survey(a, band * HEIGHT..n.min((band + 1) * HEIGHT), searches_both, blank);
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
    let spectrum = survey(&mean, 0..n, false, blank).spectrum;
    Ok((Cow::Owned(mean), spectrum))
}

fn survey(a: &SparseMatrix, rows: Range<usize>, searches_both: bool, mut survey: Survey) -> Survey {
    for i in rows {
        let mut diagonal = 0.0;
        let mut absolute_sum = 0.0;
        let mut largest = 0.0;
        for (j, value) in a.row_entries(i) {
            absolute_sum += value.abs();
            largest = value.abs().max(largest);
            survey.surplus += isize::from(value != 0.0) * j.cmp(&i) as isize;
            if j == i {
                diagonal = value;
            } else if (j < i || searches_both) && (value - a.get(j, i)).abs() > survey.asymmetry.0 {
                survey.asymmetry = ((value - a.get(j, i)).abs(), i.min(j), i.max(j));
            }
        }
        survey.spectrum = survey.spectrum.with_row(diagonal, absolute_sum, largest);
    }
    survey
}
