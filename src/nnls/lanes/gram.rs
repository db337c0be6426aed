//! A small Gram matrix G with unit diagonal in each SIMD lane, and the LDLᵀ factorisation of its
//! rows and columns in the free set.
//!
//! A fixed variable gets an inverse pivot of zero, which removes it from the factorisation. So the
//! same instructions serve every lane, whatever its free set.

use pulp::Simd;

use crate::numerics::lanes::{Lanes, Mask};

/// A vector of up to N entries in each lane.
pub(crate) type Column<S, const N: usize> = [Lanes<S>; N];
/// A set of variables in each lane.
pub(crate) type Masks<S, const N: usize> = [Mask<S>; N];
/// The entries below the diagonal of a matrix, row after row.
pub(crate) type Triangle<S> = Vec<Lanes<S>>;

/// The position of row i in a [`Triangle`].
pub(crate) const fn row_start(i: usize) -> usize {
    (i * i - i) / 2
}

/// G, of order n ≤ N, with its latest factorisation.
pub(crate) struct Gram<S: Simd, const N: usize> {
    pub n: usize,
    /// The entries of G below its unit diagonal.
    pub entries: Triangle<S>,
    /// The entries of L below its unit diagonal.
    lower: Triangle<S>,
    /// The diagonal of D⁻¹, with zero for a fixed variable.
    inverse_pivots: Column<S, N>,
}

impl<S: Simd, const N: usize> Gram<S, N> {
    #[inline(always)]
    pub fn new(zero: Lanes<S>, n: usize) -> Self {
        Self {
            n,
            entries: vec![zero; row_start(n)],
            lower: vec![zero; row_start(n)],
            inverse_pivots: [zero; _],
        }
    }

    /// The entries of row i before the diagonal.
    #[inline(always)]
    pub fn row_mut(&mut self, i: usize) -> &mut [Lanes<S>] {
        &mut self.entries[row_start(i)..][..i]
    }

    /// Factorises G on the `free` variables. It goes by columns, so that the updates of different
    /// rows are independent.
    #[inline(always)]
    pub fn factorise(&mut self, free: &Masks<S, N>) {
        let one = self.inverse_pivots[0].constant(1.0);
        let mut pivots = [one; N];
        let mut scaled = [one; N];
        for j in 0..self.n {
            let mut pivot = one;
            for ((scaled, &entry), &earlier) in
                scaled.iter_mut().zip(&self.lower[row_start(j)..][..j]).zip(&pivots)
            {
                *scaled = entry * earlier;
                pivot = pivot.minus(*scaled, entry);
            }
            let inverse = free[j].keep(pivot.recip());
            pivots[j] = pivot;
            self.inverse_pivots[j] = inverse;
            let blocked = (self.n - j - 1) / 4 * 4 + j + 1;
            for first in (j + 1..blocked).step_by(4) {
                self.eliminate::<4>(first, &scaled[..j], inverse);
            }
            for first in blocked..self.n {
                self.eliminate::<1>(first, &scaled[..j], inverse);
            }
        }
    }

    /// Computes entry j of R rows of L from row `first` on, where `scaled` is the first j entries
    /// of row j of LD. The R independent sums hide each other's latency.
    #[inline(always)]
    fn eliminate<const R: usize>(&mut self, first: usize, scaled: &[Lanes<S>], inverse: Lanes<S>) {
        let j = scaled.len();
        let mut sums = [inverse; R];
        let mut rows = [scaled; R];
        for r in 0..R {
            sums[r] = self.entries[row_start(first + r) + j];
            rows[r] = &self.lower[row_start(first + r)..][..j];
        }
        for k in 0..j {
            for r in 0..R {
                sums[r] = sums[r].minus(rows[r][k], scaled[k]);
            }
        }
        for (r, sum) in sums.into_iter().enumerate() {
            self.lower[row_start(first + r) + j] = sum * inverse;
        }
    }

    /// x ← (LDLᵀ)⁻¹x, which is zero on fixed columns.
    #[inline(always)]
    pub fn solve(&self, x: &mut Column<S, N>) {
        let x = &mut x[..self.n];
        for i in 0..x.len() {
            let mut sum = x[i];
            for (&entry, &known) in self.lower[row_start(i)..][..i].iter().zip(x.iter()) {
                sum = sum.minus(entry, known);
            }
            x[i] = sum;
        }
        for (x, &inverse) in x.iter_mut().zip(&self.inverse_pivots) {
            *x = *x * inverse;
        }
        for i in (0..x.len()).rev() {
            let known = x[i];
            for (x, &entry) in x.iter_mut().zip(&self.lower[row_start(i)..][..i]) {
                *x = x.minus(entry, known);
            }
        }
    }

    /// out ← out − Gx.
    #[inline(always)]
    pub fn subtract_product(&self, x: &Column<S, N>, out: &mut Column<S, N>) {
        Self::subtract_product_of(&self.entries, &x[..self.n], out);
    }

    /// out ← out − Mx, for the symmetric M with unit diagonal and these entries below it.
    #[inline(always)]
    pub fn subtract_product_of(entries: &[Lanes<S>], x: &[Lanes<S>], out: &mut Column<S, N>) {
        for (i, &own) in x.iter().enumerate() {
            let mut sum = out[i] - own;
            for ((out, &x), &entry) in out.iter_mut().zip(x).zip(&entries[row_start(i)..][..i]) {
                sum = sum.minus(entry, x);
                *out = out.minus(entry, own);
            }
            out[i] = sum;
        }
    }

    /// The trace of the inverse of the matrix that was factorised, which is an upper bound on the
    /// reciprocal of its least eigenvalue. Infinite or NaN if the matrix is not positive definite.
    #[inline(always)]
    pub fn inverse_trace(&self, free: &Masks<S, N>) -> Lanes<S> {
        let zero = self.inverse_pivots[0].constant(0.0);
        let mut trace = zero;
        let mut row = [zero; N];
        for i in 0..self.n {
            // Row i of L⁻¹, from its end.
            let mut square = zero.constant(1.0);
            for (out, &entry) in row.iter_mut().zip(&self.lower[row_start(i)..][..i]) {
                *out = -entry;
            }
            for k in (0..i).rev() {
                let known = row[k];
                square = square.plus(known, known);
                for (out, &entry) in row.iter_mut().zip(&self.lower[row_start(k)..][..k]) {
                    *out = out.minus(entry, known);
                }
            }
            let inverse = self.inverse_pivots[i];
            let inverse = inverse.gt(zero).select(inverse, zero.constant(f64::INFINITY));
            trace = trace + free[i].keep(square * inverse);
        }
        trace
    }
}
