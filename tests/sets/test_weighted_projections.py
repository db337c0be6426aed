"""Weighted projections onto sets of vectors, for any spread of the weights and any distance."""

from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment, nnls
from scipy.sparse import block_diag, csr_array

import nearpoint as nr

CASES = [
    "l1", "simplex", "halfspace", "hyperplane", "affine", "polyhedron", "monotone", "l1 box",
    "l1 hyperplane", "l1 box hyperplane", "l1 box halfspace", "l1 box simplex", "l1 monotone",
    "l1 box hyperplane sectors", "l1 polyhedron", "box hyperplane", "box halfspace", "box simplex",
    "simplex halfspace", "simplex hyperplane", "halfspace hyperplane", "box polyhedron",
    "box affine", "box sectors", "simplex sectors", "simplex monotone", "box monotone",
    "box halfspace hyperplane", "box ball", "simplex ball", "hyperplane ball", "box sectors ball",
    "l1 box hyperplane ball", "simplex ellipsoid", "box ellipsoid", "polyhedron ellipsoid",
    "simplex sectors ellipsoid", "l1 box hyperplane ellipsoid",
]  # fmt: skip


class Region:
    """A random intersection, with its constraints as Gy ≤ h, Σ|y| ≤ r and ‖My − b‖ ≤ 1."""

    def __init__(self, rng, case, n):
        inside = np.sort(rng.dirichlet(np.full(n, 3)))
        self.G, self.h, self.radius, self.M = np.zeros((0, n)), np.zeros(0), np.inf, None
        sets = [self.member(rng, name, inside) for name in case.split()]
        self.set = nr.Intersection(*sets) if len(sets) > 1 else sets[0]

    def rows(self, A, lower, upper):
        G = np.vstack([self.G, A, -A])
        h = np.r_[self.h, np.broadcast_to(upper, len(A)), -np.broadcast_to(lower, len(A))]
        self.G, self.h = G[h < np.inf], h[h < np.inf]
        return A, lower, upper

    def member(self, rng, name, inside):
        n = len(inside)
        A = rng.standard_normal((n // 2 + 1, n))
        b, room = A @ inside, rng.uniform(0.1, 1, (2, n))
        match name:
            case "l1":
                self.radius = 1.5
                return nr.L1Ball(self.radius)
            case "box":
                return nr.Box(
                    *self.rows(np.eye(n), inside - 3 * room[0] / n, inside + room[1] / n)[1:]
                )
            case "simplex":
                self.rows(np.eye(n), 0, np.inf)
                self.rows(np.ones((1, n)), 1, 1)
                return nr.Simplex()
            case "monotone":
                self.rows(np.diff(np.eye(n), axis=0), 0, np.inf)
                return nr.Monotone()
            case "halfspace":
                return nr.Halfspace(A[0], self.rows(A[:1], -np.inf, b[0] + 0.1)[2])
            case "hyperplane":
                return nr.Hyperplane(A[0], self.rows(A[:1], b[0], b[0])[2])
            case "affine":
                return nr.Affine(*self.rows(A[1:], b[1:], b[1:])[:2])
            case "polyhedron":
                return nr.Polyhedron(*self.rows(A, b - 0.2, b + 0.1))
            case "sectors":
                A = np.array([np.arange(n) % 2, np.arange(n) < n / 2, np.ones(n)], float)
                return nr.Polyhedron(*self.rows(A, A @ inside - 0.1, A @ inside + 0.1))
        center = inside + 0.2 * rng.standard_normal(n) / n
        M = np.eye(n) if name == "ball" else np.vstack([A[:2], np.diag(room[0])])
        self.M = M / (2 * np.linalg.norm(M @ (inside - center)))
        self.b = self.M @ center
        if name == "ball":
            return nr.Ball(center, 1 / self.M[0, 0])
        return nr.Ellipsoid.from_precision(center, self.M.T @ self.M)

    def violation(self, y):
        rows = (self.G @ y - self.h) / np.linalg.norm(self.G, axis=1)
        curved = 0 if self.M is None else np.linalg.norm(self.M @ y - self.b) - 1
        return max(rows.max(initial=0), abs(y).sum() - self.radius, curved) / max(abs(y).max(), 1)

    def optimality(self, y, descent):
        """The distance of the negative gradient from the normal cone at y."""
        normals = [np.zeros(len(y)), *self.G[self.G @ y - self.h > -1e-9 * max(abs(y).max(), 1)]]
        if self.M is not None and np.linalg.norm(self.M @ y - self.b) > 1 - 1e-9:
            normals.append(self.M.T @ (self.M @ y - self.b))
        N = np.transpose(normals)
        if abs(y).sum() > self.radius - 1e-9:
            # At a zero of y the normal's entry is −μ + s, with s + t = 2μ and s, t ≥ 0.
            zeros = abs(y) < 1e-12
            k, signs = zeros.sum(), np.where(zeros, -1, np.sign(y))
            top = np.c_[N, signs, np.eye(len(y))[:, zeros], np.zeros((len(y), k))]
            N = np.r_[top, np.c_[np.zeros((k, N.shape[1])), np.full(k, -2), np.eye(k), np.eye(k)]]
            descent = np.r_[descent, np.zeros(k)]
        return nnls(N, descent, maxiter=10_000)[1]


def points(rng, count, n):
    return rng.standard_normal((count, n)) * 10 ** rng.uniform(-2, 2, (count, 1)) + 1 / n


@pytest.mark.parametrize("n", [4, 60])
@pytest.mark.parametrize("case", CASES)
def test_projections_meet_the_optimality_conditions(rng, case, n):
    region, x = Region(rng, case, n), points(rng, 8, n)
    for weights in None, 10 ** rng.uniform(0, 4, x.shape):
        y = region.set.project(x, weights=weights)
        w = np.ones_like(x) if weights is None else weights
        for nearest, descent, terms in zip(y, w * (x - y), w * (abs(x) + abs(y)), strict=True):
            assert region.violation(nearest) < 1e-12
            assert region.optimality(nearest, descent) < 1e-11 * np.linalg.norm(terms)


@pytest.mark.parametrize("decades", [8, 16, 30, 100])
@pytest.mark.parametrize("case", CASES)
def test_any_weights_give_a_point_of_the_set(rng, case, decades):
    for n in 3, 6, 30:
        region, x = Region(rng, case, n), points(rng, 16, n)
        x[::4] *= 1e10
        w = 10 ** (decades * np.r_[rng.random((8, n)), rng.integers(0, 2, (8, n))] * 0.999)
        y = region.set.project(x, weights=w)
        assert region.set.contains(y).all()
        assert max(map(region.violation, y)) < 1e-10


def exact_projection(G, h, x, w):
    """Tries every active set in rational arithmetic, until one meets the optimality conditions."""
    G, h, x, w = (np.vectorize(Fraction, otypes=[object])(each) for each in (G, h, x, w))
    for active in (list(c) for k in range(len(x) + 1) for c in combinations(range(len(h)), k)):
        T = np.c_[G[active] / w @ G[active].T, G[active] @ x - h[active]]
        for i in range(len(T)):
            if T[i, i] == 0:
                break
            row = T[i] / T[i, i]
            T -= np.outer(T[:, i], row)
            T[i] = row
        else:
            y = x - T[:, -1] @ G[active] / w
            if (T[:, -1] >= 0).all() and (G @ y <= h).all():
                return y.astype(float)
    raise AssertionError("the polyhedron is empty")


@pytest.mark.parametrize("case", ["box polyhedron", "box sectors", "l1 box", "l1 polyhedron"])
def test_light_entries_are_as_exact_as_heavy_ones(rng, case):
    for decades in 12, 20, 40, 99:
        region, x, w = Region(rng, case, 3), points(rng, 1, 3)[0], 10 ** (decades * rng.random(3))
        G, h = region.G, region.h
        if region.radius < np.inf:
            G, h = np.r_[G, list(product([-1.0, 1.0], repeat=3))], np.r_[h, [region.radius] * 8]
        assert_allclose(region.set.project(x, weights=w), exact_projection(G, h, x, w), atol=1e-12)


def test_rows_that_the_weights_make_parallel():
    region = nr.Box(0, 5) & nr.Polyhedron([[-1, 1], [1, 1]], -np.inf, [2, 4])
    for heavy in 1e16, 1e30, 1e99:
        assert_allclose(region.project([0, 8], weights=[1, heavy]), [1, 3], rtol=1e-15)


@pytest.mark.parametrize("case", [case for case in CASES if "box" in case or "simplex" in case])
def test_a_minimiser_projects_from_its_last_answer(rng, case):
    region, c, A = Region(rng, case, 40), rng.standard_normal(40), rng.standard_normal((60, 40))
    for H in np.zeros((40, 40)), A.T @ A:
        found = nr.minimize(
            lambda x, H=H: (x @ (H @ x / 2 + c), H @ x + c), 0 * c, region.set, jac=True
        )
        assert found.converged and region.violation(found.x) < 1e-12
        assert region.optimality(found.x, -H @ found.x - c) < 1e-6 * np.linalg.norm(c)


def test_independent_blocks_take_any_weights(rng):
    region, x, w = (
        Region(rng, "box sectors", 4),
        points(rng, 200, 4),
        10 ** rng.uniform(0, 40, (200, 4)),
    )
    blocks = nr.Polyhedron(block_diag([csr_array(region.G)] * 200), -np.inf, np.tile(region.h, 200))
    y = blocks.project(x.ravel(), weights=w.ravel())
    assert_allclose(y.reshape(x.shape), region.set.project(x, weights=w), atol=1e-13)


@pytest.mark.parametrize("decades", [0, 6, 40])
def test_degenerate_vertices(rng, decades):
    """Scores far apart project to permutation matrices, where 8 entries meet 16 equalities."""
    margins = np.r_[np.kron(np.eye(8), np.ones(8)), np.kron(np.ones(8), np.eye(8))]
    region, w = nr.Affine(margins, 1) & nr.Box(0, 1), 10 ** (decades * rng.random(64))
    scores = rng.standard_normal((8, 8))
    y = region.project(1e6 * scores.ravel() * w.max() / w, weights=w)
    assert_allclose(y.reshape(8, 8), np.eye(8)[linear_sum_assignment(-scores)[1]], atol=1e-13)


@pytest.mark.parametrize(
    "region",
    [
        nr.L1Ball(1) & nr.Box(0.3, 1),
        nr.L1Ball(1) & nr.Box(-1, 1) & nr.Hyperplane(np.ones(4), 1.1),
        nr.L1Ball(1) & nr.Polyhedron([[1, 1, 0, 0], [0, 0, 1, -1]], 0.6, 2),
        nr.Simplex() & nr.Ball(1, 1),
        nr.Simplex() & nr.Ellipsoid.from_axes(np.ones(4), [1, 1, 0.5, 0.1]),
    ],
    ids=repr,
)
def test_empty_sets_are_found_under_any_weights(region):
    for weights in None, [1, 1e3, 1e-30, 1e30]:
        with pytest.raises(ValueError, match="empty"):
            region.project([1, -2, 3, 0], weights=weights)


@pytest.mark.parametrize("decades", [0, 6, 40])
def test_more_rows_than_unknowns_meet_at_the_answer(rng, decades):
    for n in 3, 6, 12:
        A, w = rng.standard_normal((2 * n, n)), 10 ** (decades * rng.random((8, n)))
        region = nr.Polyhedron(A, 0, np.inf) & nr.L1Ball(1)
        y = region.project(-rng.random((8, 2 * n)) @ A * w.min() / w, weights=w)
        assert region.contains(y).all()
        assert_allclose(y, 0, atol=1e-13)


@pytest.mark.parametrize("case", ["l1 box hyperplane sectors", "simplex ellipsoid", "simplex ball"])
def test_the_items_of_a_batch_do_not_depend_on_each_other(rng, case):
    region, x = Region(rng, case, 80), points(rng, 12, 80)
    assert_array_equal(region.set.project(x), region.set.project(x[::-1])[::-1])
