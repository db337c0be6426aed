"""What all convex sets share, and their intersection."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._convert import FloatArray, NanPolicy, as_float, as_real, frozen_copy
from ._matrix import sparse_from_state, sparse_state
from ._progress import watched
from ._result import warn_if_short
from ._stored import State, Stored


class ConvexSet(Stored):
    """A closed convex set. ``S & T`` is the intersection; `CustomSet` makes one of your own.

    Leading axes of `x` beyond those of one point are a batch.
    """

    _set: _core.Set
    _arguments: State

    def _define(self, inner: _core.Set, **arguments: Any) -> None:
        """Keep the core's set, and the constructor's arguments for pickling and printing."""
        kept = {k: frozen_copy(v) if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
        self.__dict__.update(_set=inner, _arguments=kept)

    def project(
        self, x: ArrayLike, *, nan_policy: NanPolicy = "raise", progress: bool = False
    ) -> FloatArray:
        """Return the nearest point of the set. An empty set raises ValueError."""
        nearest, status = watched(progress, "project", self._set.project)(
            as_real("x", x, nan_policy), False, nan_policy
        )
        warn_if_short("project", status, stacklevel=3)
        return np.asarray(nearest)

    def distance(
        self, x: ArrayLike, *, nan_policy: NanPolicy = "raise", progress: bool = False
    ) -> Any:
        """Return the distance to the nearest point of the set."""
        distance, status = watched(progress, "distance", self._set.project)(
            as_real("x", x, nan_policy), True, nan_policy
        )
        warn_if_short("distance", status, stacklevel=3)
        return distance

    def contains(
        self,
        x: ArrayLike,
        *,
        tol: float = 1e-10,
        nan_policy: NanPolicy = "raise",
        progress: bool = False,
    ) -> Any:
        """Say whether `x` is in the set, to a tolerance relative to the size of both."""
        return watched(progress, "contains", self._set.contains)(
            as_real("x", x, nan_policy), as_float("tol", tol), nan_policy
        )

    def __and__(self, other: "ConvexSet") -> "Intersection":
        return Intersection(self, other) if isinstance(other, ConvexSet) else NotImplemented

    def _state(self) -> State:
        items = self._arguments.items()
        return {k: sparse_state(v) if isinstance(v, _core.Sparse) else v for k, v in items}

    def _restore(self, state: State) -> None:
        items = state.items()
        super()._restore({k: sparse_from_state(v) if type(v) is dict else v for k, v in items})

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={_brief(value)}" for name, value in self._arguments.items())
        return f"{type(self).__name__}({arguments})"


class Intersection(ConvexSet):
    """The points common to several sets, usually written ``S & T``.

    It projects by an exact method where one is known, and otherwise by Dykstra's.
    """

    def __init__(self, *sets: ConvexSet) -> None:
        members = tuple(member for given in sets for member in members_of(given))
        self._define(_core.Set.intersection([member._set for member in members]), sets=members)

    @property
    def sets(self) -> tuple[ConvexSet, ...]:
        """The members."""
        return tuple(self._arguments["sets"])

    def _restore(self, state: State) -> None:
        Intersection.__init__(self, *state["sets"])

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.sets))


def members_of(given: object, name: str = "sets") -> tuple[ConvexSet, ...]:
    if not isinstance(given, ConvexSet):
        raise TypeError(f"{name} needs a ConvexSet, but got a {type(given).__name__}")
    return given.sets if isinstance(given, Intersection) else (given,)


def _brief(value: object) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 6 else f"<array of shape {value.shape}>"
    return "<sparse>" if isinstance(value, _core.Sparse) else repr(value)
