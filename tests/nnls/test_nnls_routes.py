"""The dense, dual, sparse and operator routes give one answer, and hand over to each other."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr

FORMS = [np.asarray, csr_array, aslinearoperator]
# A named method always works on the dense matrix, by a QR factorisation.
BY_QR = {"method": "active-set"}
CONSTRAINTS = {
    "plain": (nr.nnls, {}),
    "l1": (nr.nnls, {"l1": 1e-3}),
    "total": (nr.nnls, {"total": 20.0}),
    "box": (nr.bvls, {"lower": 0.01, "upper": 0.5}),
    "distant bound": (nr.bvls, {"lower": 0.0, "upper": 1e30}),
}


def blur(m, n, width=2.0):
    """Gaussian peaks of this width in rows, as a sparse matrix without entries below 1e-4."""
    A = np.exp(-0.5 * ((np.arange(m)[:, None] - np.linspace(0, m - 1, n)) / width) ** 2)
    return csr_array(A * (A > 1e-4))


def filters(m, n):
    corners = np.geomspace(n / 16, n, m + 2)
    bins = np.linspace(corners[0], n, n)
    return np.array([np.interp(bins, corners[i : i + 3], [0, 1, 0]) for i in range(m)])


def observe(rng, A, *batch, noise=0.01):
    shape = (*batch, A.shape[1])
    B = (rng.random(shape) * (rng.random(shape) < 0.2)) @ A.T
    return B + noise * rng.standard_normal(B.shape)


def assert_stationary(fit, A, b):
    descent = A.T @ (b - A @ fit.x) - fit.ridge * fit.x
    assert fit.converged and fit.x.min() >= 0
    assert np.where(fit.x > 0, abs(descent), descent).max() <= 1e-12 * abs(A.T @ b).max()


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("shape", [(500, 500), (700, 450), (350, 600)])
def test_a_banded_blur_takes_few_iterations_in_either_form(rng, shape, constraint):
    solve, options = CONSTRAINTS[constraint]
    A = blur(*shape)
    b = observe(rng, A)
    expected = solve(A.toarray(), b, **options, **BY_QR)
    fit = solve(A, b, **options)
    assert fit.converged and fit.iterations < 100
    assert_allclose(fit.x, expected.x, atol=1e-6)
    assert_allclose(solve(A.toarray(), b, **options).x, expected.x, atol=1e-6)


@pytest.mark.parametrize("noise", [0.01, 1e-6, 0])
def test_a_blur_too_large_for_a_dense_copy_converges(rng, noise):
    offsets = np.arange(-8, 9)
    A = scipy.sparse.diags_array(np.exp(-(offsets**2) / 8), offsets=offsets, shape=(4000, 4000))
    b = observe(rng, A, noise=noise)
    assert_stationary(nr.nnls(A, b), A, b)


def test_a_rule_finds_the_same_ridge_on_the_sparse_route(rng):
    A = blur(500, 500)
    b = observe(rng, A)
    fit, expected = (
        nr.nnls(A, b, ridge=nr.Chi2()),
        nr.nnls(A.toarray(), b, ridge=nr.Chi2(), **BY_QR),
    )
    assert_stationary(fit, A, b)
    assert_allclose(fit.ridge, expected.ridge, rtol=1e-3)


def test_a_picture_is_deblurred_from_several_views(rng):
    offsets = np.arange(-2, 3)
    shifted = [
        scipy.sparse.diags_array(np.exp(-0.5 * (offsets - s) ** 2), offsets=offsets, shape=(90, 90))
        for s in (0, 0.5)
    ]
    A = scipy.sparse.vstack([scipy.sparse.kron(u, v, "csr") for u in shifted for v in shifted])
    b = observe(rng, A)
    fit = nr.nnls(A, b)
    assert_stationary(fit, A, b)
    assert fit.iterations < 1000


WIDE = {
    "Gaussian": lambda rng: rng.standard_normal((40, 240)),
    "filters": lambda _: filters(40, 240),
    "peaks": lambda _: blur(40, 240, 4.0).toarray(),
}


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("ridge", [1.0, 1e-4, 1e-9])
@pytest.mark.parametrize("kind", WIDE)
def test_a_wide_ridge_is_the_fit_with_stacked_rows(rng, kind, ridge, constraint):
    solve, options = CONSTRAINTS[constraint]
    A = WIDE[kind](rng)
    B, weights = observe(rng, A, 2), rng.uniform(0.3, 3, (2, 40))
    for given in (None, weights):
        stacked = np.vstack([A, np.sqrt(ridge) * np.eye(240)])
        padded = None if given is None else np.pad(given, ((0, 0), (0, 240)), constant_values=1)
        expected = solve(stacked, np.pad(B, ((0, 0), (0, 240))), weights=padded, **options, **BY_QR)
        for form in (np.asarray, csr_array):
            fit = solve(form(A), B, ridge=ridge, weights=given, **options)
            assert fit.converged.all()
            assert_allclose(fit.x, expected.x, atol=1e-8 + 1e-14 / ridge)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_dual_form_has_no_units(rng, form, scale):
    for A in (filters(64, 500), rng.standard_normal((64, 500))):
        b = observe(rng, A)
        expected = nr.nnls(A, b, ridge=1e-4).x
        assert_allclose(
            nr.nnls(form(scale * A), b, ridge=1e-4 * scale**2).x * scale, expected, atol=1e-8
        )
        assert_allclose(nr.nnls(form(A), scale * b, ridge=1e-4).x / scale, expected, atol=1e-8)


def test_a_very_wide_ridge_needs_no_gram_matrix(rng):
    A = rng.standard_normal((20, 60_000))
    b = rng.standard_normal(20)
    assert_stationary(nr.nnls(A, b, ridge=1e-3), A, b)


@pytest.mark.parametrize("form", FORMS)
def test_a_small_ridge_gives_the_optimum_of_least_norm(rng, form):
    A = filters(48, 1100)
    b = A @ rng.random(1100) ** 4
    shortest = (nr.Affine(A, b) & nr.Box(0, np.inf)).project(np.zeros(1100))
    for ridge in (1e-6, 1e-10):
        fit = nr.nnls(form(A), b, ridge=ridge)
        assert fit.converged
        assert_allclose(fit.x, shortest, atol=100 * ridge)


def test_a_dense_array_gets_independent_columns_however_many_zeros_it_has(rng):
    wide = filters(300, 1500)
    tall = scipy.sparse.random_array((1500, 400), density=0.01, rng=rng).toarray()
    for A in (wide, np.hstack([tall, tall[:, :5]])):
        b = A @ rng.random(A.shape[1])
        for fit in (nr.nnls(A, b), nr.NNLS(A).solve(b)):
            assert fit.converged and fit.rnorm <= 1e-10 * np.linalg.norm(b)
            assert np.linalg.matrix_rank(A[:, fit.x > 0]) == np.count_nonzero(fit.x)
        assert nr.nnls(csr_array(A), b).rnorm <= 1e-10 * np.linalg.norm(b)


def test_iterations_count_the_work_before_a_handover(rng):
    # The sparse route finds an exact fit with too many columns, so the dense methods start again.
    A = filters(300, 1500)
    b = A @ rng.random(1500)
    # A `max_iter` keeps a dense array on the dense route.
    dense, sparse = nr.nnls(A, b, max_iter=10**6), nr.nnls(csr_array(A), b)
    assert np.count_nonzero(sparse.x) > 300
    assert nr.nnls(A, b).iterations == dense.iterations + sparse.iterations


def test_an_operator_hands_over_to_its_entries(rng):
    A = blur(1100, 1100)
    b = observe(rng, A)
    fit = nr.nnls(aslinearoperator(A), b)
    assert fit.converged
    assert_allclose(fit.x, nr.nnls(A, b).x, atol=1e-6)


@pytest.mark.parametrize("limit", [1, 4, 9, 14])
def test_a_limit_on_iterations_holds_and_leaves_a_feasible_point(rng, limit):
    A = blur(500, 500)
    b = observe(rng, A)
    with pytest.warns(nr.ConvergenceWarning):
        fit = nr.nnls(A, b, max_iter=limit)
    assert fit.status == nr.Status.MAX_ITER and fit.iterations == limit and fit.x.min() >= 0
    assert_allclose(fit.rnorm, np.linalg.norm(A @ fit.x - b))
    assert fit.rnorm <= np.linalg.norm(b) * (1 + 1e-12)


def test_nan_in_a_mostly_zero_array_is_handled_as_in_any_other(rng):
    A = blur(500, 500).toarray()
    b = observe(rng, A)
    A[7, 300] = np.nan
    with pytest.raises(ValueError, match="A"):
        nr.nnls(A, b)
    assert nr.nnls(A, b, nan_policy="propagate").status == nr.Status.SKIPPED
    expected = nr.nnls(np.delete(A, 7, axis=0), np.delete(b, 7))
    assert_allclose(nr.nnls(A, b, nan_policy="omit").x, expected.x, atol=1e-6)


def test_every_route_gives_the_same_bits_on_any_number_of_threads(rng):
    cases = [(blur(500, 500), 0), (filters(64, 600), 1e-6), (rng.standard_normal((200, 900)), 1e-2)]
    for A, ridge in cases:
        B, fits = observe(rng, A, 6), []
        for threads in (1, 3):
            nr.set_num_threads(threads)
            fits.append(nr.nnls(A, B, ridge=ridge))
        assert_array_equal(fits[0].x, fits[1].x)
        assert_array_equal(fits[0].iterations, fits[1].iterations)
