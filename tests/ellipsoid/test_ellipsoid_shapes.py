"""Constructing, indexing and checking ellipsoids."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import nearpoint as nr
from nearpoint import Ellipsoid
from reference.ellipsoid import generators


def covariance(ellipsoids):
    return generators(ellipsoids) @ generators(ellipsoids).swapaxes(-1, -2)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9, 30])
@pytest.mark.parametrize("unit", [1, 1e-100, 1e100])
def test_every_form_describes_the_same_ellipsoids(rng, n, unit):
    center, M = unit * rng.standard_normal((11, n)), rng.standard_normal((11, n, n))
    cov = unit**2 * (M @ M.swapaxes(1, 2) + np.eye(n))
    P = np.linalg.inv(cov)
    b = -np.einsum("kij,kj->ki", 6 * P, center)
    for batch in [
        Ellipsoid.from_covariance(center, cov / 4, 2),
        Ellipsoid.from_precision(center, P),
        Ellipsoid.from_quadratic(6 * P, b, -0.5 * (b * center).sum(axis=1) - 3),
    ]:
        assert_allclose(batch.center / unit, center / unit, atol=1e-11)
        assert_allclose(covariance(batch) / unit**2, cov / unit**2, atol=1e-10)


def test_degenerate_forms():
    segment = Ellipsoid.from_covariance([0, 0, 0], np.outer([0.1, 0.2, 0.2], [0.1, 0.2, 0.2]))
    assert_allclose(np.sort(segment.semi_axes), [0, 0, 0.3], atol=0)
    point = Ellipsoid.from_quadratic(scipy.sparse.eye_array(2), [-3, -4], 12.5)
    assert point.center.tolist() == [3, 4] and not point.semi_axes.any()
    assert_allclose(Ellipsoid.from_precision([0, 0], np.diag([1, 1e-20])).semi_axes, [1, 1e10])


def test_rotations_from_scipy_and_in_float32():
    turns = Rotation.random(50, rng=0)
    exact = Ellipsoid.from_axes([0, 0, 0], [1, 2, 3], turns)
    assert_array_equal(exact.rotation, turns.as_matrix())
    R = Ellipsoid.from_axes([0, 0, 0], [1, 2, 3], turns.as_matrix().astype(np.float32)).rotation
    assert abs(R @ R.swapaxes(1, 2) - np.eye(3)).max() < 1e-14
    assert_allclose(R, exact.rotation, atol=1e-6)


@pytest.mark.parametrize(
    "key", [1, -1, (1, 2), slice(None, None, -2), (..., 0), (None, [0, 0, 3]), np.eye(4, 3) > 0]
)
def test_batches_index_like_arrays(rng, key):
    center = rng.random((4, 3, 2))
    batch = Ellipsoid.from_axes(center, [1, 2])
    assert len(batch) == len(list(batch)) == 4 and batch.shape == (4, 3)
    assert_array_equal(batch[key].center[..., 0], center[..., 0][key])
    assert nr.distance(batch[:, :1], batch[0]).distance.shape == (4, 3)


def test_missing_ellipsoids_are_skipped_or_refused():
    batch = Ellipsoid.from_covariance(
        [[0, 0], [np.nan, 0], [1, 0]], np.eye(2), nan_policy="propagate"
    )
    batch = pickle.loads(pickle.dumps(batch))
    assert nr.distance(batch, [5, 0], nan_policy="propagate").status.tolist() == [0, 4, 0]
    assert nr.close_pairs(batch, nan_policy="propagate").tolist() == [[0, 2]]
    with pytest.raises(ValueError, match=r"first\[1\] is NaN"):
        nr.intersects(batch, [5, 0])


DISC, SADDLE = Ellipsoid.from_axes([0, 0], [1, 1]), np.diag([1, -1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ellipsoid.from_axes([0, 0], [[1, 1], [1, -2]]), r"semi_axes at index \[1\].*-2"),
        (lambda: Ellipsoid.from_axes([0, 0], [1, 1, 1]), "semi_axes must have length 2"),
        (
            lambda: Ellipsoid.from_axes([0, 0], [1, 1], [np.eye(2), 1.0001 * np.eye(2)]),
            r"\[1\].*orth",
        ),
        (lambda: Ellipsoid.from_axes([], []), "at least one coordinate"),
        (
            lambda: Ellipsoid.from_covariance([0, 0], [np.eye(2), SADDLE]),
            r"cov at index \[1\].*semi",
        ),
        (lambda: Ellipsoid.from_covariance([0, 0], np.eye(2), -1), "scale must not be negative"),
        (lambda: Ellipsoid.from_precision([0, 0], np.ones((2, 2))), "P must be positive definite"),
        (lambda: Ellipsoid.from_precision([0, 0], np.eye(3)), "P must be 2×2"),
        (
            lambda: Ellipsoid.from_quadratic(np.eye(2), [1, 0], [0, 1]),
            r"alpha at index \[1\].*empty",
        ),
        (lambda: nr.distance(DISC, Ellipsoid.from_axes([0], [1])), "second has dimension 1"),
        (lambda: nr.distance(DISC, [1, 2, 3]), "second has dimension 3"),
        (lambda: nr.close_pairs(DISC), "batch with one axis"),
        (lambda: nr.close_pairs(DISC[None], -1), "within must not be negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_bare_matrix_is_not_an_ellipsoid():
    for call in lambda: Ellipsoid([0, 0], np.eye(2)), lambda: nr.distance([0, 0], DISC):
        with pytest.raises(TypeError, match="Ellipsoid"):
            call()
