//! Sets of square matrices whose projections have closed forms.
//!
//! - X = Xᵀ: the projection is the symmetric part (X + Xᵀ)/2.
//! - Xᵢᵢ = 1: the projection sets the diagonal to 1.
//! - X = Xᵀ ⪰ floor·I: if the symmetric part is V·diag(λ)·Vᵀ, the projection is V·diag(max(λ,
//!   floor))·Vᵀ.
//! - X = Xᵀ within a box: the projection clips each entry of the symmetric part to its own bounds
//!   and to those of its mirror image.

use faer::{Accum, MatMut};
use pulp::Simd;

use crate::error::require_finite;
use crate::linalg::dense::eigen::{self, Eigen};
use crate::linalg::dense::spectral::{clipped_slope, rebuild, symmetric_part, symmetrise};
use crate::linalg::dense::{cholesky, products};
use crate::linalg::lanes::jacobi::{self, Kernel, LARGEST_IN_LANES};
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::{
    AFFORDABLE_CANCELLATION, CONSISTENT, LEAST_MAGNITUDE, TOLERANCE, UNIT_ROUNDING,
};
use crate::runtime::memory;
use crate::sets::set::{Form, Metrics};
use crate::sets::{BoxSet, ConvexSet, Projected, Scratch, Space};
use crate::{Result, Status};

/// X = Xᵀ.
#[derive(Clone, Copy, Debug, Default)]
pub struct Symmetric;

impl ConvexSet for Symmetric {
    fn project_in_place(&self, x: &mut [f64], shape: &[usize], _: &mut Scratch) -> Result<Status> {
        symmetrise(x, shape[0]);
        Ok(Status::Converged)
    }

    fn differentiate(&self, at: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        symmetrise(v, at.shape[0]);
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

    fn differentiate(&self, at: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        v.iter_mut().step_by(at.shape[0] + 1).for_each(|diagonal| *diagonal = 0.0);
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

/// Projects consecutive small matrices onto X ⪰ floor·I by Jacobi's eigenvalue method, one in each
/// SIMD lane. Each is divided by its largest magnitude, or by |floor| if that is more. One that has
/// no eigenvalue below the floor is only symmetrised.
struct ClipEigenvalues<'a> {
    points: &'a mut [f64],
    floor: f64,
}

impl Kernel for ClipEigenvalues<'_> {
    #[inline(always)]
    fn run<S: Simd, const N: usize>(self, simd: S, n: usize) {
        let zero = Lanes::splat(simd, 0.0);
        let floor = zero.constant(self.floor);
        let mut given = [[zero; N]; N];
        let mut a = given;
        let mut vectors = given;
        for group in self.points.chunks_mut(n * n * S::F64_LANES) {
            jacobi::load(n, group, &mut given);
            let mut size = floor.abs().max(zero.constant(1e-300));
            for i in 0..n {
                (0..=i).for_each(
                    #[inline(always)]
                    |j| size = size.max(given[i][j].abs()),
                );
            }
            let inverse = size.recip();
            for i in 0..n {
                (0..=i).for_each(
                    #[inline(always)]
                    |j| a[i][j] = given[i][j] * inverse,
                );
            }
            jacobi::diagonalise(simd, n, &mut a, &mut vectors);
            let mut excess = [zero; N];
            let mut is_outside = zero.gt(zero);
            for k in 0..n {
                excess[k] = (a[k][k] - floor * inverse).max(zero);
                is_outside = is_outside | (floor * inverse).gt(a[k][k]);
            }
            jacobi::rebuild(n, &excess, &vectors, &mut a);
            for i in 0..n {
                for j in 0..=i {
                    let raised = if i == j { floor.plus(a[i][j], size) } else { a[i][j] * size };
                    a[i][j] = is_outside.select(raised, given[i][j]);
                }
            }
            for (lane, x) in group.chunks_exact_mut(n * n).enumerate() {
                jacobi::store(n, &a, lane, x);
            }
        }
    }
}

/// Whether A ⪰ floor·I to within the rounding of its entries, for an A whose largest entry is about
/// 1. `factor` is workspace.
///
/// With D² = diag(max(|aᵢᵢ|, |floor|)), relative errors of 4ε in the entries move the eigenvalues of
/// D⁻¹AD⁻¹ by up to δ = 4ε‖D⁻¹AD⁻¹‖, in the Frobenius norm. So the test is a Cholesky factorisation
/// of A − floor·I + δD². A singular A passes, and small rows are judged on their own scale. At least
/// half of a positive floor is always required, so that a matrix that passes is definite.
fn is_above_floor(a: &Panel, floor: f64, factor: &mut Panel) -> Result<bool> {
    let n = a.columns();
    let scale = |i: usize| a[i][i].abs().max(floor.abs()).max(LEAST_MAGNITUDE);
    if (0..n).any(|i| a[i][i] < floor - TOLERANCE * scale(i)) {
        return Ok(false);
    }
    let inverse_roots = memory::collect((0..n).map(|i| scale(i).sqrt().recip()))?;
    factor.reshape(n, n)?;
    let mut square_norm = 0.0;
    for j in 0..n {
        let scaled = &mut factor[j][j..n];
        vector::multiply(&a[j][j..n], &inverse_roots[j..], scaled);
        square_norm += (2.0 * vector::dot(scaled, scaled) - scaled[0].powi(2)) / scale(j);
        scaled.copy_from_slice(&a[j][j..n]);
    }
    // If A ⪰ floor·I, then no entry of D⁻¹AD⁻¹ exceeds 2, so its norm is at most 2n.
    let norm = square_norm.sqrt();
    if norm.is_nan() || norm > 2.0 * n as f64 {
        return Ok(false);
    }
    let delta = (UNIT_ROUNDING * norm).min(TOLERANCE);
    let most_slack = if floor > 0.0 { 0.5 * floor } else { f64::INFINITY };
    for j in 0..n {
        factor[j][j] += (delta * scale(j)).min(most_slack) - floor;
    }
    cholesky::factorise(factor)
}

/// Whether the projection of A, which has these ascending eigenvalues, may be formed by adding to A.
/// That leaves errors of about ε‖A‖ in the eigenvalues at the floor. They must be negligible beside
/// the answer, beside each of its diagonal entries, and beside a positive floor.
fn can_add_deficit(values: &[f64], least_diagonal: f64, floor: f64) -> bool {
    let (lowest, highest) = (values[0], values[values.len() - 1]);
    -lowest <= highest
        && highest <= AFFORDABLE_CANCELLATION * least_diagonal
        && (floor <= 0.0 || floor >= TOLERANCE * highest)
}

impl ConvexSet for Psd {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let n = shape[0];
        if self.project_together(x, n * n) {
            return Ok(Status::Converged);
        }
        symmetrise(x, n);
        scratch.with(|([square, factor], eigen): &mut ([Panel; 2], Eigen), _| {
            // Scale by a power of two, which is exact, so that the decomposition cannot overflow.
            let exponent = exponent_of(scaling::largest(x).unwrap_or(0.0).max(self.floor.abs()));
            let floor = times_power_of_two(self.floor, -exponent);
            square.reshape(n, n)?;
            (0..n).for_each(|i| square[i][..n].copy_from_slice(&x[i * n..][..n]));
            scaling::shift(square.values_mut(), -exponent);
            if is_above_floor(square, floor, factor)? {
                return Ok(Status::Converged);
            }
            let least_diagonal = (0..n).map(|i| square[i][i]).fold(f64::INFINITY, f64::min);
            let mut adds_deficit = false;
            eigen.decompose_part(square, |values| {
                let below = values.partition_point(|&value| value < floor);
                adds_deficit =
                    below == 0 || (2 * below < n && can_add_deficit(values, least_diagonal, floor));
                if adds_deficit { 0..below } else { below..n }
            })?;
            if !adds_deficit {
                // The projection is floor·I + V·diag(max(λ − floor, 0))·Vᵀ.
                rebuild(eigen, |value| value - floor, factor, square)?;
                (0..n).for_each(|i| x[i * n..][..n].copy_from_slice(&square[i][..n]));
                scaling::shift(x, exponent);
                x.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal += self.floor);
            } else if !eigen.values.is_empty() {
                // It is also X + V·diag(max(floor − λ, 0))·Vᵀ, which needs fewer eigenvectors here.
                rebuild(eigen, |value| floor - value, factor, square)?;
                scaling::shift(square.values_mut(), exponent);
                (0..n).for_each(|i| vector::axpy(1.0, &square[i][..n], &mut x[i * n..][..n]));
            }
            Ok(Status::Converged)
        })
    }

    /// The Jacobian maps H to V(Ω∘VᵀHV)Vᵀ, for the symmetric part of H. Here ∘ is the entrywise
    /// product, and Ωᵢⱼ is the divided difference of max(λ, floor) between λᵢ and λⱼ.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let n = at.shape[0];
        scratch.with(|([square, half], eigen): &mut ([Panel; 2], Eigen), _| {
            let exponent = exponent_of(scaling::largest(at.x).unwrap_or(0.0).max(self.floor.abs()));
            let floor = times_power_of_two(self.floor, -exponent);
            symmetric_part(at.x, n, square)?;
            scaling::shift(square.values_mut(), -exponent);
            eigen::decompose_each(std::slice::from_ref(square), std::slice::from_mut(eigen))?;
            let vectors = eigen.vectors.matrix();
            symmetric_part(v, n, square)?;
            half.reshape(n, n)?;
            products::multiply(half.matrix_mut(), Accum::Replace, square.matrix(), vectors, 1.0)?;
            products::multiply(
                square.matrix_mut(),
                Accum::Replace,
                vectors.transpose(),
                half.matrix(),
                1.0,
            )?;
            for i in 0..n {
                for j in 0..n {
                    square[i][j] *= clipped_slope(eigen.values[i] - floor, eigen.values[j] - floor);
                }
            }
            products::multiply(half.matrix_mut(), Accum::Replace, vectors, square.matrix(), 1.0)?;
            let out = MatMut::from_column_major_slice_mut(v, n, n);
            products::multiply(out, Accum::Replace, half.matrix(), vectors.transpose(), 1.0)?;
            symmetrise(v, n);
            Ok(Status::Converged)
        })
    }

    fn space(&self) -> Space {
        Space::Matrices
    }

    fn project_together(&self, points: &mut [f64], len: usize) -> bool {
        let is_small = (1..=LARGEST_IN_LANES).contains(&len.isqrt());
        if is_small {
            jacobi::for_order(len.isqrt(), ClipEigenvalues { points, floor: self.floor });
        }
        is_small
    }

    fn extent(&self) -> f64 {
        self.floor.abs()
    }

    fn metrics(&self) -> Metrics {
        Metrics::Congruence
    }

    /// For weights wᵢⱼ = sᵢ²sⱼ² and S = diag(s), the weighted norm of Y is the Frobenius norm of
    /// SYS, and Y ⪰ 0 exactly when SYS ⪰ 0. So this projects S(X − floor·I)S onto the semidefinite
    /// cone, and transforms back.
    fn project_in_metric(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let shift =
            |x: &mut [f64], by: f64| x.iter_mut().step_by(shape[0] + 1).for_each(|x| *x += by);
        shift(x, -self.floor);
        x.iter_mut().zip(weights).for_each(|(x, weight)| *x *= weight.sqrt());
        let status = Self::default().project_in_place(x, shape, scratch)?;
        x.iter_mut().zip(weights).for_each(|(x, weight)| *x /= weight.sqrt());
        shift(x, self.floor);
        Ok(status)
    }

    fn has_symmetric_interior(&self) -> bool {
        true
    }

    fn form(&self) -> Form<'_> {
        Form::Psd { floor: self.floor }
    }
}

/// [`Symmetric`] ∩ a box: each mean of two mirrored entries is clipped to the bounds of both.
pub(crate) struct BoundedSymmetric(pub BoxSet);

impl ConvexSet for BoundedSymmetric {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let n = shape[0];
        symmetrise(x, n);
        // Clip and transpose twice, so that each entry meets its own bounds and its mirror's. If it
        // then violates its own by more than rounding, the two intervals are disjoint.
        for _ in 0..2 {
            self.0.project_in_place(x, shape, scratch)?;
            (0..n).for_each(|i| (0..i).for_each(|j| x.swap(i * n + j, j * n + i)));
        }
        Ok(if self.0.holds(x, shape, CONSISTENT, scratch)? {
            Status::Converged
        } else {
            Status::Infeasible
        })
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let n = at.shape[0];
        symmetrise(v, n);
        for _ in 0..2 {
            self.0.differentiate(at, v, scratch)?;
            (0..n).for_each(|i| (0..i).for_each(|j| v.swap(i * n + j, j * n + i)));
        }
        Ok(Status::Converged)
    }

    fn space(&self) -> Space {
        Space::Matrices
    }

    fn has_interior(&self) -> bool {
        false
    }
}
