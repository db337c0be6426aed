"""The quadratic model of a trust-region method, from each form of Hessian that SciPy takes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _sphere
from .._input import FloatArray, is_operator, is_sparse
from ._protocol import Problem, returned, scipy_optimize

# The most vectors of a Krylov space: for a step, and in the search for negative curvature.
_MOST_VECTORS = 400
_MOST_IN_SEARCH = 60
_DIFFERENCES = ("2-point", "3-point", "cs")


class Step(NamedTuple):
    x: FloatArray
    value: float
    on_boundary: bool


def _exact_step(hessian: Any, gradient: FloatArray, radius: float) -> Step:
    # A step need not be proved optimal: the function's own decrease judges it.
    found = _sphere.quiet_trust_region(hessian, gradient, radius)
    return Step(found.x, found.value, found.on_boundary)


class _Krylov:
    """The model on a Krylov space, which a rejected step keeps (Gould and others' GLTR, 1999)."""

    def __init__(
        self, product: Callable[[FloatArray], FloatArray], gradient: FloatArray, is_flat: bool
    ) -> None:
        self._product = product
        self._gradient = gradient
        self._is_flat = is_flat
        # The space of a vanishing gradient would never show a saddle.
        random = np.random.default_rng(0).standard_normal(len(gradient))
        self._next = random if is_flat else gradient
        self._basis = np.empty((0, len(gradient)))
        self._small = np.empty((0, 0))

    def __call__(self, radius: float) -> Step:
        slope = float(np.linalg.norm(self._gradient))
        enough = 0.0 if self._is_flat else min(0.1, slope**0.5) * slope
        most = min(len(self._gradient), _MOST_IN_SEARCH if self._is_flat else _MOST_VECTORS)
        more = 0 if len(self._basis) else 1
        while True:
            for _ in range(min(more, most - len(self._basis))):
                self._grow()
            step = _exact_step(self._small, self._basis @ self._gradient, radius)
            left = np.linalg.norm(self._next)
            is_close = not self._is_flat and left * abs(step.x[-1]) <= enough
            if is_close or left == 0 or len(self._basis) == most:
                return step._replace(x=step.x @ self._basis)
            more = 1 + len(self._basis) // 16

    def _grow(self) -> None:
        if not self._next.any():
            return
        self._basis = np.vstack([self._basis, self._next / np.linalg.norm(self._next)])
        image = self._product(self._basis[-1])
        along = self._basis @ image
        self._small = np.pad(self._small, (0, 1))
        self._small[-1] = self._small[:, -1] = along
        rest = image - along @ self._basis
        rest -= (self._basis @ rest) @ self._basis
        self._next = rest * (np.linalg.norm(rest) > 1e-14 * np.linalg.norm(image))


class Curvature:
    """Makes the model at each point, and counts the Hessians or products that it asks for."""

    def __init__(self, problem: Problem, hess: Any, hessp: Any, args: tuple[Any, ...]) -> None:
        self._is_update = isinstance(hess, scipy_optimize().HessianUpdateStrategy)
        is_named = isinstance(hess, str) and hess in _DIFFERENCES
        if not (
            callable(hess) or self._is_update or is_named or (hess is None and callable(hessp))
        ):
            raise ValueError(
                "trust_region needs a function as hess or hessp, or as hess an update such as "
                f"BFGS() or one of {_DIFFERENCES}"
            )
        self._problem = problem
        self._hess = hess
        self._hessp = hessp
        self._args = args
        self._last: tuple[FloatArray, FloatArray] | None = None
        self.nhev = 0

    def at(self, x: FloatArray, gradient: FloatArray, is_flat: bool) -> Callable[[float], Step]:
        """The model's minimiser, as a function of the radius."""
        if self._hess is None:
            return _Krylov(partial(self._given_product, x), gradient, is_flat)
        if isinstance(self._hess, str):
            return _Krylov(partial(self._difference, x, gradient), gradient, is_flat)
        self.nhev += 1
        matrix = (
            self._updated(x, gradient) if self._is_update else self._hess(x.copy(), *self._args)
        )
        if is_operator(matrix):
            return _Krylov(lambda v: returned("hess", matrix @ v), gradient, is_flat)
        if not is_sparse(matrix):
            matrix = np.array(returned("hess", matrix), ndmin=2)
        # Hessians from differences are symmetric only roughly, and the model ignores the rest.
        return partial(_exact_step, (matrix + matrix.T) / 2, gradient)

    def _given_product(self, x: FloatArray, v: FloatArray) -> FloatArray:
        self.nhev += 1
        return returned("hessp", self._hessp(x.copy(), v.copy(), *self._args)).reshape(x.shape)

    def _difference(self, x: FloatArray, gradient: FloatArray, v: FloatArray) -> FloatArray:
        self.nhev += 1
        is_central = self._hess != "2-point"
        share = 1.5e-8 if self._problem.has_gradient and not is_central else 1e-5
        h = share * float(abs(x) @ abs(v) + 1e-2 * (np.linalg.norm(x) or 100))
        ahead = self._problem.gradient(x + h * v)
        if is_central:
            return (ahead - self._problem.gradient(x - h * v)) / (2 * h)
        return (ahead - gradient) / h

    def _updated(self, x: FloatArray, gradient: FloatArray) -> Any:
        if self._last is None:
            self._hess.initialize(len(x), "hess")
        elif (gradient != self._last[1]).any():
            self._hess.update(x - self._last[0], gradient - self._last[1])
        self._last = x, gradient
        return self._hess.get_matrix()
