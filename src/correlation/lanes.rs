//! Newton's method on the dual for small matrices, one in each SIMD lane, with whole steps only.
//! A matrix that needs more care is left to [`super::newton`].

use pulp::Simd;

use crate::Status;
use crate::batch::Evidence;
use crate::linalg::lanes::jacobi::{self, Kernel, Square};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::EPS;

/// The order beyond which the explicit Jacobian costs more than it saves.
pub(crate) const LARGEST: usize = 12;
pub(crate) const MOST_STEPS: usize = 10;
const DAMPING: f64 = 1e-12;

/// Consecutive symmetric matrices, each of which is replaced if its evidence is set.
pub(crate) struct Repair<'a> {
    pub matrices: &'a mut [f64],
    pub evidence: &'a mut [Option<Evidence>],
    pub floor: f64,
    pub tol: f64,
}

impl Kernel for Repair<'_> {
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
                let mut kept = [zero; N];
                for k in 0..n {
                    values[k] = a[k][k];
                    kept[k] = values[k].max(zero);
                }
                jacobi::rebuild(n, &kept, &vectors, &mut x);
                let mut excess = [zero; N];
                error = zero;
                for i in 0..n {
                    excess[i] = x[i][i] - target;
                    error = error.plus(excess[i], excess[i]);
                }
                error = error.sqrt();
                let open = error.gt(target * self.tol.min(16.0 * n as f64 * EPS));
                if step == MOST_STEPS || !open.any() {
                    break;
                }
                form_jacobian(n, &values, &vectors, &mut a);
                solve_definite(n, &mut a, &mut excess);
                for i in 0..n {
                    diagonal[i] = open.select(diagonal[i] - excess[i], diagonal[i]);
                }
                steps = steps + open.indicator();
            }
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
                    Evidence {
                        status: Status::Converged,
                        iterations: steps.as_slice()[lane] as usize,
                        optimality: optimality.as_slice()[lane],
                    }
                });
            }
        }
    }
}

/// The lower triangle of Σₖₗ Ωₖₗ(vₖ∘vₗ)(vₖ∘vₗ)ᵀ, where Ω holds the divided differences of max(λ, 0).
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

/// x ← A⁻¹x by elimination on the lower triangle, which is overwritten.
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
