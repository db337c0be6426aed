"""Least squares on cones and boxes."""

from collections.abc import Mapping
from functools import partial
from typing import (
    Annotated,
    Any,
    Generic,
    Literal,
    TypeAlias,
    TypedDict,
    TypeVar,
    Unpack,
    get_args,
    overload,
)

import numpy as np
from numpy.typing import ArrayLike

from . import _core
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
    frozen_copy,
    is_operator,
    labels_from_state,
    labels_state,
    sparse_from_state,
    sparse_state,
)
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
from ._stored import State, Stored, without_labels

Method: TypeAlias = Literal["auto", "active-set", "pivoting", "orthogonal"]
_MATRIX = ("rows", "columns")
_ROWS = ("rows",)
_COLUMNS = ("columns",)


class NNLSResult(Result[Kind]):
    """The solution of a least-squares problem, or of a batch of them.

    `optimality` is the largest violation of the KKT conditions by an entry g_j of Aᵀ(Ax − b),
    divided by ‖a_j‖(‖b‖ + Σ‖a_k‖|x_k|). Where `converged` it is at most 1e-12, or a looser `tol`.
    """

    x = Array("The coefficients, with exact zeros.")
    rnorm = Number("‖Ax − b‖, with the weights.")


class GramResult(Result[Kind]):
    """The result of `nnls_gram`: as `NNLSResult`, but ‖b‖ and so `rnorm` are not known."""

    x = Array("The coefficients, with exact zeros.")


def _index(name: str, value: Any, call: Call) -> Any:
    """Floats are let through where they may be integers with gaps."""
    index = as_real(name, value, call.nan_policy, call.labels)
    is_float = index.dtype.kind == "f" and call.nan_policy == "raise" and index.size
    if is_float or (index.dtype == np.uint8 and np.asarray(value).dtype == bool):
        raise TypeError(f"index must hold integers, but holds {np.asarray(value).dtype}")
    return index


Each = TypeVar("Each")
Vector = TypeVar("Vector")


class Options(TypedDict, Generic[Each, Vector], total=False):
    """The options of `nnls` and its kin. `Each` is a number for each item."""

    axis: Annotated[int, Option(-1, integer)]
    weights: Annotated[Vector | None, Option(None, vectors("rows"))]
    index: Annotated[Each | None, Option(None, _index)]
    total: Annotated[Each | None, Option(None, per_item)]
    ridge: Annotated[Each, Option(0.0, per_item)]
    x0: Annotated[Vector | None, Option(None, vectors("columns"))]
    method: Annotated[Method, Option("auto", as_given)]
    tol: Annotated[float, Option(1e-12, number)]
    max_iter: Annotated[int | None, Option(None, count)]
    nan_policy: Annotated[Literal[NanPolicy, "omit"], Option("raise", as_given)]


_OPTIONS = Keywords(Options)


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
@_OPTIONS.shown
def nnls(A: Any, b: Any, *, progress: bool = False, **options: Any) -> Any:
    """Minimise Σw(Ax − b)² + ridge·‖x‖² over x ≥ 0.

    Args:
        A: A matrix (m, n) of any rank: dense, sparse or a LinearOperator; or a stack (..., m, n).
        b: Right-hand sides. Their other axes broadcast with the leading axes of `A`.
        axis: The axis of `b` that has length m; `x` has length n there.
        weights: w ≥ 0, usually 1/σ²: one vector, or laid out like `b`. Where w is 0, `b` may hold
            anything.
        index: For a stack (k, m, n), the matrix that each item uses.
        total: Asks for sum(x) = total: one value, or one for each item.
        ridge: One value, or one for each item.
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
    return NNLSResult._from_core(nnls_fields(A, b, options, progress), "nnls")


def nnls_fields(
    A: MatrixLike, b: ArrayLike, options: Mapping[str, Any], progress: bool = False
) -> Fields:
    """The fields of the result of `nnls`, without a warning."""
    labels: Labels = {}
    if not options and not progress:
        return _core.nnls(
            as_matrix("A", A, "raise", labels, _MATRIX), as_real("b", b, "raise", labels, _ROWS), {}
        )
    A = _read_matrix("A", A, _MATRIX, options, labels)
    b = _read_b(b, options, labels)
    return watched(progress, "nnls", _core.nnls)(A, b, _OPTIONS.read(options, labels))


def _read_matrix(
    name: str, A: Any, roles: tuple[str, ...], options: Mapping[str, Any], labels: Labels
) -> Any:
    """The axis that an index chooses along is no axis of the batch."""
    if options.get("index") is not None:
        roles = ("choices", *roles)
    return as_matrix(name, A, options.get("nan_policy", "raise"), labels, roles)


def _read_b(b: ArrayLike, options: Mapping[str, Any], labels: Labels) -> RealArray:
    """A masked entry may have weight zero, which only the core will know."""
    is_weighted = options.get("weights") is not None
    policy = "omit" if is_weighted else options.get("nan_policy", "raise")
    return as_real("b", b, policy, labels, _ROWS, options.get("axis", -1))


@overload
def bvls(
    A: OneMatrix,
    b: OneVector,
    lower: float | OneVector,
    upper: float | OneVector,
    *,
    progress: bool = False,
    **options: Unpack[Options[float, OneVector]],
) -> NNLSResult[Single]: ...
@overload
def bvls(
    A: MatrixLike,
    b: ManyVectors,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> NNLSResult[Batch]: ...
@overload
def bvls(
    A: MatrixLike,
    b: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> NNLSResult[Either]: ...
@_OPTIONS.shown
def bvls(
    A: Any,
    b: Any,
    lower: Any,
    upper: Any,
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
    A = _read_matrix("A", A, _MATRIX, options, labels)
    b = _read_b(b, options, labels)
    lower = as_real("lower", lower, policy, labels, _COLUMNS)
    upper = as_real("upper", upper, policy, labels, _COLUMNS)
    solve = watched(progress, "bvls", _core.bvls)
    return NNLSResult._from_core(solve(A, b, lower, upper, _OPTIONS.read(options, labels)), "bvls")


@overload
def nnls_gram(
    AtA: OneMatrix,
    Atb: OneVector,
    *,
    progress: bool = False,
    **options: Unpack[Options[float, OneVector]],
) -> GramResult[Single]: ...
@overload
def nnls_gram(
    AtA: ArrayLike,
    Atb: ManyVectors,
    *,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> GramResult[Batch]: ...
@overload
def nnls_gram(
    AtA: ArrayLike,
    Atb: ArrayLike,
    *,
    progress: bool = False,
    **options: Unpack[Options[ArrayLike, ArrayLike]],
) -> GramResult[Either]: ...
@_OPTIONS.shown
def nnls_gram(AtA: Any, Atb: Any, *, progress: bool = False, **options: Any) -> Any:
    """Solve as `nnls` does from AᵀA, which may be singular, and Aᵀb.

    >>> nnls_gram([[1, 1], [1, 2]], [1, 3]).x
    array([0. , 1.5])
    """
    labels: Labels = {}
    policy = options.get("nan_policy", "raise")
    AtA = as_real("AtA", AtA, policy, labels, _COLUMNS * 2)
    Atb = as_real("Atb", Atb, policy, labels, _COLUMNS, options.get("axis", -1))
    solve = watched(progress, "nnls_gram", _core.nnls_gram)
    return GramResult._from_core(solve(AtA, Atb, _OPTIONS.read(options, labels)), "nnls_gram")


def _kept(name: str, value: Any) -> Any:
    """An option that a solver keeps, checked as far as it can be without a right-hand side."""
    if not isinstance(value, np.ndarray | float):
        return value
    least = np.min(value, initial=0)
    if not least >= 0:
        raise ValueError(f"{name} must not be negative or NaN, but has {least}")
    return frozen_copy(np.asarray(value)) if np.ndim(value) else float(value)


class NNLS(Stored):
    """A matrix checked and prepared once, for any number of solves.

    The arguments are those of `nnls`. A stack or an operator is kept, and prepared by each solve.

    >>> NNLS([[1, 1], [0, 1]]).solve([[1, 2], [3, 1]]).x
    array([[0. , 1.5],
           [2. , 1. ]])
    """

    _migrations = (without_labels,)

    _arguments: State
    _settings: dict[str, Any]
    _labels: Labels
    _shape: tuple[int, ...]
    _matrix: Matrix
    _prepared: _core.Nnls | None

    def __init__(
        self,
        A: MatrixLike,
        *,
        weights: ArrayLike | None = None,
        total: ArrayLike | None = None,
        ridge: ArrayLike = 0.0,
        method: Method = "auto",
    ) -> None:
        if method not in get_args(Method):
            raise ValueError(f"method must be one of {get_args(Method)}, but is {method!r}")
        labels: Labels = {}
        matrix = as_matrix("A", A, "raise", labels, _MATRIX)
        given = {"weights": weights, "total": total, "ridge": ridge, "method": method}
        settings = {k: _kept(k, v) for k, v in _OPTIONS.read(given, labels).items()}
        if isinstance(matrix, np.ndarray):
            matrix = frozen_copy(matrix)
        shape = matrix[0] if isinstance(matrix, tuple) else matrix.shape
        plain = len(shape) <= 2 and not is_operator(A)
        self.__dict__.update(
            _arguments={"A": A if is_operator(A) else matrix, **given, **settings},
            _settings=settings,
            _labels=labels,
            _shape=shape,
            _matrix=matrix,
            _prepared=_core.Nnls(matrix) if plain else None,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of A."""
        return self._shape

    @_OPTIONS.shown
    def solve(
        self,
        b: ArrayLike,
        *,
        progress: bool = False,
        **options: Unpack[Options[ArrayLike, ArrayLike]],
    ) -> NNLSResult[Either]:
        """Solve as `nnls` does. An option given here overrides the constructor's."""
        labels = dict(self._labels)
        if options.get("index") is not None:
            labels.pop(-1, None)
        b = _read_b(b, self._settings | options, labels)
        settings = self._settings
        if options:
            settings = {k: v for k, v in settings.items() if k not in options}
            settings |= _OPTIONS.read(options, labels)
        solve = self._prepared.solve if self._prepared else partial(_core.nnls, self._matrix)
        fields = watched(progress, "nnls", solve)(b, settings)
        return NNLSResult._from_core(fields, "NNLS.solve")

    def _state(self) -> State:
        A = self._arguments["A"]
        matrix = sparse_state(A) if isinstance(A, _core.Sparse) else A
        return self._arguments | {"A": matrix, "labels": labels_state(self._labels)}

    def _restore(self, state: State) -> None:
        A = state["A"]
        labels = labels_from_state(state.pop("labels"))
        super()._restore(state | {"A": sparse_from_state(A) if type(A) is dict else A})
        self.__dict__["_labels"] = labels

    def __repr__(self) -> str:
        own = self._arguments
        options = f"total={own['total']}, ridge={own['ridge']}, method={own['method']!r}"
        return f"NNLS(shape={self.shape}, {options})"
