//! Norms and rescaling for vectors of any magnitude.
//!
//! The square of an `f64` can overflow or underflow although the number itself is in range.
//! Multiplying by a power of two avoids that, and adds no rounding error. A vector is of *moderate*
//! size if its squared norm is within [`MODERATE_SQUARES`], and then needs no rescaling.

use std::ops::RangeInclusive;

use super::vector;
use crate::runtime::simd::arch;

/// The squared norms for which a product of a few of them is still far from overflow and underflow.
pub const MODERATE_SQUARES: RangeInclusive<f64> = 1e-80..=1e80;

/// A norm between 2⁻ᵉ and 2ᵉ, for this e, is of moderate size.
pub const MODERATE_EXPONENT: i32 = 130;

/// The size of a vector that was divided by 2^`exponent`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Magnitude {
    /// The norm after the division.
    pub norm: f64,
    pub exponent: i32,
}

/// Divides `x` by a power of two if it is not of moderate size. Returns `None` if it is not finite.
#[inline]
pub fn moderate(x: &mut [f64]) -> Option<Magnitude> {
    let square = vector::dot(x, x);
    if MODERATE_SQUARES.contains(&square) {
        Some(Magnitude { norm: square.sqrt(), exponent: 0 })
    } else {
        rescale(x)
    }
}

/// Divides `x` by the power of two that brings its largest magnitude between 1 and 2.
#[cold]
fn rescale(x: &mut [f64]) -> Option<Magnitude> {
    let exponent = exponent_of(largest(x)?);
    shift(x, -exponent);
    Some(Magnitude { norm: vector::norm(x), exponent })
}

/// ‖x‖ for entries of any size; NaN if one is not finite.
pub fn norm(x: &[f64]) -> f64 {
    let square = vector::dot(x, x);
    if MODERATE_SQUARES.contains(&square) {
        return square.sqrt();
    }
    let Some(exponent) = largest(x).map(exponent_of) else { return f64::NAN };
    let square: f64 = x.iter().map(|&x| times_power_of_two(x, -exponent).powi(2)).sum();
    times_power_of_two(square.sqrt(), exponent)
}

/// Scales `x` to unit norm, and returns the norm it had. A zero vector stays as it is.
pub fn normalise(x: &mut [f64]) -> f64 {
    let Some(size) = moderate(x) else { return f64::NAN };
    if size.norm > 0.0 {
        vector::scale(size.norm.recip(), x);
    }
    times_power_of_two(size.norm, size.exponent)
}

/// x ← x·2^`exponent`.
#[inline]
pub fn shift(x: &mut [f64], exponent: i32) {
    if exponent.abs() > 1000 {
        x.iter_mut().for_each(|x| *x = times_power_of_two(*x, exponent));
    } else if exponent != 0 {
        vector::scale(times_power_of_two(1.0, exponent), x);
    }
}

/// max |xᵢ|, or `None` if `x` is not finite.
#[pulp::with_simd(largest = arch())]
#[inline(always)]
pub fn largest_with<'a, S: pulp::Simd>(_simd: S, x: &'a [f64]) -> Option<f64> {
    // Magnitudes order as their bits do, with infinity and NaN on top.
    let bits = x.iter().fold(0, |most, x| x.abs().to_bits().max(most));
    Some(f64::from_bits(bits)).filter(|most| most.is_finite())
}

/// The least magnitude that is not zero; infinity if there is none.
pub fn least_nonzero(x: &[f64]) -> f64 {
    x.iter()
        .fold(f64::INFINITY, |least, &x| if x != 0.0 && x.abs() < least { x.abs() } else { least })
}

/// The magnitude that this `share` of the nonzero entries fall short of, or 0 if there are none.
/// Unlike the maximum, it is not moved by one huge entry. `x` is overwritten.
pub fn quantile(x: &mut Vec<f64>, share: f64) -> f64 {
    x.retain(|&x| x != 0.0);
    let Some(last) = x.len().checked_sub(1) else { return 0.0 };
    let place = (share * last as f64) as usize;
    x.select_nth_unstable_by(place, |a, b| a.abs().total_cmp(&b.abs())).1.abs()
}

/// ⌊log₂ |x|⌋ for finite x, and 0 for 0.
#[inline]
pub fn exponent_of(x: f64) -> i32 {
    let bits = x.abs().to_bits();
    match (bits >> 52) as i32 {
        0 if bits == 0 => 0,
        0 => bits.ilog2() as i32 - 1074,
        biased => biased - 1023,
    }
}

/// x·2^`exponent`, exact unless the result is out of the normal range.
#[inline]
pub fn times_power_of_two(mut x: f64, mut exponent: i32) -> f64 {
    while exponent != 0 {
        let step = exponent.clamp(-1000, 1000);
        x *= f64::from_bits(((1023 + step) as u64) << 52);
        exponent -= step;
    }
    x
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moderates_the_whole_range() {
        for size in [5e-324, 1e-310, 1e-200, 1.0, 1e200, 4e307] {
            let mut x = [3.0 * size, -4.0 * size];
            let Magnitude { norm, exponent } = moderate(&mut x).unwrap();
            assert!((norm / x[0] - 5.0 / 3.0).abs() < 1e-15);
            assert_eq!(times_power_of_two(x[0], exponent), 3.0 * size);
        }
        assert!(moderate(&mut [1.0, f64::NAN]).is_none());
        assert!(moderate(&mut [f64::NEG_INFINITY]).is_none());
    }
}
