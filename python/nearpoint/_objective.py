"""Adapts a user's objective, gradient, metric and callback to the calls that the core makes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._input import FloatArray, as_real, as_returned
from ._public import is_library_class, reduced


@dataclass(frozen=True, eq=False)
class Iteration:
    """Where a minimisation stands after a step; `callback` receives one.

    Attributes:
        x: The current point, which is feasible.
        fun: The value there.
        jac: The gradient there.
        iterations: The steps taken.
        optimality: That of the point before the last step.
    """

    x: FloatArray
    fun: float
    jac: FloatArray
    iterations: int
    optimality: float

    def __reduce_ex__(self, protocol: Any) -> Any:
        if is_library_class(type(self)):
            return reduced(self, (), vars(self))
        return super().__reduce_ex__(protocol)


class Functions:
    """The functions of one minimisation, as the core calls them.

    The core passes x as a flat vector, and the user's functions get it in `shape`. What they return
    is checked and converted to float64. The core reads the attributes `value`, `gradient`, `metric`
    and `observe`, of which the last two may be None.
    """

    def __init__(
        self, shape: tuple[int, ...], fun: Any, jac: Any, args: Any, metric: Any, callback: Any
    ) -> None:
        if jac is not True and not callable(jac):
            raise TypeError(f"jac must be a function or True, but is {jac!r}")
        for name, function in [("fun", fun), ("metric", metric), ("callback", callback)]:
            if not callable(function) and (function is not None or name == "fun"):
                raise TypeError(f"{name} must be a function, but is a {type(function).__name__}")
        self._shape = shape
        self._fun = fun
        self._jac = jac
        self._metric = metric
        self._args = args if isinstance(args, tuple) else (args,)
        self._callback = callback
        self._gradient: object = None
        self.metric: Callable[..., Any] | None = None if metric is None else self._metric_at
        self.observe: Callable[..., bool] | None = None if callback is None else self._observe

    def value(self, x: FloatArray) -> float:
        """Return f(x). If `jac` is True, `fun` also returns ∇f(x), which is kept for `gradient`."""
        value = self._fun(x.reshape(self._shape), *self._args)
        if self._jac is True:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("fun must return the value and the gradient when jac is True")
            value, self._gradient = value
        if isinstance(value, float):
            return value
        array = as_real("the result of fun", value, "propagate")
        if array.size != 1:
            raise ValueError(f"fun must return a scalar, but returned shape {array.shape}")
        return float(array.item())

    def gradient(self, x: FloatArray) -> FloatArray:
        """Return ∇f(x), flattened. The core asks only at the x of its last call to `value`."""
        if self._jac is not True:
            self._gradient = self._jac(x.reshape(self._shape), *self._args)
        return as_returned("jac", self._gradient, self._shape)

    def _metric_at(self, x: FloatArray) -> FloatArray:
        """Return the user's approximation of the Hessian at x: a matrix, or its diagonal."""
        metric = as_real("the result of metric", self._metric(x.reshape(self._shape)), "propagate")
        if metric.shape == self._shape:
            metric = metric.reshape(-1)
        if metric.ndim not in (1, 2):
            raise ValueError(
                f"metric must return a matrix or its diagonal, not shape {metric.shape}"
            )
        return np.require(metric, "f8", ["C", "A"])

    def _observe(self, x: FloatArray, fun: float, jac: FloatArray, *progress: Any) -> bool:
        """Pass an `Iteration` to the callback, and return whether it asked to stop."""
        try:
            self._callback(
                Iteration(x.reshape(self._shape), fun, jac.reshape(self._shape), *progress)
            )
        except StopIteration:
            return True
        return False
