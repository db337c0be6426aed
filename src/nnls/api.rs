//! The public functions.

use std::fmt;

use super::driver::{Call, Source, solve_batch, solve_classically, solve_one, with_source};
use super::matrix::Matrix;
use super::sparse::{self, System};
use super::{NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult};
use crate::batch::Items;
use crate::linalg::symmetric::require_square;
use crate::{Error, Input, LinearMap, NanPolicy, Result};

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
                    a.skip_or_refuse(0, NanPolicy::Raise)?;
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
            Prepared::Dense(matrix) => (matrix.columns.rows(), matrix.order()),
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
