"""The trust-region subproblem, for each form of Hessian that `scipy.optimize.minimize` takes.

At a point x with gradient g and Hessian H, the step p minimises the quadratic model
m(p) = gᵀp + ½pᵀHp over ‖p‖ ≤ radius. If H is a dense or sparse matrix, `nearpoint.trust_region`
solves this. If only products Hv are available, it is solved on a Krylov subspace.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _sphere
from .._input import FloatArray, is_operator, is_sparse
from ._protocol import Problem, read_returned, scipy_optimize
from ._rounding import EPS

# The largest dimension of the Krylov subspace: for an ordinary step, and for a thorough one, as in
# the search for negative curvature at a stationary point.
_MOST_VECTORS = 400
_MOST_VECTORS_IF_THOROUGH = 60
# SciPy's names for a Hessian by finite differences.
_DIFFERENCES = ("2-point", "3-point", "cs")


class Step(NamedTuple):
    """A step p (the field `x`), the model's value m(p), and whether ‖p‖ equals the radius."""

    x: FloatArray
    value: float
    on_boundary: bool


class Model(Protocol):
    """Minimises m(p) over a ball. `is_thorough` asks for more accuracy than a step needs."""

    def __call__(self, radius: float, is_thorough: bool = False) -> Step: ...


def _exact_step(
    hessian: Any, gradient: FloatArray, radius: float, is_thorough: bool = False
) -> Step:
    """Minimise the model over the ball, for a Hessian that is given as a matrix."""
    # A step that did not converge needs no warning, since the outer iteration accepts or rejects it
    # by the actual decrease of the function.
    found = _sphere.quiet_trust_region(hessian, gradient, radius)
    return Step(found.x, found.value, found.on_boundary)


class _Krylov:
    """Minimises the model on a Krylov subspace of H, as GLTR does (Gould and others, 1999).

    The rows of Q = `_basis` are orthonormal Lanczos vectors, and T = QHQᵀ is `_projected_hessian`.
    The step is p = Qᵀy, where y minimises (Qg)ᵀy + ½yᵀTy over ‖y‖ ≤ radius. `_residual` is the next
    Lanczos vector r, before it is normalised. The basis is kept between calls, so it is reused when
    a step is rejected and the radius shrinks.
    """

    def __init__(
        self, product: Callable[[FloatArray], FloatArray], gradient: FloatArray, is_stationary: bool
    ) -> None:
        self._product = product
        self._gradient = gradient
        self._is_stationary = is_stationary
        # At a stationary point g is negligible, and its Krylov subspace would not reveal a
        # direction of negative curvature. A random start vector does.
        random = np.random.default_rng(0).standard_normal(len(gradient))
        self._residual = random if is_stationary else gradient
        self._basis = np.empty((0, len(gradient)))
        self._projected_hessian = np.empty((0, 0))

    def __call__(self, radius: float, is_thorough: bool = False) -> Step:
        """Extend the subspace until the step is accurate enough, and return the step.

        The residual ‖(H + λI)p + g‖, with λ the multiplier of the constraint, is ‖r‖ times the last
        entry of y in magnitude. It must be at most min(0.1, √‖g‖)·‖g‖. This test is skipped at a
        stationary point and for a thorough step. The subspace also stops growing when r = 0, or at
        its largest dimension.
        """
        gradient_norm = float(np.linalg.norm(self._gradient))
        tolerance = min(0.1, gradient_norm**0.5) * gradient_norm
        is_thorough |= self._is_stationary
        max_vectors = min(
            len(self._gradient), _MOST_VECTORS_IF_THOROUGH if is_thorough else _MOST_VECTORS
        )
        new_vectors = 0 if len(self._basis) else 1
        while True:
            for _ in range(min(new_vectors, max_vectors - len(self._basis))):
                self._lanczos_step()
            step = _exact_step(self._projected_hessian, self._basis @ self._gradient, radius)
            residual_norm = np.linalg.norm(self._residual)
            is_accurate = not is_thorough and residual_norm * abs(step.x[-1]) <= tolerance
            if is_accurate or residual_norm == 0 or len(self._basis) >= max_vectors:
                return step._replace(x=step.x @ self._basis)
            # A large subspace grows by several vectors between solves, to save their cost.
            new_vectors = 1 + len(self._basis) // 16

    def _lanczos_step(self) -> None:
        """Append q = r/‖r‖ to the basis, extend T, and orthogonalise Hq twice for the next r."""
        if not self._residual.any():
            return
        self._basis = np.vstack([self._basis, self._residual / np.linalg.norm(self._residual)])
        image = self._product(self._basis[-1])
        coefficients = self._basis @ image
        self._projected_hessian = np.pad(self._projected_hessian, (0, 1))
        self._projected_hessian[-1] = self._projected_hessian[:, -1] = coefficients
        residual = image - coefficients @ self._basis
        residual -= (self._basis @ residual) @ self._basis
        # If only rounding error remains, the subspace is invariant, and r is set to zero.
        self._residual = residual * (np.linalg.norm(residual) > 1e-14 * np.linalg.norm(image))


class Curvature:
    """Builds the quadratic model at each point, from SciPy's arguments `hess` and `hessp`.

    `nhev` counts the Hessians, or the products with one, that were evaluated.
    """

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
        # The previous x and gradient, for a quasi-Newton update.
        self._last: tuple[FloatArray, FloatArray] | None = None
        self._largest_radius = 0.0
        self.nhev = 0

    def at(self, x: FloatArray, gradient: FloatArray, radius: float, is_stationary: bool) -> Model:
        """Return the function from a radius to the step that minimises the model at x.

        `is_stationary` says that the gradient is within its tolerance, so that only negative
        curvature can give a further decrease. The present `radius` scales a step of differences.
        """
        self._largest_radius = max(self._largest_radius, radius)
        if self._hess is None:
            return _Krylov(partial(self._given_product, x), gradient, is_stationary)
        if isinstance(self._hess, str):
            product = partial(self._difference_product, x, gradient)
            return _Krylov(product, gradient, is_stationary)
        self.nhev += 1
        matrix = (
            self._updated(x, gradient) if self._is_update else self._hess(x.copy(), *self._args)
        )
        if is_operator(matrix):
            return _Krylov(lambda v: read_returned("hess", matrix @ v), gradient, is_stationary)
        if not is_sparse(matrix):
            matrix = np.array(read_returned("hess", matrix), ndmin=2)
        # A Hessian from differences is only roughly symmetric, and pᵀHp depends on its symmetric
        # part alone.
        return partial(_exact_step, (matrix + matrix.T) / 2, gradient)

    def _given_product(self, x: FloatArray, v: FloatArray) -> FloatArray:
        """Return Hv from the user's `hessp`."""
        self.nhev += 1
        return read_returned("hessp", self._hessp(x.copy(), v.copy(), *self._args)).reshape(x.shape)

    def _difference_product(self, x: FloatArray, gradient: FloatArray, v: FloatArray) -> FloatArray:
        """Approximate Hv, for a unit vector v, by a difference of gradients.

        "2-point" gives (∇f(x + hv) − ∇f(x))/h, and the other schemes
        (∇f(x + hv) − ∇f(x − hv))/(2h). The gradient is taken to vary over a length L. This
        is the size s = |x|ᵀ|v| + ‖x‖/100 of x (1 at x = 0), but at most 100 times the largest
        radius so far, so that an offset of x does not count. Then h is about √ε·L for a forward
        difference of exact gradients, and ∛ε·L otherwise. It is at least √(εsL), so that the
        rounding of x + hv does little harm.
        """
        self.nhev += 1
        is_central = self._hess != "2-point"
        relative_step = 1.5e-8 if self._problem.has_gradient and not is_central else 1e-5
        size = float(abs(x) @ abs(v) + 1e-2 * (np.linalg.norm(x) or 100))
        length = min(size, 100 * self._largest_radius)
        h = max(relative_step * length, math.sqrt(EPS * size) * math.sqrt(length))
        ahead = self._problem.gradient(x + h * v)
        if is_central:
            return (ahead - self._problem.gradient(x - h * v)) / (2 * h)
        return (ahead - gradient) / h

    def _updated(self, x: FloatArray, gradient: FloatArray) -> Any:
        """Update SciPy's quasi-Newton approximation by the changes in x and g, and return it."""
        if self._last is None:
            self._hess.initialize(len(x), "hess")
        elif (gradient != self._last[1]).any():
            self._hess.update(x - self._last[0], gradient - self._last[1])
        self._last = x, gradient
        return self._hess.get_matrix()
