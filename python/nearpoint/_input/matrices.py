"""Reads matrix arguments: dense, sparse, or operators that are known only by Ax and Aᵀx."""

from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .. import _core
from .arrays import FloatArray, Product, RealArray, as_real, checked_product
from .foreign import is_sparse, require_real, sparse_as_float
from .labels import Labels

# An array, a SciPy sparse matrix or LinearOperator, or a function; SciPy's types are not imported.
MatrixLike: TypeAlias = Any
# What the core takes. An operator is the tuple (shape, x ↦ Ax, x ↦ Aᵀx).
Matrix: TypeAlias = RealArray | _core.Sparse | tuple[tuple[int, int], Product, Product]
_DOUBLE = np.dtype(np.float64)


def is_operator(value: object) -> bool:
    """Whether `value` has the interface of SciPy's LinearOperator."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def as_matrix(
    name: str,
    value: Any,
    nan_policy: str = "raise",
    labels: Labels | None = None,
    core: tuple[str, ...] = (),
    order: int | None = None,
) -> Matrix:
    """Read a matrix for the core. A dense one is read by `as_real`, with the same arguments.

    If `order` is given, a function v ↦ Av is accepted as a symmetric matrix of that order.
    """
    if type(value) is np.ndarray:
        return value if value.dtype is _DOUBLE and value.flags.aligned else as_real(name, value)
    if isinstance(value, _core.Sparse):
        return value
    if is_sparse(value) and value.ndim == 2:
        return as_sparse(name, value)
    if is_operator(value):
        rows, columns = value.shape
        forward = checked_product(name, value.matvec, (rows,))
        return (
            (rows, columns),
            forward,
            checked_product(name, partial(_adjoint, name, value), (columns,)),
        )
    if callable(value) and order is not None:
        product = checked_product(name, value, (order,))
        return (order, order), product, product
    return as_real(name, value, nan_policy, labels, core)


def _adjoint(name: str, operator: Any, v: FloatArray) -> Any:
    """Return Aᵀv, or raise a TypeError if the operator does not define it."""
    try:
        return operator.rmatvec(v)
    except NotImplementedError as error:
        raise TypeError(f"{name} needs an rmatvec, the product with its transpose") from error


def as_sparse(name: str, matrix: Any) -> _core.Sparse:
    """Copy a SciPy sparse matrix to the core, in compressed sparse row format."""
    require_real(name, matrix.dtype)
    # float32 is kept, unless there may be duplicate entries, which must be summed in float64.
    single = matrix.dtype == np.float32 and getattr(matrix, "has_canonical_format", True)
    if matrix.dtype != np.float64 and not single:
        matrix = sparse_as_float(name, matrix)
    rows = matrix.tocsr()
    index = np.int32 if rows.indptr.dtype == rows.indices.dtype == np.int32 else np.int64
    count = rows.indptr[-1]
    structure = (
        np.require(rows.indptr, index, ["C", "A"]),
        np.require(rows.indices[:count], index, ["C", "A"]),
    )
    return _core.Sparse(rows.shape, structure, np.require(rows.data[:count], None, ["C", "A"]))


def diagonal_matrix(diagonal: RealArray) -> _core.Sparse:
    """Return diag(diagonal) as a sparse matrix."""
    n = len(diagonal)
    positions = np.arange(n + 1, dtype=np.int64)
    return _core.Sparse((n, n), (positions, positions[:n]), np.require(diagonal, "f8", ["C", "A"]))


def sparse_state(matrix: _core.Sparse) -> dict[str, Any]:
    """Convert a sparse matrix to a dict of plain arrays, so that a pickle needs no SciPy."""
    return dict(zip(("shape", "indptr", "indices", "data"), matrix.parts(), strict=True))


def sparse_from_state(state: dict[str, Any]) -> _core.Sparse:
    """Invert `sparse_state`."""
    structure = (
        np.require(state["indptr"], "i8", ["C", "A"]),
        np.require(state["indices"], "i8", ["C", "A"]),
    )
    data = np.require(state["data"], "f8", ["C", "A"])
    # The core's test of symmetry is looser for float32. Values that fit that type exactly are
    # passed in it, so that a matrix that was accepted as float32 is accepted again.
    with np.errstate(over="ignore"):
        single = data.astype(np.float32)
    return _core.Sparse(state["shape"], structure, single if (single == data).all() else data)


def plain_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return a constructor's arguments for pickling, with each sparse matrix as a dict."""
    return {k: sparse_state(v) if isinstance(v, _core.Sparse) else v for k, v in arguments.items()}


def arguments_from_plain(state: dict[str, Any]) -> dict[str, Any]:
    """Invert `plain_arguments`."""
    return {k: sparse_from_state(v) if type(v) is dict else v for k, v in state.items()}
