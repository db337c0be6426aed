"""Hands the arguments of a call to `xarray.apply_ufunc`, and collects the result in a Dataset."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._convex import ConvexSet
from .._input import as_real, is_operator, is_sparse
from .._input.labels import xarray_axis
from .._input.options import Option, per_item, vectors
from .._result import Status
from .._rules import RidgeRule
from .chunk import Argument, ChunkSolver, Solver
from .layout import Layout, xarray

if TYPE_CHECKING:
    from xarray import Dataset

# The fields of a result that have another name in a Dataset.
_RENAMED = {"x": "coefficients"}


def solve_along(solver: Solver, layout: Layout, given: dict[str, tuple[Any, Option]]) -> Dataset:
    """Solve every item of `layout`. `given` holds the other arguments, with their declarations."""
    shared, arrays = _split(layout, given)
    inputs = [
        (layout.b, [layout.dims["rows"]]),
        (layout.A, [layout.dims[role] for role in layout.matrix_roles]),
        *arrays.values(),
    ]
    is_lazy = any(array.chunks is not None for array, _ in inputs)
    row_axis = layout.b.dims.index(layout.dims["rows"])
    outputs = xarray.apply_ufunc(
        ChunkSolver(solver, shared, tuple(arrays), row_axis, is_lazy),
        *(_in_one_chunk(array, core) for array, core in inputs),
        *(_positions(layout.b, dim) for dim in layout.batch),
        input_core_dims=[core for _, core in inputs] + [[] for _ in layout.batch],
        output_core_dims=[[layout.dims[role] for role in each] for each in solver.fields.values()],
        dask="parallelized",
        output_dtypes=[np.uint8 if name == "status" else float for name in solver.fields],
        keep_attrs="drop_conflicts",
    )
    for output in outputs:
        output.attrs = {}
    names = (_RENAMED.get(name, name) for name in solver.fields)
    found: Dataset = xarray.Dataset(dict(zip(names, outputs, strict=True)))
    found["status"].attrs.update(
        flag_values=np.array(list(Status), np.uint8), flag_meanings=" ".join(Status.__members__)
    )
    first = (dim for dim in layout.A.dims if dim in layout.batch)
    return found.transpose(*first, ..., layout.dims["columns"])


def _split(
    layout: Layout, given: dict[str, tuple[Any, Option]]
) -> tuple[dict[str, Any], dict[Argument, tuple[Any, list[Hashable]]]]:
    """Return the arguments that all chunks share, and the arrays with their core dimensions."""
    shared = {}
    arrays = {}

    def add(name: str, part: str | None, array: Any, roles: tuple[str, ...]) -> None:
        core = [layout.dims[role] for role in roles if layout.dims[role] in array.dims]
        arrays[Argument(name, part, len(roles) - len(core))] = array, core

    for name, (value, option) in given.items():
        if value is None or option.item_axes is None:
            shared[name] = _in_order_of_columns(name, value, layout)
        elif isinstance(value, RidgeRule) and value._item_axes:
            # The rule is made anew for each chunk, so that no task holds all of its values.
            shared[name] = value._library_class()
            for part, roles in value._item_axes.items():
                read = vectors(*roles) if roles else per_item
                array = layout.labelled(part, value._arguments[part], roles, read)
                add(name, part, xarray.DataArray(array), roles)
        elif isinstance(value, RidgeRule):
            shared[name] = value
        else:
            array = layout.labelled(name, value, option.item_axes, option.read)
            if isinstance(array, xarray.DataArray):
                add(name, None, array, option.item_axes)
            else:
                shared[name] = array
    return shared, arrays


def _in_order_of_columns(name: str, value: Any, layout: Layout) -> Any:
    """Put a set or `smoothing` in the order of the columns of A, and leave anything else.

    This must happen before chunking, because chunks reach the solver without their labels.
    """
    is_dense_matrix = name == "smoothing" and not (
        value is None or is_sparse(value) or is_operator(value)
    )
    if not (is_dense_matrix or isinstance(value, ConvexSet)):
        return value
    columns = xarray_axis("A", layout.A, layout.dims["columns"])
    if is_dense_matrix:
        return as_real(name, value, "raise", {"columns": columns}, ("penalties", "columns"))
    return value._in_order({"x": columns})


def _in_one_chunk(array: Any, dims: list[Hashable]) -> Any:
    """Rechunk a dask array so that each of `dims` lies in one chunk."""
    return array if array.chunks is None else array.chunk(dict.fromkeys(dims, -1))


def _positions(b: Any, dim: Hashable) -> Any:
    """Return 0, 1, 2, … along a dimension of b. If b is lazy, the graph holds only their ranges."""
    if b.chunks is None:
        return xarray.Variable([dim], np.arange(b.sizes[dim]))
    arange = sys.modules["dask.array"].arange
    return xarray.Variable([dim], arange(b.sizes[dim], chunks=(b.chunksizes[dim],)))
