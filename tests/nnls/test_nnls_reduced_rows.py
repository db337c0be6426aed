"""Constraints that reduce to bounds, to a total or to nothing, and a few rows that bind."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr

OPTIONS = [{}, {"ridge": 0.01}, {"l1": 0.05}, {"weights": "each"}]
KINDS = ["lanes", "tall", "by rows", "decays", "uneven", "repeated", "sparse"]


def problem(kind, rng):
    """A matrix, and mixtures of its columns whose shares add up to about one."""
    times = np.linspace(10, 320, 32)[:, None]
    A = {
        "lanes": lambda: rng.random((12, 5)),
        "tall": lambda: rng.random((90, 60)),
        "by rows": lambda: rng.standard_normal((300, 260)),
        "decays": lambda: np.exp(-times / np.geomspace(2, 2000, 70)),
        "uneven": lambda: rng.random((40, 20)) * np.geomspace(1e-6, 1e3, 20),
        "repeated": lambda: rng.random((30, 8))[:, [*range(8), 0, 3]] * (np.arange(10) != 5),
        "sparse": lambda: rng.random((900, 300)) * (rng.random((900, 300)) < 0.01),
    }[kind]()
    items = 2 if A.size > 10_000 else 24
    B = rng.dirichlet(np.full(A.shape[1], 0.3), items) @ A.T
    return A, B + 0.05 * B.std() * rng.standard_normal(B.shape)


def assert_optimal(fit, A, B, C, lower, upper, weights=1.0, ridge=0.0, l1=0.0, floor=0.0):
    """Check the KKT conditions of x ≥ floor and lower ≤ Cx ≤ upper, with the fit's multipliers."""
    X, Y = fit.x, fit.multipliers
    values, size = X @ C.T, 1e-12 * (abs(X) @ abs(C.T))
    assert fit.converged.all() and X.min() >= floor
    assert (np.maximum(lower - values, values - upper) <= size).all()
    assert (abs(np.where(Y > 0, upper, lower) - values) <= size)[Y != 0].all()
    gradient = 2 * (weights * (X @ A.T - B)) @ A + 2 * ridge * X + l1 + Y @ C
    terms = 2 * (weights * (abs(B) + abs(X) @ abs(A.T))) @ abs(A) + l1 + abs(Y) @ abs(C)
    allowed = 1e-11 * terms + 1e-14 * terms.max(axis=1, keepdims=True)
    assert (np.where(floor < X, abs(gradient), -gradient) <= allowed).all()
    assert_allclose(fit.rnorm, np.sqrt((weights * (X @ A.T - B) ** 2).sum(axis=1)), rtol=1e-9)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=OPTIONS, ids=repr)
def case(request, kind, rng):
    """The matrix as it is passed, its dense form, the right-hand sides and the options."""
    A, B = problem(kind, rng)
    options = {"weights": rng.uniform(0.5, 2, B.shape)} if "weights" in request.param else {}
    return scipy.sparse.csr_array(A) if kind == "sparse" else A, A, B, request.param | options


def test_a_simplex_is_a_total(case):
    given, A, B, options = case
    n = A.shape[1]
    rows = np.vstack([np.eye(n), np.ones(n)]), np.r_[np.zeros(n), 1], np.r_[np.full(n, np.inf), 1]
    expected = nr.nnls(given, B, total=1, **options)
    for solve, floor in (nr.nnls, 0), (nr.bvls, -np.inf):
        fit = solve(given, B, subject_to=nr.Simplex(), **options)
        assert_optimal(fit, A, B, *rows, floor=floor, **options)
        assert_allclose(fit.rnorm, expected.rnorm, rtol=1e-9)


def test_rows_with_one_entry_are_bounds(case, rng):
    given, A, B, options = case
    n = A.shape[1]
    entries = rng.choice([-4.0, 0.5], n)
    limits = np.sort([entries * 0.1 / n, entries * 2 / n], axis=0)
    fit = nr.nnls(given, B, subject_to=nr.Polyhedron(np.diag(entries), *limits), **options)
    assert_optimal(fit, A, B, np.diag(entries), *limits, **options)
    assert_allclose(fit.rnorm, nr.bvls(given, B, 0.1 / n, 2 / n, **options).rnorm, rtol=1e-9)


def test_a_slack_row_changes_nothing(case):
    given, A, B, options = case
    plain = nr.nnls(given, B, **options)
    slack = nr.Halfspace(np.ones(A.shape[1]), 10 * plain.x.sum(axis=1).max() + 1)
    fit = nr.nnls(given, B, subject_to=slack, **options)
    assert fit.converged.all() and not fit.multipliers.any()
    assert_allclose(fit.rnorm, plain.rnorm, rtol=1e-10)


@pytest.mark.parametrize("count", [1, 3, 12])
@pytest.mark.parametrize("simple", [False, True], ids=["alone", "with a sum and a box"])
def test_a_few_rows_that_bind(case, rng, count, simple):
    given, A, B, options = case
    n = A.shape[1]
    C = rng.standard_normal((count, n)) * (rng.random((count, n)) < 0.8)
    upper = C.mean(axis=1) + 0.02 * rng.random(count)
    lower = upper - np.resize([0.03, np.inf, 0.1], count)
    if simple:
        C = np.vstack([C, np.full(n, -3.0), np.eye(n)])
        lower, upper = np.r_[lower, -3, np.zeros(n)], np.r_[upper, -3, np.full(n, 4 / n)]
    fit = nr.nnls(given, B, subject_to=nr.Polyhedron(C, lower, upper), **options)
    assert_optimal(fit, A, B, C, lower, upper, **options)


@pytest.mark.parametrize("size", [1e-120, 1e120])
def test_the_multipliers_follow_the_units(kind, rng, size):
    A, B = problem(kind, rng)
    normal = rng.random(A.shape[1])

    def fit(scale):
        region = nr.Simplex(scale) & nr.Halfspace(normal, 0.9 * normal.mean() * scale)
        return nr.nnls(A / scale, B, subject_to=region)

    scaled, plain = fit(size), fit(1.0)
    assert scaled.converged.all()
    largest = abs(plain.multipliers).max()
    assert_allclose(scaled.multipliers * size, plain.multipliers, atol=1e-8 * largest)


def test_a_vertex_of_a_box_with_a_sum_has_multipliers(rng):
    A, B = np.eye(6), 10 * rng.standard_normal((40, 6))
    fit = nr.nnls(A, B, subject_to=nr.Box(0, 0.5) & nr.Hyperplane(np.full(6, 2), 2))
    rows = np.vstack([A, np.full(6, 2)]), np.r_[np.zeros(6), 2], np.r_[np.full(6, 0.5), 2]
    assert_optimal(fit, A, B, *rows)
    assert np.isin(fit.x, [0, 0.5]).all(axis=1).any()


@pytest.mark.parametrize("n", [3, 49, 1000])
def test_bounds_that_just_reach_the_sum_are_feasible(n):
    region = nr.Box(0, 1 / n) & nr.Hyperplane(np.ones(n), 1)
    assert_allclose(nr.nnls(np.ones((2, n)), [1, 2], subject_to=region).x, 1 / n, rtol=1e-12)


def test_simple_rows_can_contradict_the_bounds(kind, rng):
    A, B = problem(kind, rng)
    given, ones = scipy.sparse.csr_array(A) if kind == "sparse" else A, np.ones(A.shape[1])
    for region in nr.Box(-2, -1), nr.Hyperplane(ones, -1), nr.Simplex() & nr.Box(0.5, 1):
        with pytest.warns(nr.ConvergenceWarning, match="INFEASIBLE"):
            fit = nr.nnls(given, B, subject_to=region)
        assert_array_equal(fit.status, nr.Status.INFEASIBLE)


@pytest.mark.parametrize("rule", [nr.Chi2(1.05), nr.GCV()], ids=repr)
def test_a_rule_sees_a_binding_row_as_the_total_that_it_implies(rng, rule):
    A = rng.random((40, 12))
    B = rng.random((6, 12)) @ A.T + 0.3 * rng.standard_normal((6, 40))
    fit = nr.nnls(A, B, ridge=rule, subject_to=nr.Halfspace(-np.ones(12), -10))
    expected = nr.nnls(A, B, ridge=rule, total=10)
    assert (fit.multipliers > 0).all()
    assert_allclose(fit.x, expected.x, atol=1e-4)


def test_exact_mixtures_of_faint_decays_sum_to_one(rng):
    """Rounding can make the choice of the variable that the sum eliminates cycle."""
    A = np.exp(-np.linspace(10, 320, 20)[:, None] / np.geomspace(0.1, 2000, 45))
    B = rng.dirichlet(np.full(45, 0.3), 3000) @ A.T
    for options in {"total": 1}, {"subject_to": nr.Simplex()}:
        fit = nr.nnls(A, B, **options)
        assert fit.converged.all() and fit.rnorm.max() < 1e-8
