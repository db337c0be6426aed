//! A last search for proof that the set is empty, from the multipliers that the path ended on.

use super::interior::Interior;
use super::newton::Newton;
use crate::linalg::{scaling, vector};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Operator, Result};

const MOST_ROUNDS: usize = 12;
const REFINEMENTS: usize = 2;
/// The weight of the largest multiplier, beside which the objective counts for nothing.
const HEAVIEST: f64 = 1e40;

/// Each round makes the rows cancel, changing each multiplier in proportion to its size. Those that
/// change their sign even so are left out of the next.
pub(super) fn is_found(
    interior: &Interior<'_>,
    newton: &mut Newton<'_>,
    budget: &mut Budget,
) -> Result<bool> {
    let program = interior.program;
    let (m, n) = program.shape();
    let mut y = memory::collect(interior.point.y.iter().copied())?;
    let mut pull = memory::zeros(n)?;
    let no_shortfall = memory::zeros(m)?;
    for _ in 0..MOST_ROUNDS {
        let largest = scaling::largest(&y).unwrap_or(0.0);
        if largest == 0.0 || !budget.spend() {
            break;
        }
        for (k, (y, &[lower, upper])) in y.iter_mut().zip(&program.bounds).enumerate() {
            *y = if program.is_open(k, *y) { 0.0 } else { *y / largest };
            newton.weights[k] = if lower == upper { f64::INFINITY } else { HEAVIEST * *y * *y };
        }
        newton.factorise()?;
        for _ in 0..REFINEMENTS {
            let (of_rows, of_bounds) = y.split_at_mut(m);
            program.columns.apply(of_rows, &mut pull)?;
            pull.iter_mut().zip(&*of_bounds).for_each(|(pull, y)| *pull = -(*pull + y));
            newton.solve(&pull, &no_shortfall)?;
            vector::axpy(1.0, &newton.dy, of_rows);
            // A bound takes up what the rows and the objective leave.
            program.columns.apply(of_rows, &mut pull)?;
            for j in (0..n).filter(|&j| newton.weights[m + j] > 0.0) {
                of_bounds[j] = -pull[j] - program.curvature[j] * newton.dx[j];
            }
        }
        if program.proves_empty(&y[..m], interior.size) {
            return Ok(true);
        }
    }
    Ok(false)
}
