//! The public functions, options and results.

use std::fmt;

use ndarray::{Array1, ArrayD};

use super::driver::{Call, Source, solve_batch, solve_classically, solve_one, with_source};
use super::matrix::Matrix;
use super::sparse::{self, System};
use crate::batch::Items;
use crate::linalg::symmetric::require_square;
use crate::{Error, Input, LinearMap, NanPolicy, Result, Status};

/// An algorithm for nonnegative least squares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NnlsMethod {
    /// The fastest method that meets the accuracy promise.
    #[default]
    Auto,
    /// Lawson and Hanson's active-set method, on an updated QR factorisation.
    ActiveSet,
    /// Block principal pivoting (Júdice and Pires, 1994). Where a face is singular or the answer
    /// cannot be certified, the active-set method finishes from its last point.
    Pivoting,
    /// Li and Zhang's recursive orthogonal projections. Needs full column rank.
    Orthogonal,
}

/// Options for [`nnls`] and its kin.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NnlsOptions<'a> {
    /// Asks for Σx = `total`. Not for [`bvls`].
    pub total: Option<f64>,
    /// Adds ridge·‖x‖² to the objective: `(&0.1).into()`, or an array with a value for each item.
    pub ridge: Input<'a>,
    /// A start, laid out like x. It need not be feasible, and changes only the time.
    pub x0: Option<Input<'a>>,
    /// The `optimality` at which a large sparse matrix or an operator may stop; by default 1e-12,
    /// which the dense methods always reach.
    pub tol: f64,
    /// The algorithm.
    pub method: NnlsMethod,
    /// The most iterations for one item. `None` sets a limit from the problem's size.
    pub max_iter: Option<usize>,
    /// The axis of `b` that has length m, and of `x` that has length n. Negative values count
    /// from the end; the default is −1.
    pub axis: isize,
    /// What to do with items that hold NaN.
    pub nan_policy: NanPolicy,
}

impl Default for NnlsOptions<'_> {
    fn default() -> Self {
        Self {
            total: None,
            ridge: (&0.0).into(),
            x0: None,
            tol: super::problem::TOLERANCE,
            method: NnlsMethod::Auto,
            max_iter: None,
            axis: -1,
            nan_policy: NanPolicy::Raise,
        }
    }
}

/// The solution of one problem.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NnlsResult {
    /// The coefficients, with exact zeros.
    pub x: Array1<f64>,
    /// ‖Ax − b‖, computed from the residual. NaN from [`nnls_gram`], which never sees b.
    pub rnorm: f64,
    /// How the solve ended.
    pub status: Status,
    /// Columns brought in by an active-set method, plus faces solved by any other.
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
    /// How each solve ended.
    pub status: ArrayD<Status>,
    /// See [`NnlsResult::iterations`].
    pub iterations: ArrayD<usize>,
    /// See [`NnlsResult::optimality`].
    pub optimality: ArrayD<f64>,
}

fn call<'a>(b: Input<'a>, options: &'a NnlsOptions<'a>) -> Call<'a> {
    Call { b, bounds: None, options }
}

/// Minimises ‖Ax − b‖ over x ≥ 0, for an m×n matrix of any rank, dense, sparse or an operator.
pub fn nnls<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsResult> {
    with_source(a.into(), options, |a| solve_one(a, call(b.into(), options)))
}

/// [`nnls`] for `a` of shape (…, m, n) and `b` of shape (…, m), whose leading axes broadcast.
pub fn nnls_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsBatch> {
    with_source(a.into(), options, |a| solve_batch(a, call(b.into(), options)))
}

/// [`nnls`] that, where the optimum is not unique, returns the x of Lawson and Hanson's own program
/// and of its translations, such as SciPy's. It takes their time to do so.
///
/// A `max_iter` below 3n counts as they do: it must exceed the least-squares solves.
pub fn lawson_hanson<'a>(
    a: impl Into<Input<'a>>,
    b: impl Into<Input<'a>>,
    max_iter: Option<usize>,
) -> Result<NnlsResult> {
    solve_classically(Items::matrices("A", a.into())?.single()?, b.into(), max_iter)
}

/// Minimises ‖Ax − b‖ over `lower` ≤ x ≤ `upper`. Bounds are scalars or vectors, and may be infinite
/// or equal.
pub fn bvls<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    lower: impl Into<Input<'a>>,
    upper: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsResult> {
    with_source(a.into(), options, |a| {
        solve_one(a, Call { b: b.into(), bounds: Some([lower.into(), upper.into()]), options })
    })
}

/// [`bvls`] where the leading axes of all the arguments broadcast.
pub fn bvls_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    lower: impl Into<Input<'a>>,
    upper: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsBatch> {
    with_source(a.into(), options, |a| {
        solve_batch(a, Call { b: b.into(), bounds: Some([lower.into(), upper.into()]), options })
    })
}

fn gram(ata: Input<'_>) -> Result<Source<'_>> {
    let ata = Items::matrices("AtA", ata)?;
    require_square("AtA", (ata.rows(), ata.columns())).map(|_| Source::Gram(ata))
}

/// [`nnls`] from AᵀA, which may be singular, and Aᵀb.
pub fn nnls_gram<'a>(
    ata: impl Into<Input<'a>>,
    atb: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsResult> {
    solve_one(gram(ata.into())?, call(atb.into(), options))
}

/// [`nnls_gram`] where the leading axes broadcast.
pub fn nnls_gram_batch<'a>(
    ata: impl Into<Input<'a>>,
    atb: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsBatch> {
    solve_batch(gram(ata.into())?, call(atb.into(), options))
}

/// A matrix checked and prepared once, for any number of solves from any thread.
pub struct Nnls(Prepared);

enum Prepared {
    Dense(Box<Matrix>),
    Sparse(Box<System<'static>>),
}

impl Nnls {
    /// Prepares a dense or sparse m×n matrix of any rank.
    pub fn new<'a>(a: impl Into<LinearMap<'a>>) -> Result<Self> {
        match a.into() {
            LinearMap::Dense(a) => {
                let (a, mut matrix) =
                    (Items::matrices("A", a)?.single()?, Box::<Matrix>::default());
                if !matrix.load(&a, 0, NnlsMethod::Auto, true)? {
                    a.excuse(0, NanPolicy::Raise)?;
                }
                Ok(Self(Prepared::Dense(matrix)))
            }
            LinearMap::Sparse(a) if sparse::is_better_dense(a) => Self::new(&a.to_dense()?),
            LinearMap::Sparse(a) => {
                Ok(Self(Prepared::Sparse(Box::new(System::new(a)?.into_owned()))))
            }
            LinearMap::Operator(_) => Err(Error::invalid(
                "A",
                "is an operator, which leaves nothing to prepare; call nnls",
            )),
        }
    }

    /// The numbers of rows and of columns.
    pub fn shape(&self) -> (usize, usize) {
        match &self.0 {
            Prepared::Dense(matrix) => (matrix.columns.len(), matrix.order()),
            Prepared::Sparse(system) => system.shape(),
        }
    }

    fn with_source<T>(
        &self,
        options: &NnlsOptions<'_>,
        solve: impl FnOnce(Source<'_>) -> Result<T>,
    ) -> Result<T> {
        match &self.0 {
            Prepared::Dense(matrix) => solve(Source::Prepared(matrix)),
            Prepared::Sparse(system) if options.method == NnlsMethod::Auto => {
                solve(Source::Sparse(system))
            }
            Prepared::Sparse(system) => with_source(system.entries().into(), options, solve),
        }
    }

    /// As [`nnls`].
    pub fn solve<'a>(
        &self,
        b: impl Into<Input<'a>>,
        options: &NnlsOptions<'_>,
    ) -> Result<NnlsResult> {
        self.with_source(options, |a| solve_one(a, call(b.into(), options)))
    }

    /// As [`nnls_batch`].
    pub fn solve_batch<'a>(
        &self,
        b: impl Into<Input<'a>>,
        options: &NnlsOptions<'_>,
    ) -> Result<NnlsBatch> {
        self.with_source(options, |a| solve_batch(a, call(b.into(), options)))
    }
}

impl fmt::Debug for Nnls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nnls").field("shape", &self.shape()).finish_non_exhaustive()
    }
}
