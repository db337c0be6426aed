"""An invalid item spoils only itself, which needs neither framework."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from layer_cases import CALLS, ITEMS, REGIONS, spoiled
from nearpoint._layers import Layer
from nearpoint._layers.items import pull_back_valid, solve_valid


def both_passes(layer, arrays, gradient, dtype=float):
    with pytest.warns(nr.InputWarning, match="NaN for the items at fault"):
        state = solve_valid(layer, arrays).astype(dtype)
    gradient = np.broadcast_to(gradient, state.shape)
    return state, *pull_back_valid(layer, arrays, state, gradient, range(len(arrays)))


@pytest.mark.parametrize("name", ITEMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_invalid_value_of_every_argument(rng, name, dtype):
    layer = Layer(name, tuple(ITEMS[name]), nr.Ball(0, 1) if name == "project" else None)
    valid = list(ITEMS[name].values())
    state = layer.solve(valid)
    v = rng.standard_normal(state.shape)
    expected = state, *layer.pull_back(valid, state, v, range(len(valid)))
    for arrays in spoiled(name):
        for ours, theirs in zip(both_passes(layer, arrays, v, dtype), expected, strict=True):
            assert np.isnan(ours[1]).all()
            assert_allclose(ours[[0, 2, 3]], theirs[[0, 2, 3]], rtol=1e-6, atol=1e-10)


def test_an_item_that_the_loss_leaves_out_spoils_no_shared_argument():
    arguments = CALLS["stacked nnls"][1]
    layer = Layer("nnls", tuple(arguments))
    shapes = layer.aligned([array.shape for array in arguments.values()])
    valid = [array.reshape(s) for array, s in zip(arguments.values(), shapes, strict=True)]
    arrays = [array.copy() for array in valid]
    arrays[1][0, 2, 0] = np.inf
    mask = np.array([[1.0], [1], [0]])
    state = layer.solve(valid)
    expected = layer.pull_back(valid, state, np.broadcast_to(mask, state.shape), range(5))
    for ours, theirs in zip(both_passes(layer, arrays, mask)[1:], expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)
    _, A, b, *_ = both_passes(layer, arrays, 1.0)
    assert np.isnan(A).all()
    assert_array_equal(np.isnan(b).any(axis=-1), [[False, False, True]])


@pytest.mark.parametrize("name", REGIONS)
def test_every_set(rng, name):
    S, shape = REGIONS[name]
    layer = Layer("project", ("x",), S)
    x = np.array([S.project(rng.standard_normal(shape)) for _ in range(3)])
    x, v = rng.standard_normal((2, *x.shape))
    state = layer.solve([x])
    expected = state, *layer.pull_back([x], state, v, [0])
    x[1].flat[0] = np.inf
    for ours, theirs in zip(both_passes(layer, [x], v), expected, strict=True):
        is_spoiled = np.isnan(ours)
        assert is_spoiled[1].flat[0]
        assert is_spoiled.sum() == np.prod(x.shape[x.ndim - layer.set_layout()[1] :])
        assert_allclose(ours[~is_spoiled], theirs[~is_spoiled], atol=1e-9)


def test_an_infinite_shared_value_spoils_only_the_items_that_weigh_it():
    arrays = [np.ones((1, 2, 1)), np.array([[np.inf, 2]]), np.array([[0.0, 1], [1, 1], [0, 3]])]
    state, *_ = both_passes(Layer("nnls", ("A", "b", "weights")), arrays, 1.0)
    assert_allclose(state, [[2], [np.nan], [2]])


def test_an_invalid_shared_argument_is_not_searched_for_item_by_item(monkeypatch):
    calls, solve = [], Layer.solve
    monkeypatch.setattr(Layer, "solve", lambda *given: calls.append(0) or solve(*given))
    arrays = [np.eye(2)[None], np.ones((1000, 2)), np.array([-1.0])]
    found = both_passes(Layer("nnls", ("A", "b", "ridge")), arrays, 1.0)
    assert all(np.isnan(array).all() for array in found)
    assert len(calls) == 3
