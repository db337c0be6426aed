"""Gradients by second-order finite differences, with steps chosen from the function's own change.

The partial derivative ∂f/∂xᵢ is the slope at x of the parabola through f at x and x ± h·eᵢ. Near a
bound the points are x + h·eᵢ and x + 2h·eᵢ, on the side that has room, so f is evaluated only
within the bounds. If η is the rounding error of f, the slope has an error of about η/h + h²|f‴|/6.

Suppose that f varies by F = K³η over a distance L. The two errors balance at h = L/K, where the
first difference h|f′| is about K²η and the second difference h²|f″| about Kη. So the rule is:

    h is the shortest step at which h|f′| reaches K²η or h²|f″| reaches Kη.

Neither the origin nor the unit of xᵢ enters it. Gill, Murray, Saunders and Wright, "Computing
forward-difference intervals for numerical optimization" (SIAM J. Sci. Stat. Comput. 4, 1983),
choose a step from the second difference in the same way. The steps of one gradient predict those of
the next, so a gradient usually takes 2n values.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._input import FloatArray
from ._rounding import EPS, ROUNDING_MARGIN, measure_rounding

# A step is accepted within this factor of the rule's.
_STEP_RANGE = 4
# The least K. It keeps the second difference of the shortest accepted step clear of rounding error.
_LEAST_SIGNAL = ROUNDING_MARGIN * _STEP_RANGE**2
# F is the range of f so far, but at least this share of |f| and at most |f|. A constant that is
# added to f therefore lengthens the steps only as far as its rounding error requires.
_LEAST_VARIATION = 1e-6
# The rounding error is measured again once |f| has changed by this factor.
_VALUE_RANGE = 256
# The most steps that are tried for one derivative, and the most measurements for one gradient.
_MOST_TRIALS = 24
_MOST_MEASUREMENTS = 4
# The least η, so that it is positive where f = 0.
_TINY = float(np.finfo(float).tiny)


class _Parabola(NamedTuple):
    """The estimates of f′ and h²|f″| from a step h.

    `is_flat` says that one of the values equalled f(x). `resolution` is the least amount by which f
    can change, if the search for h came upon it.
    """

    step: float
    slope: float
    second_difference: float
    is_flat: bool
    resolution: float = 0.0


class _Rule(NamedTuple):
    """The first difference K²η and the second difference Kη."""

    first: float
    second: float

    def step(self, parabola: _Parabola) -> float:
        """Return the step at which the parabola reaches either difference, or infinity."""
        step, slope, second_difference = parabola[:3]
        excess = max(abs(slope) * step / self.first, math.sqrt(second_difference / self.second))
        return step / excess if excess else math.inf

    def scale(self, parabola: _Parabola) -> float:
        """Return h/√(Kη), which stays constant as η changes, or 0 if the parabola is flat."""
        step = min(self.step(parabola), _STEP_RANGE * parabola.step)
        return 0.0 if parabola.is_flat else step / math.sqrt(self.second)


class Differences:
    """Estimates gradients of `fun`, evaluating it only within lower ≤ x ≤ upper."""

    def __init__(
        self, fun: Callable[[FloatArray], float], lower: FloatArray, upper: FloatArray
    ) -> None:
        self._fun = fun
        self._lower = lower
        self._upper = upper
        # The `_Rule.scale` of each unknown at the last gradient.
        self._scales = [0.0] * len(lower)
        # The last measurement of η, and |f| where it was made.
        self._rounding = self._measured_at = 0.0
        # The range of f over the points of all gradients so far.
        self._lowest, self._highest = math.inf, -math.inf

    def gradient(self, x: FloatArray, value: float) -> FloatArray:
        """Estimate ∇f(x), given `value` = f(x)."""
        if not math.isfinite(value):
            return np.full(len(x), np.nan)
        size = abs(value)
        self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        variation = min(max(self._highest - self._lowest, _LEAST_VARIATION * size), size)
        if not (size or self._rounding):
            # f = 0 says nothing of η, so it is measured over the shortest steps.
            self._rounding = self._measure(x, np.where(x, 0, EPS**2))
        rounding, is_measured = self._expected_rounding(size)
        # The steps depend on η, which is measured over the steps. So the two are found in turn
        # until they agree.
        for _ in range(_MOST_MEASUREMENTS):
            signal = max(_LEAST_SIGNAL, float(np.cbrt(variation / rounding)))
            rule = _Rule(signal**2 * rounding, signal * rounding)
            parabolas = [self._search(x, value, i, rule) for i in range(len(x))]
            self._scales = [rule.scale(each) for each in parabolas]
            resolution = max((each.resolution for each in parabolas), default=0)
            if is_measured and not resolution:
                break
            measured = self._measure(x, np.array([each.step for each in parabolas]))
            self._rounding = max(measured or rounding, resolution, EPS * size, _TINY)
            self._measured_at = size
            if 1 / ROUNDING_MARGIN <= self._rounding / rounding <= ROUNDING_MARGIN:
                break
            rounding = self._rounding
        return np.array([each.slope for each in parabolas])

    def _measure(self, x: FloatArray, steps: FloatArray) -> float:
        return measure_rounding(self._fun, x, steps, 3, self._lower, self._upper)

    def _expected_rounding(self, size: float) -> tuple[float, bool]:
        """Predict η where |f| = `size`, and say whether the last measurement still applies.

        As f falls, η stays constant if it comes from cancellation, falls like √|f| in a sum of
        squares, and like |f| otherwise. The middle law is used within `_VALUE_RANGE`, and the last
        beyond it, since steps that are too short are the safer ones to measure over.
        """
        if not (size and self._measured_at):
            return max(EPS * size or self._rounding, _TINY), False
        ratio = size / self._measured_at
        shrunk = self._rounding * min(1, math.sqrt(ratio), ratio * math.sqrt(_VALUE_RANGE))
        return max(shrunk, EPS * size, _TINY), 1 / _VALUE_RANGE <= ratio <= _VALUE_RANGE

    def _search(self, x: FloatArray, value: float, i: int, rule: _Rule) -> _Parabola:
        """Find a step for xᵢ that is within `_STEP_RANGE` of the rule's, and return its parabola.

        Each trial predicts the rule's step. Where it cannot, as f is flat or not finite, the step
        changes by a factor that is squared each time. The search is safeguarded by bisection
        between the longest step that was too short and the shortest that was too long.
        """
        size = abs(float(x[i]))
        shortest = math.ulp(size)
        slack = float(max(x[i] - self._lower[i], self._upper[i] - x[i]))
        # The second limit ends the search for an unknown on which f does not depend.
        longest = min(slack / 2, max(size, 1) / EPS)
        if longest < shortest:
            return _Parabola(0, 0, 0, True)
        guess = math.sqrt(EPS) * (size or 1)
        first_step = min(max(self._scales[i] * math.sqrt(rule.second) or guess, shortest), longest)
        short: _Parabola | None = None
        long: _Parabola | None = None
        step, factor = first_step, 64.0
        for _ in range(_MOST_TRIALS):
            trial = self._parabola(x, value, i, step, is_far=step > max(size / 2, guess))
            if not math.isfinite(trial.slope):
                long, wanted = trial, step / factor
            elif trial.is_flat:
                short, wanted = trial, step * factor
            else:
                wanted = min(max(rule.step(trial), step / factor**2), step * factor**2)
                wanted = min(max(wanted, shortest), longest)
                if step / _STEP_RANGE <= wanted <= step * _STEP_RANGE:
                    return trial
                short, long = (trial, long) if wanted > step else (short, trial)
            factor = min(factor**2, 1 / EPS)
            step = min(max(wanted, shortest), longest)
            if short and long and not 2 * short.step < step < long.step / 2:
                step = math.sqrt(short.step) * math.sqrt(long.step)
            if step == trial.step or (short and long and 4 * long.step <= 5 * short.step):
                break
        if not short or not short.is_flat:
            return short or trial
        # The change of f jumps from nothing to more than the rule allows. That is the resolution of
        # f if f is monotone across the jump and goes on changing beyond it. Otherwise x is on a
        # plateau.
        if long and long.second_difference < 2 * (jump := abs(long.slope) * long.step):
            beyond = self._parabola(x, value, i, min(_LEAST_SIGNAL**1.5 * step, longest), True)
            if abs(beyond.slope) * beyond.step + beyond.second_difference > ROUNDING_MARGIN * jump:
                return long._replace(resolution=jump)
        return _Parabola(min(guess, short.step), 0, 0, True)

    def _parabola(
        self, x: FloatArray, value: float, i: int, step: float, is_far: bool
    ) -> _Parabola:
        """Interpolate f along xᵢ at x and two more points. The slope is NaN if f is not finite.

        `is_far` says that the step is comparable to xᵢ, so that it may leave the domain of f. An
        arithmetic or domain error then counts as a value that is not finite.
        """
        centre, lower, upper = float(x[i]), float(self._lower[i]), float(self._upper[i])
        is_central = min(centre - lower, upper - centre) > step
        toward = step if upper - centre >= centre - lower else -step
        errors = (ArithmeticError, ValueError) if is_far else ()
        offsets, changes = [], []
        for offset in (step, -step) if is_central else (toward, 2 * toward):
            moved = x.copy()
            moved[i] = min(max(centre + offset, lower), upper)
            # The formulas use the offset that remains after rounding.
            offsets.append(float(moved[i]) - centre)
            changes.append(math.nan)
            with suppress(*errors), np.errstate(all="ignore"):
                changes[-1] = self._fun(moved) - value
        (a, b), (at_a, at_b) = offsets, changes
        if a == 0 or a == b:
            return _Parabola(step, 0, 0, True)
        bend = (at_a / a - at_b / b) * (a / (a - b))
        return _Parabola(step, at_a / a - bend, 2 * abs(bend * a), at_a == 0 or at_b == 0)
