"""Least squares under linear constraints, checked by the multipliers."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from scaling import quietly


def matrix(kind, rng, m=25, n=10):
    return {
        "tall": lambda: rng.standard_normal((m, n)),
        "scaled": lambda: rng.standard_normal((m, n)) * np.geomspace(1, 1e-3, n),
        "wide": lambda: rng.standard_normal((4, n)),
        "low rank": lambda: rng.standard_normal((m, 3)) @ rng.standard_normal((3, n)),
        "decays": lambda: np.exp(-np.arange(m)[:, None] / np.geomspace(1, 50, n)),
        "zero column": lambda: rng.standard_normal((m, n)) * (np.arange(n) != 2),
    }[kind]()


def constraints(kind, rng, n=10):
    C = rng.standard_normal((12, n))
    inside = C @ rng.random(n)
    lower = inside - rng.choice([0.3, np.inf], 12)
    upper = inside + rng.random(12)
    if kind == "dependent":
        lower[:3] = upper[:3] = inside[:3]
        C = np.vstack([C, C[0] + C[1], C[5], 0 * C[0]])
        lower = np.append(lower, [inside[0] + inside[1], lower[5], -1])
        upper = np.append(upper, [inside[0] + inside[1], upper[5], 0])
    if kind == "vertex":
        C = np.vstack([C, rng.standard_normal((12, n))])
        C *= -np.sign(C @ np.ones(n))[:, None]
        lower, upper = np.full(24, -np.inf), np.zeros(24)
    scales = np.geomspace(1e-6, 1e6, len(C)) if kind == "uneven" else np.ones(len(C))
    return C * scales[:, None], lower * scales, upper * scales


def assert_kkt(fit, A, B, C, lower, upper, floor):
    values = fit.x @ C.T
    size = np.linalg.norm(C, axis=1) * (1 + abs(fit.x).max(axis=1, keepdims=True))
    assert fit.converged.all() and fit.x.min() >= floor
    assert (np.maximum(lower - values, values - upper) <= 1e-10 * size).all()
    slack = np.where(fit.multipliers > 0, upper - values, values - lower)
    assert (abs(slack) <= 1e-10 * size)[fit.multipliers != 0].all()
    gradient = 2 * (fit.x @ A.T - B) @ A + fit.multipliers @ C
    terms = (abs(B) + abs(fit.x) @ abs(A.T)) @ abs(A) + abs(fit.multipliers) @ abs(C)
    worst = np.where(fit.x > floor, abs(gradient), -gradient)
    assert (worst.max(axis=1) <= 1e-10 * terms.max(axis=1)).all()


@pytest.mark.parametrize("kind", ["tall", "scaled", "wide", "low rank", "decays", "zero column"])
@pytest.mark.parametrize("rows", ["plain", "dependent", "vertex", "uneven"])
@pytest.mark.parametrize("seed", range(3))
def test_any_rank_under_any_rows(kind, rows, seed):
    rng = np.random.default_rng(seed)
    A = matrix(kind, rng)
    C, lower, upper = constraints(rows, rng)
    B = rng.standard_normal((30, 10)) @ A.T + 0.01 * rng.standard_normal((30, len(A)))
    region = nr.Polyhedron(C, lower, upper)
    assert_kkt(nr.nnls(A, B, subject_to=region), A, B, C, lower, upper, 0)
    assert_kkt(nr.bvls(A, B, -9, np.inf, subject_to=region), A, B, C, lower, upper, -9)


@pytest.mark.parametrize(
    "options",
    [{}, {"ridge": 0.3}, {"l1": 2.0}, {"total": 2}, {"ridge": nr.Chi2()}, {"ridge": nr.GCV()}],
    ids=repr,
)
def test_a_box_gives_what_bounds_do(options):
    rng = np.random.default_rng(3)
    A = matrix("tall", rng)
    B = rng.random((20, 10)) @ A.T + rng.standard_normal((20, 25))
    options = options | {"weights": rng.random(B.shape)}
    expected = nr.bvls(A, B, 0.1, 0.7, **options)
    fit = nr.nnls(scipy.sparse.csr_array(A), B, subject_to=nr.Box(0.1, 0.7), **options)
    assert_allclose(fit.x, expected.x, atol=1e-6 if "ridge" in options else 1e-11)
    assert_array_equal(fit.x == 0.7, expected.x == 0.7)


@pytest.mark.parametrize("size", [1e-100, 1, 1e100])
def test_the_multipliers_of_members_come_in_their_order_and_units(size):
    region = nr.Halfspace([0, 4], 4 * size) & nr.Monotone()
    solver = pickle.loads(pickle.dumps(nr.NNLS(np.eye(2) / size, subject_to=region)))
    fit = solver.solve([[3], [1]], axis=0)
    assert_allclose(fit.x, [[size], [size]])
    assert_allclose(fit.multipliers * size, [[1], [-4]])


def test_each_item_says_whether_it_is_feasible():
    with pytest.warns(nr.ConvergenceWarning, match="1 INFEASIBLE"):
        fit = nr.nnls(np.eye(2), [1, 2], total=[1, 3], subject_to=nr.Halfspace([1, 2], 2))
    assert fit.status.tolist() == [nr.Status.CONVERGED, nr.Status.INFEASIBLE]
    with pytest.warns(nr.ConvergenceWarning, match="INFEASIBLE"):
        nr.nnls(np.eye(2), [1, 2], subject_to=nr.Polyhedron([[0, 0]], 1, 2))


def test_other_sets_are_refused():
    for region in nr.Ball(0, 1), nr.Simplex() & nr.Ball(0, 1), nr.PSD():
        with pytest.raises(ValueError, match="least_squares"):
            nr.nnls(np.eye(2), [1, 2], subject_to=region)
    with pytest.raises(ValueError, match="dimension 3"):
        nr.nnls(np.eye(2), [1, 2], subject_to=nr.Halfspace([1, 1, 1], 0))


def test_least_squares_over_a_polyhedron_is_direct():
    rng = np.random.default_rng(4)
    A = matrix("scaled", rng, 60, 20)
    b = rng.standard_normal(60)
    region = nr.Polyhedron(rng.standard_normal((10, 20)), -np.inf, 1)
    fit = nr.least_squares(A, b, region)
    assert fit.converged and fit.iterations == 1
    assert_allclose(fit.x, nr.bvls(A, b, -np.inf, np.inf, subject_to=region).x)


@pytest.mark.parametrize("rows", [500, 150])
@pytest.mark.parametrize("options", [{}, {"ridge": 0.1}, {"l1": 0.1}, {"total": 50}], ids=repr)
def test_a_sparse_matrix_gives_what_its_dense_form_does(rows, options):
    rng = np.random.default_rng(5)
    A = scipy.sparse.random_array((rows, 300), density=0.02, rng=rng)
    b = A @ np.linspace(0, 1, 300) + 0.3 * rng.standard_normal(rows)
    region = nr.Monotone() & nr.Box(0.1, 0.8)
    fit = nr.nnls(A, b, subject_to=region, **options)
    expected = nr.nnls(A.toarray(), b, subject_to=region, **options)
    assert_allclose(A @ fit.x, A @ expected.x, atol=1e-9)
    assert fit.rnorm == pytest.approx(expected.rnorm, rel=1e-10) and fit.x.min() >= 0.1


def test_a_weighted_convex_fit_of_many_points():
    n = 3000
    rng = np.random.default_rng(6)
    roots = 10 ** rng.uniform(-1, 1, n)
    y = np.linspace(-1, 1, n) ** 2 + 0.1 * rng.standard_normal(n)
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    fit = nr.least_squares(scipy.sparse.diags_array(roots), roots * y, nr.Polyhedron(D, 0, np.inf))
    scaled = nr.Polyhedron(D @ scipy.sparse.diags_array(1 / roots), 0, np.inf)
    assert fit.iterations == 1
    assert_allclose(fit.x, scaled.project(roots * y) / roots, atol=1e-7)


@pytest.mark.parametrize("spike", [1e9, 1e15, 1e18, 1e25])
def test_a_spike_hides_no_violation(spike):
    assert_allclose(nr.least_squares(np.eye(3), [3, 1, spike], nr.Monotone()).x, [2, 2, spike])
    assert_allclose(nr.nnls(np.eye(3), [3, 1, spike], subject_to=nr.Monotone()).x, [2, 2, spike])


def test_a_degenerate_vertex_of_a_wide_matrix():
    fit = nr.nnls([[1, -2, 1]], [1], subject_to=nr.Polyhedron([[0, 1, 1]], -np.inf, 0))
    assert_allclose(fit.x, [1, 0, 0], atol=1e-12)


def test_rows_that_force_a_zero_do_not_pass_for_a_contradiction(rng):
    forced = nr.Polyhedron([[2, 0], [-2, -1]], [-np.inf, -1], [0, -1])
    fit = nr.nnls([[0.006, 5], [0.004, 3], [0.005, 5]], [0, 0, 0], subject_to=forced)
    assert fit.converged and fit.x.tolist() == pytest.approx([0, 1], abs=1e-15)
    solved = 0
    for _ in range(1000):
        m, n, rows = rng.integers(2, 9, 3)
        A = rng.integers(1, 10, (m, n)) * 10.0 ** rng.integers(-3, 4, n)
        C = rng.integers(-2, 3, (rows, n)) * (rng.random((rows, n)) < 0.5)
        upper = C @ (rng.integers(0, 3, n) * (rng.random(n) < 0.5))
        region = nr.Polyhedron(C, np.where(rng.random(rows) < 0.4, upper, -np.inf), upper)
        fit, converged = quietly(nr.nnls, A, rng.integers(0, 3, m), subject_to=region)
        assert fit.status is not nr.Status.INFEASIBLE
        solved += converged
    assert solved >= 980


def test_a_flow_without_interior_stays_within_its_bounds(rng):
    line = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(19, 20))
    eye = scipy.sparse.eye_array(20)
    balance = scipy.sparse.vstack([scipy.sparse.kron(line, eye), scipy.sparse.kron(eye, line)]).T
    n = balance.shape[1]
    for _ in range(25):
        supply, b = balance @ rng.integers(0, 3, n), rng.integers(-3, 4, n)
        region = nr.Affine(balance, supply) & nr.Box(0, 2)
        fit = nr.bvls(scipy.sparse.eye_array(n), b, subject_to=region)
        np.testing.assert_allclose(fit.x, region.project(b), atol=1e-7)


@pytest.mark.parametrize("heavy", [1e6, 1e8, 1e9])
def test_a_heavy_row_does_not_hide_the_light_ones(draws, heavy):
    for rng in draws(50):
        A, x = rng.standard_normal((7, 4)), rng.dirichlet(np.ones(4))
        A[5] *= heavy
        b = A @ x + rng.standard_normal(7)
        found = nr.bvls(A, b, subject_to=nr.Simplex())
        # The method stops at steps of 1e-11 of the problem's size.
        assert_allclose(found.x, nr.nnls(A, b, total=1).x, atol=1e-11 * heavy)
