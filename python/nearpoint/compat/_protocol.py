"""The arguments that `scipy.optimize.minimize` passes to a custom method, and its result."""

import inspect
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from .._extras import require
from .._input import FloatArray, as_real
from .._result import Status
from ._differences import Differences

# SciPy's status code and message for each way in which a minimisation can end.
_SCIPY_STATUSES = {
    Status.CONVERGED: (0, "The optimality test passed."),
    Status.MAX_ITER: (1, "The limit on iterations or evaluations was reached."),
    Status.STALLED: (2, "No further progress was possible."),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}


def scipy_optimize() -> Any:
    """Import `scipy.optimize` at its first use, since SciPy is an optional dependency."""
    return require("scipy.optimize", "nearpoint.compat", "compat")


def optimize_result(status: Status, disp: bool, **fields: Any) -> Any:
    """Return SciPy's OptimizeResult with these fields, and print a summary if `disp` is true."""
    code, message = _SCIPY_STATUSES[status]
    if disp:
        print(f"{message} fun = {fields['fun']:.10g} after {fields['nit']} iterations.")
    return scipy_optimize().OptimizeResult(
        success=code == 0, status=code, message=message, **fields
    )


def warn_unknown(options: Collection[str], stacklevel: int) -> None:
    """Warn, as SciPy's own methods do, of options that the method does not take."""
    if options:
        message = f"Unknown solver options: {', '.join(options)}"
        warnings.warn(message, scipy_optimize().OptimizeWarning, stacklevel=stacklevel + 1)


def adapt_callback(callback: Any) -> Callable[[FloatArray, float], object]:
    """Return a function of (x, f(x)) that calls the user's callback by SciPy's convention.

    The callback gets an OptimizeResult if its only parameter is called `intermediate_result`, and
    otherwise a copy of x.
    """
    if callback is None:
        return lambda x, fun: None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False
    if wants_result:
        result = scipy_optimize().OptimizeResult
        return lambda x, fun: callback(intermediate_result=result(x=x.copy(), fun=fun))
    return lambda x, fun: callback(x.copy())


def read_returned(name: str, value: object) -> FloatArray:
    """Convert what the user's function `name` returned to a float64 array."""
    return np.asarray(as_real(f"the result of {name}", value, "propagate"), float)


def read_start(x0: object) -> FloatArray:
    """Convert x0 to a new float64 array."""
    return np.array(as_real("x0", x0), float, ndmin=1)


def iteration_limit(maxiter: float | None) -> Any:
    """Convert a float `maxiter` to an integer. SciPy accepts 1e4, and infinity for no limit."""
    return int(min(maxiter, 2.0**62)) if isinstance(maxiter, float | np.floating) else maxiter


class Problem:
    """The user's objective and its gradient, with counts of their evaluations.

    `jac` is a function, or True if `fun` returns the value and the gradient together. Otherwise the
    gradient is estimated by finite differences within the bounds.
    """

    def __init__(
        self, fun: Any, jac: Any, args: Any, x0: FloatArray, bounds: tuple[FloatArray, FloatArray]
    ) -> None:
        self._fun = fun
        self._jac = jac
        self._args = args if isinstance(args, tuple) else (args,)
        self._differences = Differences(self.value, *np.broadcast_arrays(*bounds, x0)[:2])
        # The latest x given to `value`, with f(x), and with ∇f(x) if `jac` is True.
        self._last: tuple[FloatArray, float, Any] | None = None
        # The latest x given to `gradient`, with ∇f(x).
        self._last_gradient: tuple[FloatArray, FloatArray] | None = None
        self.has_gradient = callable(jac) or jac is True
        self.nfev = self.njev = 0

    def value(self, x: FloatArray) -> float:
        self.nfev += 1
        result = self._fun(x.copy(), *self._args)
        result, gradient = result if self._jac is True else (result, None)
        value = float(read_returned("fun", result).item())
        self._last = x.copy(), value, gradient
        return value

    def gradient(self, x: FloatArray) -> FloatArray:
        """Return ∇f(x). Asking twice in a row at one x evaluates it once."""
        if self._last_gradient is None or not np.array_equal(self._last_gradient[0], x):
            self.njev += 1
            gradient = read_returned("jac", self._evaluate_gradient(x))
            # SciPy takes a row or a column for a vector.
            gradient = gradient.squeeze() if x.ndim == 1 else gradient
            self._last_gradient = x.copy(), np.array(gradient, ndmin=1)
        return self._last_gradient[1].copy()

    def _evaluate_gradient(self, x: FloatArray) -> object:
        if callable(self._jac):
            return self._jac(x.copy(), *self._args)
        if self._last is None or not np.array_equal(self._last[0], x):
            self.value(x)
        assert self._last is not None
        _, value, gradient = self._last
        return gradient if self._jac is True else self._differences.gradient(x, value)
