"""Converts the columns and tables of polars and pyarrow to NumPy arrays, with NaN for null.

Each column is converted by its declared type. `np.asarray` alone would read a date beside a number
as a count of days, and would give Python objects for decimals, lists and Booleans with nulls.
"""

import importlib
import sys
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray


def from_polars(name: str, value: Any) -> NDArray[Any]:
    """Convert a DataFrame or Series. A Series of structs counts as a DataFrame."""
    polars = sys.modules["polars"]
    if isinstance(value, polars.DataFrame):
        # NumPy can view such a frame without a copy, and polars turns its nulls into NaN.
        if set(value.dtypes) in ({polars.Float64}, {polars.Float32}):
            return np.asarray(value)
        columns = (from_polars(_column(name, each.name), each) for each in value.get_columns())
        return _table(name, list(columns), len(value))
    dtype = value.dtype
    if dtype == polars.Struct:
        return from_polars(name, value.struct.unnest())
    if dtype in (polars.List, polars.Array):
        present = value.drop_nulls().cast(polars.List(dtype.inner))
        lengths = present.list.len().to_numpy()
        entries = from_polars(name, present.filter(lengths > 0).explode())
        width = dtype.size if dtype == polars.Array else None
        return _lists(name, entries, lengths, value.is_null().to_numpy(), width)
    if dtype == polars.Decimal:
        # By way of text the nearest float results, which a direct cast can miss.
        value = value.cast(polars.String).cast(polars.Float64)
    elif dtype in (polars.Boolean, polars.Null) or dtype.is_integer():
        # NumPy has no integers of 128 bits.
        is_wide = str(dtype).endswith("128")
        if is_wide and not value.null_count():
            narrow = value.cast(polars.Int64, strict=False)
            value, is_wide = (value, True) if narrow.null_count() else (narrow, False)
        if is_wide or value.null_count() or dtype == polars.Null:
            value = value.cast(polars.Float64)
    elif not (dtype.is_float() or dtype == polars.Object):
        _refuse(name, dtype)
    return np.asarray(value.to_numpy())


def from_arrow(name: str, value: Any) -> NDArray[Any]:
    """Convert a Table, RecordBatch, Array or ChunkedArray. Structs count as a Table."""
    arrow = sys.modules["pyarrow"]
    if isinstance(value, arrow.Table | arrow.RecordBatch):
        named = zip(value.schema.names, value.columns, strict=True)
        return _table(name, [from_arrow(_column(name, k), each) for k, each in named], len(value))
    if isinstance(value, arrow.ChunkedArray):
        value = value.chunk(0) if value.num_chunks == 1 else value.combine_chunks()
    dtype, types = value.type, arrow.types
    if types.is_struct(dtype):
        return from_arrow(name, arrow.table(value.flatten(), [field.name for field in dtype]))
    if types.is_dictionary(dtype):
        return from_arrow(name, value.dictionary_decode())
    if isinstance(value, getattr(arrow, "RunEndEncodedArray", ())):
        return from_arrow(name, importlib.import_module("pyarrow.compute").run_end_decode(value))
    if hasattr(value, "value_lengths") and not types.is_map(dtype):
        present = value.drop_null()
        lengths = np.asarray(present.value_lengths())
        entries = from_arrow(name, present.flatten())
        width = getattr(dtype, "list_size", None)
        return _lists(name, entries, lengths, np.asarray(value.is_null()), width)
    if types.is_decimal(dtype):
        # By way of text the nearest float results, which a direct cast can miss.
        value = value.cast("string").cast("float64")
    elif types.is_null(dtype) or (types.is_boolean(dtype) and value.null_count):
        value = value.cast("float64")
    elif not (types.is_integer(dtype) or types.is_floating(dtype) or types.is_boolean(dtype)):
        _refuse(name, dtype)
    return np.asarray(value)


def _column(name: str, key: str) -> str:
    """Return how error messages name a column of the argument `name`."""
    return f"{name}[{key!r}]"


def _refuse(name: str, dtype: object) -> NoReturn:
    raise TypeError(f"{name} must hold real numbers, but has dtype {dtype}")


def _table(name: str, columns: list[NDArray[Any]], rows: int) -> NDArray[Any]:
    """Put converted columns side by side."""
    if any(column.ndim != 1 for column in columns):
        raise TypeError(f"{name} must hold real numbers, but has a nested column; pass that alone")
    return np.stack(columns).T if columns else np.empty((rows, 0))


def _lists(
    name: str,
    entries: NDArray[Any],
    lengths: NDArray[Any],
    is_null: NDArray[np.bool_],
    width: int | None,
) -> NDArray[Any]:
    """Make each list of a column a row, and each null a row of NaN.

    `entries` holds the lists that are not null, end to end, and `lengths` their lengths. `width` is
    the length that the column's type fixes, if any.
    """
    width = int(lengths.max(initial=0)) if width is None else width
    if (lengths != width).any():
        raise ValueError(
            f"{name} is not a rectangular array of numbers: "
            f"it has lists of lengths {lengths.min()} and {width}"
        )
    present = entries.reshape(len(lengths), width, *entries.shape[1:])
    if not is_null.any():
        return present
    rows = np.full((len(is_null), *present.shape[1:]), np.nan, np.result_type(present, np.float32))
    rows[~is_null] = present
    return rows
