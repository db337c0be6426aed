"""Semidefinite matrices and correlation matrices within bounds."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from nearpoint._layers import Layer


def symmetric(A):
    return (A + A.T) / 2


def sample_correlations(rng, n):
    factors = rng.standard_normal((2 * n, 3)) @ rng.standard_normal((3, n))
    return np.corrcoef((factors + rng.standard_normal((2 * n, n))).T)


def correlations(lower, upper, floor=0.0):
    return nr.PSD(floor) & nr.UnitDiagonal() & nr.Box(lower, upper)


def with_known_answer(rng, n, distance, floor):
    """C, bounds and a correlation matrix X that meet the optimality conditions C = X − N − Y."""
    factor = rng.standard_normal((n, n // 2 + 1))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    X = symmetric((1 - floor) * factor @ factor.T)
    np.fill_diagonal(X, 1)
    null = np.linalg.svd(factor)[0][:, factor.shape[1] :]
    N = null * rng.uniform(0.5, 2, null.shape[1]) @ null.T
    kinds = np.triu(rng.choice(4, (n, n), p=[0.7, 0.1, 0.1, 0.1]), 1)
    at_lower, at_upper, fixed = (kinds + kinds.T == kind for kind in (1, 2, 3))
    Y = symmetric(rng.standard_normal((n, n)))
    Y = abs(Y) * at_lower - abs(Y) * at_upper + Y * (fixed + np.eye(n))
    lower = np.where(at_lower | fixed, X, X - 0.1)
    upper = np.where(at_upper | fixed, X, np.inf)
    return X - distance * (N + Y), lower, upper, X


@pytest.mark.parametrize("floor", [0, 0.1, -0.1])
@pytest.mark.parametrize("distance", [1e-6, 1, 1e4])
@pytest.mark.parametrize("n", [2, 5, 12, 40])
def test_known_answers(rng, n, distance, floor):
    C, lower, upper, X = with_known_answer(rng, n, distance, floor)
    S = correlations(lower, upper, floor)
    found = S.project(C)
    assert_allclose(found, X, rtol=0, atol=1e-9)
    assert_array_equal(found, found.T)
    assert (found.diagonal() == 1).all() and (lower <= found).all() and (found <= upper).all()
    assert S.contains(found)


@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("bounds", [(0, 1), (0, np.inf), (0.2, 2), (-0.1, 1)])
def test_cvxpy_agrees(rng, bounds, unit):
    C = 2 * rng.standard_normal((8, 8))
    X = cp.Variable((8, 8), PSD=True)
    rules = [bounds[0] <= X, min(bounds[1], 100) >= X] + [cp.diag(X) == 1] * unit
    least = cp.Problem(cp.Minimize(cp.norm(X - C, "fro")), rules).solve("CLARABEL")
    S = correlations(*bounds) if unit else nr.PSD() & nr.Box(*bounds)
    assert S.contains(S.project(C)) and S.distance(C) == pytest.approx(least, rel=1e-7)


def test_a_stressed_block_is_repaired_alike_in_every_order(rng):
    C = sample_correlations(rng, 30)
    C[:8, :8] = 0.9
    members = [nr.PSD(), nr.UnitDiagonal(), nr.Box(0, 1)]
    found = [nr.Intersection(*order).project(C) for order in itertools.permutations(members)]
    assert all(np.array_equal(X, found[0]) for X in found)
    assert_allclose(found[0], nr.dykstra(C, members).x, atol=1e-8)


def test_equal_bounds_are_fixed_entries_though_only_symmetric_to_rounding(rng):
    C = symmetric(rng.uniform(-1, 1, (12, 12)))
    C[:5, :5] = sample_correlations(rng, 5)
    C[0, 1], C[2, 2] = np.nextafter(C[1, 0], 2), np.nextafter(1, 0)
    keep = np.zeros((12, 12), bool)
    keep[:5, :5] = True
    box = nr.Box(np.where(keep, C, -1), np.where(keep, C, 1))
    found = (nr.PSD() & nr.UnitDiagonal() & box).project(C)
    assert_allclose(found, nr.nearest_correlation(C, fixed=keep).x, atol=1e-10)
    assert_array_equal((nr.Symmetric() & box).project(C), C)


def test_bounds_that_tie_rows_or_make_them_zero():
    """Rows 0 and 1 are opposite, so entry (0, 2) is the mean of 0.7 and 0.1, within its bounds."""
    C = np.array([[1, 0, 0.7], [0, 1, -0.1], [0.7, -0.1, 1]])
    for least, entry in (-1, 0.4), (-0.3, 0.3):
        lower, upper = np.full((3, 3), -1.0), np.ones((3, 3))
        upper[0, 1], lower[1, 2] = -1, least
        expected = [[1, -1, entry], [-1, 1, -entry], [entry, -entry, 1]]
        assert_allclose(correlations(lower, upper).project(C), expected, atol=1e-12)
    upper[:] = np.inf
    upper[0, 0] = 0
    found = (nr.PSD() & nr.Box(-1, upper)).project(C)
    assert_allclose(found, [[0, 0, 0], [0, 1, -0.1], [0, -0.1, 1]], atol=1e-15)
    assert_array_equal(correlations(-1, 1, floor=1).project(C), np.eye(3))


@pytest.mark.parametrize("n", [3, 20])
def test_empty_sets_are_reported(rng, n):
    """Correlations can all be −1/(n − 1), but no less."""
    C, identity = sample_correlations(rng, n), np.eye(n, dtype=bool)

    def at_most(share):
        return correlations(-1, np.where(identity, 1, -share / (n - 1)))

    assert_allclose(at_most(1).project(C)[~identity], -1 / (n - 1), atol=1e-10)
    crossed = np.triu(np.ones((n, n))) / 2
    for S in (
        at_most(1.5),
        at_most(1.0001),
        correlations(0, 0.9),
        correlations(0.5, 1, floor=0.6),
        correlations(0, 1, floor=1.1),
        nr.PSD() & nr.Box(-2, -1),
        nr.PSD() & nr.Box(crossed, crossed + 0.1),
        nr.PSD() & nr.Box(np.where(identity, 0, 2), np.where(identity, 1, 3)),
    ):
        with pytest.raises(ValueError, match="empty"):
            S.project(C)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_there_are_no_units(rng, scale):
    C = rng.standard_normal((6, 6))
    found = (nr.PSD(0.1 * scale) & nr.Box(0, scale)).project(scale * C)
    assert_allclose(found / scale, (nr.PSD(0.1) & nr.Box(0, 1)).project(C), atol=1e-10)


def test_a_fill_value_that_a_bound_takes_away_leaves_no_rounding(rng):
    C, lower, upper, X = with_known_answer(rng, 12, 1, 0)
    C[(lower == X) & (upper > X)] = -3.4e38
    assert_allclose(correlations(lower, upper).project(C), X, atol=1e-9)


def test_a_point_too_distant_for_the_precision_gets_a_warning_and_a_member(rng):
    S, C = correlations(0, 1), rng.standard_normal((6, 6))
    with pytest.warns(nr.ConvergenceWarning, match="STALLED"):
        found = S.project(1e14 * C)
    assert S.contains(found)
    assert_allclose(found, S.project(1e6 * C), atol=1e-3)


def test_the_items_of_a_batch_are_independent(rng):
    S, C = correlations(0, 1), rng.standard_normal((40, 6, 6))
    assert_array_equal(S.project(C), [S.project(item) for item in C])


@pytest.mark.parametrize("n", [3, 6, 15])
def test_derivatives_match_differences(rng, n):
    tied = np.full((n, n), -0.2)
    tied[0, 1] = 1
    regions = [correlations(0, 1), correlations(-0.3, 1, 0.1), correlations(tied, 1)]
    for S in [*regions, nr.PSD() & nr.Box(0, np.inf), nr.PSD() & nr.Box(-0.3, 0.8)]:
        layer = Layer("project", ("x",), S)
        for C, V in rng.standard_normal((5, 2, n, n)):
            (found,) = layer.pull_back([C], layer.solve([C]), V, range(1))
            expected = (S.project(C + 1e-5 * V) - S.project(C - 1e-5 * V)) / 2e-5
            assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "spg", "ispg"])
def test_a_weighted_distance_is_minimised(rng, method):
    C, H = symmetric(rng.uniform(-1, 1, (6, 6))), symmetric(rng.uniform(1, 10, (6, 6)))
    X = cp.Variable((6, 6), PSD=True)
    objective = cp.Minimize(cp.sum(cp.multiply(H, cp.square(X - C))))
    least = cp.Problem(objective, [cp.diag(X) == 1, X >= -0.1]).solve("CLARABEL")

    def distance(X):
        return np.sum(H * (X - C) ** 2), 2 * H * (X - C)

    found = nr.minimize(distance, np.eye(6), correlations(-0.1, 1), jac=True, method=method)
    assert found.converged and found.fun == pytest.approx(least, rel=1e-6)
