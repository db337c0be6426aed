"""Ellipsoids with axes, or points with entries, of very different sizes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr
from reference import ellipsoid as reference
from reference import precise
from scaling import spiked, spread

pytestmark = pytest.mark.simd


@pytest.mark.soak
def test_nearest_points_match_high_precision(draws):
    for rng in draws(60):
        n = rng.integers(2, 6)
        semi_axes = spread(rng, n) * (rng.random(n) < 0.9)
        x = spiked(rng, 3 * rng.standard_normal(n), rng.choice([12, 40]))
        shape, expected = (
            nr.Ellipsoid.from_axes(np.zeros(n), semi_axes),
            precise.onto_ellipsoid(x, semi_axes),
        )
        batch = nr.Ellipsoid.from_axes(np.zeros((2, n)), semi_axes)
        for y in shape.project(x), batch.project(x)[1], nr.distance(shape, x).x:
            assert_allclose(y, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.soak
def test_a_long_axis_does_not_hide_a_gap(draws):
    """Across its long axis a needle is of ordinary size, and so is the error of its distance."""
    for rng in draws(60):
        n = rng.choice([2, 3, 5])
        long, gap = 10 ** rng.uniform(0, 12), 10 ** rng.uniform(-2, 1)
        needle = nr.Ellipsoid.from_axes(np.zeros(n), np.append(long, rng.uniform(0.5, 2, n - 1)))
        axes, turn = rng.uniform(0.5, 2, n), np.linalg.qr(rng.standard_normal((n, n)))[0]
        normal = rng.standard_normal(n) * np.append(long**-2, np.ones(n - 1))
        normal /= np.linalg.norm(normal)
        center = reference.offset_for_gap(reference.generators(needle), turn * axes, normal, gap)
        other = nr.Ellipsoid.from_axes(center, axes, turn)
        for found in nr.distance(needle, other), nr.signed_distance(other, needle):
            assert found.distance == pytest.approx(gap, abs=1e-7) and not found.intersecting
        assert not nr.intersects(needle, other)


@pytest.mark.soak
def test_variances_may_span_any_range(draws):
    for rng in draws(30):
        n = rng.choice([2, 3, 6, 12])
        M, d = rng.standard_normal((n, 3 * n)), spread(rng, n)
        cov = M @ M.T * np.outer(d, d)
        for shape, sign in (
            (nr.Ellipsoid.from_covariance(0 * d, cov), 1),
            (nr.Ellipsoid.from_precision(0 * d, cov), -1),
        ):
            L = shape.rotation * shape.semi_axes**sign
            assert_allclose(L @ L.T / np.outer(d, d), M @ M.T, atol=1e-6 * n)


@pytest.mark.parametrize("long", [1e8, 1e12, 1e20])
@pytest.mark.parametrize("height", [1e12, 1e22, 1e40])
def test_a_point_far_above_a_long_flat_shape_falls_straight(long, height):
    shapes = nr.Ellipsoid.from_axes(np.zeros((2, 3)), [1, long, 0])
    assert_allclose(shapes.project([0.2, 1.75, height]), [[0.2, 1.75, 0]] * 2, rtol=1e-14)
    assert_allclose(nr.distance(shapes, [0.2, 1.75, height]).x, [[0.2, 1.75, 0]] * 2, rtol=1e-14)
