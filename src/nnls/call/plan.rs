//! The one place that chooses how a least-squares call is solved, and the thresholds that it uses.
//!
//! A *route* is the form in which the m×n matrix A is worked on: dense, sparse, or an operator. An
//! *item* is one problem of a batch, a *task* is the items that a thread takes at once, and *lanes*
//! are the solver that puts one small item in each SIMD lane.
//!
//! Every choice rests on shapes, options and the item's own matrix, so its answer does not depend
//! on the other items.

use super::handover::{Estimate, wants_exactness};
use super::request::{Call, Request};
use super::stack::Stack;
use crate::batch::{Batch, Items};
use crate::linalg::operator::entries_of;
use crate::nnls::matrix::cost::SparseCosts;
use crate::nnls::matrix::{Dense, GramForm, Sparse};
use crate::nnls::model::polyhedron::Polyhedron;
use crate::nnls::{NnlsMethod, NnlsOptions, RidgeRule};
use crate::runtime::simd;
use crate::{LinearMap, NanPolicy, Operator, Result, SparseMatrix};

/// The largest n for which a wide matrix is worth a Gram matrix, given a ridge or many items.
const WIDEST_RIDGE: usize = 3000;
/// The largest n for which a matrix may always have a Gram matrix. Beyond it, n ≤ 4m is needed.
const NARROW: usize = 128;
/// The numbers of entries that the first and the second level of a core's cache hold.
const FIRST_LEVEL_CACHE: usize = 1 << 12;
const SECOND_LEVEL_CACHE: usize = 1 << 16;
/// The number of rows of the Gram matrix that a fit with a few columns needs.
const ROWS_FOR_A_FIT: usize = 12;
/// The size of the free set from which a fit is asked whether it will need many more rows.
const TRIAL_ROWS: usize = 6;
/// The least m/n of a matrix that is read in place.
const TALL: usize = 32;
/// The largest m for which finding the entries of an operator with n ≤ [`NARROW`] costs less than
/// iterating.
const SHORT_OPERATOR: usize = 1 << 17;
/// The number of entries up to which any operator is made dense, for the accuracy of the dense
/// methods.
const SMALL_OPERATOR: usize = 1 << 20;
/// The number of entries up to which a sparse matrix counts as small.
const TINY_SPARSE: usize = 1 << 16;
/// The largest n for which lanes are used for any matrix.
pub(crate) const NARROW_LANES: usize = 16;
/// The largest n for which lanes solve a problem with dependent columns.
pub(crate) const DEPENDENT_LANES: usize = 20;
/// The largest n for which lanes are ever used.
pub(crate) const WIDE_LANES: usize = 48;
/// The number of items that a task should have for each matrix that `index` can choose.
const ITEMS_FOR_EACH_CHOICE: usize = 128;
/// The most items that a task is enlarged to for that purpose.
const LARGEST_TASK: usize = 1 << 14;
/// The number of tasks in a batch below which threads would stand idle.
const FEWEST_TASKS: usize = 16;
/// The factor by which an item costs less in lanes than its size suggests.
const LANE_SAVING: usize = 8;
/// The cost of an item whose ridge a rule chooses, in ordinary solves.
const SOLVES_FOR_A_RULE: usize = 4;
/// The same for an item under general rows of `subject_to`.
const SOLVES_UNDER_ROWS: usize = 2;
/// The largest m·n for which the separate matrices of all lanes stay in the cache.
const LARGEST_OWN_IN_LANES: usize = 1 << 13;
/// The largest m for which the right-hand sides of all lanes take little memory.
const LONGEST_IN_LANES: usize = 1 << 16;
/// The number of consecutive items with one matrix from which it counts as shared.
const SHARED_RUN: usize = 16;
/// The number of items that are taken to share the work on the matrix of a batch.
const USUAL_BATCH: usize = 64;
/// With a `max_iter` of at most this, the active-set method is better than lanes, because all its
/// iterates are feasible.
const TIGHT_ITERATION_LIMIT: usize = 32;
/// The largest n for which adding columns one by one beats exchanging them in blocks, however many
/// are free in the end.
const WIDEST_ACTIVE_SET: usize = 256;
/// The size of a free set that is better factorised at once than column by column.
pub(crate) const LARGE_SUPPORT: usize = 32;

/// The form in which a call's matrix is worked on.
#[allow(clippy::large_enum_variant, reason = "one lives on the stack for each call")]
pub(crate) enum Route<'a> {
    Dense(Stack<'a>),
    Sparse(&'a Sparse<'a>),
    Operator(&'a dyn Operator),
}

impl<'a> Route<'a> {
    pub fn dense(items: Items<'a>) -> Self {
        Self::Dense(Stack::new(items))
    }

    pub fn shape(&self) -> (usize, usize) {
        match self {
            Self::Dense(stack) => (stack.items.rows(), stack.items.columns()),
            Self::Sparse(sparse) => sparse.shape(),
            Self::Operator(a) => a.shape(),
        }
    }
}

/// Hands `solve` the form of `a` that suits the call.
pub(crate) fn with_route<T>(
    a: LinearMap<'_>,
    call: Call<'_>,
    solve: impl FnOnce(Route<'_>, Call<'_>) -> Result<T>,
) -> Result<T> {
    let options = call.options;
    let must_be_dense = needs_entries(options, call.bounds.is_some());
    let estimate = |shape| estimate(shape, call.b.shape().len() > 1, options);
    match a {
        LinearMap::Dense(a) => {
            let a = Items::matrices("A", a)?;
            let estimate = estimate((a.rows(), a.columns()));
            if must_be_dense || a.is_batch() || options.index.is_some() {
                return solve(Route::dense(a), call);
            }
            // The Gram matrix would dwarf A, and the dual form takes no smoothing.
            if a.columns() > WIDEST_RIDGE.max(a.rows())
                && has_penalty(options)
                && options.smoothing.is_some()
                && options.nan_policy != NanPolicy::Omit
            {
                return solve(Route::Sparse(&Sparse::new(&a.to_sparse()?)?), call);
            }
            match sparse_form(&a, estimate)? {
                Some(sparse) => solve(Route::Sparse(&sparse), call),
                None => solve(Route::dense(a), call),
            }
        }
        LinearMap::Sparse(a)
            if (must_be_dense && !has_sparse_rows(a, options))
                || is_better_dense(a, estimate(a.shape()))? =>
        {
            solve(Route::dense(Items::matrices("A", (&a.to_dense()?).into())?), call)
        }
        LinearMap::Sparse(a) if options.nan_policy == NanPolicy::Omit => {
            solve(Route::Sparse(&Sparse::without_missing_rows(a)?), call)
        }
        LinearMap::Sparse(a) => solve(Route::Sparse(&Sparse::new(a)?), call),
        LinearMap::Operator(a) if must_be_dense || is_worth_its_entries(a, options) => {
            solve(Route::dense(Items::matrices("A", (&entries_of(a)?).into())?), call)
        }
        LinearMap::Operator(a) => solve(Route::Operator(a), call),
    }
}

/// Describes a call with one matrix of this shape, and one b or a batch of them. All batches count
/// as equally long, so that an item's route does not depend on how a batch is cut into parts.
pub(crate) fn estimate<'a, 'b>(
    shape: (usize, usize),
    is_batch: bool,
    options: &'a NnlsOptions<'b>,
) -> Estimate<'a, 'b> {
    let weights_vary = options.nan_policy == NanPolicy::Omit
        || options.weights.as_ref().is_some_and(|weights| weights.shape().len() > 1);
    let uses = if is_batch && !weights_vary { USUAL_BATCH } else { 1 };
    Estimate { shape, uses, is_penalised: has_penalty(options), options }
}

/// The sparse form of a dense matrix, if that is much faster and serves the options as well.
pub(crate) fn sparse_form(
    a: &Items<'_>,
    estimate: Estimate<'_, '_>,
) -> Result<Option<Sparse<'static>>> {
    if !(wants_exactness(estimate.options)
        && estimate.may_favour_sparse(0.0)
        && estimate.may_favour_sparse(a.estimate_nonzeros()?))
    {
        return Ok(None);
    }
    let entries = a.to_sparse()?;
    if !estimate.leaves_dense(&SparseCosts::new(&entries)?) {
        return Ok(None);
    }
    Sparse::of_dense(entries)
}

/// Whether the sparse form of a prepared dense matrix serves these options, and is the faster.
pub(crate) fn suits_sparse_form(sparse: &Sparse<'_>, options: &NnlsOptions<'_>) -> bool {
    wants_exactness(options)
        && !needs_entries(options, false)
        && options.smoothing.is_none()
        && options.index.is_none()
        && estimate(sparse.shape(), true, options).leaves_dense(&sparse.costs)
}

/// Whether the options need a dense matrix. [`has_sparse_rows`] is the one exception.
pub(crate) fn needs_entries(options: &NnlsOptions<'_>, is_bounded: bool) -> bool {
    let has_total = options.total.is_some() || options.totals.is_some();
    options.method != NnlsMethod::Auto
        || (is_bounded && has_total)
        || needs_degrees_of_freedom(options)
        || options.subject_to.is_some()
}

/// Whether the constraints of `subject_to` are better handled by a sparse factorisation.
fn has_sparse_rows(a: &SparseMatrix, options: &NnlsOptions<'_>) -> bool {
    options.subject_to.is_some() && !needs_degrees_of_freedom(options) && a.shape().1 > NARROW
}

/// Whether the ridge rule needs the degrees of freedom of each fit, which only the dense methods
/// compute.
fn needs_degrees_of_freedom(options: &NnlsOptions<'_>) -> bool {
    matches!(options.rule, Some(RidgeRule::Gcv))
}

/// Whether any item may have a nonzero ridge.
fn has_penalty(options: &NnlsOptions<'_>) -> bool {
    options.ridge.scalar() != Some(0.0) || options.rule.is_some()
}

/// Whether a sparse matrix is so small or so full that a dense copy takes little more memory.
pub(crate) fn is_small_or_full(a: &SparseMatrix) -> bool {
    let (m, n) = a.shape();
    m.max(n).saturating_mul(n) <= TINY_SPARSE.max(3 * a.nnz()) || m == 0
}

/// Whether a sparse matrix is better solved as a dense one.
pub(crate) fn is_better_dense(a: &SparseMatrix, estimate: Estimate<'_, '_>) -> Result<bool> {
    let options = estimate.options;
    // Costs do not settle these cases: the methods count iterations differently, the estimates know
    // no constraints, and only the dense route can skip a matrix that holds NaN.
    if options.max_iter.is_some() || options.subject_to.is_some() || a.require_finite("A").is_err()
    {
        return Ok(is_small_or_full(a));
    }
    let has_room = estimate.has_room_for_dense();
    if !estimate.may_favour_sparse(a.nnz() as f64) {
        return Ok(has_room || is_small_or_full(a));
    }
    Ok((has_room || is_small_or_full(a)) && !estimate.keeps_sparse(&SparseCosts::new(a)?))
}

/// Whether to form an operator as a dense matrix.
fn is_worth_its_entries(a: &dyn Operator, options: &NnlsOptions<'_>) -> bool {
    let (m, n) = a.shape();
    (n <= NARROW && m <= SHORT_OPERATOR)
        || (m.max(n).saturating_mul(n) <= SMALL_OPERATOR && wants_exactness(options))
}

/// Whether the Gram matrix of a dense matrix of this shape takes little memory beside it.
pub(crate) fn has_room_for_gram((m, n): (usize, usize)) -> bool {
    n <= NARROW.max(4 * m)
}

/// The form of the Gram matrix for a dense matrix of this shape that `is_reused` for many items,
/// or serves only one.
pub(crate) fn gram_form(
    shape: (usize, usize),
    is_reused: bool,
    options: &NnlsOptions<'_>,
) -> GramForm {
    let (m, n) = shape;
    // One row of it is a pass over A, whose arithmetic is this many times slower than that of a
    // matrix product, according to the cache that holds A.
    let slowdown = match m.saturating_mul(n) {
        ..=FIRST_LEVEL_CACHE => 1,
        entries if entries <= SECOND_LEVEL_CACHE => 2,
        _ => 8,
    };
    let is_cheaper_whole = is_reused || n / 2 <= slowdown * ROWS_FOR_A_FIT;
    let has_room = has_room_for_gram(shape);
    match options.method {
        NnlsMethod::ActiveSet | NnlsMethod::Orthogonal => GramForm::Absent,
        NnlsMethod::Auto
            if suits_dual(shape, options) && !(is_cheaper_whole && n <= WIDEST_RIDGE) =>
        {
            GramForm::ByRows
        }
        _ if has_penalty(options) => GramForm::Whole,
        NnlsMethod::Pivoting if has_room => GramForm::Whole,
        NnlsMethod::Pivoting => GramForm::Absent,
        _ if is_cheaper_whole && (has_room || n <= WIDEST_RIDGE) => GramForm::Whole,
        // The general solver looks at only some of the columns in most iterations.
        _ if !has_room && m.saturating_mul(n) > SECOND_LEVEL_CACHE => GramForm::Absent,
        _ => GramForm::ByRows,
    }
}

/// Whether a dense matrix of this shape is solved in the dual form, if an item has a ridge and its
/// free set proves large.
pub(crate) fn suits_dual(shape: (usize, usize), options: &NnlsOptions<'_>) -> bool {
    options.method == NnlsMethod::Auto && estimate(shape, false, options).suits_dual()
}

/// The size of the free set from which the dual form takes over. By then the active-set method has
/// cost a fair part of what the dual form will.
pub(crate) fn largest_primal_support(matrix: &Dense<'_>) -> usize {
    let m = matrix.shape().0;
    LARGE_SUPPORT.max(if matrix.gram_form == GramForm::Whole { m } else { m / 4 })
}

/// The form of the Gram matrix for a matrix that is prepared for any number of solves.
pub(crate) fn lasting_gram_form(shape: (usize, usize)) -> GramForm {
    gram_form(shape, true, &NnlsOptions::default())
}

/// Whether a matrix that was prepared for the default options serves these too.
pub(crate) fn suits(prepared: &Dense<'_>, options: &NnlsOptions<'_>) -> bool {
    let (m, n) = prepared.shape();
    !has_penalty(options) || (prepared.gram_form == GramForm::Whole && n <= WIDEST_RIDGE.max(m))
}

/// Whether each item reads its matrix in place, because a copy would cost as much as the fit.
pub(crate) fn reads_in_place(stack: &Stack<'_>, request: &Request<'_>) -> bool {
    let (m, n) = (stack.items.rows(), stack.items.columns());
    m.saturating_mul(n) > 4 * SECOND_LEVEL_CACHE
        && n <= 2 * NARROW
        && m >= TALL * n
        && (!stack.is_reused || request.weights_vary())
        && !stack.is_gram
        && stack.prepared.is_none()
        && request.options.method == NnlsMethod::Auto
        && request.options.rule.is_none()
}

/// Whether items share each matrix often enough to prepare it for them together.
pub(crate) fn is_reused(stack: &Stack<'_>, request: &Request<'_>, batch: &Batch) -> Result<bool> {
    Ok(match request.index {
        Some(_) => stack.choices()?.saturating_mul(SHARED_RUN) <= batch.len.min(LARGEST_TASK),
        None if batch.shape.is_empty() => false,
        None => stack.items.is_shared() || stack.items.repeats(0) >= SHARED_RUN,
    })
}

/// Whether the items of a batch are first tried several at a time, in SIMD lanes.
pub(crate) fn uses_lanes(stack: &Stack<'_>, request: &Request<'_>) -> bool {
    let m = stack.items.rows();
    let n = stack.items.columns();
    let widest = if m < n { NARROW_LANES } else { widest_in_lanes() };
    request.options.method == NnlsMethod::Auto
        && request.options.rule.is_none()
        && request.roughness.is_none()
        && request
            .polyhedron
            .as_ref()
            .is_none_or(|rows| !rows.has_equality && !rows.is_contradictory)
        && request.options.max_iter.is_none_or(|limit| limit > TIGHT_ITERATION_LIMIT)
        && (1..=widest).contains(&n)
        && (1..=LONGEST_IN_LANES).contains(&m)
        && (stack.is_reused || m * n <= LARGEST_OWN_IN_LANES)
}

/// The n at which lanes take as long as one item at a time, for columns that are far from
/// dependent. Their time grows as n³ over the number of lanes.
fn widest_in_lanes() -> usize {
    (20 + 4 * simd::lanes()).min(WIDE_LANES)
}

/// For a matrix of n columns, the least squared sine of the angle between a column and its
/// neighbours at which lanes are faster, unless they always are. It rises geometrically with n.
pub(crate) fn least_squared_sine_in_lanes(n: usize) -> Option<f64> {
    /// The sine at [`NARROW_LANES`], and at the widest matrix in lanes.
    const RANGE: [f64; 2] = [3e-4, 0.1];
    (n > NARROW_LANES).then(|| {
        let share = (n - NARROW_LANES) as f64 / (widest_in_lanes() - NARROW_LANES) as f64;
        RANGE[0] * (RANGE[1] / RANGE[0]).powf(share)
    })
}

/// The sizes of the free set at which the active-set method on n columns is given up: the first if
/// the free columns are far from spanning the others, and the second in any case. With a Gram matrix
/// that is offered by rows, the whole of it is then formed. Otherwise pivoting takes over.
pub(crate) fn limits_of_active_set(n: usize, is_by_rows: bool) -> [usize; 2] {
    if is_by_rows {
        [TRIAL_ROWS, 2 * LARGE_SUPPORT]
    } else if n <= WIDEST_ACTIVE_SET {
        [usize::MAX; 2]
    } else {
        [LARGE_SUPPORT, WIDEST_ACTIVE_SET]
    }
}

/// The number of items in one task. With an `index`, items are sorted by matrix within a task, so
/// there it must be large.
pub(crate) fn task_size(
    route: &Route<'_>,
    request: &Request<'_>,
    batch: &Batch,
    in_lanes: bool,
) -> Result<usize> {
    let (m, n) = route.shape();
    let work = (m + 16).saturating_mul(n + 4);
    let work =
        if request.options.rule.is_some() { work.saturating_mul(SOLVES_FOR_A_RULE) } else { work };
    // A general row of `subject_to` may send every item from the lanes to the dual method, whose
    // factors each task computes afresh.
    let has_rows = request.polyhedron.as_ref().is_some_and(|rows| !rows.general.is_empty());
    let size = batch.task_size(match (has_rows, in_lanes) {
        (true, _) => work.saturating_mul(SOLVES_UNDER_ROWS),
        (false, true) => work / LANE_SAVING,
        (false, false) => work,
    });
    let least = if has_rows { ITEMS_FOR_EACH_CHOICE.min(batch.len / FEWEST_TASKS) } else { 0 };
    let size = size.max(least);
    let (Route::Dense(stack), Some(_)) = (route, &request.index) else { return Ok(size) };
    let wanted = stack.choices()?.saturating_mul(ITEMS_FOR_EACH_CHOICE);
    Ok(size.max(wanted.min(LARGEST_TASK).min(batch.len / FEWEST_TASKS)))
}

/// Whether the trial fits of a ridge rule may come from the Gram matrix, without a certificate of
/// optimality.
pub(crate) fn trusts_trials(matrix: &Dense<'_>, options: &NnlsOptions<'_>) -> bool {
    options.method == NnlsMethod::Auto && matrix.has_gram() && matrix.scales.len() <= NARROW
}

/// The most general rows of `subject_to` that the bordered method takes.
pub(crate) const MOST_BORDERED_ROWS: usize = 16;
/// The number of general rows up to which it takes any problem.
const FEW_ROWS: usize = 4;

/// Whether the bordered method is to take the violated ones of this many general rows. The dual
/// method is faster for more than a few, unless many variables are `fixed` on a bound, each of which
/// costs it a step.
pub(crate) fn borders(rows: usize, fixed: impl FnOnce() -> usize) -> bool {
    rows <= FEW_ROWS || fixed() >= MOST_BORDERED_ROWS
}

/// The most iterations of the bordered method on n variables: a small share of [`dense_limit`].
pub(crate) fn bordered_limit(n: usize) -> usize {
    2 * MOST_BORDERED_ROWS + 4 * n
}

/// Whether an item goes to the dual method without a fit that ignores the general rows. That fit
/// would hardly meet an equality, and without bounds it is the dual method's first step, whose
/// factors a batch shares.
pub(crate) fn starts_with_dual(
    request: &Request<'_>,
    polyhedron: &Polyhedron<'_>,
    has_finite_bound: bool,
) -> bool {
    !polyhedron.general.is_empty()
        && !has_finite_bound
        && (polyhedron.has_equality || request.b.is_batch())
}

/// The most iterations for one item with a dense matrix. `n` counts its variables and constraints.
pub(crate) fn dense_limit(rows: usize, n: usize, options: &NnlsOptions<'_>) -> usize {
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
