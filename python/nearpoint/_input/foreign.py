"""The numbers inside other libraries' arrays, with their masks and units."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .notices import warn_of_input

# What NumPy converts without losing anything.
_BARE = (int, float, np.generic)


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Nobody can hold a library's object without having imported that library."""
    library = sys.modules.get(module)
    return isinstance(value, tuple(getattr(library, name, ()) for name in classes))


def is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def is_bare(kind: type) -> bool:
    return kind is np.ndarray or issubclass(kind, _BARE)


def require_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but has dtype {dtype}")


def sparse_as_float(name: str, matrix: Any) -> Any:
    """Widen first, so that duplicate entries are summed in float64."""
    require_real(name, matrix.dtype)
    entries = matrix.tocoo()
    coordinates = entries.coords if hasattr(entries, "coords") else (entries.row, entries.col)
    return type(entries)((entries.data.astype(np.float64), coordinates), shape=entries.shape)


def computed(value: Any) -> Any:
    """A lazy collection loses its mask and labels in `np.asarray`, but not in `compute`."""
    lazy = hasattr(type(value), "__dask_graph__") and not is_instance(value, "xarray", "DataArray")
    return value.compute() if lazy and value.__dask_graph__() is not None else value


def numbers_of(name: str, value: object) -> NDArray[Any]:
    """Return a plain array, or one of NumPy's masked arrays. Warns if `value` has a unit."""
    units: list[str] = []
    array = _unwrap(name, value, units)
    if units:
        warn_of_input(
            f"{name} is in units of {units[0]}, which are ignored; "
            "convert all arguments to consistent units and pass their values"
        )
    return array


def _unwrap(name: str, value: Any, units: list[str]) -> NDArray[Any]:
    if isinstance(value, list | tuple):
        return _stack(name, value, units)
    if is_bare(type(value)):
        return np.asarray(value)
    if is_sparse(value):
        return np.asarray(sparse_as_float(name, value).toarray())
    # These offer their columns and coordinates as attributes, which may be called anything.
    if is_instance(value, "xarray", "DataArray", "Variable"):
        return _unwrap(name, value.data, units)
    if is_instance(value, "pandas", "DataFrame", "Series"):
        return _from_pandas(value)
    if (loaded := computed(value)) is not value:
        return _unwrap(name, loaded, units)
    if unit := _unit_of(value):
        units.append(unit)
    if hasattr(value, "units") and hasattr(type(value), "magnitude"):
        return _unwrap(name, value.magnitude, units)
    return _with_mask(value, _converted(name, np.asanyarray, value))


def _unit_of(value: Any) -> str:
    """The name of a quantity's unit. Text in an attribute, as files have it, is not one."""
    if isinstance(value, np.ma.MaskedArray) and not hasattr(value, "unit"):
        value = value.data
    for attribute in "unit", "units":
        unit = getattr(value, attribute, None)
        if unit is not None and not isinstance(unit, str | bytes):
            text = str(unit)
            return "" if text.endswith("dimensionless") else text
    return ""


def _with_mask(value: object, array: NDArray[Any]) -> NDArray[Any]:
    if isinstance(array, np.ma.MaskedArray):
        return array
    # A netCDF variable has `mask = True` to say that masking is on, so only arrays count.
    mask = getattr(value, "mask", None)
    if not isinstance(mask, np.ndarray | np.bool_):
        return np.asarray(array)
    return np.ma.array(np.asarray(array), mask=np.broadcast_to(mask, array.shape))


def _stack(name: str, entries: Any, units: list[str]) -> NDArray[Any]:
    """NumPy keeps no mask or unit of a list's entries."""
    if is_bare_sequence(entries):
        return _converted(name, np.asarray, entries)
    parts = [_unwrap(name, entry, units) for entry in entries]
    return _converted(name, np.ma.stack, parts)


def is_bare_sequence(entries: Any) -> bool:
    kinds = set(map(type, entries))
    if kinds and kinds <= {list, tuple}:
        return all(map(is_bare_sequence, entries))
    return all(map(is_bare, kinds))


def _converted(name: str, convert: Any, value: object) -> NDArray[Any]:
    try:
        array: NDArray[Any] = convert(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    return array


def _from_pandas(table: Any) -> NDArray[Any]:
    """Nullable or mixed columns would pass through Python objects in `np.asarray`."""
    dtypes = set(table.dtypes) if table.ndim == 2 else {table.dtype}
    native = len(dtypes) <= 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes)
    if native or any(dtype.kind not in "biuf" for dtype in dtypes):
        return np.asarray(table)
    # Single precision keeps its allowance for asymmetry.
    single = all(dtype.kind == "f" and getattr(dtype, "itemsize", 8) == 4 for dtype in dtypes)
    wide = np.float32 if single else np.float64
    if table.ndim == 1:
        return np.asarray(table.to_numpy(wide, na_value=np.nan))
    columns = np.empty(table.shape[::-1], wide)
    for out, (_, column) in zip(columns, table.items(), strict=True):
        native_column = isinstance(column.dtype, np.dtype)
        out[:] = column.to_numpy() if native_column else column.to_numpy(wide, na_value=np.nan)
    return columns.T
