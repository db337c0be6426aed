"""From input as people have it to arrays that the core can read in place."""

import numbers
import operator
import sys
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
RealArray: TypeAlias = NDArray[Any]
NanPolicy: TypeAlias = Literal["raise", "propagate"]

# The core converts these block by block, so they are never copied whole.
_READABLE = frozenset(np.dtype(code) for code in "dfbhiqBHIQ")


def as_real(name: str, value: object, nan_policy: str = "raise") -> RealArray:
    """Return `value` as an aligned array of a native real dtype; masked values become NaN."""
    if type(value) is np.ndarray and value.dtype in _READABLE and value.flags.aligned:
        return value
    if is_sparse(value):
        value = sparse_as_float(name, value).toarray()
    if _has_mask(value):
        return _unmasked(name, _as_array(name, value, _stack_masked), nan_policy)
    array: RealArray = _as_array(name, value, np.asarray)
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    require_real(name, array.dtype)
    if array.dtype.kind == "b":
        return array.astype(np.uint8)
    native = array.dtype.newbyteorder("=")
    if native not in _READABLE:
        native = np.dtype(np.float32 if native.itemsize < 4 else np.float64)
    return np.require(array, native, "A")


def is_sparse(value: object) -> bool:
    # Nobody can hold a sparse matrix without having imported SciPy.
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def sparse_as_float(name: str, matrix: Any) -> Any:
    """Widen first, so that duplicate entries are summed in float64."""
    require_real(name, matrix.dtype)
    entries = matrix.tocoo()
    coordinates = entries.coords if hasattr(entries, "coords") else (entries.row, entries.col)
    return type(entries)((entries.data.astype(np.float64), coordinates), shape=entries.shape)


def as_integer(name: str, value: Any) -> int:
    if type(value) is int and -64 < value < 64:
        return value
    try:
        return max(-sys.maxsize, min(operator.index(value), sys.maxsize))
    except TypeError:
        raise TypeError(f"{name} must be an integer, but is {value!r}") from None


def as_float(name: str, value: Any) -> float:
    if type(value) is float:
        return value
    array = as_real(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {array.shape}")
    return float(array)


def as_count(name: str, value: Any, least: int = 0) -> int:
    count = as_integer(name, value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return count


def as_limit(max_iter: int | None) -> int | None:
    return None if max_iter is None else as_count("max_iter", max_iter)


def frozen_copy(array: RealArray) -> RealArray:
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def _as_array(name: str, value: object, convert: Any) -> Any:
    try:
        return convert(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None


def require_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but has dtype {dtype}")


def _has_mask(value: object) -> bool:
    if isinstance(value, list | tuple):
        kinds = set(map(type, value))
        nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in kinds)
        return nested and any(map(_has_mask, value))
    return isinstance(value, np.ma.MaskedArray)


def _stack_masked(value: object) -> Any:
    """NumPy keeps the masks of a list's entries only one level deep."""
    if isinstance(value, list | tuple) and _has_mask(value):
        return np.ma.stack([_stack_masked(entry) for entry in value])
    return np.ma.asarray(value)


def _unmasked(name: str, array: Any, nan_policy: str) -> RealArray:
    mask = np.ma.getmaskarray(array)
    data = as_real(name, np.asarray(array.filled(0)))
    if not mask.any():
        return data
    if nan_policy != "propagate":
        index = [int(i) for i in np.unravel_index(mask.argmax(), mask.shape)]
        raise ValueError(f"{name} must have no masked values, but {name}{index} is masked")
    return np.where(mask, np.float32(np.nan), data)


def _from_objects(name: str, array: NDArray[np.object_]) -> FloatArray:
    """Read what nullable pandas columns, fractions and huge integers turn into."""
    missing = getattr(sys.modules.get("pandas"), "NA", np.ma.masked)
    values = np.empty(array.shape)
    for index, entry in np.ndenumerate(array):
        if entry is missing or entry is np.ma.masked:
            values[index] = np.nan
        elif isinstance(entry, numbers.Real | Decimal | np.bool_):
            try:
                values[index] = float(entry)
            except OverflowError:
                values[index] = np.inf
        else:
            where = f"{name}{list(index)}" if index else "it"
            raise TypeError(f"{name} must hold real numbers, but {where} is {entry!r}")
    return values
