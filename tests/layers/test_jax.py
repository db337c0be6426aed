import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from layer_cases import CALLS, ITEMS, REGIONS, named_layer, spoiled

jax = pytest.importorskip("jax")
layers = pytest.importorskip("nearpoint.jax")
check_grads = pytest.importorskip("jax.test_util").check_grads
jnp = jax.numpy
pytestmark = pytest.mark.layers
every_call = pytest.mark.parametrize("name", CALLS)


@pytest.fixture(autouse=True)
def _float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def case(name, dtype=float):
    solver, arguments = CALLS[name]

    def call(*arrays):
        return getattr(layers, solver)(**dict(zip(arguments, arrays, strict=True)))

    return call, [jnp.asarray(array, dtype) for array in arguments.values()]


def gradient_of(call, count):
    return jax.grad(lambda *arrays: jnp.sin(call(*arrays)).sum(), tuple(range(count)))


def assert_close(found, expected, tol=1e-12):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=tol, atol=tol)


@every_call
def test_check_grads(name):
    check_grads(*case(name), order=1, modes=["rev"], eps=1e-6, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("name", REGIONS)
def test_check_grads_of_every_set(rng, name):
    S, shape = REGIONS[name]
    x = rng.standard_normal(shape)
    assert_array_equal(layers.project(S, x), S.project(x))
    check_grads(lambda x: layers.project(S, x), [x], order=1, modes=["rev"], eps=1e-5)


@every_call
def test_grad_jit_and_vmap_in_any_nesting(name):
    call, arrays = case(name)
    count = len(arrays)
    gradient = gradient_of(call, count)
    each = [gradient(*arrays[:-1], s * arrays[-1]) for s in (1, 1.1)]
    assert_close(jax.jit(gradient)(*arrays), each[0])
    mapped = [*arrays[:-1], jnp.stack([arrays[-1], 1.1 * arrays[-1]], -1)]
    axes = (*[None] * (count - 1), -1)
    stacked = [np.stack(pair) for pair in zip(*each, strict=True)]
    assert_close(jax.jit(jax.vmap(gradient, axes))(*mapped), stacked)
    summed = [*(pair.sum(axis=0) for pair in stacked[:-1]), np.moveaxis(stacked[-1], 0, -1)]
    assert_close(gradient_of(jax.vmap(jax.jit(call), axes), count)(*mapped), summed)


def test_jacrev_scan_and_nested_vmap(rng):
    S, x = nr.Simplex([1.0, 2.0]), rng.standard_normal((3, 4, 5))

    def project(x):
        return layers.project(S, x)

    assert_array_equal(jax.vmap(jax.vmap(project))(x), S.project(x[:, :, None]))
    support = S.project(x[0, 0])[1] > 0
    expected = np.diag(support) - np.outer(support, support) / support.sum()
    assert_allclose(jax.jacrev(project)(x[0, 0])[1], expected, atol=1e-15)
    scanned = gradient_of(lambda x: jax.lax.map(jax.checkpoint(project), x), 1)
    assert_close(scanned(x[0]), gradient_of(jax.vmap(project), 1)(x[0]))


@every_call
def test_float32_gets_the_rounded_gradients(name):
    call, arrays = case(name, np.float32)
    expected = gradient_of(call, len(arrays))(*(array.astype(float) for array in arrays))
    jax.config.update("jax_enable_x64", False)
    found = jax.jit(gradient_of(call, len(arrays)))(*arrays)
    assert {call(*arrays).dtype, *(gradient.dtype for gradient in found)} == {np.dtype("f4")}
    assert_close(found, expected, 1e-5)


def test_numbers_do_not_set_the_dtype():
    for dtype in jnp.float32, jnp.bfloat16:
        A, b = jnp.eye(2, dtype=dtype), jnp.ones(2, dtype)
        assert layers.nnls(A, b, ridge=1.0, total=1).dtype == dtype
        assert jax.grad(lambda b, A=A: layers.nnls(A, b, ridge=1.0).sum())(b).tolist() == [0.5, 0.5]
    assert layers.nnls([[1, 0], [0, 1]], [1, -1]).tolist() == [1, 0]


def test_other_modes_raise():
    call, (A, b) = case("nnls")

    def loss(b):
        return (call(A, b) ** 2).sum()

    with pytest.raises(TypeError, match="forward-mode"):
        jax.jvp(loss, [b], [b])
    for second in jax.hessian(loss), jax.jit(jax.jacrev(jax.grad(loss))):
        with pytest.raises(NotImplementedError, match="first derivatives in reverse mode"):
            second(b)


def test_shapes_raise_while_tracing_and_values_warn():
    A, b = jnp.eye(2), jnp.array([[1, 2], [np.nan, 1]])
    with pytest.raises(ValueError, match="needs 2 to match A"):
        jax.jit(layers.nnls)(A, jnp.ones(3))
    with pytest.raises(ValueError, match="vectors of dimension 3"):
        jax.jit(lambda x: layers.project(nr.Ball([0, 0, 0], 1), x))(b)
    with pytest.raises(ValueError, match=r"b\[1, 0\]"):
        layers.nnls(A, b)
    with pytest.warns(nr.InputWarning, match=r"b\[1, 0\]"):
        assert_array_equal(jax.jit(layers.nnls)(A, b), [[1, 2], [np.nan, np.nan]])
    with pytest.warns(nr.InputWarning, match="radius"):
        gradient = jax.jit(gradient_of(layers.trust_region, 3))(A, b[0], -1.0)
        assert all(np.isnan(part).all() for part in gradient)


@pytest.mark.parametrize("name", ITEMS)
def test_an_invalid_item_spoils_only_itself_under_vmap(name):
    call = named_layer(layers, name)
    each = jax.jit(jax.vmap(lambda *a: (call(*a), *gradient_of(call, len(a))(*a))))
    expected = [np.delete(array, 1, 0) for array in each(*ITEMS[name].values())]
    for arrays in spoiled(name):
        with pytest.warns(nr.InputWarning):
            found = [np.asarray(array) for array in each(*arrays)]
        assert all(np.isnan(array[1]).all() for array in found)
        assert_close([np.delete(array, 1, 0) for array in found], expected, 1e-10)
        with pytest.raises(ValueError):
            call(*arrays)


def test_a_loss_that_leaves_out_an_invalid_item_has_a_finite_gradient():
    _, (A, b) = case("nnls")
    gradient = jax.grad(lambda A, b: jnp.nansum(jax.vmap(layers.nnls, (None, 0))(A, b)))
    with pytest.warns(nr.InputWarning):
        found = np.asarray(gradient(A, b.at[2, 0].set(np.inf)))
    assert_close(found, gradient(A, b[:2]))


@pytest.fixture(scope="module")
def compilations():
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    return lambda: sum("backend_compile" in name for name in events)


@pytest.mark.parametrize("name", ITEMS)
def test_vmap_and_grad_without_jit_compile_once_for_any_constants(compilations, name):
    call = named_layer(layers, name)
    first, *others = ITEMS[name].values()
    counts = []
    for scale in 1, 1.1, 1.2:
        constants = [(scale * array[0]).tolist() for array in others]
        loss = gradient_of(lambda a, constants=constants: call(a, *constants), 1)
        jax.vmap(loss)(jnp.asarray(first))
        loss(jnp.asarray(first))
        counts.append(compilations())
    assert counts[0] == counts[-1]


def test_jit_compiles_once_for_equal_sets(compilations):
    project, x = jax.jit(layers.project, static_argnums=0), np.array([3.0, 1.0])
    before = compilations()
    for total in 1, 1, 2, 1, 2:
        assert_close(np.asarray(project(nr.Simplex(total) & nr.Box(0, [5, 5]), x)), [total, 0])
    assert compilations() == before + 2


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.vmap])
def test_constants_are_not_rounded_to_float32(transform):
    jax.config.update("jax_enable_x64", False)
    b = jnp.ones((1, 2))
    # Both problems lose their answers if a constant is rounded.
    A, center = np.array([[1, 1], [1, 1 + 1e-9]]), [1e9 + 1, 0]
    found = transform(lambda b: layers.bvls(A, b * jnp.array([0, 1])))(b)
    assert_allclose(found, [[-1e9, 1e9]], rtol=1e-5)
    gap = transform(
        lambda r: layers.signed_distance([1e9 - 5, 0], r[..., None], center, [[1], [0]])
    )
    assert_allclose(gap(b * jnp.array([1, 0])), [4])
    tenths = transform(lambda b: layers.bvls(np.eye(10), b, 0.1, 1, total=1.0))(jnp.ones((1, 10)))
    assert tenths.dtype == found.dtype == np.float32
    assert_allclose(tenths, 0.1)


def test_lists_may_hold_traced_values_and_constants_any_dtype():
    gradient = jax.grad(lambda t: layers.bvls(np.eye(2, dtype=int), [5, 5], 0, [t, 1]).sum())
    assert jax.jit(gradient)(2.0) == 1
    assert layers.nnls(np.eye(2, dtype=jnp.bfloat16), np.ones(2, jnp.bfloat16)).dtype == "bfloat16"
    with pytest.raises(TypeError, match="b must hold real numbers"):
        layers.nnls(np.eye(2), [1j, 1])


def test_export_says_what_to_do_instead():
    export = pytest.importorskip("jax.export")
    for shape in (3, 2), export.symbolic_shape("items, 2"):
        project = jax.jit(lambda x: layers.project(nr.Simplex(), x))
        with pytest.raises(NotImplementedError, match="call the layer between them"):
            export.export(project)(jax.ShapeDtypeStruct(shape, np.float32))
