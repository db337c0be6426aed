"""The base class of the closed convex sets, and the intersection of several.

The projection of x onto a set S is P(x) = argmin ‖y − x‖ over y in S. The Rust core computes it.
This module reads the points, and matches their pandas or xarray labels with the set's. It reorders
the set rather than the points, so that the answer is in the order of the points.

A *role* names what an axis stands for, and axes with the same role are matched by label (see
`_input.labels`). The entries of a point have the role "x".
"""

from __future__ import annotations

import hashlib
import os
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from . import _core
from ._content import to_bytes
from ._input import (
    FloatArray,
    Labels,
    NanPolicy,
    RealArray,
    Role,
    as_float,
    as_integer,
    as_real,
    frozen_copy,
    reordering,
    take_along,
    warn_of_input,
)
from ._input.foreign import ndim_of
from ._progress import with_progress
from ._result import warn_if_not_converged
from ._stored import Labelled, State
from ._typing import ArrayLike, Integer, Real, Self

# The roles of the axes of a vector, and of a matrix whose rows and columns share their labels.
POINT = ("x",)
SQUARE = ("x", "x")


class ConvexSet(Labelled):
    """A closed convex set. ``S & T`` is the intersection; `CustomSet` makes one of your own.

    Leading axes of `x` beyond those of one point are a batch.
    """

    # The roles of the axes of each array argument, for a set that can be given labels.
    _roles: ClassVar[dict[str, tuple[Any, ...]]] = {}
    # Whether the points are square matrices whose rows and columns share their labels.
    _holds_matrices: ClassVar[bool] = False

    _set: _core.Set

    def _build(self, labels: Labels | None = None, **arguments: Any) -> None:
        """Construct the core's set that has the name of this built-in class, and store it."""
        self._define(_core.Set(self._library_class().__name__, arguments), labels, **arguments)

    def _define(self, inner: _core.Set, labels: Labels | None = None, **arguments: Any) -> None:
        """Store the core's set, and the constructor's arguments for pickling and printing."""
        kept = {k: frozen_copy(v) if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
        self.__dict__.update(_set=inner, _arguments=kept, _labels=labels or {})

    def _in_order(self, labels: Labels) -> Self:
        """Return the same set with its labelled axes in the order of `labels`.

        The labels of any role that only the set has are added to `labels`.
        """
        orders = {}
        for role, own in self._labels.items():
            known = labels.setdefault(role, own)
            order = None if known is own else reordering(own, known)
            if order is not None:
                orders[role] = order
        if not orders:
            return self
        reordered = self._reordered(orders)
        reordered.__dict__["_labels"] = {
            role: own.taken(orders[role]) if role in orders else own
            for role, own in self._labels.items()
        }
        return reordered

    def _reordered(self, orders: dict[Role, Any]) -> Self:
        """Rebuild the set from its arguments, with the axes of each role permuted by `orders`."""
        state = self._state()
        for name, roles in self._roles.items():
            if isinstance(state[name], np.ndarray):
                state[name] = take_along(state[name], roles, orders)
        reordered = object.__new__(type(self))
        reordered._restore(state)
        return reordered

    def _has_unlabelled_entries(self) -> bool:
        """Whether the set has a value for each entry of a point, but no labels for them."""
        given = (self._arguments[name] for name, roles in self._roles.items() if "x" in roles)
        return not self._labels and any(np.shape(value)[-1:] > (1,) for value in given)

    def _read(self, x: object, nan_policy: str) -> tuple[Self, RealArray]:
        """Return the set in the order of the labels of `x`, and `x` as a NumPy array."""
        labels: Labels = {}
        points = read_point("x", x, self, nan_policy, labels)
        return self._in_order(labels) if labels else self, points

    def project(
        self,
        x: ArrayLike,
        *,
        axis: Integer = -1,
        weights: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        progress: bool = False,
    ) -> FloatArray:
        """Return the nearest point of the set. An empty set raises ValueError.

        Args:
            x: A point, or a batch of them. A simplex gives weight zero to a score of −inf.
            axis: The axis of `x` that a vector lies along.
            weights: Positive w, for the point y with the least Σw(y − x)²: one vector, or laid out
                like `x`. Boxes, simplices, `L1Ball`, planes, polyhedra and `Monotone` take them,
                as do their intersections, also with one ball or ellipsoid.
            nan_policy: "propagate" gives NaN for the points that hold NaN or masked values.
            progress: Show a tqdm bar.
        """
        labels: Labels = {}
        axis = as_integer("axis", axis)
        points = read_point("x", x, self, nan_policy, labels, axis)
        if weights is not None:
            along = axis if ndim_of("weights", weights) > 1 else -1
            along -= points.ndim * (along >= 0)
            weights = _move_axis_last(
                as_real("weights", weights, nan_policy, labels, POINT, along), along
            )
        region = self._in_order(labels) if labels else self
        if axis in (-1, points.ndim - 1):
            return region._nearest(points, weights, nan_policy, progress)
        if self._has_matrix_points():
            raise ValueError(f"axis must be -1 for a set of matrices, but is {axis}")
        nearest = region._nearest(_move_axis_last(points, axis), weights, nan_policy, progress)
        return np.moveaxis(nearest, -1, axis - points.ndim if axis >= 0 else axis)

    def _nearest(
        self, x: RealArray, weights: Any, nan_policy: NanPolicy, progress: bool
    ) -> FloatArray:
        """Project points that are already read, and warn if a projection did not converge."""
        nearest, status = with_progress(progress, "project", self._set.project)(
            x, weights, nan_policy
        )
        warn_if_not_converged("project", status, stacklevel=4)
        return np.asarray(nearest)

    def _has_matrix_points(self) -> bool:
        """Whether a point is a matrix, square or not, rather than a vector."""
        return self._holds_matrices

    def distance(
        self, x: ArrayLike, *, nan_policy: NanPolicy = "raise", progress: bool = False
    ) -> Any:
        """Return the distance to the nearest point of the set."""
        region, x = self._read(x, nan_policy)
        distance, status = with_progress(progress, "distance", region._set.distance)(x, nan_policy)
        warn_if_not_converged("distance", status, stacklevel=3)
        return distance

    def contains(
        self,
        x: ArrayLike,
        *,
        tol: Real = 1e-10,
        nan_policy: NanPolicy = "raise",
        progress: bool = False,
    ) -> Any:
        """Say whether `x` is in the set, to a tolerance relative to the size of both."""
        region, x = self._read(x, nan_policy)
        contains = with_progress(progress, "contains", region._set.contains)
        return contains(x, as_float("tol", tol), nan_policy)

    @cached_property
    def _digest(self) -> str:
        """A hash of the set's content, or a unique token if a subclass overrides `project`."""
        is_known = type(self).project is ConvexSet.project
        return hashlib.sha256(to_bytes(self) if is_known else os.urandom(32)).hexdigest()

    def _is_only_numbers(self) -> bool:
        """Whether the class and the numbers are all there is: no labels, and no code of a user."""
        return type(self) is self._library_class() and not self._labels

    def __eq__(self, other: object) -> bool:
        """Whether two built-in sets without labels have the same class and the same numbers.

        `jax.jit` compares static arguments in this way. Any other set equals only itself.
        """
        if self is other:
            return True
        if isinstance(other, ConvexSet) and self._is_only_numbers() and other._is_only_numbers():
            return self._digest == other._digest
        return NotImplemented

    def __hash__(self) -> int:
        return hash(self._digest) if self._is_only_numbers() else object.__hash__(self)

    def __and__(self, other: ConvexSet) -> Intersection:
        return Intersection(self, other) if isinstance(other, ConvexSet) else NotImplemented

    def __repr__(self) -> str:
        arguments = ", ".join(
            f"{name}={_short_repr(value)}" for name, value in self._arguments.items()
        )
        return f"{type(self).__name__}({arguments})"


class Intersection(ConvexSet):
    """The points common to several sets, usually written ``S & T``.

    It projects by an exact method where one is known, and otherwise by Dykstra's.
    """

    def __init__(self, *sets: ConvexSet) -> None:
        labels: Labels = {}
        members = tuple(member._in_order(labels) for given in sets for member in members_of(given))
        inner = _core.Set.intersection([member._set for member in members])
        self._define(inner, labels, sets=members)

    @property
    def sets(self) -> tuple[ConvexSet, ...]:
        """The members."""
        return tuple(self._arguments["sets"])

    def _in_order(self, labels: Labels) -> Self:
        """Reorder each member, and warn if others have no labels by which to follow."""
        members = [member._in_order(labels) for member in self.sets]
        if all(new is old for new, old in zip(members, self.sets, strict=True)):
            return self
        if any(member._has_unlabelled_entries() for member in self.sets):
            warn_of_input(
                "some sets of the intersection were put in the order of the point's labels, but "
                "others have no labels, and are matched with the point by position"
            )
        reordered = object.__new__(type(self))
        Intersection.__init__(reordered, *members)
        return reordered

    def _has_matrix_points(self) -> bool:
        return any(member._has_matrix_points() for member in self.sets)

    def _is_only_numbers(self) -> bool:
        return super()._is_only_numbers() and all(member._is_only_numbers() for member in self.sets)

    def _restore(self, state: State) -> None:
        Intersection.__init__(self, *state["sets"])

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.sets))


def members_of(given: object, name: str = "sets") -> tuple[ConvexSet, ...]:
    """Return the members of an intersection, or any other set alone.

    Anything that is not a set raises a TypeError about the argument `name`.
    """
    if not isinstance(given, ConvexSet):
        raise TypeError(f"{name} needs a ConvexSet, but got a {type(given).__name__}")
    return given.sets if isinstance(given, Intersection) else (given,)


def read_point(
    name: str,
    x: object,
    sets: ConvexSet | list[ConvexSet],
    nan_policy: str,
    labels: Labels,
    axis: int = -1,
) -> RealArray:
    """Read points of these sets, and add their labels to `labels`.

    Where a set holds square matrices, the columns of a point are put in the order of its rows.
    """
    if type(x) is np.ndarray:
        return as_real(name, x, nan_policy)
    members = sets if isinstance(sets, list) else members_of(sets, "over")
    square = any(member._holds_matrices for member in members)
    points = as_real(name, x, nan_policy, labels, SQUARE if square else POINT, axis)
    if square and "x" in labels:
        # A Box treats a matrix as a batch of vectors, so the rows of its bounds have the role −1 of
        # the last batch axis. They must follow the same order.
        labels[-1] = labels["x"]
    return points


def _move_axis_last(array: RealArray, axis: int) -> RealArray:
    """Return a view with `axis` moved to the end."""
    if axis == -1:
        return array
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(f"axis {axis} is out of range for an array of shape {array.shape}")
    return np.moveaxis(array, axis, -1)


def _short_repr(value: object) -> str:
    """Format a constructor's argument, giving only the shape of a large array."""
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 6 else f"<array of shape {value.shape}>"
    return "<sparse>" if isinstance(value, _core.Sparse) else repr(value)
