"""The routes for one large point: semidefinite matrices, correlation matrices and the ℓ1 ball."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr


def symmetric(A):
    return (A + A.T) / 2


def with_spectrum(rng, values):
    Q = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    return symmetric((Q * values) @ Q.T)


def tridiagonal(diagonal, beside):
    return np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)


def clipped(A, floor):
    values, vectors = np.linalg.eigh(A)
    return (vectors * np.maximum(values, floor)) @ vectors.T


MATRICES = {
    "random": lambda rng, n: symmetric(rng.standard_normal((n, n))),
    "few negative": lambda rng, n: with_spectrum(rng, np.linspace(-0.1, 2, n)),
    "few positive": lambda rng, n: with_spectrum(rng, np.linspace(-2, 0.4, n)),
    "two eigenvalues": lambda rng, n: with_spectrum(rng, np.resize([-1.0, 2], n)),
    "clusters": lambda rng, n: with_spectrum(rng, rng.normal(np.resize([-1, 0, 1], n), 1e-13)),
    "geometric": lambda rng, n: with_spectrum(rng, (-0.7) ** np.arange(n)),
    "rank one": lambda _, n: -np.ones((n, n)),
    "diagonal": lambda rng, n: np.diag(rng.integers(-2, 3, n).astype(float)),
    "path": lambda _, n: tridiagonal(np.zeros(n), np.ones(n - 1)),
    "glued Wilkinson": lambda _, n: tridiagonal(
        abs(np.arange(n) % 21 - 10.0) - 5, np.where(np.arange(1, n) % 21, 1, 1e-9)
    ),
    "blocks": lambda rng, n: scipy.linalg.block_diag(
        *[symmetric(rng.standard_normal((n // 3, n // 3)))] * 3, np.zeros((n % 3, n % 3))
    ),
}


@pytest.mark.parametrize("n", [20, 33, 129, 270])
@pytest.mark.parametrize("kind", MATRICES)
def test_eigenvalues_are_clipped(rng, kind, n):
    A = MATRICES[kind](rng, n)
    norm = np.linalg.norm(A, 2)
    for floor, scale in (0, 1), (0.25, 2.0**-900), (-0.05, 2.0**900):
        X = nr.PSD(floor * scale).project(A * scale) / scale
        assert_array_equal(X, X.T)
        assert_allclose(X, clipped(A, floor), rtol=0, atol=2e-14 * norm)


@pytest.mark.parametrize("n", [20, 300])
def test_a_semidefinite_matrix_is_returned_as_it_is(rng, n):
    few = rng.standard_normal((n, 5))
    few[3] = 0
    graded = few * np.logspace(0, -20, n)[:, None]
    for A in np.cov(rng.standard_normal((n, 2 * n))), np.cov(few), np.cov(graded), np.zeros((n, n)):
        assert_array_equal(nr.PSD().project(symmetric(A)), symmetric(A))
    for floor in 0, 0.25, -0.05:
        X = nr.PSD(floor).project(MATRICES["random"](rng, n))
        assert_array_equal(nr.PSD(floor).project(X), X)


@pytest.mark.parametrize("n", [20, 300])
def test_a_barely_indefinite_matrix_is_projected(rng, n):
    A = with_spectrum(rng, np.r_[-1e-12, np.linspace(1, 2, n - 1)])
    assert abs(np.linalg.eigvalsh(nr.PSD().project(A))[0]) <= 1e-14


def test_small_rows_are_judged_on_their_own_scale():
    A = scipy.linalg.block_diag(np.eye(40), 1e-30 * np.array([[1, 3], [3, 1]]))
    assert_allclose(nr.PSD().project(A)[40:, 40:], np.full((2, 2), 2e-30), rtol=1e-14)


def test_a_tiny_floor_makes_a_singular_matrix_definite(rng):
    C = np.corrcoef(rng.standard_normal((300, 4)))
    np.linalg.cholesky(nr.PSD(1e-13).project(C))


def test_the_answer_is_semidefinite_beside_a_huge_negative_eigenvalue(rng):
    X = nr.PSD().project(with_spectrum(rng, np.r_[-1e9, np.ones(99)]))
    assert np.linalg.eigvalsh(X)[0] >= -1e-14


def test_a_large_projection_is_the_same_on_any_number_of_threads(rng):
    A, found = MATRICES["random"](rng, 650), []
    for threads in 1, 3:
        nr.set_num_threads(threads)
        found.append(nr.PSD().project(A))
    assert_array_equal(*found)
    assert_allclose(found[0], clipped(A, 0), rtol=0, atol=1e-13)


def test_a_large_nearest_correlation_matrix_is_optimal(rng):
    C = symmetric(rng.uniform(-1, 1, (200, 200)))
    X = nr.nearest_correlation(C).x
    multiplier = X - C - np.diag(((X - C) * X).sum(axis=1))
    assert min(np.linalg.eigvalsh(X)[0], np.linalg.eigvalsh(multiplier)[0]) >= -1e-9
    assert (X.diagonal() == 1).all() and abs(X @ multiplier).max() <= 1e-9


@pytest.mark.parametrize("n", [513, 70_001])
@pytest.mark.parametrize("share", [0, 1e-5, 0.5, 0.999])
def test_the_l1_ball_is_the_simplex_with_signs(rng, n, share):
    for x in rng.standard_normal(n), -np.sort(rng.random(n)), rng.integers(-2, 3, n) * 1.0:
        radius = share * abs(x).sum()
        found = nr.L1Ball(radius).project(x)
        assert_array_equal(found, np.sign(x) * nr.Simplex(radius).project(abs(x)))
        assert not np.signbit(found[found == 0]).any()
        assert_array_equal(nr.L1Ball(1.001 * abs(x).sum()).project(x), x)
