//! The derivative of the nearest correlation matrix X with respect to C, without weights or fixed
//! entries.
//!
//! Let M₊ be the projection of M onto the semidefinite cone, and τ the floor on the eigenvalues.
//! Then X − τI = M₊ for a matrix M that differs from C only on the diagonal. Let D be the
//! derivative of the projection at M. The derivative of X in the direction V is D(V + diag(δy)),
//! where δy makes the diagonal of that matrix zero, since the diagonal of X is constant. This
//! linear map is self-adjoint, so it also maps a gradient in X to the gradient in C.

use super::jacobian::{Entry, Jacobian};
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::spectral::symmetric_part;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::tolerances::{HALF_PRECISION, ILL_CONDITIONED_ROUNDING, ROUNDING};
use crate::runtime::memory;
use crate::{Result, Status};

/// The limit on rounds of iterative refinement for δy. Each round reduces the diagonal by a factor
/// of about `HALF_PRECISION`.
const MOST_ROUNDS: usize = 5;

/// The workspace for the derivative.
#[derive(Default)]
pub(crate) struct Adjoint {
    /// M while it is decomposed, and then V + diag(δy).
    square: Panel,
    /// D(V + diag(δy)).
    image: Panel,
    /// The eigendecomposition of M, scaled to unit norm.
    eigen: Eigen,
    jacobian: Jacobian,
    /// The constrained entries, which are those of the diagonal.
    entries: Vec<Entry>,
    /// The diagonal of `image`, which is the residual of the equation for δy.
    diagonal: Vec<f64>,
    /// The latest correction to δy.
    step: Vec<f64>,
}

impl Adjoint {
    /// Replaces the n×n matrix `v` by the derivative in that direction. `at` holds C and X. The
    /// status is `Stalled` if the equation for δy could not be solved accurately.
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

    /// Recovers M from C and X, and computes its eigendecomposition.
    ///
    /// Write M = P − N with P = X − τI and PN = 0. Off the diagonal Nᵢⱼ = Xᵢⱼ − Cᵢⱼ, so (PN)ᵢᵢ = 0
    /// gives Mᵢᵢ = 1 − τ + Σ Xᵢⱼ(Xᵢⱼ − Cᵢⱼ)/(1 − τ), where the sum is over j ≠ i.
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
