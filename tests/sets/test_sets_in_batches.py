"""Weights, an axis, masked scores and a scalar for each item; and transport polytopes at size."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

import nearpoint as nr
from reference import precise

pytestmark = pytest.mark.simd

fixed = np.random.default_rng(2)
a, M = fixed.standard_normal(6), fixed.standard_normal((4, 6))
WEIGHTED = {
    "Box": nr.Box(-0.5, abs(a)),
    "Simplex": nr.Simplex(2),
    "capped": nr.Simplex(2) & nr.Box(0, 0.6),
    "Halfspace": nr.Halfspace(a, 0.1),
    "Hyperplane": nr.Hyperplane(a, 0.1),
    "Affine": nr.Affine(M, 1),
    "Polyhedron": nr.Polyhedron(M, -0.3, 0.5),
    "Monotone": nr.Monotone(),
    "decreasing": nr.Monotone(decreasing=True) & nr.Box(0, 1),
    "ordered simplex": nr.Monotone() & nr.Simplex(),
    "cut simplex": nr.Simplex() & nr.Hyperplane(np.arange(6), 4),
}
FAMILIES = {
    "Simplex": nr.Simplex,
    "L1Ball": nr.L1Ball,
    "Ball": lambda radius: nr.Ball(a, radius),
    "Halfspace": lambda b: nr.Halfspace(3 * a, b),
    "Hyperplane": lambda b: nr.Hyperplane(3 * a, b),
    "capped": lambda total: nr.Simplex(total) & nr.Box(0, 0.6),
    "two": lambda size: nr.Simplex(size) & nr.Ball(0, 0.7 * size),
}


@pytest.mark.parametrize("decades", [1, 8])
@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_give_the_weighted_fit(rng, name, decades):
    S, x, w = WEIGHTED[name], rng.standard_normal((30, 6)), 10 ** (decades * rng.random((30, 6)))
    y = S.project(x, weights=w)
    assert S.contains(y).all()
    assert_allclose(y, nr.bvls(np.eye(6), x, weights=w, subject_to=S).x, atol=1e-9)
    assert_allclose(S.project(x, weights=np.full(6, 1e-200)), S.project(x), atol=1e-13)
    assert_array_equal(S.project(x.T, axis=0, weights=w.T), y.T)
    assert_array_equal(S.project(x.T, axis=-2, weights=w[0])[:, 0], y[0])
    assert_array_equal(S.project(x[0], weights=w)[0], y[0])


def test_a_weighted_simplex_matches_exact_arithmetic(rng):
    for _ in range(30):
        x, w = rng.standard_normal(4) * 10 ** rng.uniform(-2, 6, 4), 10 ** rng.uniform(0, 16, 4)
        expected = precise.least_squares(np.diag(w**0.5), w**0.5 * x, total=1.0)
        y = nr.Simplex().project(x, weights=w)
        assert_allclose(y, np.array(expected, float), atol=1e-9)
        assert y.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("n", [1, 25, 1023, 1025, 50_000])
@pytest.mark.parametrize("noise", [0, 0.01, 100])
@pytest.mark.parametrize("decreasing", [False, True])
def test_isotonic_regression_agrees_with_scipy(rng, n, noise, decreasing):
    x = rng.normal(np.linspace(0, 1, n), noise)
    for w in None, 10 ** rng.uniform(0, 8, n):
        y = nr.Monotone(decreasing).project(x, weights=w)
        assert (np.diff(y) * (-1) ** decreasing >= 0).all()
        assert_allclose(
            y, isotonic_regression(x, weights=w, increasing=not decreasing).x, atol=1e-11
        )


@pytest.mark.parametrize("name", FAMILIES)
def test_a_scalar_for_each_item(rng, name):
    make, sizes, x = FAMILIES[name], rng.uniform(0.5, 3, 37), rng.standard_normal((2, 37, 6))
    S = pickle.loads(pickle.dumps(make(sizes)))
    y = S.project(x)
    assert_array_equal(
        y[1], [make(size).project(one) for size, one in zip(sizes, x[1], strict=True)]
    )
    assert_array_equal(S.project(x[0, 3])[3], y[0, 3])
    assert_array_equal(S.project(x.swapaxes(1, 2), axis=1), y.swapaxes(1, 2))
    assert S.contains(y).shape == (2, 37) and S.contains(y).all()
    assert_allclose(S.distance(x), np.linalg.norm(x - y, axis=-1), atol=1e-14)
    few = make(sizes[:3])
    assert_allclose(nr.least_squares(np.eye(3), x[0, :3], few).x, y[0, :3], atol=1e-6)


def test_labelled_totals_follow_the_rows():
    scores = pd.DataFrame(np.zeros((2, 2)), ["a", "b"])
    assert_array_equal(nr.Simplex(pd.Series([4, 2], ["b", "a"])).project(scores), [[1, 1], [2, 2]])
    plan = nr.Transport(pd.Series([4, 2], ["b", "a"]), [3, 3]).project(scores)
    assert_allclose(plan, [[1, 1], [2, 2]])


@pytest.mark.parametrize("n", [8, 33, 600])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("S", [nr.Simplex(), nr.Simplex() & nr.Box(0, 0.4)], ids=repr)
def test_a_masked_score_gets_no_weight(rng, S, n, weighted):
    x, w = rng.standard_normal((20, n)) - 1e3, 1 + weighted * 99 * rng.random(n)
    masked = (rng.random(x.shape) < 0.5) & (np.arange(n) >= 3)
    y = S.project(np.where(masked, -np.inf, x), weights=w if weighted else None)
    assert not y[masked].any()
    for row, keep, found in zip(x, ~masked, y, strict=True):
        assert_allclose(found[keep], S.project(row[keep], weights=w[keep]), atol=1e-11)


def assert_nearest_plan(X, Y, rows, columns):
    """Y is nearest when X − Y is uᵢ + vⱼ on its support, and no more elsewhere."""
    assert Y.min() >= 0
    assert_allclose(Y.sum(axis=1), rows, rtol=1e-13, atol=1e-14 * rows.max())
    assert_allclose(Y.sum(axis=0), columns, rtol=1e-13, atol=1e-14 * columns.max())
    m, n = X.shape
    sums = scipy.sparse.vstack(
        [
            scipy.sparse.kron(scipy.sparse.eye_array(m), np.ones((1, n))),
            scipy.sparse.kron(np.ones((1, m)), scipy.sparse.eye_array(n)),
        ]
    )
    best = scipy.optimize.linprog(
        (Y - X).ravel() / abs(X).max(), A_eq=sums, b_eq=np.r_[rows, columns] / rows.max()
    )
    assert np.sum((Y - X) * Y) / abs(X).max() / rows.max() <= best.fun + 1e-6


@pytest.mark.parametrize("size", [1e-3, 1, 1e3, 1e9])
@pytest.mark.parametrize("shape", [(1, 7), (40, 40), (15, 70)])
def test_transport_plans(rng, shape, size):
    for plan in np.ones(shape) / shape[1], np.outer(*(10 ** rng.uniform(-3, 0, k) for k in shape)):
        rows, columns = plan.sum(axis=1), plan.sum(axis=0)
        for X in size * rng.standard_normal(shape), size * rng.integers(0, 3, shape):
            assert_nearest_plan(X, nr.Transport(rows, columns).project(X), rows, columns)


def test_transport_within_bounds(rng):
    X, Y = rng.standard_normal((6, 6)), cp.Variable((6, 6))
    limits = [Y >= 0, Y <= 0.3, cp.sum(Y, axis=0) == 1, cp.sum(Y, axis=1) == 1]
    cp.Problem(cp.Minimize(cp.sum_squares(Y - X)), limits).solve("CLARABEL")
    found = (nr.Transport(np.ones(6), np.ones(6)) & nr.Box(0, 0.3)).project(X)
    assert_allclose(found, Y.value, atol=1e-5)
