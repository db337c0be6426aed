//! The products Aᵀv, AᵀWA, b − Ax and uᵀv for a block of small problems, one in each SIMD lane. W
//! is the diagonal matrix of the weights w.
//!
//! A block is two SIMD registers wide. An entry of an interleaved vector holds that entry of every
//! problem. Each lane sums in the same order whether its matrix is its own or shared, so its bits
//! depend on neither.

use std::ops::Range;

use pulp::Simd;

use crate::numerics::lanes::{Lanes, Mask};
use crate::runtime::memory;
use crate::runtime::simd::arch;

/// The number of columns whose sums fit in the registers of every instruction set.
const TILE: usize = 6;
/// The number of rows that are summed at once, to hide the latency of each sum.
const STRIP: usize = 4;

/// The number of entries of an interleaved matrix that stay in the first-level cache while all
/// their products are taken.
const BAND: usize = 2048;

/// One value for each problem of a block.
type Pair<S> = [<S as Simd>::f64s; 2];

/// A matrix in row-major order.
#[derive(Clone, Copy)]
pub(crate) struct SmallMatrix<'a> {
    pub values: &'a [f64],
    pub columns: usize,
    /// Whether it is one for all lanes, rather than interleaved.
    pub is_shared: bool,
}

/// An entry of a [`SmallMatrix`]: one number for all lanes, or one for each.
trait Entry<S: Simd>: Copy {
    fn pair(self, simd: S) -> Pair<S>;
}

impl<S: Simd> Entry<S> for f64 {
    #[inline(always)]
    fn pair(self, simd: S) -> Pair<S> {
        [simd.splat_f64s(self); 2]
    }
}

impl<S: Simd> Entry<S> for Pair<S> {
    #[inline(always)]
    fn pair(self, _: S) -> Pair<S> {
        self
    }
}

/// Views an interleaved vector as one [`Pair`] for each entry.
#[inline(always)]
fn pairs<S: Simd>(values: &[f64]) -> &[Pair<S>] {
    S::as_simd_f64s(values).0.as_chunks().0
}

#[inline(always)]
fn pairs_mut<S: Simd>(values: &mut [f64]) -> &mut [Pair<S>] {
    S::as_mut_simd_f64s(values).0.as_chunks_mut().0
}

/// out ← Aᵀv.
#[pulp::with_simd(transposed = arch())]
#[inline(always)]
pub(crate) fn transposed_with<'a, S: Simd>(
    simd: S,
    a: SmallMatrix<'a>,
    v: &'a [f64],
    out: &'a mut [f64],
) {
    let v = pairs::<S>(v).iter().copied();
    out.fill(0.0);
    let out = pairs_mut::<S>(out);
    if a.is_shared {
        by_tiles(simd, a.values, a.columns, 0..a.columns, v, out);
    } else {
        by_tiles(simd, pairs::<S>(a.values), a.columns, 0..a.columns, v, out);
    }
}

/// out ← the lower triangle of AᵀWA, row after row. Meanwhile it prefetches the memory that follows
/// the caller's `last` matrix, which is most likely the next block.
#[pulp::with_simd(gram = arch())]
#[inline(always)]
pub(crate) fn gram_with<'a, S: Simd>(
    simd: S,
    a: SmallMatrix<'a>,
    weights: Option<&'a [f64]>,
    out: &'a mut [f64],
    last: Option<&'a [f64]>,
) {
    out.fill(0.0);
    let out = pairs_mut::<S>(out);
    if a.is_shared {
        return add_gram(simd, a.values, a.columns, weights, out, None);
    }
    let width = 2 * S::F64_LANES;
    let rows = (BAND / (a.columns * width)).max(16);

    for (k, band) in pairs::<S>(a.values).chunks(rows * a.columns).enumerate() {
        let weights = weights.map(|weights| &weights[k * rows * width..]);
        let upcoming = last.map(|last| (last, last.len() + k * rows * a.columns * width));
        add_gram(simd, band, a.columns, weights, out, upcoming);
    }
}

/// Adds to `out` the lower triangle of AᵀWA for some rows `a` of n columns. `upcoming` is a slice,
/// and the offset from it at which to prefetch.
#[inline(always)]
fn add_gram<S: Simd, E: Entry<S>>(
    simd: S,
    a: &[E],
    n: usize,
    weights: Option<&[f64]>,
    out: &mut [Pair<S>],
    upcoming: Option<(&[f64], usize)>,
) {
    let share = a.len() / n * 2 * S::F64_LANES;
    for j in 0..n {
        if let Some((values, start)) = upcoming {
            (0..share).step_by(8).for_each(|k| memory::prefetch(values, start + j * share + k));
        }
        let out = &mut out[j * (j + 1) / 2..];
        let column = a.chunks_exact(n).map(
            #[inline(always)]
            |row| row[j].pair(simd),
        );
        let Some(weights) = weights else {
            by_tiles(simd, a, n, 0..j + 1, column, out);
            continue;
        };
        let weighted = column.zip(pairs::<S>(weights)).map(
            #[inline(always)]
            |(entry, weight)| {
                [simd.mul_f64s(entry[0], weight[0]), simd.mul_f64s(entry[1], weight[1])]
            },
        );
        by_tiles(simd, a, n, 0..j + 1, weighted, out);
    }
}

/// Makes bᵢ zero where wᵢ is, and with `omits` makes wᵢ zero where either is NaN. A problem with an
/// invalid weight, or with no positive one, gets NaN in its b, so that no lane solves it. Returns
/// whether any row was omitted.
#[pulp::with_simd(reconcile = arch())]
#[inline(always)]
pub(crate) fn reconcile_with<'a, S: Simd>(
    simd: S,
    weights: &'a mut [f64],
    b: &'a mut [f64],
    omits: bool,
) -> bool {
    let zero = Lanes::splat(simd, 0.0);
    let omits = Mask::splat(simd, omits);
    let mut changed = Mask::splat(simd, false);
    let mut least = [zero; 2];
    let mut sums = [zero; 2];
    for (weights, b) in pairs_mut::<S>(weights).iter_mut().zip(pairs_mut::<S>(b)) {
        for half in 0..2 {
            let given = Lanes::new(simd, weights[half]);
            let entry = Lanes::new(simd, b[half]);
            least[half] = zero.gt(given).select(given, least[half]);
            let is_gap = omits & !(given.le(given) & entry.le(entry));
            let weight = (!is_gap).keep(given);
            changed = changed | is_gap;
            sums[half] = sums[half] + weight;
            weights[half] = weight.register();
            b[half] = weight.gt(zero).keep(entry).register();
        }
    }
    for (half, first) in pairs_mut::<S>(b)[0].iter_mut().enumerate() {
        let is_valid =
            zero.le(least[half]) & sums[half].gt(zero) & sums[half].le(zero.constant(f64::MAX));
        *first = is_valid.select(Lanes::new(simd, *first), zero.constant(f64::NAN)).register();
    }
    changed.any()
}

/// outⱼ ← outⱼ + aⱼᵀv for j in `columns`, where `a` has n columns.
#[inline(always)]
fn by_tiles<S: Simd, E: Entry<S>>(
    simd: S,
    a: &[E],
    n: usize,
    columns: Range<usize>,
    v: impl Iterator<Item = Pair<S>> + Clone,
    out: &mut [Pair<S>],
) {
    for first in columns.clone().step_by(TILE) {
        let out = &mut out[first..];
        match columns.end - first {
            1 => tile::<S, E, 1>(simd, a, n, first, v.clone(), out),
            2 => tile::<S, E, 2>(simd, a, n, first, v.clone(), out),
            3 => tile::<S, E, 3>(simd, a, n, first, v.clone(), out),
            4 => tile::<S, E, 4>(simd, a, n, first, v.clone(), out),
            5 => tile::<S, E, 5>(simd, a, n, first, v.clone(), out),
            _ => tile::<S, E, TILE>(simd, a, n, first, v.clone(), out),
        }
    }
}

/// Adds aⱼᵀv to the first C entries of `out`, for the C columns from `first` on.
#[inline(always)]
fn tile<S: Simd, E: Entry<S>, const C: usize>(
    simd: S,
    a: &[E],
    n: usize,
    first: usize,
    v: impl Iterator<Item = Pair<S>>,
    out: &mut [Pair<S>],
) {
    let mut sums = [out[0]; C];
    sums.copy_from_slice(&out[..C]);
    for (row, v) in a.chunks_exact(n).zip(v) {
        for (sum, entry) in sums.iter_mut().zip(&row[first..first + C]) {
            let entry = entry.pair(simd);
            sum[0] = simd.mul_add_e_f64s(entry[0], v[0], sum[0]);
            sum[1] = simd.mul_add_e_f64s(entry[1], v[1], sum[1]);
        }
    }
    out[..C].copy_from_slice(&sums);
}

/// residual ← b − Ax.
#[pulp::with_simd(residual = arch())]
#[inline(always)]
pub(crate) fn residual_with<'a, S: Simd>(
    simd: S,
    a: SmallMatrix<'a>,
    x: &'a [f64],
    b: &'a [f64],
    residual: &'a mut [f64],
) {
    let x = &pairs::<S>(x)[..a.columns];
    if a.is_shared {
        residual_of(simd, a.values, x, pairs::<S>(b), pairs_mut::<S>(residual));
    } else {
        residual_of(simd, pairs::<S>(a.values), x, pairs::<S>(b), pairs_mut::<S>(residual));
    }
}

/// out ← b − Ax, a strip of rows at a time.
#[inline(always)]
fn residual_of<S: Simd, E: Entry<S>>(
    simd: S,
    a: &[E],
    x: &[Pair<S>],
    b: &[Pair<S>],
    out: &mut [Pair<S>],
) {
    let n = x.len();
    let (strips, rest) = b.as_chunks::<STRIP>();
    let (out, out_rest) = out.split_at_mut(STRIP * strips.len());
    let (a, a_rest) = a.split_at(STRIP * strips.len() * n);
    for ((rows, b), out) in a.chunks_exact(STRIP * n).zip(strips).zip(out.as_chunks_mut().0) {
        *out = strip(simd, rows, x, *b);
    }
    for ((row, b), out) in a_rest.chunks_exact(n).zip(rest).zip(out_rest) {
        [*out] = strip(simd, row, x, [*b]);
    }
}

/// Returns sums − Ax for the R rows `a`.
#[inline(always)]
fn strip<S: Simd, E: Entry<S>, const R: usize>(
    simd: S,
    a: &[E],
    x: &[Pair<S>],
    mut sums: [Pair<S>; R],
) -> [Pair<S>; R] {
    let n = x.len();
    let mut rows = [&a[..n]; R];
    for (k, row) in rows.iter_mut().enumerate() {
        *row = &a[k * n..][..n];
    }
    for j in 0..n {
        for k in 0..R {
            let entry = rows[k][j].pair(simd);
            sums[k][0] = simd.negate_mul_add_e_f64s(entry[0], x[j][0], sums[k][0]);
            sums[k][1] = simd.negate_mul_add_e_f64s(entry[1], x[j][1], sums[k][1]);
        }
    }
    sums
}

/// out ← Σuᵢvᵢ for u = v or u = w∘v, or NaN where that is zero only by underflow.
#[pulp::with_simd(squares = arch())]
#[inline(always)]
pub(crate) fn squares_with<'a, S: Simd>(simd: S, u: &'a [f64], v: &'a [f64], out: &'a mut [f64]) {
    let zero = simd.splat_f64s(0.0);
    let mut sums = [[zero; 2]; STRIP];
    let mut bits = [zero; 2];
    let (strips, rest) = pairs::<S>(v).as_chunks::<STRIP>();
    let (weighted_strips, weighted_rest) = pairs::<S>(u).as_chunks::<STRIP>();
    for (strip, weighted) in strips.iter().zip(weighted_strips) {
        for k in 0..STRIP {
            add_square(simd, weighted[k], strip[k], &mut sums[k], &mut bits);
        }
    }
    for (entry, weighted) in rest.iter().zip(weighted_rest) {
        add_square(simd, *weighted, *entry, &mut sums[0], &mut bits);
    }
    for (half, out) in pairs_mut::<S>(out)[0].iter_mut().enumerate() {
        let sum = simd.add_f64s(
            simd.add_f64s(sums[0][half], sums[1][half]),
            simd.add_f64s(sums[2][half], sums[3][half]),
        );
        let lost = simd
            .and_m64s(simd.equal_f64s(sum, zero), simd.not_m64s(simd.equal_f64s(bits[half], zero)));
        *out = simd.select_f64s(lost, simd.splat_f64s(f64::NAN), sum);
    }
}

/// Adds weighted·entry to `sum`. `bits` collects the bitwise or of the entries, which shows whether
/// any was nonzero.
#[inline(always)]
fn add_square<S: Simd>(
    simd: S,
    weighted: Pair<S>,
    entry: Pair<S>,
    sum: &mut Pair<S>,
    bits: &mut Pair<S>,
) {
    for half in 0..2 {
        sum[half] = simd.mul_add_e_f64s(weighted[half], entry[half], sum[half]);
        bits[half] = simd.or_f64s(bits[half], entry[half]);
    }
}
