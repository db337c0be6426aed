"""Nonnegative least squares on xarray's labelled arrays, lazily where they are backed by dask.

`nnls` minimises ‖Ax − b‖ over x ≥ 0 along one named dimension of b, for every position along the
others. `xarray.apply_ufunc` hands each chunk to the solver as plain NumPy arrays.
"""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from . import _nnls
from ._convex import ConvexSet
from ._extras import require
from ._input import as_real, is_sparse, reordering
from ._input.labels import axes_of, xarray_axis
from ._result import Status, warn_if_not_converged
from ._rules import Discrepancy, RidgeRule

__all__ = ["nnls"]

_xarray = require("xarray", "nearpoint.xarray", "xarray")
# The options that are the same for all items.
_OPTIONS = {"smoothing", "subject_to", "method", "max_iter", "nan_policy"}
# The options that may differ from item to item, and so are chunked along with b. The last is not an
# option itself, but the argument of `Discrepancy`.
_ARRAYS = ("weights", "index", "total", "ridge", "l1", "rnorm")


def nnls(A: Any, b: Any, dim: Hashable, **options: Any) -> Any:
    """Solve `nearpoint.nnls` along the dimension `dim` of the DataArray `b`.

    Args:
        A: A DataArray with `dim`, one dimension of its own for the coefficients, and any others
            of `b`; or an (m, n) matrix or DataFrame, whose columns get the dimension "component".
            With `index` it has two of its own, and the first is the one chosen along.
        b: The right-hand sides. If backed by dask the result is lazy, a task for each chunk.
        dim: The dimension of length m. Its labels must be the same in `A` and `b`, in any order.
        **options: `index`, `total`, `ridge` and `l1`, each a number or a DataArray over other
            dimensions of `b`; a rule as `ridge`; `weights`, a vector or a DataArray over any
            dimensions of `b`; `smoothing`, `subject_to`, `method`, `max_iter` and `nan_policy`.

    Returns:
        A Dataset of `coefficients`, `rnorm` and `status`, and of `ridge` if a rule chose it.
    """
    if not isinstance(b, _xarray.DataArray):
        raise TypeError(f"b must be a DataArray, but is a {type(b).__name__}")
    if unknown := options.keys() - _OPTIONS - set(_ARRAYS[:-1]):
        raise TypeError(f"unknown option {min(unknown)!r}")
    _require_dimension("b", b, dim)
    policy = options.get("nan_policy", "raise")
    given = {name: options.pop(name, None) for name in _ARRAYS}
    rule = given["ridge"] if isinstance(given["ridge"], RidgeRule) else None
    if rule is not None:
        options["ridge"] = given.pop("ridge")
        given["rnorm"] = rule.rnorm if isinstance(rule, Discrepancy) else None
    arrays = {k: _per_item(k, v, b, dim, policy) for k, v in given.items() if v is not None}
    A, own = _matrix(A, b, dim, policy, is_indexed="index" in arrays)
    _align_with_columns(options, xarray_axis("A", A, own[-1]))
    batch = [name for name in b.dims if name != dim]
    matrix_dims = [*own[:-1], dim, own[-1]]
    coefficients, rnorm, ridge, status = _xarray.apply_ufunc(
        _solve,
        _in_one_chunk(b, dim),
        _in_one_chunk(A, *matrix_dims),
        *arrays.values(),
        *(_xarray.Variable(name, np.arange(b.sizes[name])) for name in batch),
        kwargs={
            "names": list(arrays),
            "dims": b.dims,
            "dim": dim,
            "lazy": b.chunks is not None,
            "options": options,
        },
        input_core_dims=[
            [dim],
            matrix_dims,
            *([dim] if name == "weights" else [] for name in arrays),
            *([] for _ in batch),
        ],
        output_core_dims=[own[-1:], [], [], []],
        dask="parallelized",
        output_dtypes=[float, float, float, np.uint8],
        keep_attrs="drop_conflicts",
    )
    coefficients.attrs = {}
    rnorm.attrs = {}
    ridge.attrs = {}
    status.attrs = {
        "flag_values": np.array(list(Status), np.uint8),
        "flag_meanings": " ".join(Status.__members__),
    }
    found = _xarray.Dataset({"coefficients": coefficients, "rnorm": rnorm, "status": status})
    if rule is not None:
        found["ridge"] = ridge
    return found.transpose(*(name for name in A.dims if name in batch), ..., own[-1])


def _matrix(
    A: Any, b: Any, dim: Hashable, policy: str, is_indexed: bool
) -> tuple[Any, list[Hashable]]:
    """Return A as a DataArray in the order of b's labels, and the dimensions of A that b lacks."""
    if isinstance(A, _xarray.DataArray):
        _require_dimension("A", A, dim)
        A = _in_order_of(b, "A", A)
    else:
        A = _labelled_matrix(A, b, dim, policy, ["choice"] * is_indexed)
    own = [name for name in A.dims if name not in b.dims]
    if len(own) != 1 + is_indexed:
        wanted = "two dimensions" if is_indexed else "one dimension"
        raise ValueError(f"A must have exactly {wanted} that b lacks, but has {tuple(own)}")
    if A.sizes[dim] != b.sizes[dim]:
        raise ValueError(f"{dim!r} has length {A.sizes[dim]} in A, but {b.sizes[dim]} in b")
    return A, own


def _align_with_columns(options: dict[str, Any], columns: Any) -> None:
    """Put `smoothing` and `subject_to` in the order of the columns of A, within `options`.

    This must happen before chunking, because chunks reach the solver without their labels.
    """
    if options.get("smoothing") is not None and not is_sparse(options["smoothing"]):
        roles = "penalties", "columns"
        options["smoothing"] = as_real(
            "smoothing", options["smoothing"], "raise", {"columns": columns}, roles
        )
    if isinstance(options.get("subject_to"), ConvexSet):
        options["subject_to"] = options["subject_to"]._in_order({"x": columns})


def _per_item(name: str, value: Any, b: Any, dim: Hashable, policy: str) -> Any:
    """Put an option in the order of b's labels. Weights also become a DataArray along `dim`."""
    is_labelled = isinstance(value, _xarray.DataArray)
    if name != "weights":
        return _in_order_of(b, name, value) if is_labelled else value
    if not is_labelled:
        value = as_real(name, value, policy, {"rows": xarray_axis("b", b, dim)}, ("rows",))
        if value.shape not in (b.shape, (b.sizes[dim],)):
            raise ValueError(
                f"weights must lie along {dim!r} or be shaped like b, but has shape {value.shape}"
            )
        value = _xarray.DataArray(value, dims=[dim] if value.ndim == 1 else b.dims)
    value = _in_order_of(b, name, value)
    return _in_one_chunk(
        value if dim in value.dims else value.expand_dims({dim: b.sizes[dim]}), dim
    )


def _require_dimension(name: str, array: Any, dim: Hashable) -> None:
    if dim not in array.dims:
        raise ValueError(f"{name} has dimensions {array.dims}, and not {dim!r}")


def _labelled_matrix(A: Any, b: Any, dim: Hashable, nan_policy: str, leading: list[str]) -> Any:
    """Make a matrix or DataFrame a DataArray with the dimensions (*leading, dim, "component")."""
    labels: Any = {"rows": xarray_axis("b", b, dim)}
    matrix = as_real("A", A, nan_policy, labels, ("rows", "columns"))
    columns = axes_of("A", A).get(-1)
    names = {} if columns is None else {"component": np.asarray(columns.lists[0][1])}
    return _xarray.DataArray(matrix, dims=(*leading, dim, "component"), coords=names)


def _in_order_of(b: Any, name: str, array: Any) -> Any:
    """Reorder `array` to follow b's labels along each dimension that has the same length in both.

    If both have an index and the two differ, the indexes give the order. Otherwise any other
    coordinate along that dimension may.
    """
    for dim in array.dims:
        if array.sizes[dim] != b.sizes.get(dim):
            continue
        indexed = dim in array.indexes and dim in b.indexes
        if indexed and not array.indexes[dim].equals(b.indexes[dim]):
            if set(array.indexes[dim]) != set(b.indexes[dim]):
                raise ValueError(f"{name} and b have different labels along {dim!r}")
            array = array.sel({dim: b.indexes[dim]})
            continue
        order = reordering(xarray_axis(name, array, dim), xarray_axis("b", b, dim))
        if order is not None:
            array = array.isel({dim: order})
            array = array.drop_vars(dim) if indexed else array
    return array


def _in_one_chunk(array: Any, *dims: Hashable) -> Any:
    """Rechunk a dask array so that each of `dims` lies in one chunk."""
    return array if array.chunks is None else array.chunk(dict.fromkeys(dims, -1))


def _solve(
    b: Any,
    A: Any,
    *others: Any,
    names: list[str],
    dims: tuple[Hashable, ...],
    dim: Hashable,
    lazy: bool,
    options: dict[str, Any],
) -> tuple[Any, ...]:
    """Solve one chunk, and return its x, rnorm, ridge and status.

    `others` holds the values of the options `names`, and then, for each batch dimension, the
    positions of the chunk's items in the whole of b.
    """
    positions = others[len(names) :]
    if "index" in names:
        A = A.reshape(A.shape[-3:])
    options = options | dict(zip(names, others, strict=False))
    if "rnorm" in options:
        options["ridge"] = Discrepancy(options.pop("rnorm"))
    try:
        fields = _nnls.nnls_fields(A, b, options)
    except ValueError as error:
        raise ValueError(_with_global_index(str(error), positions, dims.index(dim), lazy)) from None
    status = fields["status"]
    warn_if_not_converged("nnls, within one chunk," if lazy else "nnls", status, stacklevel=2)
    return (
        fields["x"],
        np.asarray(fields["rnorm"]),
        np.asarray(fields["ridge"]),
        np.array(status, np.uint8),
    )


def _with_global_index(message: str, positions: tuple[Any, ...], row_axis: int, lazy: bool) -> str:
    """Rewrite an index "b[…]" in an error message from one into the chunk to one into all of b.

    In the chunk, the dimension of length m comes last. In b it is at `row_axis`.
    """
    found = re.search(r"\bb\[([\d, ]+)\]", message)
    if found is None:
        return f"{message} (within one chunk)" if lazy and "[" in message else message
    *within, row = map(int, found[1].split(","))
    index = [int(position.flat[k]) for position, k in zip(positions, within, strict=False)]
    index.insert(row_axis, row)
    return message.replace(found[0], f"b{index}")
