//! The nearest correlation matrix for small unweighted matrices, one in each SIMD lane.
//!
//! Let M be C with the unknown diagonal d, M₊ its projection onto the semidefinite cone, and τ the
//! floor on the eigenvalues. The answer is M₊ + τI where diag(M₊) = 1 − τ. This equation in d is
//! solved by Newton's method (Qi and Sun, 2006), with an explicit Jacobian and no line search. A
//! matrix on which that fails is left to [`super::newton`].

use pulp::Simd;

use crate::Status;
use crate::batch::SolveReport;
use crate::linalg::lanes::jacobi::{self, Kernel, Square};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::EPS;

/// The order beyond which the explicit Jacobian costs more than it saves.
pub(crate) const LARGEST: usize = 12;
/// The limit on Newton steps.
pub(crate) const MOST_STEPS: usize = 10;
/// The multiple of I that is added to the Jacobian, which may be singular.
const DAMPING: f64 = 1e-12;

/// The kernel's arguments and results.
pub(crate) struct LaneNewton<'a> {
    /// Consecutive symmetric n×n matrices. Each on which the method converges is replaced by its
    /// answer, and the others are left as they are.
    pub matrices: &'a mut [f64],
    /// For each matrix, how the solve ended, or `None` if it did not converge.
    pub evidence: &'a mut [Option<SolveReport>],
    /// The lower bound τ on the eigenvalues.
    pub floor: f64,
    /// The largest ‖diag(M₊) − (1 − τ)‖/(1 − τ) that counts as converged.
    pub tol: f64,
}

impl Kernel for LaneNewton<'_> {
    #[inline(always)]
    fn run<S: Simd, const N: usize>(self, simd: S, n: usize) {
        let zero = Lanes::splat(simd, 0.0);
        let target = zero.constant(1.0 - self.floor);
        let mut given = [[zero; N]; N];
        let [mut a, mut vectors, mut x] = [given; 3];
        for (matrices, evidence) in self
            .matrices
            .chunks_mut(n * n * S::F64_LANES)
            .zip(self.evidence.chunks_mut(S::F64_LANES))
        {
            jacobi::load(n, matrices, &mut given);
            let mut diagonal = [target; N];
            let mut steps = zero;
            let mut error = zero;
            let mut values = [zero; N];
            for step in 0..=MOST_STEPS {
                for i in 0..n {
                    a[i][..i].copy_from_slice(&given[i][..i]);
                    a[i][i] = diagonal[i];
                }
                jacobi::diagonalise(simd, n, &mut a, &mut vectors);
                let mut positive_part = [zero; N];
                for k in 0..n {
                    values[k] = a[k][k];
                    positive_part[k] = values[k].max(zero);
                }
                jacobi::rebuild(n, &positive_part, &vectors, &mut x);
                let mut residual = [zero; N];
                error = zero;
                for i in 0..n {
                    residual[i] = x[i][i] - target;
                    error = error.plus(residual[i], residual[i]);
                }
                error = error.sqrt();
                let is_iterating = error.gt(target * self.tol.min(16.0 * n as f64 * EPS));
                if step == MOST_STEPS || !is_iterating.any() {
                    break;
                }
                form_jacobian(n, &values, &vectors, &mut a);
                solve_definite(n, &mut a, &mut residual);
                for i in 0..n {
                    diagonal[i] = is_iterating.select(diagonal[i] - residual[i], diagonal[i]);
                }
                steps = steps + is_iterating.indicator();
            }
            // Scale M₊ symmetrically to the exact diagonal. A matrix that was valid as given keeps
            // its entries.
            let [mut least, mut most] = [values[0]; 2];
            let mut scales = [zero; N];
            for k in 0..n {
                least = least.min(values[k]);
                most = most.max(values[k]);
                scales[k] = (target / x[k][k]).sqrt();
            }
            let is_valid = steps.le(zero) & least.gt(most * (8.0 * EPS));
            for i in 0..n {
                for j in 0..i {
                    let scaled = (x[i][j] * (scales[i] * scales[j])).min(target).max(-target);
                    x[i][j] = is_valid.select(given[i][j], scaled);
                }
                x[i][i] = zero.constant(1.0);
            }
            let optimality = error / most;
            let passed = error.le(target * self.tol).indicator();
            for (lane, (matrix, evidence)) in matrices.chunks_mut(n * n).zip(evidence).enumerate() {
                *evidence = (passed.as_slice()[lane] > 0.0).then(|| {
                    jacobi::store(n, &x, lane, matrix);
                    SolveReport {
                        status: Status::Converged,
                        iterations: steps.as_slice()[lane] as usize,
                        optimality: optimality.as_slice()[lane],
                    }
                });
            }
        }
    }
}

/// Writes the lower triangle of the damped Jacobian of diag(M₊) with respect to d. For the
/// eigenpairs (λₖ, vₖ) of M, the Jacobian is Σₖₗ Ωₖₗ(vₖ∘vₗ)(vₖ∘vₗ)ᵀ, where ∘ is the entrywise
/// product and Ωₖₗ is the divided difference of max(λ, 0) between λₖ and λₗ.
#[inline(always)]
fn form_jacobian<S: Simd, const N: usize>(
    n: usize,
    values: &[Lanes<S>; N],
    vectors: &Square<S, N>,
    out: &mut Square<S, N>,
) {
    let zero = values[0].constant(0.0);
    for i in 0..n {
        out[i][..i].fill(zero);
        out[i][i] = zero.constant(DAMPING);
    }
    let mut product = [zero; N];
    for k in 0..n {
        for l in 0..=k {
            let high = values[k].max(values[l]).max(zero);
            let low = values[k].min(values[l]).min(zero);
            let omega = high.gt(zero).keep(high / (high - low)) * if k == l { 1.0 } else { 2.0 };
            for i in 0..n {
                product[i] = vectors[k][i] * vectors[l][i];
                let weighted = omega * product[i];
                for j in 0..=i {
                    out[i][j] = out[i][j].plus(weighted, product[j]);
                }
            }
        }
    }
}

/// Replaces x by A⁻¹x for a positive definite A, by symmetric elimination from the last row up,
/// without pivoting. Only the lower triangle is read, and it is overwritten.
#[inline(always)]
fn solve_definite<S: Simd, const N: usize>(n: usize, a: &mut Square<S, N>, x: &mut [Lanes<S>; N]) {
    for k in (0..n).rev() {
        a[k][k] = a[k][k].recip();
        for i in 0..k {
            let factor = a[k][i] * a[k][k];
            x[i] = x[i].minus(factor, x[k]);
            for j in 0..=i {
                a[i][j] = a[i][j].minus(factor, a[k][j]);
            }
        }
    }
    for k in 0..n {
        for j in 0..k {
            x[k] = x[k].minus(a[k][j], x[j]);
        }
        x[k] = x[k] * a[k][k];
    }
}
