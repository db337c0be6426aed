"""Distances, penetration depths and contact search for ellipsoids.

The distance is min ‖x − y‖ over x in the first shape and y in the second, which is an ellipsoid or
a point. Where the two overlap, the penetration depth is the length of the shortest translation that
separates them. This module reads the arguments, and the Rust core solves.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from . import _core
from ._convex import POINT
from ._ellipsoid import Ellipsoid
from ._input import NanPolicy, as_float, as_limit, as_real
from ._progress import with_progress
from ._result import Array, Flag, Kind, Number, Result
from ._typing import ArrayLike, Integer, Real


class DistanceResult(Result[Kind]):
    """How two shapes lie to each other, or a batch of pairs.

    `optimality` is the gap between the bounds on the distance, divided by the size of the pair: the
    distance of the centres plus the longest semi-axis of each.
    """

    distance = Number("The distance; where the shapes meet, 0 or minus the penetration depth.")
    x = Array("A point of the first, with y − x = distance·normal.")
    y = Array("A point of the second.")
    normal = Array("A unit vector from the first toward the second.")
    intersecting = Flag("Whether they meet.")
    lower_bound = Number("The width of the empty slab between them along `normal`.")


def distance(
    first: Ellipsoid,
    second: Ellipsoid | ArrayLike,
    *,
    method: Literal["auto", "balls"] = "auto",
    tol: Real | None = None,
    max_iter: Integer | None = None,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> DistanceResult[Any]:
    """Find the distance and the closest points. Where the shapes meet, x = y is a common point.

    Args:
        first: One ellipsoid or a batch.
        second: Ellipsoids, or points (..., n), that broadcast with `first`.
        method: "auto", or "balls" (Lin and Han; needs an interior).
        tol: The most `optimality` that counts as converged; by default 1e-12.
        max_iter: The most iterations for one pair; by default set from the dimension.
        nan_policy: "propagate" skips pairs that hold NaN or masked values.
        progress: Show a tqdm bar.

    >>> distance(Ellipsoid.from_axes([0, 0], [2, 1]), [0, 3]).x
    array([0., 1.])
    """
    pair = _pair(first, second, nan_policy)
    options = _options(method, tol, max_iter, nan_policy)
    return DistanceResult._from_core(
        with_progress(progress, "distance", _core.distance)(*pair, False, options), "distance"
    )


def signed_distance(
    first: Ellipsoid,
    second: Ellipsoid | ArrayLike,
    *,
    tol: Real | None = None,
    max_iter: Integer | None = None,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> DistanceResult[Any]:
    """As `distance`, but where the shapes overlap it is minus the shortest move that parts them.

    Moving `second` by −distance·normal makes them touch. For such a depth `tol` defaults to 1e-9.
    """
    pair = _pair(first, second, nan_policy)
    options = _options("auto", tol, max_iter, nan_policy)
    return DistanceResult._from_core(
        with_progress(progress, "signed_distance", _core.distance)(*pair, True, options),
        "signed_distance",
    )


def intersects(
    first: Ellipsoid,
    second: Ellipsoid | ArrayLike,
    *,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> Any:
    """Say whether the shapes meet, without computing their distance. A skipped pair is False."""
    options = _options("auto", None, None, nan_policy)
    return with_progress(progress, "intersects", _core.intersects)(
        *_pair(first, second, nan_policy), options
    )


def close_pairs(
    ellipsoids: Ellipsoid,
    within: Real = 0.0,
    *,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> NDArray[np.intp]:
    """Return the (k, 2) indices i < j, sorted, of the pairs at a distance of at most `within`.

    >>> close_pairs(Ellipsoid.from_axes([[0, 0], [5, 0], [1, 0]], [1, 1]))
    array([[0, 2]])
    """
    options = _options("auto", None, None, nan_policy)
    return with_progress(progress, "close_pairs", _core.close_pairs)(
        _inner("ellipsoids", ellipsoids), as_float("within", within), options
    )


def _inner(name: str, value: object) -> _core.Ellipsoid:
    """Return the core's ellipsoid, or raise a TypeError about the argument `name`."""
    if not isinstance(value, Ellipsoid):
        raise TypeError(f"{name} must be an Ellipsoid, but is a {type(value).__name__}")
    return value._inner


def _pair(first: Ellipsoid, second: object, nan_policy: str) -> tuple[_core.Ellipsoid, object]:
    """Return both shapes for the core, with the second's labelled axes in the first's order."""
    inner = _inner("first", first)
    labels = dict(first._labels)
    if isinstance(second, Ellipsoid):
        return inner, second._in_order(labels)._inner
    return inner, as_real("second", second, nan_policy, labels, POINT)


def _options(
    method: str, tol: Real | None, max_iter: Integer | None, nan_policy: str
) -> dict[str, Any]:
    """Return the options for the core, leaving out those that are None."""
    options: dict[str, Any] = {"method": method, "nan_policy": nan_policy}
    if tol is not None:
        options["tol"] = as_float("tol", tol)
    return options | as_limit(max_iter)
