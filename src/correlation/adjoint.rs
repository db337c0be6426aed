//! The derivative of the nearest correlation matrix.
//!
//! Less its floor, the answer is the semidefinite part of C + diag(y). So its derivative at H is that
//! of the semidefinite part at H + diag(δy), for the δy that leaves the diagonal alone.

use super::jacobian::{Entry, Jacobian};
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::spectral::symmetric_part;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::tolerances::{HALF_PRECISION, ILL_CONDITIONED_ROUNDING, ROUNDING};
use crate::runtime::memory;
use crate::{Result, Status};

/// What each solve for δy leaves of the diagonal.
const MOST_ROUNDS: usize = 5;

#[derive(Default)]
pub(crate) struct Adjoint {
    square: Panel,
    image: Panel,
    eigen: Eigen,
    jacobian: Jacobian,
    entries: Vec<Entry>,
    diagonal: Vec<f64>,
    step: Vec<f64>,
}

impl Adjoint {
    /// Replaces v by the derivative times v. `at` is the n×n matrix C and the answer for it.
    pub fn apply(
        &mut self,
        at: [&[f64]; 2],
        n: usize,
        floor: f64,
        v: &mut [f64],
    ) -> Result<Status> {
        if floor >= 1.0 || n < 2 {
            v.fill(0.0);
            return Ok(Status::Converged);
        }
        self.decompose(at, n, floor)?;
        let Self { square, image, eigen, jacobian, entries, diagonal, step } = self;
        entries.clear();
        entries.extend((0..n).map(|i| Entry { i, j: i, scale: 1.0 }));
        memory::resize(diagonal, n, 0.0)?;
        jacobian.prepare(eigen, entries, diagonal)?;
        symmetric_part(v, n, square)?;
        (0..n).for_each(|i| square[i][i] = 0.0);
        let size = scaling::normalise(square.values_mut());
        for round in 0..=MOST_ROUNDS {
            jacobian.apply_dense(eigen, square, image)?;
            (0..n).for_each(|i| diagonal[i] = image[i][i]);
            if round == MOST_ROUNDS || vector::norm(diagonal) <= ROUNDING {
                break;
            }
            jacobian.solve(eigen, entries, diagonal, HALF_PRECISION, step)?;
            (0..n).for_each(|i| square[i][i] += step[i]);
        }
        for (i, row) in v.chunks_mut(n).enumerate() {
            (0..n).for_each(|j| row[j] = if i == j { 0.0 } else { size * image[i][j] });
        }
        Ok(if vector::norm(diagonal) <= ILL_CONDITIONED_ROUNDING {
            Status::Converged
        } else {
            Status::Stalled
        })
    }

    /// C + diag(y) = P − N with PN = 0, and the diagonal of that product gives the diagonal of N.
    fn decompose(&mut self, [c, nearest]: [&[f64]; 2], n: usize, floor: f64) -> Result<()> {
        symmetric_part(c, n, &mut self.square)?;
        for (i, nearest) in nearest.chunks(n).enumerate() {
            let row = &mut self.square[i];
            let others = (0..n).filter(|&j| j != i).map(|j| nearest[j] * (nearest[j] - row[j]));
            row[i] = 1.0 - floor + others.sum::<f64>() / (1.0 - floor);
        }
        scaling::normalise(self.square.values_mut());
        self.eigen.decompose_graded(&self.square)
    }
}
