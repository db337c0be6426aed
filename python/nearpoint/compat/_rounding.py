"""Measures the rounding errors of a function and of its gradient from their values.

The error of a computed f(x) can far exceed ε|f(x)|: f may be computed in float32, or be the small
difference of large terms. Along a short segment the exact f is a cubic to high accuracy, so what a
fitted cubic leaves over is rounding error. This is the idea of Moré and Wild, "Estimating
computational noise" (SIAM J. Sci. Comput. 33, 2011).

The error of a gradient is taken to include that of x, so it is simply the change of the gradient
between x and the nearest points at which it differs.
"""

from collections.abc import Callable

import numpy as np

from .._input import FloatArray

EPS = float(np.finfo(float).eps)
# A change in f is taken for rounding if it is within this multiple of the estimated error.
ROUNDING_MARGIN = 16
# The points of the segment, as shares of a step. They are unevenly spaced so that the rounding
# errors do not follow a pattern, and keep away from x, which may be a kink or the domain's edge.
_SHARES = np.sqrt([5, 6, 8, 11, 13, 17, 19]) / np.sqrt(19)
# The least and the greatest number of equal parts of a step, to which the shares are rounded. With
# few parts, the rounded values of a linear function are now and then linear themselves.
_PARTS = 64, 4096
# The changes that are sampled for each entry of a gradient, and the most points that are tried.
_CHANGES = 3
_MOST_NEIGHBOURS = 32


def measure_rounding(
    fun: Callable[[FloatArray], float],
    x: FloatArray,
    steps: FloatArray,
    attempts: int,
    lower: FloatArray | float = -np.inf,
    upper: FloatArray | float = np.inf,
) -> float:
    """Estimate the rounding error of f near x, from its values on a segment within the bounds.

    Each unknown moves by up to its entry of `steps`, or by 128 units in its last place if that is
    more, toward its farther bound. Repeated values hide the error, so the segment is then made 16
    times longer, for `attempts` segments in all. The result is 0 if f is not finite on the segment.
    """
    signs = np.where(upper - x >= x - lower, 1, -1)
    longest = np.maximum(upper - x, x - lower) / 2
    steps = np.maximum(steps, 2 * _PARTS[0] * np.spacing(abs(x)))
    for _ in range(attempts):
        steps = np.minimum(steps, longest)
        # All points lie on a grid of floats, so that they are on one line exactly.
        grid = np.spacing(abs(x) + steps)
        parts = np.clip((steps / grid).min(where=steps > 0, initial=np.inf) // 2, *_PARTS)
        nodes = np.round(parts * _SHARES)
        origin, unit = (np.round(v / grid) * grid for v in (x, signs * steps / parts))
        values = np.array([fun(np.clip(origin + k * unit, lower, upper)) for k in nodes])
        if not np.isfinite(values).all():
            return 0.0
        if len(set(values)) > len(values) / 2:
            break
        steps = 16 * steps
    # Three orthonormal vectors, each of which is orthogonal to the values of every cubic.
    complement = np.linalg.svd(np.vander(4 * nodes / parts - 3, 4))[0][:, 4:]
    return float(max(abs((values - values[0]) @ complement).max(), EPS * abs(values).max()))


def measure_gradient_rounding(
    jac: Callable[[FloatArray], FloatArray], x: FloatArray, gradient: FloatArray, sizes: FloatArray
) -> FloatArray:
    """Estimate the rounding error of each nonzero entry of `gradient` = ∇f(x).

    The unknowns move by 1, 4, 16, … times ε·`sizes`, with random signs. The error of an entry is
    the largest of its first few changes.
    """
    random = np.random.default_rng(0)
    errors, changes_left = np.zeros(len(x)), np.where(gradient, _CHANGES, 0)
    for power in range(_MOST_NEIGHBOURS):
        if not changes_left.any():
            break
        moved = x + 4.0**power * EPS * sizes * random.choice([-1, 1], len(x))
        change = np.where(changes_left, abs(jac(moved) - gradient), 0)
        if not np.isfinite(change).all():
            break
        errors = np.maximum(errors, change)
        changes_left -= change > 0
    return errors
