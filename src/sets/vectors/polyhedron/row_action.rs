//! Hildreth's row-action method for the projection of x⁰ onto lower ≤ Ax ≤ upper.
//!
//! It is Dykstra's method with one set for each row aᵢ, and needs no factorisation. The iterate is
//! x = x⁰ − Σμᵢaᵢ, with a multiplier μᵢ for each row. The rows have unit norm, so the step for row
//! i is s = aᵢ·x + μᵢ, then μᵢ ← s − clip(s, lowerᵢ, upperᵢ), and x changes to match.

use crate::linalg::scaling;
use crate::linalg::vector::clip;
use crate::numerics::tolerances::TOLERANCE;
use crate::qp::sparse::{OriginalAcceptance, OriginalProblem};
use crate::runtime::{interrupt, memory};
use crate::sets::intersection::solver::{default_cycle_limit, proves_empty};
use crate::{Result, SparseMatrix, Status};

/// The constraints for Hildreth's method.
pub(crate) struct RowAction<'a> {
    /// The rows aᵢ, each of unit norm.
    pub rows: &'a SparseMatrix,
    pub bounds: &'a [[f64; 2]],
}

impl RowAction<'_> {
    /// Replaces x, which must start as the point x⁰ of `original`, by its projection.
    ///
    /// x and the multipliers take the acceptance test when a sweep's change is within `TOLERANCE`
    /// of ‖x⁰‖ + ‖x‖, and less than half of that at the last test. Every fourth sweep, a second
    /// iterate takes a sweep of plain alternating projections, which can prove the set empty.
    pub fn project(&self, original: &OriginalProblem<'_>, x: &mut [f64]) -> Result<Status> {
        let mut verdict = OriginalAcceptance::new(original)?;
        let mut multipliers = memory::zeros(self.bounds.len())?;
        let (mut probe, mut before) = (memory::collect(x.iter().copied())?, Vec::new());
        let start_norm = scaling::norm(x);
        let (mut tested_change, mut tested_cycle) = (f64::INFINITY, usize::MAX);
        for cycle in 1..=default_cycle_limit(self.rows.nnz()) {
            let change = self.sweep(x, Some(&mut multipliers))?;
            let scale = start_norm + scaling::norm(x);
            if change <= TOLERANCE * scale && change < 0.5 * tested_change {
                if verdict.test(x, &multipliers)?.are_acceptable() {
                    return Ok(Status::Converged);
                }
                (tested_change, tested_cycle) = (change, cycle);
            } else if cycle / 4 > tested_cycle {
                // Four times as many sweeps have not halved the change since the last failed test,
                // so what remains of it is rounding error.
                return Ok(Status::Stalled);
            }
            if cycle % 4 == 0 {
                memory::copy(&probe, &mut before)?;
                let moves = self.sweep(&mut probe, None)?;
                if proves_empty(moves, &mut before, &probe, scale) {
                    return Ok(Status::Infeasible);
                }
            }
        }
        Ok(Status::MaxIter)
    }

    /// Takes the step for each row in turn, and returns √Σ‖step‖². Without `multipliers`, the steps
    /// are plain projections onto the rows.
    fn sweep(&self, x: &mut [f64], mut multipliers: Option<&mut [f64]>) -> Result<f64> {
        let unit = scaling::largest(x).filter(|&largest| largest > 1e-300).map_or(1.0, f64::recip);
        let mut squares = 0.0;
        for (i, &bounds) in self.bounds.iter().enumerate() {
            let previous = multipliers.as_ref().map_or(0.0, |multipliers| multipliers[i]);
            let row_value = self.rows.row_dot(i, x) + previous;
            let excess = row_value - clip(row_value, bounds);
            multipliers.iter_mut().for_each(|multipliers| multipliers[i] = excess);
            self.rows.row_entries(i).for_each(|(j, value)| x[j] += (previous - excess) * value);
            squares += ((previous - excess) * unit).powi(2);
        }
        interrupt::poll(4 * self.rows.nnz()).map(|()| squares.sqrt() / unit)
    }
}
