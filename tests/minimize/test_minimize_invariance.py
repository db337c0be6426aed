"""The answer of `minimize` depends neither on the origin nor on the unit of any unknown."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import expit

import nearpoint as nr


def squares(rng, n):
    A, b = rng.standard_normal((n + 5, n)), 2 * rng.standard_normal(n + 5)
    return lambda u: ((A @ u - b) @ (A @ u - b), 2 * A.T @ (A @ u - b))


def exact_fit(rng, n):
    A, best = rng.standard_normal((n + 5, n)), rng.uniform(-0.2, 0.2, n)
    return lambda u: (np.sum((A @ (u - best)) ** 2), 2 * A.T @ (A @ (u - best)))


def logistic(rng, n):
    A = rng.standard_normal((6 * n, n)) + 0.3
    return lambda u: (np.logaddexp(0, A @ u).sum(), A.T @ expit(A @ u))


def linear(rng, n):
    c = rng.standard_normal(n)
    return lambda u: (c @ u, c)


def in_other_units(fun, origin, unit):
    """The function of x = origin + unit·u."""

    def moved(x):
        value, gradient = fun((x - origin) / unit)
        return value, gradient / unit

    return moved


@pytest.mark.soak
@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("objective", [squares, exact_fit, logistic, linear])
def test_shifting_and_scaling_each_unknown_changes_nothing(draws, objective, rows):
    for rng in draws(30):
        n = rng.integers(2, 9)
        fun, start = objective(rng, n), rng.uniform(-1, 1, n)
        C, limits = rng.standard_normal((rows, n)), rng.uniform(0.1, 1, rows)

        def solve(origin, unit, fun=fun, start=start, C=C, limits=limits):
            region = nr.Box(origin - unit, origin + unit)
            if rows:
                region &= nr.Polyhedron(C / unit, -np.inf, limits + C @ (origin / unit))
            moved = in_other_units(fun, origin, unit)
            found = nr.minimize(moved, origin + unit * start, region, jac=True)
            assert found.converged
            return (found.x - origin) / unit

        unit = 10 ** rng.uniform(-6, 6, n)
        # Offsets of up to 1e9 units leave seven digits of an unknown.
        origin = unit * 10 ** rng.uniform(0, 9, n) * rng.choice([-1, 0, 1], n)
        # A row passes that rounding on to f, which fixes x only to about its square root.
        rounding = np.finfo(float).eps * abs(origin / unit).max()
        atol = 1e-6 + (2 * np.sqrt(rounding) if rows else 100 * rounding)
        assert_allclose(solve(origin, unit), solve(np.zeros(n), np.ones(n)), atol=atol)


def pulse(centre, width):
    """The misfit of a height, a centre and a width to exact data, whose height is 2."""
    t = centre + width * np.linspace(-5, 5, 101)
    data = 2 * np.exp(-0.5 * ((t - centre) / width) ** 2)

    def misfit(p):
        u = (t - p[1]) / p[2]
        shape = np.exp(-0.5 * u**2)
        residual = p[0] * shape - data
        jacobian = shape * [np.ones_like(u), p[0] * u / p[2], p[0] * u**2 / p[2]]
        return residual @ residual, 2 * jacobian @ residual

    return misfit


@pytest.mark.parametrize(
    ("centre", "width"), [(0, 1), (1.7e9, 0.1), (1.7e12, 500), (2459000.5, 0.1), (6e-7, 1e-12)]
)
def test_a_pulse_is_found_at_any_time(centre, width):
    bounds = nr.Box([0, centre - 5 * width, 0.1 * width], [10, centre + 5 * width, 10 * width])
    start = [1.5, centre + 0.7 * width, 1.3 * width]
    found = nr.minimize(pulse(centre, width), start, bounds, jac=True)
    assert_allclose((found.x - [0, centre, 0]) / [1, width, width], [2, 0, 1], atol=1e-4)


def test_a_bilinear_function_reaches_the_best_vertex():
    def fun(x):
        return -x[0] * x[1] - 3 * x[2] - 2 * x[3], -np.array([x[1], x[0], 3, 2])

    region = nr.Box(0, 5) & nr.Halfspace([1, 0, 0, 1], 5.5) & nr.Halfspace([0, 0, 0, 1], 6.5)
    assert_allclose(nr.minimize(fun, [5, 2, 5, 5], region, jac=True).x, [5, 5, 5, 0.5])


@pytest.mark.soak
def test_linear_programs_in_mixed_units(draws):

    for rng in draws(60):
        m, n = rng.integers(2, 7, 2)
        A, b, c = rng.uniform(1, 5, (m, n)), rng.uniform(3, 9, m), -rng.uniform(1, 5, n)
        unit = 10 ** rng.uniform(-4, 4, n)
        region = nr.Box(0, np.inf) & nr.Polyhedron(A * unit, -np.inf, b)
        found = nr.minimize(lambda x, c=c * unit: (c @ x, c), np.zeros(n), region, jac=True)
        assert found.fun == pytest.approx(linprog(c, A, b).fun, rel=1e-9)


@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_the_tolerance_follows_a_function_in_single_precision(draws, returned):
    for rng in draws(20):
        X = rng.random((50, 4), np.float32)
        y = X @ rng.random(4, np.float32) + rng.choice([0, 1]) * rng.random(50, np.float32)
        y = y.astype(np.float32)

        def fun(w, X=X, y=y):
            residual = X @ w.astype(np.float32) - y
            return returned(residual @ residual), (2 * X.T @ residual).astype(returned)

        found = nr.minimize(fun, np.zeros(4), nr.Box(0, np.inf), jac=True)
        assert found.nfev < 60
        assert_allclose(found.x, nr.nnls(X, y).x, atol=1e-3)


@pytest.mark.parametrize(("origin", "span"), [(2460000, 1), (1.7e9, 600), (20240101, 30)])
def test_a_logistic_regression_on_a_raw_date(draws, origin, span):
    for rng in draws(20):
        u = rng.random(100)
        y = rng.random(100) < expit(3 * u - 1)

        def fit(t, y=y):
            X = np.c_[np.ones(100), t]

            def loss(p):
                return np.sum(np.logaddexp(0, X @ p) - y * (X @ p)), X.T @ (expit(X @ p) - y)

            return nr.minimize(loss, np.zeros(2), nr.Box(-np.inf, np.inf), jac=True).fun

        assert fit(origin + span * u) == pytest.approx(fit(u), rel=1e-6)


def test_a_concave_stretch_from_a_value_near_zero_is_crossed_quickly(rng):
    data = rng.normal(0, 1e-6, 500)

    def likelihood(p):
        z = (data - p[0]) / p[1]
        return np.sum(np.log(p[1]) + z**2 / 2), np.array([-z.sum(), len(z) - z @ z]) / p[1]

    found = nr.minimize(likelihood, [0, 1], nr.Box([-np.inf, 1e-12], np.inf), jac=True)
    assert_allclose(found.x, [data.mean(), data.std()], atol=1e-12)
    assert found.nfev < 500


@pytest.mark.parametrize("method", ["lbfgs", "spg"])
def test_a_minimum_of_zero_from_terms_that_cancel(draws, method):
    for rng in draws(10):
        X = rng.integers(0, 10, (20, 3))
        y = X @ [1, 2, 3]

        def expanded(p, G=X.T @ X, h=X.T @ y, y=y):
            return p @ G @ p - 2 * h @ p + y @ y, 2 * (G @ p - h)

        x = np.zeros(3)
        for _ in range(2):
            x = nr.minimize(expanded, x, nr.Box(-9, 9), jac=True, method=method, max_iter=500).x
            assert_allclose(x, [1, 2, 3], rtol=1e-7)
