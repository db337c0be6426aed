"""Nonnegative and bounded least squares.

Minimise Σw(Ax − b)² + ridge·‖Lx‖² + l1·Σx over x ≥ 0, or over lower ≤ x ≤ upper, optionally with
Σx = total and further linear constraints. A is m × n, w holds the weights of the rows, and L is the
option `smoothing`. This module reads the arguments and matches their labels. The Rust core solves,
by the method that the option `method` selects.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np

from . import _core
from ._input import Labels, Matrix, MatrixLike, RealArray, as_matrix, as_real, warn_of_input
from ._nnls_options import COLUMNS, MATRIX, OPTIONS, ROWS, Options, OptionsOfOne
from ._progress import with_progress
from ._result import Array, Batch, Fields, Kind, Number, Result, Single
from ._stored import State
from ._typing import ArrayLike, ManyVectors, OneMatrix, OneVector, UnknownShape, Unpack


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


def shape_of(A: Matrix) -> tuple[int, ...]:
    """Return the shape of a matrix. An operator is a tuple whose first entry is its shape."""
    return A[0] if isinstance(A, tuple) else A.shape


def unknowns(A: Matrix) -> int:
    """Return n, the number of columns, or 0 if A has no axes."""
    shape = shape_of(A)
    return shape[-1] if shape else 0


@overload
def nnls(A: MatrixLike, b: UnknownShape, **options: Unpack[Options]) -> NNLSResult[Any]: ...
@overload
def nnls(A: MatrixLike, b: ManyVectors, **options: Unpack[Options]) -> NNLSResult[Batch]: ...
@overload
def nnls(A: UnknownShape, b: ArrayLike, **options: Unpack[Options]) -> NNLSResult[Any]: ...
@overload
def nnls(A: OneMatrix, b: OneVector, **options: Unpack[OptionsOfOne]) -> NNLSResult[Single]: ...
@overload
def nnls(A: MatrixLike, b: ArrayLike, **options: Unpack[Options]) -> NNLSResult[Any]: ...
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
    return as_real("b", b, policy, labels, ROWS, options.get("axis", -1))


def _read_bounds(
    lower: Any, upper: Any, b: RealArray, policy: str, labels: Labels
) -> tuple[RealArray, RealArray]:
    lower_bounds = as_real("lower", lower, policy, labels, COLUMNS)
    warn_of_pair(lower, lower_bounds, upper, b.shape[:-1])
    return lower_bounds, as_real("upper", upper, policy, labels, COLUMNS)


def warn_of_pair(lower: object, values: RealArray, upper: object, batch: Sequence[int]) -> None:
    """Warn if `lower`, which holds `values`, looks like a pair (lower, upper).

    SciPy takes both bounds as one such pair, which here would be a valid `lower`.
    """
    if upper is np.inf and values.shape[:1] == (2,) and np.all(values[0] <= values[1]):
        is_batch_of_two = values.ndim == 2 and 2 not in batch
        if isinstance(lower, tuple) or is_batch_of_two:
            warn_of_input(
                "lower looks like a pair (lower, upper), but is read as lower bounds alone; pass "
                "the two separately, or give upper=[inf] if they are meant that way"
            )


@overload
def bvls(
    A: MatrixLike,
    b: UnknownShape,
    lower: ArrayLike = ...,
    upper: ArrayLike = ...,
    **options: Unpack[Options],
) -> NNLSResult[Any]: ...
@overload
def bvls(
    A: MatrixLike,
    b: ManyVectors,
    lower: ArrayLike = ...,
    upper: ArrayLike = ...,
    **options: Unpack[Options],
) -> NNLSResult[Batch]: ...
@overload
def bvls(
    A: UnknownShape,
    b: ArrayLike,
    lower: ArrayLike = ...,
    upper: ArrayLike = ...,
    **options: Unpack[Options],
) -> NNLSResult[Any]: ...
@overload
def bvls(
    A: OneMatrix,
    b: OneVector,
    lower: float | Sequence[float] = ...,
    upper: float | Sequence[float] = ...,
    **options: Unpack[OptionsOfOne],
) -> NNLSResult[Single]: ...
@overload
def bvls(
    A: MatrixLike,
    b: ArrayLike,
    lower: ArrayLike = ...,
    upper: ArrayLike = ...,
    **options: Unpack[Options],
) -> NNLSResult[Any]: ...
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
    return NNLSResult._from_core(bvls_fields(A, b, lower, upper, options, progress), "bvls")


def bvls_fields(
    A: Any, b: Any, lower: Any, upper: Any, options: Mapping[str, Any], progress: bool = False
) -> Fields:
    """Solve as `bvls` does, and return the fields of the result without a convergence warning."""
    labels: Labels = {}
    policy = options.get("nan_policy", "raise")
    A = _read_matrix("A", A, MATRIX, options, labels)
    b = read_b(b, options, labels)
    lower, upper = _read_bounds(lower, upper, b, policy, labels)
    solve = with_progress(progress, "bvls", _core.bvls)
    return solve(A, b, lower, upper, OPTIONS.read(options, labels, unknowns(A)))


@overload
def nnls_gram(
    AtA: MatrixLike,
    Atb: UnknownShape,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    **options: Unpack[Options],
) -> GramResult[Any]: ...
@overload
def nnls_gram(
    AtA: MatrixLike,
    Atb: ManyVectors,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    **options: Unpack[Options],
) -> GramResult[Batch]: ...
@overload
def nnls_gram(
    AtA: UnknownShape,
    Atb: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    **options: Unpack[Options],
) -> GramResult[Any]: ...
@overload
def nnls_gram(
    AtA: OneMatrix,
    Atb: OneVector,
    *,
    lower: float | Sequence[float] | None = None,
    upper: float | Sequence[float] | None = None,
    **options: Unpack[OptionsOfOne],
) -> GramResult[Single]: ...
@overload
def nnls_gram(
    AtA: MatrixLike,
    Atb: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    **options: Unpack[Options],
) -> GramResult[Any]: ...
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
    AtA = as_real("AtA", AtA, policy, labels, COLUMNS * 2)
    Atb = as_real("Atb", Atb, policy, labels, COLUMNS, options.get("axis", -1))
    bounds = None
    if lower is not None or upper is not None:
        given = 0.0 if lower is None else lower, np.inf if upper is None else upper
        bounds = _read_bounds(*given, Atb, policy, labels)
    solve = with_progress(progress, "nnls_gram", _core.nnls_gram)
    fields = solve(AtA, Atb, bounds, OPTIONS.read(options, labels, unknowns(AtA)))
    return GramResult._from_core(fields, "nnls_gram")
