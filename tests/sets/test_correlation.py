"""The nearest correlation matrix."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from reference import sets as reference


def invalid(rng, n, size=1.0):
    C = np.triu(rng.uniform(-size, size, (n, n)), 1)
    return C + C.T + np.eye(n)


def assert_valid(X, floor=0.0):
    assert_array_equal(X, X.T)
    assert (np.diag(X) == 1).all() and abs(X).max() <= 1
    assert np.linalg.eigvalsh(X)[0] >= floor - 1e-13
    if floor > 0:
        np.linalg.cholesky(X)


@pytest.mark.parametrize("name", ["high02", "tec03", "mmb13", "fing97", "usgs13"])
def test_real_matrices(dataset, name):
    data = dataset(f"corr_{name}")
    found = nr.nearest_correlation(data["A"])
    assert found.converged and found.iterations <= 12
    assert found.distance == pytest.approx(data["ref_distance"], abs=5e-9)
    assert_valid(found.x)
    if "pattern" in data:
        keep = data["pattern"] == 1
        held = nr.nearest_correlation(data["A"], fixed=keep, min_eigenvalue=1e-6)
        assert held.converged and held.distance > found.distance
        assert_array_equal(held.x[keep], data["A"][keep])
        assert_valid(held.x, 1e-6)


@pytest.mark.parametrize("n", [1, 2, 5, 20])
def test_alternating_projections_agree(rng, n):
    C = invalid(rng, n, 1.5)
    expected = reference.dykstra(C, [reference.psd, reference.unit_diagonal], cycles=600)
    assert_allclose(nr.nearest_correlation(C).x, expected, atol=1e-10)


@pytest.mark.parametrize("floor", [0, 0.2])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("held", [False, True])
def test_weights_fixed_entries_and_a_floor_match_cvxpy(rng, floor, weighted, held):
    C, w = invalid(rng, 7), 10 ** rng.uniform(0, 2 * weighted, 7)
    keep = (abs(C) < 0.35) & held
    found = nr.nearest_correlation(C, weights=w, fixed=np.tril(keep), min_eigenvalue=floor)
    X = cp.Variable((7, 7), symmetric=True)
    distance = cp.norm(cp.multiply(np.sqrt(np.outer(w, w)), X - C), "fro")
    rules = [cp.diag(X) == 1, X >> floor * np.eye(7), cp.multiply(keep, X - C) == 0]
    assert found.distance == pytest.approx(
        cp.Problem(cp.Minimize(distance), rules).solve("CLARABEL"), rel=1e-6
    )
    assert_array_equal(found.x[keep], C[keep])
    assert_valid(found.x, floor)


@pytest.mark.parametrize("floor", [0, 1e-300, 1e-8, 0.5, 1])
@pytest.mark.parametrize(("size", "spread"), [(1, 0), (1e3, 0), (1, 6), (1e-3, 0)])
def test_the_answer_is_always_valid(rng, floor, size, spread):
    C, w = invalid(rng, 40, size), 10 ** rng.uniform(0, spread, 40)
    assert_valid(nr.nearest_correlation(C, weights=w, min_eigenvalue=floor).x, floor)


@pytest.mark.parametrize("limit", [0, 1])
def test_the_iteration_limit_still_gives_a_correlation_matrix(rng, limit):
    with pytest.warns(nr.ConvergenceWarning, match="MAX_ITER"):
        assert_valid(
            nr.nearest_correlation(invalid(rng, 30), max_iter=limit, min_eigenvalue=1e-9).x, 1e-9
        )


def test_a_valid_matrix_comes_back_unchanged(rng):
    C = invalid(rng, 9, 0.1)
    found = nr.nearest_correlation(C)
    assert_array_equal(found.x, C)
    assert found.distance == found.iterations == 0


@pytest.mark.parametrize("entry", [-0.9, 0.6, 2])
def test_fixed_entries_that_no_correlation_matrix_has(rng, entry):
    C, keep = invalid(rng, 6), np.zeros((6, 6), bool)
    C[:3, :3], keep[:3, :3] = [[1, 0.9, entry], [0.9, 1, 0.9], [entry, 0.9, 1]], True
    with pytest.warns(nr.ConvergenceWarning, match="INFEASIBLE"):
        assert_valid(nr.nearest_correlation(C, fixed=keep).x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"C": [[1, 2], [0, 1]]}, "C must be symmetric"),
        ({"weights": [1, 0]}, "weights must be positive"),
        ({"weights": [1]}, "weights must have length 2"),
        ({"fixed": np.eye(3)}, "fixed must be 2×2"),
        ({"min_eigenvalue": 2}, "from 0 to 1"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        nr.nearest_correlation(**{"C": np.eye(2), **options})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("scale", [1e4, 1e6, 1e9, 1e12, 1e100])
def test_huge_entries_are_right_or_own_up(scale):
    found = nr.nearest_correlation(
        scale * np.array([[1, 0.9, -0.5], [0.9, 1, 0.9], [-0.5, 0.9, 1]])
    )
    assert found.converged or scale > 1e6
    assert not found.converged or np.allclose(found.x[0], [1, 0.9, 0.62], atol=1e-3)
