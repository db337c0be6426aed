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
    as_float,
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
    rnorm = Number("‖Ax − b‖.")


class GramResult(Result[Kind]):
    """The result of `nnls_gram`: as `NNLSResult`, but ‖b‖ and so `rnorm` are not known."""

    x = Array("The coefficients, with exact zeros.")


Each = TypeVar("Each")
Vector = TypeVar("Vector")


class Options(TypedDict, Generic[Each, Vector], total=False):
    """The options of `nnls` and its kin. `Each` is a number for each item."""

    axis: Annotated[int, Option(-1, integer)]
    total: Annotated[float | None, Option(None, number)]
    ridge: Annotated[Each, Option(0.0, per_item)]
    x0: Annotated[Vector | None, Option(None, vectors("columns"))]
    method: Annotated[Method, Option("auto", as_given)]
    tol: Annotated[float, Option(1e-12, number)]
    max_iter: Annotated[int | None, Option(None, count)]
    nan_policy: Annotated[NanPolicy, Option("raise", as_given)]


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
    """Minimise ‖Ax − b‖² + ridge·‖x‖² over x ≥ 0.

    Args:
        A: A matrix (m, n) of any rank: dense, sparse or a LinearOperator; or a stack (..., m, n).
        b: Right-hand sides. Their other axes broadcast with the leading axes of `A`.
        axis: The axis of `b` that has length m; `x` has length n there.
        total: Asks for sum(x) = total.
        ridge: One value, or one for each item.
        x0: A start, laid out like x. It changes only the time.
        method: "auto", "active-set" (Lawson and Hanson), "pivoting" (block principal) or
            "orthogonal" (Li and Zhang; needs full column rank).
        tol: The `optimality` at which a large sparse matrix or an operator may stop.
        max_iter: The most iterations for one item; by default set from the size.
        nan_policy: "propagate" skips items that hold NaN or masked values.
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
    policy = options.get("nan_policy", "raise")
    A = as_matrix("A", A, policy, labels, _MATRIX)
    b = as_real("b", b, policy, labels, _ROWS, options.get("axis", -1))
    solve = watched(progress, "nnls", _core.nnls) if progress else _core.nnls
    return solve(A, b, _OPTIONS.read(options, labels) if options else {})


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
    """Minimise ‖Ax − b‖² + ridge·‖x‖² over lower ≤ x ≤ upper.

    Each bound is a scalar or has shape (..., n), and may be infinite or equal to the other. The
    remaining arguments are those of `nnls`.

    >>> bvls(np.eye(2), [3, -3], [0, -np.inf], 1).x
    array([ 1., -3.])
    """
    labels: Labels = {}
    policy = options.get("nan_policy", "raise")
    A = as_matrix("A", A, policy, labels, _MATRIX)
    b = as_real("b", b, policy, labels, _ROWS, options.get("axis", -1))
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
        total: float | None = None,
        ridge: ArrayLike = 0.0,
        method: Method = "auto",
    ) -> None:
        if method not in get_args(Method):
            raise ValueError(f"method must be one of {get_args(Method)}, but is {method!r}")
        labels: Labels = {}
        total = None if total is None else as_float("total", total)
        matrix = as_matrix("A", A, "raise", labels, _MATRIX)
        ridge = as_real("ridge", ridge, "raise", labels)
        for name, value in [("total", total or 0), ("ridge", ridge.min(initial=0))]:
            if not value >= 0:
                raise ValueError(f"{name} must not be negative or NaN, but has {value}")
        if isinstance(matrix, np.ndarray):
            matrix = frozen_copy(matrix)
        shape = matrix[0] if isinstance(matrix, tuple) else matrix.shape
        plain = len(shape) <= 2 and not is_operator(A)
        kept = {
            "total": total,
            "ridge": frozen_copy(ridge) if ridge.ndim else float(ridge),
            "method": method,
        }
        self.__dict__.update(
            _arguments={"A": A if is_operator(A) else matrix, **kept},
            _settings=_OPTIONS.read(kept, {}),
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
        policy = options.get("nan_policy", "raise")
        b = as_real("b", b, policy, labels, _ROWS, options.get("axis", -1))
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
