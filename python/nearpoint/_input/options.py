"""Keyword options, each declared once: as a key of a TypedDict, annotated with an `Option`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar, get_args, get_type_hints

from .arrays import as_real
from .labels import Labels
from .scalars import as_count, as_float, as_integer

F = TypeVar("F", bound=Callable[..., Any])


class Call(NamedTuple):
    """What reading an array option needs to know of the rest of its call."""

    nan_policy: str
    labels: Labels
    axis: int
    # The length of x.
    unknowns: int


Reader: TypeAlias = Callable[[str, Any, Call], Any]


class Option(NamedTuple):
    """An option's default, which the core shares, and how a given value is read for the core."""

    default: Any
    read: Reader


def as_given(name: str, value: Any, call: Call) -> Any:
    return value


def number(name: str, value: Any, call: Call) -> float:
    return as_float(name, value)


def integer(name: str, value: Any, call: Call) -> int:
    return as_integer(name, value)


def count(name: str, value: Any, call: Call) -> int:
    return as_count(name, value)


def flag(name: str, value: Any, call: Call) -> bool:
    return bool(value)


def per_item(name: str, value: Any, call: Call) -> Any:
    """One number, or one for each item."""
    return value if type(value) is float else as_real(name, value, call.nan_policy, call.labels)


def vectors(role: str) -> Reader:
    """Vectors that lie along the call's `axis`."""

    def read(name: str, value: Any, call: Call) -> Any:
        return as_real(name, value, call.nan_policy, call.labels, (role,), call.axis)

    return read


class Keywords:
    """The options that a TypedDict declares."""

    def __init__(self, declared: type) -> None:
        hints = get_type_hints(declared, include_extras=True)
        self._options: dict[str, Option] = {name: get_args(hint)[1] for name, hint in hints.items()}

    def read(self, given: Mapping[str, Any], labels: Labels, unknowns: int = 0) -> dict[str, Any]:
        """Return for the core those that do not have their default."""
        call = Call(given.get("nan_policy", "raise"), labels, given.get("axis", -1), unknowns)
        changed = {}
        for name, value in given.items():
            if name not in self._options:
                raise TypeError(
                    f"unknown option {name!r}; the options are {', '.join(self._options)}"
                )
            default, read = self._options[name]
            if value is not default:
                changed[name] = read(name, value, call)
        return changed

    def shown(self, function: F) -> F:
        """Make `help` and `inspect` list the options in place of ``**options``."""
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        options = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
            for name, option in self._options.items()
        ]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *options])
        return function
