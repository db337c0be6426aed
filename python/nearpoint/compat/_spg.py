"""The spectral projected gradient method, as a `method` of `scipy.optimize.minimize`.

It minimises f(x) over the intersection of SciPy's bounds, its linear constraints and an optional
convex set. This module converts those to one set, and calls `nearpoint.minimize`. The method is
that of Birgin, Martínez and Raydan (IMA J. Numer. Anal. 23, 2003).
"""

import warnings
from typing import Any

import numpy as np

from .._convex import ConvexSet, Intersection
from .._input import FloatArray, as_real
from .._result import Status
from .._sets import Box, Polyhedron
from .._spg import Tuning, minimize_fields
from ._protocol import (
    Problem,
    adapt_callback,
    iteration_limit,
    optimize_result,
    read_returned,
    scipy_optimize,
    warn_unknown,
)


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
    maxiter: float | None = None,
    disp: bool = False,
    over: ConvexSet | None = None,
    **options: Any,
) -> Any:
    """The spectral projected gradient method, as a `method` of `scipy.optimize.minimize`.

    The set is the intersection of `bounds`, any linear constraints and the option `over`. The other
    options are `maxiter`, `disp` and those of `nearpoint.minimize`; `method="auto"` needs far
    fewer evaluations. Without `jac` it takes differences, and `tol` defaults to 1e-6.
    """
    if hess is not None or hessp is not None:
        warnings.warn("Method spg does not use Hessian information.", RuntimeWarning, stacklevel=3)
    tuning = {
        name: options.pop(name)
        for name in (*Tuning.__annotations__, "method", "metric")
        if name in options
    }
    warn_unknown(options)
    tuning.setdefault("max_iter", iteration_limit(maxiter))
    limits = _read_bounds(bounds)
    region = Intersection(
        Box(*limits), *_polyhedra(constraints, as_real("x0", x0)), *([over] if over else [])
    )
    problem = Problem(fun, jac, args, limits)
    if tol is not None or not problem.has_gradient:
        tuning["tol"] = 1e-6 if tol is None else tol
    tuning.setdefault("method", "spg" if region._set.is_exact() else "ispg")
    notify = adapt_callback(callback)
    found = minimize_fields(
        problem.value,
        x0,
        region,
        problem.gradient,
        callback=lambda at: notify(at.x, at.fun),
        **tuning,
    )
    return optimize_result(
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


def _read_bounds(bounds: Any) -> tuple[Any, Any]:
    """Return (lower, upper) from SciPy's Bounds, or from pairs in which None means unbounded."""
    if bounds is None:
        return -np.inf, np.inf
    if isinstance(bounds, scipy_optimize().Bounds):
        return bounds.lb, bounds.ub
    pairs = list(bounds)
    lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
    return lower, [np.inf if high is None else np.asarray(high).item() for _, high in pairs]


def _polyhedra(constraints: Any, x0: FloatArray) -> list[Polyhedron]:
    """Convert SciPy's `constraints`, one or a list of them, to a polyhedron each."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    return [
        _polyhedron(f"constraints[{k}]", each, x0)
        for k, each in enumerate(listed)
        if each is not None
    ]


def _polyhedron(name: str, constraint: Any, x0: FloatArray) -> Polyhedron:
    """Convert a LinearConstraint, or a dict that states fun(x) = 0 or fun(x) ≥ 0 for affine fun."""
    if isinstance(constraint, scipy_optimize().LinearConstraint):
        return Polyhedron(constraint.A, constraint.lb, constraint.ub)
    rows = _linear_rows(constraint, x0) if isinstance(constraint, dict) else None
    if rows is None:
        raise ValueError(
            f"{name} is no LinearConstraint or linear dict, which are all that spg takes; "
            "pass other convex sets as the option 'over'"
        )
    if constraint["type"] not in ("eq", "ineq"):
        raise ValueError(
            f"{name} must have the type 'eq' or 'ineq', but has {constraint['type']!r}"
        )
    A, at_zero = rows
    return Polyhedron(A, -at_zero, -at_zero if constraint["type"] == "eq" else np.inf)


def _linear_rows(
    constraint: dict[str, Any], x0: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return A and c with fun(x) = Ax + c, or None if the constraint's function is not affine.

    c is fun(0), and each column of A is a difference along one coordinate. The identity is then
    tested, to within rounding error, at points from 1e-3 to 1e6 times the size of x0.
    """

    def at(x: FloatArray) -> FloatArray:
        return read_returned(
            "a constraint", constraint["fun"](x, *constraint.get("args", ()))
        ).ravel()

    sizes = np.maximum(abs(x0), 1)
    with np.errstate(all="ignore"):
        at_zero = at(np.zeros(len(x0)))
        A = np.transpose([at(step) - at_zero for step in np.diag(sizes)]) / sizes
        for size in 10.0 ** np.arange(-3, 7):
            direction = size * sizes * np.sin(np.arange(1, len(x0) + 1) * size)
            for x in direction, -direction, size * sizes, -size * sizes:
                terms = abs(A) @ abs(x) + abs(at_zero) * (1 + abs(x / sizes).sum())
                if not (abs(at(x.copy()) - A @ x - at_zero) <= 1e-12 * terms).all():
                    return None
    return A, at_zero
