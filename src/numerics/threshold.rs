//! Projection onto x ≥ 0 with Σwⱼxⱼ = total, in a diagonal norm, by Michelot's method (J. Optim.
//! Theory Appl. 50, 1986).
//!
//! The answer is yⱼ = max(xⱼ − τ·dⱼ, 0) for one threshold τ, where dⱼ is wⱼ over the norm's j-th
//! weight. Each pass finds the τ that would give the total if no listed entry were clipped, and
//! drops from the list the entries that it clips. The plain simplex has SIMD versions of this loop.

use super::tolerances::MOST_RESCALINGS;
use crate::Result;
use crate::runtime::memory;

/// Projects the entries of x that `is_candidate` admits, and leaves the others as they are. `kept`
/// ends with the indices that were not clipped.
#[inline]
pub fn project(
    x: &mut [f64],
    is_candidate: impl Fn(usize) -> bool,
    (w, d): (impl Fn(usize) -> f64, impl Fn(usize) -> f64),
    total: f64,
    kept: &mut Vec<usize>,
) -> Result<()> {
    let n = x.len();
    let candidates = || (0..n).filter(|&j| is_candidate(j));
    // Subtracting a multiple of d from x changes no answer. So each round subtracts the threshold
    // that it found, until the next one is small enough for its rounding not to matter.
    for _ in 0..MOST_RESCALINGS {
        kept.clear();
        memory::extend(kept, candidates().filter(|&j| x[j] > f64::NEG_INFINITY))?;
        let (mut threshold, mut slope) = (0.0, 0.0);
        while !kept.is_empty() {
            slope = kept.iter().map(|&j| w(j) * d(j)).sum();
            threshold = (kept.iter().map(|&j| w(j) * x[j]).sum::<f64>() - total) / slope;
            let before = kept.len();
            kept.retain(|&j| x[j] >= threshold * d(j));
            if kept.len() == before {
                break;
            }
        }
        candidates().for_each(|j| x[j] = (-threshold).mul_add(d(j), x[j]));
        if (threshold * slope).abs() <= total || !threshold.is_finite() {
            break;
        }
    }
    candidates().for_each(|j| x[j] = if x[j] < 0.0 { 0.0 } else { x[j] });
    Ok(())
}

#[cfg(test)]
mod tests {
    fn project(mut x: [f64; 3], w: [f64; 3], total: f64) -> ([f64; 3], Vec<usize>) {
        let mut kept = Vec::new();
        super::project(&mut x, |_| true, (|j| w[j], |j| w[j]), total, &mut kept).unwrap();
        (x, kept)
    }

    #[test]
    fn an_entry_is_clipped_only_after_another_has_left() {
        assert_eq!(project([4.0, 0.5, -9.0], [2.0, 1.0, 1.0], 4.0), ([2.0, 0.0, 0.0], vec![0]));
    }

    #[test]
    fn a_far_point_keeps_the_total() {
        assert_eq!(project([1e30, 1e30, f64::NEG_INFINITY], [1.0; 3], 1.0).0, [0.5, 0.5, 0.0]);
    }
}
