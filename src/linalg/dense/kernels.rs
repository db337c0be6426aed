//! The products Aᵀx and y − Ax, where the columns of A are the vectors of a [`Panel`].
//!
//! Each kernel takes several columns at once, so that it loads an entry of x or y only once for all
//! of them. Some also return the *terms* |A|ᵀ|x| or |A||x|, the sums of the magnitudes of the
//! products, which bound the rounding error. A *padded* vector has zeros after its entries, up to
//! the panel's stride.

use pulp::Simd;

use super::panel::{Panel, Vectors};
use crate::runtime::simd::arch;

impl Vectors<'_> {
    /// outₖ ← vector(pick(k))ᵀx, for padded `x`.
    #[inline]
    pub fn dots(self, pick: impl Fn(usize) -> usize, x: &[f64], out: &mut [f64]) {
        dots(self, pick, x, out);
    }

    /// y ← y − Σₖ cₖ·vector(jₖ) for k < `terms`, where `term(k)` is (jₖ, cₖ) and `y` is padded.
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
        dots_with_all(self, x, out, false);
    }

    /// As [`Self::dots_with_all`], but only the entries with j ≥ i are certain to be written.
    pub fn lower_gram(self, x: &Panel, out: &mut Panel) {
        dots_with_all(self, x, out, true);
    }

    /// outⱼ ← vector(j)ᵀvector(j).
    pub fn squares(self, out: &mut [f64]) {
        squares(self, out);
    }
}

/// The inner products of the C vectors `pick(0)`, `pick(1)`, … with each of the X vectors of `x`.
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
        // In this order a 4×3 tile needs 16 registers, which is what AVX2 has.
        for (c, column) in columns.iter().enumerate() {
            for (sums, x) in sums.iter_mut().zip(x) {
                sums[c] = simd.mul_add_e_f64s(column[i], x[i], sums[c]);
            }
        }
    }
    let mut out = [[0.0; C]; X];
    for (out, sums) in out.iter_mut().zip(sums) {
        *out = totals(simd, sums);
    }
    out
}

/// The sum of the lanes of each register, rounded as `reduce_sum_f64s` does. With AVX2, four
/// registers share their shuffles, which are most of the work of a short inner product.
#[inline(always)]
fn totals<S: Simd, const C: usize>(simd: S, sums: [S::f64s; C]) -> [f64; C] {
    let mut out = [0.0; C];
    #[cfg(target_arch = "x86_64")]
    if let (Some(simd), &[a, b, c, d]) =
        ((&simd as &dyn std::any::Any).downcast_ref::<pulp::x86::V3>(), &sums[..])
    {
        use bytemuck::cast;
        let (avx, a, b, c, d) = (simd.avx, cast(a), cast(b), cast(c), cast(d));
        let halves_of_a_and_c = avx._mm256_add_pd(
            avx._mm256_blend_pd::<0b1100>(a, c),
            avx._mm256_permute2f128_pd::<0x21>(a, c),
        );
        let halves_of_b_and_d = avx._mm256_add_pd(
            avx._mm256_blend_pd::<0b1100>(b, d),
            avx._mm256_permute2f128_pd::<0x21>(b, d),
        );
        let four: [f64; 4] = cast(avx._mm256_hadd_pd(halves_of_a_and_c, halves_of_b_and_d));
        out.copy_from_slice(&four);
        return out;
    }
    for (out, sum) in out.iter_mut().zip(sums) {
        *out = simd.reduce_sum_f64s(sum);
    }
    out
}

/// The kernel of [`Vectors::squares`], which takes four vectors at a time.
#[pulp::with_simd(squares = arch())]
#[inline(always)]
fn squares_with<'a, S: Simd>(simd: S, vectors: Vectors<'a>, out: &'a mut [f64]) {
    let (quads, rest) = out.as_chunks_mut::<4>();
    for (quad, out) in quads.iter_mut().enumerate() {
        let column = |c: usize| vectors.registers::<S>(4 * quad + c);
        let mut sums = [simd.splat_f64s(0.0); 4];
        for (((&a, &b), &c), &d) in column(0).iter().zip(column(1)).zip(column(2)).zip(column(3)) {
            for (sum, entry) in sums.iter_mut().zip([a, b, c, d]) {
                *sum = simd.mul_add_e_f64s(entry, entry, *sum);
            }
        }
        *out = totals(simd, sums);
    }
    for (j, out) in (4 * quads.len()..).zip(rest) {
        [[*out]] = dot_tile(simd, vectors, |_| j, [vectors.registers::<S>(j)]);
    }
}

/// The kernel of [`Vectors::dots`], which takes four vectors at a time.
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

/// The kernel of [`Vectors::dots_with_all`] and, if `is_lower`, of [`Vectors::lower_gram`]. It takes
/// four vectors at a time.
#[pulp::with_simd(dots_with_all = arch())]
#[inline(always)]
fn dots_with_all_with<'a, S: Simd>(
    simd: S,
    vectors: Vectors<'a>,
    x: &'a Panel,
    out: &'a mut Panel,
    is_lower: bool,
) {
    for first in (0..out.rows()).step_by(4) {
        let count = if is_lower { x.columns().min(first + 4) } else { x.columns() };
        let x = (x.vectors(), count);
        match out.rows() - first {
            1 => dot_strip::<S, 1>(simd, vectors, first, x, out),
            2 => dot_strip::<S, 2>(simd, vectors, first, x, out),
            3 => dot_strip::<S, 3>(simd, vectors, first, x, out),
            _ => dot_strip::<S, 4>(simd, vectors, first, x, out),
        }
    }
}

/// The inner products of the C vectors from `first` on with the first `count` vectors of `x`. The C
/// vectors stay in the first-level cache.
#[inline(always)]
fn dot_strip<S: Simd, const C: usize>(
    simd: S,
    vectors: Vectors<'_>,
    first: usize,
    (x, count): (Vectors<'_>, usize),
    out: &mut Panel,
) {
    let item = |i| x.registers::<S>(i);
    let mut i = 0;
    // Two pairs are faster than a triple and a single vector.
    while count - i >= 3 && count - i != 4 {
        let triple = [item(i), item(i + 1), item(i + 2)];
        for dots in dot_tile::<S, C, 3>(simd, vectors, |c| first + c, triple) {
            out[i][first..first + C].copy_from_slice(&dots);
            i += 1;
        }
    }
    while count - i >= 2 {
        for dots in dot_tile::<S, C, 2>(simd, vectors, |c| first + c, [item(i), item(i + 1)]) {
            out[i][first..first + C].copy_from_slice(&dots);
            i += 1;
        }
    }
    if i < count {
        let [dots] = dot_tile::<S, C, 1>(simd, vectors, |c| first + c, [item(i)]);
        out[i][first..first + C].copy_from_slice(&dots);
    }
}

/// The kernel of [`Vectors::subtract`], which takes four vectors at a time.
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

/// Subtracts C multiples of vectors from y in one pass over it.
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

/// The kernel of [`Vectors::subtract_with_terms`], which skips zero coefficients.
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

/// The kernel of [`Vectors::dots_with_terms`], which takes four vectors at a time.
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

/// aⱼᵀx and |aⱼ|ᵀ|x| for the C vectors aⱼ from `first` on.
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
    use crate::runtime::simd::for_each_instruction_set;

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
            dots_with_all_with(simd, a.vectors(), &x, &mut all, false);
            let (mut gram, mut squares) = (Panel::zeros(count, count).unwrap(), vec![0.0; count]);
            dots_with_all_with(simd, a.vectors(), &a, &mut gram, true);
            squares_with(simd, a.vectors(), &mut squares);
            for (j, &square) in squares.iter().enumerate() {
                assert_eq!(square, gram[j][j]);
                assert!((0..=j).all(|i| gram[i][j] == (0..len).map(|k| a[i][k] * a[j][k]).sum()));
            }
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
            for_each_instruction_set!(check, len, count);
        }
    }

    #[test]
    fn padding_is_zero_after_a_change_of_length() {
        let mut panel = integers(8, 3);
        panel.reshape(5, 2).unwrap();
        assert_eq!(panel[1][5..], [0.0; 3]);
    }
}
