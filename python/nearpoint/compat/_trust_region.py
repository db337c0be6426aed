"""A trust-region Newton method, as a `method` of `scipy.optimize.minimize`.

It minimises f(x) without constraints (Nocedal and Wright, Numerical Optimization, chapter 4). Each
step p minimises the model m(p) = gᵀp + ½pᵀHp over ‖p‖ ≤ radius, for the gradient g and the Hessian
H. The ratio of the actual to the predicted decrease, ρ = (f(x) − f(x + p))/(−m(p)), decides the
rest:

- The step is accepted if ρ > eta.
- The radius shrinks to ‖p‖/4 if ρ < ¼, and doubles if ρ > ¾ with p on the boundary.

Rounding can keep ‖g‖ above its tolerance at the minimum. So when several steps have lowered neither
f nor ‖g‖, the rounding errors of both are measured. x is accepted if every entry of g is within its
error, and the model predicts no decrease beyond what these errors explain.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._input import FloatArray
from .._result import Status
from ._constraints import list_constraints, read_bounds
from ._curvature import Curvature, Step
from ._protocol import Problem, adapt_callback, optimize_result, read_start, warn_unknown
from ._rounding import EPS, ROUNDING_MARGIN, measure_gradient_rounding, measure_rounding

# The rounding errors are measured after this many steps in a row without progress. The number
# doubles each time, so that the measurements cost little.
_FIRST_PATIENCE = 3
# The length, relative to x, of the segment on which the error of f is measured. On a shorter one,
# the small terms of a sum do not change by enough to round differently.
_SEGMENT = 1e-11
# An entry of the gradient is taken for zero if it is within this multiple of its estimated error.
_GRADIENT_MARGIN = 4


def trust_region(
    fun: Any,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: float | None = None,
    disp: bool = False,
    initial_trust_radius: float = 1.0,
    max_trust_radius: float = np.inf,
    eta: float = 0.15,
    return_all: bool = False,
    **options: Any,
) -> Any:
    """An unconstrained trust-region Newton method, as a `method` of `scipy.optimize.minimize`.

    It needs `hess`, in any form that SciPy takes, or `hessp`, and has the options of "trust-exact".
    It ends where the gradient is within `gtol` (or `tol`; 1e-8, or 1e-5 without `jac`) and the
    quadratic model finds no further decrease along a direction of negative curvature. It also
    succeeds where the gradient is larger, but every entry is within its own rounding error.
    """
    x = read_start(x0)
    limits = read_bounds(bounds, x)
    if (limits[0] != -np.inf).any() or (limits[1] != np.inf).any() or list_constraints(constraints):
        raise ValueError("trust_region takes no bounds or constraints; use lbfgs")
    if not (0 < initial_trust_radius <= max_trust_radius and 0 <= eta < 0.25):
        raise ValueError("need 0 < initial_trust_radius ≤ max_trust_radius, and 0 ≤ eta < 0.25")
    warn_unknown(options, stacklevel=3)
    problem = Problem(fun, jac, args, x, limits)
    notify = adapt_callback(callback)
    curvature = Curvature(problem, hess, hessp, args if isinstance(args, tuple) else (args,))
    radius = initial_trust_radius
    steps = 0
    value = problem.value(x)
    if not np.isfinite(value):
        raise ValueError(f"fun must be finite at x0, but is {value}")
    default = 1e-8 if problem.has_gradient else 1e-5
    gradient_tol = next(given for given in (gtol, tol, default) if given is not None)
    gradient = problem.gradient(x)
    model = curvature.at(x, gradient, radius, bool(np.linalg.norm(gradient) <= gradient_tol))
    visited = [x]
    rounding = _Rounding(problem)
    ratio = 1.0
    while True:
        step = model(radius, is_thorough=rounding.measured > 0)
        gradient_norm = float(np.linalg.norm(gradient))
        rounding_error = rounding.of_value(x, value, gradient)
        # A small gradient is not enough: at a saddle point the model still predicts a decrease.
        if gradient_norm <= gradient_tol and -step.value <= max(
            gradient_tol * radius, rounding_error
        ):
            status = Status.CONVERGED
            break
        if steps >= (200 * len(x) if maxiter is None else maxiter):
            status = Status.MAX_ITER
            break
        if rounding.is_suspected(value, gradient_norm, ratio) or _is_void(step, x):
            rounding.measure(x)
            rounding_error = rounding.of_value(x, value, gradient)
            # The radius may have collapsed, so the model's minimum is sought in a larger ball.
            ball = max(radius, initial_trust_radius, float(np.linalg.norm(x)))
            newton = model(ball, is_thorough=True)
            if _is_minimum_to_rounding(problem, x, gradient, newton, rounding_error):
                status = Status.CONVERGED
                break
            if 0 < -newton.value <= rounding_error:
                # Steps were rejected for the rounding error of f, which the ratio now allows for.
                radius = min(max(radius, float(np.linalg.norm(newton.x))), max_trust_radius)
            step = model(radius, is_thorough=True)
            if _is_void(step, x):
                status = Status.STALLED
                break
        trial = x + step.x
        trial_value = problem.value(trial)
        # The rounding error of f is added to both decreases. Where they are smaller than it, the
        # ratio tends to 1, so Newton's steps are still accepted.
        ratio = (
            (value - trial_value + rounding_error) / (rounding_error - step.value)
            if np.isfinite(trial_value)
            else -1
        )
        if ratio < 0.25:
            radius = 0.25 * float(np.linalg.norm(step.x))
        elif ratio > 0.75 and step.on_boundary:
            radius = min(2 * radius, max_trust_radius, 1e100)
        if ratio > eta:
            if value - trial_value > rounding_error:
                rounding.measured = 0.0
            x = trial
            value = trial_value
            gradient = problem.gradient(trial)
            is_stationary = bool(np.linalg.norm(gradient) <= gradient_tol)
            model = curvature.at(x, gradient, radius, is_stationary)
        if return_all:
            visited.append(x)
        steps += 1
        try:
            notify(x, value)
        except StopIteration:
            status = Status.STOPPED
            break
    counts = {"nit": steps, "nfev": problem.nfev, "njev": problem.njev, "nhev": curvature.nhev}
    path = {"allvecs": visited} if return_all else {}
    return optimize_result(status, disp, x=x, fun=value, jac=gradient, **counts, **path)


class _Rounding:
    """The rounding error of f, which is measured only when the steps make no progress."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._least_value = self._least_norm = np.inf
        self._idle_steps = 0
        self._patience = _FIRST_PATIENCE
        # The measured error, or 0 if f has fallen since by more than that.
        self.measured = 0.0

    def of_value(self, x: FloatArray, value: float, gradient: FloatArray) -> float:
        """Return the change of f that may be due to the rounding of f, or to that of x."""
        from_x = float(abs(gradient) @ np.spacing(abs(x)))
        return ROUNDING_MARGIN * max(EPS * abs(value), from_x, self.measured)

    def measure(self, x: FloatArray) -> None:
        """Measure the error on a short segment, and keep the largest since f last fell."""
        error = measure_rounding(self._problem.value, x, _SEGMENT * abs(x), attempts=10)
        self.measured = max(self.measured, error)

    def is_suspected(self, value: float, gradient_norm: float, ratio: float) -> bool:
        """Record one step with its ratio ρ, and say whether it is time for a measurement.

        A step makes progress if it lowers the least ‖g‖ by a tenth, or the least f with ρ > ¾.
        """
        is_lower = value < self._least_value and ratio > 0.75
        is_flatter = gradient_norm < 0.9 * self._least_norm
        self._idle_steps = 0 if is_lower or is_flatter else self._idle_steps + 1
        self._least_value = min(self._least_value, value)
        self._least_norm = min(self._least_norm, gradient_norm)
        if self._idle_steps < self._patience:
            return False
        self._patience *= 2
        return True


def _is_void(step: Step, x: FloatArray) -> bool:
    """Say whether the step leaves x as it is, or promises no decrease."""
    return bool((x + step.x == x).all() or step.value >= 0)


def _is_minimum_to_rounding(
    problem: Problem, x: FloatArray, gradient: FloatArray, newton: Step, rounding_error: float
) -> bool:
    """Say whether the gradient, and the decrease that the model predicts, are rounding error.

    The test of the gradient does not rely on the model, which may be only an approximation. The
    test of the decrease rejects a saddle point.
    """
    sizes = np.where(x, abs(x), abs(newton.x))
    errors = _GRADIENT_MARGIN * measure_gradient_rounding(problem.gradient, x, gradient, sizes)
    explained = rounding_error + errors @ abs(newton.x)
    return bool((abs(gradient) <= errors).all() and -newton.value <= explained)
