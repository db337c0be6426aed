//! The trust-region subproblem for a diagonal matrix: minimise Σ ½dᵢyᵢ² + cᵢyᵢ over ‖y‖ = 1 (the
//! sphere) or ‖y‖ ≤ 1 (the ball). A general problem takes this form in the basis of its
//! eigenvectors, with eigenvalues dᵢ.
//!
//! With the multiplier λ and σ = d_min + λ ≥ 0, the minimiser is yᵢ = −cᵢ/(dᵢ − d_min + σ). On the
//! sphere σ solves the secular equation 1/‖y(σ)‖ = 1, to which Newton's method is applied (Nocedal
//! and Wright, section 4.3). In the *hard case* ‖y‖ < 1 even at σ = 0, and a multiple of an
//! eigenvector of d_min makes up the length.
//!
//! Solving for σ rather than λ keeps full relative accuracy next to the pole σ = 0, so nearly hard
//! cases need no threshold. Each SIMD lane holds a problem of its own.

use pulp::Simd;

use super::lanes::{Lanes, Mask};
use super::tolerances::{EPS, LEAST_SQUARABLE};

/// The limit on Newton steps. Far from the root, each step multiplies σ by at least 1.5.
pub const MOST_STEPS: usize = 150;

/// The solution of the secular equation in each lane.
pub struct SecularRoot<S: Simd> {
    /// The Lagrange multiplier λ.
    pub multiplier: Lanes<S>,
    /// σ = d_min + λ, the least eigenvalue of diag(d) + λI.
    pub shift: Lanes<S>,
    /// Whether ‖y‖ = 1.
    pub on_boundary: Mask<S>,
    /// The number of Newton steps taken.
    pub steps: Lanes<S>,
    /// Whether Newton's method converged before the limit on steps.
    pub finished: Mask<S>,
}

/// Writes the minimiser to `y`, over the ball if `ball` and otherwise over the sphere, in at most
/// `limit` Newton steps. There must be at least one eigenvalue. They need not be sorted.
#[inline(always)]
pub fn solve<S: Simd>(
    eigenvalues: &[Lanes<S>],
    c: &[Lanes<S>],
    ball: bool,
    limit: usize,
    y: &mut [Lanes<S>],
) -> SecularRoot<S> {
    let zero = eigenvalues[0].constant(0.0);
    let one = eigenvalues[0].constant(1.0);
    let mut least = eigenvalues[0];
    for &value in eigenvalues {
        least = least.min(value);
    }
    // The lower bound on σ. For a ball λ ≥ 0, and so σ ≥ d_min.
    let least_shift = if ball { least.max(zero) } else { zero };
    // Start at the least σ for which every |yᵢ| ≤ 1, which is not to the right of the root. Since
    // 1/‖y(σ)‖ is concave, Newton's iterates then increase monotonically to the root.
    // `LEAST_SQUARABLE` stands for σ = 0, to avoid dividing by zero.
    let mut shift = least_shift.max(zero.constant(LEAST_SQUARABLE));
    for (&value, &c) in eigenvalues.iter().zip(c) {
        shift = shift.max(c.abs() - (value - least));
    }
    let mut steps = zero;
    let mut squared_norm = zero;
    let mut is_iterating = one.gt(zero);
    for step in 0..=limit.min(MOST_STEPS) {
        let mut slope = zero;
        squared_norm = zero;
        for ((y, &value), &c) in y.iter_mut().zip(eigenvalues).zip(c) {
            let inverse = one / (value - least + shift);
            *y = -c * inverse;
            squared_norm = squared_norm.plus(*y, *y);
            slope = slope.plus(*y * *y, inverse);
        }
        // Newton's step is (‖y‖ − 1)‖y‖²/slope, where slope = Σ yᵢ²/(dᵢ + λ) = −½ d‖y‖²/dσ.
        let excess = squared_norm.sqrt() - one;
        let next = shift + excess * squared_norm / slope;
        is_iterating = excess.gt(zero.constant(2.0 * EPS)) & next.gt(shift);
        if !is_iterating.any() || step == limit.min(MOST_STEPS) {
            break;
        }
        shift = is_iterating.select(next, shift);
        steps = steps + is_iterating.indicator();
    }

    // If ‖y‖ < 1 with σ at its lower bound, then either the minimiser is inside the ball or this is
    // the hard case. In the hard case the first coordinate with dᵢ = d_min grows until ‖y‖ = 1. In
    // lanes where y is not short, it is normalised.
    let is_short = shift.le(least_shift.max(zero.constant(LEAST_SQUARABLE))) & one.gt(squared_norm);
    let inside = if ball { is_short & zero.le(least) } else { zero.gt(one) };
    let mut needs_eigenvector = is_short & !inside;
    let deficit = (one - squared_norm).max(zero);
    let rescale = is_short.select(one, one / squared_norm.sqrt());
    for (y, &value) in y.iter_mut().zip(eigenvalues) {
        let here = needs_eigenvector & value.le(least);
        let extended = deficit.plus(*y, *y).sqrt();
        *y = here.select(zero.le(*y).select(extended, -extended), *y * rescale);
        needs_eigenvector = needs_eigenvector & !here;
    }
    let shift = is_short.select(least_shift, shift);
    SecularRoot {
        multiplier: shift - least,
        shift,
        on_boundary: !inside,
        steps,
        finished: !is_iterating,
    }
}

/// Sets dᵢ and cᵢ to zero wherever both are at rounding level: |dᵢ| ≤ 8ε·max|d| and
/// |cᵢ| ≤ 64ε·max|c|.
///
/// Rounding makes a semidefinite matrix slightly indefinite, and moves a linear term slightly out
/// of its range. Either would send the minimiser over a ball to the boundary along the null space.
#[inline(always)]
pub fn clean_null_space<S: Simd>(eigenvalues: &mut [Lanes<S>], c: &mut [Lanes<S>]) {
    let zero = c[0].constant(0.0);
    let mut norm = zero;
    let mut largest_c = zero;
    for (value, c) in eigenvalues.iter().zip(c.iter()) {
        norm = norm.max(value.abs());
        largest_c = largest_c.max(c.abs());
    }
    for (value, c) in eigenvalues.iter_mut().zip(c) {
        let is_significant =
            value.abs().gt(norm * (8.0 * EPS)) | c.abs().gt(largest_c * (64.0 * EPS));
        *value = is_significant.keep(*value);
        *c = is_significant.keep(*c);
    }
}
