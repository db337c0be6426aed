"""The conditions for a global optimum, for every method and every kind of matrix."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from reference import sphere as reference

pytestmark = pytest.mark.simd

FUNCTIONS = [nr.minimize_on_sphere, nr.maximize_on_sphere, nr.trust_region]
METHODS = ["auto", "eigen", "lanczos", "gradient"]
KINDS = {
    "dense": lambda A: A,
    "sparse": scipy.sparse.csr_array,
    "operator": aslinearoperator,
    "function": lambda A: lambda v: A @ v,
}
every_function = pytest.mark.parametrize("solve", FUNCTIONS)
every_method = pytest.mark.parametrize("method", METHODS)


def check(solve, A, b, radius=1.0, kind="dense", spectrum=None, **options):
    best = solve(KINDS[kind](A), b, radius, **options)
    sign, ball = -1 if solve is nr.maximize_on_sphere else 1, solve is nr.trust_region
    values = np.linalg.eigvalsh(A) if spectrum is None else spectrum
    scale = abs(values).max() * radius + np.linalg.norm(b)
    x, multiplier, length = best.x, best.multiplier, np.linalg.norm(best.x)
    assert best.converged and best.certified and best.optimality <= 1e-10
    assert np.linalg.norm(A @ x + multiplier * x + b) <= 1e-10 * scale
    assert (sign * (values + multiplier)).min() >= -1e-10 * scale / radius - 1e-99
    assert length == pytest.approx(radius, rel=1e-14) if best.on_boundary else length <= radius
    assert multiplier >= 0 and (best.on_boundary or multiplier == 0) if ball else best.on_boundary
    assert abs(best.value - (0.5 * x @ (A @ x) + b @ x)) <= 1e-13 * scale * radius
    if spectrum is None:
        expected = sign * reference.minimum(sign * A, sign * np.asarray(b), radius, ball)
        assert abs(best.value - expected) <= 1e-10 * scale * radius + 1e-99
    return best


def rotated(rng, values, c):
    Q = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    return Q * values @ Q.T, Q @ c


@every_function
@every_method
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 8, 9, 30, 130])
def test_random_problems(rng, solve, method, kind, n):
    for lowest, radius in [(-1, 1), (-1, 0.01), (0.5, 30), (0.5, 0.3)]:
        A, b = rotated(rng, rng.uniform(lowest, 2, n), rng.standard_normal(n))
        check(solve, A, b, radius, kind, method=method)


@every_function
@every_method
@pytest.mark.parametrize("kind", ["dense", "sparse", "operator"])
@pytest.mark.parametrize(("n", "repeats"), [(3, 1), (7, 3), (20, 1), (100, 1), (100, 4)])
@pytest.mark.parametrize("leak", [0, 1e-13, 1e-9, 1e-6, 1e-3])
def test_hard_and_nearly_hard_cases(rng, solve, method, kind, n, repeats, leak):
    values = np.append(np.full(repeats, -2.0), rng.uniform(-1.5, 2, n - repeats))
    c = np.append(leak * rng.standard_normal(repeats), rng.uniform(-0.4, 0.4, n - repeats) / n**0.5)
    A, b = rotated(rng, -values if solve is nr.maximize_on_sphere else values, c)
    if method == "gradient" and 1e-10 < leak < 1e-2 and repeats > 1:
        # It creeps around the eigenspace at a rate of 1 − leak, and must own up if time runs out.
        with warnings.catch_warnings(action="ignore"):
            if not solve(KINDS[kind](A), b, method=method, max_iter=500).converged:
                return
    best = check(solve, A, b, kind=kind, method=method)
    if leak == 0 and method != "gradient":
        assert best.hard_case
    if leak == 1e-3:
        assert not best.hard_case


@every_method
@pytest.mark.parametrize("kind", KINDS)
def test_what_users_of_other_solvers_report(method, kind):
    for solve in nr.minimize_on_sphere, nr.trust_region:
        best = check(solve, np.diag([0.0, -20, 0]), np.array([1.0, 0, -1]), 1, kind, method=method)
        assert (best.value, best.multiplier) == pytest.approx((-10.05, 20)) and best.hard_case
        for n in 3, 20:
            assert check(solve, np.zeros((n, n)), np.zeros(n), 1, kind, method=method).value == 0
            best = check(solve, -np.eye(n), np.zeros(n), 1, kind, method=method)
            assert best.value == pytest.approx(-0.5)
    best = check(
        nr.maximize_on_sphere, np.diag([3.0, 1]), np.array([0, 0.5]), 1, kind, method=method
    )
    assert best.value == pytest.approx(1.5625)


@every_function
@every_method
@pytest.mark.parametrize("kind", ["dense", "sparse", "operator"])
@pytest.mark.parametrize("n", [5, 80])
def test_singular_matrices_and_zero_data(rng, solve, method, kind, n):
    values = np.append(0, rng.uniform(1, 2, n - 1))
    A, b = rotated(rng, values, 0.1 * values / n)
    best = check(solve, A, b, kind=kind, method=method)
    assert best.on_boundary == (solve is not nr.trust_region)
    check(solve, A, np.zeros(n), kind=kind, method=method)
    check(solve, np.zeros((n, n)), b, kind=kind, method=method)


@every_function
@every_method
@pytest.mark.parametrize("kind", ["dense", "sparse", "operator"])
@pytest.mark.parametrize("metric_kind", ["dense", "sparse"])
@pytest.mark.parametrize("n", [4, 70])
def test_a_metric_changes_the_norm(rng, solve, method, kind, metric_kind, n):
    A, b = rotated(rng, rng.uniform(-1, 2, n), rng.standard_normal(n))
    M = 1e6 * rotated(rng, rng.uniform(1, 9, n), b)[0]
    best = solve(KINDS[kind](A), b, 700, metric=KINDS[metric_kind](M), method=method)
    inverse = np.linalg.inv(np.linalg.cholesky(M))
    plain = check(solve, inverse @ A @ inverse.T, inverse @ b, 700)
    assert best.certified and best.x @ M @ best.x == pytest.approx(700**2)
    assert_allclose(best.x, inverse.T @ plain.x, atol=1e-8)
    assert (best.value, best.multiplier) == pytest.approx(
        (plain.value, plain.multiplier), rel=1e-8, abs=0
    )


def test_a_metric_may_be_a_diagonal_or_a_stack(rng):
    A, b = rotated(rng, [-1, 1, 2], [1, 1, 1])
    diagonals = rng.uniform(1, 5, (11, 3))
    stacked = nr.trust_region(A, b, metric=diagonals[:, None] * np.eye(3))
    assert_allclose(stacked.x, [nr.trust_region(A, b, metric=d).x for d in diagonals])


@pytest.mark.parametrize("name", ["sym_1138_bus", "sym_bcsstk13"])
def test_shifted_real_matrices(rng, dataset, name):
    data = dataset(name)
    A = scipy.sparse.csr_array((data["data"], data["indices"], data["indptr"]), data["shape"])
    n = A.shape[0]
    values = scipy.linalg.eigvalsh(A.toarray())
    lowest = scipy.sparse.linalg.eigsh(A, 1, sigma=0, v0=np.ones(n))[1][:, 0]
    b = rng.standard_normal(n) * values[n // 2]
    for shift in 0, values[3], values[n // 2]:
        shifted, spectrum = A - shift * scipy.sparse.eye_array(n), values - shift
        for pull, radius in [(b, 1), (b, 1e4), (b - (b @ lowest) * lowest, 1e9)]:
            check(nr.trust_region, shifted, pull, radius, spectrum=spectrum)
        check(nr.maximize_on_sphere, shifted, b, spectrum=spectrum)
        check(nr.minimize_on_sphere, shifted, b, 1, "operator", spectrum)
    check(nr.minimize_on_sphere, shifted.toarray(), b, 1e4, spectrum=spectrum)


def test_a_basis_too_long_to_store_and_a_sparse_pencil(rng):
    n = 40_000
    values, b = np.linspace(0, 1, n), rng.standard_normal(n) / n**0.5
    A = scipy.sparse.diags_array(values - 0.5)
    best = check(nr.trust_region, A, b, 20, spectrum=values - 0.5, method="lanczos")
    assert best.matvecs > best.iterations + 10
    M = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(n, n))
    best = nr.trust_region(A, b, 1e4, metric=M)
    assert best.certified and best.x @ M @ best.x == pytest.approx(1e8)
    assert np.linalg.norm(A @ best.x + best.multiplier * (M @ best.x) + b) < 1e-6


@every_function
@pytest.mark.parametrize("acceleration", ["extrapolation", "subspace", None])
@pytest.mark.parametrize("size", [0.3, 1, 10])
def test_the_papers_problems(rng, solve, acceleration, size):
    values, b = np.append(2.02, rng.uniform(0, 2, 299)), rng.standard_normal(300)
    b *= size / np.linalg.norm(b)
    check(solve, np.diag(values), b, method="gradient", acceleration=acceleration, mollifier=0.8)


def test_one_step_is_the_papers_map(rng):
    A, b = np.diag(rng.uniform(1, 2, 6)), 5 * rng.standard_normal(6)
    options = {"method": "gradient", "acceleration": None, "max_iter": 1, "mollifier": 0.7}
    with pytest.warns(nr.ConvergenceWarning):
        up, down = nr.maximize_on_sphere(A, b, **options), nr.minimize_on_sphere(A, b, **options)
    x = b / np.linalg.norm(b)
    T, g = A @ x + b, b - A @ x
    R = -x - 0.7 * (g @ g) / (g @ A @ g) * g
    assert_allclose(up.x, T / np.linalg.norm(T))
    assert_allclose(down.x, R / np.linalg.norm(R))


@every_function
@pytest.mark.parametrize(("n", "radius"), [(70, 0.01), (603, 0.3), (300, 1000)])
def test_a_dense_solve_without_proof_finds_the_same_optimum(rng, solve, n, radius):
    """Lanczos's method suffices at the small radii, and hands over at the large one."""
    M, b = rng.standard_normal((n, n)), rng.standard_normal(n) / n**0.5
    A = (M + M.T) / (2 * n) ** 0.5
    best, proved = solve(A, b, radius, certify=False), check(solve, A, b, radius)
    assert best.converged and not best.certified
    assert best.value == pytest.approx(proved.value, rel=1e-12)
    assert_allclose(best.x, proved.x, rtol=0, atol=1e-8 * radius)


@pytest.mark.parametrize("n", [24, 100])
def test_eigenvectors_of_entries_that_span_the_whole_range(rng, n):
    for _ in range(100):
        beside = np.diag(10 ** rng.uniform(-300, 0, n - 1), 1)
        A = beside + beside.T + np.diag(10 ** rng.uniform(-300, 0, n) * rng.choice([-1, 1], n))
        A /= abs(A).max()
        check(nr.minimize_on_sphere, A, rng.standard_normal(n), method="eigen")


def test_no_proof_means_no_certificate():
    A, b = np.diag([0.0, -20, 0]), [1, 0, -1]
    best = nr.minimize_on_sphere(A, b, method="lanczos", certify=False)
    assert best.converged and not best.certified and best.value == pytest.approx(-(2**0.5))


@every_function
@every_method
@pytest.mark.parametrize("kind", ["dense", "sparse", "operator"])
@pytest.mark.parametrize("limit", [0, 1])
def test_the_iteration_limit_returns_a_feasible_point(rng, solve, method, kind, limit):
    A, b = rotated(rng, rng.uniform(-1, 1, 70), rng.standard_normal(70))
    with pytest.warns(nr.ConvergenceWarning):
        best = solve(KINDS[kind](A), b, 9, method=method, max_iter=limit)
    assert best.status is nr.Status.MAX_ITER and not best.certified and best.iterations == limit
    assert np.linalg.norm(best.x) <= 9 * (1 + 1e-14)
    assert best.value == pytest.approx(0.5 * best.x @ A @ best.x + b @ best.x)


@pytest.mark.parametrize("kind", ["dense", "sparse", "operator"])
@pytest.mark.parametrize("n", [3, 20])
def test_radii_broadcast_and_span_the_range_of_floats(rng, kind, n):
    A, b = rotated(rng, rng.uniform(1, 2, n), rng.standard_normal(n))
    best = nr.trust_region(KINDS[kind](A), [[b], [-b]], [0, 1e-200, 1e200])
    newton = -np.linalg.solve(A, b)
    assert best.x.shape == (2, 3, n) and best.certified.all() and not best.x[:, 0].any()
    assert_allclose(best.x[0, 1] * 1e200, -b / np.linalg.norm(b))
    assert_allclose(best.x[0, 2], newton, atol=1e-9)
    assert_allclose(best.value[0], [0, -1e-200 * np.linalg.norm(b), 0.5 * b @ newton])
    assert best.multiplier[0, 1] == pytest.approx(1e200 * np.linalg.norm(b))


def test_products_are_counted_and_exceptions_pass_unchanged(rng):
    A, b = rotated(rng, rng.uniform(-1, 2, 50), rng.standard_normal(50))
    seen, fault = [], KeyError("mine")

    def product(v):
        seen.append(v)
        if len(seen) == 5 and fault:
            raise fault
        return A @ v

    with pytest.raises(KeyError) as caught:
        nr.trust_region(product, b)
    assert caught.value is fault
    seen, fault = [], None
    assert nr.trust_region(product, b).matvecs == len(seen)


SKEW = np.array([[1.0, 2], [0, 1]])


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (SKEW, {}, r"A must be symmetric, but entry \[0, 1\] is 2.0"),
        ([np.eye(2), SKEW], {}, r"A at index \[1\] must be symmetric"),
        (scipy.sparse.csr_array(SKEW), {}, "A must be symmetric"),
        (aslinearoperator(SKEW), {}, "A must be symmetric"),
        (scipy.sparse.diags_array([1, np.nan]), {}, r"A\[1, 1\] is NaN"),
        (np.ones((2, 3)), {}, "A must be square"),
        (np.eye(3), {}, "b must have length 3"),
        (lambda v: v * np.nan, {}, "A must return finite values"),
        (lambda v: v[:1], {}, r"A must return shape \(2,\)"),
        (np.eye(2), {"radius": [1, -1]}, r"radius at index \[1\] must not be negative"),
        (np.eye(2), {"metric": np.ones((2, 2))}, "metric must be positive definite"),
        (np.eye(2), {"metric": SKEW}, "metric must be symmetric"),
        (np.eye(2), {"metric": np.eye(3)}, "metric must be 2×2"),
        (scipy.sparse.eye_array(2), {"metric": [1, -1]}, "metric must be positive definite"),
        (np.eye(2), {"metric": aslinearoperator(np.eye(2))}, "not an operator"),
        (np.eye(2), {"tol": 0}, "tol must be positive"),
        (np.eye(2), {"acceleration": "fast"}, "acceleration must be one of"),
    ],
)
def test_bad_input_is_named(A, options, message):
    with pytest.raises(ValueError, match=message):
        nr.trust_region(A, [1, 1], **options)


def test_asymmetry_within_the_rounding_of_float32_is_accepted():
    A = np.array([[1, 0.5], [0.5000001, 1]], np.float32)
    assert nr.trust_region(A, [1, 1]).certified
    assert nr.trust_region(scipy.sparse.csr_array(A), [1, 1]).certified
    with pytest.raises(ValueError, match="symmetric"):
        nr.trust_region(A.astype(float), [1, 1])


@given(st.data(), st.integers(1, 12), st.sampled_from(FUNCTIONS), st.sampled_from(METHODS[:3]))
def test_small_integer_problems_with_ties(data, n, solve, method):
    A = data.draw(arrays(float, (n, n), elements=st.integers(-2, 2)))
    b = data.draw(arrays(float, n, elements=st.integers(-1, 1)))
    check(solve, A + A.T, b, data.draw(st.sampled_from([0.5, 1, 4])), method=method)


def test_a_radius_beside_which_the_gradient_would_underflow():
    b = np.full(2, 1e-250)
    np.testing.assert_allclose(nr.trust_region(np.eye(2), b, 1e100).x, -b)
    np.testing.assert_allclose(nr.trust_region(np.diag([1, -1]), b, 1e100).value, -0.5e200)
