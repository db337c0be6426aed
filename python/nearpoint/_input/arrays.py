"""Reads array arguments, and the arrays that users' functions return, as real NumPy arrays."""

import numbers
import sys
from collections.abc import Callable
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .foreign import computed, is_plain, is_real, numbers_of, require_real
from .labels import Axis, Labels, align, axes_of, holds_labelled_entries, roles_of

# A FloatArray is of float64. A RealArray has any of the dtypes in `_READABLE`.
FloatArray: TypeAlias = NDArray[np.float64]
RealArray: TypeAlias = NDArray[Any]
NanPolicy: TypeAlias = Literal["raise", "propagate"]
Product: TypeAlias = Callable[[FloatArray], FloatArray]

# The dtypes that the core reads directly: float64, float32 and integers of 8 to 64 bits. It
# converts them block by block, so such an array is never copied whole.
_READABLE = frozenset(np.dtype(code) for code in "dfbhiqBHIQ")


def as_real(
    name: str,
    value: object,
    nan_policy: str = "raise",
    labels: Labels | None = None,
    core: tuple[str, ...] = (),
    axis: int = -1,
) -> RealArray:
    """Return `value` as an aligned array of a native real dtype. `name` is for error messages.

    Masked values raise a ValueError if `nan_policy` is "raise", and otherwise become NaN.

    `labels` holds the labels of the call's earlier arguments. If it is given, a labelled `value` is
    put in their order, and its own labels are added. `core` lists the roles, such as "rows", of the
    axes of one item. The last of those axes is `axis`, and all others are batch axes.
    """
    if type(value) is np.ndarray and value.dtype in _READABLE and value.flags.aligned:
        return value
    if type(value) is float or (type(value) is int and abs(value) <= sys.maxsize):
        return np.array(value)
    array, axes = _array_and_axes(name, value)
    array = _unmasked(name, array, nan_policy) if np.ma.isMA(array) else _native(name, array)
    if labels is None or not axes:
        return array
    return align(array, axes, roles_of(array.ndim, core, axis), labels)


def _array_and_axes(name: str, value: Any) -> tuple[NDArray[Any], dict[int, Axis]]:
    """Return the numbers in `value`, and its labelled axes by their negative index.

    In a list of labelled arrays, each is put in the order of the first that has labels.
    """
    if is_plain(type(value)):
        return np.asarray(value), {}
    if not holds_labelled_entries(value):
        value = computed(value)
        return numbers_of(name, value), axes_of(name, value)
    common: Labels = {}
    parts = []
    for position, entry in enumerate(value):
        part, axes = _array_and_axes(f"{name}[{position}]", entry)
        parts.append(align(part, axes, roles_of(part.ndim, (), -1), common))
    return numbers_of(name, parts), {int(role): axis for role, axis in common.items()}


def _native(name: str, array: NDArray[Any]) -> RealArray:
    """Convert to an aligned array of a dtype in `_READABLE`, copying only if necessary."""
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    require_real(name, array.dtype)
    if array.dtype.kind == "b":
        return array.astype(np.uint8)
    native = array.dtype if array.dtype.isnative else array.dtype.newbyteorder("=")
    if native not in _READABLE:
        native = np.dtype(np.float32 if native.itemsize < 4 else np.float64)
    return np.require(array, native, "A")


def _unmasked(name: str, array: Any, nan_policy: str) -> RealArray:
    """Replace masked values by NaN, or raise at the first one if `nan_policy` is "raise"."""
    mask = np.ma.getmaskarray(array)
    data = np.asarray(array.data)
    if data.dtype.kind == "O":
        data = np.where(mask, 0, data)
    data = _native(name, data)
    if not mask.any():
        return data
    if nan_policy == "raise":
        index = [int(i) for i in np.unravel_index(mask.argmax(), mask.shape)]
        raise ValueError(f"{name} must have no masked values, but {name}{index or ''} is masked")
    return np.where(mask, np.float32(np.nan), data)


def _from_objects(name: str, array: NDArray[np.object_]) -> FloatArray:
    """Convert an array of Python objects to float64, with NaN for missing values.

    Such arrays come from fractions, decimals, huge integers, and tables of mixed column types.
    """
    if set(map(type, array.flat)) <= {float, bool, np.float64}:
        return array.astype(np.float64)
    missing = getattr(sys.modules.get("pandas"), "NA", np.ma.masked)
    values = np.empty(array.shape)
    for index, entry in np.ndenumerate(array):
        if type(entry) is np.ndarray and not entry.ndim:
            entry = entry.item()
        if entry is missing or entry is np.ma.masked:
            values[index] = np.nan
        elif _is_real(entry):
            values[index] = _as_float(entry)
        else:
            where = f"{name}{list(index)}" if index else "it"
            raise TypeError(f"{name} must hold real numbers, but {where} is {entry!r}")
    return values


def _is_real(entry: object) -> bool:
    """Whether an object is a real number. NumPy's durations claim to be integers, but are not."""
    if isinstance(entry, np.generic):
        return is_real(entry.dtype)
    return isinstance(entry, numbers.Real | Decimal)


def _as_float(number: Any) -> float:
    """Convert to float, with ±infinity for a number that is too large."""
    try:
        return float(number)
    except OverflowError:
        return np.inf if number > 0 else -np.inf


def frozen_copy(array: RealArray) -> RealArray:
    """Return a read-only copy."""
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def checked_product(
    name: str, function: Callable[[FloatArray], Any], shape: tuple[int, ...]
) -> Product:
    """Wrap a user's function so that the core gets a flat float64 array of the right size."""

    def call(x: FloatArray) -> FloatArray:
        return as_returned(name, function(x), shape)

    return call


def as_returned(name: str, value: object, shape: tuple[int, ...]) -> FloatArray:
    """Check that the user's function `name` returned this shape, and flatten it to float64.

    Labels are ignored. The function got an array without any, so its result is read by position.
    """
    array = as_real(f"the result of {name}", value, "propagate")
    if array.shape != shape:
        raise ValueError(f"{name} must return shape {shape}, but returned shape {array.shape}")
    return np.require(array, "f8", ["C", "A"]).reshape(-1)
