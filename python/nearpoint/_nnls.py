"""Nonnegative least squares."""

from typing import Any, Literal, TypeAlias, get_args

from numpy.typing import ArrayLike

from . import _core
from ._convert import FloatArray, NanPolicy, RealArray, as_integer, as_limit, as_real, frozen_copy
from ._result import Result
from ._stored import State, Stored

Method: TypeAlias = Literal["auto", "active-set", "pivoting", "orthogonal"]


class NNLSResult(Result):
    """The solution of a least-squares problem, or of a batch of them.

    `optimality` is the largest violation of the KKT conditions by an entry g_j of Aᵀ(Ax − b),
    divided by ‖a_j‖(‖b‖ + Σ‖a_k‖|x_k|). It is at most 1e-12 where `converged`.

    Attributes:
        x: The coefficients, with exact zeros.
        rnorm: ‖Ax − b‖.
    """

    x: FloatArray
    rnorm: Any


def nnls(
    A: ArrayLike,
    b: ArrayLike,
    *,
    axis: int = -1,
    method: Method = "auto",
    max_iter: int | None = None,
    nan_policy: NanPolicy = "raise",
) -> NNLSResult:
    """Minimise ‖Ax − b‖ over x ≥ 0.

    Args:
        A: A matrix (m, n) of any rank, or a stack (..., m, n).
        b: Right-hand sides. Their other axes broadcast with the leading axes of `A`.
        axis: The axis of `b` that has length m; `x` has length n there.
        method: "auto", "active-set" (Lawson and Hanson), "pivoting" (block principal) or
            "orthogonal" (Li and Zhang; needs full column rank).
        max_iter: The most iterations for one item; by default set from the size.
        nan_policy: "propagate" skips items that hold NaN or masked values.

    >>> nnls([[1, 1], [0, 1]], [1, 2]).x
    array([0. , 1.5])
    """
    options = (method, as_integer("axis", axis), as_limit(max_iter), nan_policy)
    fields = _core.nnls(as_real("A", A, nan_policy), as_real("b", b, nan_policy), options)
    return NNLSResult._from_core(fields, "nnls")


class NNLS(Stored):
    """A matrix checked and prepared once, for any number of solves.

    The arguments are those of `nnls`. A stack of matrices is kept, and prepared anew by each solve.

    >>> NNLS([[1, 1], [0, 1]]).solve([[1, 2], [3, 1]]).x
    array([[0. , 1.5],
           [2. , 1. ]])
    """

    _A: RealArray
    _method: Method
    _prepared: _core.Nnls | None

    def __init__(self, A: ArrayLike, *, method: Method = "auto") -> None:
        if method not in get_args(Method):
            raise ValueError(f"method must be one of {get_args(Method)}, but is {method!r}")
        matrix = frozen_copy(as_real("A", A))
        prepared = None if matrix.ndim > 2 else _core.Nnls(matrix)
        self.__dict__.update(_A=matrix, _method=method, _prepared=prepared)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of A."""
        return self._A.shape

    def solve(
        self,
        b: ArrayLike,
        *,
        axis: int = -1,
        max_iter: int | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> NNLSResult:
        """Minimise ‖Ax − b‖ over x ≥ 0, as `nnls` does."""
        options = (self._method, as_integer("axis", axis), as_limit(max_iter), nan_policy)
        rhs = as_real("b", b, nan_policy)
        if self._prepared is None:
            return NNLSResult._from_core(_core.nnls(self._A, rhs, options), "NNLS.solve")
        return NNLSResult._from_core(self._prepared.solve(rhs, options), "NNLS.solve")

    def _state(self) -> State:
        return {"A": self._A, "method": self._method}

    def __repr__(self) -> str:
        return f"NNLS(shape={self.shape}, method={self._method!r})"
