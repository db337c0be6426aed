"""Warns where a layer, which reads arrays by position, differs from what its arguments suggest."""

import itertools
import math
from typing import Any

import numpy as np

from .._convex import ConvexSet
from .._input.labels import axes_of, reordering
from .._input.notices import warn_of_input
from .._nnls import warn_of_pair


def warn_of_arguments(region: ConvexSet | None, given: dict[str, Any]) -> None:
    """Warn of labels in different orders, and of both bounds given as one pair."""
    axes = [axis for name, value in given.items() for axis in axes_of(name, value).values()]
    for known, own in itertools.combinations(
        [*(region._labels.values() if region else ()), *axes], 2
    ):
        if reordering(own, known) is not None:
            warn_of_input(
                f"{own.owner} and {known.owner} have the same labels in different orders, but a "
                "layer matches them by position; put them in one order first"
            )
    lower, upper = given.get("lower"), given.get("upper")
    is_numbers = isinstance(lower, tuple) and all(type(each) in (int, float) for each in lower)
    if is_numbers and type(upper) is float and upper == math.inf:
        warn_of_pair(lower, np.array(lower), np.inf, ())
