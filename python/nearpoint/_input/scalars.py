"""Options that are single numbers."""

import operator
import sys
from typing import Any

from .arrays import as_real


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


def as_limit(max_iter: int | None) -> dict[str, int]:
    """The option `max_iter` for the core, which has no entry for None."""
    return {} if max_iter is None else {"max_iter": as_count("max_iter", max_iter)}
