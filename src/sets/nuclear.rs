//! Matrices whose singular values sum to at most a radius.

use faer::{Accum, MatMut};

use super::{ConvexSet, L1Ball, Scratch, Space};
use crate::linalg::svd::Svd;
use crate::linalg::{products, vector};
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
        let &[.., m, n] = shape else { return Err(Error::shape("x", "must be a matrix")) };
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

    fn space(&self) -> Space {
        Space::Arrays(vec![1, 1])
    }
}
