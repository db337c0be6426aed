//! Farkas's certificate that the constraints lower ≤ Cx ≤ upper have no solution.
//!
//! Let limitᵢ be the upper limit of row i where yᵢ > 0, and the lower where yᵢ < 0. Every feasible
//! x has yᵀCx ≤ Σyᵢ·limitᵢ. So multipliers y with Cᵀy = 0 and Σyᵢ·limitᵢ < 0 prove that there is
//! none. Bounds on x count as rows.

use super::acceptance::Problem;
use crate::Result;
use crate::linalg::Panel;
use crate::numerics::tolerances::{CONSISTENT, ROUNDING};

/// The sum Σyᵢ·limitᵢ, and the sum of the magnitudes of its terms.
#[derive(Default)]
pub(super) struct Certificate {
    sum: f64,
    terms: f64,
}

impl Certificate {
    /// Adds the term of one constraint. It is +∞ if the limit on that side is infinite.
    pub fn add(&mut self, multiplier: f64, [lower, upper]: [f64; 2]) {
        if multiplier != 0.0 {
            let term = multiplier * if multiplier > 0.0 { upper } else { lower };
            self.sum += term;
            self.terms += term.abs();
        }
    }

    /// Whether Σyᵢ·limitᵢ < −(`uncertainty` + 1e-10·Σ|yᵢ·limitᵢ|). `uncertainty` is a bound on
    /// |yᵀCx|, which is not zero because Cᵀy vanishes only to rounding.
    pub fn holds(&self, uncertainty: f64) -> bool {
        -self.sum > uncertainty + CONSISTENT * self.terms
    }
}

/// Whether the multipliers y of the rows prove the problem infeasible. An entry with
/// |Cᵀy|ⱼ ≤ 1e-10·(|C|ᵀ|y|)ⱼ counts as an error, and adds (|Cᵀy| + 64ε|C|ᵀ|y|)ⱼ·|xⱼ| to the
/// uncertainty, which so holds for points of about the size of x. Any other entry is cancelled by
/// the multiplier of a bound, which must then be finite. `scratch` is overwritten.
pub(super) fn proves_infeasible(
    problem: &Problem<'_>,
    y: &[f64],
    x: &[f64],
    scratch: &mut Panel,
) -> Result<bool> {
    scratch.reshape(problem.bounds.len(), 2)?;
    let [remainder, terms] = scratch.split();
    problem.c.transposed_product(y, remainder, terms)?;
    let mut certificate = Certificate::default();
    y.iter().zip(problem.limits).for_each(|(&y, &limits)| certificate.add(y, limits));
    let mut uncertainty = 0.0;
    for (j, &bounds) in problem.bounds.iter().enumerate() {
        if remainder[j].abs() <= CONSISTENT * terms[j] {
            uncertainty += (remainder[j].abs() + ROUNDING * terms[j]) * x[j].abs();
        } else {
            certificate.add(-remainder[j], bounds);
        }
    }
    Ok(certificate.holds(uncertainty))
}

#[cfg(test)]
mod tests {
    use ndarray::{Array2, array};

    use super::*;
    use crate::linalg::testing::to_sparse;
    use crate::qp::FREE;

    /// Tries y on x₀ + x₁ ≤ 1 and 2x₀ + 2x₁ ≥ `lower`, with the same bounds on both unknowns.
    fn proves(y: [f64; 2], lower: f64, bounds: [f64; 2], x: [f64; 2]) -> bool {
        let problem = Problem {
            a: &to_sparse(&Array2::eye(2)),
            rows: 2,
            b: &[],
            linear: &[],
            norms: &[1.0; 2],
            bounds: &[bounds; 2],
            c: &to_sparse(&array![[1.0, 1.0], [2.0, 2.0]]),
            limits: &[[f64::NEG_INFINITY, 1.0], [lower, f64::INFINITY]],
        };
        proves_infeasible(&problem, &y, &x, &mut Panel::default()).unwrap()
    }

    #[test]
    fn rows_that_cancel_prove_a_gap_beyond_rounding() {
        let found =
            [3.0, 2.0 + 1e-13, 2.0, 1.0].map(|lower| proves([2.0, -1.0], lower, FREE, [1.0; 2]));
        assert_eq!(found, [true, false, false, false]);
    }

    #[test]
    fn wrong_multipliers_prove_nothing() {
        for y in [[-2.0, 1.0], [1.0, -1.0], [0.0, 0.0], [f64::NAN, -1.0]] {
            assert!(!proves(y, 3.0, FREE, [1.0; 2]));
        }
    }

    #[test]
    fn bounds_take_up_what_the_rows_leave() {
        assert!(proves([1.0, 0.0], 0.0, [0.6, 9.0], [1.0; 2]));
        assert!(!proves([1.0, 0.0], 0.0, [0.5, 9.0], [1.0; 2]));
    }

    #[test]
    fn a_gap_within_the_rounding_of_a_huge_point_proves_nothing() {
        assert!(!proves([2.0, -1.0], 3.0, FREE, [1e15, -1e15]));
    }
}
