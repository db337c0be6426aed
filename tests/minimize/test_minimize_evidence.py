"""Problems whose curvature varies hugely, on which a guess at it would stop too soon."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import softmax, xlogy

import nearpoint as nr
from scaling import quietly

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

ENTROPIES = {
    "NaN at zero": lambda x, c: (x @ np.log(x) - c @ x, np.log(x) + 1 - c),
    "infinite slope": lambda x, c: (xlogy(x, x).sum() - c @ x, np.log(x) + 1 - c),
    "clipped": lambda x, c: (xlogy(x, x).sum() - c @ x, np.log(np.maximum(x, 1e-300)) + 1 - c),
}


def scores(rng, count):
    yield np.array([-24.0, -13, 17, 18, -1])
    for k in range(count - 1):
        yield rng.uniform(-25, 25, 5 if k % 4 else rng.integers(2, 60))


@pytest.mark.parametrize(("kind", "count"), list(zip(ENTROPIES, [1000, 200, 200], strict=True)))
def test_entropy_gives_softmax(rng, kind, count):
    unproved = 0
    for c in scores(rng, count):
        start = np.ones(len(c)) / len(c)
        found = nr.minimize(ENTROPIES[kind], start, nr.Simplex(), jac=True, args=(c,))
        assert abs(found.x - softmax(c)).max() < (1e-7 if found.converged else 1e-12)
        unproved += not found.converged
    # Entries below the rounding of the total can leave even an exact answer without its proof.
    assert unproved <= count // 200


@pytest.mark.parametrize("method", ["spg", "ispg"])
@pytest.mark.parametrize("kind", ENTROPIES)
def test_spectral_steps_on_an_entropy_are_right_or_own_up(rng, kind, method):
    for c in scores(rng, 10):
        start = np.ones(len(c)) / len(c)
        options = {"jac": True, "method": method, "max_iter": 500}
        mild = nr.minimize(ENTROPIES[kind], start, nr.Simplex(), args=(c / 20,), **options)
        assert_allclose(mild.x, softmax(c / 20), atol=1e-7)
        wide, converged = quietly(
            nr.minimize, ENTROPIES[kind], start, nr.Simplex(), args=(c,), **options
        )
        assert not converged or abs(wide.x - softmax(c)).max() < 1e-6


def test_an_entropy_beside_a_coupled_term(rng):
    for _ in range(20):
        A, best = 3 * rng.standard_normal((6, 10)), softmax(rng.normal(0, 6, 10))
        c = np.log(best) + A.T @ A @ best

        def fun(x, A=A, c=c):
            value, gradient = ENTROPIES["NaN at zero"](x, c)
            return value + 0.5 * np.sum((A @ x) ** 2), gradient + A.T @ A @ x

        assert_allclose(nr.minimize(fun, np.ones(10), nr.Simplex(), jac=True).x, best, atol=1e-7)


@pytest.mark.parametrize("mean", [1.2, 5, 5.9])
def test_the_die_of_greatest_entropy(mean):
    faces = np.arange(1.0, 7)
    fair = np.ones(6) / 6
    region = nr.Simplex() & nr.Hyperplane(faces, mean)
    found = nr.minimize(ENTROPIES["NaN at zero"], fair, region, jac=True, args=(0 * faces,))
    rate = scipy.optimize.brentq(lambda t: softmax(t * faces) @ faces - mean, -9, 9, xtol=1e-14)
    assert_allclose(found.x, softmax(rate * faces), atol=1e-8)


def log_det(X):
    if np.linalg.eigvalsh(X).min() <= 0:
        return np.inf, X
    return np.trace(X) - np.linalg.slogdet(X)[1], np.eye(len(X)) - np.linalg.inv(X)


def barrier(low, high):
    return lambda x: (
        -np.log(x - low).sum() - np.log(high - x).sum(),
        1 / (low - x) + 1 / (high - x),
    )


@pytest.mark.parametrize(
    ("fun", "x0", "region", "best"),
    [
        (log_det, -np.eye(4), nr.PSD(), np.eye(4)),
        (barrier(0, 4), np.zeros(300), nr.Box(0, np.inf), 2),
        (barrier(0, 4), -np.ones(30), nr.Box(-np.inf, np.inf), 2),
        (barrier(5, 20), np.zeros(3), nr.Box(0, 10), 10),
        (barrier(0, 1), np.eye(200)[0], nr.Simplex(), 1 / 200),
        (barrier(0, 2e-6), np.zeros(2), nr.Ball(0, 1), 1e-6),
    ],
)
def test_a_start_is_found_inside_the_domain(fun, x0, region, best):
    assert_allclose(nr.minimize(fun, x0, region, jac=True).x, best, atol=1e-7 * np.max(best))


REGIONS = {
    "orthant": (nr.Box(0, np.inf), lambda A, b: nr.nnls(A, b).x),
    "simplex": (nr.Simplex(), lambda A, b: nr.nnls(A, b, total=1).x),
    "monotone": (nr.Monotone(), lambda A, b: nr.bvls(A, b, subject_to=nr.Monotone()).x),
    "ball": (nr.Ball(0, 0.5), lambda A, b: nr.trust_region(A.T @ A, -A.T @ b, 0.5).x),
}


@pytest.mark.parametrize("decades", [2, 4, 6])
@pytest.mark.parametrize("name", REGIONS)
def test_badly_scaled_unknowns_converge(rng, name, decades):
    region, solve = REGIONS[name]
    for n in [3, 8, 20] * 3:
        A, b = rng.standard_normal((40, n)) * np.logspace(0, decades, n), rng.standard_normal(40)

        def misfit(x, A=A, b=b):
            return (A @ x - b) @ (A @ x - b), 2 * A.T @ (A @ x - b)

        best = solve(A, b)
        for found in (
            nr.minimize(misfit, np.zeros(n), region, jac=True),
            nr.least_squares(A, b, region),
            nr.least_squares(A, b, region, method="lbfgs"),
        ):
            assert found.converged
            assert np.linalg.norm(found.x - best) <= 1e-6 * np.linalg.norm(best)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.parametrize("kind", [np.diag, scipy.sparse.diags_array])
def test_weighted_isotonic_regression(rng, method, kind):
    weights, y = rng.permutation(np.logspace(0, 8, 50)), rng.normal(np.linspace(0, 3, 50))
    fit = nr.least_squares(kind(weights**0.5), weights**0.5 * y, nr.Monotone(), method=method)
    assert_allclose(fit.x, scipy.optimize.isotonic_regression(y, weights=weights).x, atol=1e-7)


def test_a_semidefinite_fit_with_uneven_columns(rng):
    X = np.eye(6) + 0.5
    for _ in range(5):
        A = rng.standard_normal((12, 6)) * np.logspace(0, 4, 6)
        assert_allclose(nr.least_squares(A, A @ X, nr.PSD()).x, X, atol=1e-6)


def test_rows_in_a_polyhedron_are_fitted_directly(rng):
    A, B = rng.standard_normal((12, 4)) * np.logspace(0, 5, 4), rng.standard_normal((12, 3))
    direct = nr.least_squares(A, B, nr.Simplex())
    assert direct.iterations == 1
    assert_allclose(direct.x, nr.least_squares(A, B, nr.Simplex(), method="lbfgs").x, atol=1e-6)


@pytest.mark.parametrize("n", [10, 100])
def test_rosenbrock_takes_at_most_twice_the_evaluations_of_lbfgsb(n):
    def fun(x):
        return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)

    start = np.full(n, 0.1)
    found = nr.minimize(fun, start, nr.Box(0, 2), jac=True)
    peer = scipy.optimize.minimize(fun, start, jac=True, bounds=[(0, 2)] * n)
    assert found.fun <= peer.fun and found.nfev <= 2 * peer.nfev
    assert_allclose(found.x, 1, atol=1e-7)


def test_a_stiff_unknown_on_a_simplex_hides_no_other(draws):
    converged = 0
    for rng in draws(200):
        A, b = rng.standard_normal((6, 3)) * [1, 1, 1e12], rng.standard_normal(6)

        def misfit(x, A=A, b=b):
            return (A @ x - b) @ (A @ x - b), 2 * A.T @ (A @ x - b)

        found = nr.minimize(misfit, np.zeros(3), nr.Simplex(), jac=True, max_iter=300)
        assert not found.converged or found.fun <= nr.nnls(A, b, total=1).rnorm ** 2 * (1 + 1e-5)
        converged += found.converged
    assert converged >= 170
