"""Labelled arrays, lazy where they are backed by dask."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from . import _nnls
from ._convert import as_real
from ._extras import require
from ._result import Status

__all__ = ["nnls"]

_xarray = require("xarray", "nearpoint.xarray", "xarray")


def nnls(A: Any, b: Any, dim: Hashable, *, ridge: Any = 0.0, **options: Any) -> Any:
    """Solve `nearpoint.nnls` along the dimension `dim` of the DataArray `b`.

    Args:
        A: A DataArray with `dim`, one dimension of its own for the coefficients, and any others
            of `b`; or a plain (m, n) matrix, whose columns get the dimension "component".
        b: The right-hand sides. If backed by dask the result is lazy, a task for each chunk.
        dim: The dimension of length m. Its labels must be the same in `A` and `b`, in any order.
        ridge: A number, or a DataArray over other dimensions of `b`.
        **options: `total`, `method`, `max_iter` and `nan_policy`.

    Returns:
        A Dataset of `coefficients`, `rnorm` and `status`.
    """
    if not isinstance(b, _xarray.DataArray):
        raise TypeError(f"b must be a DataArray, but is a {type(b).__name__}")
    if unknown := options.keys() - {"total", "method", "max_iter", "nan_policy"}:
        raise TypeError(f"unknown option {min(unknown)!r}")
    if not isinstance(A, _xarray.DataArray):
        A = _xarray.DataArray(as_real("A", A), dims=(dim, "component"))
    for name, array in ("A", A), ("b", b):
        if dim not in array.dims:
            raise ValueError(f"{name} has dimensions {array.dims}, and not {dim!r}")
    own = [name for name in A.dims if name not in b.dims]
    if len(own) != 1:
        raise ValueError(f"A must have exactly one dimension that b lacks, but has {tuple(own)}")
    A = _in_order_of(A, b, dim)
    coefficients, rnorm, status = _xarray.apply_ufunc(
        _solve,
        _whole(A, dim, own[0]),
        _whole(b, dim),
        ridge,
        kwargs=options,
        input_core_dims=[[dim, own[0]], [dim], []],
        output_core_dims=[own, [], []],
        dask="parallelized",
        output_dtypes=[float, float, np.uint8],
        keep_attrs="drop_conflicts",
    )
    coefficients.attrs, rnorm.attrs = {}, {}
    status.attrs = {
        "flag_values": [int(kind) for kind in Status],
        "flag_meanings": " ".join(Status.__members__),
    }
    return _xarray.Dataset({"coefficients": coefficients, "rnorm": rnorm, "status": status})


def _in_order_of(A: Any, b: Any, dim: Hashable) -> Any:
    if A.sizes[dim] != b.sizes[dim]:
        raise ValueError(f"{dim!r} has length {A.sizes[dim]} in A, but {b.sizes[dim]} in b")
    if dim not in A.indexes or dim not in b.indexes or A.indexes[dim].equals(b.indexes[dim]):
        return A
    if set(A.indexes[dim]) != set(b.indexes[dim]):
        raise ValueError(f"A and b have different labels along {dim!r}")
    return A.sel({dim: b.indexes[dim]})


def _whole(array: Any, *dims: Hashable) -> Any:
    return array if array.chunks is None else array.chunk(dict.fromkeys(dims, -1))


def _solve(A: Any, b: Any, ridge: Any, **options: Any) -> tuple[Any, Any, Any]:
    fit = _nnls.nnls(A, b, ridge=ridge, **options)
    return np.array(fit.x), np.array(fit.rnorm), np.array(fit.status, np.uint8)
