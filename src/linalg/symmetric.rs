//! The check that a matrix is symmetric, and bounds on its eigenvalues.
//!
//! A matrix counts as symmetric if rounding can explain the differences aᵢⱼ − aⱼᵢ: that of its
//! entries ([`tolerance`]), or that of having been computed as an inverse ([`require_symmetric`]).
//!
//! By Gershgorin's theorem, each eigenvalue of a symmetric A is within Σ|aᵢⱼ| of some diagonal
//! entry aᵢᵢ, where the sum is over j ≠ i. One pass over the entries finds both these bounds and
//! any asymmetry.

use std::borrow::Cow;
use std::ops::Range;

use pulp::Simd;

use super::dense::eigen::Eigen;
use super::{Panel, SparseMatrix, scaling};
use crate::numerics::tolerances::{EPS, ROUNDING};
use crate::runtime::simd::arch;
use crate::runtime::{memory, parallel};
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

/// Checks an n×n matrix whose asymmetry exceeds [`tolerance`]. `pairs` gives (i, j, [aᵢⱼ, aⱼᵢ]) for
/// every nonzero entry or its mirror image. Differences up to `negligible` are not examined.
///
/// An inverse that is computed with the precision ε has a relative error of about κε, where κ is
/// its condition number, and that error is not symmetric. So aᵢⱼ and aⱼᵢ may differ by 64κε·sᵢsⱼ,
/// for the [`row_scales`] s. However large κ is, they must agree in a quarter of their digits, which
/// a triangle or a Cholesky factor does not.
pub fn require_symmetric<I: Iterator<Item = (usize, usize, [f64; 2])>>(
    argument: &'static str,
    n: usize,
    epsilon: f64,
    negligible: f64,
    pairs: impl Fn() -> I,
) -> Result<()> {
    let scales = row_scales(n, &pairs)?;
    let require_within = |share: f64| {
        let is_beyond = |&(i, j, [own, mirror]): &(usize, usize, [f64; 2])| {
            let scale = (scales[i] * scales[j]).max(own.abs());
            (own - mirror).abs() > negligible.max(share.max(tolerance(epsilon)) * scale)
        };
        pairs().find(is_beyond).map_or(Ok(()), |(i, j, [own, mirror])| {
            let [upper, lower] = if i < j { [own, mirror] } else { [mirror, own] };
            Err(asymmetric(argument, (i.min(j), i.max(j)), upper, lower))
        })
    };
    require_within(epsilon.max(EPS).sqrt().sqrt())?;
    require_within(ROUNDING * (epsilon / EPS).max(1.0) * condition_number(n, pairs())?)
}

/// Scales sᵢ for which aᵢⱼ is of the order of sᵢsⱼ at most, whatever the units of the rows. With the
/// largest magnitude rⱼ in row j, sᵢ is the largest of √|aᵢᵢ| and all |aᵢⱼ|/√rⱼ. For a semidefinite
/// matrix that is √aᵢᵢ.
fn row_scales<I: Iterator<Item = (usize, usize, [f64; 2])>>(
    n: usize,
    pairs: impl Fn() -> I,
) -> Result<Vec<f64>> {
    let magnitudes = || {
        let sizes = pairs().map(|(i, j, [own, mirror])| (i, j, own.abs().max(mirror.abs())));
        sizes.filter(|entry| entry.2 > 0.0).flat_map(|(i, j, size)| [(i, j, size), (j, i, size)])
    };
    let mut largest: Vec<f64> = memory::zeros(n)?;
    magnitudes().for_each(|(i, _, size)| largest[i] = largest[i].max(size));
    let mut scales: Vec<f64> = memory::zeros(n)?;
    for (i, j, size) in magnitudes() {
        scales[i] = scales[i].max(size / if i == j { size } else { largest[j] }.sqrt());
    }
    Ok(scales)
}

/// The condition number of the symmetric part of a nonzero matrix. It is taken as infinite if the
/// matrix is too large to decompose for the sake of a check.
fn condition_number(
    n: usize,
    pairs: impl Iterator<Item = (usize, usize, [f64; 2])>,
) -> Result<f64> {
    const LARGEST_ORDER: usize = 500;
    if n > LARGEST_ORDER {
        return Ok(f64::INFINITY);
    }
    let mut square = Panel::zeros(n, n)?;
    for (i, j, [own, mirror]) in pairs {
        square[i][j] = own.midpoint(mirror);
        square[j][i] = square[i][j];
    }
    scaling::normalise(square.values_mut());
    let mut eigen = Eigen::default();
    eigen.decompose(&square)?;
    let magnitudes = eigen.values.iter().map(|value| value.abs());
    Ok(magnitudes.clone().fold(0.0, f64::max) / magnitudes.fold(f64::INFINITY, f64::min))
}

/// The error for a matrix whose entries aᵢⱼ = `upper` and aⱼᵢ = `lower` differ.
fn asymmetric(argument: &'static str, (i, j): (usize, usize), upper: f64, lower: f64) -> Error {
    Error::invalid(
        argument,
        format!(
            "must be symmetric, but entry [{i}, {j}] is {upper:?} and entry [{j}, {i}] is {lower:?}"
        ),
    )
}

/// The positions (i, j) with j ≤ i, by rows.
pub fn lower_triangle(n: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..n).flat_map(|i| (0..=i).map(move |j| (i, j)))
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
    /// The largest |aᵢⱼ − aⱼᵢ|.
    asymmetry: f64,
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
    let blank = RowScan { spectrum: Spectrum::EMPTY, asymmetry: 0.0, surplus: 0 };
    let mut bands = vec![blank; n.div_ceil(HEIGHT)];
    // The first pass looks up the mirror images of the entries below the diagonal only. If they all
    // match, and there are no more entries above than below, the second is not needed.
    for searches_both in [false, true] {
        parallel::for_each(bands.iter_mut().enumerate(), |(band, out)| {
            *out = scan_rows(a, band * HEIGHT..n.min((band + 1) * HEIGHT), searches_both, blank);
            Ok(())
        })?;
        let surplus: isize = bands.iter().map(|band| band.surplus).sum();
        if surplus == 0 && bands.iter().all(|band| band.asymmetry == 0.0) {
            break;
        }
    }
    let spectrum = bands.iter().fold(Spectrum::EMPTY, |all, band| all.merged(band.spectrum));
    let difference = bands.iter().fold(0.0, |worst, band| band.asymmetry.max(worst));
    if difference == 0.0 {
        return Ok((Cow::Borrowed(a), spectrum));
    }
    let negligible = tolerance(a.epsilon()) * spectrum.norm;
    if difference > negligible {
        let pairs = || a.entries().map(|(i, j, value)| (i, j, [value, a.get(j, i)]));
        require_symmetric(argument, n, a.epsilon(), negligible, pairs)?;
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
            } else if j < i || searches_both {
                scan.asymmetry = scan.asymmetry.max((value - a.get(j, i)).abs());
            }
        }
        scan.spectrum = scan.spectrum.with_row(diagonal, absolute_sum, largest);
    }
    scan
}
