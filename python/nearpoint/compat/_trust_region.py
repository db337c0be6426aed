"""Newton's method with exact trust-region steps for `scipy.optimize.minimize`."""

from typing import Any

import numpy as np

from .. import _sphere
from .._input import FloatArray, as_real
from .._result import Status
from ._protocol import Problem, finish, notifier, returned, warn_unknown

_EPS = float(np.finfo(float).eps)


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
    maxiter: int | None = None,
    disp: bool = False,
    initial_trust_radius: float = 1.0,
    max_trust_radius: float = np.inf,
    eta: float = 0.15,
    **options: Any,
) -> Any:
    """An unconstrained trust-region Newton method, as a `method` of `scipy.optimize.minimize`.

    It needs `hess` or `hessp`, and takes the options of SciPy's "trust-exact". It ends where the
    gradient is within `gtol` (or `tol`; 1e-8) and the model sees no saddle.
    """
    if bounds is not None or constraints:
        raise ValueError("trust_region takes no bounds or constraints; use spg")
    if not (callable(hess) or (hess is None and callable(hessp))):
        raise ValueError("trust_region needs a function as hess or hessp")
    if not (0 < initial_trust_radius <= max_trust_radius and 0 <= eta < 0.25):
        raise ValueError("need 0 < initial_trust_radius ≤ max_trust_radius, and 0 ≤ eta < 0.25")
    warn_unknown(options)
    problem = Problem(fun, jac, args)
    notify = notifier(callback)
    hessians = 0

    def curvature(x: FloatArray) -> Any:
        nonlocal hessians
        hessians += 1
        if hess is None:
            return lambda v: hessp(x.copy(), v, *args)
        matrix = hess(x.copy(), *args)
        if not isinstance(matrix, np.ndarray | list | float | int):
            return matrix
        # Hessians from differences are symmetric only roughly, and the model ignores the rest.
        square = np.array(returned("hess", matrix), ndmin=2)
        return (square + square.T) / 2

    x = np.array(as_real("x0", x0), float)
    radius = initial_trust_radius
    steps = 0
    value = problem.value(x)
    gradient = problem.gradient(x)
    hessian = curvature(x)
    if not np.isfinite(value):
        raise ValueError(f"fun must be finite at x0, but is {value}")
    small = next(given for given in (gtol, tol, 1e-8) if given is not None)
    while True:
        # A step need not be proved optimal: the function's own decrease judges it.
        step = _sphere.quiet_trust_region(hessian, gradient, radius)
        slope = np.linalg.norm(gradient)
        noise = 16 * _EPS * abs(value)
        if slope <= small and -step.value <= max(small * radius, noise):
            status = Status.CONVERGED
            break
        if steps >= (200 * len(x) if maxiter is None else maxiter):
            status = Status.MAX_ITER
            break
        trial = x + step.x
        if (trial == x).all() or step.value >= 0:
            status = Status.STALLED
            break
        trial_value = problem.value(trial)
        # Where both decreases are rounding, the ratio tends to 1 and Newton's method goes on.
        ratio = (
            (value - trial_value + noise) / (noise - step.value) if np.isfinite(trial_value) else -1
        )
        if ratio < 0.25:
            radius = 0.25 * float(np.linalg.norm(step.x))
        elif ratio > 0.75 and step.on_boundary:
            radius = min(2 * radius, max_trust_radius, 1e100)
        if ratio > eta:
            x = trial
            value = trial_value
            gradient = problem.gradient(trial)
            hessian = curvature(trial)
        steps += 1
        try:
            notify(x, value)
        except StopIteration:
            status = Status.STOPPED
            break
    counts = {"nit": steps, "nfev": problem.nfev, "njev": problem.njev, "nhev": hessians}
    return finish(status, disp, x=x, fun=value, jac=gradient, **counts)
