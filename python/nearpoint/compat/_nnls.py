"""Nonnegative least squares, min ‖Ax − b‖ over x ≥ 0, with the interface of SciPy's `nnls`."""

from __future__ import annotations

import warnings

import numpy as np

from .. import _core
from .._input import FloatArray, Labels, RealArray, as_integer, as_real
from .._typing import ArrayLike, Integer


class _Unset:
    """The default of an argument for which any value, even None, is deprecated."""

    def __repr__(self) -> str:
        return "<unset>"


_UNSET = _Unset()


def nnls(
    A: ArrayLike, b: ArrayLike, maxiter: Integer | None = None, *, atol: object = _UNSET
) -> tuple[FloatArray, float]:
    """Return x ≥ 0 that minimises ‖Ax − b‖, and that norm, as `scipy.optimize.nnls` does.

    Where several x are optimal, it returns SciPy's. `b` is a vector or a single column.
    RuntimeError means that `maxiter` was not enough. As in SciPy, `atol` is deprecated and has no
    effect.

    >>> from nearpoint.compat import nnls
    >>> nnls([[1, 0], [0, 1]], [2, -1])
    (array([2., 0.]), 1.0)
    """
    if atol is not _UNSET:
        message = "Arguments {'atol'} are deprecated, and have no effect"
        warnings.warn(message, DeprecationWarning, stacklevel=2)
    labels: Labels = {}
    A = as_real("A", A, "raise", labels, ("rows", "columns"))
    b = as_real("b", b, "raise", labels, ("rows",), axis=0)
    limit = max(as_integer("maxiter", maxiter), 0) if maxiter else None
    try:
        fit = _core.lawson_hanson(A, b[:, 0] if b.shape[1:] == (1,) else b, limit)
    except ValueError as error:
        raise ValueError(_scipy_error_message(A, b) or str(error)) from None
    if fit["status"]:
        raise RuntimeError("Maximum number of iterations reached.")
    return fit["x"], fit["rnorm"]


def _scipy_error_message(A: RealArray, b: RealArray) -> str | None:
    """Return the message with which SciPy would reject these arguments, or None.

    The wording is SciPy's exactly, because existing callers match it.
    """
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        return "array must not contain infs or NaNs"
    if A.ndim != 2:
        return f"Expected a 2D array, but the shape of A is {A.shape}"
    if b.ndim == 0 or b.shape[1:] not in ((), (1,)):
        return f"Expected a 1D array,(or 2D with one column), but the, shape of b is {b.shape}"
    if len(b) != len(A):
        return (
            f"Incompatible dimensions. The first dimension of A is {len(A)},"
            f" while the shape of b is {(len(b),)}"
        )
    return None
