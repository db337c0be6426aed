//! Hildreth's method, which is Dykstra's over the rows, for a polyhedron whose factors would fill in.

use crate::linalg::scaling;
use crate::runtime::{interrupt, memory};
use crate::sets::Scratch;
use crate::sets::box_set::clip;
use crate::sets::run::{RESOLVED, SPIKE, TOLERANCE, default_limit, proves_empty};
use crate::{Result, SparseMatrix, Status};

pub(super) struct RowAction<'a> {
    /// Of unit norm.
    pub rows: &'a SparseMatrix,
    pub bounds: &'a [[f64; 2]],
}

impl RowAction<'_> {
    pub fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        scratch.with(|[increments, probe, before]: &mut [Vec<f64>; 3], _| {
            memory::refill(increments, self.bounds.len(), 0.0)?;
            memory::copy(x, probe)?;
            let given = scaling::norm(x);
            memory::copy(x, before)?;
            let typical = scaling::quantile(before, 0.5);
            for cycle in 1..=default_limit(self.rows.nnz()) {
                let change = self.sweep(x, Some(increments))?;
                let scale = given + scaling::norm(x);
                let size = if typical > 0.0 { scale.min(SPIKE * typical) } else { scale };
                if change <= TOLERANCE * scale && {
                    memory::copy(x, before)?;
                    change <= RESOLVED * size.max(scaling::quantile(before, 0.5))
                } {
                    return Ok(Status::Converged);
                }
                if cycle % 4 == 0 {
                    memory::copy(probe, before)?;
                    let moves = self.sweep(probe, None)?;
                    if proves_empty(moves, before, probe, scale) {
                        return Ok(Status::Infeasible);
                    }
                }
            }
            Ok(Status::MaxIter)
        })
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
