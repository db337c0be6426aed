"""What every solver returns, and the warning when it stops short."""

import enum
import warnings
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ._stored import State, Stored


class Status(enum.IntEnum):
    """How a solve ended. A batch holds these values in an array of uint8."""

    __module__ = "nearpoint"

    CONVERGED = 0
    """The optimality test passed."""
    MAX_ITER = 1
    """The iteration limit came first."""
    STALLED = 2
    """No further progress was possible, and the test had not passed."""
    INFEASIBLE = 3
    """No point satisfies the constraints."""
    SKIPPED = 4
    """The item held NaN or masked values under ``nan_policy="propagate"``."""
    STOPPED = 5
    """A callback asked to stop."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short and returned its best point."""

    __module__ = "nearpoint"


_STATUSES = tuple(Status)
_SHORT = (Status.MAX_ITER, Status.STALLED, Status.INFEASIBLE)


class Result(Stored):
    """The evidence in every result: scalars for one problem, read-only arrays for a batch.

    Attributes:
        status: How the solve ended.
        iterations: The iterations it took.
        optimality: A residual or gap, independent of units, that each solver defines.
    """

    status: Any
    iterations: Any
    optimality: Any

    _fields: ClassVar[tuple[str, ...]] = ("status", "iterations", "optimality")
    _values: tuple[Any, ...]

    def __init_subclass__(cls) -> None:
        """Each field reads its place in the core's tuple, which spares a small call any copying."""
        super().__init_subclass__()
        cls._fields = (*cls._fields, *cls.__annotations__)
        for place, name in enumerate(cls._fields):
            setattr(cls, name, property(partial(_status if place == 0 else _field, place)))

    def __init__(self) -> None:
        raise TypeError("results come from solvers")

    @property
    def converged(self) -> Any:
        """Whether the optimality test passed."""
        return self.status == Status.CONVERGED

    @classmethod
    def _from_core(cls, values: tuple[Any, ...], caller: str | None) -> Self:
        """Wrap the core's fields, and warn the caller of the public function if need be."""
        result = object.__new__(cls)
        result.__dict__["_values"], status = values, values[0]
        if (type(status) is not int or status) and caller:
            warn_if_short(caller, status, stacklevel=4)
        return result

    def _state(self) -> State:
        return dict(zip(self._fields, self._values, strict=False))

    def _restore(self, state: State) -> None:
        values = (state[name] for name in self._fields)
        self.__dict__["_values"] = tuple(
            np.broadcast_to(v, v.shape) if isinstance(v, np.ndarray) else v for v in values
        )

    def __repr__(self) -> str:
        names = (*self._fields[3:], *self._fields[:3])
        width = max(map(len, names))
        lines = [f"  {name:>{width}}: {_summary(name, getattr(self, name))}" for name in names]
        return "\n".join([type(self).__name__, *lines])


def _field(place: int, result: Result) -> Any:
    return result._values[place]


def _status(place: int, result: Result) -> Any:
    status = result._values[place]
    return _STATUSES[status] if type(status) is int else status


def warn_if_short(caller: str, status: Any, stacklevel: int) -> None:
    if not (status if type(status) is int else status.any()):
        return
    short = np.isin(status, _SHORT)
    if not short.any():
        return
    if short.ndim == 0:
        detail = f": {Status(status).name}"
    else:
        first = [int(i) for i in np.unravel_index(short.argmax(), short.shape)]
        detail = f" on {_tally(status[short])} of {short.size} items, first at index {first}"
    message = f"{caller} did not converge{detail}; the result is the best point found"
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _tally(status: Any) -> str:
    counts = ((np.count_nonzero(status == kind), kind.name) for kind in Status)
    return ", ".join(f"{count} {name}" for count, name in counts if count) or "no items"


def _summary(name: str, value: Any) -> str:
    if name == "status":
        return value.name if isinstance(value, Status) else _tally(value)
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
    least, most = np.fmin.reduce(value, axis=None), np.fmax.reduce(value, axis=None)
    return f"shape {value.shape}, from {least:.4g} to {most:.4g}"
