"""Minimisation against CVXPY and the reference, and by stationarity where it is not convex."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from convex_models import MATRIX_SETS, VECTOR_SETS, combine
from reference import sets as reference_sets
from reference import spg as reference

every_method = pytest.mark.parametrize("method", ["auto", "lbfgs", "spg", "ispg"])
VECTOR_CASES = [
    *VECTOR_SETS, "box ball", "box hyperplane", "l1 box", "ellipsoid l1 halfspace",
    "soc polyhedron",
    "box simplex l1 ellipsoid", "monotone affine box", "ball ball2 halfspace hyperplane",
]  # fmt: skip
MATRIX_CASES = [
    "psd",
    "dominant",
    "rows",
    "psd unit",
    "psd box",
    "dominant box",
    "dominant shifted",
]
EVERYWHERE = nr.Box(-np.inf, np.inf)


def quadratic(A, b):
    return lambda x: (np.sum((A @ x - b) ** 2), 2 * A.T @ (A @ x - b))


def rosenbrock(x):
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


@every_method
@pytest.mark.parametrize(
    ("case", "table", "shape"),
    [(case, VECTOR_SETS, (5,)) for case in VECTOR_CASES]
    + [(case, MATRIX_SETS, (4, 4)) for case in MATRIX_CASES],
    ids=VECTOR_CASES + MATRIX_CASES,
)
def test_convex_problems_match_cvxpy(rng, case, table, shape, method):
    S, constraints = combine(case, table)
    A, B, X = (
        rng.standard_normal((8, shape[0])),
        2 * rng.standard_normal((8, *shape[1:])),
        cp.Variable(shape),
    )
    expected = cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B)), constraints(X)).solve("CLARABEL")

    def objective(x):
        assert np.all(S.contains(x))
        return quadratic(A, B)(x)

    start = 3 * rng.standard_normal(shape)
    for found in (
        nr.least_squares(A, B, S, method=method),
        nr.minimize(objective, start, S, jac=True, method=method),
    ):
        assert found.converged and found.optimality <= 1e-9 and np.all(S.contains(found.x))
        assert found.fun == pytest.approx(expected, rel=1e-6)
        assert found.fun == pytest.approx(quadratic(A, B)(found.x)[0]) == found.history.min()
        assert_allclose(S.project(found.x - 0.01 * quadratic(A, B)(found.x)[1]), found.x, atol=1e-8)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csc_array, aslinearoperator])
@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_least_squares_matches_the_reference(rng, kind, columns):
    A, B = rng.standard_normal((30, 6)), rng.standard_normal((30, *columns))
    step = 0.5 / np.linalg.norm(A, 2) ** 2
    project = lambda x: reference_sets.simplex(x, 1)  # noqa: E731
    expected = reference.minimize(
        lambda x: quadratic(A, B)(x)[1], project, np.zeros((6, *columns)), step, 500
    )
    assert_allclose(nr.least_squares(kind(A), B, nr.Simplex()).x, expected, atol=1e-8)


@every_method
@pytest.mark.parametrize(
    "S", [nr.Box(-2, 0.8), nr.Ball(0, 1.5), nr.L1Ball(3) & nr.Box(0, 0.7)], ids=repr
)
def test_nonconvex_problems_end_stationary(rng, S, method):
    waves = rng.standard_normal((9, 6))
    for fun in (
        rosenbrock,
        lambda x: (np.sin(3 * waves @ x).sum(), 3 * waves.T @ np.cos(3 * waves @ x)),
    ):
        found = nr.minimize(fun, rng.standard_normal(6), S, jac=True, method=method)
        assert found.converged and found.fun <= found.history.min() + 1e-9
        assert_allclose(S.project(found.x - 1e-3 * fun(found.x)[1]), found.x, atol=1e-8)


@every_method
@pytest.mark.parametrize(
    ("length", "height"), [(1e-100, 1), (1e100, 1e-100), (1, 1e100), (1e-8, 1e12)]
)
def test_there_are_no_units(rng, length, height, method):
    plain = quadratic(rng.standard_normal((9, 5)), rng.standard_normal(9))

    def scaled(x):
        value, gradient = plain(x / length)
        return height * value, height / length * gradient

    expected = nr.minimize(plain, np.zeros(5), nr.Box(0, 0.2), jac=True).x
    found = nr.minimize(scaled, np.zeros(5), nr.Box(0, 0.2 * length), jac=True, method=method)
    assert_allclose(found.x / length, expected, atol=1e-8)


@pytest.mark.parametrize("start", [1e-30, 1e-3, 1e12])
@pytest.mark.parametrize("answer", [0, 1])
def test_a_far_start_or_an_answer_of_zero(rng, start, answer):
    A = rng.standard_normal((9, 5))
    found = nr.minimize(
        quadratic(A, A @ np.full(5, answer)), np.full(5, start), EVERYWHERE, jac=True
    )
    assert_allclose(found.x, answer, atol=1e-8)


@every_method
def test_linear_objectives_reach_a_vertex(method):
    cost = np.array([3.0, 1, 2])
    found = nr.minimize(cost.dot, [1, 0, 0], nr.Simplex(), jac=lambda x: cost, method=method)
    assert_allclose(found.x, [0, 1, 0], atol=1e-9)


@every_method
@pytest.mark.parametrize("outside", [np.inf, np.nan])
@pytest.mark.parametrize("S", [nr.Simplex(), nr.Box(0, 5)], ids=repr)
def test_an_objective_with_a_domain(S, outside, method):
    weights = np.array([0.9, 0.09, 0.01])

    def fun(x, weights):
        return x.sum() - weights @ np.log(x) if (x > 0).all() else outside

    found = nr.minimize(
        fun, [4, -1, 0], S, jac=lambda x, w: 1 - w / x, args=(weights,), method=method
    )
    assert_allclose(found.x, weights, rtol=1e-6)


@pytest.mark.parametrize("S", [EVERYWHERE, nr.Box(0, 0.3), nr.Simplex(), nr.Ball(0, 0.5)], ids=repr)
@pytest.mark.parametrize("diagonal", [False, True])
def test_a_metric_tames_bad_scaling(rng, S, diagonal):
    A, b = rng.standard_normal((30, 6)) * np.logspace(0, 2, 6), 5 * rng.standard_normal(30)
    hessian = 2 * A.T @ A
    metric = hessian.diagonal() if diagonal else hessian
    found = nr.minimize(quadratic(A, b), np.ones(6), S, jac=True, metric=lambda x: metric)
    plain = nr.least_squares(A, b, S, method="spg")
    assert found.converged and found.iterations < plain.iterations
    assert_allclose(found.x, plain.x, atol=1e-6)


def test_inexact_iterates_stay_inside_and_save_cycles(rng):
    A, b = rng.standard_normal((40, 20)), rng.standard_normal(40)
    S, margins = nr.Box(0, 1) & nr.Halfspace(np.ones(20), 0.5), []

    def note(state):
        margins.append(min(state.x.min(), 0.5 - state.x.sum()))

    options = {"jac": True, "method": "ispg", "tol": 1e-4}
    loose = nr.minimize(quadratic(A, b), np.zeros(20), S, eta=0.5, callback=note, **options)
    assert min(margins[:8]) > 0 and loose.converged
    with pytest.warns(nr.ConvergenceWarning):
        cycles = [
            nr.minimize(
                quadratic(A, b), np.zeros(20), S, eta=eta, max_iter=3, **options
            ).inner_iterations
            for eta in (0.5, 0.999)
        ]
    assert cycles[0] < cycles[1]


def test_callbacks_counts_and_limits():
    seen, calls = [], []

    def stop(state):
        seen.append(state)
        if state.iterations == 30:
            raise StopIteration

    def fun(x):
        calls.append(x)
        return rosenbrock(x)

    found = nr.minimize(fun, [-1.2, 1], EVERYWHERE, jac=True, method="spg", callback=stop)
    assert found.status is nr.Status.STOPPED and found.nfev == len(calls) and found.iterations == 30
    assert_array_equal(found.history[1:], [state.fun for state in seen])
    assert (np.diff(found.history) > 0).any() and found.fun == found.history.min() == fun(found.x)[
        0
    ]
    with pytest.warns(nr.ConvergenceWarning, match="MAX_ITER"):
        found = nr.minimize(fun, [-1.2, 1], EVERYWHERE, jac=True, max_iter=20, memory=1)
    assert found.iterations == 20 and (np.diff(found.history) < 0).all()
    with pytest.raises(ZeroDivisionError):
        nr.minimize(fun, [0, 0], EVERYWHERE, jac=True, callback=lambda state: 1 / 0)


def bowl(x):
    return np.sum((x - [1, 2, 3]) ** 2)


@every_method
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"jac": lambda x: np.ones(2)}, r"jac must return shape \(3,\)"),
        ({"jac": lambda x: -2 * (x - [1, 2, 3])}, "jac is not the gradient"),
        ({"jac": lambda x: 2 * (x - [1, 2, 2])}, "jac is not the gradient"),
        ({"jac": lambda x: np.ones(3)}, "jac is not the gradient"),
        ({"fun": np.sum, "jac": np.ones_like}, "unbounded"),
        ({"fun": lambda x: -x @ x, "jac": lambda x: -2 * x, "x0": [1, 1, 1]}, "unbounded"),
        ({"fun": lambda x: np.nan}, "not finite"),
        ({"fun": lambda x: x}, "must return a scalar"),
        ({"over": nr.Ball(0, 1) & nr.Box(2, 3)}, "empty"),
        ({"over": nr.L1Ball(1) & nr.Box(2, 3)}, "empty"),
        ({"over": nr.Ball([0, 0], 1)}, "x0 has shape"),
        ({"x0": [0, np.nan, 0]}, r"x0\[1\] is NaN"),
        ({"metric": lambda x: -np.eye(3)}, "positive definite"),
        ({"metric": lambda x: np.ones(2)}, "metric must return 3 values"),
        ({"eta": 1}, "eta must be between 0 and 1"),
    ],
)
def test_faulty_problems_end_promptly(change, message, method):
    steps = []
    given = {"fun": bowl, "x0": [0, 0, 0], "over": EVERYWHERE, "jac": lambda x: 2 * (x - [1, 2, 3])}
    with pytest.raises(ValueError, match=message):
        nr.minimize(**given | change, method=method, callback=steps.append)
    assert len(steps) < 1000


def test_bad_least_squares_input():
    with pytest.raises(ValueError, match="B must be a vector or matrix with 3 rows"):
        nr.least_squares(np.ones((3, 2)), np.ones(2), EVERYWHERE)
    with pytest.raises(ValueError, match=r"X has shape \(2, 3\)"):
        nr.least_squares(np.ones((3, 2)), np.ones((3, 3)), nr.PSD())
    with pytest.raises(TypeError, match="unknown option 'tolerance'"):
        nr.least_squares(np.eye(2), np.ones(2), EVERYWHERE, tolerance=1)


def test_a_steep_direction_does_not_hide_a_flat_one():
    fit = nr.least_squares(np.diag([1, 1e5]), [1, 1e5], nr.Box(0, np.inf))
    np.testing.assert_allclose(fit.x, [1, 1], rtol=1e-6)
    barrier = nr.minimize(
        lambda x: (np.sum(x - np.log(x)), 1 - 1 / x), [0, 5], nr.Box(1e-10, np.inf), jac=True
    )
    np.testing.assert_allclose(barrier.x, [1, 1], rtol=1e-6)


def test_a_slope_beside_a_valley_is_unbounded():
    def fun(x):
        return x[1] ** 2 - x[0], np.array([-1, 2 * x[1]])

    with pytest.raises(ValueError, match="unbounded"):
        nr.minimize(fun, [1, 2], nr.Box(-np.inf, np.inf), jac=True)


def test_long_journeys_are_not_unbounded():
    tiny = nr.minimize(lambda x: (x @ (x - 2), 2 * x - 2), [1e-50] * 2, nr.Box(0, 5), jac=True)
    huge = nr.minimize(lambda x: (-x.sum(), -np.ones(2)), [1, 1], nr.Box(0, 1e50), jac=True)
    np.testing.assert_allclose([*tiny.x, *huge.x], [1, 1, 1e50, 1e50])


@pytest.mark.filterwarnings("ignore")
def test_cancellation_in_the_function_is_not_blamed_on_the_gradient(rng):
    def fun(x):
        return np.sum(np.exp(x) - 1 - x), np.exp(x) - 1

    for start in 1e-6 * rng.standard_normal((30, 2)):
        assert abs(nr.minimize(fun, start, nr.Box(-1, 1), jac=True).x).max() < 1e-7


def test_a_linear_function_on_an_intersection_takes_few_cycles():
    c = np.random.default_rng(3).standard_normal((3, 3))
    c += c.T
    found = nr.minimize(lambda x: (np.sum(c * x), c), 0 * c, nr.PSD() & nr.Box(-1, 1), jac=True)
    assert found.fun == pytest.approx(-8.89959, abs=1e-5) and found.inner_iterations < 20_000
