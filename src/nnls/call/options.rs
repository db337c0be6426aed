//! The public options and results.

use ndarray::{Array1, ArrayD};

use crate::numerics::tolerances::TOLERANCE;
use crate::options::options;
use crate::qp::LinearRows;
use crate::{Input, NanPolicy, SparseMatrix, Status};

/// An algorithm for nonnegative least squares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NnlsMethod {
    /// The fastest method that meets the accuracy promise.
    #[default]
    Auto,
    /// Lawson and Hanson's active-set method, on an updated QR factorisation.
    ActiveSet,
    /// Block principal pivoting (Júdice and Pires, 1994). Where the free columns are dependent or
    /// the answer cannot be certified, the active-set method finishes from its last point.
    Pivoting,
    /// Li and Zhang's recursive orthogonal projections. Needs full column rank.
    Orthogonal,
}

/// A rule that chooses the ridge of each item. Where it has no answer the status is
/// [`Status::Stalled`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum RidgeRule<'a> {
    /// The ridge at which `rnorm`² is this factor, at least 1, times that of the fit with no ridge.
    Chi2(f64),
    /// The ridge at which this `rnorm` is reached; 0 if even the plain fit is above it.
    Discrepancy(Input<'a>),
    /// The corner of the curve (log ‖Ax − b‖, log ‖Lx‖), where its slope first rises to −1.
    LCurve,
    /// The least generalised cross-validation score.
    Gcv,
}

/// The matrix L of a ridge. Pass `&array`, a view or `&sparse_matrix`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Smoothing<'a> {
    /// A dense matrix.
    Dense(Input<'a>),
    /// A sparse matrix.
    Sparse(&'a SparseMatrix),
}

impl<'a, T: Into<Input<'a>>> From<T> for Smoothing<'a> {
    fn from(dense: T) -> Self {
        Self::Dense(dense.into())
    }
}

impl<'a> From<&'a SparseMatrix> for Smoothing<'a> {
    fn from(sparse: &'a SparseMatrix) -> Self {
        Self::Sparse(sparse)
    }
}

options! {
    /// Options for [`nnls`](crate::nnls()) and the related functions.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct NnlsOptions<'a> {
        /// The weight w ≥ 0 of each squared residual, usually 1/σ²: one vector, or laid out like b.
        /// Where it is zero, b may hold anything.
        pub weights: Option<Input<'a>> = None, set(impl Into<Input<'a>>);
        /// For a stack of k matrices, the one that each item uses: integers from 0 to k − 1.
        pub index: Option<Input<'a>> = None, set(impl Into<Input<'a>>);
        /// Asks for Σx = `total`.
        pub total: Option<f64> = None, set(f64);
        /// In place of `total`, one for each item.
        pub totals: Option<Input<'a>> = None, set(impl Into<Input<'a>>);
        /// Adds ridge·‖Lx‖² to the objective: one value, or one for each item.
        pub ridge: Input<'a> = 0.0.into(), set(impl Into<Input<'a>>);
        /// Chooses the ridge, which must then be left at zero.
        pub rule: Option<RidgeRule<'a>> = None, set(RidgeRule<'a>);
        /// L, of shape (p, n) and any rank; by default the identity.
        pub smoothing: Option<Smoothing<'a>> = None, set(impl Into<Smoothing<'a>>);
        /// Adds l1·Σx to the objective: one value, or one for each item. No bound may be negative.
        pub l1: Input<'a> = 0.0.into(), set(impl Into<Input<'a>>);
        /// Linear constraints that x must meet too; see [`linear_rows`](crate::sets::linear_rows).
        pub subject_to: Option<&'a LinearRows> = None, set(&'a LinearRows);
        /// A start, laid out like x. It need not be feasible, and changes only the time.
        pub x0: Option<Input<'a>> = None, set(impl Into<Input<'a>>);
        /// The `optimality` at which a large sparse matrix or an operator may stop; by default
        /// 1e-12, which the dense methods always reach.
        pub tol: f64 = TOLERANCE, set(f64);
        /// The algorithm.
        pub method: NnlsMethod = NnlsMethod::Auto, set(NnlsMethod);
        /// The most iterations for one item. `None` sets a limit from the problem's size.
        pub max_iter: Option<usize> = None, set(usize);
        /// The axis of `b` that has length m, and of `x` that has length n. Negative values count
        /// from the end; the default is −1.
        pub axis: isize = -1, set(isize);
        /// What to do with items that hold NaN.
        pub nan_policy: NanPolicy = NanPolicy::Raise, set(NanPolicy);
    }
}

/// The solution of one problem.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NnlsResult {
    /// The coefficients, with exact zeros.
    pub x: Array1<f64>,
    /// ‖Ax − b‖ with its weights, computed from the residual. NaN from
    /// [`nnls_gram`](crate::nnls_gram), which never sees b.
    pub rnorm: f64,
    /// The ridge that was used.
    pub ridge: f64,
    /// The multipliers μ of the rows C of `subject_to`: the objective's gradient plus Cᵀμ meets the
    /// KKT conditions.
    pub multipliers: Array1<f64>,
    /// How the solve ended.
    pub status: Status,
    /// The number of columns brought in by an active-set method, plus the number of least-squares
    /// subproblems solved by any other.
    pub iterations: usize,
    /// The largest violation of the KKT conditions by an entry gⱼ of Aᵀ(Ax − b), divided by
    /// ‖aⱼ‖(‖b‖ + Σ‖aₖ‖|xₖ|). When converged it is at most 1e-12, or a looser `tol`.
    pub optimality: f64,
}

/// The solutions of a batch: the fields of [`NnlsResult`], with the batch's axes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NnlsBatch {
    /// The coefficients, along the axis where `b` has its entries.
    pub x: ArrayD<f64>,
    /// ‖Ax − b‖.
    pub rnorm: ArrayD<f64>,
    /// The ridge that was used.
    pub ridge: ArrayD<f64>,
    /// See [`NnlsResult::multipliers`]. They lie along the same axis as `x`.
    pub multipliers: ArrayD<f64>,
    /// How each solve ended.
    pub status: ArrayD<Status>,
    /// See [`NnlsResult::iterations`].
    pub iterations: ArrayD<usize>,
    /// See [`NnlsResult::optimality`].
    pub optimality: ArrayD<f64>,
}
