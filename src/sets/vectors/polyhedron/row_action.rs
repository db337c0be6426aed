//! Hildreth's method, which is Dykstra's over the rows, for a polyhedron whose factors would fill in.

use crate::linalg::scaling;
use crate::numerics::tolerances::TOLERANCE;
use crate::qp::sparse::{Original, Verdict};
use crate::runtime::{interrupt, memory};
use crate::sets::intersection::run::{default_limit, proves_empty};
use crate::sets::vectors::box_set::clip;
use crate::{Result, SparseMatrix, Status};

pub(crate) struct RowAction<'a> {
    /// Of unit norm.
    pub rows: &'a SparseMatrix,
    pub bounds: &'a [[f64; 2]],
}

impl RowAction<'_> {
    /// x starts as the point of `original`. The increments are the multipliers for the acceptance
    /// test, which is taken whenever a sweep moves x by half as much as at the last test.
    pub fn project(&self, original: &Original<'_>, x: &mut [f64]) -> Result<Status> {
        let mut verdict = Verdict::new(original)?;
        let mut increments = memory::zeros(self.bounds.len())?;
        let (mut probe, mut before) = (memory::collect(x.iter().copied())?, Vec::new());
        let given = scaling::norm(x);
        let (mut tested_change, mut tested_cycle) = (f64::INFINITY, usize::MAX);
        for cycle in 1..=default_limit(self.rows.nnz()) {
            let change = self.sweep(x, Some(&mut increments))?;
            let scale = given + scaling::norm(x);
            if change <= TOLERANCE * scale && change < 0.5 * tested_change {
                if verdict.test(x, &increments)?.are_acceptable() {
                    return Ok(Status::Converged);
                }
                (tested_change, tested_cycle) = (change, cycle);
            } else if cycle / 4 > tested_cycle {
                // The moves are rounding, and no longer shrink.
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

    /// Projects on each row in turn, and returns the norm of the moves.
    fn sweep(&self, x: &mut [f64], mut increments: Option<&mut [f64]>) -> Result<f64> {
        let unit = scaling::largest(x).filter(|&largest| largest > 1e-300).map_or(1.0, f64::recip);
        let mut squares = 0.0;
        for (i, &bounds) in self.bounds.iter().enumerate() {
            let held = increments.as_ref().map_or(0.0, |increments| increments[i]);
            let height = self.rows.row_dot(i, x) + held;
            let excess = height - clip(height, bounds);
            increments.iter_mut().for_each(|increments| increments[i] = excess);
            self.rows.row_entries(i).for_each(|(j, value)| x[j] += (held - excess) * value);
            squares += ((held - excess) * unit).powi(2);
        }
        interrupt::poll(4 * self.rows.nnz()).map(|()| squares.sqrt() / unit)
    }
}
