"""One harness for all sets: the reference, the variational inequality, idempotence, membership."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

import nearpoint as nr
from known_sets import LOWER, ROWS, SETS, UPPER
from reference import sets as reference

pytestmark = pytest.mark.simd

every_set = pytest.mark.parametrize("name", SETS)


def samples(rng, shape, count=40):
    x = rng.standard_normal((count, *shape))
    x[0], x[1], x[2:6], x[6:10] = 0, 1, x[2:6].round(), 0.05 * x[6:10]
    return x


@every_set
def test_the_projection_is_the_nearest_point(rng, name):
    make, expected, shape = SETS[name]
    S, x = make(1), samples(rng, shape)
    y = S.project(x)
    assert_allclose(y[:14], [expected(point) for point in x[:14]], atol=1e-11)
    assert_array_equal(y[3], S.project(x[3]))
    assert_allclose(S.project(y), y, atol=1e-13)
    normals, members = (x - y).reshape(len(x), -1), y.reshape(len(x), -1)
    assert (normals @ members.T - (normals * members).sum(axis=1)[:, None]).max() <= 1e-11
    distance = np.linalg.norm(normals, axis=1)
    assert_allclose(S.distance(x), distance, atol=1e-14)
    assert_array_equal(S.contains(x), distance < 1e-12)
    assert_array_equal(pickle.loads(pickle.dumps(S)).project(x), y)


@every_set
@pytest.mark.parametrize("far", [1e-12, 1, 1e6, 1e18])
def test_a_projected_point_is_a_member(rng, name, far):
    make, _, shape = SETS[name]
    S, x = make(1), samples(rng, shape, 200)
    y = S.project(x)
    for points in far * x, y + far * (x - y), far * (x - y):
        assert S.contains(S.project(points)).all()


@pytest.mark.parametrize("name", [name for name in SETS if name != "UnitDiagonal"])
@pytest.mark.parametrize("s", [1e-100, 1e100])
def test_there_are_no_units(rng, name, s):
    make, _, shape = SETS[name]
    x = samples(rng, shape)
    assert_allclose(make(s).project(s * x) / s, make(1).project(x), atol=1e-12)
    assert_array_equal(make(s).contains(s * x * 1.001), make(1).contains(x * 1.001))


@pytest.mark.parametrize("n", [1, 7, 8, 9, 512, 513, 100_001])
@pytest.mark.parametrize("total", [0, 1e-3, 1, 1e4])
def test_simplex_across_its_methods(rng, n, total):
    for x in (
        rng.standard_normal(n),
        np.linspace(0, 1, n),
        np.ones(n),
        -(2.0 ** np.linspace(-60, 0, n)),
    ):
        y = nr.Simplex(total).project(x)
        assert_allclose(y, reference.simplex(x, total), atol=1e-11)
        assert y.sum() == pytest.approx(total, rel=1e-11, abs=0)


def test_a_box_acts_on_any_shape(rng):
    x, lower = rng.standard_normal((5, 3, 4)), -rng.random((3, 1))
    assert_array_equal(nr.Box(lower, 1).project(x), np.clip(x, lower, 1))
    assert nr.Box(lower, 1).contains(x).shape == (5,)
    assert nr.Box(0, 1).project(3) == 1 and nr.Box(0, np.inf).contains([-1, 1e20]) is False


def test_a_batch_of_ellipsoids_broadcasts_with_points(rng):
    batch, x = nr.Ellipsoid.from_axes(rng.random((6, 3)), [1, 2, 0]), 3 * rng.random((5, 1, 3))
    y = batch.project(x)
    assert_allclose(y[:, 2], batch[2].project(x[:, 0]), atol=1e-13)
    assert batch.contains(y).all() and not batch.contains(x).any()
    assert_allclose(batch.distance(x), np.linalg.norm(y - x, axis=-1))


@pytest.mark.parametrize("name", ["qp_hs118", "qp_qpcblend", "qp_ksip"])
def test_quadratic_programs_as_projections(dataset, name):
    data = dataset(name)
    P, A = (
        scipy.sparse.csr_array(
            tuple(data[f"{m}_{part}"] for part in ("data", "indices", "indptr")), data[f"{m}_shape"]
        )
        for m in "PA"
    )
    root = np.sqrt(P.diagonal())
    S = nr.Polyhedron(A.toarray() / root, data["l"], data["u"])
    y = S.project(-data["q"] / root)
    x = y / root
    assert S.contains(y, tol=1e-13)
    # The published optimum of qpcblend is 2e-9 above the true one.
    value = 0.5 * x @ (P @ x) + data["q"] @ x + data["r"]
    assert value == pytest.approx(data["ref_objective"], rel=1e-8, abs=5e-9)


def test_a_narrow_wedge():
    S = nr.Polyhedron([[1e-6, 1], [1e-6, -1]], 1, np.inf)
    assert_allclose(S.project([0, 0.5]), [1e6, 0], atol=1e-6, rtol=1e-12)


def test_large_sparse_polyhedra(rng):
    count = 3000
    x, block = 2 * rng.standard_normal((count, 4)), nr.Polyhedron(ROWS, LOWER, UPPER)
    A = scipy.sparse.block_diag([scipy.sparse.csr_array(ROWS)] * count)
    many = nr.Polyhedron(A, np.tile(LOWER, count), np.tile(UPPER, count))
    assert_allclose(many.project(x.ravel()), block.project(x).ravel(), atol=1e-13)
    n = 5000
    differences = scipy.sparse.eye_array(n - 1, n, k=1) - scipy.sparse.eye_array(n - 1, n)
    x = np.arange(n) + 2 * rng.standard_normal(n)
    assert_allclose(
        nr.Polyhedron(differences, 0, np.inf).project(x), nr.Monotone().project(x), atol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nr.Box([0, 2], 1), r"lower at index \[1\] must not exceed upper"),
        (lambda: nr.Box(0, np.nan), "upper must not be NaN"),
        (lambda: nr.Box(np.inf, np.inf), "lower must not be infinity"),
        (lambda: nr.Box([0, 0], 1).project([1, 2, 3]), r"x has shape \(3,\)"),
        (lambda: nr.Ball([0, 0], -1), "radius must not be negative"),
        (lambda: nr.Ball([0, 0], 1).project([1]), "vectors of dimension 2"),
        (lambda: nr.Simplex(-1), "total must not be negative"),
        (lambda: nr.Simplex().project([]), "empty"),
        (lambda: nr.Simplex([1, -1]), r"total at index \[1\] must not be negative"),
        (lambda: nr.Simplex([1, 2]).project(np.ones((3, 2))), "total has batch shape"),
        (lambda: nr.Simplex().project([[0, 1], [-np.inf, -np.inf]]), r"\[1\] has −inf in too many"),
        (lambda: (nr.Simplex() & nr.Box(0, 0.6)).project([0, -np.inf]), "−inf in too many"),
        (lambda: nr.Simplex().project([-np.inf, np.inf]), r"x\[1\] is inf"),
        (lambda: nr.Ball(0, 1).project([0, -np.inf]), r"x\[1\] is -inf"),
        (lambda: nr.Transport([1, 1], [1, 2]), "same total as row_sums, 2.0, but have 3.0"),
        (lambda: nr.Transport([2, -1], [1]), r"row_sums at index \[1\] must not be negative"),
        (lambda: nr.Transport([2], [1, 1]).project(np.ones((3, 2))), r"arrays of shape \(1, 2\)"),
        (lambda: nr.NuclearBall(1).project([1, 2]), "x has shape"),
        (lambda: nr.Ball(0, 1).project([1, 2], weights=[1, 2]), "weights are taken only by"),
        (lambda: nr.PSD().project(np.eye(2), weights=[1, 2]), "weights are taken only by"),
        (lambda: nr.Monotone().project([1, 2], weights=[1, 0]), r"weights at index \[1\] must be"),
        (lambda: nr.Monotone().project([1, 2], weights=[1, 2, 3]), "weights has points of shape"),
        (lambda: nr.Simplex().project([1, 2], axis=1), "axis 1 is out of range"),
        (lambda: nr.PSD().project(np.eye(2), axis=0), "axis must be -1"),
        (lambda: nr.Halfspace([0, 0], 1), "must not be zero"),
        (lambda: nr.Hyperplane([0, 0], 0), "must not be zero"),
        (lambda: nr.Affine([[1, 1], [2, 2]], [1, 3]), "inconsistent"),
        (lambda: nr.Affine([[1, 1]], [1, 3]), "A has 1 rows"),
        (lambda: nr.Polyhedron([[1, 1]], 1, 0), "must not exceed"),
        (lambda: nr.Polyhedron([[1, 0], [0, 1], [-1, -1]], 1, np.inf).project([0, 0]), "empty"),
        (lambda: nr.Polyhedron([[0, 0]], 1, 2).distance([0, 0]), "empty"),
        (lambda: nr.Cone([[np.nan]]), r"generators\[0, 0\] is NaN"),
        (lambda: nr.PSD().project(np.ones((2, 3))), "square matrices"),
        (lambda: nr.CustomSet(np.sum).project([1, 2]), r"must return shape \(2,\)"),
        (lambda: nr.CustomSet(lambda x: x * np.nan).project([1, 2]), "finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_polyhedron_whose_nearest_point_is_the_origin(rng):
    assert nr.Polyhedron([[1]], 0, 1).project([-1]) == 0
    for n in 2, 5, 20:
        cone = nr.Polyhedron(rng.standard_normal((3 * n, n)), -np.inf, 0)
        assert cone.contains(cone.project(rng.standard_normal((50, n)))).all()


def test_a_huge_ball_does_not_loosen_the_other_sets():
    rest, x = nr.L1Ball(1) & nr.Monotone(), [3, 1, -2, 5]
    both = nr.Ball(0, 1e20) & rest
    assert not both.contains(x)
    np.testing.assert_allclose(both.project(x), rest.project(x), atol=1e-10)


@pytest.mark.parametrize("slope", [-1, 0, 1, 1e6])
def test_pools_reach_across_the_bands_of_threads(rng, slope):
    y, weights = rng.normal(slope * np.linspace(0, 9, 200_001)), rng.uniform(0.1, 9, 200_001)
    for w in None, weights:
        expected = isotonic_regression(y, weights=w).x
        assert_allclose(nr.Monotone().project(y, weights=w), expected, rtol=1e-12, atol=1e-12)
