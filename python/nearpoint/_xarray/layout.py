"""Gives the array arguments of a call named dimensions, in the order of the labels of A and b.

An axis of one item has a *role*, as in `_input.labels`: "rows" for the dimension that is solved
along, "columns" for the coefficients, and "choices" for the matrices that `index` chooses from.
Arrays that dask backs stay lazy.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._extras import require
from .._input import Labels, as_real, reordering
from .._input.foreign import is_instance, ndim_of
from .._input.labels import Order, axes_of, holds_labelled_entries, permutation, xarray_axis
from .._input.options import Call, Reader

xarray = require("xarray", "nearpoint.xarray", "xarray")


class Layout:
    """A and b as DataArrays, and the dimension that has each role."""

    def __init__(self, A: Any, b: Any, dim: Hashable, options: Mapping[str, Any]) -> None:
        if not isinstance(b, xarray.DataArray):
            raise TypeError(f"b must be a DataArray, but is a {type(b).__name__}")
        _require_dimension("b", b, dim)
        self.b = b
        self.batch = [name for name in b.dims if name != dim]
        self.dims: dict[str, Hashable] = {"rows": dim}
        self._nan_policy = options.get("nan_policy", "raise")
        # For each dimension, the name and the value of the first argument that has it.
        self._owners: dict[Hashable, tuple[str, Any]] = dict.fromkeys(b.dims, ("b", b))

        own_roles = ["columns"] if options.get("index") is None else ["choices", "columns"]
        self.matrix_roles = (*own_roles[:-1], "rows", "columns")
        if not isinstance(A, xarray.DataArray):
            A = self._labelled_matrix(A)
        _require_dimension("A", A, dim)
        own = [name for name in A.dims if name not in b.dims]
        if len(own) != len(own_roles):
            wanted = "one dimension" if len(own_roles) == 1 else "two dimensions"
            raise ValueError(f"A must have exactly {wanted} that b lacks, but has {tuple(own)}")
        self.dims |= zip(own_roles, own, strict=True)
        self.A = self._in_order("A", A)

    def _labelled_matrix(self, A: Any) -> Any:
        """Make a DataArray of any other matrix or stack, with "component" for its columns."""
        names = {"choices": "choice", "rows": self.dims["rows"], "columns": "component"}
        core = [names[role] for role in self.matrix_roles]
        matrix = A
        if not is_instance(A, "dask.array", "Array"):
            matrix = as_real("A", A, self._nan_policy, self._labels(A), ("rows", "columns"))
        if matrix.ndim < len(core):
            raise ValueError(f"A must have the axes {tuple(core)}, but has shape {matrix.shape}")
        array = self._named("A", matrix, [*self.batch, *core], self.batch)
        columns = axes_of("A", A).get(-1)
        if columns is None:
            return array
        return array.assign_coords(component=np.asarray(columns.lists[0][1]))

    def labelled(self, name: str, value: Any, roles: tuple[str, ...], read: Reader) -> Any:
        """Return an argument as a DataArray, unless it is one number.

        `roles` are those of the axes of its value for one item, and `read` is its reader.
        """
        core = [self.dims[role] for role in roles]
        if isinstance(value, xarray.Variable) or self._names_its_axes(value):
            value = self._from_named_axes(name, value, read)
        if isinstance(value, xarray.DataArray):
            self._check_dimensions(name, value, core)
            return self._in_order(name, value)
        # An array with a value for each row is laid out like b, unless it is a single vector.
        like_b = roles == ("rows",) and ndim_of(name, value) > 1
        dims = list(self.b.dims) if like_b else [*self.batch, *core]
        if not is_instance(value, "dask.array", "Array"):
            axis = dims.index(core[-1]) - len(dims) if core else -1
            value = read(name, value, Call(self._nan_policy, self._labels(value), axis, 0))
            if not np.ndim(value):
                return value
        return self._in_order(name, self._named(name, value, dims, dims))

    def _names_its_axes(self, value: Any) -> bool:
        """Whether this is a Series or DataFrame whose indexes are named after known dimensions."""
        is_pandas = is_instance(value, "pandas", "DataFrame", "Series")
        return is_pandas and all(index.name in self._owners for index in value.axes)

    def _from_named_axes(self, name: str, value: Any, read: Reader) -> Any:
        if isinstance(value, xarray.Variable):
            return xarray.DataArray(value)
        return xarray.DataArray(read(name, value, Call(self._nan_policy, {}, -1, 0)), value.axes)

    def _labels(self, value: Any) -> Labels:
        """Return the labels by role, if `value` has any to be matched with them.

        They are read only then, since a coordinate may be lazy.
        """
        if not (axes_of("", value) or holds_labelled_entries(value)):
            return {}
        roles: list[tuple[Any, Hashable]] = [*self.dims.items()]
        roles += enumerate(self.batch, -len(self.batch))
        return {role: xarray_axis(*self._owners[dim], dim) for role, dim in roles}

    def _named(self, name: str, array: Any, dims: list[Hashable], droppable: list[Hashable]) -> Any:
        """Give the axes of an array the last of `dims`, as broadcasting would.

        An axis of length 1 among `droppable` is dropped, because xarray does not stretch it.
        """
        if array.ndim > len(dims):
            raise ValueError(
                f"{name} must broadcast with the dimensions {tuple(dims)}, but has shape "
                f"{array.shape}; to add a dimension, pass a DataArray"
            )
        named = xarray.DataArray(array, dims=dims[len(dims) - array.ndim :])
        stretched = [
            dim
            for dim in named.dims
            if dim in droppable and named.sizes[dim] == 1 < self._size(dim)
        ]
        return named.isel(dict.fromkeys(stretched, 0))

    def _size(self, dim: Hashable) -> int:
        return int(self._owners[dim][1].sizes[dim])

    def _check_dimensions(self, name: str, array: Any, core: list[Hashable]) -> None:
        """Refuse a dimension of another role, and a vector whose dimension seems misnamed."""
        for dim in array.dims:
            if dim in self.dims.values() and dim not in core:
                raise ValueError(f"{name} must not have the dimension {dim!r}")
            if dim not in self._owners:
                for needed in core:
                    _require_dimension(name, array, needed)

    def _in_order(self, name: str, array: Any) -> Any:
        """Put each dimension in the order of the first argument that has it.

        Coordinates that such an argument has too are dropped, so that its own reach the result.
        """
        for dim in array.dims:
            owner, known = self._owners.setdefault(dim, (name, array))
            if owner == name:
                continue
            if array.sizes[dim] != known.sizes[dim]:
                raise ValueError(
                    f"{dim!r} has length {array.sizes[dim]} in {name}, "
                    f"but {known.sizes[dim]} in {owner}"
                )
            order = _order(name, array, owner, known, dim)
            array = array.drop_vars([key for key in _along(array, dim) if key in known.coords])
            if order is not None:
                # A lazy graph would have to hold the permutation, but a slice costs nothing.
                is_reversal = (np.diff(order) == -1).all()
                array = array.isel({dim: slice(None, None, -1) if is_reversal else order})
        self._owners |= {dim: (name, array) for dim in array.dims if self._owners[dim][0] == name}
        return array


def _require_dimension(name: str, array: Any, dim: Hashable) -> None:
    if dim not in array.dims:
        raise ValueError(f"{name} has dimensions {array.dims}, and not {dim!r}")


def _along(array: Any, dim: Hashable) -> list[Hashable]:
    """Return the names of the one-dimensional coordinates along `dim`."""
    return [key for key, coordinate in array.coords.items() if coordinate.dims == (dim,)]


def _is_shared(key: Hashable, array: Any, known: Any) -> bool:
    """Whether both have the same coordinate `key`. The same lazy one is not computed."""
    if key not in known.coords:
        return False
    ours, theirs = array[key].variable, known[key].variable
    return ours.dtype == theirs.dtype and bool(ours.equals(theirs))


def _order(name: str, array: Any, owner: str, known: Any, dim: Hashable) -> Order | None:
    """Return the position in `array` of each label of `known` along `dim`, or None if they agree.

    If both have an index, the two must hold the same labels, as everywhere in xarray. If those say
    nothing about the order, other coordinates may.
    """
    if dim in array.indexes and dim in known.indexes and not _is_shared(dim, array, known):
        order = permutation(np.asarray(array.indexes[dim]), np.asarray(known.indexes[dim]))
        if order is None:
            raise ValueError(f"{name} and {owner} have different labels along {dim!r}")
        if (np.diff(order) != 1).any():
            return order
    if all(_is_shared(key, array, known) for key in _along(array, dim)):
        return None
    return reordering(xarray_axis(name, array, dim), xarray_axis(owner, known, dim))
