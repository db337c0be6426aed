"""Least squares on cones and boxes."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._input import (
    FloatArray,
    Labels,
    Matrix,
    MatrixLike,
    NanPolicy,
    as_float,
    as_integer,
    as_limit,
    as_matrix,
    as_real,
    frozen_copy,
    is_operator,
    labels_from_state,
    labels_state,
    sparse_from_state,
    sparse_state,
)
from ._progress import watched
from ._result import Result
from ._stored import State, Stored, without_labels

Method: TypeAlias = Literal["auto", "active-set", "pivoting", "orthogonal"]
_TOL = 1e-12
_MATRIX = ("rows", "columns")
_ROWS = ("rows",)
_COLUMNS = ("columns",)


class NNLSResult(Result):
    """The solution of a least-squares problem, or of a batch of them.

    `optimality` is the largest violation of the KKT conditions by an entry g_j of Aᵀ(Ax − b),
    divided by ‖a_j‖(‖b‖ + Σ‖a_k‖|x_k|). Where `converged` it is at most 1e-12, or a looser `tol`.

    Attributes:
        x: The coefficients, with exact zeros.
        rnorm: ‖Ax − b‖.
    """

    x: FloatArray
    rnorm: Any


class GramResult(Result):
    """The result of `nnls_gram`: as `NNLSResult`, but ‖b‖ and so `rnorm` are not known.

    Attributes:
        x: The coefficients, with exact zeros.
    """

    x: FloatArray


def nnls(
    A: MatrixLike,
    b: ArrayLike,
    *,
    axis: int = -1,
    total: float | None = None,
    ridge: ArrayLike = 0.0,
    x0: ArrayLike | None = None,
    method: Method = "auto",
    tol: float = _TOL,
    max_iter: int | None = None,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> NNLSResult:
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
    labels: Labels = {}
    A = as_matrix("A", A, nan_policy, labels, _MATRIX)
    b = as_real("b", b, nan_policy, labels, _ROWS, axis)
    options = _options(axis, total, ridge, x0, method, tol, max_iter, nan_policy, labels)
    solve = watched(progress, "nnls", _core.nnls) if progress else _core.nnls
    fields = solve(A, b, options)
    return NNLSResult._from_core(fields, "nnls")


def quiet_nnls(
    A: MatrixLike,
    b: ArrayLike,
    ridge: ArrayLike,
    total: float | None = None,
    method: Method = "auto",
    max_iter: int | None = None,
    nan_policy: NanPolicy = "raise",
) -> tuple[Any, ...]:
    """The fields of the result of `nnls`, without a warning."""
    options = _options(-1, total, ridge, None, method, _TOL, max_iter, nan_policy, {})
    return _core.nnls(as_matrix("A", A, nan_policy), as_real("b", b, nan_policy), options)


def bvls(
    A: MatrixLike,
    b: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    axis: int = -1,
    ridge: ArrayLike = 0.0,
    x0: ArrayLike | None = None,
    tol: float = _TOL,
    max_iter: int | None = None,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> NNLSResult:
    """Minimise ‖Ax − b‖² + ridge·‖x‖² over lower ≤ x ≤ upper.

    Each bound is a scalar or has shape (..., n), and may be infinite or equal to the other. The
    remaining arguments are those of `nnls`.

    >>> bvls(np.eye(2), [3, -3], [0, -np.inf], 1).x
    array([ 1., -3.])
    """
    labels: Labels = {}
    A = as_matrix("A", A, nan_policy, labels, _MATRIX)
    b = as_real("b", b, nan_policy, labels, _ROWS, axis)
    lower = as_real("lower", lower, nan_policy, labels, _COLUMNS)
    upper = as_real("upper", upper, nan_policy, labels, _COLUMNS)
    options = _options(axis, None, ridge, x0, "auto", tol, max_iter, nan_policy, labels)
    fields = watched(progress, "bvls", _core.bvls)(A, b, lower, upper, options)
    return NNLSResult._from_core(fields, "bvls")


def nnls_gram(
    AtA: ArrayLike,
    Atb: ArrayLike,
    *,
    axis: int = -1,
    total: float | None = None,
    ridge: ArrayLike = 0.0,
    x0: ArrayLike | None = None,
    max_iter: int | None = None,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> GramResult:
    """Solve as `nnls` does from AᵀA, which may be singular, and Aᵀb.

    >>> nnls_gram([[1, 1], [1, 2]], [1, 3]).x
    array([0. , 1.5])
    """
    labels: Labels = {}
    AtA = as_real("AtA", AtA, nan_policy, labels, _COLUMNS * 2)
    Atb = as_real("Atb", Atb, nan_policy, labels, _COLUMNS, axis)
    options = _options(axis, total, ridge, x0, "auto", _TOL, max_iter, nan_policy, labels)
    fields = watched(progress, "nnls_gram", _core.nnls_gram)(AtA, Atb, options)
    return GramResult._from_core(fields, "nnls_gram")


class NNLS(Stored):
    """A matrix checked and prepared once, for any number of solves.

    The arguments are those of `nnls`. A stack or an operator is kept, and prepared by each solve.

    >>> NNLS([[1, 1], [0, 1]]).solve([[1, 2], [3, 1]]).x
    array([[0. , 1.5],
           [2. , 1. ]])
    """

    _migrations = (without_labels,)

    _arguments: State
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
        self.__dict__.update(
            _arguments={
                "A": A if is_operator(A) else matrix,
                "total": total,
                "ridge": frozen_copy(ridge) if ridge.ndim else float(ridge),
                "method": method,
            },
            _labels=labels,
            _shape=shape,
            _matrix=matrix,
            _prepared=_core.Nnls(matrix) if plain else None,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of A."""
        return self._shape

    def solve(
        self,
        b: ArrayLike,
        *,
        axis: int = -1,
        x0: ArrayLike | None = None,
        tol: float = _TOL,
        max_iter: int | None = None,
        nan_policy: NanPolicy = "raise",
        progress: bool = False,
    ) -> NNLSResult:
        """Solve as `nnls` does."""
        own = self._arguments
        labels = dict(self._labels)
        rhs = as_real("b", b, nan_policy, labels, _ROWS, axis)
        options = _options(
            axis, own["total"], own["ridge"], x0, own["method"], tol, max_iter, nan_policy, labels
        )
        if self._prepared is None:
            return NNLSResult._from_core(
                watched(progress, "nnls", _core.nnls)(self._matrix, rhs, options), "NNLS.solve"
            )
        return NNLSResult._from_core(
            watched(progress, "nnls", self._prepared.solve)(rhs, options), "NNLS.solve"
        )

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


def _options(
    axis: int,
    total: Any,
    ridge: Any,
    x0: Any,
    method: str,
    tol: float,
    max_iter: int | None,
    nan_policy: str,
    labels: Labels,
) -> tuple[Any, ...]:
    extras = None
    if not (total is None and x0 is None and tol is _TOL and type(ridge) is float and ridge == 0):
        extras = (
            None if total is None else as_float("total", total),
            as_real("ridge", ridge, nan_policy, labels),
            None if x0 is None else as_real("x0", x0, nan_policy, labels, _COLUMNS, axis),
            as_float("tol", tol),
        )
    elif max_iter is None and axis == -1 and type(axis) is int:
        return method, axis, None, nan_policy, None
    return method, as_integer("axis", axis), as_limit(max_iter), nan_policy, extras
