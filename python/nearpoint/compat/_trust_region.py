"""Newton's method with exact trust-region steps for `scipy.optimize.minimize`."""

from typing import Any

import numpy as np

from .._input import as_real
from .._result import Status
from ._curvature import Curvature
from ._protocol import Problem, finish, notifier, warn_unknown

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
    model sees no saddle.
    """
    if bounds is not None or constraints:
        raise ValueError("trust_region takes no bounds or constraints; use spg")
    if not (0 < initial_trust_radius <= max_trust_radius and 0 <= eta < 0.25):
        raise ValueError("need 0 < initial_trust_radius ≤ max_trust_radius, and 0 ≤ eta < 0.25")
    warn_unknown(options)
    problem = Problem(fun, jac, args)
    notify = notifier(callback)
    curvature = Curvature(problem, hess, hessp, args if isinstance(args, tuple) else (args,))
    x = np.array(as_real("x0", x0), float)
    radius = initial_trust_radius
    steps = 0
    value = problem.value(x)
    if not np.isfinite(value):
        raise ValueError(f"fun must be finite at x0, but is {value}")
    default = 1e-8 if problem.has_gradient else 1e-5
    small = next(given for given in (gtol, tol, default) if given is not None)
    gradient = problem.gradient(x)
    model = curvature.at(x, gradient, bool(np.linalg.norm(gradient) <= small))
    visited = [x]
    while True:
        step = model(radius)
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
            model = curvature.at(x, gradient, bool(np.linalg.norm(gradient) <= small))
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
    return finish(status, disp, x=x, fun=value, jac=gradient, **counts, **path)
