"""Converts SciPy's bounds and constraints to a box and polyhedra.

A constraint that is given as a function must be affine, c(x) = Ax + b. Then b = c(0), and A has the
columns (c(s·eⱼ) − b)/s. An affine function has no truncation error, so s is taken so large that the
rounding error of b does not reach A, and the constraint's `jac` is not needed. The identity is
tested at trial points before the minimisation, and at the answer after it.
"""

from collections.abc import Callable, Iterator, Mapping, Sized
from typing import Any

import numpy as np

from .._input import FloatArray
from .._sets import Polyhedron
from ._protocol import read_returned, scipy_optimize

# The step s. It is a power of two, so that scaling by it is exact.
_COLUMN_STEP = 2.0**500
# The error that is allowed in c(x) = Ax + b, relative to the size of its terms.
_AFFINE_TOLERANCE = 1e-12


def read_bounds(bounds: Any, x0: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return (lower, upper) from SciPy's Bounds, or from pairs in which None means no bound."""
    if bounds is None:
        return np.array(-np.inf), np.array(np.inf)
    if isinstance(bounds, scipy_optimize().Bounds):
        lower, upper = bounds.lb, bounds.ub
    else:
        pairs = list(bounds) or [(None, None)]
        if not all(isinstance(pair, Sized) and len(pair) == 2 for pair in pairs):
            raise ValueError("bounds must be a Bounds, or a pair (lower, upper) for each unknown")
        lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
        upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    for bound in lower, upper:
        if bound.shape[-1:] not in ((), (1,), x0.shape[-1:]) or bound.ndim > x0.ndim:
            raise ValueError(f"bounds has shape {bound.shape}, but x0 has shape {x0.shape}")
    return lower, upper


def list_constraints(constraints: Any) -> list[Any]:
    """Return SciPy's `constraints` as a list. It may be None, one constraint or any iterable."""
    is_single = isinstance(constraints, Mapping) or not np.iterable(constraints)
    return [each for each in ([constraints] if is_single else constraints) if each is not None]


class Constraints:
    """SciPy's `constraints`, as a polyhedron for each."""

    def __init__(self, constraints: Any, x0: FloatArray) -> None:
        self._x0 = x0
        self._functions: list[_AffineFunction] = []
        self.polyhedra = [
            self._polyhedron(f"constraints[{k}]", each)
            for k, each in enumerate(list_constraints(constraints))
        ]

    def check_affine(self, x: FloatArray) -> None:
        """Raise ValueError if a constraint's function departs from its polyhedron at x."""
        for function in self._functions:
            function.check(x)

    def _polyhedron(self, name: str, constraint: Any) -> Polyhedron:
        optimize = scipy_optimize()
        if isinstance(constraint, optimize.LinearConstraint):
            return Polyhedron(constraint.A, constraint.lb, constraint.ub)
        if isinstance(constraint, optimize.NonlinearConstraint):
            fun, args = constraint.fun, ()
            lower, upper = np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)
        elif isinstance(constraint, Mapping):
            kind = constraint.get("type")
            if str(kind).lower() not in ("eq", "ineq"):
                raise ValueError(f"{name} must have the type 'eq' or 'ineq', but has {kind!r}")
            fun, args = constraint.get("fun"), constraint.get("args", ())
            lower, upper = np.array(0.0), np.array(0.0 if str(kind).lower() == "eq" else np.inf)
        else:
            raise ValueError(
                f"{name} is no LinearConstraint, NonlinearConstraint or dict, but a "
                f"{type(constraint).__name__}; pass a convex set as the option 'over'"
            )
        if not callable(fun):
            raise ValueError(f"{name} must have a function as 'fun', but has {fun!r}")
        function = _AffineFunction(name, lambda x: fun(x, *args), self._x0)
        self._functions.append(function)
        return Polyhedron(function.A, lower - function.b, upper - function.b)


class _AffineFunction:
    """A and b of a function c(x) = Ax + b."""

    def __init__(self, name: str, fun: Callable[[FloatArray], Any], x0: FloatArray) -> None:
        self._name = name
        self._fun = fun
        self._sizes = np.maximum(abs(x0), 1)
        # An error at x0 is a fault in the function, and reaches the user as it is.
        with np.errstate(all="ignore"):
            fun(x0.copy())
        n = len(x0)
        self.b = self._at(np.zeros(n))
        points = (_COLUMN_STEP * np.eye(1, n, j)[0] for j in range(n))
        self.A = np.transpose([self._at(x) - self.b for x in points]) / _COLUMN_STEP
        for x in self._trial_points():
            self.check(x)

    def check(self, x: FloatArray) -> None:
        """Raise ValueError unless c(x) = Ax + b to within rounding error."""
        with np.errstate(all="ignore"):
            error = abs(self._at(x) - self.A @ x - self.b)
            terms = abs(self.A) @ (abs(x) + self._sizes) + abs(self.b)
        if not (error <= _AFFINE_TOLERANCE * terms).all():
            raise self._refusal()

    def _trial_points(self) -> Iterator[FloatArray]:
        """Yield points with mixed and with equal signs, from 1e-3 to 1e30 times the size of x0."""
        for scale in 10.0 ** np.r_[-3:6, 6:31:4]:
            mixed = np.sin(np.arange(1, len(self._sizes) + 1) * scale)
            for direction in mixed, -mixed, 1, -1:
                yield scale * self._sizes * direction

    def _at(self, x: FloatArray) -> FloatArray:
        """Return c(x). An affine function is defined and finite everywhere."""
        try:
            with np.errstate(all="ignore"):
                value = read_returned(self._name, self._fun(x.copy())).flatten()
        except (ArithmeticError, ValueError) as error:
            raise self._refusal() from error
        if not np.isfinite(value).all():
            raise self._refusal()
        return value

    def _refusal(self) -> ValueError:
        return ValueError(
            f"{self._name} is no LinearConstraint, and its function is not linear; "
            "pass other convex sets as the option 'over'"
        )
