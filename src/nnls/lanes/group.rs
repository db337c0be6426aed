//! The problems of one SIMD register: their scaling, the refinement of their answers, and the test
//! that certifies them.
//!
//! Each lane holds min ‖b − Ux‖² + 2cᵀx within bounds, and perhaps with a total wᵀx = t. U is (A;
//! √ridge·I) with its columns scaled to unit norm, G = UᵀU, and c comes from l1. `descent` is Uᵀ(b
//! − Ux) − c, the negative gradient of half the objective. σ is the least singular value of the
//! columns in question.

use pulp::Simd;

use super::block::Block;
use super::gram::{Column, Gram, Masks};
use crate::linalg::scaling::MODERATE_SQUARES;
use crate::nnls::call::plan::DEPENDENT_LANES;
use crate::nnls::call::request::Request;
use crate::nnls::model::kkt::{self, CERTIFIABLE_PIVOT, RNORM_EXCESS};
use crate::numerics::lanes::{Lanes, Mask};
use crate::numerics::tolerances::{
    ATTAINABLE, HALF_PRECISION, HARMLESS_CANCELLATION, TOLERANCE, UNIT_ROUNDING,
};

/// The least σ for which one refinement step reaches full accuracy.
const LEAST_SINGULAR_VALUE: f64 = 3e-5;

/// One problem of at most N columns in each lane.
pub(crate) struct Group<S: Simd, const N: usize> {
    simd: S,
    /// Which of the block's registers this is.
    half: usize,
    pub gram: Gram<S, N>,
    /// 1/√(‖aⱼ‖² + ridge), which converts xⱼ to the caller's units. These are also the weights w.
    factors: Column<S, N>,
    pub ridge: Lanes<S>,
    /// l1/2, or zero with a total, under which that term is a constant.
    half_l1: Lanes<S>,
    /// An upper bound on 1/σ for all columns together.
    amplification: Lanes<S>,
    /// The lanes whose columns are far enough from dependent for any free set to be well
    /// conditioned.
    pub independent: Mask<S>,
    /// The lanes whose matrix suits a method here.
    pub suitable: Mask<S>,
    /// The suitable lanes whose other arguments are valid and of moderate size too.
    usable: Mask<S>,
    /// Uᵀb − c.
    pub correlations: Column<S, N>,
    /// ‖b‖, or ‖Uᵀb‖∞ where only AᵀA is known.
    b_norm: Lanes<S>,
    /// ‖b‖, plus the least Σ|xⱼ| that the bounds allow.
    pub size: Lanes<S>,
    /// The lower and the upper bound of each scaled variable.
    pub bounds: [[Lanes<S>; 2]; N],
    /// Whether explicit bounds replace x ≥ 0.
    pub is_bounded: bool,
    pub total: Option<Lanes<S>>,
    /// The multiple of w that has been subtracted from `descent` since refinement began.
    total_multiplier: Lanes<S>,
    /// G⁻¹w on the free set: the direction that changes the total with the least change of Ux.
    total_direction: Column<S, N>,
    pub x: Column<S, N>,
    pub descent: Column<S, N>,
    pub free: Masks<S, N>,
    pub iterations: Lanes<S>,
    /// ‖Ax − b‖.
    pub rnorm: Lanes<S>,
    /// The largest KKT violation, divided by ‖b‖ + Σ|xⱼ|.
    pub optimality: Lanes<S>,
}

/// Whether a squared norm is far enough from overflow and underflow to need no rescaling.
#[inline(always)]
fn is_moderate<S: Simd>(square: Lanes<S>) -> Mask<S> {
    square.constant(*MODERATE_SQUARES.start()).le(square)
        & square.le(square.constant(*MODERATE_SQUARES.end()))
}

/// Whether one refinement step is enough for columns with this bound on 1/σ. `is_gram` says that
/// only AᵀA is known, which calls for a larger σ.
#[inline(always)]
fn is_safe<S: Simd>(amplification: Lanes<S>, is_gram: bool) -> Mask<S> {
    let least = if is_gram { CERTIFIABLE_PIVOT.sqrt() } else { LEAST_SINGULAR_VALUE };
    amplification.le(amplification.constant(least.recip()))
}

impl<S: Simd, const N: usize> Group<S, N> {
    #[inline(always)]
    pub fn new(simd: S, half: usize, n: usize, request: &Request<'_>) -> Self {
        let zero = Lanes::splat(simd, 0.0);
        let all = Mask::splat(simd, true);
        Self {
            simd,
            half,
            gram: Gram::new(zero, n),
            factors: [zero; _],
            ridge: zero,
            half_l1: zero,
            amplification: zero,
            independent: all,
            suitable: all,
            usable: all,
            correlations: [zero; _],
            b_norm: zero,
            size: zero,
            bounds: [[zero, zero.constant(f64::INFINITY)]; _],
            is_bounded: request.is_bounded(),
            total: None,
            total_multiplier: zero,
            total_direction: [zero; _],
            x: [zero; _],
            descent: [zero; _],
            free: [all; _],
            iterations: zero,
            rnorm: zero,
            optimality: zero,
        }
    }

    #[inline(always)]
    pub fn zero(&self) -> Lanes<S> {
        Lanes::splat(self.simd, 0.0)
    }

    /// Forms G from the block's Gram matrices and ridges, and bounds its conditioning.
    #[inline(always)]
    pub fn load_matrices(&mut self, block: &Block, request: &Request<'_>) {
        let Self { simd, half, .. } = *self;
        if request.ridge.is_some() {
            self.ridge = block.ridge.get(simd, 0, half);
        }
        self.suitable = self.zero().le(self.ridge);
        for i in 0..self.gram.n {
            let start = i * (i + 1) / 2;
            let own = block.gram.get(simd, start + i, half);
            self.suitable = self.suitable & is_moderate(own + self.ridge) & self.zero().le(own);
            self.factors[i] = (own + self.ridge).sqrt().recip();
            for (j, entry) in self.gram.row_mut(i).iter_mut().enumerate() {
                *entry =
                    block.gram.get(simd, start + j, half) * (self.factors[i] * self.factors[j]);
            }
        }
        self.independent = Mask::splat(simd, false);
        if request.b.columns() >= self.gram.n || request.ridge.is_some() {
            let all = [Mask::splat(simd, true); _];
            self.gram.factorise(&all);
            self.amplification = self.gram.inverse_trace(&all).sqrt();
            self.independent = is_safe(self.amplification, block.is_gram());
        }
        if request.is_constrained() || request.x0.is_some() || self.gram.n > DEPENDENT_LANES {
            self.suitable = self.suitable & self.independent;
        }
    }

    /// Scales the right-hand sides and the constraints, and sets x to the caller's start if there
    /// is one.
    #[inline(always)]
    pub fn load_vectors(&mut self, block: &Block, request: &Request<'_>) {
        let Self { simd, half, .. } = *self;
        let zero = self.zero();
        let n = self.gram.n;
        let mut largest = zero;
        for j in 0..n {
            self.correlations[j] = block.correlations.get(simd, j, half) * self.factors[j];
            largest = largest.max(self.correlations[j].abs());
        }
        let square = block.square.get(simd, 0, half);
        self.usable = self.suitable & (is_moderate(square) | square.le(zero));
        self.b_norm = if block.is_gram() { largest } else { square.sqrt() };
        self.size = self.b_norm;
        if self.is_bounded {
            self.load_bounds(block, request);
        }
        let implied = request.implied_total();
        if request.total.is_some() || implied.is_some() {
            let total = match implied {
                Some(total) => zero.constant(total),
                None => block.total.get(simd, 0, half),
            };
            self.usable = self.usable
                & is_moderate(total * total)
                & (total.gt(zero) | Mask::splat(simd, self.is_bounded));
            self.total = Some(total);
        }
        self.iterations = zero;
        if request.l1.is_some() {
            self.load_l1(block);
        }
        for j in 0..if request.x0.is_some() { n } else { 0 } {
            let start = block.start.get(simd, j, half);
            self.usable = self.usable & start.abs().le(zero.constant(f64::MAX));
            self.x[j] = start / self.factors[j];
        }
    }

    /// Subtracts c from the correlations. A lane with an invalid l1, or with l1 > 0 and a negative
    /// lower bound, becomes unusable.
    #[inline(always)]
    fn load_l1(&mut self, block: &Block) {
        let zero = self.zero();
        let l1 = block.l1.get(self.simd, 0, self.half);
        self.usable = self.usable & zero.le(l1) & l1.le(zero.constant(f64::MAX));
        // With a total the term is a constant.
        self.half_l1 = if self.total.is_some() { zero } else { l1 * 0.5 };
        for j in 0..self.gram.n {
            self.usable = self.usable & (zero.le(self.bounds[j][0]) | l1.le(zero));
            self.correlations[j] = self.correlations[j].minus(self.half_l1, self.factors[j]);
        }
    }

    /// Scales the bounds.
    #[inline(always)]
    fn load_bounds(&mut self, block: &Block, request: &Request<'_>) {
        let zero = self.zero();
        let mut least_norm_l1 = zero;
        for j in 0..self.gram.n {
            let [lower, upper] = self.given_bounds(block, request, j);
            self.usable = self.usable & lower.le(upper);
            self.bounds[j] = [lower / self.factors[j], upper / self.factors[j]];
            least_norm_l1 =
                least_norm_l1 + zero.max(self.bounds[j][0]).min(self.bounds[j][1]).abs();
        }
        self.size = self.b_norm + least_norm_l1;
        self.usable = self.usable & (is_moderate(self.size * self.size) | self.size.le(zero));
    }

    /// The bounds of variable j in the caller's units, with those of `subject_to`. NaN is kept.
    #[inline(always)]
    fn given_bounds(&self, block: &Block, request: &Request<'_>, j: usize) -> [Lanes<S>; 2] {
        let zero = self.zero();
        let [lower, upper] = match &request.bounds {
            Some(given) => [
                block.bounds[0].get(self.simd, j.min(given[0].columns() - 1), self.half),
                block.bounds[1].get(self.simd, j.min(given[1].columns() - 1), self.half),
            ],
            None => [zero, zero.constant(f64::INFINITY)],
        };
        let Some(polyhedron) = &request.polyhedron else { return [lower, upper] };
        let least = zero.constant(polyhedron.ranges[j][0]);
        let most = zero.constant(polyhedron.ranges[j][1]);
        [least.gt(lower).select(least, lower), upper.gt(most).select(most, upper)]
    }

    /// Converts `descent` to the negative gradient of the Lagrangian in the caller's units, and
    /// returns the total's multiplier in those. The group must have been certified.
    #[inline(always)]
    pub fn convert_multipliers(&mut self, block: &Block, request: &Request<'_>) -> Lanes<S> {
        for j in 0..self.gram.n {
            self.descent[j] = self.descent[j] * 2.0 / self.factors[j];
        }
        // Under a total, the gradient of l1·Σxⱼ has been left out.
        let l1 =
            if request.l1.is_some() { block.l1.get(self.simd, 0, self.half) } else { self.zero() };
        self.total_multiplier * 2.0 - l1
    }

    /// Whether each lane may be solved here at all.
    #[inline(always)]
    pub fn usable(&self) -> Mask<S> {
        self.usable
    }

    /// Factorises G on the free set, and with a total computes G⁻¹w.
    #[inline(always)]
    pub fn factorise(&mut self) {
        self.gram.factorise(&self.free);
        if self.total.is_some() {
            self.total_direction = self.factors;
            self.gram.solve(&mut self.total_direction);
        }
    }

    /// Replaces `step`, a negative gradient d, by the Newton step G⁻¹(d − μw) on the free set.
    /// Without a total μ = 0. With one, the multiplier μ makes wᵀstep = `missing`, and μw is also
    /// subtracted from `descent`.
    #[inline(always)]
    pub fn solve(&mut self, step: &mut Column<S, N>, missing: Lanes<S>) {
        self.gram.solve(step);
        self.meet_total(step, missing);
    }

    /// Subtracts from `step` the multiple μ of G⁻¹w that makes wᵀstep = `missing`, and μw from
    /// `descent`.
    #[inline(always)]
    fn meet_total(&mut self, step: &mut Column<S, N>, missing: Lanes<S>) {
        if self.total.is_none() {
            return;
        }
        let multiplier = (self.weighted(step) - missing) / self.weighted(&self.total_direction);
        self.total_multiplier = self.total_multiplier + multiplier;
        for j in 0..self.gram.n {
            step[j] = step[j].minus(multiplier, self.total_direction[j]);
            self.descent[j] = self.descent[j].minus(multiplier, self.factors[j]);
        }
    }

    /// t − wᵀx, or zero without a total.
    #[inline(always)]
    pub fn missing(&self) -> Lanes<S> {
        match self.total {
            Some(total) => total - self.weighted(&self.x),
            None => self.zero(),
        }
    }

    /// wᵀv.
    #[inline(always)]
    fn weighted(&self, v: &Column<S, N>) -> Lanes<S> {
        Lanes::dot(&v[..self.gram.n], &self.factors)
    }

    /// Clips x to any explicit bounds, and writes it in the caller's units, exactly on any bound that
    /// it is on. Refinement needs the block's residual to be that of the group's own x.
    #[inline(always)]
    pub fn store(&mut self, block: &mut Block, request: &Request<'_>) {
        for j in 0..self.gram.n {
            if self.is_bounded {
                let [lower, upper] = self.bounds[j];
                self.x[j] = upper.min(lower.max(self.x[j]));
            }
            let mut x = self.x[j] * self.factors[j];
            if self.is_bounded {
                let [lower, upper] = self.given_bounds(block, request, j);
                x = self.x[j].le(self.bounds[j][0]).select(lower, x.max(lower));
                x = self.bounds[j][1].le(self.x[j]).select(upper, x.min(upper));
            }
            block.x.set(j, self.half, x);
        }
    }

    /// Takes one step of iterative refinement from the block's true correlations Aᵀr, to a feasible
    /// x, and updates `descent` and `rnorm` to match. Returns the lanes in which the step was too
    /// long for that first-order update of `rnorm`: its 1-norm exceeds 1e-8·`rnorm`.
    #[inline(always)]
    pub fn refine(&mut self, block: &Block) -> Mask<S> {
        let Self { simd, half, .. } = *self;
        let zero = self.zero();
        let n = self.gram.n;
        for j in 0..n {
            let of_penalties = self.half_l1.plus(self.ridge, block.x.get(simd, j, half));
            self.descent[j] =
                (block.correlations.get(simd, j, half) - of_penalties) * self.factors[j];
        }
        self.total_multiplier = zero;
        let mut change = self.descent;
        let missing = self.missing();
        self.solve(&mut change, missing);
        // This step is the small difference of G⁻¹d and μG⁻¹w, whose rounding would miss the total.
        self.meet_total(&mut change, missing);
        let before = self.x;
        self.step_and_snap(&change);
        let mut drift = zero;
        let mut gain = zero;
        for j in 0..n {
            change[j] = self.x[j] - before[j];
            drift = drift + change[j].abs();
            gain = gain.plus(change[j] * self.factors[j], block.correlations.get(simd, j, half));
        }
        self.gram.subtract_product(&change, &mut self.descent);
        self.rnorm = (block.square.get(simd, 0, half) - gain * 2.0).max(zero).sqrt();
        drift.gt(self.rnorm * HALF_PRECISION) & self.usable
    }

    /// Adds a step, and puts each variable on any bound that it is beyond or, without a total,
    /// within 8ε·`size` of. Then restores a total by scaling. With explicit bounds, a lane with
    /// |t − wᵀx| > 4ε·wᵀ|x| becomes unusable instead.
    #[inline(always)]
    fn step_and_snap(&mut self, step: &Column<S, N>) {
        let negligible = if self.total.is_some() { self.zero() } else { self.size * ATTAINABLE };
        for j in 0..self.gram.n {
            let [lower, upper] = self.bounds[j];
            let x = self.x[j] + step[j];
            self.x[j] =
                x.le(lower + negligible).select(lower, (upper - negligible).le(x).select(upper, x));
        }
        if let (Some(_), true) = (self.total, self.is_bounded) {
            let mut terms = self.zero();
            for j in 0..self.gram.n {
                terms = terms.plus(self.x[j].abs(), self.factors[j]);
            }
            self.usable = self.usable & self.missing().abs().le(terms * UNIT_ROUNDING);
        } else if let Some(total) = self.total {
            let factor = total / self.weighted(&self.x);
            for x in &mut self.x[..self.gram.n] {
                *x = *x * factor;
            }
        }
    }

    /// Sets `rnorm` from the residual that the block has measured again, in the lanes `asked`.
    #[inline(always)]
    pub fn take_residual(&mut self, block: &Block, asked: Mask<S>) {
        self.rnorm = asked.select(block.square.get(self.simd, 0, self.half).sqrt(), self.rnorm);
    }

    /// Sets `optimality`, and returns the lanes in which x is certainly optimal.
    ///
    /// Let scale = ‖b‖ + Σ|xⱼ|. By strong convexity, ‖U(x − x*)‖ ≤ ‖violations‖/σ for the optimum
    /// x*, and `excess` is (‖violations‖ + ε·scale)/σ. Here σ is that of all columns if they are
    /// independent. Otherwise it is that of the free columns, which is valid if every active bound
    /// has a multiplier above `excess` + 8ε·scale.
    ///
    /// If A itself is known, min(excess, excess²/rnorm) must be at most 2e-11·`size`, except that
    /// an exact fit, with `rnorm` ≤ 4ε·scale and no penalty, needs only well-conditioned free
    /// columns. In every case `optimality` must be at most 1e-12, and no variable on a bound may
    /// have both |(Uᵀb − c)ⱼ| < 1e-4·scale and a multiplier below 8ε·scale.
    #[inline(always)]
    pub fn certify(&mut self, is_gram: bool) -> Mask<S> {
        let zero = self.zero();
        let n = self.gram.n;
        let mut scale = self.b_norm;
        for x in &self.x[..n] {
            scale = scale + x.abs();
        }
        let mut worst = zero;
        let mut squares = zero;
        let mut is_ambiguous = Mask::splat(self.simd, false);
        let mut off_free_set = zero.constant(f64::MIN);
        for j in 0..n {
            let violation = kkt::violations(self.x[j], self.descent[j], self.bounds[j]);
            let is_fixed = self.x[j].le(self.bounds[j][0]) | self.bounds[j][1].le(self.x[j]);
            // A column with a tiny correlation may miss the large entries of b, whose rounding
            // error would then hide its true violation.
            let is_weakly_correlated =
                (scale * HARMLESS_CANCELLATION.recip()).gt(self.correlations[j].abs());
            is_ambiguous = is_ambiguous
                | (is_fixed & is_weakly_correlated & violation.gt(scale * (-2.0 * UNIT_ROUNDING)));
            worst = worst.max(violation);
            off_free_set = self.free[j].select(off_free_set, off_free_set.max(violation));
            squares = squares.plus(violation.max(zero), violation.max(zero));
        }
        self.optimality = (!scale.le(zero)).keep(worst / scale);
        let mut amplification = self.amplification;
        if (self.usable & !self.independent).any() {
            amplification =
                self.independent.select(amplification, self.gram.inverse_trace(&self.free).sqrt());
        }
        let excess = (squares.sqrt() + scale * (0.25 * UNIT_ROUNDING)) * amplification;
        let is_strictly_complementary = (-off_free_set).gt(excess + scale * (2.0 * UNIT_ROUNDING));
        let allowed = self.size * RNORM_EXCESS;
        let exact_fit = self.rnorm.le(scale * UNIT_ROUNDING) & (self.ridge + self.half_l1).le(zero);
        // The residual norm exceeds the least by about min(excess, excess²/rnorm) at most.
        let is_close = Mask::splat(self.simd, is_gram)
            | excess.le(allowed)
            | (excess * excess).le(allowed * self.rnorm);
        let exact_fit = exact_fit & Mask::splat(self.simd, !is_gram);
        let proven = is_safe(amplification, is_gram)
            & ((is_close & (self.independent | is_strictly_complementary)) | exact_fit);
        self.usable & proven & !is_ambiguous & self.optimality.le(zero.constant(TOLERANCE))
    }
}
