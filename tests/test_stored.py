"""What was pickled by a release opens in every later one.

The files in tests/stored/ are never rewritten. A new format adds a file beside them, from
`python tests/test_stored.py NAME`.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import nearpoint as nr

FOLDER = Path(__file__).parent / "stored"
A, B = [[1, 1], [0, 1]], [[1, 2], [3, 1]]


class Unpickler(pickle.Unpickler):
    """The files were written with NumPy 2, whose arrays NumPy itself reads only from 1.26.1 on."""

    def find_class(self, module, name):
        if np.lib.NumpyVersion(np.__version__) < "1.26.1":
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def opened(path):
    with path.open("rb") as file:
        return Unpickler(file).load()


def nnls_objects():
    return nr.NNLS(A, method="pivoting"), nr.nnls(A, B[0]), nr.nnls(A, B)


def check_nnls(solver, one, many):
    assert "pivoting" in repr(solver)
    assert one.status is nr.Status.CONVERGED and one.rnorm == pytest.approx(0.5**0.5)
    assert many.converged.all()
    for x in many.x, solver.solve(B).x, [one.x, [2, 1]]:
        assert_allclose(x, [[0, 1.5], [2, 1]])


def sphere_objects():
    return nr.trust_region(np.diag([0, -20, 0]), [1, 0, -1]), nr.trust_region([[2]], [-2], [0.5, 3])


def check_sphere(one, many):
    assert one.certified and one.hard_case and one.multiplier == pytest.approx(20)
    assert many.x.tolist() == [[0.5], [1]] and many.on_boundary.tolist() == [True, False]


def ellipsoid_objects():
    batch, n = nr.Ellipsoid.from_axes([[0, 0], [9, 0]], [2, 1], [[0, -1], [1, 0]]), 1001
    ball = nr.Ellipsoid.from_quadratic(scipy.sparse.identity(n), np.zeros(n), -0.5)
    return batch, ball, nr.distance(*batch)


def check_ellipsoid(batch, ball, found):
    assert found.distance == nr.distance(*batch).distance == pytest.approx(7)
    assert nr.distance(ball, np.ones(1001)).distance == pytest.approx(1001**0.5 - 1)


def set_objects():
    A, ball = scipy.sparse.identity(2), nr.Ellipsoid.from_axes([0, 0], [1, 1])
    vectors = [
        nr.Box(0, [1, 1]) & nr.Ball(0, 5) & ball,
        nr.L1Ball(1),
        nr.Simplex(1),
        nr.Halfspace([1, 0], 1),
    ]
    vectors += [
        nr.Hyperplane([1, 0], 1),
        nr.Affine([[1, 0]], [1]),
        nr.Polyhedron(A, 0, 1),
        nr.Cone(np.eye(2)),
    ]
    vectors += [nr.SecondOrderCone(), nr.CustomSet(np.abs)]
    matrices = [nr.Symmetric(), nr.PSD(0.5), nr.UnitDiagonal(), nr.DiagonallyDominant()]
    results = nr.dykstra([3, 0], vectors[:2]), nr.nearest_correlation([[1, 2], [2, 1]])
    return vectors, nr.Monotone(), matrices, *results


def check_sets(vectors, monotone, matrices, cycled, correlation):
    assert [S.project([3, 0])[0] for S in vectors] == pytest.approx([1] * 7 + [3] * 3)
    assert monotone.project([3, 1]).tolist() == [2, 2]
    assert [S.project(-np.eye(2))[0, 0] for S in matrices] == [-1, 0.5, 1, 0]
    assert (cycled.lower_bound, correlation.distance) == pytest.approx((2, 2**0.5))


def spg_objects():
    return (nr.least_squares(np.eye(2), [3, 1], nr.Monotone()),)


def check_spg(found):
    assert found.converged and found.fun == found.history[-1] == pytest.approx(2)
    assert_allclose(found.x, [2, 2])


def form_objects():
    solver = nr.NNLS(scipy.sparse.identity(2), total=3, ridge=[1])
    return solver, nr.nnls_gram(np.eye(2), [3, -1])


def check_forms(solver, gram):
    assert_allclose(solver.solve([3, 1]).x, [[2, 1]])
    assert gram.converged and gram.x.tolist() == [3, 0]


def labelled_objects():
    bounds = pd.Series([1, 2], ["a", "b"])
    disc = nr.Ellipsoid.from_axes(0 * bounds, bounds)
    return nr.NNLS(pd.DataFrame(np.eye(2), bounds.index)), nr.Box(0, bounds) & nr.Ball(0, 9), disc


def check_labelled(solver, box, disc):
    point = pd.Series([5, 0], ["b", "a"])
    assert solver.solve(point).x.tolist() == [0, 5]
    assert_allclose([box.project(point), disc.project(point)], [[2, 0], [2, 0]])


def ridge_objects():
    rules = nr.Chi2(2), nr.Discrepancy([2]), nr.LCurve(), nr.GCV()
    solver = nr.NNLS([[1], [1]], weights=[1, 1], ridge=rules[0], smoothing=scipy.sparse.identity(1))
    return rules, solver, solver.solve([1, 3]), nr.nnls_gram([[2]], [[4]], ridge=2)


def check_ridge(rules, solver, one, gram):
    assert [type(rule).__name__ for rule in rules] == ["Chi2", "Discrepancy", "LCurve", "GCV"]
    chosen = solver.solve([1, 3]).ridge, solver.solve([1, 3], ridge=rules[1]).ridge[0]
    assert (*chosen, one.ridge, gram.ridge[0]) == pytest.approx([2] * 4, rel=1e-5)


def constrained_objects():
    solver = nr.NNLS(np.eye(2), subject_to=nr.Monotone())
    return solver, solver.solve([3, 1])


def check_constrained(solver, fit):
    assert_allclose([fit.multipliers, solver.solve([3, 1]).multipliers], [[-2], [-2]])


def margin_objects():
    vectors = nr.Monotone(decreasing=True), nr.Simplex([1, 3])
    return *vectors, nr.Transport([2], [1, 1]), nr.NuclearBall(1)


def check_margins(decreasing, simplices, plans, ball):
    assert decreasing.project([1, 3]).tolist() == [2, 2]
    assert simplices.project([0]).tolist() == [[1], [3]]
    assert_allclose([plans.project([[3, 4]]), ball.project([[3, 4]])], [[[1, 1]], [[0.6, 0.8]]])


FAMILIES = {
    "margins": (margin_objects, check_margins),
    "constrained": (constrained_objects, check_constrained),
    "ridge": (ridge_objects, check_ridge),
    "labelled": (labelled_objects, check_labelled),
    "forms": (form_objects, check_forms),
    "spg": (spg_objects, check_spg),
    "sets": (set_objects, check_sets),
    "ellipsoid": (ellipsoid_objects, check_ellipsoid),
    "nnls": (nnls_objects, check_nnls),
    "sphere": (sphere_objects, check_sphere),
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_released_pickles_open(path):
    FAMILIES[path.stem.split("-")[0]][1](*opened(path))


@pytest.mark.parametrize("family", FAMILIES)
def test_fresh_pickles_open_and_name_no_private_module(family):
    make, check = FAMILIES[family]
    stored = pickle.dumps(make())
    assert (
        b"nearpoint._" not in stored and b"pandas" not in stored and any(FOLDER.glob(f"{family}-*"))
    )
    check(*pickle.loads(stored))


def test_results_of_format_1_say_that_their_ridge_is_unknown():
    _, one, many = opened(FOLDER / "nnls-1.pickle")
    _, gram = opened(FOLDER / "forms-1.pickle")
    assert np.isnan([one.ridge, gram.ridge, *many.ridge]).all() and many.ridge.shape == (2,)
    assert one.multipliers.shape == (0,) and many.multipliers.shape == (2, 0)


def test_a_newer_format_is_refused():
    state = nr.NNLS(np.eye(2)).__getstate__() | {"format": 99}
    with pytest.raises(pickle.UnpicklingError, match="newer nearpoint"):
        nr.NNLS.__new__(nr.NNLS).__setstate__(state)


if __name__ == "__main__":
    with (FOLDER / f"{sys.argv[1]}.pickle").open("xb") as file:
        pickle.dump(FAMILIES[sys.argv[1].split("-")[0]][0](), file, protocol=4)
