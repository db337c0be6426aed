"""The spectral projected gradient method for `scipy.optimize.minimize`."""

import warnings
from typing import Any

import numpy as np

from .._convex import ConvexSet, Intersection
from .._result import Status
from .._sets import Box, Polyhedron
from .._spg import Tuning, minimize_fields
from ._protocol import Problem, finish, notifier, scipy_optimize, warn_unknown


def spg(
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
    maxiter: int | None = None,
    disp: bool = False,
    over: ConvexSet | None = None,
    **options: Any,
) -> Any:
    """`nearpoint.minimize` as a `method` of `scipy.optimize.minimize`.

    The set is the intersection of `bounds`, any LinearConstraint and the option `over`. The other
    options are `maxiter`, `disp` and those of `nearpoint.minimize`. Without `jac` it takes
    differences, and `tol` defaults to 1e-6.
    """
    if hess is not None or hessp is not None:
        warnings.warn("Method spg does not use Hessian information.", RuntimeWarning, stacklevel=3)
    tuning = {name: options.pop(name) for name in Tuning.__annotations__ if name in options}
    warn_unknown(options)
    tuning.setdefault("max_iter", maxiter)
    if tol is not None or jac is None:
        tuning["tol"] = 1e-6 if tol is None else tol
    limits = _limits(bounds)
    region = Intersection(Box(*limits), *_polyhedra(constraints), *([over] if over else []))
    problem = Problem(fun, jac, args, limits)
    notify = notifier(callback)
    found = minimize_fields(
        problem.value,
        x0,
        region,
        problem.gradient,
        callback=lambda at: notify(at.x, at.fun),
        **tuning,
    )
    return finish(
        Status(found["status"]),
        disp,
        x=found["x"],
        fun=found["fun"],
        jac=problem.gradient(found["x"]),
        optimality=found["optimality"],
        nit=found["iterations"],
        nfev=problem.nfev,
        njev=problem.njev,
    )


def _limits(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return -np.inf, np.inf
    if isinstance(bounds, scipy_optimize().Bounds):
        return bounds.lb, bounds.ub
    lower = [-np.inf if low is None else low for low, _ in bounds]
    return lower, [np.inf if high is None else high for _, high in bounds]


def _polyhedra(constraints: Any) -> list[Polyhedron]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    listed = [each for each in listed if each is not None]
    if not all(isinstance(each, scipy_optimize().LinearConstraint) for each in listed):
        raise ValueError(
            "spg takes only LinearConstraint; pass other convex sets as the option 'over'"
        )
    return [Polyhedron(each.A, each.lb, each.ub) for each in listed]
