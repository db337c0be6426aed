"""The base class of the solvers' results, their statuses, and the warning of non-convergence.

A field of a result is a scalar for one problem and an array for a batch. A type checker learns
which from the result's type parameter: `Single`, `Batch`, or `Any` if that depends on shapes
that it does not know. Such a field is then `Any` too, because a union would allow only what both a
scalar and an array can do.
"""

from __future__ import annotations

import enum
import warnings
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NoReturn, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from ._input import FloatArray
from ._public import PublicWarning, reduced
from ._stored import State, Stored
from ._typing import Self


class Status(enum.IntEnum):
    """How a solve ended. A batch holds these values in an array of uint8."""

    CONVERGED = 0
    """The optimality test passed."""
    MAX_ITER = 1
    """The iteration limit came first."""
    STALLED = 2
    """No further progress was possible, and the test had not passed."""
    INFEASIBLE = 3
    """No point satisfies the constraints."""
    SKIPPED = 4
    """The item held NaN or masked values under ``nan_policy="propagate"``, or had no row left."""
    STOPPED = 5
    """A callback asked to stop."""

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return reduced(self, (self.value,))


class ConvergenceWarning(PublicWarning, RuntimeWarning):
    """A solver did not converge, and returned its best point."""


_STATUSES = tuple(Status)
# The statuses that cause a ConvergenceWarning.
_NOT_CONVERGED = (Status.MAX_ITER, Status.STALLED, Status.INFEASIBLE)


class Single:
    """Tells a type checker that a result is of one problem."""


class Batch:
    """Tells a type checker that a result is of a batch."""


class _Unknown:
    """No result is of this kind, so only `Result[Any]` matches `Result[_Unknown]`."""


if TYPE_CHECKING:
    import typing_extensions

    # The default lets users write `NNLSResult` without a parameter.
    Kind = typing_extensions.TypeVar("Kind", default=Any)
else:
    Kind = TypeVar("Kind")
One = TypeVar("One")
Many = TypeVar("Many")
Unknown = TypeVar("Unknown")
Fields: TypeAlias = dict[str, Any]


class Field(Generic[One, Many, Unknown]):
    """A read-only field of a result, of type `One` for one problem and `Many` for a batch.

    It is of type `Unknown` where a type checker cannot tell which.

    Declaring one adds its name to the class's `_fields`, which are pickled and printed.
    """

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type[Result[Any]], name: str) -> None:
        self._name = name
        owner._fields = (*owner._fields, name)

    @overload
    def __get__(self, result: None, owner: type) -> Self: ...
    @overload
    def __get__(self, result: Result[_Unknown], owner: type) -> Unknown: ...
    @overload
    def __get__(self, result: Result[Single], owner: type) -> One: ...
    @overload
    def __get__(self, result: Result[Batch], owner: type) -> Many: ...
    def __get__(self, result: Result[Any] | None, owner: type) -> Any:
        return self if result is None else result.__dict__[self._name]

    def __set__(self, result: Result[Any], value: NoReturn) -> None:
        raise AttributeError(f"{type(result).__name__} is immutable")


class _Converged(Field[bool, NDArray[np.bool_], Any]):
    """The field `converged`, which is computed from `status`."""

    def __set_name__(self, owner: type[Result[Any]], name: str) -> None:
        """Leave the name out of `_fields`, since the value is not stored."""

    if not TYPE_CHECKING:

        def __get__(self, result: Any, owner: type) -> Any:
            return self if result is None else result.status == Status.CONVERGED


Number: TypeAlias = Field[float, FloatArray, Any]
Count: TypeAlias = Field[int, NDArray[np.intp], Any]
Flag: TypeAlias = Field[bool, NDArray[np.bool_], Any]
Array: TypeAlias = Field[FloatArray, FloatArray, FloatArray]


class Result(Stored, Generic[Kind]):
    """The fields that every result has: scalars for one problem, and arrays for a batch.

    Fields cannot be reassigned. Their arrays are the caller's to edit.
    """

    _fields: ClassVar[tuple[str, ...]] = ()

    status = Field[Status, NDArray[np.uint8], Any]("How the solve ended.")
    iterations = Count("The iterations it took.")
    optimality = Number("A residual or gap, independent of units, that each solver defines.")
    converged = _Converged("Whether the optimality test passed.")

    def __init__(self) -> None:
        raise TypeError("results come from solvers")

    @classmethod
    def _from_core(cls, fields: Fields, caller: str | None) -> Self:
        """Make a result from the core's dict of fields, without copying it.

        If an item did not converge, warn in the name of the public function `caller`. None
        suppresses the warning.
        """
        status = fields["status"]
        if type(status) is int:
            fields["status"] = _STATUSES[status]
        if (type(status) is not int or status) and caller:
            warn_if_not_converged(caller, status, stacklevel=4)
        result = object.__new__(cls)
        object.__setattr__(result, "__dict__", fields)
        return result

    def _state(self) -> State:
        state = {name: getattr(self, name) for name in self._fields}
        return {k: int(v) if isinstance(v, Status) else v for k, v in state.items()}

    def _restore(self, state: State) -> None:
        """Set the fields from a pickle, copying read-only arrays so that they can be edited."""
        for name in self._fields:
            value = state[name]
            is_frozen = isinstance(value, np.ndarray) and not value.flags.writeable
            self.__dict__[name] = value.copy() if is_frozen else value
        if type(state["status"]) is int:
            self.__dict__["status"] = _STATUSES[state["status"]]

    def __repr__(self) -> str:
        # The solver's own fields come first, and then the three that every result has.
        names = (*self._fields[3:], *self._fields[:3])
        width = max(map(len, names))
        lines = [f"  {name:>{width}}: {_summary(name, getattr(self, name))}" for name in names]
        return "\n".join([type(self).__name__, *lines])


def warn_if_not_converged(caller: str, status: Any, stacklevel: int) -> None:
    """Issue one ConvergenceWarning if any status is MAX_ITER, STALLED or INFEASIBLE."""
    if not (status if type(status) is int else status.any()):
        return
    failed = np.isin(status, _NOT_CONVERGED)
    if not failed.any():
        return
    if failed.ndim == 0:
        detail = f": {Status(status).name}"
    else:
        first = [int(i) for i in np.unravel_index(failed.argmax(), failed.shape)]
        detail = (
            f" on {_status_counts(status[failed])} of {failed.size} items, first at index {first}"
        )
    message = f"{caller} did not converge{detail}; the result is the best point found"
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _status_counts(status: Any) -> str:
    """Count the items of each status, as in "9 CONVERGED, 1 STALLED"."""
    counts = ((np.count_nonzero(status == kind), kind.name) for kind in Status)
    return ", ".join(f"{count} {name}" for count, name in counts if count) or "no items"


def _summary(name: str, value: Any) -> str:
    """Format a field on one line, giving only the shape and range of a large array."""
    if name == "status":
        return value.name if isinstance(value, Status) else _status_counts(value)
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, np.ndarray):
        return str(value)
    if value.ndim == 1 and value.size <= 6:
        return np.array2string(value, precision=6, max_line_width=200)
    if value.dtype == bool:
        return f"shape {value.shape}, {np.count_nonzero(value)} true"
    if value.size == 0:
        return f"shape {value.shape}"
    least = np.fmin.reduce(value, axis=None)
    most = np.fmax.reduce(value, axis=None)
    return f"shape {value.shape}, from {least:.4g} to {most:.4g}"
