"""Least squares on cones and boxes."""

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
from ._progress import watched
from ._result import Array, Batch, Either, Fields, Kind, Number, Result, Single
from ._rules import RidgeRule
from ._stored import State

Method: TypeAlias = Literal["auto", "active-set", "pivoting", "orthogonal"]
MATRIX = ("rows", "columns")
_ROWS = ("rows",)
_COLUMNS = ("columns",)


def _without_ridge(state: State) -> State:
    """The migration from format 1, which did not keep the ridge."""
    shape = np.shape(state["status"])
    return state | {"ridge": np.full(shape, np.nan) if shape else np.nan}


def _without_multipliers(state: State) -> State:
    """The migration from format 2, which had no `subject_to`."""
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
    """Floats are let through where they may be integers with gaps."""
    index = as_real(name, value, call.nan_policy, call.labels)
    is_float = index.dtype.kind == "f" and call.nan_policy == "raise" and index.size
    if is_float or (index.dtype == np.uint8 and np.asarray(value).dtype == bool):
        raise TypeError(f"index must hold integers, but holds {np.asarray(value).dtype}")
    return index


def _ridge(name: str, value: Any, call: Call) -> Any:
    return value._for_core(call) if isinstance(value, RidgeRule) else per_item(name, value, call)


def _smoothing(name: str, value: Any, call: Call) -> Any:
    if is_operator(value):
        raise TypeError("smoothing must be a dense or sparse matrix, not an operator")
    return as_matrix(name, value, "raise", call.labels, ("penalties", "columns"))


def _polyhedron(name: str, value: Any, call: Call) -> _core.Rows:
    members_of(value, name)
    labels: Labels = {"x": call.labels["columns"]} if "columns" in call.labels else {}
    rows: _core.Rows = value._in_order(labels)._set.linear_rows(call.unknowns)
    return rows


def shape_of(A: Matrix) -> tuple[int, ...]:
    return A[0] if isinstance(A, tuple) else A.shape


def unknowns(A: Matrix) -> int:
    shape = shape_of(A)
    return shape[-1] if shape else 0


Each = TypeVar("Each")
Vector = TypeVar("Vector")


class Options(TypedDict, Generic[Each, Vector], total=False):
    """The options of `nnls` and its kin. `Each` is a number for each item."""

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
@OPTIONS.shown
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
    # One small problem is worth sparing the readers. The core refuses a dtype that needs them.
    if not (options or progress) and type(A) is type(b) is np.ndarray:
        try:
            return NNLSResult._from_core(_core.nnls(A, b, options), "nnls")
        except TypeError:
            pass
    return NNLSResult._from_core(nnls_fields(A, b, options, progress), "nnls")


def nnls_fields(
    A: MatrixLike, b: ArrayLike, options: Mapping[str, Any], progress: bool = False
) -> Fields:
    """The fields of the result of `nnls`, without a warning."""
    labels: Labels = {}
    A = _read_matrix("A", A, MATRIX, options, labels)
    b = read_b(b, options, labels)
    return watched(progress, "nnls", _core.nnls)(A, b, OPTIONS.read(options, labels, unknowns(A)))


def _read_matrix(
    name: str, A: Any, roles: tuple[str, ...], options: Mapping[str, Any], labels: Labels
) -> Any:
    """The axis that an index chooses along is no axis of the batch."""
    if options.get("index") is not None:
        roles = ("choices", *roles)
    return as_matrix(name, A, options.get("nan_policy", "raise"), labels, roles)


def read_b(b: ArrayLike, options: Mapping[str, Any], labels: Labels) -> RealArray:
    """A masked entry may have weight zero, which only the core will know."""
    is_weighted = options.get("weights") is not None
    policy = "omit" if is_weighted else options.get("nan_policy", "raise")
    return as_real("b", b, policy, labels, _ROWS, options.get("axis", -1))


def _read_bounds(
    lower: Any, upper: Any, b: RealArray, policy: str, labels: Labels
) -> tuple[RealArray, RealArray]:
    """SciPy takes both bounds as one pair, which here would be a valid `lower`."""
    least = as_real("lower", lower, policy, labels, _COLUMNS)
    if upper is np.inf and least.shape[:1] == (2,) and np.all(least[0] <= least[1]):
        is_batch_of_two = least.ndim == 2 and 2 not in b.shape[:-1]
        if isinstance(lower, tuple) or is_batch_of_two:
            warn_of_input(
                "lower looks like a pair (lower, upper), but is read as lower bounds alone; pass "
                "the two separately, or give upper=[inf] if they are meant that way"
            )
    return least, as_real("upper", upper, policy, labels, _COLUMNS)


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
@OPTIONS.shown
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
    solve = watched(progress, "bvls", _core.bvls)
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
@OPTIONS.shown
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
    solve = watched(progress, "nnls_gram", _core.nnls_gram)
    fields = solve(AtA, Atb, bounds, OPTIONS.read(options, labels, unknowns(AtA)))
    return GramResult._from_core(fields, "nnls_gram")
