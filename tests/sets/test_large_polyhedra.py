"""Polyhedra that are projected on a sparse factorisation, and those within an ellipsoid."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sparse
from numpy.testing import assert_allclose

import nearpoint as nr
from scaling import quietly

KINDS = ["plain", "redundant", "dependent", "vertex", "dense row", "dense column", "uneven"]


def polyhedron(kind, rng, m=350, n=300):
    C = sparse.random_array(
        (m, n), density=4 / n, rng=rng, data_sampler=rng.standard_normal
    ).tolil()
    if kind == "dense row":
        C[0] = rng.standard_normal(n)
    if kind == "dense column":
        C[:, 0] = rng.standard_normal((m, 1))
    if kind in ("redundant", "dependent"):
        C[100:150] = C[:50] + C[50:100] if kind == "dependent" else C[:50]
    C = sparse.vstack([C, sparse.eye_array(n)], "csr")
    inside = C @ rng.standard_normal(n)
    room = rng.random((2, m + n)) * np.where(rng.random((2, m + n)) < 0.3, np.inf, 1)
    room[:, : 150 if kind == "dependent" else 20] = 0
    if kind == "vertex":
        room[0] = 0
    return C, inside - room[0], inside + room[1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_against_the_dense_method(kind, seed):
    rng = np.random.default_rng(seed)
    C, lower, upper = polyhedron(kind, rng)
    point = 10 ** (seed - 1) * rng.standard_normal(C.shape[1])
    scales = 10 ** rng.uniform(-6, 6, len(lower)) if kind == "uneven" else np.ones(len(lower))
    # Padding puts it beyond the size at which the dense method could come to the rescue.
    chain = sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(3000, 3001), format="csr")
    link = sparse.csr_array(([1.0], ([0], [0])), (3000, C.shape[1]))
    rows = sparse.block_array([[C * scales[:, None], None], [link, chain]])
    wide = np.full(3000, 1e3)
    region = nr.Polyhedron(rows, np.append(lower * scales, -wide), np.append(upper * scales, wide))
    x = region.project(np.pad(point, (0, 3001)))[: len(point)]
    dense = nr.bvls(
        np.eye(len(x)), point, -np.inf, np.inf, subject_to=nr.Polyhedron(C, lower, upper)
    )
    assert_allclose(x, dense.x, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS[:-1])
@pytest.mark.parametrize("gap", [1, 1e-5])
def test_an_empty_polyhedron_is_proved_so(kind, gap):
    rng = np.random.default_rng(0)
    C, lower, upper = polyhedron(kind, rng, 900, 800)
    picked = np.flatnonzero(np.isfinite(upper))[5:200:40]
    rows = sparse.vstack([C, sparse.csr_array(C[picked].sum(axis=0)[None])])
    region = nr.Polyhedron(
        rows, np.append(lower, upper[picked].sum() + gap), np.append(upper, np.inf)
    )
    with pytest.raises(ValueError, match="empty"):
        region.project(np.zeros(800))


@pytest.mark.parametrize("size", [1e-100, 1, 1e100])
def test_isotonic_regression_as_rows(size):
    n = 5000
    point = np.linspace(0, 1, n) + np.random.default_rng(1).standard_normal(n)
    rows = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
    x = (nr.Polyhedron(rows, 0, np.inf) & nr.Box(0.1 * size, np.inf)).project(point * size)
    assert_allclose(x / size, scipy.optimize.isotonic_regression(point).x.clip(0.1), atol=1e-11)
    assert x.min() == 0.1 * size


def test_doubly_stochastic_matrices():
    n = 150
    ones = np.ones((1, n))
    rows = sparse.vstack(
        [sparse.kron(sparse.eye_array(n), ones), sparse.kron(ones, sparse.eye_array(n))]
    )
    point = np.random.default_rng(2).standard_normal(n * n)
    x = (nr.Affine(rows, 1) & nr.Box(0, np.inf)).project(point)
    assert x.min() == 0 and abs(rows @ x - 1).max() < 1e-13
    pull = (point - x).reshape(n, n)
    assert pull[scipy.optimize.linear_sum_assignment(-pull)].sum() == pytest.approx(
        pull.ravel() @ x, rel=1e-12
    )
    with pytest.raises(ValueError, match="inconsistent"):
        nr.Affine(rows, np.repeat([1, 1.001], n))


@pytest.mark.parametrize(
    "name", ["aug2dcqp", "aug3dc", "cont050", "liswet1", "liswet5", "powell20", "yao"]
)
def test_maros_and_meszaros(dataset, name):
    data = dataset(f"poly_{name}")
    rows = sparse.csr_array((data["data"], data["indices"], data["indptr"]), data["shape"])
    x = nr.Polyhedron(rows, data["lower"], data["upper"]).project(data["point"])
    assert (
        np.maximum(data["lower"] - rows @ x, rows @ x - data["upper"]).max() <= 1e-13 * abs(x).max()
    )
    assert np.linalg.norm(x - data["point"]) == pytest.approx(data["ref_distance"], rel=1e-6)


def test_planes_that_are_nearly_parallel():
    both = nr.Hyperplane([1, 0], 0) & nr.Hyperplane([1, 1e-9], 1)
    assert_allclose(both.project([0, 0]), [0, 1e9], atol=1e-6)


def test_the_best_return_at_a_given_risk():
    v = np.array([0.02, 0.05, 0.1, 0.2, 0.5])
    risk = nr.Ellipsoid.from_precision(
        np.zeros(5), np.outer(v, v) * (0.3 + 0.7 * np.eye(5)) / 0.02**2
    )
    found = nr.minimize(
        lambda x: (-0.3 * v @ x, -0.3 * v), np.full(5, 0.2), nr.Simplex() & risk, jac=True
    )
    assert_allclose(found.x, np.array([21, 2, 0, 0, 0]) / 23, atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_a_polyhedron_within_an_ellipsoid(seed):
    rng = np.random.default_rng(seed)
    center, axes = rng.standard_normal(6), 10 ** rng.uniform(-1, 1, 6)
    C = rng.standard_normal((5, 6))
    upper = C @ center + rng.random(5)
    point = 10 ** (seed % 4 - 1) * rng.standard_normal(6)
    x = (nr.Polyhedron(C, -np.inf, upper) & nr.Ellipsoid.from_axes(center, axes)).project(point)
    y = cp.Variable(6)
    within = [C @ y <= upper, cp.norm(cp.multiply(1 / axes, y - center)) <= 1]
    least = cp.Problem(cp.Minimize(cp.norm(y - point)), within).solve("CLARABEL")
    assert np.linalg.norm((x - center) / axes) <= 1 + 1e-12 and (C @ x - upper).max() <= 1e-12
    assert np.linalg.norm(x - point) == pytest.approx(least, rel=1e-7)
    with pytest.raises(ValueError, match="empty"):
        (nr.Box(center + 1.01 * axes, np.inf) & nr.Ellipsoid.from_axes(center, axes)).project(point)


def test_a_progress_bar_counts_the_iterations_of_a_large_projection(rng, monkeypatch):
    n, seen = 60_000, []
    steps = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(n - 1, n))
    monkeypatch.setattr("tqdm.auto.tqdm.update", lambda bar, step: seen.append(step))
    nr.Polyhedron(steps, -0.1, 0.1).project(rng.standard_normal(n), progress=True)
    assert max(seen) > 1


def through_one_point(rng, n, spread):
    """Banded rows that are all tight at one point, so that the set has no interior."""
    m = 2 * n
    rows = np.repeat(np.arange(m), 3)
    columns = (rows * n // m + rng.integers(-20, 20, 3 * m)) % n
    entries = rng.standard_normal(3 * m) * spread ** rng.uniform(-0.5, 0.5, 3 * m)
    C = sparse.csr_array((entries, (rows, columns)), (m, n))
    inside = rng.standard_normal(n)
    upper = C @ inside
    return C, np.where(rng.random(m) < 0.3, upper, -np.inf), upper, inside


def test_nearly_dependent_rows_do_not_make_a_set_empty():
    solved = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        C, lower, upper, inside = through_one_point(rng, 60, 1e6)
        point = inside + rng.standard_normal(60)
        x, converged = quietly(nr.Polyhedron(C, lower, upper).project, point)
        if converged:
            solved += 1
            violations = np.maximum(lower - C @ x, C @ x - upper)
            assert np.all(violations <= 1e-8 * sparse.linalg.norm(C, axis=1))
    assert solved >= 90


@pytest.mark.parametrize("seed", [36, 69])
def test_dykstra_ends_where_a_members_rounding_stops_it(seed):
    rng = np.random.default_rng(seed)
    C, lower, upper, inside = through_one_point(rng, 60, 1e6)
    point = inside + rng.standard_normal(60)
    found, _ = quietly(nr.dykstra, point, [nr.Polyhedron(C, lower, upper)], max_iter=3000)
    assert found.status in (nr.Status.CONVERGED, nr.Status.STALLED)
    assert found.iterations < 3000
    assert found.distance <= np.linalg.norm(point - inside) * (1 + 1e-6)


def on_a_sparse_factorisation(C, lower, upper, point):
    identity = sparse.eye_array(len(point))
    rows = nr.Polyhedron(C, lower, upper)
    return nr.bvls(identity, point, -np.inf, np.inf, subject_to=rows, max_iter=400)


@pytest.mark.parametrize("seed", range(8))
def test_a_large_set_without_interior(seed):
    rng = np.random.default_rng(seed)
    C, lower, upper, inside = through_one_point(rng, 400, 100)
    C = sparse.vstack([C, sparse.eye_array(400)], "csr")
    lower = np.r_[lower, np.minimum(inside, 0)]
    upper = np.r_[upper, np.full(400, np.inf)]
    point = inside + rng.standard_normal(400)
    fit = on_a_sparse_factorisation(C, lower, upper, point)
    assert fit.status == nr.Status.CONVERGED
    assert np.maximum(lower - C @ fit.x, C @ fit.x - upper).max() <= 1e-11
    terms = 1 + abs(fit.multipliers) @ abs(C)
    assert np.all(abs(2 * (fit.x - point) + fit.multipliers @ C) <= 1e-10 * terms)
    assert fit.multipliers[np.isinf(lower)].min() >= 0


@pytest.mark.parametrize("seed", range(8))
def test_one_row_that_contradicts_a_large_set_without_interior(seed):
    rng = np.random.default_rng(seed)
    C, lower, upper, inside = through_one_point(rng, 400, 100)
    shares = rng.random(800) * (rng.random(800) < 0.02)
    C = sparse.vstack([C, sparse.csr_array([shares @ C])], "csr")
    lower = np.r_[lower, shares @ upper + 0.1]
    upper = np.r_[upper, np.inf]
    with pytest.warns(nr.ConvergenceWarning):
        fit = on_a_sparse_factorisation(C, lower, upper, inside + rng.standard_normal(400))
    assert fit.status == nr.Status.INFEASIBLE


@pytest.mark.parametrize("huge", [0, 1e12])
def test_rows_whose_factor_would_fill_in(rng, huge):
    """The answer and its multipliers are planted. A huge entry beside it must hide nothing."""
    m, n = 6000, 12000
    A = scipy.sparse.random_array((m, n), density=8 / n, rng=rng, data_sampler=rng.standard_normal)
    x, multipliers = rng.standard_normal(n), rng.random(m) * (rng.random(m) < 0.5)
    upper = A @ x + (multipliers == 0) * rng.random(m)
    region = nr.Polyhedron(scipy.sparse.block_diag([A, [[1]]]), -np.inf, np.append(upper, 0))
    assert_allclose(region.project(np.append(x + multipliers @ A, huge))[:n], x, atol=1e-9)
