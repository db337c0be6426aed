"""Totals, bounds, ridges, Gram matrices, warm starts and sparse matrices, alone and combined."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from reference import nnls as reference

pytestmark = pytest.mark.simd

FORMS = {
    "auto": nr.nnls,
    "active-set": lambda *given, **options: nr.nnls(*given, method="active-set", **options),
    "pivoting": lambda *given, **options: nr.nnls(*given, method="pivoting", **options),
    "gram": lambda A, B, **options: nr.nnls_gram(A.T @ A, B @ A, **options),
    "prepared": lambda A, B, x0=None, **options: nr.NNLS(A, **options).solve(B, x0=x0),
}


def assert_optimal(fit, A, B, lower=0.0, upper=np.inf, total=None, ridge=0.0):
    """The KKT conditions, with the multiplier of a total taken at the largest coefficient."""
    X, ridge = fit.x, np.asarray(ridge)[..., None]
    assert np.all(fit.converged) and (lower <= X).all() and (upper >= X).all()
    residual = X @ A.T - B
    gradient, norms = residual @ A + ridge * X, np.sqrt((A * A).sum(axis=0) + ridge) + 0 * X
    scale = np.linalg.norm(B, axis=-1) + (abs(X) * norms).sum(axis=-1)
    if hasattr(fit, "rnorm"):
        assert np.all(abs(fit.rnorm - np.linalg.norm(residual, axis=-1)) <= 1e-14 * scale)
    if total is not None:
        assert_allclose(X.sum(axis=-1), total, rtol=2e-15)
        largest = X.argmax(axis=-1, keepdims=True)
        gradient = gradient - np.take_along_axis(gradient, largest, -1)
        norms = norms + np.take_along_axis(norms, largest, -1)
    violation = np.maximum(np.where(lower < X, gradient, 0), np.where(upper > X, -gradient, 0))
    assert (violation <= 2e-12 * norms * scale[..., None]).all()


def mixed_bounds(rng, n):
    lower, upper = rng.uniform(-1, 0.2, n), rng.uniform(0.2, 0.6, n)
    lower[::3], upper[::4], upper[1::7] = -np.inf, np.inf, lower[1::7]
    return lower, upper


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("total", [None, 0.7])
@pytest.mark.parametrize("ridge", [0, 0.3, "each"])
@pytest.mark.parametrize(("m", "n"), [(9, 5), (3, 5), (30, 16), (150, 100), (20, 200)])
def test_combinations_are_optimal_from_any_start(rng, form, total, ridge, m, n):
    A, B = rng.standard_normal((m, n)) / m**0.5, 0.2 * rng.standard_normal((11, m))
    options = {"total": total, "ridge": rng.choice([0, 0.1, 2], 11) if ridge == "each" else ridge}
    fit = FORMS[form](A, B, **options)
    assert_optimal(fit, A, B, **options)
    if n == 5:
        expected = reference.constrained(A, B[0], total=total, ridge=np.ravel(options["ridge"])[0])
        assert_allclose(A @ fit.x[0], A @ expected, atol=1e-11)
    warm = FORMS[form](A, B, x0=fit.x, **options)
    # On a singular Gram matrix, rounding can lead from one exact fit to another.
    unique = np.broadcast_to(form != "gram" or m >= n or np.greater(options["ridge"], 0), len(B))
    assert np.median(warm.iterations) <= 1 and (warm.iterations <= np.where(unique, 1, m)).all()
    for other in warm, FORMS[form](A, B, x0=1e3 * rng.standard_normal(fit.x.shape), **options):
        assert_optimal(other, A, B, **options)
        assert_allclose(other.x @ A.T, fit.x @ A.T, atol=1e-9)


@pytest.mark.parametrize("ridge", [0, 0.3])
@pytest.mark.parametrize(("m", "n"), [(9, 5), (3, 5), (40, 20), (200, 150), (20, 200)])
def test_bounds(rng, ridge, m, n):
    A, B, (lower, upper) = (
        rng.standard_normal((m, n)),
        3 * rng.standard_normal((7, m)),
        mixed_bounds(rng, n),
    )
    lower, upper = np.where(np.isinf(upper) & (upper < 0), 0, [lower, upper])
    fit = nr.bvls(A, B, lower, upper, ridge=ridge)
    assert_optimal(fit, A, B, lower, upper, ridge=ridge)
    if n == 5:
        assert_allclose(
            A @ fit.x[0], A @ reference.constrained(A, B[0], lower, upper, ridge=ridge), atol=1e-10
        )
    assert m < n or nr.bvls(A, B, lower, upper, ridge=ridge, x0=fit.x).iterations.max() <= 1
    poor = nr.bvls(A, B, lower, upper, ridge=ridge, x0=rng.standard_normal(n))
    assert_allclose(poor.x @ A.T, fit.x @ A.T, atol=1e-9)


def test_peers_agree(rng):
    A, b = rng.standard_normal((30, 12)), rng.standard_normal(30)
    assert_allclose(
        nr.bvls(A, b, -0.1, 0.2).x, scipy.optimize.lsq_linear(A, b, (-0.1, 0.2), "bvls").x
    )
    stacked = scipy.optimize.nnls(np.vstack([A, 2 * np.eye(12)]), np.pad(b, (0, 12)))[0]
    for method in "auto", "orthogonal":
        assert_allclose(nr.nnls(A, b, ridge=4, method=method).x, stacked)
    x = cp.Variable(12, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.sum_squares(x)), [cp.sum(x) == 2]).solve(
        "CLARABEL"
    )
    assert_allclose(nr.nnls(A, b, total=2, ridge=1).x, x.value, atol=1e-6)


def test_the_sum_holds_to_rounding():
    fit = nr.nnls([[60, 90, 120], [30, 120, 90]], [67.5, 60], total=1)
    assert abs(fit.x.sum() - 1) <= 3e-16
    assert_allclose(fit.x, [0.675, 0.325, 0])


@pytest.mark.parametrize("form", ["auto", "active-set", "gram"])
def test_the_nearest_point_of_a_hull(rng, form):
    A = np.hstack([np.zeros((2, 1)), rng.random((2, 40))])
    A[:, 5], B = A[:, 6], np.vstack([np.zeros(2), rng.uniform(-0.5, 1.5, (60, 2))])
    assert_optimal(FORMS[form](A, B, total=1), A, B, total=1)
    assert not FORMS[form](A, B, total=0).x.any()


@pytest.mark.parametrize("matrix", ["decays", "scales", "low rank"])
@pytest.mark.parametrize("noise", [0, 1e-2])
def test_badly_conditioned_matrices(rng, matrix, noise):
    A = {
        "decays": np.exp(-np.arange(8.0, 385, 8)[:, None] / np.geomspace(10, 2000, 60)),
        "scales": rng.standard_normal((30, 10)) * np.logspace(-9, 9, 10),
        "low rank": rng.standard_normal((30, 4)) @ rng.standard_normal((4, 50)),
    }[matrix]
    X = rng.dirichlet(np.full(A.shape[1], 0.05), 20)
    B = X @ A.T + noise * rng.standard_normal((20, len(A)))
    least = np.linalg.norm(X @ A.T - B, axis=1) + 1e-10 * np.linalg.norm(B, axis=1)
    for fit, limits in [
        (nr.nnls(A, B, total=1), {"total": 1}),
        (nr.bvls(A, B, 0, 1), {"upper": 1}),
    ]:
        assert_optimal(fit, A, B, **limits)
        assert (fit.rnorm <= least).all()
    assert_optimal(nr.nnls_gram(A.T @ A, B @ A), A, B)


def test_shares_from_a_gram_matrix_are_never_negative(draws):
    """The start's largest share, which is eliminated with the total, is zero in the answer."""
    for rng in draws(100):
        A, best = rng.standard_normal((60, 40)), np.append(0, rng.uniform(0.5, 1, 39))
        A[:, 0] = A[:, 1] + 10 ** rng.uniform(-3, 0) * A[:, 0]
        best, start = best / best.sum(), np.append(0.9, np.full(39, 0.1 / 39))
        fit = nr.nnls_gram(A.T @ A, A.T @ A @ best, total=1, x0=start)
        assert fit.x.min() >= 0
        assert_allclose(fit.x, best, atol=1e-8)


def test_gram_matrices_that_are_singular(rng):
    A, b = rng.standard_normal((4, 9)), rng.standard_normal(4)
    lasso = nr.nnls_gram(A.T @ A, A.T @ b - 0.1)
    gradient = A.T @ (A @ lasso.x - b) + 0.1
    assert lasso.converged and gradient.min() > -1e-11 and abs(gradient @ lasso.x) < 1e-11
    rounded = nr.nnls_gram((A.T @ A).astype(np.float32), (A.T @ b).astype(np.float32))
    assert_allclose(A @ rounded.x, A @ nr.nnls(A, b).x, atol=1e-3)
    with pytest.warns(nr.ConvergenceWarning):
        assert not nr.nnls_gram([[1, -1], [-1, 1]], [1, 1]).converged


@pytest.mark.parametrize(
    ("a", "x"), [(1e-100, 1e100), (1e100, 1e-100), (1e-150, 1e-100), (1, 1e200)]
)
def test_constraints_have_no_units(rng, a, x):
    A, B = rng.standard_normal((8, 4)), np.vstack([np.zeros(8), rng.standard_normal((9, 8))])
    scaled = nr.nnls(a * A, a * x * B, total=x, ridge=a * a)
    assert_allclose(scaled.x / x, nr.nnls(A, B, total=1, ridge=1).x, atol=1e-13)
    assert_allclose(
        nr.bvls(a * A, a * x * B, x / 9, x).x / x, nr.bvls(A, B, 1 / 9, 1).x, atol=1e-13
    )


def sparse_matrix(rng, m, n, per_row=4):
    columns = rng.integers(0, n - 3, m * per_row)
    rows = np.repeat(np.arange(m), per_row).clip(max=m - 3)
    return scipy.sparse.csr_array((rng.standard_normal(m * per_row), (rows, columns)), (m, n))


@pytest.mark.parametrize("kind", [scipy.sparse.csc_array, aslinearoperator])
@pytest.mark.parametrize(("m", "n"), [(900, 300), (300, 400), (20_000, 5000)])
@pytest.mark.parametrize(
    "options", [{}, {"ridge": [0.5, 2]}, {"total": 9}, {"lower": -0.1, "upper": 0.2}], ids=str
)
def test_sparse_matrices_and_operators(rng, kind, m, n, options):
    A, B = sparse_matrix(rng, m, n), rng.standard_normal((2, m))
    solve = nr.bvls if "lower" in options else nr.nnls
    fit = solve(kind(A), B, max_iter=20_000 if kind is aslinearoperator else None, **options)
    assert_optimal(fit, A, B, **options)
    assert solve(kind(A), B, x0=fit.x, max_iter=9, **options).iterations.max() <= 1
    if n < 1000:
        assert_allclose(fit.rnorm, solve(A.toarray(), B, **options).rnorm, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "rnorm"), [("well1033", 1419.976874401), ("illc1850", 2059.136578481)]
)
def test_real_sparse_problems(dataset, name, rnorm):
    data = dataset(f"lsq_{name}")
    A = scipy.sparse.csr_array((data["data"], data["indices"], data["indptr"]), data["shape"])
    solver = pickle.loads(pickle.dumps(nr.NNLS(A)))
    for fit in (
        nr.nnls(A, data["b"]),
        solver.solve(data["b"]),
        nr.nnls(aslinearoperator(A), data["b"]),
    ):
        assert_optimal(fit, A, data["b"])
        assert fit.rnorm == pytest.approx(rnorm, abs=1e-8)


def test_an_iterative_solve_tells_the_truth(rng):
    A, b = sparse_matrix(rng, 900, 300), rng.standard_normal(900)
    with pytest.warns(nr.ConvergenceWarning, match="MAX_ITER"):
        short = nr.nnls(aslinearoperator(A), b, max_iter=5)
    loose = nr.nnls(aslinearoperator(A), b, tol=1e-5)
    for fit in short, loose:
        assert 1 / 3 < fit.optimality / reference.kkt_violation(A.toarray(), b, fit.x) < 3
    assert loose.converged and 1e-12 < loose.optimality <= 1e-5


def test_a_very_wide_matrix_takes_a_ridge_without_its_gram_matrix(rng):
    A, b = rng.standard_normal((10, 50_000)), rng.standard_normal(10)
    assert_optimal(nr.NNLS(A, ridge=1).solve(b), A, b, ridge=1)


def test_starts_follow_the_axis(rng):
    A, B = rng.random((6, 3)), rng.random((6, 3))
    fit = nr.nnls(A, B, axis=0, ridge=[0, 1, 2])
    assert_array_equal(fit.x, nr.nnls(A, B.T, ridge=[0, 1, 2]).x.T)
    assert nr.nnls(A, B, axis=0, ridge=[0, 1, 2], x0=fit.x).iterations.max() <= 1


@given(st.data(), st.integers(1, 5), st.integers(1, 4), st.sampled_from(list(FORMS)))
def test_small_integer_problems_with_ties(data, m, n, form):
    A = data.draw(arrays(float, (m, n), elements=st.integers(-2, 2)))
    b, x0 = (data.draw(arrays(float, size, elements=st.integers(-2, 2))) for size in (m, n))
    fit = FORMS[form](A, np.array([b, b]), total=2, x0=x0)
    assert_optimal(fit, A, b, total=2)
    assert_allclose(A @ fit.x[0], A @ reference.constrained(A, b, total=2), atol=1e-9)
    assert_optimal(nr.bvls(A, b, -1, abs(x0) - 1, x0=x0), A, b, -1, abs(x0) - 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: nr.bvls(np.eye(2), [1, 1], [0, 2], 1),
            r"lower at index \[1\] must not exceed upper",
        ),
        (lambda: nr.bvls(np.eye(2), [1, 1], [0, 0, 0], 1), "lower must have 2 entries"),
        (
            lambda: nr.nnls(np.eye(2), np.eye(2), ridge=[1, -1]),
            r"ridge at index \[1\] must not be negative",
        ),
        (lambda: nr.nnls(np.eye(2), [1, 1], total=-1), "total must not be negative"),
        (lambda: nr.NNLS(np.eye(2), ridge=-1), "ridge must not be negative"),
        (lambda: nr.nnls(np.eye(2), [1, 1], x0=[1]), "x0 must have 2 entries"),
        (lambda: nr.nnls(np.eye(2), [1, 1], total=1, method="orthogonal"), "takes no total"),
        (lambda: nr.nnls_gram([[1, 2], [2, 1]], [1, 1]), "AtA must be positive semidefinite"),
        (lambda: nr.nnls_gram([[0, 1], [1, 1]], [1, 1]), "AtA must be positive semidefinite"),
        (lambda: nr.nnls_gram([[1, 1], [0, 1]], [1, 1]), "AtA must be symmetric"),
        (lambda: nr.nnls_gram(np.eye(2), [1]), "but AtA has 2 rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("n", [2500, 5000])
def test_a_large_sparse_solve_goes_on_while_the_residual_falls(n):
    D = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    fit, i = nr.bvls(D, np.ones(n), -np.inf, np.inf), np.arange(1, n + 1)
    assert_allclose(fit.x, i * (n + 1 - i) / 2, rtol=1e-5)


def test_a_small_badly_conditioned_operator_is_solved_exactly(rng):
    t = np.linspace(0, 1, 200)
    blur = np.exp(-(((t[:, None] - t) / 0.03) ** 2) / 2)
    b = blur @ (rng.random(200) * (rng.random(200) < 0.1))
    assert nr.nnls(aslinearoperator(blur), b).rnorm <= 1e-10 * np.linalg.norm(b)


@pytest.mark.parametrize("total", [1e-6, 1e-15])
def test_an_operator_keeps_a_tiny_total(rng, total):
    A = aslinearoperator(rng.standard_normal((20, 150)))
    fit = nr.nnls(A, rng.standard_normal((9, 20)), total=total, max_iter=20_000)
    assert_allclose(fit.x.sum(axis=1), total, rtol=1e-14)


def test_a_huge_start_does_not_survive_in_a_gram_null_space():
    fit = nr.nnls_gram([[1, -1], [-1, 1]], [1, -1], ridge=1e-12, x0=[1e10, 1e10])
    assert_allclose(fit.x, [1, 0], atol=1e-9)


def test_an_operator_without_a_transpose_is_named():
    forward = scipy.sparse.linalg.LinearOperator((2000, 2000), matvec=lambda v: v)
    with pytest.raises(TypeError, match="A needs an rmatvec"):
        nr.nnls(forward, np.ones(2000))
