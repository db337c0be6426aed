"""Weights, omitted rows, an index into a stack, and a total for each item."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
import nearpoint.xarray as nx
from reference import nnls as reference

pytestmark = pytest.mark.simd

SHAPES = [(9, 1), (30, 5), (7, 12), (3, 16), (40, 17), (20, 48), (70, 49), (30, 140)]


def problem(m, n, count=21, seed=0, draw="random"):
    rng = np.random.default_rng(seed)
    A = getattr(rng, draw)((m, n))
    B = (rng.random((count, n)) * (rng.random((count, n)) < 0.4)) @ A.T
    W = rng.uniform(0.3, 3, (count, m)) * (rng.random((count, m)) > 0.2)
    W[:, 0] = 1
    return A, B + 0.3 * rng.standard_normal(B.shape), W


def assert_optimal(fit, A, B, W):
    assert fit.converged.all() and fit.x.min() >= 0
    for i, x in enumerate(fit.x):
        own, b = reference.weighted(A[i] if A.ndim == 3 else A, B[i], W[i])
        allowed = 1e-10 * np.linalg.norm(b)
        assert abs(np.linalg.norm(own @ x - b) - fit.rnorm[i]) <= allowed
        assert fit.rnorm[i] <= np.linalg.norm(own @ reference.nnls(own, b) - b) + allowed
        assert reference.kkt_violation(own, b, x) <= 1e-12


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("draw", ["random", "standard_normal"])
@pytest.mark.parametrize("spread", [0, 4])
def test_weights_agree_with_scaled_rows(shape, draw, spread):
    A, B, W = problem(*shape, draw=draw)
    W *= 10 ** np.random.default_rng(1).uniform(-spread, spread, W.shape)
    B[W == 0] = np.resize([np.nan, np.inf, 1e300], (W == 0).sum())
    assert_optimal(nr.nnls(A, B, weights=W), A, B, W)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("stacked", [False, True])
def test_omitted_rows(shape, given, stacked):
    A, B, W = problem(*shape)
    B[3:][W[3:] == 0] = np.nan
    A = A + np.random.default_rng(2).random((len(B), *shape)) if stacked else A
    A[..., 1, 0] = np.nan
    weights = W + 1 if given else np.ones_like(W)
    fit = nr.nnls(A, B, weights=weights if given else None, nan_policy="omit")
    assert_optimal(fit, A, B, weights)


@pytest.mark.parametrize("shape", SHAPES)
def test_an_item_does_not_depend_on_its_neighbours(shape):
    A, B, W = problem(*shape)
    B[::5][W[::5] == 0] = np.nan
    for options in {"weights": W}, {"nan_policy": "omit"}:
        backward = {k: v[::-1] if k == "weights" else v for k, v in options.items()}
        assert_array_equal(nr.nnls(A, B, **options).x, nr.nnls(A, B[::-1], **backward).x[::-1])


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("shared", [False, True])
def test_large_matrices_of_every_kind(form, shared):
    A, B, W = problem(600, 150, count=3)
    A *= np.random.default_rng(3).random(A.shape) < 0.05
    W[:] = W[0] if shared else W
    B[0, 5] = np.nan
    fit = nr.nnls(form(A), B, weights=W[0] if shared else W, nan_policy="omit", max_iter=9000)
    assert_optimal(fit, A, B, W)


def test_a_sparse_row_with_nan_is_omitted():
    A, B, W = problem(600, 150, count=2)
    A *= np.random.default_rng(3).random(A.shape) < 0.05
    A[4, 4] = np.nan
    assert_optimal(nr.nnls(scipy.sparse.csr_array(A), B, nan_policy="omit"), A, B, W * 0 + 1)


@pytest.mark.parametrize("method", ["auto", "active-set", "pivoting", "orthogonal"])
def test_layouts_and_methods(method):
    A, B, W = problem(30, 5)
    expected = nr.nnls(A, B, weights=W).x
    assert_allclose(nr.nnls(A, B.T, weights=W.T, axis=0, method=method).x.T, expected, atol=1e-10)
    assert_allclose(nr.nnls(A, B[2], weights=W, method=method).x[2], expected[2], atol=1e-10)
    masked = np.ma.array(B, mask=W == 0)
    assert_allclose(nr.nnls(A, masked, weights=W, method=method).x, expected, atol=1e-10)
    solver = pickle.loads(pickle.dumps(nr.NNLS(A, weights=W[4], method=method)))
    assert_allclose(solver.solve(B).x[4], expected[4], atol=1e-10)
    assert_allclose(solver.solve(B, weights=W).x, expected, atol=1e-10)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_size_of_the_weights_changes_only_rnorm(size):
    A, B, W = problem(30, 5)
    plain = nr.nnls(A, B, weights=W)
    fit = nr.nnls(A, B, weights=W * size)
    assert_allclose(fit.x, plain.x, atol=1e-12)
    assert_allclose(fit.rnorm, plain.rnorm * np.sqrt(size))


@pytest.mark.parametrize("shape", [(30, 5), (70, 49)])
def test_an_item_with_no_row_is_skipped(shape):
    A, B, W = problem(*shape)
    W[3] = 0
    B[8] = np.nan
    fit = nr.nnls(A, B, weights=W, ridge=0.1, nan_policy="omit")
    assert np.flatnonzero(fit.status).tolist() == [3, 8]
    assert (fit.status[[3, 8]] == nr.Status.SKIPPED).all() and np.isnan(fit.x[[3, 8]]).all()


@pytest.mark.parametrize("value", [-1, np.inf, np.nan])
@pytest.mark.parametrize("shape", [(30, 5), (70, 49)])
def test_a_bad_weight_is_named(value, shape):
    A, B, W = problem(*shape)
    W[13, 4] = value
    with pytest.raises(
        ValueError, match=r"weights\[13, 4\] is " + str(value).replace("nan", "NaN")
    ):
        nr.nnls(A, B, weights=W)
    B[13, 4] = np.nan
    if np.isnan(value):
        assert nr.nnls(A, B, weights=W, nan_policy="omit").converged.all()
        assert nr.nnls(A, B, weights=W, nan_policy="propagate").converged.sum() == len(B) - 1
    elif value == np.inf:
        # This is 1/σ² for a missing value whose σ is 0.
        assert nr.nnls(A, B, weights=W, nan_policy="omit").converged.all()
    else:
        with pytest.raises(ValueError, match=r"weights\[4, 13\] is"):
            nr.nnls(A, B.T, weights=W.T, axis=0, nan_policy="omit")


def test_what_has_no_meaning_is_refused():
    A, B, W = problem(30, 5)
    with pytest.raises(ValueError, match=r"weights must be a vector of length 30.*\(21, 29\)"):
        nr.nnls(A, B, weights=W[:, 1:])
    with pytest.raises(ValueError, match="weights needs the rows"):
        nr.nnls_gram(A.T @ A, B @ A, weights=np.ones(5))
    with pytest.raises(ValueError, match="stack"):
        nr.nnls(A, B, index=np.zeros(21, int))
    with pytest.raises(TypeError, match="integers"):
        nr.nnls(A[None], B, index=np.zeros(21, bool))
    B[2, 0] = np.inf
    with pytest.raises(ValueError, match=r"b\[2, 0\] is inf"):
        nr.nnls(A, B, weights=W, nan_policy="omit")


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("choices", [2, 40])
def test_an_index_chooses_the_matrix(shape, choices):
    _, B, W = problem(*shape, count=70)
    rng = np.random.default_rng(4)
    A = rng.random((choices, *shape))
    index = rng.integers(0, choices, len(B))
    assert_optimal(nr.nnls(A, B, index=index), A[index], B, W * 0 + 1)
    assert_optimal(nr.NNLS(A).solve(B, index=index, weights=W), A[index], B, W)
    assert nr.nnls(A, B[0], index=1).rnorm == nr.nnls(A[1], B[0]).rnorm
    for bad in -1, choices:
        index[33] = bad
        with pytest.raises(ValueError, match=rf"index.*\[33\].* is {bad}"):
            nr.nnls(A, B, index=index)


@pytest.mark.parametrize("shape", [(9, 4), (3, 5)])
@pytest.mark.parametrize("seed", range(6))
def test_a_total_for_each_item_with_and_without_bounds(shape, seed):
    A, B, W = problem(*shape, seed=seed, draw="standard_normal")
    lower = np.array([-np.inf if seed % 2 else -1, 0, 0.25, 0, 0])[: shape[1]]
    upper = np.array([1, 1, 0.25 if seed % 3 else np.inf, 0.5, 0.5])[: shape[1]]
    totals = np.linspace(-0.75, 2.75, len(B)).round(2) if seed < 4 else np.full(len(B), 1.25)
    for bounds, total in ((lower, upper), totals), ((0, np.inf), abs(totals)):
        solve = (lambda *a, **k: nr.nnls(*a[:2], **k)) if np.ndim(bounds[0]) == 0 else nr.bvls
        fit = solve(A, B, *bounds, weights=W, total=total)
        assert_allclose(fit.x.sum(axis=1), total, atol=1e-14)
        assert (fit.x >= bounds[0]).all() and (fit.x <= bounds[1]).all()
        for i in range(len(B)):
            own, b = reference.weighted(A, B[i], W[i])
            least = np.linalg.norm(own @ reference.constrained(own, b, *bounds, total[i]) - b)
            assert fit.rnorm[i] == pytest.approx(least, abs=1e-9)
            assert solve(own, b, *bounds, total=total[i]).rnorm == pytest.approx(least, abs=1e-9)


def test_capped_shares_of_many_columns():
    A, B, _ = problem(120, 90, count=5)
    x = nr.bvls(scipy.sparse.csr_array(A), B / 20, 0, 0.02, total=1).x
    gradient = (x @ A.T - B / 20) @ A
    assert_allclose(x.sum(axis=1), 1, atol=1e-14)
    assert_allclose((gradient * x).sum(axis=1), 0.02 * np.sort(gradient)[:, :50].sum(axis=1))


def test_a_total_beyond_the_bounds_is_infeasible():
    with pytest.warns(nr.ConvergenceWarning, match="1 INFEASIBLE"):
        fit = nr.bvls(np.eye(2), [1, 0], 0, 1, total=[1, 3])
    assert_allclose(fit.x, [[1, 0], [1, 1]])


def test_weights_follow_their_labels():
    A, B, W = problem(4, 2)
    b = pd.Series(B[0], list("uvwx"))
    weights = pd.Series(W[0] + 1, list("uvwx"))
    assert_array_equal(nr.nnls(A, b, weights=weights[::-1]).x, nr.nnls(A, b, weights=weights).x)


@pytest.mark.parametrize("chunks", [None, {"pixel": 8}])
def test_xarray(chunks):
    A, B, W = problem(9, 3)
    stack = np.stack([A, A[::-1]])
    index = np.arange(len(B)) % 2
    totals = np.linspace(1, 2, len(B))
    B[1, 2] = np.nan
    b = xr.DataArray(B, {"band": np.arange(9) + 400}, ("pixel", "band"))
    found = nx.nnls(
        stack,
        b.chunk(chunks) if chunks else b,
        "band",
        weights=b.copy(data=W).T[::-1],
        index=xr.DataArray(index, dims="pixel"),
        total=xr.DataArray(totals, dims="pixel"),
        nan_policy="omit",
    )
    expected = nr.nnls(stack[index], B, weights=W, total=totals, nan_policy="omit")
    assert_allclose(found.coefficients, expected.x, atol=1e-12)


def test_photometric_redshifts(dataset):
    data = dataset("photoz_hdfn")
    weights = 1 / (data["error"] ** 2 + (0.05 * data["flux"]) ** 2)
    fit = nr.nnls(data["templates"], data["flux"][:, None], weights=weights[:, None])
    known = data["z_spec"] > 0
    error = abs(data["redshifts"][fit.rnorm.argmin(axis=1)] - data["z_spec"]) / (1 + data["z_spec"])
    assert np.median(error[known]) == pytest.approx(0.048, abs=5e-4)


@pytest.mark.parametrize("method", ["auto", "active-set", "pivoting"])
def test_a_total_at_degenerate_vertices(method):
    rng = np.random.default_rng(5)
    A = rng.integers(-3, 4, (3000, 3, 3))
    A[:500, :, 0] = 0
    B = rng.integers(-3, 4, (3000, 3)) * (rng.random((3000, 1)) < 0.7)
    lower = rng.choice([0, 0, -1], (3000, 3))
    total = rng.integers(1, 10, 3000) / 10
    fit = nr.bvls(A, B, lower, [0.3, 0.3, 1], total=total, method=method)
    assert_allclose(fit.x.sum(axis=1), total, atol=1e-13)
    for i in range(0, 3000, 50):
        best = reference.constrained(A[i] * 1.0, B[i], lower[i], [0.3, 0.3, 1], total[i])
        assert fit.rnorm[i] == pytest.approx(np.linalg.norm(A[i] @ best - B[i]), abs=1e-9)


def test_weights_that_leave_the_range_are_refused():
    for size, weight in (1e-200, 1e-300), (1e200, 1e300):
        for A, b in (size, 1), (1, size):
            with pytest.raises(ValueError, match="rescale"):
                nr.nnls([[A]], [[b]], weights=[weight])
