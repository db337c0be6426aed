//! The one place that picks a route, and the thresholds it uses.
//!
//! Every choice rests on shapes and options alone, so an item's answer does not depend on the rest
//! of its batch.

use super::kkt::TOLERANCE;
use super::matrix::{Dense, Products, Sparse};
use super::request::Request;
use super::{NnlsMethod, NnlsOptions};
use crate::batch::Items;
use crate::linalg::operator::entries_of;
use crate::{LinearMap, Operator, Result, SparseMatrix};

/// The columns of a wide matrix up to which a ridge is worth a Gram matrix.
const WIDEST_RIDGE: usize = 3000;
/// The columns that may always have a Gram matrix; beyond that, four for each row.
const NARROW: usize = 128;
/// The rows of an operator that narrow, up to which finding its entries costs less than iterating.
const SHORT_OPERATOR: usize = 1 << 17;
/// The entries of an operator up to which that is worth it for the dense methods' exactness.
const SMALL_OPERATOR: usize = 1 << 20;
/// The entries up to which a sparse matrix is always made dense; beyond that, if a third full.
const TINY_SPARSE: usize = 1 << 16;
/// The entries up to which a dense copy may finish a doubtful sparse solve.
const LARGEST_DENSE_COPY: usize = 1 << 22;
/// The columns that fit in SIMD lanes.
pub(super) const MOST_IN_LANES: usize = 16;
/// The entries of one matrix up to which those of a whole group of lanes stay in the cache.
const LARGEST_OWN_IN_LANES: usize = 1 << 13;
/// The rows up to which a group's right-hand sides take little memory.
const LONGEST_IN_LANES: usize = 1 << 16;
/// Consecutive items with one matrix from which it counts as shared.
const SHARED_RUN: usize = 16;
/// Under a tighter limit the active-set method is better than lanes, as all its points are feasible.
const ROOM_FOR_LANES: usize = 32;
/// The support beyond which exchanging columns in blocks beats adding them one by one.
pub(super) const LARGE_SUPPORT: usize = 32;
/// Stored entries up to which factorising at once is cheaper than finding out if iterating would do.
const FEW_ENTRIES: usize = 50_000;
/// Iterations given to conjugate gradients before a larger sparse matrix is factorised.
const TRIAL: usize = 200;
/// The most that they are given before a matrix with a long row is.
const LONGEST_TRIAL: usize = 5000;

/// The form in which a call's matrix is worked on.
#[allow(clippy::large_enum_variant, reason = "one lives on the stack for each call")]
pub(super) enum Route<'a> {
    Dense(Stack<'a>),
    Sparse(&'a Sparse<'a>),
    Operator(&'a dyn Operator),
}

/// Dense matrices: one for all items, or one for each.
#[derive(Clone)]
pub(super) struct Stack<'a> {
    pub items: Items<'a>,
    /// Whether they are AᵀA rather than A.
    pub is_gram: bool,
    /// The only one, if it has been prepared.
    pub prepared: Option<&'a Dense>,
}

impl<'a> Route<'a> {
    pub fn dense(items: Items<'a>) -> Self {
        Self::Dense(Stack { items, is_gram: false, prepared: None })
    }

    pub fn shape(&self) -> (usize, usize) {
        match self {
            Self::Dense(stack) => (stack.items.rows(), stack.items.columns()),
            Self::Sparse(sparse) => sparse.shape(),
            Self::Operator(a) => a.shape(),
        }
    }
}

/// Hands `solve` the form of `a` that suits the options.
pub(super) fn with_route<T>(
    a: LinearMap<'_>,
    options: &NnlsOptions<'_>,
    solve: impl FnOnce(Route<'_>) -> Result<T>,
) -> Result<T> {
    let named = options.method != NnlsMethod::Auto;
    match a {
        LinearMap::Dense(a) => {
            let a = Items::matrices("A", a)?;
            let too_wide = a.columns() > WIDEST_RIDGE.max(a.rows());
            if too_wide && has_penalty(options) && !named && !a.is_batch() {
                return solve(Route::Sparse(&Sparse::new(&a.to_sparse()?)?));
            }
            solve(Route::dense(a))
        }
        LinearMap::Sparse(a) if named || is_better_dense(a) => {
            solve(Route::dense(Items::matrices("A", (&a.to_dense()?).into())?))
        }
        LinearMap::Sparse(a) => solve(Route::Sparse(&Sparse::new(a)?)),
        LinearMap::Operator(a) if named || is_worth_its_entries(a, options) => {
            solve(Route::dense(Items::matrices("A", (&entries_of(a)?).into())?))
        }
        LinearMap::Operator(a) => solve(Route::Operator(a)),
    }
}

fn has_penalty(options: &NnlsOptions<'_>) -> bool {
    options.ridge.scalar() != Some(0.0)
}

pub(super) fn is_better_dense(a: &SparseMatrix) -> bool {
    let (m, n) = a.shape();
    m.max(n).saturating_mul(n) <= TINY_SPARSE.max(3 * a.nnz()) || m == 0
}

fn is_worth_its_entries(a: &dyn Operator, options: &NnlsOptions<'_>) -> bool {
    let (m, n) = a.shape();
    let wants_exactness = options.max_iter.is_none() && options.tol <= TOLERANCE;
    (n <= NARROW && m <= SHORT_OPERATOR)
        || (m.max(n).saturating_mul(n) <= SMALL_OPERATOR && wants_exactness)
}

/// Whether a dense matrix of this shape gets a Gram matrix.
pub(super) fn wants_gram((m, n): (usize, usize), options: &NnlsOptions<'_>) -> bool {
    let uses_it = matches!(options.method, NnlsMethod::Auto | NnlsMethod::Pivoting);
    uses_it && (n <= NARROW.max(4 * m) || has_penalty(options))
}

/// Whether a matrix that was prepared for the default options serves these too.
pub(super) fn suits(prepared: &Dense, options: &NnlsOptions<'_>) -> bool {
    let (m, n) = prepared.shape();
    !has_penalty(options) || (prepared.has_gram && n <= WIDEST_RIDGE.max(m))
}

/// Whether consecutive items share each matrix often enough to prepare it for them.
pub(super) fn is_shared(matrices: &Items<'_>) -> bool {
    matrices.is_shared() || matrices.repeats(0) >= SHARED_RUN
}

/// Whether the items of a batch are first tried several at a time, in SIMD lanes.
pub(super) fn uses_lanes(stack: &Stack<'_>, request: &Request<'_>) -> bool {
    let m = stack.items.rows();
    let n = stack.items.columns();
    request.options.method == NnlsMethod::Auto
        && request.options.max_iter.is_none_or(|limit| limit > ROOM_FOR_LANES)
        && (1..=MOST_IN_LANES).contains(&n)
        && (1..=LONGEST_IN_LANES).contains(&m)
        && (is_shared(&stack.items) || m * n <= LARGEST_OWN_IN_LANES)
}

/// The iterations that one item may take on a dense matrix.
pub(super) fn dense_limit(rows: usize, n: usize, options: &NnlsOptions<'_>) -> usize {
    /// About a minute's arithmetic.
    const ORTHOGONAL_WORK: u64 = 200_000_000_000;
    options.max_iter.unwrap_or_else(|| match options.method {
        NnlsMethod::Orthogonal => {
            let each = (rows * n * n.div_ceil(4)).max(1) as u64;
            (ORTHOGONAL_WORK / each).clamp(10_000, 1_000_000) as usize
        }
        _ => 100 + 30 * n,
    })
}

/// How a sparse matrix or an operator is iterated on.
#[derive(Clone, Copy)]
pub(super) struct Iteration {
    pub limit: usize,
    /// The iterations after which the normal equations are factorised, if the fill allows.
    pub trial: usize,
    /// Whether to begin with block pivoting even without factors.
    pub pivots_first: bool,
    /// Whether a doubtful answer can be handed to the dense methods.
    pub has_dense_copy: bool,
    /// Whether factors for a proof cost little.
    pub proof_is_cheap: bool,
}

impl Iteration {
    pub fn choose(a: Products<'_>, penalised: bool, options: &NnlsOptions<'_>) -> Self {
        let (m, n) = a.shape();
        let cost = a.cost_of_factors();
        let cheap = cost <= 2 * TRIAL;
        // There a projected search crawls along the null space, and pivoting does not.
        let pivots_first = m < n && penalised;
        let trial = match a.nnz() {
            Some(entries) if cheap && (entries <= FEW_ENTRIES || pivots_first) => 0,
            Some(_) if !cheap => cost.min(LONGEST_TRIAL),
            _ => TRIAL,
        };
        let has_dense_copy = a.nnz().is_some() && m.max(n).saturating_mul(n) <= LARGEST_DENSE_COPY;
        let limit = options.max_iter.unwrap_or(20_000);
        Self { limit, trial, pivots_first, has_dense_copy, proof_is_cheap: has_dense_copy && cheap }
    }
}
