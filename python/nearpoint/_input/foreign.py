"""Extracts the numbers from other libraries' arrays, keeping their masks and warning of units.

`np.asarray` alone would silently drop both. The libraries include SciPy, pandas, xarray, dask,
PyTorch and JAX, and any whose arrays have a `mask`, `unit` or `units` attribute.
"""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .columns import from_arrow, from_polars
from .notices import warn_of_input

# The scalar types that carry no mask, unit or labels.
_PLAIN_SCALARS = (int, float, np.generic)


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Whether `value` is an instance of one of the `classes` of `module`, without importing it.

    If the module has not been imported, no instance can exist.
    """
    library = sys.modules.get(module)
    return isinstance(value, tuple(getattr(library, name, ()) for name in classes))


def is_sparse(value: object) -> bool:
    """Whether `value` is one of SciPy's sparse matrices or arrays."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def is_plain(kind: type) -> bool:
    """Whether this type carries no mask, unit or labels, so that `np.asarray` loses nothing."""
    return kind is np.ndarray or issubclass(kind, _PLAIN_SCALARS)


def is_real(dtype: np.dtype[Any]) -> bool:
    """Whether the dtype is of real numbers.

    The types of ml_dtypes, such as JAX's bfloat16, have the kind of raw bytes but fit in float32.
    """
    return dtype.kind in "biuf" or bool(np.can_cast(dtype, np.float32))


def require_real(name: str, dtype: np.dtype[Any]) -> None:
    if not is_real(dtype):
        raise TypeError(f"{name} must hold real numbers, but has dtype {dtype}")


def sparse_as_float(name: str, matrix: Any) -> Any:
    """Return a sparse matrix in coordinate format with float64 entries.

    The entries are converted first, so that any duplicates are later summed in float64.
    """
    require_real(name, matrix.dtype)
    entries = matrix.tocoo()
    coordinates = entries.coords if hasattr(entries, "coords") else (entries.row, entries.col)
    return type(entries)((entries.data.astype(np.float64), coordinates), shape=entries.shape)


def ndim_of(name: str, value: Any) -> int:
    """Return the number of axes of an argument that has not been read yet."""
    if hasattr(value, "ndim"):
        return int(value.ndim)
    if isinstance(value, list | tuple):
        return 1 + (ndim_of(name, value[0]) if value else 0)
    return _unwrap(name, value, []).ndim


def computed(value: Any) -> Any:
    """Evaluate a dask collection other than a DataArray, and return anything else as it is.

    `compute` keeps the collection's mask and labels, which `np.asarray` would lose.
    """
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
    """Return the plain or masked array inside `value`, and append any unit to `units`."""
    if isinstance(value, list | tuple):
        return _stack(name, value, units)
    if is_plain(type(value)):
        return np.asarray(value)
    if is_sparse(value):
        return np.asarray(sparse_as_float(name, value).toarray())
    # xarray and pandas expose coordinates and columns as attributes, and one may be called "unit"
    # or "mask". So they are handled before those attributes are looked for.
    if is_instance(value, "xarray", "DataArray", "Variable"):
        return _unwrap(name, value.data, units)
    if is_instance(value, "pandas", "DataFrame", "Series"):
        return _from_pandas(value)
    if is_instance(value, "polars", "DataFrame", "Series"):
        return from_polars(name, value)
    if is_instance(value, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a LazyFrame; call its collect() first")
    if is_instance(value, "pyarrow", "Table", "RecordBatch", "Array", "ChunkedArray"):
        return from_arrow(name, value)
    if is_instance(value, "torch", "Tensor"):
        return _from_torch(name, value)
    if is_instance(value, "jax.core", "Tracer"):
        raise TypeError(
            f"{name} is traced by JAX, so it has no values to read; under jit, grad or vmap, use "
            "the layers of nearpoint.jax, whose sets must be built from constants"
        )
    if (loaded := computed(value)) is not value:
        return _unwrap(name, loaded, units)
    if unit := _unit_of(value):
        units.append(unit)
    if hasattr(value, "units") and hasattr(type(value), "magnitude"):
        return _unwrap(name, value.magnitude, units)
    return _with_mask(value, _converted(name, np.asanyarray, value))


def _unit_of(value: Any) -> str:
    """Return the name of a quantity's unit, or "" if it has none or is dimensionless.

    An attribute that is only a string, as in data read from a file, does not count as a unit.
    """
    if isinstance(value, np.ma.MaskedArray) and not hasattr(value, "unit"):
        value = value.data
    for attribute in "unit", "units":
        unit = getattr(value, attribute, None)
        if unit is not None and not isinstance(unit, str | bytes):
            text = str(unit)
            return "" if text.endswith("dimensionless") else text
    return ""


def _with_mask(value: object, array: NDArray[Any]) -> NDArray[Any]:
    """Return `array`, masked by the `mask` attribute of `value` if it has one."""
    if isinstance(array, np.ma.MaskedArray):
        return array
    # A netCDF variable has `mask = True` to say that masking is on, so only arrays count.
    mask = getattr(value, "mask", None)
    if not isinstance(mask, np.ndarray | np.bool_):
        return np.asarray(array)
    return np.ma.array(np.asarray(array), mask=np.broadcast_to(mask, array.shape))


def _stack(name: str, entries: Any, units: list[str]) -> NDArray[Any]:
    """Stack the entries of a list. NumPy alone would drop their masks and units."""
    if is_plain_sequence(entries):
        return _converted(name, np.asarray, entries)
    parts = [_unwrap(name, entry, units) for entry in entries]
    return _converted(name, np.ma.stack, parts)


def is_plain_sequence(entries: Any) -> bool:
    """Whether a list, which may be nested, holds only plain numbers and NumPy arrays."""
    kinds = set(map(type, entries))
    if kinds and kinds <= {list, tuple}:
        return all(map(is_plain_sequence, entries))
    return all(map(is_plain, kinds))


def _converted(name: str, convert: Any, value: object) -> NDArray[Any]:
    """Return `convert(value)`, naming the argument in the error if it is ragged."""
    try:
        array: NDArray[Any] = convert(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    return array


def _from_torch(name: str, tensor: Any) -> NDArray[Any]:
    """Convert a tensor, unless that would cut it off from its gradient."""
    if tensor.requires_grad and sys.modules["torch"].is_grad_enabled():
        raise TypeError(
            f"{name} is a tensor that requires grad, and reading it here would cut its gradient; "
            "use the layers of nearpoint.torch, or detach it if no gradient is wanted"
        )
    # NumPy has neither bfloat16 nor float8.
    is_short = tensor.is_floating_point() and tensor.element_size() < 4
    try:
        return np.asarray(tensor.float() if is_short else tensor)
    except RuntimeError as error:
        raise TypeError(
            f"{name} is a tensor whose values cannot be read ({error}); under vmap, jvp or export, "
            "use the layers of nearpoint.torch"
        ) from error


def _from_pandas(table: Any) -> NDArray[Any]:
    """Convert a DataFrame or Series, with NaN for missing values.

    Nullable or mixed numeric columns are converted one by one, because `np.asarray` would make a
    Python object of every entry.
    """
    dtypes = set(table.dtypes) if table.ndim == 2 else {table.dtype}
    native = len(dtypes) <= 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes)
    if native or any(dtype.kind not in "biuf" for dtype in dtypes):
        return np.asarray(table)
    # float32 stays float32, because the core's test of symmetry is looser for that type.
    single = all(dtype.kind == "f" and getattr(dtype, "itemsize", 8) == 4 for dtype in dtypes)
    float_type = np.float32 if single else np.float64
    if table.ndim == 1:
        return np.asarray(table.to_numpy(float_type, na_value=np.nan))
    columns = np.empty(table.shape[::-1], float_type)
    for out, (_, column) in zip(columns, table.items(), strict=True):
        native_column = isinstance(column.dtype, np.dtype)
        out[:] = (
            column.to_numpy() if native_column else column.to_numpy(float_type, na_value=np.nan)
        )
    return columns.T
