//! The simple sets of square matrices.

use faer::Accum;

use super::set::Form;
use super::{BoxSet, ConvexSet, Scratch, Space};
use crate::error::require_finite;
use crate::linalg::eigen::{self, Eigen};
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::{Panel, products, vector};
use crate::{Result, Status};

/// x ← (x + xᵀ)/2 for an n×n matrix.
pub(crate) fn symmetrise(x: &mut [f64], n: usize) {
    for i in 0..n {
        for j in 0..i {
            let mean = 0.5 * x[i * n + j] + 0.5 * x[j * n + i];
            x[i * n + j] = mean;
            x[j * n + i] = mean;
        }
    }
}

/// X = Xᵀ.
#[derive(Clone, Copy, Debug, Default)]
pub struct Symmetric;

impl ConvexSet for Symmetric {
    fn project_in_place(&self, x: &mut [f64], shape: &[usize], _: &mut Scratch) -> Result<Status> {
        symmetrise(x, shape[0]);
        Ok(Status::Converged)
    }

    fn space(&self) -> Space {
        Space::Matrices
    }

    fn has_interior(&self) -> bool {
        false
    }

    fn form(&self) -> Form<'_> {
        Form::Symmetric
    }
}

/// Xᵢᵢ = 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct UnitDiagonal;

impl ConvexSet for UnitDiagonal {
    fn project_in_place(&self, x: &mut [f64], shape: &[usize], _: &mut Scratch) -> Result<Status> {
        x.iter_mut().step_by(shape[0] + 1).for_each(|diagonal| *diagonal = 1.0);
        Ok(Status::Converged)
    }

    fn space(&self) -> Space {
        Space::Matrices
    }

    fn has_interior(&self) -> bool {
        false
    }

    fn form(&self) -> Form<'_> {
        Form::UnitDiagonal
    }
}

/// Symmetric matrices with no eigenvalue below a floor.
#[derive(Clone, Copy, Debug, Default)]
pub struct Psd {
    floor: f64,
}

impl Psd {
    /// The semidefinite cone has `min_eigenvalue` 0.
    ///
    /// # Errors
    ///
    /// A floor that is not finite.
    pub fn new(min_eigenvalue: f64) -> Result<Self> {
        Ok(Self { floor: require_finite("min_eigenvalue", min_eigenvalue)? })
    }
}

/// square ← Σ weight(λ)·vvᵀ over the eigenpairs of positive weight, exactly symmetric. As a
/// product FFᵀ it is semidefinite to rounding of its own size. `factor` is overwritten.
pub(super) fn rebuild(
    eigen: &Eigen,
    weight: impl Fn(f64) -> f64,
    factor: &mut Panel,
    square: &mut Panel,
) -> Result<()> {
    let n = eigen.values.len();
    let kept = || (0..n).filter(|&k| weight(eigen.values[k]) > 0.0);
    factor.reshape(n, kept().count())?;
    for (column, k) in kept().enumerate() {
        factor[column].copy_from_slice(&eigen.vectors[k]);
        vector::scale(weight(eigen.values[k]).sqrt(), &mut factor[column]);
    }
    square.reshape(n, n)?;
    products::multiply_lower(
        square.matrix_mut(),
        Accum::Replace,
        factor.matrix(),
        factor.matrix().transpose(),
        1.0,
    )?;
    products::mirror_lower(square)
}

impl ConvexSet for Psd {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let n = shape[0];
        symmetrise(x, n);
        scratch.with(|(square, factor, eigen): &mut ([Panel; 1], Panel, [Eigen; 1]), _| {
            let exponent = exponent_of(scaling::largest(x).unwrap_or(0.0).max(self.floor.abs()));
            let floor = times_power_of_two(self.floor, -exponent);
            square[0].reshape(n, n)?;
            (0..n).for_each(|i| square[0][i][..n].copy_from_slice(&x[i * n..][..n]));
            scaling::shift(square[0].values_mut(), -exponent);
            eigen::decompose_each(square, eigen)?;
            if eigen[0].values.iter().any(|&value| value < floor) {
                rebuild(&eigen[0], |value| value - floor, factor, &mut square[0])?;
                (0..n).for_each(|i| x[i * n..][..n].copy_from_slice(&square[0][i][..n]));
                scaling::shift(x, exponent);
                x.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal += self.floor);
            }
            Ok(Status::Converged)
        })
    }

    fn space(&self) -> Space {
        Space::Matrices
    }

    fn extent(&self) -> f64 {
        self.floor.abs()
    }

    fn form(&self) -> Form<'_> {
        Form::Psd { floor: self.floor }
    }
}

/// [`Symmetric`] ∩ a box: each mean of two mirrored entries is clipped to the bounds of both.
pub(super) struct BoundedSymmetric(pub BoxSet);

impl ConvexSet for BoundedSymmetric {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let n = shape[0];
        symmetrise(x, n);
        for _ in 0..2 {
            self.0.project_in_place(x, shape, scratch)?;
            (0..n).for_each(|i| (0..i).for_each(|j| x.swap(i * n + j, j * n + i)));
        }
        Ok(if self.0.holds(x, shape, 0.0, scratch)? {
            Status::Converged
        } else {
            Status::Infeasible
        })
    }

    fn space(&self) -> Space {
        Space::Matrices
    }
}
