"""Polyhedra with a dense matrix, whose projections are planted."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr

SHAPES = [(6, 9), (25, 12), (60, 200), (200, 500), (700, 130)]
KINDS = ["plain", "few active", "equalities", "repeated", "uneven", "bounds", "idle", "two groups"]


def planted(kind, m, n, rng):
    """The rows and their limits, a point, and its projection."""
    C = rng.standard_normal((m, n))
    if kind == "repeated":
        C[1::2] = C[::2][: m // 2]
    if kind == "uneven":
        C *= np.geomspace(1e-100, 1e100, m)[:, None]
    if kind == "bounds":
        C[:4] = -2 * np.eye(n)[:4]
    if kind == "idle":
        C[0] = 0
    if kind == "two groups":
        C[: m // 2, : n // 2] = C[m // 2 :, n // 2 :] = 0
    x, norms = rng.standard_normal(n), np.linalg.norm(C, axis=1)
    sides = np.zeros(m)
    count = 2 if kind == "few active" else min(m, n) // 2
    sides[rng.choice(m, count, replace=False)] = rng.choice([-1, 1], count)
    room = rng.choice([0.5, 2, np.inf], (2, m)) * np.where(norms > 0, norms, 1)
    lower, upper = C @ x - np.where(sides < 0, 0, room[0]), C @ x + np.where(sides > 0, 0, room[1])
    if kind == "equalities":
        lower[:3] = upper[:3] = C[:3] @ x
    multipliers = sides * rng.uniform(0.1, 1, m) / np.where(norms > 0, norms, 1)
    return C, lower, upper, x + multipliers @ C, x


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_a_planted_projection_is_found(kind, m, n, rng):
    C, lower, upper, point, expected = planted(kind, m, n, rng)
    for given in C, np.asfortranarray(C), scipy.sparse.csr_array(C):
        region = nr.Polyhedron(given, lower, upper)
        found = region.project(point)
        assert_allclose(found, expected, atol=1e-12)
        assert region.contains(found) and not region.contains(point)


def test_a_large_dense_polyhedron_serves_every_use(rng):
    C, lower, upper, point, expected = planted("plain", 200, 400, rng)
    region = pickle.loads(pickle.dumps(nr.Polyhedron(C, lower, upper)))
    assert_array_equal(region.project([point, expected, point])[2], region.project(point))
    fit = nr.bvls(np.eye(400), point, subject_to=region)
    assert_allclose(fit.x, expected, atol=1e-12)
    assert_allclose(fit.multipliers @ C, 2 * (point - expected), atol=1e-11)
    assert_allclose((region & nr.Box(-9, 9)).project(point), expected, atol=1e-11)


def test_a_large_dense_polyhedron_can_be_empty(rng):
    C = rng.standard_normal((200, 400))
    C[-1] = -C[:-1].sum(axis=0)
    with pytest.raises(ValueError, match="empty"):
        nr.Polyhedron(C, -np.inf, -1).project(rng.standard_normal(400))


def test_an_entry_that_is_not_finite_is_named():
    C = np.ones((300, 300))
    C[7, 250] = np.inf
    with pytest.raises(ValueError, match=r"7, 250"):
        nr.Polyhedron(C, 0, 1)
