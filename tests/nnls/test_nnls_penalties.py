"""smoothing, l1, and the rules that choose a ridge."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
import nearpoint.xarray as nx
from reference import nnls as reference

RULES = [nr.Chi2(), nr.Discrepancy(0.005 * 48**0.5), nr.LCurve(), nr.GCV()]


def differences(n, order=2):
    return np.diff(np.eye(n), order, axis=0)


def decays(count=12, noise=0.005, seed=0):
    times = np.geomspace(10, 2000, 40)
    A = np.exp(-np.arange(8.0, 385, 8)[:, None] / times)
    x = 0.3 * np.exp(-(np.log(times / 25) ** 2) / 0.2) + np.exp(-(np.log(times / 120) ** 2) / 0.3)
    x /= x.sum()
    return A, A @ x + noise * np.random.default_rng(seed).standard_normal((count, len(A))), x


def violation(A, b, x, L, ridge, l1):
    """The manual's optimality, for x ≥ 0."""
    norms = np.sqrt((A * A).sum(axis=0) + ridge * (L * L).sum(axis=0))
    gradient = A.T @ (A @ x - b) + ridge * L.T @ (L @ x) + l1 / 2
    worst = np.where(x > 0, abs(gradient), -gradient) / np.where(norms > 0, norms, 1)
    return worst.max() / (np.linalg.norm(b) + norms @ x)


def library(kind, m, n, rng):
    if kind == "low rank":
        return rng.random((m, 3)) @ rng.random((3, n))
    if kind == "repeated":
        return rng.standard_normal((m, n // 2 + 1))[:, np.arange(n) // 2] * rng.uniform(1, 2, n)
    return rng.random((m, n)) if kind == "positive" else rng.standard_normal((m, n))


@pytest.mark.parametrize("shape", [(30, 6), (5, 12), (12, 40), (8, 200), (60, 50)])
@pytest.mark.parametrize("kind", ["positive", "normal", "low rank", "repeated"])
@pytest.mark.parametrize("method", ["auto", "active-set", "pivoting"])
def test_l1_on_any_library(shape, kind, method):
    rng = np.random.default_rng(0)
    A = library(kind, *shape, rng)
    B = rng.random((9, shape[1])) @ A.T + 0.1 * rng.standard_normal((9, shape[0]))
    l1 = np.abs(B @ A).max() * np.array([0, 1e-9, 1e-7, 1e-5, 1e-3, 1e-2, 0.1, 1, 3])
    fit = nr.nnls(A, B, l1=l1, method=method)
    assert fit.converged.all() and fit.x.min() >= 0 and not fit.x[-1].any()
    assert_allclose(fit.rnorm, np.linalg.norm(fit.x @ A.T - B, axis=1), atol=1e-10 * abs(B).max())
    for b, x, own in zip(B, fit.x, l1, strict=True):
        assert violation(A, b, x, 0 * A, 0, own) <= 1e-12
    gram = nr.nnls_gram(A.T @ A, B[3:] @ A, l1=l1[3:])
    value = np.sum((gram.x @ A.T - B[3:]) ** 2, axis=1) + l1[3:] * gram.x.sum(axis=1)
    assert_allclose(value, (fit.rnorm**2 + l1 * fit.x.sum(axis=1))[3:], rtol=1e-8)


@pytest.mark.parametrize("shape", [(400, 300), (150, 600)])
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_penalties_on_sparse_matrices_and_operators(shape, form):
    rng = np.random.default_rng(1)
    A = rng.random(shape) * (rng.random(shape) < 0.02)
    b = A @ rng.random(shape[1]) + 0.1 * rng.standard_normal(shape[0])
    L = differences(shape[1])
    ridge = np.array([0, 0.5, 0.5])
    l1 = np.array([0.1, 0, 0.1])
    sparse = scipy.sparse.csr_array(L)
    fit = nr.NNLS(form(A)).solve(b, ridge=ridge, smoothing=sparse, l1=l1, max_iter=50_000)
    assert all(violation(A, b, fit.x[k], L, ridge[k], l1[k]) <= 1e-11 for k in range(3))
    chosen = nr.nnls(form(A), b, ridge=nr.Discrepancy(3), smoothing=sparse, max_iter=50_000)
    assert chosen.rnorm == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("rows", ["none", "one", "differences", "tall", "zero column"])
@pytest.mark.parametrize("method", ["auto", "active-set", "pivoting"])
def test_smoothing_of_any_rank(rows, method):
    A, B, _ = decays(3)
    L = {
        "none": np.zeros((0, 40)),
        "one": np.ones((1, 40)),
        "differences": differences(40),
        "tall": np.vstack([differences(40, 1), np.eye(40)]),
        "zero column": np.diag(np.arange(40.0)),
    }[rows]
    fit = nr.nnls(A, B, ridge=0.01, smoothing=L, method=method)
    for b, x in zip(B, fit.x, strict=True):
        assert violation(A, b, x, L, 0.01, 0) <= 1e-12
    assert_allclose(fit.rnorm, np.linalg.norm(fit.x @ A.T - B, axis=1))
    gram = nr.nnls_gram(A.T @ A, B @ A, ridge=0.01, smoothing=scipy.sparse.csr_array(L))
    assert_allclose(gram.x @ A.T, fit.x @ A.T, atol=1e-6)


def test_bounds_on_a_gram_matrix():
    rng = np.random.default_rng(2)
    A = rng.standard_normal((9, 4))
    B = rng.standard_normal((20, 9))
    for bounds in {"lower": -0.1}, {"upper": 0.2}, {"lower": [0, -1, 0.1, 0], "upper": 0.1}:
        fit = nr.nnls_gram(A.T @ A, B @ A, **bounds)
        assert_allclose(fit.x, [reference.constrained(A, b, **bounds) for b in B], atol=1e-12)


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize("smoothing", [None, differences(40)], ids=["identity", "curvature"])
def test_every_rule_halves_the_error_of_a_smooth_spectrum(rule, smoothing):
    A, B, truth = decays(200)
    fit = nr.nnls(A, B, ridge=rule, smoothing=smoothing)
    errors = [np.linalg.norm(x - truth, axis=1).mean() for x in (fit.x, nr.nnls(A, B).x)]
    assert errors[0] <= 0.5 * errors[1]


def freedom(A, L, x, ridge, bounds, total):
    free = (x > bounds[0]) & (x < bounds[1])
    basis = np.eye(len(x))[:, free]
    if total:
        basis = basis @ scipy.linalg.null_space(np.ones((1, free.sum())))
    return np.sum(np.linalg.qr(np.vstack([A, ridge**0.5 * L]) @ basis)[0][: len(A)] ** 2)


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize("form", ["plain", "weights", "index", "smoothing", "total", "bounds"])
def test_each_rule_meets_its_definition(rule, form):
    A, B, _ = decays(6, noise=0.004)
    rng = np.random.default_rng(3)
    W = rng.uniform(0.5, 1.5, B.shape) * (rng.random(B.shape) > 0.1) if form == "weights" else None
    L = differences(40, 1) if form == "smoothing" else np.eye(40)
    bounds = (0, 0.2 if form == "bounds" else np.inf)
    options = {"weights": W, "total": 1 if form == "total" else None, "smoothing": L}
    if form == "index":
        options["index"] = np.ones(len(B), int)
    matrix = np.stack([A[::-1], A]) if form == "index" else A

    def solve(ridge):
        if form == "bounds":
            return nr.bvls(matrix, B, *bounds, ridge=ridge, **options)
        return nr.nnls(matrix, B, ridge=ridge, **options)

    def score(fit):
        weights = np.ones_like(B) if W is None else W
        own = [reference.weighted(A, b, w)[0] for b, w in zip(B, weights, strict=True)]
        each = zip(own, fit.x, fit.ridge, strict=True)
        left = [len(a) - freedom(a, L, x, ridge, bounds, form == "total") for a, x, ridge in each]
        return (fit.rnorm / left) ** 2

    fit = solve(rule)
    assert fit.converged.all()
    assert_allclose(fit.x @ A.T, solve(fit.ridge).x @ A.T, atol=1e-9)
    if isinstance(rule, nr.Chi2):
        assert_allclose(fit.rnorm**2, 1.02 * solve(0.0).rnorm ** 2, rtol=1e-6)
    elif isinstance(rule, nr.Discrepancy):
        assert_allclose(fit.rnorm, np.maximum(rule.rnorm, solve(0.0).rnorm), rtol=1e-6)
    elif isinstance(rule, nr.LCurve):
        ends = [solve(fit.ridge * factor) for factor in (0.999, 1.001)]
        rise = np.log(np.divide(*(np.linalg.norm(end.x @ L.T, axis=1) for end in ends)))
        assert_allclose(rise / np.log(ends[0].rnorm / ends[1].rnorm), -1, rtol=5e-3)
    else:
        least = np.min([score(solve(ridge)) for ridge in np.geomspace(1e-9, 1, 60)], axis=0)
        assert (score(fit) <= 1.02 * least).all()


@pytest.mark.parametrize("rule", [nr.Chi2(), nr.LCurve(), nr.GCV()], ids=repr)
@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_rules_have_no_units(rule, size):
    A, B, _ = decays(4)
    fit = nr.nnls(A, B, ridge=rule)
    assert_allclose(nr.nnls(A * size, B, ridge=rule).ridge, fit.ridge * size**2, rtol=2e-3)
    assert_allclose(nr.nnls(A, B * size, ridge=rule).ridge, fit.ridge, rtol=2e-3)


@pytest.mark.parametrize("rule", [nr.Chi2(), nr.Discrepancy(0), nr.LCurve(), nr.GCV()], ids=repr)
def test_an_exact_fit_needs_no_ridge(rule):
    A = np.random.default_rng(4).random((9, 3))
    fit = nr.nnls(A, [A @ [1, 0, 2], np.zeros(9)], ridge=rule)
    assert fit.converged.all() and not fit.ridge.any()
    assert_allclose(fit.x, [[1, 0, 2], [0, 0, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("rule", "b", "x"),
    [
        (nr.Discrepancy(9), [1, 3], 0),
        (nr.Chi2(100), [1, 3], 0),
        (nr.Chi2(), [-1, -3], 0),
        (nr.LCurve(), [-1, 1.2], 0.1),
    ],
)
def test_a_rule_without_an_answer_stalls(rule, b, x):
    with pytest.warns(nr.ConvergenceWarning, match="STALLED"):
        assert_allclose(nr.nnls([[1], [1]], b, ridge=rule).x, x, atol=1e-12)


def test_what_has_no_meaning_is_refused():
    for message, call in {
        "factor": lambda: nr.Chi2(0.9),
        r"rnorm.*\[1\]": lambda: nr.nnls([[1]], [1], ridge=nr.Discrepancy([1, -1])),
        r"l1.*\[1\]": lambda: nr.nnls([[1]], [1], l1=[1, -1]),
        "lower bound is negative": lambda: nr.nnls_gram([[1]], [[1]], l1=1, lower=-1),
        "cannot be a rule": lambda: nr.nnls_gram([[1]], [1], ridge=nr.GCV()),
        "smoothing must have 1 col": lambda: nr.nnls([[1]], [1], ridge=1, smoothing=np.eye(2)),
        "smoothing must be finite": lambda: nr.nnls([[1]], [1], ridge=1, smoothing=[[np.nan]]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_solvers_and_xarray_take_rules(rule):
    A, B, _ = decays()
    L = scipy.sparse.csr_array(differences(40))
    fit = nr.nnls(A, B, ridge=rule, smoothing=L)
    solver = pickle.loads(pickle.dumps(nr.NNLS(A, ridge=rule, smoothing=L)))
    assert_array_equal(solver.solve(B).ridge, fit.ridge)
    assert solver.solve(B[0], ridge=2.0).ridge == 2
    b = xr.DataArray(B, dims=("voxel", "echo")).chunk(voxel=5)
    if isinstance(rule, nr.Discrepancy):
        rule = nr.Discrepancy(xr.DataArray(np.full(len(B), rule.rnorm), dims="voxel"))
    assert_array_equal(nx.nnls(A, b, "echo", ridge=rule, smoothing=L).ridge, fit.ridge)


def test_chi2_on_every_voxel_of_a_brain(dataset):
    data = dataset("mri_brain")
    A = np.exp(-data["echo_times"][:, None] / np.geomspace(10, 2000, 40))
    B = data["decays"].astype(float)
    fit = nr.nnls(A, B, ridge=nr.Chi2())
    assert_allclose(fit.rnorm**2, 1.02 * nr.nnls(A, B).rnorm ** 2, rtol=1e-6)
    for b, x, ridge in zip(B, fit.x, fit.ridge, strict=True):
        theirs = scipy.optimize.nnls(np.vstack([A, ridge**0.5 * np.eye(40)]), np.pad(b, (0, 40)))[0]
        assert abs(x - theirs).max() <= 1e-8 * theirs.max()


def test_xarray_aligns_the_columns_of_smoothing():
    A = xr.DataArray(np.eye(2), {"part": ["a", "b"]}, ("t", "part"))
    L = xr.DataArray([[1, 0]], {"part": ["b", "a"]}, ("row", "part"))
    found = nx.nnls(A, xr.DataArray([2, 2], dims="t"), "t", ridge=1, smoothing=L)
    assert_allclose(found.coefficients, [2, 1])
