//! The public options and results of the nearest correlation matrix. C is the given matrix, and X
//! the answer.

use ndarray::ArrayD;

use crate::numerics::tolerances::TOLERANCE;
use crate::options::options;
use crate::{Input, NanPolicy, Status};

options! {
    /// Options for [`nearest_correlation`](crate::nearest_correlation) and
    /// [`nearest_covariance`](crate::nearest_covariance).
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct CorrelationOptions<'a> {
        /// Positive w of shape (…, n), for the norm ‖diag(w)^½ (X − C) diag(w)^½‖.
        pub weights: Option<Input<'a>> = None, set(impl Into<Input<'a>>);
        /// H ≥ 0 of shape (…, n, n), for the objective ΣHᵢⱼ(X − C)ᵢⱼ². Where it is zero the entry
        /// is free, and C may hold anything.
        pub entry_weights: Option<Input<'a>> = None, set(impl Into<Input<'a>>);
        /// A mask of shape (…, n, n). Where it is not zero off the diagonal, Xᵢⱼ and Xⱼᵢ keep the
        /// values that they have in C.
        pub fixed: Option<Input<'a>> = None, set(impl Into<Input<'a>>);
        /// The floor: a lower bound on the eigenvalues of X, from 0 to 1.
        pub min_eigenvalue: f64 = 0.0, set(f64);
        /// The largest `optimality` that counts as converged; by default 1e-12.
        pub tol: f64 = TOLERANCE, set(f64);
        /// The most Newton steps for one matrix; by default 200, or 1000 with entry weights.
        pub max_iter: Option<usize> = None, set(usize);
        /// What to do with items that hold NaN. [`NanPolicy::Omit`] leaves such an entry free.
        pub nan_policy: NanPolicy = NanPolicy::Raise, set(NanPolicy);
    }
}

/// Nearest correlation matrices. All but `x` have the shape of the batch, which has no axes for one
/// matrix.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CorrelationResult {
    /// Symmetric, of unit diagonal or the given variances, and above the floor, whatever the
    /// status.
    pub x: ArrayD<f64>,
    /// ‖X − C‖ in the weighted norm, between correlations.
    pub distance: ArrayD<f64>,
    /// How each solve ended.
    pub status: ArrayD<Status>,
    /// Newton steps.
    pub iterations: ArrayD<usize>,
    /// The largest error in the diagonal and the fixed entries before they are restored, over the
    /// norm of the matrix that was projected, or over 10⁴ times the trace if that is less.
    pub optimality: ArrayD<f64>,
}
