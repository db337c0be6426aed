"""`nearpoint.minimize`, as two values for the `method` of `scipy.optimize.minimize`.

Both minimise f(x) over the intersection of SciPy's bounds, its linear constraints and an optional
convex set. `lbfgs` takes limited-memory BFGS steps. `spg` takes the spectral projected gradient
steps of Birgin, Martínez and Raydan (IMA J. Numer. Anal. 23, 2003).
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._convex import ConvexSet, Intersection
from .._input import FloatArray
from .._objective import Iteration
from .._result import Fields, Status
from .._sets import Box
from .._spg import TUNING, Method, minimize_fields
from ._constraints import Constraints, read_bounds
from ._pattern import Path
from ._protocol import (
    Problem,
    adapt_callback,
    iteration_limit,
    optimize_result,
    read_start,
    warn_unknown,
)
from ._rounding import EPS

# Options of L-BFGS-B and SLSQP that do not bear on the answer. `lbfgs` takes and ignores them.
_WITHOUT_EFFECT = ("eps", "finite_diff_rel_step", "iprint", "maxcor", "maxls", "workers")
# The `tol` that suffices for gradients by differences, if their error stops progress.
_DIFFERENCE_TOLERANCE = 1e-6
# The most runs, where each is followed by a search along its path that finds a lower point.
_MOST_PATTERN_MOVES = 8
# The default `tol` of `nearpoint.minimize`.
_DEFAULT_TOLERANCE = TUNING.options["tol"].default


@TUNING.expand_signature
def lbfgs(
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
    method: Method | None = None,
    metric: Any = None,
    maxfun: float | None = None,
    ftol: float | None = None,
    gtol: float | None = None,
    **options: Any,
) -> Any:
    """The default method of `nearpoint.minimize`, as a `method` of `scipy.optimize.minimize`.

    It replaces "L-BFGS-B", and "SLSQP" where the constraints are linear. The set is the
    intersection of `bounds`, the constraints and the option `over`. Without `jac` it takes
    differences.

    The other options are `maxiter`, `maxfun`, `disp` and those of `nearpoint.minimize`. An `ftol`
    or `gtol` below `tol` makes it go on as far as that or as rounding allows. `eps`,
    `finite_diff_rel_step`, `iprint`, `maxcor`, `maxls` and `workers` are taken and have no effect.

    >>> from scipy.optimize import minimize, rosen
    >>> from nearpoint.compat import lbfgs
    >>> minimize(rosen, [0, 0], bounds=[(None, 0.5)] * 2, method=lbfgs).x.round(4)
    array([0.5 , 0.25])
    """
    options |= {"hess": hess, "hessp": hessp, "tol": tol, "maxiter": maxiter, "disp": disp}
    options |= {"method": method, "metric": metric, "maxfun": maxfun, "ftol": ftol, "gtol": gtol}
    return _minimize("lbfgs", fun, x0, args, jac, bounds, constraints, over, callback, options)


@TUNING.expand_signature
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
    method: Method | None = None,
    metric: Any = None,
    **options: Any,
) -> Any:
    """The spectral projected gradient method, as a `method` of `scipy.optimize.minimize`.

    It takes the arguments of `lbfgs`, and the options `over`, `maxiter`, `disp` and those of
    `nearpoint.minimize`. Its steps are cheaper than those of `lbfgs`, but it needs far more of
    them, above all if the unknowns differ in scale.
    """
    options |= {"hess": hess, "hessp": hessp, "tol": tol, "maxiter": maxiter, "disp": disp}
    options |= {"method": method, "metric": metric}
    return _minimize("spg", fun, x0, args, jac, bounds, constraints, over, callback, options)


def _minimize(
    name: str,
    fun: Any,
    x0: Any,
    args: Any,
    jac: Any,
    bounds: Any,
    constraints: Any,
    over: ConvexSet | None,
    callback: Any,
    options: dict[str, Any],
) -> Any:
    """Run the method `name`, and return SciPy's OptimizeResult."""
    hessians = options.pop("hess"), options.pop("hessp")
    if any(each is not None for each in hessians):
        message = f"Method {name} does not use Hessian information."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    start = read_start(x0)
    limits = read_bounds(bounds, start)
    linear = Constraints(constraints, start)
    region = Intersection(Box(*limits), *linear.polyhedra, *([over] if over else []))
    problem = Problem(fun, jac, args, start, limits)

    options = {key: value for key, value in options.items() if value is not None}
    disp = options.pop("disp", False)
    names = (*TUNING.options, "method", "metric")
    tuning = {key: options.pop(key) for key in names if key in options}
    tuning.setdefault("max_iter", iteration_limit(options.pop("maxiter", None)))
    if name == "spg":
        tuning.setdefault("method", "spg" if region._set.is_exact() else "ispg")
        if not problem.has_gradient:
            tuning.setdefault("tol", _DIFFERENCE_TOLERANCE)
    # The run aims for the `tol` in `tuning`. If it stalls, the one in `sufficient` decides.
    sufficient = tuning if problem.has_gradient else {"tol": _DIFFERENCE_TOLERANCE} | tuning
    maxfun = np.inf
    if name == "lbfgs":
        maxfun = options.pop("maxfun", maxfun)
        # These may be in the units of f, so a large one need not ask for a rough answer.
        finest = min(options.pop("ftol", np.inf), options.pop("gtol", np.inf))
        if finest < tuning.get("tol", _DEFAULT_TOLERANCE):
            tuning = tuning | {"tol": max(finest, EPS)}
        options = {key: value for key, value in options.items() if key not in _WITHOUT_EFFECT}
    warn_unknown(options, stacklevel=4)

    descent = _Descent(problem, region, callback, maxfun)
    point = x0 if np.ndim(x0) else start
    for _ in range(_MOST_PATTERN_MOVES):
        status, found = descent.run(point, tuning)
        if status is Status.STALLED and sufficient != tuning:
            status, found = descent.run(found["x"], sufficient)
        if problem.has_gradient or status not in (Status.CONVERGED, Status.STALLED):
            break
        if (point := descent.pattern_move(found)) is None:
            break
        status = Status.STALLED
    linear.check_affine(found["x"])
    return optimize_result(
        status,
        disp,
        x=found["x"],
        fun=found["fun"],
        jac=problem.gradient(found["x"]),
        optimality=found["optimality"],
        nit=descent.iterations,
        nfev=problem.nfev,
        njev=problem.njev,
    )


class _Descent:
    """Runs `nearpoint.minimize`, with limits on steps and evaluations for all runs together."""

    def __init__(self, problem: Problem, region: ConvexSet, callback: Any, maxfun: float) -> None:
        self._problem = problem
        self._region = region
        self._notify = adapt_callback(callback)
        self._maxfun = maxfun
        self._is_exhausted = False
        self._latest: Iteration | None = None
        self._highest = 0.0
        self._path = Path(_DIFFERENCE_TOLERANCE)
        self.iterations = 0

    def run(self, x0: Any, tuning: dict[str, Any]) -> tuple[Status, Fields]:
        """Minimise from x0, and return the status and the fields of the result."""
        if self.iterations and tuning["max_iter"] is not None:
            tuning = tuning | {"max_iter": tuning["max_iter"] - self.iterations}
        fun, jac = self._problem.value, self._problem.gradient
        self._latest = None
        try:
            found = minimize_fields(fun, x0, self._region, jac, callback=self._after_step, **tuning)
        except ValueError as error:
            # Differences that contradict the function are no mistake of the caller's.
            if self._problem.has_gradient or not str(error).startswith("jac is not the gradient"):
                raise
            x = self._latest.x if self._latest else self._region.project(x0)
            steps = self._latest.iterations if self._latest else 0
            found = {"x": x, "fun": fun(x), "optimality": np.inf, "iterations": steps}
            found["status"] = Status.STALLED
        self.iterations += found["iterations"]
        return Status.MAX_ITER if self._is_exhausted else Status(found["status"]), found

    def pattern_move(self, found: Fields) -> FloatArray | None:
        """Return a point along the path that is lower than the result by more than rounding."""
        fun, x, value = self._problem.value, found["x"], found["fun"]
        # Near a minimum of zero, any rounding error is a large share of f.
        if abs(value) <= _DIFFERENCE_TOLERANCE**2 * self._highest:
            return None
        return self._path.lower_point(fun, self._region.project, x, value)

    def _after_step(self, at: Iteration) -> None:
        """Call the user's callback, and test `maxfun`, as L-BFGS-B does, between steps."""
        self._latest = at
        if not self._problem.has_gradient:
            self._highest = max(self._highest, abs(at.fun))
            self._path.add(at.x, at.fun)
        self._notify(at.x, at.fun)
        self._is_exhausted = self._problem.nfev > self._maxfun
        if self._is_exhausted:
            raise StopIteration
