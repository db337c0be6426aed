"""Gradients by differences, against exact ones, at any offset and in any units."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, minimize, rosen

from nearpoint import compat
from nearpoint.compat._differences import Differences

SHAPES = [
    (np.exp, np.exp),
    (np.sin, np.cos),
    (np.square, lambda u: 2 * u),
    (lambda u: np.exp(-u * u), lambda u: -2 * u * np.exp(-u * u)),
]


@pytest.mark.parametrize(
    ("evaluate", "accuracy"),
    [
        (lambda shape, u: shape(u).sum(), 3e-6),
        (lambda shape, u: shape(u).sum() + 1e6, 1e-4),
        (lambda shape, u: shape(u).sum() + 1e4 - 1e4, 2e-4),
        (lambda shape, u: shape(u.astype("f4")).sum(), 2e-3),
    ],
    ids=["plain", "constant", "cancellation", "float32"],
)
def test_the_error_depends_on_neither_origin_nor_units(rng, evaluate, accuracy):
    def error(shape, derivative):
        units, height = 10 ** rng.uniform(-15, 15, 3), 10 ** rng.uniform(-100, 100)
        origin = units * 10 ** rng.uniform(0, 10, 3) * rng.integers(0, 2, 3)
        x = origin + units * rng.uniform(-1, 1, 3)
        lower, upper = (np.where(rng.random(3) < 0.2, x, bound) for bound in (-np.inf, np.inf))
        upper[lower == upper] = np.inf

        def fun(y):
            assert (lower <= y).all() and (y <= upper).all()
            return height * float(evaluate(shape, (y - origin) / units))

        gradient = Differences(fun, lower, upper).gradient(x, fun(x))
        return abs(gradient * units / height - derivative((x - origin) / units)).max()

    # The rounding error is estimated from a small sample, which now and then shows too little.
    errors = [error(*pair) for pair in SHAPES * 25]
    assert np.quantile(errors, 0.95) < accuracy and np.max(errors) < 20 * accuracy


@pytest.mark.parametrize("method", [compat.lbfgs, compat.spg])
@pytest.mark.parametrize(("centre", "width"), [(0, 1), (6563, 0.5), (2459000.5, 0.1), (1.7e9, 60)])
def test_a_pulse_at_an_offset(method, centre, width):
    t = centre + width * np.linspace(-5, 5, 101)

    def pulse(p):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    found = minimize(
        lambda p: np.sum((pulse(p) - pulse([2, centre, width])) ** 2),
        [1.5, centre + 0.7 * width, 1.3 * width],
        bounds=Bounds([0, t[0], 0.1 * width], [10, t[-1], 10 * width]),
        method=method,
    )
    assert found.success
    assert_allclose((found.x - [0, centre, 0]) / [1, width, width], [2, 0, 1], atol=1e-4)


def test_a_position_in_map_coordinates(rng):
    position = np.array([500_003.0, 5_399_993.0])
    beacons = position + rng.uniform(-50, 50, (6, 2))

    def ranges(p):
        return np.linalg.norm(beacons - p, axis=1)

    found = minimize(
        lambda p: np.sum((ranges(p) - ranges(position)) ** 2), beacons.mean(0), method=compat.lbfgs
    )
    assert found.success
    assert_allclose(found.x, position, rtol=0, atol=1e-2)


def test_a_distant_start():
    found = minimize(rosen, [76, 97, 20, 120, 0.01, 1e4], method=compat.lbfgs)
    assert found.success and (found.fun < 1e-10 or found.fun == pytest.approx(3.97394, rel=1e-5))


def test_a_float32_fit_from_its_bounds(rng):
    A = rng.random((50, 4)).astype("f4")
    b = (A @ [1, 0.5, -0.5, 2] + 0.05 * rng.standard_normal(50)).astype("f4")
    found = minimize(
        lambda x: np.sum((A @ x.astype("f4") - b) ** 2),
        np.zeros(4),
        bounds=Bounds(0, np.inf),
        method=compat.lbfgs,
    )
    assert found.success
    assert_allclose(found.x, compat.nnls(A, b)[0], atol=1e-3)


@pytest.mark.parametrize(
    "term", [lambda t: 0, lambda t: max(t - 1, 0), lambda t: max(t - 1, 0) ** 2, lambda t: t > 1]
)
@pytest.mark.parametrize("lower", [0, -np.inf])
def test_a_plateau_has_slope_zero(term, lower):
    differences = Differences(lambda x: term(x[0]) + np.exp(x[1]), np.full(2, lower), np.full(2, 5))
    assert_allclose(differences.gradient(np.zeros(2), 1.0), [0, 1], rtol=1e-5)


def test_an_infinite_slope_where_the_function_is_zero():
    found = minimize(
        lambda x: sum(t - math.sqrt(t) for t in x), [0, 0], bounds=Bounds(0, 4), method=compat.lbfgs
    )
    assert found.success
    assert_allclose(found.x, 0.25, rtol=1e-5)


def test_only_long_steps_may_leave_the_domain():
    unbounded = np.full(1, -np.inf), np.full(1, np.inf)
    faint = Differences(lambda x: 1 + 1e-14 * math.log(x[0]), *unbounded)
    assert 0 < faint.gradient(np.ones(1), 1.0)[0] < 1e-13
    with pytest.raises(ZeroDivisionError):
        Differences(lambda x: 1 / 0, *unbounded).gradient(np.ones(1), 1.0)


def test_a_gradient_takes_about_2n_values():
    found = minimize(rosen, np.zeros(10), method=compat.lbfgs)
    assert found.success and found.nfev < 25 * found.njev
    assert_allclose(found.x, 1, rtol=1e-5)


def test_a_line_against_unix_time_is_right_or_says_so(draws):
    t, successes = 1.7e9 + np.linspace(0, 3600, 100), 0
    for rng in draws(12):
        y = 20 + 5 * (t - t[0]) / 3600 + 0.3 * rng.standard_normal(100)
        least = np.sum((np.polyval(np.polyfit(t - t[0], y, 1), t - t[0]) - y) ** 2)
        found = minimize(
            lambda p, y=y: np.sum((p[0] + p[1] * t - y) ** 2), [0, 0], method=compat.lbfgs
        )
        assert not found.success or found.fun == pytest.approx(least, rel=1e-4)
        successes += found.success
    assert successes >= 9
