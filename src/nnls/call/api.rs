//! The public functions for min ‖Ax − b‖ over x ≥ 0 (`nnls`) or lower ≤ x ≤ upper (`bvls`): for one
//! problem or a batch, from A and b or from AᵀA and Aᵀb.

use std::fmt;

use ndarray::Array2;

use super::batch::{solve_and_inspect, solve_batch, solve_one};
use super::handover::Estimate;
use super::plan::{self, Route, with_route};
use super::request::Call;
use super::stack::Stack;
use crate::batch::Items;
use crate::linalg::operator::zero_matrix;
use crate::linalg::symmetric::require_square;
use crate::nnls::dense::solve_classically;
use crate::nnls::matrix::{Dense, Sparse};
use crate::nnls::{NnlsBatch, NnlsOptions, NnlsResult};
use crate::{Error, Input, LinearMap, NanPolicy, Result};

/// The arguments of a call with x ≥ 0.
fn call<'a>(b: Input<'a>, options: &'a NnlsOptions<'a>) -> Call<'a> {
    Call { b, bounds: None, options }
}

/// Minimises ‖Ax − b‖ over x ≥ 0, for an m×n matrix of any rank, dense, sparse or an operator.
///
/// # Errors
///
/// An argument that is misshapen or not finite, an option out of its range, or options that do not
/// combine.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[1.0, 1.0], [0.0, 1.0]];
/// let options = nearpoint::NnlsOptions::default().total(1.0);
/// let fit = nearpoint::nnls(&a, &[1.0, 2.0], &options)?;
/// assert!((fit.x[1] - 1.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nnls<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsResult> {
    with_route(a.into(), call(b.into(), options), solve_one)
}

/// [`nnls`] for `a` of shape (…, m, n) and `b` of shape (…, m), whose leading axes broadcast.
///
/// # Errors
///
/// Those of [`nnls`], and leading axes that do not broadcast.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[1.0, 1.0], [0.0, 1.0]];
/// let fits = nearpoint::nnls_batch(&a, &array![[1.0, 2.0], [3.0, 1.0]], &Default::default())?;
/// assert!((fits.x[[1, 0]] - 2.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nnls_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsBatch> {
    with_route(a.into(), call(b.into(), options), solve_batch)
}

/// [`nnls`] that, where the optimum is not unique, returns the x of Lawson and Hanson's own program
/// and of its translations, such as SciPy's. It takes their time to do so.
///
/// A `max_iter` below 3n counts as they do: it must exceed the least-squares solves.
///
/// # Errors
///
/// An argument that is misshapen or not finite.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[1.0, 1.0], [0.0, 1.0]];
/// let fit = nearpoint::lawson_hanson(&a, &[1.0, 2.0], None)?;
/// assert!((fit.x[1] - 1.5).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn lawson_hanson<'a>(
    a: impl Into<Input<'a>>,
    b: impl Into<Input<'a>>,
    max_iter: Option<usize>,
) -> Result<NnlsResult> {
    let a = Items::matrices("A", a.into())?;
    let b = b.into();
    let options = NnlsOptions::default();
    let mut unique = false;
    let ours = solve_and_inspect(Route::dense(a.clone()), call(b.clone(), &options), |worker| {
        unique = worker.blocks.storage.is_certified || worker.has_full_rank(&a)?;
        Ok(())
    })?;
    let solves =
        max_iter.filter(|&limit| limit < 3 * a.columns()).map(|limit| limit.saturating_sub(1));
    if unique && solves.is_none() {
        return Ok(ours);
    }
    solve_classically(&a, &Items::vectors("b", b)?, ours, solves)
}

/// Minimises ‖Ax − b‖ over `lower` ≤ x ≤ `upper`. Bounds are scalars or vectors, and may be
/// infinite or equal.
///
/// # Errors
///
/// Those of [`nnls`], and bounds that cross or are NaN.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[1.0, 1.0], [0.0, 1.0]];
/// let fit = nearpoint::bvls(&a, &[1.0, 2.0], -1.0, 1.0, &Default::default())?;
/// assert_eq!(fit.x[1], 1.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn bvls<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    lower: impl Into<Input<'a>>,
    upper: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsResult> {
    let call = Call { b: b.into(), bounds: Some([lower.into(), upper.into()]), options };
    with_route(a.into(), call, solve_one)
}

/// [`bvls`] where the leading axes of all the arguments broadcast.
///
/// # Errors
///
/// Those of [`bvls`], and leading axes that do not broadcast.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[1.0, 1.0], [0.0, 1.0]];
/// let b = array![[1.0, 2.0], [3.0, 1.0]];
/// let fits = nearpoint::bvls_batch(&a, &b, 0.0, 1.0, &Default::default())?;
/// assert_eq!(fits.x[[1, 0]], 1.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn bvls_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    lower: impl Into<Input<'a>>,
    upper: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsBatch> {
    let call = Call { b: b.into(), bounds: Some([lower.into(), upper.into()]), options };
    with_route(a.into(), call, solve_batch)
}

/// Checks that AᵀA is square, and returns the route for a matrix that is known only by it.
fn gram(ata: Input<'_>) -> Result<Route<'_>> {
    let ata = Items::matrices("AtA", ata)?;
    require_square("AtA", (ata.rows(), ata.columns()))
        .map(|_| Route::Dense(Stack { is_gram: true, ..Stack::new(ata) }))
}

/// [`nnls`] from AᵀA, which may be singular, and Aᵀb.
///
/// # Errors
///
/// Those of [`nnls`], and a matrix that is not symmetric and semidefinite.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let gram = array![[1.0, 1.0], [1.0, 2.0]];
/// let fit = nearpoint::nnls_gram(&gram, &[1.0, 3.0], &Default::default())?;
/// assert!((fit.x[1] - 1.5).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nnls_gram<'a>(
    ata: impl Into<Input<'a>>,
    atb: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsResult> {
    solve_one(gram(ata.into())?, call(atb.into(), options))
}

/// [`nnls_gram`] where the leading axes broadcast.
///
/// # Errors
///
/// Those of [`nnls_gram`], and leading axes that do not broadcast.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let gram = array![[1.0, 1.0], [1.0, 2.0]];
/// let atb = array![[1.0, 3.0], [3.0, 4.0]];
/// let fits = nearpoint::nnls_gram_batch(&gram, &atb, &Default::default())?;
/// assert!((fits.x[[1, 0]] - 2.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nnls_gram_batch<'a>(
    ata: impl Into<Input<'a>>,
    atb: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsBatch> {
    solve_batch(gram(ata.into())?, call(atb.into(), options))
}

/// [`bvls`] from AᵀA, which may be singular, and Aᵀb.
///
/// # Errors
///
/// Those of [`bvls`] and [`nnls_gram`].
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let gram = array![[1.0, 1.0], [1.0, 2.0]];
/// let fit = nearpoint::bvls_gram(&gram, &[1.0, 3.0], 0.0, 1.0, &Default::default())?;
/// assert_eq!(fit.x[1], 1.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn bvls_gram<'a>(
    ata: impl Into<Input<'a>>,
    atb: impl Into<Input<'a>>,
    lower: impl Into<Input<'a>>,
    upper: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsResult> {
    solve_one(
        gram(ata.into())?,
        Call { b: atb.into(), bounds: Some([lower.into(), upper.into()]), options },
    )
}

/// [`bvls_gram`] where the leading axes broadcast.
///
/// # Errors
///
/// Those of [`bvls`] and [`nnls_gram`].
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let gram = array![[1.0, 1.0], [1.0, 2.0]];
/// let atb = array![[1.0, 3.0]];
/// let fit = nearpoint::bvls_gram_batch(&gram, &atb, 0.0, 1.0, &Default::default())?;
/// assert_eq!(fit.x[[0, 1]], 1.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn bvls_gram_batch<'a>(
    ata: impl Into<Input<'a>>,
    atb: impl Into<Input<'a>>,
    lower: impl Into<Input<'a>>,
    upper: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
) -> Result<NnlsBatch> {
    solve_batch(
        gram(ata.into())?,
        Call { b: atb.into(), bounds: Some([lower.into(), upper.into()]), options },
    )
}

/// A matrix checked and prepared once, for any number of solves from any thread.
pub struct Nnls(Prepared);

/// The matrix of an [`Nnls`].
enum Prepared {
    /// A dense matrix, with a copy of its entries if the stored columns had to be rescaled, and
    /// its sparse form if that may be the faster.
    Dense(Box<Dense<'static>>, Option<Array2<f64>>, Option<Box<Sparse<'static>>>),
    Sparse(Box<Sparse<'static>>),
}

impl Nnls {
    /// Prepares a dense or sparse m×n matrix of any rank.
    ///
    /// # Errors
    ///
    /// A matrix that is not finite, a stack or an operator.
    ///
    /// # Example
    ///
    /// ```
    /// # use ndarray::array;
    /// let solver = nearpoint::Nnls::new(&array![[1.0, 1.0], [0.0, 1.0]])?;
    /// assert_eq!(solver.shape(), (2, 2));
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn new<'a>(a: impl Into<LinearMap<'a>>) -> Result<Self> {
        let options = &NnlsOptions::default();
        let lasting =
            |shape, is_penalised| Estimate { shape, uses: usize::MAX, is_penalised, options };
        match a.into() {
            LinearMap::Dense(a) => {
                let a = Items::matrices("A", a)?.single()?;
                let shape = (a.rows(), a.columns());
                let mut matrix = Box::<Dense<'_>>::default();
                if !matrix.load(&a, 0, plan::lasting_gram_form(shape))? {
                    a.skip_or_refuse(0, NanPolicy::Raise)?;
                }
                let mut entries =
                    matrix.entries().is_none().then(|| zero_matrix(shape)).transpose()?;
                entries.iter_mut().for_each(|entries| a.read(0, crate::batch::flat(entries)));
                let mut sparse = plan::sparse_form(&a, lasting(shape, false))?;
                if sparse.is_none() && shape.0 < shape.1 {
                    sparse = plan::sparse_form(&a, lasting(shape, true))?;
                }
                Ok(Self(Prepared::Dense(matrix, entries, sparse.map(Box::new))))
            }
            LinearMap::Sparse(a)
                if plan::is_small_or_full(a)
                    || plan::is_better_dense(a, lasting(a.shape(), false))? =>
            {
                Self::new(&a.to_dense()?)
            }
            LinearMap::Sparse(a) => {
                Ok(Self(Prepared::Sparse(Box::new(Sparse::new(a)?.into_owned()))))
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
            Prepared::Dense(matrix, ..) => matrix.shape(),
            Prepared::Sparse(sparse) => sparse.shape(),
        }
    }

    /// Calls `solve` with the prepared matrix, or with its entries if the options need it in
    /// another form.
    fn with_route<T>(
        &self,
        call: Call<'_>,
        solve: impl FnOnce(Route<'_>, Call<'_>) -> Result<T>,
    ) -> Result<T> {
        let options = call.options;
        match &self.0 {
            Prepared::Dense(_, _, Some(sparse)) if plan::suits_sparse_form(sparse, options) => {
                solve(Route::Sparse(sparse), call)
            }
            Prepared::Dense(matrix, entries, _) => {
                let entries = entries.as_ref().map(|kept| kept.view()).or_else(|| matrix.entries());
                let entries = Input::from(entries.expect("one of the two has them"));
                if !plan::suits(matrix, options) {
                    return with_route(entries.into(), call, solve);
                }
                let items = Items::matrices("A", entries)?;
                solve(Route::Dense(Stack { prepared: Some(matrix), ..Stack::new(items) }), call)
            }
            Prepared::Sparse(sparse)
                if !plan::needs_entries(options, false) && options.smoothing.is_none() =>
            {
                solve(Route::Sparse(sparse), call)
            }
            Prepared::Sparse(sparse) => with_route(sparse.entries().into(), call, solve),
        }
    }

    /// As [`nnls`].
    ///
    /// # Errors
    ///
    /// Those of [`nnls`].
    ///
    /// # Example
    ///
    /// ```
    /// # use ndarray::array;
    /// let solver = nearpoint::Nnls::new(&array![[1.0, 1.0], [0.0, 1.0]])?;
    /// let fit = solver.solve(&[1.0, 2.0], &Default::default())?;
    /// assert!((fit.x[1] - 1.5).abs() < 1e-9);
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn solve<'a>(
        &self,
        b: impl Into<Input<'a>>,
        options: &NnlsOptions<'_>,
    ) -> Result<NnlsResult> {
        self.with_route(call(b.into(), options), solve_one)
    }

    /// As [`nnls_batch`].
    ///
    /// # Errors
    ///
    /// Those of [`nnls_batch`].
    ///
    /// # Example
    ///
    /// ```
    /// # use ndarray::array;
    /// let solver = nearpoint::Nnls::new(&array![[1.0, 1.0], [0.0, 1.0]])?;
    /// let fits = solver.solve_batch(&array![[1.0, 2.0], [3.0, 1.0]], &Default::default())?;
    /// assert!((fits.x[[1, 0]] - 2.0).abs() < 1e-9);
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn solve_batch<'a>(
        &self,
        b: impl Into<Input<'a>>,
        options: &NnlsOptions<'_>,
    ) -> Result<NnlsBatch> {
        self.with_route(call(b.into(), options), solve_batch)
    }
}

impl fmt::Debug for Nnls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nnls").field("shape", &self.shape()).finish_non_exhaustive()
    }
}
