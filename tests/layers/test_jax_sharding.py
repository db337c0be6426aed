"""The JAX layers on several devices give what they give on one."""

import os
from functools import partial
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr
from layer_cases import ITEMS, named_layer

# JAX reads this when it first computes, which is after all tests are collected.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"
jax = pytest.importorskip("jax")
layers = pytest.importorskip("nearpoint.jax")
if hasattr(jax, "shard_map"):
    shard_map = jax.shard_map
else:
    shard_map = partial(import_module("jax.experimental.shard_map").shard_map, check_rep=False)
jnp, P, NamedSharding = jax.numpy, jax.sharding.PartitionSpec, jax.sharding.NamedSharding
pytestmark = pytest.mark.layers
every_layer = pytest.mark.parametrize("name", ITEMS)
needs_sharding_types = pytest.mark.skipif(
    not hasattr(jax.sharding, "reshard"), reason="this JAX has no sharding in its types"
)


def grid(**options):
    return jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("i", "j"), **options)


def explicit_grid():
    return grid(axis_types=(jax.sharding.AxisType.Explicit,) * 2)


def case(name, *mapped):
    """A layer, its arguments and their specs. Only the `mapped` ones keep their batch axis."""
    arguments = ITEMS[name]
    mapped = [k % len(arguments) for k in mapped]
    arrays = [jnp.asarray(a if k in mapped else a[0]) for k, a in enumerate(arguments.values())]
    specs = tuple(P("i") if k in mapped else P() for k in range(len(arrays)))
    return named_layer(layers, name), arrays, specs


def put(arrays, specs, mesh):
    return [jax.device_put(a, NamedSharding(mesh, s)) for a, s in zip(arrays, specs, strict=True)]


def both_passes(call):
    def run(*arrays):
        x, pull_back = jax.vjp(call, *arrays)
        return x, *pull_back(jnp.cos(x))

    return run


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


@every_layer
@pytest.mark.parametrize("mapped", [0, -1])
def test_shard_map_sums_the_gradients_of_shared_arguments(name, mapped):
    call, arrays, specs = case(name, mapped)
    sharded = shard_map(call, mesh=grid(), in_specs=specs, out_specs=P("i"))
    assert_same(jax.jit(both_passes(sharded))(*arrays), both_passes(call)(*arrays))


def fit(A, b):
    return layers.bvls(A, b, -0.1, np.full(4, 0.3), ridge=0.1)


INSIDE = {
    "vmap": jax.vmap(fit, (None, 0)),
    "scan": lambda A, b: jax.lax.map(lambda row: fit(A, row), b),
    "checkpoint": jax.checkpoint(fit),
    "jit": jax.jit(fit),
}


@pytest.fixture
def problem():
    return jnp.asarray(ITEMS["nnls"]["A"][0]), jnp.asarray(ITEMS["nnls"]["b"])


@pytest.mark.parametrize("inside", INSIDE)
def test_transformations_inside_shard_map(problem, inside):
    rows = P(("i", "j"))
    sharded = shard_map(INSIDE[inside], mesh=grid(), in_specs=(P(), rows), out_specs=rows)
    assert_same(jax.jit(both_passes(sharded))(*problem), both_passes(fit)(*problem))


def test_shard_map_without_jit_and_under_vmap(problem):
    A, b = problem
    sharded = shard_map(fit, mesh=grid(), in_specs=(P(), P("i")), out_specs=P("i"))
    assert_same(both_passes(sharded)(A, b), both_passes(fit)(A, b))
    b = b.reshape(2, 2, -1)
    assert_same(jax.jit(both_passes(jax.vmap(sharded, (None, 0))))(A, b), both_passes(fit)(A, b))
    # Under `spmd_axis_name`, JAX differentiates a `custom_vjp` only in the mapped arguments.
    spread = partial(jax.vmap(sharded, (None, 0), spmd_axis_name="j"), A)
    assert_same(jax.jit(both_passes(spread))(b), both_passes(partial(fit, A))(b))


def test_arguments_that_vary_along_different_mesh_axes(problem):
    A, b = jnp.asarray(ITEMS["nnls"]["A"])[:, None], problem[1]
    sharded = shard_map(fit, mesh=grid(), in_specs=(P("i"), P("j")), out_specs=P("i", "j"))
    assert_same(jax.jit(both_passes(sharded))(A, b), both_passes(fit)(A, b))


def test_a_parameter_after_the_layer_and_a_gradient_inside(problem):
    def loss(w, A, b):
        return (fit(A, b) * w).sum()

    def total(w, A, b):
        return jax.lax.psum(loss(w, A, b), "i")

    options = {"mesh": grid(), "in_specs": (P(), P(), P("i")), "out_specs": P()}
    arrays = jnp.arange(4.0), *problem
    expected = jax.grad(loss, (0, 1))(*arrays)
    assert_same(jax.jit(jax.grad(shard_map(total, **options), (0, 1)))(*arrays), expected)
    # Only a `shard_map` that tracks what varies sums a gradient that is taken inside it.
    if hasattr(jax, "shard_map"):
        assert_same(jax.jit(shard_map(jax.grad(total, (0, 1)), **options))(*arrays), expected)


@needs_sharding_types
@pytest.mark.parametrize("make", [grid, explicit_grid])
def test_shard_map_over_some_of_the_mesh_axes(problem, make):
    specs = P(), P("i")
    sharded = shard_map(fit, mesh=make(), in_specs=specs, out_specs=P("i"), axis_names={"i"})
    with jax.set_mesh(make()):
        found = jax.jit(both_passes(sharded))(*put(problem, specs, make()))
    assert_same(found, both_passes(fit)(*problem))


def test_pmap(problem):
    mapped = jax.pmap(fit, in_axes=(None, 0))
    assert_same(both_passes(mapped)(*problem), both_passes(fit)(*problem))


@every_layer
def test_results_stay_on_the_devices_of_their_arguments(name):
    call, arrays, specs = case(name, -1)
    expected = both_passes(call)(*arrays)
    placed = put(arrays, specs, grid())
    for eager in call, jax.vmap(call, [0 if spec else None for spec in specs]):
        found = both_passes(eager)(*placed)
        assert_same(found, expected)
        for result, like in zip(found, [placed[-1], *placed], strict=True):
            assert result.sharding.is_equivalent_to(like.sharding, result.ndim)
    found = jax.jit(both_passes(call))(*placed)
    assert_same(found, expected)
    assert all(result.devices() == set(jax.devices()) for result in found)
    assert_same([jax.jit(call)(*placed) - found[0]], [0])
    last = jax.devices()[-1]
    assert call(*arrays[:-1], jax.device_put(arrays[-1], last)).devices() == {last}


def test_jit_that_shards_its_own_arguments_returns_a_usable_array(problem):
    shardings = None, NamedSharding(grid(), P(("j", "i")))
    found = jax.jit(fit, in_shardings=shardings)(*problem)
    assert_same([found - jax.device_put(fit(*problem), shardings[1])], [0])


def test_a_projection_keeps_the_sharding_of_its_points(problem):
    (x,) = put([problem[0][:4]], [P("i", "j")], grid())
    assert layers.project(nr.Simplex(), x).sharding == x.sharding


@needs_sharding_types
@every_layer
def test_explicit_sharding(name):
    call, arrays, specs = case(name, -1)
    expected = both_passes(call)(*arrays)
    mapped = jax.vmap(call, [0 if spec else None for spec in specs])
    with jax.set_mesh(explicit_grid()):
        placed = put(arrays, specs, explicit_grid())
        for run in both_passes(call), jax.jit(both_passes(call)), jax.jit(both_passes(mapped)):
            found = run(*placed)
            assert_same(found, expected)
            assert jax.typeof(found[0]).sharding.spec[0] == "i"
            assert list(map(jax.typeof, found[1:])) == list(map(jax.typeof, placed))


@needs_sharding_types
def test_explicit_sharding_of_the_axes_of_one_item(problem):
    A, b = problem[0][:6], problem[1][:, :6]
    placed = put([A, b], [P("j", "i"), P("i", "j")], explicit_grid())
    expected = both_passes(fit)(A, b)
    assert_same(jax.jit(both_passes(fit))(*placed), expected)
    with jax.set_mesh(explicit_grid()):
        assert_same(jax.jit(both_passes(fit))(*placed), expected)
