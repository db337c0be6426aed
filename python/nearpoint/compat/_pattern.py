"""A search along the recent path of a minimisation, by values of f alone.

In a narrow valley that runs across the axes, as for a slope and an intercept against raw dates, the
error of differences along the axes exceeds the slope along the valley. But the iterates have moved
along the valley, so a line through two of them follows it. This is the pattern move of Hooke and
Jeeves (J. ACM 8, 1961), with its length from a parabola.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._input import FloatArray

# The iterates that are kept.
_KEPT = 8
# The longest move, as a multiple of the distance between the two iterates.
_LONGEST = 100


class Path:
    """Keeps the last iterates whose values differ from each other by more than `share`·|f|."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._points: deque[tuple[FloatArray, float]] = deque(maxlen=_KEPT)

    def add(self, x: FloatArray, value: float) -> None:
        """Take in an iterate."""
        if not self._points or self._is_lower(value, self._points[-1][1]):
            self._points.append((x.copy(), value))

    def lower_point(
        self,
        fun: Callable[[FloatArray], float],
        project: Callable[[FloatArray], FloatArray],
        x: FloatArray,
        value: float,
    ) -> FloatArray | None:
        """Return a feasible point that is clearly lower than x, on a line from a kept iterate."""
        found: list[tuple[float, FloatArray]] = []

        def value_at(point: FloatArray) -> float:
            # The line may leave the domain of f.
            with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                point = project(point)
                if self._is_lower(moved := fun(point), value):
                    found.append((moved, point))
                return moved
            return np.inf

        for earlier, behind in self._points:
            if self._is_lower(value, behind):
                ahead = value_at(2 * x - earlier)
                bend = behind - 2 * value + ahead
                if np.isfinite(bend):
                    length = min((behind - ahead) / (2 * bend), _LONGEST) if bend > 0 else _LONGEST
                    value_at(x + length * (x - earlier))
        return min(found, key=lambda each: each[0])[1] if found else None

    def _is_lower(self, value: float, other: float) -> bool:
        return value < other - self._share * abs(other)
