"""Shapes, options and errors that are particular to nnls."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr


@pytest.mark.parametrize("axis", [0, 1, 2, -1, -3])
def test_x_has_its_entries_where_b_has(rng, axis):
    A, cube = rng.random((7, 3)), rng.random((4, 5, 7))
    fit, moved = nr.nnls(A, cube), nr.nnls(A, np.moveaxis(cube, -1, axis), axis=axis)
    assert_array_equal(moved.x, np.moveaxis(fit.x, -1, axis))
    assert_array_equal(moved.rnorm, fit.rnorm)


@pytest.mark.parametrize(
    ("stack", "batch"), [((5,), ()), ((5,), (5,)), ((3, 1), (20,)), ((4,), (3, 1)), ((1,), (2, 2))]
)
def test_stacks_broadcast(rng, stack, batch):
    A, B = rng.standard_normal((*stack, 6, 4)), rng.standard_normal((*batch, 6))
    fit, shape = nr.nnls(A, B), np.broadcast_shapes(stack, batch)
    assert fit.x.shape == (*shape, 4) and fit.status.shape == shape
    assert_array_equal(nr.NNLS(A).solve(B).x, fit.x)
    A, B = np.broadcast_to(A, (*shape, 6, 4)), np.broadcast_to(B, (*shape, 6))
    for index in np.ndindex(shape):
        assert_allclose(fit.x[index], nr.nnls(A[index], B[index]).x, atol=1e-13)


def test_an_item_does_not_depend_on_the_rest_of_its_batch(rng):
    for A in rng.random((30, 9)), rng.random((30, 50)):
        B = rng.random((101, 30))
        assert_array_equal(nr.nnls(A, B).x[37:40], nr.nnls(A, B[37:40]).x)


@pytest.mark.parametrize("method", ["auto", "active-set", "pivoting", "orthogonal"])
def test_a_prepared_matrix_is_a_snapshot(rng, method):
    A, B = rng.random((9, 4)), rng.random((6, 9))
    solver, fit = nr.NNLS(A, method=method), nr.nnls(A, B, method=method)
    A[:] = 0
    assert_array_equal(solver.solve(B).x, fit.x)
    assert_allclose(solver.solve(B[0]).x, fit.x[0], atol=1e-14)


@pytest.mark.parametrize("method", ["auto", "active-set", "pivoting", "orthogonal"])
@pytest.mark.parametrize("limit", [0, 1, 2])
def test_the_iteration_limit_returns_a_feasible_point(rng, limit, method):
    A, b = rng.standard_normal((60, 50)), rng.standard_normal(60)
    with pytest.warns(nr.ConvergenceWarning, match="MAX_ITER"):
        fit = nr.nnls(A, b, method=method, max_iter=limit)
    assert fit.status is nr.Status.MAX_ITER and fit.iterations == limit and fit.optimality > 1e-12
    assert fit.x.min() >= 0 and fit.rnorm <= np.linalg.norm(b) * (1 + 1e-15)
    assert fit.rnorm == pytest.approx(np.linalg.norm(A @ fit.x - b))


@pytest.mark.parametrize(
    ("A", "b", "options", "message"),
    [
        (np.ones(3), np.ones(3), {}, r"A must have at least 2 dimensions, but has shape \(3,\)"),
        (np.ones((3, 2)), 1.0, {}, "b must have at least 1 dimension"),
        (np.ones((3, 2)), np.ones(4), {}, "length 4 along axis -1, but A has 3 rows$"),
        (np.ones((3, 2)), np.ones((3, 5)), {}, "try axis=0"),
        (np.ones((3, 2)), np.ones(3), {"axis": 1}, "axis 1 is out of range"),
        (np.ones((4, 3, 2)), np.ones((5, 3)), {}, r"b has batch shape \(5,\).*\(4,\)"),
        (np.eye(2), [[1, 1], [1, np.inf], [1, 1]], {"axis": -1}, r"b\[1, 1\] is infinity"),
        (np.eye(2), [[1, 1, np.nan], [1, 1, 1]], {"axis": 0}, r"b\[0, 2\] is NaN"),
        ([np.eye(2), [[1, 0], [np.nan, 1]]], [1, 1], {}, r"A\[1, 1, 0\] is NaN"),
        (np.eye(2), [1, 1], {"method": "fast"}, "method must be one of 'auto'.*'fast'"),
        (np.eye(2), [1, 1], {"max_iter": -1}, "max_iter must be at least 0"),
        (np.ones((3, 2)), np.ones(3), {"method": "orthogonal"}, 'column rank.*"auto"'),
        (np.eye(2, 3), np.ones(2), {"method": "orthogonal"}, "column rank"),
        ([np.eye(2), np.ones((2, 2))], [1, 1], {"method": "orthogonal"}, r"A at index \[1\]"),
    ],
)
def test_bad_input_is_named(A, b, options, message):
    with pytest.raises(ValueError, match=message):
        nr.nnls(A, b, **options)


def test_preparation_checks_the_matrix():
    with pytest.raises(ValueError, match=r"A\[0, 1\] is NaN"):
        nr.NNLS([[1, np.nan]])
    with pytest.raises(ValueError, match="method"):
        nr.NNLS([[1]], method="fast")


def test_bounds_given_as_a_pair_warn():
    A, b, pair = np.eye(7, 4), np.ones(7), (np.zeros(4), np.ones(4))
    for lower in pair, list(pair), np.array(pair):
        with pytest.warns(nr.InputWarning, match="pair"):
            nr.bvls(A, b, lower)
    with pytest.warns(nr.InputWarning, match="pair"):
        nr.nnls_gram(A.T @ A, b @ A, lower=pair)
    assert nr.bvls(A, [b, b], np.array(pair)).x.shape == (2, 4)
    assert nr.bvls(A, b, pair, [np.inf]).x.shape == (2, 4)


@pytest.mark.parametrize("name", ["l1", "ridge", "total"])
def test_a_value_for_each_item_with_the_labels_of_the_columns_warns(name):
    A = pd.DataFrame(np.eye(7, 4), columns=list("wxyz"))
    with pytest.warns(nr.InputWarning, match="labels of the columns"):
        nr.nnls(A, np.ones(7), **{name: pd.Series([1, 1, 5, 5.0], list("wxyz"))})
    assert nr.nnls(A, np.ones(7), **{name: pd.Series([1, 1, 5, 5.0])}).x.shape == (4, 4)


@pytest.mark.parametrize("items", [1, 9])
@pytest.mark.parametrize("n", [1, 60])
def test_an_omitted_row_may_have_an_infinite_weight(rng, items, n):
    A, b, weights = rng.random((70, n)), rng.random((items, 70)), rng.random((items, 70))
    expected = nr.nnls(A[1:], b[:, 1:], weights=weights[:, 1:]).x
    weights[:, 0] = np.inf
    with pytest.raises(ValueError, match="weights"):
        nr.nnls(A, b, weights=weights, nan_policy="omit")
    b[:, 0] = np.nan
    assert np.allclose(nr.nnls(A, b, weights=weights, nan_policy="omit").x, expected)
