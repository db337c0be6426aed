"""Reads arguments that are single numbers. `name` is the argument's name in error messages."""

import operator
import sys
from typing import Any

from .arrays import as_real


def as_integer(name: str, value: Any) -> int:
    """Read an integer, clamped to ±`sys.maxsize` so that it fits the core's integer types."""
    if type(value) is int and -64 < value < 64:
        return value
    try:
        return max(-sys.maxsize, min(operator.index(value), sys.maxsize))
    except TypeError:
        raise TypeError(f"{name} must be an integer, but is {value!r}") from None


def as_float(name: str, value: Any) -> float:
    """Read a real scalar, which may be an array with no axes."""
    if type(value) is float:
        return value
    array = as_real(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {array.shape}")
    return float(array)


def as_count(name: str, value: Any, least: int = 0) -> int:
    """Read an integer that must be at least `least`."""
    count = as_integer(name, value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return count


def as_limit(max_iter: object) -> dict[str, int]:
    """Return {"max_iter": limit} for the core, or {} for None, which leaves the core's default."""
    return {} if max_iter is None else {"max_iter": as_count("max_iter", max_iter)}
