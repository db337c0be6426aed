"""Keyword options, each declared once: as a key of a TypedDict, annotated with an `Option`.

    tol: Annotated[float, Option(1e-12, number)]

This gives the option's type, its default, and its *reader*: a function (name, value, call) that
checks a value and converts it for the Rust core. The common readers are defined here.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn, TypeAlias, TypeVar, get_args, get_type_hints

from .arrays import as_real
from .labels import Labels
from .scalars import as_count, as_float, as_integer

F = TypeVar("F", bound=Callable[..., Any])


class Call(NamedTuple):
    """The other arguments of a call, as far as a reader needs them."""

    nan_policy: str
    labels: Labels
    axis: int
    # The length of x.
    unknowns: int


Reader: TypeAlias = Callable[[str, Any, Call], Any]


class Option(NamedTuple):
    """An option's default, which must equal the core's own, and its reader."""

    default: Any
    read: Reader
    # If each item of a batch may have its own value, the roles of that value's axes: () for a
    # number. None if all items share the value. `nearpoint.xarray` chunks options by it.
    item_axes: tuple[str, ...] | None = None


def as_given(name: str, value: Any, call: Call) -> Any:
    """Pass the value on unchanged, for the core to check."""
    return value


def number(name: str, value: Any, call: Call) -> float:
    return as_float(name, value)


def integer(name: str, value: Any, call: Call) -> int:
    return as_integer(name, value)


def count(name: str, value: Any, call: Call) -> int:
    """Read an integer that is not negative."""
    return as_count(name, value)


def flag(name: str, value: Any, call: Call) -> bool:
    return bool(value)


def per_item(name: str, value: Any, call: Call) -> Any:
    """Read one number, or an array with a number for each item of the batch."""
    if type(value) in (float, int):
        return as_float(name, value)
    return as_real(name, value, call.nan_policy, call.labels)


def vectors(role: str) -> Reader:
    """Return a reader of vectors along the call's `axis`, whose labels are matched in `role`."""

    def read(name: str, value: Any, call: Call) -> Any:
        return as_real(name, value, call.nan_policy, call.labels, (role,), call.axis)

    return read


class Keywords:
    """Reads and lists the options that a TypedDict declares."""

    def __init__(self, declared: type) -> None:
        hints = get_type_hints(declared, include_extras=True)
        self.options: dict[str, Option] = {name: get_args(hint)[1] for name, hint in hints.items()}

    def read(self, given: Mapping[str, Any], labels: Labels, unknowns: int = 0) -> dict[str, Any]:
        """Convert the `given` options for the core, and raise a TypeError for an unknown one.

        An option whose value is the default object itself is left out.
        """
        call = Call(given.get("nan_policy", "raise"), labels, given.get("axis", -1), unknowns)
        changed = {}
        for name, value in given.items():
            default, read, _ = self.options.get(name) or self._refuse(name)
            if value is not default:
                changed[name] = read(name, value, call)
        return changed

    def paired(self, given: Mapping[str, Any]) -> dict[str, tuple[Any, Option]]:
        """Pair each value with its declaration, and raise a TypeError for an unknown option."""
        return {k: (v, self.options.get(k) or self._refuse(k)) for k, v in given.items()}

    def _refuse(self, name: str) -> NoReturn:
        raise TypeError(f"unknown option {name!r}; the options are {', '.join(self.options)}")

    def expand_signature(self, function: F) -> F:
        """Make `help` and `inspect` list the options in place of ``**options``.

        The signature leaves out types, which would make so long a list hard to read.
        """
        named = inspect.signature(function).parameters
        *own, _ = (parameter.replace(annotation=parameter.empty) for parameter in named.values())
        options = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
            for name, option in self.options.items()
            if name not in named
        ]
        vars(function)["__signature__"] = inspect.Signature([*own, *options])
        return function
