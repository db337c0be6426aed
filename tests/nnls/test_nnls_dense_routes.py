"""The routes of a dense fit, each beside the same problem on another route."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from reference import nnls as reference

pytestmark = pytest.mark.simd


def decays(rng, m, n):
    return np.exp(-np.linspace(8, 384, m)[:, None] / np.geomspace(10, 2000, n))


def peaks(rng, m, n):
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) * 12) ** 2))


def table(rng, m, n):
    return rng.random((m, n)) * 10 ** rng.uniform(-6, 6, n)


def shuffled_decays(rng, m, n):
    """The middle columns are independent, so only the whole Gram matrix shows the dependence."""
    A = decays(rng, m, n)
    A[:, n // 2 - 3 : n // 2 + 3] = rng.standard_normal((m, 6))
    return A


def observed(rng, A, *items):
    shares = rng.random((*items, A.shape[1])) / np.linalg.norm(A, axis=0).clip(1e-300)
    shares *= (rng.random(shares.shape) < 0.4) & A.any(axis=0)
    b = shares @ A.T
    return b + 0.01 * b.std() * rng.standard_normal(b.shape)


OPTIONS = {
    "plain": (nr.nnls, {}),
    "total": (nr.nnls, {"total": 1.5}),
    "ridge": (nr.nnls, {"ridge": 1e-3}),
    "l1": (nr.nnls, {"l1": 1e-3}),
    "bounds": (nr.bvls, {"lower": -0.001, "upper": 0.01}),
    "bounds and total": (nr.bvls, {"lower": -0.001, "upper": 0.5, "total": 1}),
}


def assert_same_fit(fit, other, b):
    assert np.all(fit.converged) and np.all(other.converged)
    size = np.linalg.norm(b, axis=-1) + other.rnorm
    assert np.all(abs(fit.rnorm - other.rnorm) <= 1e-9 * size)


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("kind", [decays, peaks, table, shuffled_decays])
@pytest.mark.parametrize("shape", [(60, 17), (60, 30), (50, 49), (130, 105), (20, 200), (330, 270)])
def test_shared_own_and_single_matrices_agree_with_the_qr_method(rng, shape, kind, option):
    solve, options = OPTIONS[option]
    A = kind(rng, *shape)
    B = observed(rng, A, 3)
    expected = solve(A, B, method="active-set", **options)
    assert_same_fit(solve(A, B, **options), expected, B)
    assert_same_fit(solve(np.stack([A] * 3), B, **options), expected, B)
    assert_same_fit(solve(A, B, weights=np.ones(B.shape), **options), expected, B)
    assert_same_fit(solve(A, B[0], **options), solve(A, B[0], method="active-set", **options), B[0])


def test_an_item_of_a_mixed_stack_does_not_depend_on_the_others(rng):
    A = np.stack([kind(rng, 50, 24) for kind in (decays, table, shuffled_decays, peaks) * 5])
    B = np.stack([observed(rng, a) for a in A])
    A[0, 3, 12] = np.nan
    whole = nr.nnls(A, B, nan_policy="propagate")
    assert whole.converged.tolist() == [False] + [True] * 19
    for part in slice(1, 4), slice(None, 0, -1), slice(2, None, 4):
        assert_array_equal(nr.nnls(A[part], B[part]).x, whole.x[part])


def test_the_first_bad_item_of_a_mixed_stack_is_named(rng):
    A = np.stack([kind(rng, 50, 24) for kind in (table, decays) * 2])
    B = np.ones((4, 50))
    B[2:, 7] = np.nan
    with pytest.raises(ValueError, match=r"b\[2, 7\]"):
        nr.nnls(A, B)


def test_a_finer_grid_of_decays_takes_few_more_iterations(rng):
    t = np.linspace(8, 384, 32)
    B = 0.2 * np.exp(-t / 25) + 0.8 * np.exp(-t / 80) + 0.005 * rng.standard_normal((50, 32))
    coarse, fine = (nr.nnls(decays(rng, 32, n), B).iterations.mean() for n in (40, 160))
    assert fine < 2 * coarse


TALL = 40_003, 11
LAYOUTS = {
    "rows": np.asarray,
    "columns": np.asfortranarray,
    "reversed": lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
    "float32": np.float32,
}


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("kind", [decays, table])
def test_a_tall_matrix_in_place_agrees_with_its_copy(rng, kind, option):
    solve, options = OPTIONS[option]
    A = kind(rng, *TALL).astype(np.float32).astype(float)
    b = observed(rng, A)
    for weights in None, rng.random(len(b)) * (rng.random(len(b)) < 0.9):
        expected = solve(A, b, weights=weights, method="active-set", **options)
        fits = [solve(layout(A), b, weights=weights, **options) for layout in LAYOUTS.values()]
        assert_same_fit(fits[0], expected, b)
        for fit in fits:
            assert_array_equal(fit.x, fits[0].x)


@pytest.mark.parametrize("scale", [0, 1e-170, 1e170])
def test_a_tall_matrix_with_a_column_of_extreme_size(rng, scale):
    A = rng.random(TALL)
    b = A.sum(axis=1) + 0.1 * rng.standard_normal(len(A))
    expected = reference.nnls(A * (np.arange(11) != 4) if scale == 0 else A, b)
    A[:, 4] *= scale
    fit = nr.nnls(A, b)
    assert fit.converged
    assert_allclose(fit.x * np.where(np.arange(11) == 4, scale, 1), expected, rtol=1e-9)


def test_a_tall_exact_fit_with_a_repeated_column(rng):
    A = rng.random(TALL)
    A[:, 7] = A[:, 2]
    fit = nr.nnls(A, A[:, 2] + 2 * A[:, 5])
    assert fit.converged and fit.rnorm < 1e-11
    assert_allclose([fit.x[2] + fit.x[7], fit.x[5], fit.x.sum()], [1, 2, 3])


def test_a_tall_matrix_with_gaps(rng):
    A = rng.random(TALL)
    b = observed(rng, A)
    b[5] = np.nan
    for gap in False, True:
        A[30_001, 9] = np.nan if gap else 1
        expected = reference.nnls(*reference.weighted(A, b, np.ones(len(b))))
        assert_allclose(nr.nnls(A, b, nan_policy="omit").x, expected, atol=1e-12)
    with pytest.raises(ValueError, match=r"A\[30001, 9\]"):
        nr.nnls(A, np.nan_to_num(b))


def test_a_tall_fit_is_the_same_on_any_number_of_threads(rng):
    A = rng.random((200_000, 9))
    b = observed(rng, A)
    fits = []
    for threads in 1, 2, 3:
        nr.set_num_threads(threads)
        fits.append(nr.nnls(A, b).x)
    assert_array_equal(fits, [fits[0]] * 3)


@pytest.mark.parametrize("total", [None, 1])
@pytest.mark.parametrize("upper", [np.inf, 0.6])
@pytest.mark.parametrize("ridge", [1e-6, 1e-3])
def test_bounded_lanes_that_run_out_of_rounds_are_not_certified(rng, ridge, upper, total):
    A = decays(rng, 40, 12)
    shares = 0.5 * rng.random((2000, 12)) * (rng.random((2000, 12)) < 0.5)
    B = shares @ A.T + 0.05 * rng.standard_normal((2000, 40))
    options = {"ridge": ridge, "total": total}
    expected = nr.bvls(A, B, 0, upper, method="active-set", **options)
    assert_same_fit(nr.bvls(A, B, 0, upper, **options), expected, B)


@pytest.mark.parametrize("ridge", [nr.GCV(), nr.LCurve(), 1e-13], ids=repr)
def test_tiny_ridges_on_a_wide_matrix_with_uneven_columns(draws, ridge):
    for rng in draws(8):
        A = rng.random((20, 200)) * 10 ** rng.uniform(-1.5, 1.5, 200)
        b = A @ rng.random(200) * (1 + 0.01 * rng.standard_normal(20))
        fit = nr.nnls(A, b, ridge=ridge)
        assert_same_fit(fit, nr.nnls(A, b, ridge=fit.ridge, method="active-set"), b)
