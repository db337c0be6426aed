"""Dykstra's method for the projection of x onto an intersection of closed convex sets.

Each set i has a projection Pᵢ and an *increment* yᵢ, which starts at zero. A cycle visits the sets
in turn, and sets z = x − yᵢ, x = Pᵢ(z) and yᵢ = x − z. The Rust core follows section 3 of Birgin,
Martínez and Raydan (IMA J. Numer. Anal. 23, 2003).
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from . import _core
from ._convex import ConvexSet, members_of, read_point
from ._input import Labels, NanPolicy, as_float, as_limit
from ._progress import with_progress
from ._result import Array, Kind, Number, Result
from ._typing import ArrayLike, Integer, Real


class DykstraResult(Result[Kind]):
    """A projection by Dykstra's method, or a batch of them.

    `optimality` is the change of the increments in the last cycle, or the gap to `lower_bound` if
    that is more, over the size of the point and the sets.
    """

    x = Array("The nearest point.")
    distance = Number("How far the point moved.")
    lower_bound = Number("A bound from below on the true distance, valid at any iteration.")
    violation = Number("The greatest distance from `x` to one of the sets.")


def dykstra(
    x: ArrayLike,
    sets: Iterable[ConvexSet] | ConvexSet,
    *,
    tol: Real = 1e-12,
    max_iter: Integer | None = None,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> DykstraResult[Any]:
    """Project `x` onto the intersection of `sets` by cycling over them in their order.

    An empty intersection gives the status INFEASIBLE.

    >>> dykstra([2, 2], [Box(0, 1), Halfspace([1, 1], 1)]).x.round(9)
    array([0.5, 0.5])
    """
    listed = [sets] if isinstance(sets, ConvexSet) else sets
    given = [member for each in listed for member in members_of(each)]
    labels: Labels = {}
    points = read_point("x", x, given, nan_policy, labels)
    members = [member._in_order(labels) for member in given]
    options = {"tol": as_float("tol", tol), "nan_policy": nan_policy, **as_limit(max_iter)}
    fields = with_progress(progress, "dykstra", _core.dykstra)(
        points, [member._set for member in members], options
    )
    return DykstraResult._from_core(fields, "dykstra")
