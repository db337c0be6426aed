"""Least squares where one huge entry, stiff unknown or large offset could hide an error."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint import compat
from reference import precise
from scaling import Tally, quietly, sensitivity, spiked, spread, thinned


def problem(rng, scaled):
    m = rng.integers(2, 9)
    n = rng.integers(1, min(m, 5) + 1)
    A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    A = thinned(rng, A) if rng.random() < 0.5 else A
    if scaled == "unknowns":
        return A * spread(rng, n), b
    if scaled == "rows":
        weights = spread(rng, m)
        return A * weights[:, None], b * weights
    return (spiked(rng, A), b) if rng.random() < 0.3 else (A, spiked(rng, b))


def constraints(rng, n):
    lower = np.where(rng.random(n) < 0.3, -np.inf, rng.uniform(-1, 0.3, n))
    bounds = {"lower": lower, "upper": np.where(rng.random(n) < 0.5, np.inf, 0.4)}
    return [{}, {"total": 1.0}, bounds][rng.integers(3)]


def routes(A, b, given):
    solve = nr.bvls if "lower" in given else nr.nnls
    yield "single", solve(A, b, **given)
    yield "batch", solve(A, [b] * 9, **given)
    if solve is nr.nnls:
        yield "active-set", nr.nnls(A, b, method="active-set", **given)
        yield "pivoting", nr.nnls(A, b, method="pivoting", **given)


@pytest.mark.soak
@pytest.mark.parametrize("scaled", ["unknowns", "rows", "entries"])
def test_dense_routes_match_exact_arithmetic(draws, scaled):
    for rng in draws(40):
        A, b = problem(rng, scaled)
        given, norms = constraints(rng, A.shape[1]), np.linalg.norm(A, axis=0)
        expected, moves = sensitivity(
            rng, lambda *Ab, g=given: precise.least_squares(*Ab, **g), A, b
        )
        least = precise.rnorm(A, expected, b)
        size = np.linalg.norm(b) + 1e-4 * norms @ abs(expected)
        for route, fit in routes(A, b, given):
            x = np.atleast_2d(fit.x)[0]
            assert precise.rnorm(A, x, b) <= least + 1e-10 * size, route
            # Each unknown answers to the rows that it meets, not to the largest of all.
            own = abs(A).T @ (abs(b) + abs(A) @ abs(expected)) / norms**2
            if scaled != "rows" and np.linalg.cond(A / norms) < 1e3 and "total" not in given:
                assert (abs(x - expected) <= 1e-6 * own + 1e3 * moves).all(), route


@pytest.mark.soak
@pytest.mark.parametrize("scaled", ["unknowns", "rows", "entries"])
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_large_routes_match_exact_arithmetic(draws, scaled, form):
    """Small problems side by side make a large one whose answer is known."""
    tally = Tally()
    for rng in draws(6):
        A, b = problem(rng, scaled)
        plain, others = rng.standard_normal((5, 3)) + 3 * np.eye(5, 3), rng.standard_normal(5)
        copies = rng.choice([100, 800])
        whole = form(scipy.sparse.block_diag([A] + [plain] * copies, format="csr"))
        rhs = np.concatenate([b] + [others] * copies)
        fit, converged = quietly(nr.nnls, whole, rhs, max_iter=3000)
        if tally.note(converged):
            x, rest = np.split(fit.x, [A.shape[1]])
            assert_allclose(rest, np.tile(precise.least_squares(plain, others), copies), atol=1e-6)
            least = precise.rnorm(A, precise.least_squares(A, b), b)
            assert np.hypot(precise.rnorm(A, x, b), 1) <= np.hypot(
                least, 1
            ) + 1e-9 * np.linalg.norm(rhs)
    tally.require(0.99 if scaled == "unknowns" else 0.8)


@pytest.mark.soak
@pytest.mark.parametrize("total", [None, 1.0])
def test_an_offset_does_not_hide_a_gram_fit(draws, total):
    for rng in draws(40):
        n, offset = rng.integers(2, 5), round(10 ** rng.uniform(0, 6))
        D = offset + rng.integers(-3, 4, (n + 2, n)) + 9.0 * np.eye(n + 2, n)
        y = offset + rng.integers(-3, 9, n + 2)
        expected = precise.least_squares(D, y, total=total)
        assert_allclose(nr.nnls_gram(D.T @ D, D.T @ y, total=total).x, expected, atol=1e-7)
        assert_allclose(nr.nnls_gram(D.T @ D, [D.T @ y] * 9, total=total).x[8], expected, atol=1e-7)
        assert_allclose(nr.nnls(D, y, total=total).x, expected, atol=1e-7)


@pytest.mark.parametrize("offset", [1e3, 1e6, 1e7])
@pytest.mark.parametrize("ridge", [0, 4])
def test_a_gram_fit_with_exact_products(offset, ridge):
    D, y = offset + np.array([[0, 2], [2, 0]]), offset + np.array([[1, 1], [0.5, 1.5]])
    fit = nr.nnls_gram(D.T @ D, y @ D, total=1, ridge=ridge)
    tilt = 2 / (8 + 2 * ridge)
    assert_allclose(fit.x, [[0.5, 0.5], [0.5 + tilt, 0.5 - tilt]], atol=1e-7)


@pytest.mark.parametrize("huge", [-3.4e38, 1e20])
@pytest.mark.parametrize("n", [3, 20, 3000])
def test_one_huge_entry_leaves_the_others_alone(huge, n):
    b = np.append(np.linspace(-1, 1, n - 1), huge)
    identity = scipy.sparse.eye_array(n, format="csr")
    dense = [identity.toarray()] if n < 100 else []
    for A in identity, aslinearoperator(identity), *dense:
        assert_allclose(nr.nnls(A, b).x, b.clip(0), atol=1e-12)
        assert_allclose(nr.nnls(A, [b] * 9).x[8], b.clip(0), atol=1e-12)
        assert_allclose(nr.bvls(A, b, -0.5, np.inf).x, b.clip(-0.5), atol=1e-12)
    for A in dense:
        assert_allclose(nr.nnls_gram(A, b).x, b.clip(0), atol=1e-12)
        assert_allclose(nr.nnls(A, b, method="orthogonal").x, b.clip(0), atol=1e-12)
        assert_allclose(nr.Cone(A).project(b), b.clip(0), atol=1e-12)


@pytest.mark.soak
def test_compat_returns_the_x_of_scipy(draws):
    tally = Tally()
    for rng in draws(300):
        m, n = rng.integers(1, 12), rng.integers(1, 25)
        A, b = rng.standard_normal((m, n)) * spread(rng, n, 3), rng.standard_normal(m)
        A = [A, abs(A), A[:, rng.integers(n, size=n)], A * (rng.random(n) < 0.7)][rng.integers(4)]
        b = A @ rng.random(n) if rng.random() < 0.3 else b
        (x, rnorm), (expected, least) = compat.nnls(A, b), scipy.optimize.nnls(A, b, maxiter=999)
        # SciPy can admit a dependent column by rounding, and then its x is not even optimal.
        if abs(np.linalg.norm(A @ expected - b) - least) < 1e-9 and expected.max() < 1e7:
            # Rounding alone decides between equal columns, once one of them has come and gone.
            equal = (A[:, :, None] == A[:, None]).all(axis=0)
            assert_allclose(equal @ x, equal @ expected, atol=1e-7 * expected.max())
            tally.note(np.allclose(x, expected, atol=1e-7 * expected.max()))
            assert rnorm == pytest.approx(least, abs=1e-9)
    tally.require(0.99)


def test_an_operator_with_a_total_at_a_vertex():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        A, b = rng.standard_normal((20, 150)), rng.standard_normal(20)
        fit = nr.nnls(aslinearoperator(A), b, total=1e-3, max_iter=5000)
        assert_allclose(fit.x, nr.nnls(A, b, total=1e-3).x, atol=1e-12)


@pytest.mark.parametrize("away", [0, 1e-8, 1e-3, 1, 1e3])
def test_orthogonal_ends_at_once_on_a_degenerate_fit(away):
    for seed in range(50):
        rng = np.random.default_rng(seed)
        A, x = rng.standard_normal((20, 10)), rng.random(10) * (rng.random(10) < 0.4)
        b = A @ x + away * np.linalg.qr(A, "complete")[0][:, 10:] @ rng.standard_normal(10)
        fit = nr.nnls(A, b, method="orthogonal")
        assert fit.iterations < 30
        assert_allclose(fit.x, x, atol=1e-11)


def test_one_long_row_does_not_fill_the_factors(rng):
    n = 4000
    groups = scipy.sparse.kron(scipy.sparse.eye_array(40), np.ones((1, 100)))
    A = scipy.sparse.vstack([np.ones((1, n)), groups, scipy.sparse.eye_array(n)], format="csr")
    b = A @ rng.random(n) + rng.standard_normal(A.shape[0])
    fit, by_products = nr.nnls(A, b), nr.nnls(aslinearoperator(A), b)
    assert_allclose(fit.x, by_products.x, atol=1e-7)
    assert fit.iterations > 30, "a factorisation of the dense Gram matrix would take fewer"


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("resistance", [0, 1])
def test_a_heavy_entry_that_another_column_cancels(form, resistance):
    """Unless the last row resists, x₀ cancels the heavy entry, and x₂ is free to fit row 1."""
    A = np.array([[-1.5, 0, 2.5e10], [0, -1, 0.5], [0, 3, 0], [resistance, 0, 0]])
    b = np.array([2.5, 0.75, 1.2, 0])
    rng = np.random.default_rng(0)
    plain, others = rng.standard_normal((5, 3)) + 3 * np.eye(5, 3), rng.standard_normal(5)
    whole = form(scipy.sparse.block_diag([A] + [plain] * 800, format="csr"))
    fit, converged = quietly(nr.nnls, whole, np.concatenate([b] + [others] * 800), max_iter=3000)
    assert converged or not resistance
    if converged:
        assert_allclose(fit.x[:3], precise.least_squares(A, b), atol=1e-9)
