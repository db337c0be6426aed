"""Gradients by second-order finite differences, with steps in proportion to each unknown.

Let Δ(h) = f(x + h·eᵢ) − f(x). The partial derivative ∂f/∂xᵢ is estimated by the central difference
(Δ(h) − Δ(−h))/(2h). Near a bound it is estimated by the one-sided difference (4Δ(h) − Δ(2h))/(2h),
so that f is evaluated only within the bounds. Both have an error of O(h²).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._input import FloatArray

_EPS = float(np.finfo(float).eps)
# The first step h, relative to the size of the unknown. It is about ∛ε, which balances the
# truncation error against the rounding error.
_RELATIVE_STEP = 6e-6
# The size of an unknown is at least this fraction of the largest |xᵢ| so far, so that the step does
# not vanish when xᵢ passes near zero.
_SIZE_FLOOR = 1e-3
# The step is lengthened until |Δ| exceeds this multiple of the rounding error ε|f(x)|.
_LEAST_SIGNAL_TO_ROUNDING = 1e5
# The factor by which the step is lengthened, and the most steps that are tried.
_GROWTH = 32.0
_MOST_GROWTHS = 16


class Differences:
    """Estimates gradients of `fun`, evaluating it only within lower ≤ x ≤ upper."""

    def __init__(self, fun: Callable[[FloatArray], float], lower: Any, upper: Any) -> None:
        self._fun = fun
        self._bounds = lower, upper
        # The largest |xᵢ| of each unknown over all calls so far.
        self._largest: Any = 0.0

    def gradient(self, x: FloatArray, value: float) -> FloatArray:
        """Estimate ∇f(x), given `value` = f(x)."""
        self._largest = np.maximum(self._largest, abs(x))
        sizes = np.maximum(abs(x), _SIZE_FLOOR * self._largest)
        # An unknown that has always been zero takes its size from the others.
        sizes[sizes == 0] = _SIZE_FLOOR * min(abs(x).max(initial=0) or 1, 1)
        lower, upper = (np.broadcast_to(bound, x.shape) for bound in self._bounds)
        slacks = zip(x - lower, upper - x, strict=True)
        return np.array(
            [
                self._partial_derivative(x, value, i, _RELATIVE_STEP * sizes[i], slack)
                for i, slack in enumerate(slacks)
            ]
        )

    def _partial_derivative(
        self, x: FloatArray, value: float, i: int, step: float, slack: tuple[float, float]
    ) -> float:
        """Estimate ∂f/∂xᵢ, starting from `step` and lengthening it while rounding dominates.

        `slack` holds the distances from xᵢ to its lower and upper bounds. If a longer step gives an
        estimate that is not finite, the previous one is returned.
        """

        def change(offset: float) -> float:
            moved = x.copy()
            moved[i] += offset
            return self._fun(moved) - value

        below, above = slack
        longest = max(slack) / 3
        derivative = 0.0
        for growths in range(_MOST_GROWTHS):
            # Round h to a step that xᵢ can take exactly.
            h = (x[i] + min(step, longest)) - x[i]
            if h == 0:
                break
            if min(slack) > h:
                first, second = change(h), change(-h)
                estimate = (first - second) / (2 * h)
            else:
                h = h if above > below else -h
                first, second = change(h), change(2 * h)
                estimate = (4 * first - second) / (2 * h)
            if not np.isfinite(estimate):
                return derivative if growths else float(estimate)
            derivative = float(estimate)
            if (
                max(abs(first), abs(second)) > _LEAST_SIGNAL_TO_ROUNDING * _EPS * abs(value)
                or step >= longest
            ):
                break
            step *= _GROWTH
        return derivative
