"""Intersections and Dykstra's method, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from convex_models import MATRIX_SETS, VECTOR_SETS, combine

VECTOR_CASES = [
    "box ball", "box hyperplane", "box halfspace", "box simplex", "ball halfspace", "ball ball2",
    "simplex halfspace", "halfspace hyperplane", "box halfspace hyperplane", "box ball hyperplane",
    "polyhedron box simplex", "monotone affine box", "monotone box", "l1 ball", "l1 box", "cone l1",
    "soc polyhedron", "ellipsoid box", "ellipsoid l1 halfspace", "box simplex l1 ellipsoid",
    "ball ball2 halfspace hyperplane", "custom ball", "soc monotone",
]  # fmt: skip
MATRIX_CASES = [
    "psd unit", "psd unit symmetric box", "psd box", "dominant box", "dominant shifted",
    "dominant unit", "symmetric shifted", "psd rows",
]  # fmt: skip


def nearest_by_cvxpy(x, constraints):
    y = cp.Variable(x.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(y - x)), constraints(y)).solve("CLARABEL")
    return y.value


@pytest.mark.parametrize(
    ("case", "table", "shape"),
    [(case, VECTOR_SETS, (5,)) for case in VECTOR_CASES]
    + [(case, MATRIX_SETS, (4, 4)) for case in MATRIX_CASES],
    ids=VECTOR_CASES + MATRIX_CASES,
)
def test_intersections_match_cvxpy(rng, case, table, shape):
    S, constraints = combine(case, table)
    x = rng.standard_normal((60, *shape)) * np.geomspace(0.3, 5, 60).reshape(-1, *[1] * len(shape))
    y, cycled = S.project(x), nr.dykstra(x, S)
    assert S.contains(y).all() and S.contains(S.project(1e3 * x[:3])).all()
    assert_allclose(y[::20], [nearest_by_cvxpy(point, constraints) for point in x[::20]], atol=2e-4)
    assert cycled.converged.all() and cycled.violation.max() < 1e-10
    assert_allclose(cycled.x, y, atol=1e-8)
    assert_allclose(cycled.lower_bound, S.distance(x), atol=1e-9)
    assert_allclose(cycled.distance, cycled.lower_bound, atol=1e-9)


def test_bounds_hold_exactly(rng):
    for case in "box ball", "polyhedron box simplex", "l1 box":
        y = combine(case, VECTOR_SETS)[0].project(rng.standard_normal((200, 5)))
        assert y.min() >= 0 and y.max() <= 0.4


def test_a_stall_does_not_fool_dykstra():
    sets = [nr.Halfspace([-1, -1], -10), nr.Box([3, 0], [10, 4])]
    with pytest.warns(nr.ConvergenceWarning):
        early = [nr.dykstra([-49, 50], sets, max_iter=limit) for limit in range(1, 30)]
    assert_array_equal(early[1].x, early[-1].x)
    found = nr.dykstra([-49, 50], sets)
    assert_allclose(found.x, [6, 4])
    bounds = [result.lower_bound for result in (*early, found)]
    assert bounds == sorted(bounds) and bounds[-1] == pytest.approx(np.hypot(55, 46))


def test_the_lower_bound_is_the_papers_sum(rng):
    sets, x = [nr.Ball([1, 0, 0], 1), nr.L1Ball(0.7), nr.Monotone()], 3 * rng.standard_normal(3)
    y, increments, last, c = x, [0, 0, 0], [0, 0, 0], 0
    for _ in range(4):
        for i, S in enumerate(sets):
            moved = S.project(y - increments[i])
            c += (y - moved) @ (y - moved) + 2 * np.sum(increments[i] * (moved - last[i]))
            y, increments[i], last[i] = moved, moved - (y - increments[i]), moved
    with pytest.warns(nr.ConvergenceWarning):
        assert nr.dykstra(x, sets, max_iter=4).lower_bound ** 2 == pytest.approx(c)


@pytest.mark.parametrize(
    ("sets", "shape"),
    [
        ([nr.Box(0, 1), nr.Box(2, 3)], 2),
        ([nr.Box(0, 1), nr.Ball([3, 3], 1)], 2),
        ([nr.Ball([0, 0], 1), nr.Ball([2.01, 0], 1)], 2),
        ([nr.Halfspace([1, 1], 0), nr.Halfspace([-1, -1], -1e-3)], 2),
        ([nr.Hyperplane([1, 1], 0), nr.Hyperplane([1, 0], 0), nr.Hyperplane([0, 1], 1)], 2),
        ([nr.Simplex(), nr.Box(0, 0.2)], 4),
        ([nr.L1Ball(1), nr.Simplex(1.1)], 4),
        ([nr.Ellipsoid.from_axes([0, 0], [2, 1]), nr.Box(2, 3)], 2),
        ([nr.PSD(2), nr.UnitDiagonal()], (3, 3)),
        ([nr.DiagonallyDominant(), nr.Box(1, 1.5)], (3, 3)),
    ],
    ids=repr,
)
def test_empty_intersections_are_found(rng, sets, shape):
    x = rng.standard_normal(shape)
    with pytest.warns(nr.ConvergenceWarning, match="INFEASIBLE"):
        assert nr.dykstra(x, sets).status is nr.Status.INFEASIBLE
    assert not nr.Intersection(*sets).contains(x)
    with pytest.raises(ValueError, match="empty"):
        nr.Intersection(*sets).project(x)


def test_sets_that_only_touch_are_not_empty():
    assert_allclose((nr.Ball([0, 0], 1) & nr.Ball([2, 0], 1)).project([1, 3]), [1, 0], atol=1e-7)
    assert_allclose((nr.Simplex() & nr.Box(0, 0.1)).project(np.arange(10)), 0.1)
    with pytest.warns(nr.ConvergenceWarning, match="MAX_ITER"):
        nr.dykstra([1, 3], [nr.Ball([0, 0], 1), nr.Ball([2, 0], 1)], max_iter=5000)


def test_bad_intersections():
    for other in nr.Ball([0, 0, 0], 1), nr.Box([0, 0, 0], 1), nr.Ball([0], 1):
        with pytest.raises(ValueError, match="different dimensions"):
            nr.Halfspace([1, 1], 0) & other
    with pytest.raises(ValueError, match="at least one set"):
        nr.dykstra([1], [])
    with pytest.raises(TypeError):
        nr.Simplex() & 1
    with pytest.raises(ZeroDivisionError):
        (nr.CustomSet(lambda x: 1 / 0) & nr.Simplex()).project([1])
