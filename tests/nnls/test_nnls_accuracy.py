"""Every method against the reference, SciPy and the KKT conditions."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from reference import nnls as reference

pytestmark = pytest.mark.simd

ANY_RANK = ["auto", "active-set", "pivoting"]
METHODS = [*ANY_RANK, "orthogonal"]


def check(A, B, method="auto"):
    """The accuracy promise, for the batch and for its first item alone."""
    A, B = np.asarray(A, float), np.atleast_2d(B).astype(float)
    fit, alone = nr.nnls(A, B, method=method), nr.nnls(A, B[0], method=method)
    assert fit.converged.all() and alone.converged
    X, B = np.vstack([fit.x, alone.x]), np.vstack([B, B[0]])
    rnorm, size = np.append(fit.rnorm, alone.rnorm), np.linalg.norm(B, axis=1)
    assert (X >= 0).all()
    assert reference.kkt_violation(A, B, X).max() <= 1e-12
    assert_allclose(fit.optimality, reference.kkt_violation(A, B, X)[:-1], atol=1e-14)
    rounding = 1e-14 * (size + X @ np.linalg.norm(A, axis=0))
    assert (abs(rnorm - np.linalg.norm(X @ A.T - B, axis=1)) <= rounding).all()
    peer = np.array([scipy.optimize.nnls(A, b, maxiter=100 * A.shape[1])[0] for b in B])
    assert (rnorm <= np.linalg.norm(peer @ A.T - B, axis=1) + 1e-10 * size).all()
    return fit


def with_singular_values(rng, m, values):
    U = np.linalg.qr(rng.standard_normal((m, len(values))))[0]
    V = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    return U * values @ V.T


def sparse_weights(rng, count, n, density=0.3):
    return rng.random((count, n)) * (rng.random((count, n)) < density)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("A", "b", "x"),
    [
        ([[-10, 1], [1, 0], [0, 0]], [-10, -1, 1], [99 / 101, 0]),
        ([[-6, 8, 6], [2, -1, -1], [1, -1, -1]], [0, 0, 1], [1 / 7, 2 / 21, 0]),
        ([[1, 1], [0, 1]], [1, 2], [0, 1.5]),
    ],
    ids=["example 1", "example 2", "misprint in S.1"],
)
def test_the_papers_examples(A, b, x, method):
    assert_allclose(nr.nnls(A, b, method=method).x, x, rtol=1e-14, atol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("m", "n"), [(1, 1), (3, 3), (5, 5), (8, 7), (9, 8), (20, 10), (33, 16), (17, 17), (90, 80)]
)
def test_gaussian_problems_match_the_reference(rng, m, n, method):
    A, B = rng.standard_normal((m, n)), rng.standard_normal((37 if n < 50 else 3, m))
    expected = np.array([reference.nnls(A, b) for b in B])
    fit = check(A, B, method)
    assert_allclose(fit.x, expected, atol=1e-10)
    assert_array_equal(fit.x == 0, expected == 0)


@pytest.mark.parametrize("n", [3, 4, 6])
def test_orthogonal_agrees_with_auto_on_many_square_problems(rng, n):
    A, B = rng.standard_normal((4000, n, n)), rng.standard_normal((4000, n))
    fit = nr.nnls(A, B, method="orthogonal")
    assert_allclose(fit.x, nr.nnls(A, B).x, rtol=1e-7, atol=1e-12)


def test_named_methods_take_their_own_paths(rng):
    A, b = rng.standard_normal((120, 60)), rng.standard_normal(120)
    fits = {method: nr.nnls(A, b, method=method) for method in METHODS}
    assert fits["active-set"].iterations >= np.count_nonzero(fits["active-set"].x) > 20
    assert fits["pivoting"].iterations <= 6
    assert fits["pivoting"].iterations < fits["orthogonal"].iterations


@pytest.mark.parametrize("method", ANY_RANK)
@pytest.mark.parametrize(
    ("m", "n"), [(1, 9), (5, 12), (30, 100), (100, 180), (40, 900), (700, 600)]
)
def test_wide_and_large_problems(rng, m, n, method):
    A, B = rng.standard_normal((m, n)), rng.standard_normal((2 if m < 500 else 1, m))
    check(A, B, method)
    check(abs(A), abs(B), method)


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_nearly_parallel_columns(rng, method):
    for _ in range(3):
        A = rng.standard_normal((100, 100))
        A[:, 1] = 0.9999999999 * A[:, 0] + 1e-10 * A[:, 1]
        check(A, rng.standard_normal(100), method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("weight", [3e3, 1e4])
def test_the_papers_stretched_spectra(rng, weight, method):
    U, values, Vt = np.linalg.svd(rng.standard_normal((100, 100)))
    values[:30:5] *= weight
    check(U * values @ Vt, rng.standard_normal(100), method)


@pytest.mark.parametrize("method", ANY_RANK)
@pytest.mark.parametrize("matrix", ["endmembers", "library"])
def test_samson(dataset, matrix, method):
    data = dataset("hsi_samson")
    pixels = (data["counts"] / data["scale"]).T
    check(data[matrix], pixels[::23], method)
    if method == "auto":
        assert (
            reference.kkt_violation(data[matrix], pixels, nr.nnls(data[matrix], pixels).x).max()
            <= 1e-12
        )


@pytest.mark.parametrize("method", ANY_RANK)
@pytest.mark.parametrize("noise", [5e-3, 1e-6, 1e-10, 0])
def test_mri_decays(rng, noise, method):
    t = np.arange(8.0, 385, 8)
    A = np.exp(-t[:, None] / np.geomspace(10, 2000, 60))
    off_grid = np.exp(-t / rng.uniform(15, 200, (2, 40, 1))).sum(axis=0)
    B = np.vstack([off_grid, sparse_weights(rng, 40, 60, 0.1) @ A.T])
    check(A, B + noise * rng.standard_normal(B.shape), method)


@pytest.mark.parametrize("method", ANY_RANK)
@pytest.mark.parametrize("digits", [3, 5, 7, 9, 12, 15, 18])
@pytest.mark.parametrize(("m", "n"), [(12, 6), (40, 25), (100, 90)])
def test_noise_free_data_on_nearly_singular_matrices(rng, m, n, digits, method):
    A = with_singular_values(rng, m, np.logspace(0, -digits, n))
    B = np.vstack([sparse_weights(rng, 6, n), rng.random((3, n))]) @ A.T
    fit = check(A, B, method)
    assert (fit.rnorm <= 1e-10 * np.linalg.norm(B, axis=1)).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_small_gradient_that_hides_a_large_gain(method):
    A = np.array([[1, -1, 0], [0, 1e-8, 0], [0, 0, 1]])
    fit = nr.nnls(A, [0, 1e-8, 1], method=method)
    assert_allclose(fit.x, [1, 1, 1], rtol=1e-6)


def test_rnorm_is_exact_when_huge_coefficients_cancel(rng):
    A = rng.standard_normal((6, 3))
    A[:, 1] = 1e-11 * A[:, 1] - A[:, 0]
    exact = np.vectorize(Fraction, otypes=[object])

    def rnorm(x, b):
        return float(sum((exact(A) @ exact(x) - exact(b)) ** 2)) ** 0.5

    for b in rng.standard_normal((10, 6)):
        fit = nr.nnls(A, b)
        assert fit.converged and fit.rnorm == pytest.approx(rnorm(fit.x, b), rel=1e-14)
        assert fit.rnorm <= rnorm(scipy.optimize.nnls(A, b)[0], b) + 1e-8


@pytest.mark.parametrize("method", ANY_RANK)
@pytest.mark.parametrize("entries", [np.array, np.abs])
def test_duplicate_and_zero_columns(rng, entries, method):
    base = entries(rng.standard_normal((15, 6)))
    A = np.hstack([base, np.zeros((15, 2)), base[:, :4], 3 * base[:, 2:]])
    B = np.vstack([entries(rng.standard_normal((20, 15))), sparse_weights(rng, 20, 6) @ base.T])
    assert not check(A, B, method).x[:, 6:8].any()


@pytest.mark.parametrize("method", METHODS)
def test_columns_whose_scales_differ_by_1e18(rng, method):
    A, B = rng.standard_normal((30, 10)), rng.standard_normal((20, 30))
    scales = np.logspace(-9, 9, 10)
    assert_allclose(check(A * scales, B, method).x * scales, nr.nnls(A, B).x, atol=1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("a", "b"), [(1e-21, 1e-8), (1e-100, 1e100), (1e100, 1e-100), (1e-300, 1e-300), (1e300, 1e305)]
)
def test_the_answer_does_not_depend_on_units(rng, a, b, method):
    A, B = rng.standard_normal((12, 7)), rng.standard_normal((9, 12))
    plain, scaled = nr.nnls(A, B, method=method), nr.nnls(a * A, b * B, method=method)
    assert_allclose(scaled.x / (b / a), plain.x, rtol=1e-11)
    assert_allclose(scaled.rnorm / b, plain.rnorm, rtol=1e-13)


@pytest.mark.parametrize(("a", "b"), [(1e-300, 1e300), (1e300, 1e-300)])
def test_an_answer_beyond_the_range_of_floats_is_not_converged(a, b):
    with pytest.warns(nr.ConvergenceWarning):
        fit = nr.nnls([[a]], [b])
    assert fit.status is nr.Status.STALLED and np.isfinite(fit.x).all()
    assert fit.rnorm == pytest.approx(b, abs=0)


@pytest.mark.parametrize("method", ANY_RANK)
def test_rank_deficiency_gives_coefficients_of_ordinary_size(rng, method):
    for _ in range(30):
        A = rng.standard_normal((5, 12))
        A[[1, 3]] = 0
        X = check(A, rng.standard_normal((4, 5)), method).x
        assert np.count_nonzero(X, axis=1).max() <= 3 and X.max() < 1e4
        product = rng.standard_normal((20, 4)) @ rng.standard_normal((4, 30))
        fit = nr.nnls(product, rng.standard_normal((4, 20)), method=method)
        assert np.count_nonzero(fit.x, axis=1).max() <= 4 and fit.x.max() < 1e4


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_problems_end_optimal(rng, method):
    steps = np.tril(np.ones((25, 25)))
    check(steps, np.vstack([rng.integers(0, 4, (20, 25)), np.arange(25) // 5]), method)
    A, X = rng.standard_normal((20, 10)), sparse_weights(rng, 30, 10)
    assert_allclose(check(A, X @ A.T, method).x, X, atol=1e-13)
    across = np.linalg.svd(A)[0][:, -1]
    assert_allclose(check(A, X @ A.T + across, method).x, X, atol=1e-13)


@pytest.mark.parametrize("method", ANY_RANK)
def test_empty_matrices(method):
    fit = nr.nnls(np.zeros((3, 0)), [3, 0, 4], method=method)
    assert fit.x.shape == (0,) and fit.rnorm == 5 and fit.converged
    fit = nr.nnls(np.zeros((0, 3)), [], method=method)
    assert fit.x.tolist() == [0, 0, 0] and fit.rnorm == 0 and fit.converged


@pytest.mark.parametrize("method", ["auto", "pivoting"])
def test_a_million_columns_need_no_gram_matrix(rng, method):
    A, b = rng.random((10, 1_000_000)), rng.standard_normal(10) + 1
    fit = nr.nnls(A, b, method=method)
    assert fit.converged and reference.kkt_violation(A, b, fit.x) <= 1e-12


@given(st.data(), st.integers(1, 7), st.integers(1, 7), st.sampled_from(ANY_RANK))
def test_small_integer_problems_with_ties(data, m, n, method):
    A = data.draw(arrays(float, (m, n), elements=st.integers(-2, 2)))
    b = data.draw(arrays(float, m, elements=st.integers(-3, 3)))
    fit = nr.nnls(A, [b, b], method=method)
    assert fit.converged.all() and reference.kkt_violation(A, b, fit.x).max() <= 1e-12
    assert_allclose(fit.x[0] @ A.T, A @ reference.nnls(A, b), atol=1e-12)
