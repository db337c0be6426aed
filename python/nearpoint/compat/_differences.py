"""Gradients by second-order differences, with steps that follow each unknown's size."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._input import FloatArray

_EPS = float(np.finfo(float).eps)
# The step as a share of the unknown, which balances truncation against rounding.
_STEP = 6e-6
# An unknown that passes near zero keeps this share of the largest size that it has had.
_KEPT = 1e-3
# A change of the function below this many times its rounding asks for a longer step.
_VISIBLE = 1e5
_GROWTH = 32.0
_MOST_GROWTHS = 16


class Differences:
    def __init__(self, fun: Callable[[FloatArray], float], lower: Any, upper: Any) -> None:
        self._fun = fun
        self._bounds = lower, upper
        self._largest: Any = 0.0

    def gradient(self, x: FloatArray, value: float) -> FloatArray:
        self._largest = np.maximum(self._largest, abs(x))
        sizes = np.maximum(abs(x), _KEPT * self._largest)
        sizes[sizes == 0] = _KEPT * min(abs(x).max(initial=0) or 1, 1)
        lower, upper = (np.broadcast_to(bound, x.shape) for bound in self._bounds)
        rooms = zip(x - lower, upper - x, strict=True)
        return np.array(
            [self._slope(x, value, i, _STEP * sizes[i], room) for i, room in enumerate(rooms)]
        )

    def _slope(
        self, x: FloatArray, value: float, i: int, step: float, room: tuple[float, float]
    ) -> float:
        """Central where there is room on both sides, and otherwise one-sided."""

        def change(offset: float) -> float:
            moved = x.copy()
            moved[i] += offset
            return self._fun(moved) - value

        below, above = room
        longest = max(room) / 3
        slope = 0.0
        for growths in range(_MOST_GROWTHS):
            h = (x[i] + min(step, longest)) - x[i]
            if h == 0:
                break
            if min(room) > h:
                near, far = change(h), change(-h)
                estimate = (near - far) / (2 * h)
            else:
                h = h if above > below else -h
                near, far = change(h), change(2 * h)
                estimate = (4 * near - far) / (2 * h)
            if not np.isfinite(estimate):
                return slope if growths else float(estimate)
            slope = float(estimate)
            if max(abs(near), abs(far)) > _VISIBLE * _EPS * abs(value) or step >= longest:
                break
            step *= _GROWTH
        return slope
