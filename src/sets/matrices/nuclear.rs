//! The nuclear-norm ball: matrices whose singular values sum to at most a radius.
//!
//! For a point X = U·diag(σ)·Vᵀ outside the ball, the projection is U·diag(f)·Vᵀ with
//! fᵢ = max(σᵢ − τ, 0). Here f is the projection of σ onto the ℓ1 ball of the same radius, and τ is
//! its threshold.

use faer::{Accum, MatMut, MatRef};

use crate::linalg::dense::products;
use crate::linalg::dense::spectral::clipped_slope;
use crate::linalg::dense::svd::Svd;
use crate::linalg::{Panel, vector};
use crate::runtime::memory;
use crate::sets::{ConvexSet, L1Ball, Projected, Scratch, Space};
use crate::{Error, Result, Status};

/// Matrices of any shape whose singular values sum to at most `radius`.
#[derive(Clone, Copy, Debug)]
pub struct NuclearBall(L1Ball);

impl NuclearBall {
    /// `radius` must not be negative.
    ///
    /// # Errors
    ///
    /// A radius that is negative or not finite.
    pub fn new(radius: f64) -> Result<Self> {
        L1Ball::new(radius).map(Self)
    }
}

impl ConvexSet for NuclearBall {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let (m, n) = matrix_shape(shape)?;
        scratch.with(|svd: &mut Svd, scratch| {
            for x in x.chunks_mut((m * n).max(1)) {
                svd.decompose(x, (m, n))?;
                if vector::sum(&svd.values) <= self.0.radius {
                    continue;
                }
                self.0.project_in_place(&mut svd.values, &[m.min(n)], scratch)?;
                let rank = svd.values.partition_point(|&value| value > 0.0);
                (0..rank).for_each(|k| vector::scale(svd.values[k], &mut svd.left[k]));
                let transposed = MatMut::from_column_major_slice_mut(x, n, m);
                let [left, right] =
                    [&svd.left, &svd.right].map(|vectors| vectors.matrix().subcols(0, rank));
                products::multiply(transposed, Accum::Replace, right, left.transpose(), 1.0)?;
            }
            Ok(Status::Converged)
        })
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let (m, n) = matrix_shape(at.shape)?;
        let len = (m * n).max(1);
        scratch.with(|jacobian: &mut NuclearJacobian, scratch| {
            for (x, v) in at.x.chunks(len).zip(v.chunks_mut(len)) {
                jacobian.svd.decompose(x, (m, n))?;
                if vector::sum(&jacobian.svd.values) >= self.0.radius {
                    memory::copy(&jacobian.svd.values, &mut jacobian.shrunk)?;
                    self.0.project_in_place(&mut jacobian.shrunk, &[m.min(n)], scratch)?;
                    jacobian.apply(v)?;
                }
            }
            Ok(Status::Converged)
        })
    }

    fn space(&self) -> Space {
        Space::Arrays(vec![1, 1])
    }
}

/// The lengths of the last two axes.
fn matrix_shape(shape: &[usize]) -> Result<(usize, usize)> {
    let &[.., m, n] = shape else { return Err(Error::shape("x", "must be a matrix")) };
    Ok((m, n))
}

/// The Jacobian of U·diag(σ)·Vᵀ ↦ U·diag(f)·Vᵀ at a point that is not inside the ball.
#[derive(Default)]
struct NuclearJacobian {
    /// The thin singular value decomposition of the point.
    svd: Svd,
    /// f, the singular values of the projection.
    shrunk: Vec<f64>,
    /// Workspace for HV, HᵀU, R = UᵀHV and the core C, where H is the direction.
    products: [Panel; 4],
}

impl NuclearJacobian {
    /// Applies the Jacobian to H: H ← UCVᵀ + HVGVᵀ + UGUᵀH, where G = diag(fᵢ/σᵢ).
    ///
    /// The last two terms are the derivative for the parts of H outside the spans of U and V.
    /// Within them, the symmetric part of R = UᵀHV is multiplied by (fᵢ − fⱼ)/(σᵢ − σⱼ) and the
    /// skew part by (fᵢ + fⱼ)/(σᵢ + σⱼ). The diagonal first loses its mean over the i with fᵢ > 0,
    /// which is the change of τ. The core C is all this, less the RG + GR that the last two terms
    /// add.
    fn apply(&mut self, h: &mut [f64]) -> Result<()> {
        let Self { svd: Svd { values, left, right, .. }, shrunk, products } = self;
        let [by_right, by_left, rotated, core] = products;
        let (m, n, rank) = (left.rows(), right.rows(), values.len());
        let given = MatRef::from_row_major_slice(h, m, n);
        let multiply = |out: &mut Panel, a: MatRef<'_, f64>, b: MatRef<'_, f64>| {
            out.reshape(a.nrows(), b.ncols())?;
            products::multiply(out.matrix_mut(), Accum::Replace, a, b, 1.0)
        };
        multiply(by_right, given, right.matrix())?;
        multiply(by_left, given.transpose(), left.matrix())?;
        multiply(rotated, left.matrix().transpose(), by_right.matrix())?;

        let count = shrunk.partition_point(|&value| value > 0.0);
        let threshold = values.first().map_or(0.0, |largest| largest - shrunk[0]);
        let excess =
            |i: usize| if i < count { shrunk[i] } else { (values[i] - threshold).min(0.0) };
        let ratio = |shrunk: f64, value: f64| if shrunk > 0.0 { shrunk / value } else { 0.0 };
        let mean = (0..count).map(|i| rotated[i][i]).sum::<f64>() / count.max(1) as f64;
        core.reshape(rank, rank)?;
        for i in 0..rank {
            for j in 0..rank {
                let symmetric =
                    rotated[i][j].midpoint(rotated[j][i]) - if i == j { mean } else { 0.0 };
                let skew = 0.5 * (rotated[i][j] - rotated[j][i]);
                core[i][j] = clipped_slope(excess(i), excess(j)) * symmetric
                    + ratio(shrunk[i] + shrunk[j], values[i] + values[j]) * skew
                    - (ratio(shrunk[i], values[i]) + ratio(shrunk[j], values[j])) * rotated[i][j];
            }
            vector::scale(ratio(shrunk[i], values[i]), &mut by_right[i]);
            vector::scale(ratio(shrunk[i], values[i]), &mut by_left[i]);
        }
        products::multiply(by_right.matrix_mut(), Accum::Add, left.matrix(), core.matrix(), 1.0)?;
        for (accum, a, b) in
            [(Accum::Replace, &*right, &*by_right), (Accum::Add, &*by_left, &*left)]
        {
            let transposed = MatMut::from_column_major_slice_mut(h, n, m);
            products::multiply(transposed, accum, a.matrix(), b.matrix().transpose(), 1.0)?;
        }
        Ok(())
    }
}
