"""Nonnegative and bounded least squares.

Minimise Σw(Ax − b)² + ridge·‖Lx‖² + l1·Σx over x ≥ 0, or over lower ≤ x ≤ upper, optionally with
Σx = total and further linear constraints. A is m × n, w holds the weights of the rows, and L is the
option `smoothing`. This module reads the arguments and matches their labels. The Rust core solves,
by the method that the option `method` selects.
"""

from collections.abc import Mapping
from typing import (
    Annotated,
    Any,
    Generic,
    Literal,
    TypeAlias,
    TypedDict,
    TypeVar,
    Unpack,
    overload,
)

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._convex import ConvexSet, members_of
from ._input import (
    Labels,
    ManyVectors,
    Matrix,
    MatrixLike,
    NanPolicy,
    OneMatrix,
    OneVector,
    RealArray,
    as_matrix,
    as_real,
    is_operator,
)
from ._input.notices import warn_of_input
from ._input.options import (
    Call,
    Keywords,
    Option,
    as_given,
    count,
    integer,
    number,
    per_item,
    vectors,
)
from ._progress import with_progress
from ._result import Array, Batch, Either, Fields, Kind, Number, Result, Single
from ._rules import RidgeRule
from ._stored import State

Method: TypeAlias = Literal["auto", "active-set", "pivoting", "orthogonal"]
# The roles by which labelled axes are matched: b follows the rows of A, and x its columns.
MATRIX = ("rows", "columns")
_ROWS = ("rows",)
_COLUMNS = ("columns",)


def _without_ridge(state: State) -> State:
    """Upgrade a pickled result from format 1, which did not keep the ridge."""
    shape = np.shape(state["status"])
    return state | {"ridge": np.full(shape, np.nan) if shape else np.nan}


def _without_multipliers(state: State) -> State:
    """Upgrade a pickled result from format 2, which had no `subject_to` and so no multipliers."""
    return state | {"multipliers": np.zeros((*np.shape(state["status"]), 0))}


class NNLSResult(Result[Kind]):
    """The solution of a least-squares problem, or of a batch of them.

    `optimality` is the largest violation of the KKT conditions by an entry g_j of Aᵀ(Ax − b),
    divided by `‖a_j‖(‖b‖ + Σ‖a_k‖|x_k|)`. If `converged` it is at most 1e-12, or a looser `tol`.
    """

    _migrations = (_without_ridge, _without_multipliers)

    x = Array("The coefficients, with exact zeros.")
    rnorm = Number("‖Ax − b‖, with the weights.")
    ridge = Number("The ridge that was used.")
    multipliers = Array("One for each row of `subject_to`, positive at its upper bound.")


class GramResult(Result[Kind]):
    """The result of `nnls_gram`: as `NNLSResult`, but ‖b‖ and so `rnorm` are not known."""

    _migrations = (_without_ridge,)

    x = Array("The coefficients, with exact zeros.")
    ridge = Number("The ridge that was used.")


def _index(name: str, value: Any, call: Call) -> Any:
    """Read `index`, which must hold integers.

    Floats are accepted unless `nan_policy` is "raise", since integers with missing values arrive as
    floats with NaN.
    """
    index = as_real(name, value, call.nan_policy, call.labels)
    is_float = index.dtype.kind == "f" and call.nan_policy == "raise" and index.size
    if is_float or (index.dtype == np.uint8 and np.asarray(value).dtype == bool):
        raise TypeError(f"index must hold integers, but holds {np.asarray(value).dtype}")
    return index


def _ridge(name: str, value: Any, call: Call) -> Any:
    """Read `ridge`: a number, a number for each item, or a rule that chooses it."""
    return value._for_core(call) if isinstance(value, RidgeRule) else per_item(name, value, call)


def _smoothing(name: str, value: Any, call: Call) -> Any:
    """Read the matrix L, with its columns in the order of those of A."""
    if is_operator(value):
        raise TypeError("smoothing must be a dense or sparse matrix, not an operator")
    return as_matrix(name, value, "raise", call.labels, ("penalties", "columns"))


def _polyhedron(name: str, value: Any, call: Call) -> _core.Rows:
    """Read `subject_to` as linear constraints on x, in the order of the columns of A."""
    members_of(value, name)
    labels: Labels = {"x": call.labels["columns"]} if "columns" in call.labels else {}
    rows: _core.Rows = value._in_order(labels)._set.linear_rows(call.unknowns)
    return rows


def shape_of(A: Matrix) -> tuple[int, ...]:
    """Return the shape of a matrix. An operator is a tuple whose first entry is its shape."""
    return A[0] if isinstance(A, tuple) else A.shape


def unknowns(A: Matrix) -> int:
    """Return n, the number of columns, or 0 if A has no axes."""
    shape = shape_of(A)
    return shape[-1] if shape else 0


Each = TypeVar("Each")
Vector = TypeVar("Vector")


class Options(TypedDict, Generic[Each, Vector], total=False):
    """The options of `nnls`, `bvls`, `nnls_gram` and `NNLS.solve`.

    `Each` is the type of an option with a number for each item, and `Vector` of one with a vector.
    """

    axis: Annotated[int, Option(-1, integer)]
    weights: Annotated[Vector | None, Option(None, vectors("rows"))]
    index: Annotated[Each | None, Option(None, _index)]
    total: Annotated[Each | None, Option(None, per_item)]
    ridge: Annotated[Each | RidgeRule, Option(0.0, _ridge)]
    smoothing: Annotated[MatrixLike | None, Option(None, _smoothing)]
    l1: Annotated[Each, Option(0.0, per_item)]
    subject_to: Annotated[ConvexSet | None, Option(None, _polyhedron)]
    x0: Annotated[Vector | None, Option(None, vectors("columns"))]
    method: Annotated[Method, Option("auto", as_given)]
    tol: Annotated[float, Option(1e-12, number)]
    max_iter: Annotated[int | None, Option(None, count)]
    nan_policy: Annotated[Literal[NanPolicy, "omit"], Option("raise", as_given)]


OPTIONS = Keywords(Options)


@overload
def nnls(
    A: OneMatrix,
    b: OneVector,
    *,
    progress: bool = False,
    **options: Unpack[Options[float, OneVector]],
) -> NNLSResult[Single]: ...
@overload
def nnls(
    A: MatrixLike,
    b: ManyVectors,
    *,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> NNLSResult[Batch]: ...
@overload
def nnls(
    A: MatrixLike,
    b: ArrayLike,
    *,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> NNLSResult[Either]: ...
@OPTIONS.expand_signature
def nnls(A: Any, b: Any, *, progress: bool = False, **options: Any) -> Any:
    """Minimise Σw(Ax − b)² + ridge·‖Lx‖² + l1·Σx over x ≥ 0.

    Args:
        A: A matrix (m, n) of any rank: dense, sparse or a LinearOperator; or a stack (..., m, n).
        b: Right-hand sides. Their other axes broadcast with the leading axes of `A`.
        axis: The axis of `b` that has length m; `x` has length n there.
        weights: w ≥ 0, usually 1/σ²: one vector, or laid out like `b`. Where w is 0, `b` may hold
            anything.
        index: For a stack (k, m, n), the matrix that each item uses.
        total: Asks for sum(x) = total: one value, or one for each item.
        ridge: One value, one for each item, or a rule: `Chi2`, `Discrepancy`, `LCurve` or `GCV`.
        smoothing: L, of shape (p, n), dense or sparse; by default the identity.
        l1: One value, or one for each item.
        subject_to: A polyhedral set that x must lie in.
        x0: A start, laid out like x. It changes only the time.
        method: "auto", "active-set" (Lawson and Hanson), "pivoting" (block principal) or
            "orthogonal" (Li and Zhang; needs full column rank).
        tol: The `optimality` at which a large sparse matrix or an operator may stop.
        max_iter: The most iterations for one item; by default set from the size.
        nan_policy: "propagate" skips items that hold NaN or masked values, and "omit" gives
            their rows weight 0.
        progress: Show a tqdm bar.

    >>> nnls([[1, 1], [0, 1]], [1, 2]).x
    array([0. , 1.5])
    """
    # Reading the arguments is a noticeable cost for one small problem, so plain arrays go straight
    # to the core. It raises a TypeError if they need converting first.
    if not (options or progress) and type(A) is type(b) is np.ndarray:
        try:
            return NNLSResult._from_core(_core.nnls(A, b, options), "nnls")
        except TypeError:
            pass
    return NNLSResult._from_core(nnls_fields(A, b, options, progress), "nnls")


def nnls_fields(
    A: MatrixLike, b: ArrayLike, options: Mapping[str, Any], progress: bool = False
) -> Fields:
    """Solve as `nnls` does, and return the fields of the result without a convergence warning."""
    labels: Labels = {}
    A = _read_matrix("A", A, MATRIX, options, labels)
    b = read_b(b, options, labels)
    return with_progress(progress, "nnls", _core.nnls)(
        A, b, OPTIONS.read(options, labels, unknowns(A))
    )


def _read_matrix(
    name: str, A: Any, roles: tuple[str, ...], options: Mapping[str, Any], labels: Labels
) -> Any:
    """Read A. With `index`, its first axis lists the matrices to choose from, not a batch."""
    if options.get("index") is not None:
        roles = ("choices", *roles)
    return as_matrix(name, A, options.get("nan_policy", "raise"), labels, roles)


def read_b(b: ArrayLike, options: Mapping[str, Any], labels: Labels) -> RealArray:
    """Read the right-hand sides, in the order of the rows of A.

    With weights, a masked entry is allowed if its weight is zero. It is passed on as NaN for the
    core to check.
    """
    is_weighted = options.get("weights") is not None
    policy = "omit" if is_weighted else options.get("nan_policy", "raise")
    return as_real("b", b, policy, labels, _ROWS, options.get("axis", -1))


def _read_bounds(
    lower: Any, upper: Any, b: RealArray, policy: str, labels: Labels
) -> tuple[RealArray, RealArray]:
    """Read the bounds, and warn if `lower` looks like a pair (lower, upper).

    SciPy takes both bounds as one such pair, which here would be a valid `lower`.
    """
    lower_bounds = as_real("lower", lower, policy, labels, _COLUMNS)
    if (
        upper is np.inf
        and lower_bounds.shape[:1] == (2,)
        and np.all(lower_bounds[0] <= lower_bounds[1])
    ):
        is_batch_of_two = lower_bounds.ndim == 2 and 2 not in b.shape[:-1]
        if isinstance(lower, tuple) or is_batch_of_two:
            warn_of_input(
                "lower looks like a pair (lower, upper), but is read as lower bounds alone; pass "
                "the two separately, or give upper=[inf] if they are meant that way"
            )
    return lower_bounds, as_real("upper", upper, policy, labels, _COLUMNS)


@overload
def bvls(
    A: OneMatrix,
    b: OneVector,
    lower: float | OneVector = ...,
    upper: float | OneVector = ...,
    *,
    progress: bool = False,
    **options: Unpack[Options[float, OneVector]],
) -> NNLSResult[Single]: ...
@overload
def bvls(
    A: MatrixLike,
    b: ManyVectors,
    lower: ArrayLike = ...,
    upper: ArrayLike = ...,
    *,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> NNLSResult[Batch]: ...
@overload
def bvls(
    A: MatrixLike,
    b: ArrayLike,
    lower: ArrayLike = ...,
    upper: ArrayLike = ...,
    *,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> NNLSResult[Either]: ...
@OPTIONS.expand_signature
def bvls(
    A: Any,
    b: Any,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    *,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Minimise Σw(Ax − b)² + ridge·‖x‖² over lower ≤ x ≤ upper.

    Each bound is a scalar or has shape (..., n), and may be infinite or equal to the other. The
    remaining arguments are those of `nnls`.

    >>> bvls(np.eye(2), [3, -3], [0, -np.inf], 1).x
    array([ 1., -3.])
    """
    labels: Labels = {}
    policy = options.get("nan_policy", "raise")
    A = _read_matrix("A", A, MATRIX, options, labels)
    b = read_b(b, options, labels)
    lower, upper = _read_bounds(lower, upper, b, policy, labels)
    solve = with_progress(progress, "bvls", _core.bvls)
    fields = solve(A, b, lower, upper, OPTIONS.read(options, labels, unknowns(A)))
    return NNLSResult._from_core(fields, "bvls")


@overload
def nnls_gram(
    AtA: OneMatrix,
    Atb: OneVector,
    *,
    lower: float | OneVector | None = None,
    upper: float | OneVector | None = None,
    progress: bool = False,
    **options: Unpack[Options[float, OneVector]],
) -> GramResult[Single]: ...
@overload
def nnls_gram(
    AtA: ArrayLike,
    Atb: ManyVectors,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> GramResult[Batch]: ...
@overload
def nnls_gram(
    AtA: ArrayLike,
    Atb: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> GramResult[Either]: ...
@OPTIONS.expand_signature
def nnls_gram(
    AtA: Any,
    Atb: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Solve as `nnls` does from AᵀA, which may be singular, and Aᵀb.

    `lower` and `upper` are bounds as in `bvls`; by default 0 and infinity.

    >>> nnls_gram([[1, 1], [1, 2]], [1, 3]).x
    array([0. , 1.5])
    """
    labels: Labels = {}
    policy = options.get("nan_policy", "raise")
    AtA = as_real("AtA", AtA, policy, labels, _COLUMNS * 2)
    Atb = as_real("Atb", Atb, policy, labels, _COLUMNS, options.get("axis", -1))
    bounds = None
    if lower is not None or upper is not None:
        given = 0.0 if lower is None else lower, np.inf if upper is None else upper
        bounds = _read_bounds(*given, Atb, policy, labels)
    solve = with_progress(progress, "nnls_gram", _core.nnls_gram)
    fields = solve(AtA, Atb, bounds, OPTIONS.read(options, labels, unknowns(AtA)))
    return GramResult._from_core(fields, "nnls_gram")
