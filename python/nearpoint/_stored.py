"""Pickling as a versioned dict of plain values, so that pickles open in every later release."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pickle import UnpicklingError
from typing import Any, ClassVar

from ._input import Labels, arguments_from_plain, labels_from_state, labels_state, plain_arguments
from ._public import is_library_class, reduced

State = dict[str, Any]

# The attributes that the library's classes pickle or rebuild themselves. Any other was set by a
# user's subclass, and is pickled as it is.
_LIBRARY_ATTRIBUTES = {
    "_arguments", "_call", "_carried", "_digest", "_inner", "_labels", "_matrix",
    "_numbers", "_prepared", "_quadratic", "_set", "_settings", "_shape",
}  # fmt: skip


def without_labels(state: State) -> State:
    """Upgrade a pickled state from format 1, which kept no labels."""
    return state | {"labels": []}


class Stored(ABC):
    """An immutable object that pickles as its public name and a dict of arrays and scalars.

    To change a class's state, append to its `_migrations` a function from the old state to the
    new. The format version is one more than their number.
    """

    _migrations: ClassVar[tuple[Callable[[State], State], ...]] = ()

    @abstractmethod
    def _state(self) -> State: ...

    def _restore(self, state: State) -> None:
        """Initialise the object from a state in the current format.

        By default the state holds the arguments of the library's constructor. That of a user's
        subclass is bypassed, since it may take others.
        """
        self._library_class().__init__(self, **state)  # type: ignore[misc]

    @classmethod
    def _library_class(cls) -> type:
        """Return the nearest class in the method resolution order that nearpoint defines."""
        return next(filter(is_library_class, cls.__mro__))

    def __reduce_ex__(self, protocol: Any) -> Any:
        if is_library_class(type(self)):
            return reduced(self, (), self.__getstate__())
        return super().__reduce_ex__(protocol)

    def __getstate__(self) -> State:
        state = {"format": len(self._migrations) + 1, **self._state()}
        if not is_library_class(type(self)):
            state["attributes"] = {
                k: v for k, v in vars(self).items() if k not in _LIBRARY_ATTRIBUTES
            }
        return state

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop("format")
        if version > len(self._migrations) + 1:
            raise UnpicklingError(
                f"this {type(self).__name__} has format {version}; open it with a newer nearpoint"
            )
        attributes = state.pop("attributes", {})
        for migrate in self._migrations[version - 1 :]:
            state = migrate(state)
        self._restore(state)
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")


class Labelled(Stored):
    """An object whose state is its constructor's arguments, and the labels that they carried."""

    _migrations: ClassVar[tuple[Callable[[State], State], ...]] = (without_labels,)

    _arguments: State
    _labels: Labels

    def _state(self) -> State:
        return plain_arguments(self._arguments) | {"labels": labels_state(self._labels)}

    def _restore(self, state: State) -> None:
        labels = labels_from_state(state.pop("labels"))
        super()._restore(arguments_from_plain(state))
        self.__dict__["_labels"] = labels
