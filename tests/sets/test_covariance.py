"""Entry weights and gaps, covariances, and small matrices in lanes."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr

pytestmark = pytest.mark.simd


def symmetric(values):
    return np.triu(values) + np.triu(values, 1).swapaxes(-1, -2)


def invalid(rng, *shape):
    C = symmetric(rng.uniform(-1, 1, (*shape, shape[-1])))
    return np.where(np.eye(shape[-1]), 1, C)


def assert_valid(X, floor=0):
    assert (X == X.T).all() and (X.diagonal() == 1).all()
    assert np.linalg.eigvalsh(X)[0] >= floor - 1e-13


@pytest.mark.parametrize("decades", [0, 1, 4])
@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("extras", [False, True])
def test_entry_weights_agree_with_a_conic_solver(rng, decades, gaps, extras):
    n = 12
    C, H = invalid(rng, n), symmetric(10 ** rng.uniform(0, decades, (n, n)))
    H *= symmetric(rng.random((n, n)) >= gaps)
    kept, floor = extras & (np.eye(n, k=1) > 0) & (abs(C) < 0.5), 0.05 * extras
    given = np.where((H == 0) & ~kept & ~kept.T, np.nan, C)
    found = nr.nearest_correlation(given, entry_weights=H, fixed=kept, min_eigenvalue=floor)
    X = cp.Variable((n, n), symmetric=True)
    limits = [X >> floor * np.eye(n), cp.diag(X) == 1, cp.multiply(kept, X - C) == 0]
    objective = cp.norm(cp.multiply(np.sqrt(H), X - C), "fro")
    least = cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL")
    assert_valid(found.x, floor)
    assert found.converged and (found.x[kept] == C[kept]).all()
    assert found.distance == pytest.approx(np.sqrt(np.sum(H * (found.x - C) ** 2)))
    assert found.distance == pytest.approx(least, rel=1e-6)


def test_entry_weights_of_rank_one_are_weights(rng):
    C, w = invalid(rng, 20), 10 ** rng.uniform(0, 3, 20)
    expected = nr.nearest_correlation(C, weights=w)
    for options in {"entry_weights": np.outer(w, w)}, {"entry_weights": C * 0 + 1, "weights": w}:
        found = nr.nearest_correlation(C, **options)
        assert_allclose(found.x, expected.x, atol=1e-7)
        assert found.distance == pytest.approx(expected.distance)


def test_gaps_in_a_valid_matrix_are_filled_and_the_rest_is_kept(rng):
    C, missing = np.corrcoef(rng.standard_normal((30, 40))), symmetric(rng.random((30, 30)) < 0.2)
    found = nr.nearest_correlation(np.ma.array(C, mask=missing), nan_policy="omit")
    assert_valid(found.x)
    assert found.converged and abs(found.x - C)[~missing].max() < 1e-9
    half = nr.nearest_correlation(np.where(np.tri(30, k=-1), np.nan, C), nan_policy="omit")
    assert_allclose(half.x, C, atol=1e-12)


def test_a_large_matrix_with_gaps(rng):
    C, missing = invalid(rng, 100), symmetric(rng.random((100, 100)) < 0.2)
    found = nr.nearest_correlation(np.where(missing, np.nan, C), nan_policy="omit")
    assert_valid(found.x)
    # X is nearest exactly when it is nearest to C with its gaps filled in from X.
    assert_allclose(nr.nearest_correlation(np.where(missing, found.x, C)).x, found.x, atol=1e-8)


@pytest.mark.parametrize("n", [2, 3, 4, 7, 12, 13])
@pytest.mark.parametrize("floor", [0, 0.1])
def test_small_matrices_agree_with_the_general_method(rng, n, floor):
    C = invalid(rng, 50, n) * rng.choice([0.1, 1, 5, 50], (50, 1, 1))
    C[0], C[1] = np.eye(n), 1
    found = nr.nearest_correlation(C, min_eigenvalue=floor)
    general = nr.nearest_correlation(C, min_eigenvalue=floor, weights=np.ones(n))
    assert_allclose(found.x, general.x, atol=1e-9)
    assert_array_equal(found.x[7], nr.nearest_correlation(C[7], min_eigenvalue=floor).x)
    for X in found.x:
        assert_valid(X, floor)


def test_variances_are_kept_exactly(rng):
    C, deviations = invalid(rng, 9), np.logspace(-4, 4, 9)
    deviations[4] = 0
    S = C * np.outer(deviations, deviations) + (np.eye(9)[4] + np.eye(9)[:, [4]]) * (1 - np.eye(9))
    found, rest = nr.nearest_covariance(S), np.ix_(*[deviations > 0] * 2)
    assert_array_equal(found.x.diagonal(), S.diagonal())
    assert not found.x[4].any() and (found.x == found.x.T).all()
    correlations = found.x[rest] / np.outer(deviations, deviations)[rest]
    assert_allclose(correlations, nr.nearest_correlation(C[rest]).x, atol=1e-10)


def test_a_valid_covariance_matrix_comes_back_as_it_is(rng):
    S = np.cov(rng.standard_normal((5, 50)) * np.logspace(-4, 4, 5)[:, None])
    assert_array_equal(nr.nearest_covariance(S).x, S)
    S[0, 1] = S[1, 0] = np.nan
    found = nr.nearest_covariance([S, S * np.nan], nan_policy="omit")
    assert found.status.tolist() == [nr.Status.CONVERGED, nr.Status.SKIPPED]
    assert_allclose(found.x[0][2:], S[2:], rtol=1e-7)


@pytest.mark.parametrize(
    ("S", "options", "message"),
    [
        ([[1, 0], [0, -1]], {}, r"S at index \[1, 1\] is a variance, and must not be negative"),
        ([[1e9, 0, 0], [0, 1e-9, 1e-10], [0, 0, 1e-9]], {}, "symmetric"),
        ([[1, np.nan], [np.nan, 1]], {}, r"S\[0, 1\] is NaN"),
        (np.eye(2), {"entry_weights": [[1, -1], [1, 1]]}, r"entry_weights at index \[0, 1\]"),
        (np.eye(2), {"entry_weights": np.ones((3, 3))}, "entry_weights must be 2×2"),
    ],
)
def test_bad_covariances_are_named(S, options, message):
    with pytest.raises(ValueError, match=message):
        nr.nearest_covariance(S, **options)
