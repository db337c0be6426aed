//! Vectors stored side by side, aligned and padded with zeros so that kernels need no tails.

use std::ops::{Index, IndexMut, Range};

use faer::{MatMut, MatRef};
use pulp::Simd;

use crate::Result;
use crate::runtime::memory;
use crate::runtime::simd::arch;

/// Entries in a cache line, and in the widest SIMD register.
const LINE: usize = 8;
/// Entries that one task of a parallel pass handles.
const BAND: usize = 1 << 16;

/// `count` vectors of length `len`. Indexing gives a vector with its padding, which must stay zero.
#[derive(Default)]
pub struct Panel {
    storage: Vec<f64>,
    /// Where the first cache line starts in `storage`.
    start: usize,
    len: usize,
    stride: usize,
    count: usize,
}

impl Panel {
    /// The length of a vector of `len` entries with its padding.
    #[inline]
    pub const fn padded(len: usize) -> usize {
        len.div_ceil(LINE).saturating_mul(LINE)
    }

    pub fn zeros(len: usize, count: usize) -> Result<Self> {
        let stride = Self::padded(len);
        let storage: Vec<f64> =
            memory::zeros(stride.saturating_mul(count).saturating_add(LINE - 1))?;
        let start = storage.as_ptr().addr().wrapping_neg() / size_of::<f64>() % LINE;
        Ok(Self { storage, start, len, stride, count })
    }

    /// Changes the shape, reusing the storage. The padding is zero and the entries are arbitrary.
    #[inline]
    pub fn reshape(&mut self, len: usize, count: usize) -> Result<()> {
        let needed = Self::padded(len).saturating_mul(count);
        if needed > self.storage.len() - self.start {
            self.storage = Vec::new();
            *self = Self::zeros(len, count)?;
        } else if len != self.len {
            self.len = len;
            self.stride = Self::padded(len);
            self.count = 0;
        }
        self.resize(count)
    }

    /// Changes the number of vectors, keeping those that remain. New ones are arbitrary.
    #[inline]
    pub fn resize(&mut self, count: usize) -> Result<()> {
        if self.stride.saturating_mul(count) > self.storage.len() - self.start {
            self.grow(count)?;
        }
        let old_count = std::mem::replace(&mut self.count, count);
        if self.len < self.stride {
            let last_line = self.stride - LINE;
            (old_count..count).for_each(|vector| self[vector][last_line..][..LINE].fill(0.0));
        }
        Ok(())
    }

    /// Apart, so that `resize` stays small enough to inline.
    #[cold]
    fn grow(&mut self, count: usize) -> Result<()> {
        let mut larger = Self::zeros(self.len, count.max(2 * self.count).max(LINE))?;
        larger.values_mut()[..self.values().len()].copy_from_slice(self.values());
        *self = larger;
        Ok(())
    }

    pub fn copy_from(&mut self, other: &Self) -> Result<()> {
        self.reshape(other.len, other.count)?;
        self.values_mut().copy_from_slice(other.values());
        Ok(())
    }

    /// The panel whose vector i holds entry i of every vector here.
    pub fn transpose_into(&self, out: &mut Self) -> Result<()> {
        out.reshape(self.count, self.len)?;
        out.matrix_mut().copy_from(self.matrix().transpose());
        Ok(())
    }

    /// Some distinct vectors.
    #[inline]
    pub fn pick<const N: usize>(&mut self, vectors: [usize; N]) -> [&mut [f64]; N] {
        let ranges = vectors.map(|vector| vector * self.stride..(vector + 1) * self.stride);
        self.values_mut().get_disjoint_mut(ranges).expect("distinct vectors")
    }

    /// The length of each vector, without padding.
    #[inline]
    pub fn rows(&self) -> usize {
        self.len
    }

    /// The length of each vector, with padding.
    #[inline]
    pub fn stride(&self) -> usize {
        self.stride
    }

    #[inline]
    pub fn columns(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn values(&self) -> &[f64] {
        &self.storage[self.start..][..self.stride * self.count]
    }

    #[inline]
    pub fn values_mut(&mut self) -> &mut [f64] {
        &mut self.storage[self.start..][..self.stride * self.count]
    }

    /// The first `N` vectors.
    #[inline]
    pub fn split<const N: usize>(&mut self) -> [&mut [f64]; N] {
        self.split_from(0)
    }

    /// `N` consecutive vectors.
    #[inline]
    pub fn split_from<const N: usize>(&mut self, first: usize) -> [&mut [f64]; N] {
        let stride = self.stride;
        let mut rest = &mut self.values_mut()[first * stride..];
        std::array::from_fn(|_| {
            let (vector, back) = std::mem::take(&mut rest).split_at_mut(stride);
            rest = back;
            vector
        })
    }

    /// The vectors before the last, to read, and the last, to write.
    #[inline]
    pub fn split_last(&mut self) -> (Vectors<'_>, &mut [f64]) {
        let stride = self.stride;
        let before = self.count - 1;
        let (values, last) = self.values_mut().split_at_mut(before * stride);
        (Vectors { values, stride, len: stride }, last)
    }

    /// Runs of vectors, each a task for a parallel pass.
    pub fn bands(&mut self) -> impl Iterator<Item = (Range<usize>, &mut [f64])> + Send {
        let stride = self.stride.max(1);
        let width = (BAND / stride).max(1).next_multiple_of(LINE);
        let bands = self.values_mut().chunks_mut(width * stride).enumerate();
        bands
            .map(move |(band, values)| (band * width..band * width + values.len() / stride, values))
    }

    #[inline]
    pub fn vectors(&self) -> Vectors<'_> {
        Vectors { values: self.values(), stride: self.stride, len: self.stride }
    }

    /// The matrix whose columns are the vectors.
    pub fn matrix(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(self.values(), self.stride, self.count).subrows(0, self.len)
    }

    pub fn matrix_mut(&mut self) -> MatMut<'_, f64> {
        let Self { len, stride, count, .. } = *self;
        MatMut::from_column_major_slice_mut(self.values_mut(), stride, count).subrows_mut(0, len)
    }
}

impl Index<usize> for Panel {
    type Output = [f64];

    #[inline(always)]
    fn index(&self, vector: usize) -> &[f64] {
        debug_assert!(vector < self.count);
        &self.storage[self.start + vector * self.stride..][..self.stride]
    }
}

impl IndexMut<usize> for Panel {
    #[inline(always)]
    fn index_mut(&mut self, vector: usize) -> &mut [f64] {
        debug_assert!(vector < self.count);
        &mut self.storage[self.start + vector * self.stride..][..self.stride]
    }
}

/// Borrowed vectors of a [`Panel`], and the kernels over several of them at once.
#[derive(Clone, Copy)]
pub struct Vectors<'a> {
    values: &'a [f64],
    stride: usize,
    len: usize,
}

impl<'a> Vectors<'a> {
    /// The same vectors from entry `first` on, which is a multiple of the padding.
    pub fn skip(self, first: usize) -> Self {
        Self { values: &self.values[first..], len: self.len - first, ..self }
    }

    #[inline(always)]
    pub fn get(self, vector: usize) -> &'a [f64] {
        &self.values[vector * self.stride..][..self.len]
    }

    #[inline(always)]
    pub fn entry(self, vector: usize, position: usize) -> f64 {
        self.values[vector * self.stride + position]
    }

    #[inline(always)]
    fn registers<S: Simd>(self, vector: usize) -> &'a [S::f64s] {
        S::as_simd_f64s(&self.values[vector * self.stride..][..self.len]).0
    }

    /// outₖ ← vector(pick(k))ᵀx, for padded `x`.
    #[inline]
    pub fn dots(self, pick: impl Fn(usize) -> usize, x: &[f64], out: &mut [f64]) {
        dots(self, pick, x, out);
    }

    /// y ← y − Σₖ coefficient·vector over `term(k)` = (vector, coefficient), for padded `y`.
    #[inline]
    pub fn subtract(self, terms: usize, term: impl Fn(usize) -> (usize, f64), y: &mut [f64]) {
        subtract(self, terms, term, y);
    }

    /// y ← y − Σⱼ xⱼ·vector(j) and terms ← terms + Σⱼ|xⱼ·vector(j)|, for padded `y` and `terms`.
    #[inline]
    pub fn subtract_with_terms(
        self,
        x: impl Iterator<Item = f64>,
        y: &mut [f64],
        terms: &mut [f64],
    ) {
        subtract_with_terms(self, x, y, terms);
    }

    /// outⱼ ← vector(j)ᵀx and termsⱼ ← |vector(j)|ᵀ|x|, for padded `x`.
    #[inline]
    pub fn dots_with_terms(self, x: &[f64], out: &mut [f64], terms: &mut [f64]) {
        dots_with_terms(self, x, out, terms);
    }

    /// out\[i]\[j] ← vector(j)ᵀx\[i]. Each entry is rounded the same way wherever it stands.
    pub fn dots_with_all(self, x: &Panel, out: &mut Panel) {
        dots_with_all(self, x, out);
    }
}

/// The C×X dot products of two groups of equally long vectors.
#[inline(always)]
fn dot_tile<S: Simd, const C: usize, const X: usize>(
    simd: S,
    vectors: Vectors<'_>,
    pick: impl Fn(usize) -> usize,
    x: [&[S::f64s]; X],
) -> [[f64; C]; X] {
    let len = x[0].len();
    let mut columns = [x[0]; C];
    let mut x = x;
    for (c, column) in columns.iter_mut().enumerate() {
        *column = &vectors.registers::<S>(pick(c))[..len];
    }
    for x in &mut x {
        *x = &x[..len];
    }
    let mut sums = [[simd.splat_f64s(0.0); C]; X];
    for i in 0..len {
        for (sums, x) in sums.iter_mut().zip(x) {
            for (sum, column) in sums.iter_mut().zip(columns) {
                *sum = simd.mul_add_e_f64s(column[i], x[i], *sum);
            }
        }
    }
    let mut out = [[0.0; C]; X];
    for (out, sums) in out.iter_mut().zip(sums) {
        for (out, sum) in out.iter_mut().zip(sums) {
            *out = simd.reduce_sum_f64s(sum);
        }
    }
    out
}

#[pulp::with_simd(dots = arch())]
#[inline(always)]
fn dots_with<'a, S: Simd, P: Fn(usize) -> usize>(
    simd: S,
    vectors: Vectors<'a>,
    pick: P,
    x: &'a [f64],
    out: &'a mut [f64],
) {
    let x = [S::as_simd_f64s(x).0];
    let (quads, rest) = out.as_chunks_mut::<4>();
    for (quad, out) in quads.iter_mut().enumerate() {
        [*out] = dot_tile(simd, vectors, |c| pick(4 * quad + c), x);
    }
    let pick = |c| pick(4 * quads.len() + c);
    match rest.len() {
        1 => rest.copy_from_slice(&dot_tile::<S, 1, 1>(simd, vectors, pick, x)[0]),
        2 => rest.copy_from_slice(&dot_tile::<S, 2, 1>(simd, vectors, pick, x)[0]),
        3 => rest.copy_from_slice(&dot_tile::<S, 3, 1>(simd, vectors, pick, x)[0]),
        _ => {}
    }
}

#[pulp::with_simd(dots_with_all = arch())]
#[inline(always)]
fn dots_with_all_with<'a, S: Simd>(
    simd: S,
    vectors: Vectors<'a>,
    x: &'a Panel,
    out: &'a mut Panel,
) {
    let whole = out.rows() / 3 * 3;
    for first in (0..whole).step_by(3) {
        dot_strip::<S, 3>(simd, vectors, first, x, out);
    }
    match out.rows() - whole {
        1 => dot_strip::<S, 1>(simd, vectors, whole, x, out),
        2 => dot_strip::<S, 2>(simd, vectors, whole, x, out),
        _ => {}
    }
}

/// C vectors, which stay in the first-level cache, against all of `x`.
#[inline(always)]
fn dot_strip<S: Simd, const C: usize>(
    simd: S,
    vectors: Vectors<'_>,
    first: usize,
    x: &Panel,
    out: &mut Panel,
) {
    let item = |i| x.vectors().registers::<S>(i);
    let whole = x.columns() / 4 * 4;
    for i in (0..whole).step_by(4) {
        let four = [item(i), item(i + 1), item(i + 2), item(i + 3)];
        let tile = dot_tile::<S, C, 4>(simd, vectors, |c| first + c, four);
        for (k, dots) in tile.iter().enumerate() {
            out[i + k][first..first + C].copy_from_slice(dots);
        }
    }
    for i in whole..x.columns() {
        let [dots] = dot_tile::<S, C, 1>(simd, vectors, |c| first + c, [item(i)]);
        out[i][first..first + C].copy_from_slice(&dots);
    }
}

#[pulp::with_simd(subtract = arch())]
#[inline(always)]
fn subtract_with<'a, S: Simd, T: Fn(usize) -> (usize, f64)>(
    simd: S,
    vectors: Vectors<'a>,
    terms: usize,
    term: T,
    y: &'a mut [f64],
) {
    let y = S::as_mut_simd_f64s(y).0;
    let whole = terms / 4 * 4;
    for first in (0..whole).step_by(4) {
        subtract_group::<S, 4>(simd, vectors, |c| term(first + c), y);
    }
    let term = |c| term(whole + c);
    match terms - whole {
        1 => subtract_group::<S, 1>(simd, vectors, term, y),
        2 => subtract_group::<S, 2>(simd, vectors, term, y),
        3 => subtract_group::<S, 3>(simd, vectors, term, y),
        _ => {}
    }
}

#[inline(always)]
fn subtract_group<S: Simd, const C: usize>(
    simd: S,
    vectors: Vectors<'_>,
    term: impl Fn(usize) -> (usize, f64),
    y: &mut [S::f64s],
) {
    let mut group: [(&[S::f64s], S::f64s); C] = [(&[], simd.splat_f64s(0.0)); C];
    for (c, slot) in group.iter_mut().enumerate() {
        let (vector, coefficient) = term(c);
        *slot = (&vectors.registers::<S>(vector)[..y.len()], simd.splat_f64s(coefficient));
    }
    for (i, y) in y.iter_mut().enumerate() {
        let mut sum = *y;
        for (vector, coefficient) in group {
            sum = simd.negate_mul_add_e_f64s(coefficient, vector[i], sum);
        }
        *y = sum;
    }
}

#[pulp::with_simd(subtract_with_terms = arch())]
#[inline(always)]
fn subtract_with_terms_with<'a, S: Simd, X: Iterator<Item = f64>>(
    simd: S,
    vectors: Vectors<'a>,
    x: X,
    y: &'a mut [f64],
    terms: &'a mut [f64],
) {
    let y = S::as_mut_simd_f64s(y).0;
    let terms = S::as_mut_simd_f64s(terms).0;
    for (j, coefficient) in x.enumerate() {
        if coefficient == 0.0 {
            continue;
        }
        let coefficient = simd.splat_f64s(coefficient);
        for ((y, terms), &entry) in y.iter_mut().zip(&mut *terms).zip(vectors.registers::<S>(j)) {
            let product = simd.mul_f64s(coefficient, entry);
            *y = simd.sub_f64s(*y, product);
            *terms = simd.add_f64s(*terms, simd.abs_f64s(product));
        }
    }
}

#[pulp::with_simd(dots_with_terms = arch())]
#[inline(always)]
fn dots_with_terms_with<'a, S: Simd>(
    simd: S,
    vectors: Vectors<'a>,
    x: &'a [f64],
    out: &'a mut [f64],
    terms: &'a mut [f64],
) {
    let x = S::as_simd_f64s(x).0;
    let (quads, rest) = out.as_chunks_mut::<4>();
    for (quad, out) in quads.iter_mut().enumerate() {
        let found = dot_group_with_terms::<S, 4>(simd, vectors, 4 * quad, x);
        *out = found[0];
        terms[4 * quad..][..4].copy_from_slice(&found[1]);
    }
    for (j, out) in (4 * quads.len()..).zip(rest) {
        [[*out], [terms[j]]] = dot_group_with_terms::<S, 1>(simd, vectors, j, x);
    }
}

#[inline(always)]
fn dot_group_with_terms<S: Simd, const C: usize>(
    simd: S,
    vectors: Vectors<'_>,
    first: usize,
    x: &[S::f64s],
) -> [[f64; C]; 2] {
    let len = vectors.len / S::F64_LANES;
    let mut columns = [x; C];
    for (c, column) in columns.iter_mut().enumerate() {
        *column = &vectors.registers::<S>(first + c)[..len];
    }
    let mut sums = [[simd.splat_f64s(0.0); C]; 2];
    for (i, &x) in x[..len].iter().enumerate() {
        let magnitude = simd.abs_f64s(x);
        for (c, column) in columns.iter().enumerate() {
            sums[0][c] = simd.mul_add_e_f64s(column[i], x, sums[0][c]);
            sums[1][c] = simd.mul_add_e_f64s(simd.abs_f64s(column[i]), magnitude, sums[1][c]);
        }
    }
    let mut out = [[0.0; C]; 2];
    for c in 0..C {
        out[0][c] = simd.reduce_sum_f64s(sums[0][c]);
        out[1][c] = simd.reduce_sum_f64s(sums[1][c]);
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    fn integers(len: usize, count: usize) -> Panel {
        let mut panel = Panel::zeros(len, count).unwrap();
        for (j, i) in (0..count).flat_map(|j| (0..len).map(move |i| (j, i))) {
            panel[j][i] = ((7 * i + 13 * j + i * j) % 11) as f64 - 5.0;
        }
        panel
    }

    /// Small integers make every kernel exact, on every instruction set and across every boundary.
    #[test]
    fn kernels_are_exact_on_integers() {
        fn check<S: Simd>(simd: S, len: usize, count: usize) {
            let a = integers(len, count);
            let x = integers(len, 6);
            let dot = |i: usize, j: usize| (0..len).map(|k| x[i][k] * a[j][k]).sum::<f64>();
            let mut all = Panel::zeros(count, 6).unwrap();
            let mut one = vec![0.0; count];
            dots_with_all_with(simd, a.vectors(), &x, &mut all);
            dots_with(simd, a.vectors(), |j| j, &x[1], &mut one);
            for (j, &one) in one.iter().enumerate() {
                assert_eq!(one, dot(1, j));
                assert!((0..6).all(|i| all[i][j] == dot(i, j)));
            }
            let mut y = x[2].to_vec();
            subtract_with(simd, a.vectors(), count, |j| (j, j as f64), &mut y);
            for (k, &y) in y.iter().enumerate() {
                assert_eq!(y, x[2][k] - (0..count).map(|j| j as f64 * a[j][k]).sum::<f64>());
            }
        }
        for (len, count) in (0..20).flat_map(|len| (0..10).map(move |count| (len, count))) {
            check(pulp::Scalar, len, count);
            #[cfg(target_arch = "x86_64")]
            {
                pulp::x86::V3::try_new().inspect(|&simd| check(simd, len, count));
                pulp::x86::V4::try_new().inspect(|&simd| check(simd, len, count));
            }
        }
    }

    #[test]
    fn padding_is_zero_after_a_change_of_length() {
        let mut panel = integers(8, 3);
        panel.reshape(5, 2).unwrap();
        assert_eq!(panel[1][5..], [0.0; 3]);
    }
}
