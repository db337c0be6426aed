import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from layer_cases import CALLS, REGIONS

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
