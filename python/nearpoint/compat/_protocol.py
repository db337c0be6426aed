"""What `scipy.optimize.minimize` hands to a custom method, and expects back."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._extras import require
from .._input import FloatArray, as_real
from .._result import Status

_ENDINGS = {
    Status.CONVERGED: (0, "The optimality test passed."),
    Status.MAX_ITER: (1, "The iteration limit was reached."),
    Status.STALLED: (2, "No further progress was possible."),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}


def scipy_optimize() -> Any:
    return require("scipy.optimize", "nearpoint.compat", "compat")


def finish(status: Status, disp: bool, **fields: Any) -> Any:
    code, message = _ENDINGS[status]
    if disp:
        print(f"{message} fun = {fields['fun']:.10g} after {fields['nit']} iterations.")
    return scipy_optimize().OptimizeResult(
        success=code == 0, status=code, message=message, **fields
    )


def warn_unknown(options: Mapping[str, Any]) -> None:
    if options:
        category = scipy_optimize().OptimizeWarning
        warnings.warn(f"Unknown solver options: {', '.join(options)}", category, stacklevel=4)


def notifier(callback: Any) -> Callable[[FloatArray, float], object]:
    """SciPy passes a result if the only parameter is called intermediate_result, and else x."""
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


def returned(name: str, value: object) -> FloatArray:
    return np.asarray(as_real(f"the result of {name}", value, "propagate"), float)


class Problem:
    """Counts calls, and takes differences within the bounds if there is no `jac`."""

    def __init__(
        self, fun: Any, jac: Any, args: tuple[Any, ...], bounds: tuple[Any, Any] = (-np.inf, np.inf)
    ) -> None:
        self._fun = fun
        self._jac = jac
        self._args = args
        self._bounds = bounds
        self.nfev = self.njev = 0

    def value(self, x: FloatArray) -> float:
        self.nfev += 1
        return float(returned("fun", self._fun(x.copy(), *self._args)).item())

    def gradient(self, x: FloatArray) -> FloatArray:
        self.njev += 1
        if self._jac is not None:
            return np.array(returned("jac", self._jac(x.copy(), *self._args)), ndmin=1)
        lower, upper = (np.broadcast_to(bound, x.shape) for bound in self._bounds)
        return np.array(
            [self._slope(x, i, x[i] - lower[i], upper[i] - x[i]) for i in range(len(x))]
        )

    def _slope(self, x: FloatArray, i: int, below: float, above: float) -> float:
        """A second-order difference: central where there is room, and otherwise one-sided."""

        def at(offset: float) -> float:
            moved = x.copy()
            moved[i] += offset
            return self.value(moved)

        h = 6e-6 * max(1, abs(x[i]))
        if min(below, above) > h:
            return float((at(h) - at(-h)) / (2 * h))
        h = min(h, max(below, above) / 3) * (1 if above > below else -1)
        return float((4 * at(h) - at(2 * h) - 3 * at(0)) / (2 * h)) if h else 0.0
