"""A trust-region Newton method, as a `method` of `scipy.optimize.minimize`.

It minimises f(x) without constraints (Nocedal and Wright, Numerical Optimization, chapter 4). Each
step p minimises the model m(p) = gᵀp + ½pᵀHp over ‖p‖ ≤ radius, for the gradient g and the Hessian
H. The ratio of the actual to the predicted decrease, ρ = (f(x) − f(x + p))/(−m(p)), decides the
rest:

- The step is accepted if ρ > eta.
- The radius shrinks to ‖p‖/4 if ρ < ¼, and doubles if ρ > ¾ with p on the boundary.
"""

from typing import Any

import numpy as np

from .._input import as_real
from .._result import Status
from ._curvature import Curvature
from ._protocol import Problem, adapt_callback, optimize_result, warn_unknown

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
    quadratic model finds no further decrease along a direction of negative curvature.
    """
    if bounds is not None or constraints:
        raise ValueError("trust_region takes no bounds or constraints; use spg")
    if not (0 < initial_trust_radius <= max_trust_radius and 0 <= eta < 0.25):
        raise ValueError("need 0 < initial_trust_radius ≤ max_trust_radius, and 0 ≤ eta < 0.25")
    warn_unknown(options, stacklevel=3)
    problem = Problem(fun, jac, args, np.asarray(x0), (np.array(-np.inf), np.array(np.inf)))
    notify = adapt_callback(callback)
    curvature = Curvature(problem, hess, hessp, args if isinstance(args, tuple) else (args,))
    x = np.array(as_real("x0", x0), float)
    radius = initial_trust_radius
    steps = 0
    value = problem.value(x)
    if not np.isfinite(value):
        raise ValueError(f"fun must be finite at x0, but is {value}")
    default = 1e-8 if problem.has_gradient else 1e-5
    gradient_tol = next(given for given in (gtol, tol, default) if given is not None)
    gradient = problem.gradient(x)
    model = curvature.at(x, gradient, bool(np.linalg.norm(gradient) <= gradient_tol))
    visited = [x]
    while True:
        step = model(radius)
        gradient_norm = np.linalg.norm(gradient)
        rounding_error = 16 * _EPS * abs(value)
        # A small gradient is not enough: at a saddle point the model still predicts a decrease.
        if gradient_norm <= gradient_tol and -step.value <= max(
            gradient_tol * radius, rounding_error
        ):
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
            x = trial
            value = trial_value
            gradient = problem.gradient(trial)
            model = curvature.at(x, gradient, bool(np.linalg.norm(gradient) <= gradient_tol))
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
