//! Block principal pivoting for a few well-conditioned columns, one right-hand side in each SIMD
//! lane. Problems this small spend their time on branches and latency; here they share both.
//!
//! A fixed column gets an inverse pivot of zero, so one LDLᵀ factorisation serves every support.
//! No lane depends on another.

use pulp::{Arch, Simd};

use super::certify::{DECISIVE_PIVOT, EXACT_FIT, NEGLIGIBLE};
use super::matrix::Matrix;
use super::problem::{EXCESS, NOISE, Quality, TOLERANCE};
use crate::linalg::lanes::{Lanes, Mask};
use crate::linalg::{Panel, vector};

pub(super) const MOST_COLUMNS: usize = 16;
pub(super) const MOST_ROUNDS: usize = 16;
/// Rounds that exchange every infeasible column; later ones use Murty's rule, which cannot cycle.
const BLOCK_ROUNDS: usize = 6;
/// The least singular value for which one refinement step reaches full accuracy.
pub(super) const LEAST_SINGULAR_VALUE: f64 = 3e-5;

/// The right-hand sides of one block.
pub(super) struct Block<'a> {
    pub matrix: &'a Matrix,
    pub b: &'a Panel,
    pub b_norms: &'a [f64],
    /// Uᵀb for each.
    pub correlations: &'a Panel,
    /// The total of each, and the weights that it is taken with.
    pub totals: Option<(&'a [f64], &'a [f64])>,
    /// Whether x holds starts.
    pub warm: bool,
}

/// The rounds spent on an item, and its quality if it is certainly optimal.
pub(super) type Attempt = (usize, Option<Quality>);

/// Solves the block into `x`. `residual` is room for one padded vector.
#[pulp::with_simd(solve = Arch::new())]
#[inline(always)]
pub(super) fn solve_with<'a, 'b, S: Simd>(
    simd: S,
    block: &'a Block<'b>,
    x: &'a mut Panel,
    residual: &'a mut [f64],
    attempts: &'a mut [Attempt],
) {
    let mut group = Group::new(simd, block);
    let resolves_x =
        block.matrix.has_columns || block.matrix.least_singular_value.powi(2) >= DECISIVE_PIVOT;
    for (first, attempts) in (0..).step_by(S::F64_LANES).zip(attempts.chunks_mut(S::F64_LANES)) {
        group.load(block, x, first, attempts.len());
        let rounds = group.pivot(block.warm);
        group.store(x, first, attempts.len());
        let rnorm = group.true_pull(block, x, first, attempts.len(), residual);
        let drift = group.refine();
        group.store(x, first, attempts.len());
        let (optimality, excess, doubts) = group.judge();
        for (lane, attempt) in attempts.iter_mut().enumerate() {
            let (item, mut rnorm) = (first + lane, rnorm.as_slice()[lane]);
            if drift.as_slice()[lane] > 1e-8 * rnorm
                || (block.totals.is_some() && drift.as_slice()[lane] > 1e-13 * rnorm)
            {
                rnorm = block.residual_norm(simd, item, &x[item], residual);
            }
            let (optimality, excess) = (optimality.as_slice()[lane], excess.as_slice()[lane]);
            let allowed = EXCESS * block.b_norms[item];
            let proven = !block.matrix.has_columns
                || excess <= allowed
                || excess * excess <= allowed * rnorm
                || rnorm <= EXACT_FIT * block.b_norms[item];
            let decisive = resolves_x && doubts.as_slice()[lane] == 0.0;
            let quality = (proven && optimality <= TOLERANCE).then_some(Quality {
                rnorm,
                optimality,
                decisive,
            });
            *attempt = (rounds.as_slice()[lane] as usize, quality);
        }
    }
}

impl Block<'_> {
    #[inline(always)]
    fn residual_norm<S: Simd>(&self, simd: S, item: usize, x: &[f64], residual: &mut [f64]) -> f64 {
        let Matrix { columns, inverse_norms, .. } = self.matrix;
        residual.copy_from_slice(&self.b[item]);
        columns.vectors().subtract(columns.columns(), |j| (j, x[j] * inverse_norms[j]), residual);
        vector::dot_with(simd, residual, residual).sqrt()
    }
}

type Column<S> = [Lanes<S>; MOST_COLUMNS];

struct Group<'a, S: Simd> {
    simd: S,
    matrix: &'a Matrix,
    n: usize,
    weights: Option<&'a [f64]>,
    total: Lanes<S>,
    /// (LDLᵀ)⁻¹·weights: the direction that changes the total most cheaply.
    along: Column<S>,
    b_norm: Lanes<S>,
    correlations: Column<S>,
    x: Column<S>,
    pull: Column<S>,
    free: [Mask<S>; MOST_COLUMNS],
    /// The rows of the unit lower triangle L, one after another.
    lower: [Lanes<S>; MOST_COLUMNS * (MOST_COLUMNS - 1) / 2],
    inverse_pivots: Column<S>,
}

const fn row_start(i: usize) -> usize {
    (i * i - i) / 2
}

impl<'a, S: Simd> Group<'a, S> {
    #[inline(always)]
    fn new(simd: S, block: &Block<'a>) -> Self {
        let (zero, matrix) = (Lanes::splat(simd, 0.0), block.matrix);
        Self {
            simd,
            matrix,
            n: matrix.order(),
            weights: block.totals.map(|(_, weights)| weights),
            total: zero,
            along: [zero; _],
            b_norm: zero,
            correlations: [zero; _],
            x: [zero; _],
            pull: [zero; _],
            free: [Mask::splat(simd, true); _],
            lower: [zero; _],
            inverse_pivots: [zero; _],
        }
    }

    /// Spare lanes repeat the last item, so that they never ask for another round.
    #[inline(always)]
    fn load(&mut self, block: &Block<'_>, x: &Panel, first: usize, len: usize) {
        for lane in 0..S::F64_LANES {
            let item = first + lane.min(len - 1);
            self.b_norm.as_mut_slice()[lane] = block.b_norms[item];
            self.total.as_mut_slice()[lane] = block.totals.map_or(0.0, |(totals, _)| totals[item]);
            for (lanes, &start) in
                self.x[..if block.warm { self.n } else { 0 }].iter_mut().zip(&x[item])
            {
                lanes.as_mut_slice()[lane] = start;
            }
            for (lanes, &value) in
                self.correlations[..self.n].iter_mut().zip(&block.correlations[item])
            {
                lanes.as_mut_slice()[lane] = value;
            }
        }
    }

    #[inline(always)]
    fn store(&self, x: &mut Panel, first: usize, len: usize) {
        for lane in 0..len {
            for (value, lanes) in x[first + lane].iter_mut().zip(&self.x[..self.n]) {
                *value = lanes.as_slice()[lane];
            }
        }
    }

    /// Pivots from the support of a `warm` x, or else from all columns, and returns the rounds each lane took.
    #[inline(always)]
    fn pivot(&mut self, warm: bool) -> Lanes<S> {
        let (n, noise) = (self.n, self.b_norm * (2.0 * NOISE));
        let mut started = Mask::splat(self.simd, false);
        for j in 0..if warm { n } else { 0 } {
            started = started | self.x[j].gt(noise.constant(0.0));
        }
        // A total needs some column to be free.
        let all =
            if warm && self.weights.is_none() { Mask::splat(self.simd, false) } else { !started };
        for j in 0..n {
            self.free[j] = all | self.x[j].gt(noise.constant(0.0));
        }
        let mut rounds = noise.constant(1.0);
        for round in 1..=MOST_ROUNDS {
            self.factorise();
            self.x[..n].copy_from_slice(&self.correlations[..n]);
            self.pull[..n].copy_from_slice(&self.correlations[..n]);
            if let Some(weights) = self.weights {
                for (along, &weight) in self.along[..n].iter_mut().zip(weights) {
                    *along = noise.constant(weight);
                }
                solve_factored(&self.lower, &self.inverse_pivots, &mut self.along[..n]);
            }
            self.solve(self.total);
            if round == MOST_ROUNDS {
                break;
            }
            if round > 1 || warm {
                subtract_gram_product(&self.matrix.gram, &self.x[..n], &mut self.pull[..n]);
            }
            let mut changed = Mask::splat(self.simd, false);
            for j in (0..n).rev() {
                let mut infeasible = self.free[j].select(-self.x[j], self.pull[j]).gt(noise);
                if round > BLOCK_ROUNDS {
                    infeasible = infeasible & !changed;
                }
                self.free[j] = self.free[j] ^ infeasible;
                changed = changed | infeasible;
            }
            if !changed.any() {
                break;
            }
            rounds = rounds + changed.indicator();
        }
        rounds
    }

    /// By columns, so that the updates of different rows are independent.
    #[inline(always)]
    fn factorise(&mut self) {
        let (n, one) = (self.n, Lanes::splat(self.simd, 1.0));
        let (mut pivots, mut scaled) = ([one; MOST_COLUMNS], [one; MOST_COLUMNS]);
        for j in 0..n {
            let gram = &self.matrix.gram[j];
            let mut pivot = one.constant(gram[j]);
            for ((scaled, &entry), &earlier) in
                scaled.iter_mut().zip(&self.lower[row_start(j)..][..j]).zip(&pivots)
            {
                *scaled = entry * earlier;
                pivot = pivot.minus(*scaled, entry);
            }
            let inverse = self.free[j].keep(one / pivot);
            (pivots[j], self.inverse_pivots[j]) = (pivot, inverse);
            for (i, &entry) in gram[..n].iter().enumerate().skip(j + 1) {
                let row = &mut self.lower[row_start(i)..][..=j];
                let mut sum = one.constant(entry);
                for (&entry, &scaled) in row[..j].iter().zip(&scaled) {
                    sum = sum.minus(entry, scaled);
                }
                row[j] = sum * inverse;
            }
        }
    }

    /// Σ weightⱼ·vⱼ, or zero without a total.
    #[inline(always)]
    fn weighted(&self, v: &Column<S>) -> Lanes<S> {
        let mut sum = self.total.constant(0.0);
        for (&v, &weight) in v[..self.n].iter().zip(self.weights.unwrap_or_default()) {
            sum = sum.plus(v, v.constant(weight));
        }
        sum
    }

    /// Replaces x, a pull, by the step that it calls for. With weights the step adds `total`, and
    /// its multiplier is taken out of the pull.
    #[inline(always)]
    fn solve(&mut self, total: Lanes<S>) {
        solve_factored(&self.lower, &self.inverse_pivots, &mut self.x[..self.n]);
        let Some(weights) = self.weights else { return };
        let multiplier = (self.weighted(&self.x) - total) / self.weighted(&self.along);
        for j in 0..self.n {
            self.x[j] = self.x[j].minus(multiplier, self.along[j]);
            self.pull[j] = self.pull[j].minus(multiplier, total.constant(weights[j]));
        }
    }

    /// Sets the pull from the true residuals, and returns their norms.
    #[inline(always)]
    fn true_pull(
        &mut self,
        block: &Block<'_>,
        x: &Panel,
        first: usize,
        len: usize,
        residual: &mut [f64],
    ) -> Lanes<S> {
        let (mut rnorm, mut dots) = (self.b_norm, [0.0; MOST_COLUMNS]);
        if !self.matrix.has_columns {
            self.pull = self.correlations;
            subtract_gram_product(&self.matrix.gram, &self.x[..self.n], &mut self.pull[..self.n]);
            return rnorm * f64::NAN;
        }
        for lane in 0..len {
            let item = first + lane;
            rnorm.as_mut_slice()[lane] = block.residual_norm(self.simd, item, &x[item], residual);
            self.matrix.columns.vectors().dots(|j| j, residual, &mut dots[..self.n]);
            for (pull, &dot) in self.pull.iter_mut().zip(&dots[..self.n]) {
                pull.as_mut_slice()[lane] = dot;
            }
        }
        for (pull, &scale) in self.pull[..self.n].iter_mut().zip(&self.matrix.inverse_norms) {
            *pull = *pull * scale;
        }
        rnorm
    }

    /// One step of iterative refinement to a feasible x. Returns a bound on how far Ux moved.
    #[inline(always)]
    fn refine(&mut self) -> Lanes<S> {
        let (n, mut change) = (self.n, self.x);
        let missing = self.total - self.weighted(&self.x);
        self.x[..n].copy_from_slice(&self.pull[..n]);
        self.solve(missing);
        let (negligible, mut drift) = (
            self.b_norm * if self.weights.is_some() { 0.0 } else { NEGLIGIBLE },
            self.b_norm.constant(0.0),
        );
        for (x, &old) in self.x[..n].iter_mut().zip(&change) {
            *x = (old + *x).gt(negligible).keep(old + *x);
        }
        let to_total = if self.weights.is_some() {
            self.total / self.weighted(&self.x)
        } else {
            drift.constant(1.0)
        };
        for (x, change) in self.x[..n].iter_mut().zip(&mut change) {
            *x = *x * to_total;
            *change = *x - *change;
            drift = drift + change.abs();
        }
        subtract_gram_product(&self.matrix.gram, &change[..n], &mut self.pull[..n]);
        drift
    }

    /// The optimality, a bound on ‖U(x − x*)‖ from strong convexity, and one where a fixed column
    /// pushes away by no more than rounding.
    #[inline(always)]
    fn judge(&self) -> (Lanes<S>, Lanes<S>, Lanes<S>) {
        let zero = self.b_norm.constant(0.0);
        let (mut scale, mut worst, mut squares) = (self.b_norm, zero, zero);
        let mut off_face = zero.constant(f64::MIN);
        for (&x, &pull) in self.x[..self.n].iter().zip(&self.pull) {
            off_face = x.gt(zero).select(off_face, off_face.max(pull));
            let violation = x.gt(zero).select(pull.abs(), pull.max(zero));
            (scale, worst, squares) =
                (scale + x, worst.max(violation), squares.plus(violation, violation));
        }
        let excess =
            (squares.sqrt() + scale * (0.25 * NOISE)) * self.matrix.least_singular_value.recip();
        let doubts = off_face.gt(scale * (-2.0 * NOISE)).indicator();
        ((!scale.le(zero)).keep(worst / scale), excess, doubts)
    }
}

#[inline(always)]
fn subtract_gram_product<S: Simd>(gram: &Panel, x: &[Lanes<S>], out: &mut [Lanes<S>]) {
    for (i, out) in out.iter_mut().enumerate() {
        let mut sum = *out;
        for (&x, &entry) in x.iter().zip(&gram[i]) {
            sum = sum.minus(x, x.constant(entry));
        }
        *out = sum;
    }
}

/// x ← (LDLᵀ)⁻¹x, which is zero on fixed columns.
#[inline(always)]
fn solve_factored<S: Simd>(lower: &[Lanes<S>], inverse_pivots: &Column<S>, x: &mut [Lanes<S>]) {
    for i in 0..x.len() {
        let mut sum = x[i];
        for (&entry, &known) in lower[row_start(i)..][..i].iter().zip(x.iter()) {
            sum = sum.minus(entry, known);
        }
        x[i] = sum;
    }
    for (x, &inverse) in x.iter_mut().zip(inverse_pivots) {
        *x = *x * inverse;
    }
    for i in (0..x.len()).rev() {
        let known = x[i];
        for (x, &entry) in x.iter_mut().zip(&lower[row_start(i)..][..i]) {
            *x = x.minus(entry, known);
        }
    }
}
