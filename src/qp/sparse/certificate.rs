//! A last search for a proof of infeasibility, after the interior-point method has stalled.
//!
//! A Farkas certificate is a vector y of multipliers with Cᵀy = 0 and Σyₖ·limitₖ < 0, where bounds
//! count as rows of C. On an infeasible problem the multipliers of the method grow in about such a
//! direction. The search corrects them by the step dy with Cᵀ(y + dy) = 0 that minimises
//! Σ(dyₖ/yₖ)², where those of equalities may change freely. That is a Newton system with weights in
//! proportion to yₖ².

use super::interior::InteriorPoint;
use super::newton::NewtonSystem;
use crate::linalg::{scaling, vector};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Operator, Result};

/// The limit on corrections, each of which takes a factorisation.
const MOST_ROUNDS: usize = 12;
/// The number of solves with each factorisation.
const REFINEMENTS: usize = 2;
/// The weight of the largest multiplier. It is so large that the objective has no effect on dy.
const LARGEST_WEIGHT: f64 = 1e40;

/// Whether the corrected multipliers prove that no point is feasible. Each round changes a
/// multiplier in proportion to its size. One whose sign then refers to an infinite limit is left
/// out of the next round.
pub(super) fn proves_infeasible(
    interior: &InteriorPoint<'_>,
    newton: &mut NewtonSystem<'_>,
    budget: &mut Budget,
) -> Result<bool> {
    let program = interior.program;
    let (m, n) = program.shape();
    let mut y = memory::collect(interior.point.y.iter().copied())?;
    let mut dual_rhs = memory::zeros(n)?;
    let zero_rhs = memory::zeros(m)?;
    for _ in 0..MOST_ROUNDS {
        let largest = scaling::largest(&y).unwrap_or(0.0);
        if largest == 0.0 || !budget.spend() {
            break;
        }
        for (k, (y, &[lower, upper])) in y.iter_mut().zip(&program.bounds).enumerate() {
            *y = if program.lacks_limit(k, *y) { 0.0 } else { *y / largest };
            newton.weights[k] =
                if lower == upper { f64::INFINITY } else { LARGEST_WEIGHT * *y * *y };
        }
        newton.factorise()?;
        for _ in 0..REFINEMENTS {
            let (of_rows, of_bounds) = y.split_at_mut(m);
            program.columns.apply(of_rows, &mut dual_rhs)?;
            dual_rhs
                .iter_mut()
                .zip(&*of_bounds)
                .for_each(|(dual_rhs, y)| *dual_rhs = -(*dual_rhs + y));
            newton.solve(&dual_rhs, &zero_rhs)?;
            vector::axpy(1.0, &newton.dy, of_rows);
            // The multiplier of a bound cancels what is left of stationarity in its variable.
            program.columns.apply(of_rows, &mut dual_rhs)?;
            for j in (0..n).filter(|&j| newton.weights[m + j] > 0.0) {
                of_bounds[j] = -dual_rhs[j] - program.curvature[j] * newton.dx[j];
            }
        }
        if program.proves_empty(&y[..m], interior.size) {
            return Ok(true);
        }
    }
    Ok(false)
}
