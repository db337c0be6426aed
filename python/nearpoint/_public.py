"""Pickles objects by the public name of their class, which leaves private modules free to move.

`pickle` alone would name the module that defines the class. That attribute, `__module__`, cannot be
changed to the package's name, because `inspect` and debuggers find the source by it.
"""

import sys
from typing import Any


def is_library_class(kind: type) -> bool:
    """Whether nearpoint defines this class, rather than a user."""
    return kind.__module__.startswith("nearpoint._")


def _unpickle(name: str, *arguments: Any) -> Any:
    """Create an instance of a public class without initialising it.

    Pickles name this function as an attribute of the package, so it must stay there for good.
    """
    kind = getattr(sys.modules["nearpoint"], name)
    return kind.__new__(kind, *arguments)


_unpickle.__module__ = "nearpoint"


def reduced(instance: object, arguments: tuple[Any, ...], state: Any = None) -> tuple[Any, ...]:
    """Return the value of `__reduce__` for an instance of a public class.

    `arguments` are for the class's `__new__`, and `state` is what `pickle` then restores.
    """
    return _unpickle, (type(instance).__name__, *arguments), state


class PublicWarning(Warning):
    """A warning that is pickled by the public name of its class."""

    def __reduce__(self) -> Any:
        if is_library_class(type(self)):
            return reduced(self, self.args, vars(self) or None)
        return super().__reduce__()
