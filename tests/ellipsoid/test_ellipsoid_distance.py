"""Distances against pairs built around a known normal and gap, and against brute force."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from nearpoint import Ellipsoid
from reference import ellipsoid as reference

pytestmark = pytest.mark.simd


def rotations(rng, count, n):
    return np.linalg.qr(rng.standard_normal((count, n, n)))[0]


def shapes(rng, count, n, ratio, zeros=0.0):
    semi_axes = ratio ** -rng.random((count, n))
    semi_axes[::2, 0], semi_axes[::2, -1] = 1 / ratio, 1
    semi_axes[rng.random((count, n)) < zeros] = 0
    return Ellipsoid.from_axes(rng.standard_normal((count, n)), semi_axes, rotations(rng, count, n))


def moved(ellipsoids, center):
    return Ellipsoid.from_axes(center, ellipsoids.semi_axes, ellipsoids.rotation)


def placed(rng, first, second, gap):
    """`second` moved to lie `gap` from `first`. A third of the normals face a thin side."""
    normal = rng.standard_normal(first.center.shape)
    thinnest = np.take_along_axis(first.rotation, first.semi_axes.argmin(axis=1)[:, None, None], 2)
    normal[::3] = (thinnest[..., 0] + first.semi_axes.min(axis=1, keepdims=True) * normal)[::3]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    L1, L2 = reference.generators(first), reference.generators(second)
    return moved(second, first.center + reference.offset_for_gap(L1, L2, normal, gap))


def scene(first, second):
    apart = np.linalg.norm(second.center - first.center, axis=-1)
    return apart + first.semi_axes.max(axis=-1) + second.semi_axes.max(axis=-1)


def assert_holds(ellipsoids, points, slack):
    """Each point is within `slack` of its ellipsoid."""
    local = np.einsum("...ik,...i->...k", ellipsoids.rotation, points - ellipsoids.center)
    shrunk = np.maximum(abs(local) - slack[..., None], 0)
    assert (np.linalg.norm(shrunk / np.maximum(ellipsoids.semi_axes, 1e-100), axis=-1) <= 1).all()


def check(found, first, second, expected=None, tol=1e-12, signed=False):
    size = scene(first, second)
    slack = tol * size + 4e-15
    assert np.all(found.converged) and np.all(found.optimality <= tol)
    assert_holds(first, found.x, slack)
    assert_holds(second, found.y, slack)
    assert_allclose(np.linalg.norm(found.normal, axis=-1), 1, rtol=1e-14)
    width = reference.slab_width(first, second, found.normal)
    assert np.all(abs(found.lower_bound - (width if signed else np.maximum(width, 0))) <= slack)
    assert np.all(abs(found.distance - found.lower_bound) <= slack)
    assert np.all(abs(np.linalg.norm(found.y - found.x, axis=-1) - abs(found.distance)) <= slack)
    assert_array_equal(found.intersecting, found.distance <= 0)
    if expected is not None:
        assert np.all(abs(found.distance - expected) <= slack)


def assert_aligned(found):
    assert_allclose(
        found.y - found.x, np.asarray(found.distance)[..., None] * found.normal, atol=1e-10
    )


@pytest.mark.parametrize(("n", "count"), [(1, 20), (2, 600), (3, 600), (5, 150), (20, 9)])
@pytest.mark.parametrize(("ratio", "zeros"), [(1, 0), (30, 0), (1e3, 0), (1e6, 0), (10, 0.35)])
@pytest.mark.parametrize("gap", [2, 1e-3, 1e-9, 0])
def test_pairs_a_known_gap_apart(rng, n, count, ratio, zeros, gap):
    first = shapes(rng, count, n, ratio, zeros)
    second = placed(rng, first, shapes(rng, count, n, ratio, zeros), gap)
    found = nr.distance(first, second)
    check(found, first, second, gap)
    assert_aligned(found)
    check(
        nr.signed_distance(first, second),
        first,
        second,
        gap,
        tol=1e-12 if gap else 1e-9,
        signed=True,
    )
    assert not gap or not nr.intersects(first, second).any()


@pytest.mark.parametrize(("n", "count"), [(2, 400), (3, 400), (6, 30)])
@pytest.mark.parametrize("ratio", [3, 1e3])
def test_pairs_that_overlap_by_1e_minus_9(rng, n, count, ratio):
    first = shapes(rng, count, n, ratio)
    second = placed(rng, first, shapes(rng, count, n, ratio), -1e-9)
    assert nr.intersects(first, second).all()
    check(nr.distance(first, second), first, second, 0)
    assert_allclose(nr.signed_distance(first, second).distance, -1e-9, atol=1e-12)


@pytest.mark.parametrize(("n", "count"), [(1, 20), (2, 400), (3, 400), (5, 60), (18, 4)])
@pytest.mark.parametrize(("ratio", "zeros"), [(1, 0), (3, 0), (100, 0), (1e6, 0), (5, 0.3)])
@pytest.mark.parametrize("spread", [0, 1e-8, 0.2, 0.6])
def test_penetration_depth_is_global(rng, n, count, ratio, zeros, spread):
    first, second = shapes(rng, count, n, ratio, zeros), shapes(rng, count, n, ratio, zeros)
    second = moved(second, first.center + spread * rng.standard_normal((count, n)) / n**0.5)
    found = nr.signed_distance(first, second)
    check(found, first, second, tol=1e-9, signed=True)
    assert_aligned(found)
    directions = rng.standard_normal((300, 1, n))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    assert (reference.slab_width(first, second, directions) <= found.distance + 1e-9).all()
    plain = nr.distance(first, second)
    check(plain, first, second, np.maximum(found.distance, 0))
    assert_array_equal(nr.intersects(first, second), plain.intersecting)
    assert_array_equal(plain.x[plain.intersecting], plain.y[plain.intersecting])
    assert_allclose(nr.signed_distance(second, first).distance, found.distance, atol=2e-9)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_depths_match_the_reference(rng, n):
    first, second = shapes(rng, 12, n, 3), shapes(rng, 12, n, 3)
    second = moved(second, first.center + 0.15 * rng.standard_normal((12, n)))
    expected = [reference.signed_distance(*pair) for pair in zip(first, second, strict=True)]
    assert_allclose(nr.signed_distance(first, second).distance, expected, atol=1e-8)


def test_the_vectorised_and_the_general_method_agree(rng):
    first, second = shapes(rng, 3000, 3, 4), shapes(rng, 3000, 3, 4)
    first = moved(first, second.center + 0.25 * rng.standard_normal((3000, 3)))

    def lifted(ellipsoids):
        rotation = np.pad(ellipsoids.rotation, [(0, 0), (0, 1), (0, 1)]) + np.diag([0, 0, 0, 1])
        semi_axes = np.pad(ellipsoids.semi_axes, [(0, 0), (0, 1)], constant_values=2)
        return Ellipsoid.from_axes(np.pad(ellipsoids.center, [(0, 0), (0, 1)]), semi_axes, rotation)

    expected = nr.signed_distance(lifted(first), lifted(second)).distance
    assert_allclose(nr.signed_distance(first, second).distance, expected, atol=1e-9)


def axis_aligned(center, semi_axes):
    return Ellipsoid.from_axes(center, semi_axes)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (([0, 0], [1, 1]), ([2, 0], [1, 1]), 0),
        (([0, 0, 0], [3, 3, 3]), ([0, 0, 0], [1, 1, 1]), -4),
        (([0, 0, 0], [5, 4, 3]), ([0, 0, 0.5], [0.1, 0.1, 0.1]), -2.6),
        (([0, 0, 0], [1, 1, 0]), ([0.5, 0, 2], [1, 1, 0]), 2),
        (([0, 0, 0], [1, 1, 0]), ([0.5, 0, 0], [1, 1, 0]), 0),
        (([0, 0, 0], [1, 1, 0]), ([2 + 1e-9, 0, 0], [1, 1, 0]), 1e-9),
        (([0, 0, 0], [1, 0, 0]), ([0.3, 0.2, 1e-9], [0, 1, 0]), 1e-9),
        (([0, 0, 0], [1, 0, 0]), ([0.5, 3, 4], [1, 0, 0]), 5),
        (([0, 0], [1, 0]), ([0.25, 0], [0, 1]), -0.75),
        (([1, 1], [0, 0]), ([4, 5], [0, 0]), 5),
        (([1, 1], [0, 0]), ([1, 1], [0, 0]), 0),
    ],
)
def test_special_positions_in_any_orientation(rng, first, second, expected):
    n = len(first[0])
    turns = np.vstack([[np.eye(n)], rotations(rng, 40, n)])
    first, second = (Ellipsoid.from_axes(turns @ c, a, turns) for c, a in (first, second))
    signed = nr.signed_distance(first, second)
    check(signed, first, second, expected, tol=1e-12 if expected > 0 else 1e-9, signed=True)
    check(nr.distance(first, second), first, second, max(expected, 0))
    assert nr.intersects(first, second)[0] == (expected <= 0)


@pytest.mark.parametrize(
    ("point", "expected"),
    [((1, 0), -((23 / 24) ** 0.5)), ((0, 0), -1), ((4.9, 0), -0.1), ((7, 0), 2), ((0, 1), 0)],
)
def test_points_on_an_axis_and_at_the_centre(point, expected):
    ellipse, as_shape = axis_aligned([0, 0], [5, 1]), axis_aligned(point, [0, 0])
    for pair in (ellipse, point), (ellipse, as_shape), (as_shape, ellipse):
        found = nr.signed_distance(*pair)
        assert found.converged and found.distance == pytest.approx(expected, abs=1e-14)
        assert_aligned(found)
        assert nr.intersects(*pair) is (expected <= 0)
    assert_array_equal(nr.distance(ellipse, point).y, point)


@pytest.mark.parametrize("n", [2, 3, 12])
@pytest.mark.parametrize(("ratio", "zeros"), [(3, 0), (1e6, 0), (3, 0.3)])
@pytest.mark.parametrize("gap", [3, 1e-9])
def test_points_a_known_gap_away(rng, n, ratio, zeros, gap):
    first = shapes(rng, 300, n, ratio, zeros)
    points = placed(rng, first, shapes(rng, 300, n, 1, zeros=1), gap)
    check(nr.distance(first, points.center), first, points, gap)


@pytest.mark.parametrize("n", [1, 2, 3, 10])
@pytest.mark.parametrize("gap", [1, 1e-3, -0.05])
def test_the_method_of_balls(rng, n, gap):
    first = shapes(rng, 40, n, 5)
    for other in shapes(rng, 40, n, 5), shapes(rng, 40, n, 1, zeros=1):
        second = placed(rng, first, other, gap)
        check(nr.distance(first, second, method="balls"), first, second, max(gap, 0))


def test_balls_slow_down_on_thin_shapes_and_newton_does_not(rng):
    first = shapes(rng, 50, 3, 30)
    second = placed(rng, first, shapes(rng, 50, 3, 30), 1)
    assert np.median(nr.distance(first, second, method="balls").iterations) > 100
    assert nr.distance(first, second).iterations.mean() < 8
    with pytest.raises(ValueError, match=r'second is flat.*"auto"'):
        nr.distance(first, axis_aligned([9, 9, 9], [1, 1, 0]), method="balls")


def sparse_form(center, diagonal=4.0):
    n = len(center)
    A = scipy.sparse.diags_array([-1, diagonal, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    return A, -(A @ center), 0.5 * center @ (A @ center) - 0.5


def test_large_sparse_forms_need_only_products(rng):
    n = 60_000
    A, normal = sparse_form(np.zeros(n))[0], rng.standard_normal(n)
    normal /= np.linalg.norm(normal)
    reach = scipy.sparse.linalg.spsolve(A, normal)
    reach /= (reach @ normal) ** 0.5
    first = Ellipsoid.from_quadratic(*sparse_form(np.zeros(n)))
    second = Ellipsoid.from_quadratic(*sparse_form(2 * reach + 0.5 * normal))
    for other in second, reach + 0.5 * normal:
        found = nr.distance(first, other)
        assert found.converged and found.distance == pytest.approx(0.5, abs=1e-11)
    assert not nr.intersects(first, second)
    assert nr.intersects(first, Ellipsoid.from_quadratic(*sparse_form(1.9 * reach)))
    with pytest.raises(ValueError, match="positive definite"):
        Ellipsoid.from_quadratic(*sparse_form(np.zeros(n), 1.9))
    with pytest.raises(ValueError, match="empty"):
        Ellipsoid.from_quadratic(A, np.zeros(n), 1)
    assert nr.distance(
        Ellipsoid.from_quadratic(A, np.zeros(n), 0), normal
    ).distance == pytest.approx(1)


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("within", [0, 0.3])
def test_close_pairs_match_brute_force(rng, n, within):
    base = shapes(rng, 203, n, 20, zeros=0.1)
    sizes = 10 ** rng.uniform(-2, 0, (203, 1))
    sizes[::50] = 20
    batch = Ellipsoid.from_axes(base.center.round(1), base.semi_axes * sizes, base.rotation)
    pairs = np.transpose(np.triu_indices(203, 1))
    close = nr.distance(batch[pairs[:, 0]], batch[pairs[:, 1]]).distance <= within
    assert close.sum() > 10
    assert_array_equal(nr.close_pairs(batch, within), pairs[close])
    assert nr.close_pairs(batch[:0]).shape == nr.close_pairs(batch[:1]).shape == (0, 2)


def test_close_pairs_of_a_protein(dataset):
    data = dataset("ellipsoids_2xhe")
    atoms = Ellipsoid.from_covariance(data["centers"], data["U"], 1.5382)
    assert len(nr.close_pairs(atoms)) == 24_392


def test_one_giant_among_many_grains(rng):
    centers, semi_axes = rng.random((100_000, 3)), np.full((100_000, 3), 1e-7)
    semi_axes[7] = 10
    pairs = nr.close_pairs(Ellipsoid.from_axes(centers, semi_axes))
    assert len(pairs) == 99_999 and (pairs == 7).any(axis=1).all()


def test_pairs_at_exactly_the_limit_count():
    lattice = nr.Ellipsoid.from_axes(3 * np.indices((5, 5, 5)).reshape(3, -1).T, [1, 1, 1])
    assert len(nr.close_pairs(lattice, 1)) == 300
    assert len(nr.close_pairs(lattice, 1 - 1e-12)) == 0


@pytest.mark.parametrize("gap", [2, 0.1, 1e-7])
@pytest.mark.parametrize(("n", "ratio"), [(97, 3), (130, 1e4), (310, 30)])
def test_a_high_dimensional_pair_built_around_a_gap(rng, n, ratio, gap):
    normal = rng.standard_normal(n)
    normal /= np.linalg.norm(normal)
    parts = [(ratio ** -rng.random(n), np.linalg.qr(rng.standard_normal((n, n)))[0]) for _ in "ab"]
    reaches = [(Q * a) @ (normal @ Q * a) / np.linalg.norm(normal @ Q * a) for a, Q in parts]
    first = nr.Ellipsoid.from_axes(np.zeros(n), *parts[0])
    second = nr.Ellipsoid.from_axes(sum(reaches) + gap * normal, *parts[1])
    assert nr.distance(first, second).distance == pytest.approx(gap, abs=1e-12)
