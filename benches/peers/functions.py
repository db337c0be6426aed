"""Classical bound-constrained test functions, each with its gradient, start and bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

Array = np.ndarray[Any, np.dtype[np.float64]]
Pair = tuple[float, Array]


class Problem(NamedTuple):
    fun: Callable[[Array], Pair]
    x0: Array
    lower: Any
    upper: Any


def by_complex_step(residual: Callable[[Any], Any]) -> Callable[[Array], Pair]:
    """The sum of squares of a few unknowns' residuals, with its exact gradient."""

    def fun(x: Array) -> Pair:
        r = np.asarray(residual(x))
        slopes = [np.imag(residual(x + 1e-100j * step)) * 1e100 for step in np.eye(len(x))]
        return float(r @ r), 2 * np.array(slopes) @ r

    return fun


def rosenbrock(n: int) -> Problem:
    def fun(x: Array) -> Pair:
        return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)

    return Problem(fun, np.full(n, 0.1), 0, 2)


def logistic() -> Problem:
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    signed = (2 * y - 1)[:, None] * (X - X.mean(axis=0)) / X.std(axis=0)

    def fun(w: Array) -> Pair:
        margins = signed @ w
        return np.logaddexp(0, -margins).sum(), -scipy.special.expit(-margins) @ signed

    return Problem(fun, np.zeros(30), -5, 5)


def wood() -> Problem:
    def residual(x: Any) -> Any:
        a, b, c, d = x
        valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
        return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]

    return Problem(by_complex_step(residual), np.array([-3.0, -1, -3, -1]), -10, 10)


def powell() -> Problem:
    def residual(x: Any) -> Any:
        a, b, c, d = x.reshape(-1, 4).T
        parts = [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
        return np.concatenate(parts)

    lower = np.tile([0.1, -5, 0.1, -5], 5)
    return Problem(by_complex_step(residual), np.tile([3.0, -1, 0.5, 1], 5), lower, 5)


def beale() -> Problem:
    def residual(x: Any) -> Any:
        return [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** np.arange(1, 4))

    return Problem(by_complex_step(residual), np.ones(2), [0.6, 0.5], [10, 100])


def box_exponential() -> Problem:
    t = 0.1 * np.arange(1, 11)

    def residual(x: Any) -> Any:
        return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))

    return Problem(by_complex_step(residual), np.array([0.0, 7.5, 20]), [0, 5, 0], [2, 9.5, 20])


def brown_dennis() -> Problem:
    t = np.arange(1, 21) / 5

    def residual(x: Any) -> Any:
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    bounds = [-10, 0, -100, -20], [100, 15, 0, 0.2]
    return Problem(by_complex_step(residual), np.array([25.0, 5, -5, -1]), *bounds)


def brown_badly_scaled() -> Problem:
    def residual(x: Any) -> Any:
        return [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]

    return Problem(by_complex_step(residual), np.ones(2), [0, 3e-5], [1e6, 100])


def watson(n: int = 9) -> Problem:
    powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(n)

    def residual(x: Any) -> Any:
        slope = powers[:, :-1] @ (np.arange(1, n) * x[1:])
        return np.append(slope - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])

    return Problem(by_complex_step(residual), np.zeros(n), -1, 1)


def penalty(n: int = 100) -> Problem:
    def fun(x: Array) -> Pair:
        excess = x @ x - 0.25
        return 1e-5 * (x - 1) @ (x - 1) + excess**2, 2e-5 * (x - 1) + 4 * excess * x

    return Problem(fun, np.arange(1.0, n + 1), np.tile([0.06, 0], n // 2), 100)


def trigonometric(n: int = 50) -> Problem:
    def residual(x: Any) -> Any:
        return n - np.cos(x).sum() + np.arange(1, n + 1) * (1 - np.cos(x)) - np.sin(x)

    return Problem(by_complex_step(residual), np.full(n, 1 / n), 0, 0.015)


def torsion(n: int = 60) -> Problem:
    """An elastic-plastic bar: a membrane that stays within its distance from the edge."""
    steps = np.minimum(np.arange(1, n + 1), np.arange(n, 0, -1)) / (n + 1)
    room = np.minimum.outer(steps, steps).ravel()
    load = 5 / (n + 1) ** 2

    def fun(x: Array) -> Pair:
        v = np.pad(x.reshape(n, n), 1)
        bent = (4 * v[1:-1, 1:-1] - v[2:, 1:-1] - v[:-2, 1:-1] - v[1:-1, 2:] - v[1:-1, :-2]).ravel()
        return 0.5 * x @ bent - load * x.sum(), bent - load

    return Problem(fun, np.zeros(n * n), -room, room)


HEADLINE = {
    "Rosenbrock, n = 100": lambda: rosenbrock(100),
    "Rosenbrock, n = 1000": lambda: rosenbrock(1000),
    "Logistic regression, 30 weights": logistic,
}
CLASSICAL = {
    "Wood": wood,
    "Powell singular, n = 20": powell,
    "Beale": beale,
    "Box three-dimensional": box_exponential,
    "Brown and Dennis": brown_dennis,
    "Brown badly scaled": brown_badly_scaled,
    "Watson, n = 9": watson,
    "Penalty I, n = 100": penalty,
    "Trigonometric, n = 50": trigonometric,
    "Torsion, 60×60": torsion,
}
