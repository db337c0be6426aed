//! The problem in an eigenbasis: minimise Σ ½λᵢyᵢ² + cᵢyᵢ over the unit sphere or ball.
//!
//! With σ the least eigenvalue of A + λI, yᵢ = −cᵢ/(λᵢ − λ_min + σ). Solving for σ rather than λ
//! keeps full relative accuracy next to the pole, so nearly hard cases need no threshold.

use pulp::Simd;

use super::lanes::{Lanes, Mask};
use super::tolerances::{EPS, LEAST_SQUARABLE};

/// Newton's method gains at least a factor 1.5 in σ at each step.
pub const MOST_STEPS: usize = 150;

pub struct Root<S: Simd> {
    pub multiplier: Lanes<S>,
    /// The least eigenvalue of A + λI.
    pub shift: Lanes<S>,
    pub on_boundary: Mask<S>,
    pub steps: Lanes<S>,
    pub finished: Mask<S>,
}

/// Solves one problem in each lane into `y`. There must be at least one eigenvalue.
#[inline(always)]
pub fn solve<S: Simd>(
    eigenvalues: &[Lanes<S>],
    c: &[Lanes<S>],
    ball: bool,
    limit: usize,
    y: &mut [Lanes<S>],
) -> Root<S> {
    let zero = eigenvalues[0].constant(0.0);
    let one = eigenvalues[0].constant(1.0);
    let mut least = eigenvalues[0];
    for &value in eigenvalues {
        least = least.min(value);
    }
    let floor = if ball { least.max(zero) } else { zero };
    // From the left, where every |yᵢ| ≤ 1, Newton on the concave 1/‖y‖ rises to the root.
    let mut shift = floor.max(zero.constant(LEAST_SQUARABLE));
    for (&value, &c) in eigenvalues.iter().zip(c) {
        shift = shift.max(c.abs() - (value - least));
    }
    let mut steps = zero;
    let mut square = zero;
    let mut moving = one.gt(zero);
    for step in 0..=limit.min(MOST_STEPS) {
        let mut slope = zero;
        square = zero;
        for ((y, &value), &c) in y.iter_mut().zip(eigenvalues).zip(c) {
            let inverse = one / (value - least + shift);
            *y = -c * inverse;
            square = square.plus(*y, *y);
            slope = slope.plus(*y * *y, inverse);
        }
        let excess = square.sqrt() - one;
        let next = shift + excess * square / slope;
        moving = excess.gt(zero.constant(2.0 * EPS)) & next.gt(shift);
        if !moving.any() || step == limit.min(MOST_STEPS) {
            break;
        }
        shift = moving.select(next, shift);
        steps = steps + moving.indicator();
    }

    // Short of the sphere at the floor is either the inside of a ball, or the hard case.
    let short = shift.le(floor.max(zero.constant(LEAST_SQUARABLE))) & one.gt(square);
    let inside = if ball { short & zero.le(least) } else { zero.gt(one) };
    let mut unfilled = short & !inside;
    let missing = (one - square).max(zero);
    let rescale = short.select(one, one / square.sqrt());
    for (y, &value) in y.iter_mut().zip(eigenvalues) {
        let here = unfilled & value.le(least);
        let filled = missing.plus(*y, *y).sqrt();
        *y = here.select(zero.le(*y).select(filled, -filled), *y * rescale);
        unfilled = unfilled & !here;
    }
    let shift = short.select(floor, shift);
    Root { multiplier: shift - least, shift, on_boundary: !inside, steps, finished: !moving }
}

/// Rounding makes a semidefinite matrix slightly indefinite and a consistent b slightly not, which
/// would send a ball's minimiser to the boundary along the null space. This undoes both.
#[inline(always)]
pub fn clean_null_space<S: Simd>(eigenvalues: &mut [Lanes<S>], c: &mut [Lanes<S>]) {
    let zero = c[0].constant(0.0);
    let mut norm = zero;
    let mut pull = zero;
    for (value, c) in eigenvalues.iter().zip(c.iter()) {
        norm = norm.max(value.abs());
        pull = pull.max(c.abs());
    }
    for (value, c) in eigenvalues.iter_mut().zip(c) {
        let real = value.abs().gt(norm * (8.0 * EPS)) | c.abs().gt(pull * (64.0 * EPS));
        *value = real.keep(*value);
        *c = real.keep(*c);
    }
}
