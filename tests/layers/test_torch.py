import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr
from layer_cases import CALLS, ITEMS, REGIONS, named_layer, spoiled

torch = pytest.importorskip("torch")
layers = pytest.importorskip("nearpoint.torch")
pytestmark = pytest.mark.layers
every_call = pytest.mark.parametrize("name", CALLS)


def case(name, dtype=torch.float64):
    solver, arguments = CALLS[name]

    def call(*tensors):
        return getattr(layers, solver)(**dict(zip(arguments, tensors, strict=True)))

    return call, [torch.tensor(a, dtype=dtype, requires_grad=True) for a in arguments.values()]


def loss_of(call):
    return lambda *tensors: call(*tensors).sin().sum()


def gradients(loss, tensors):
    return torch.autograd.grad(loss(*tensors), tensors)


@every_call
def test_gradcheck(name):
    assert torch.autograd.gradcheck(*case(name), atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("name", REGIONS)
def test_gradcheck_of_every_set(rng, name):
    S, shape = REGIONS[name]
    x = torch.tensor(rng.standard_normal(shape), requires_grad=True)
    assert_allclose(layers.project(S, x).detach(), S.project(x.detach().numpy()), rtol=0, atol=0)
    assert torch.autograd.gradcheck(lambda x: layers.project(S, x), x, eps=1e-5, atol=1e-5)


@every_call
def test_func_grad_and_vmap_in_either_order(name):
    call, tensors = case(name)
    loss, every = loss_of(call), tuple(range(len(tensors)))
    torch.testing.assert_close(torch.func.grad(loss, every)(*tensors), gradients(loss, tensors))
    for k in every:
        variants = [[*tensors[:k], s * tensors[k], *tensors[k + 1 :]] for s in (1, 1.1)]
        mapped = [*tensors[:k], torch.stack([v[k] for v in variants], -1), *tensors[k + 1 :]]
        axes = tuple(-1 if j == k else None for j in every)
        expected = [
            torch.stack(g) for g in zip(*(gradients(loss, v) for v in variants), strict=True)
        ]
        torch.testing.assert_close(
            torch.vmap(torch.func.grad(loss, every), axes)(*mapped), expected
        )
        summed = torch.func.grad(loss_of(torch.vmap(call, axes)), every)(*mapped)
        torch.testing.assert_close(
            summed[k - 1], expected[k - 1].sum(0) if len(every) > 1 else expected[0].movedim(0, -1)
        )


def test_jacrev_and_nested_vmap(rng):
    S, x = nr.Simplex([1.0, 2.0]), torch.tensor(rng.standard_normal((3, 4, 5)))
    nested = torch.vmap(torch.vmap(lambda x: layers.project(S, x)))(x)
    assert_allclose(nested, S.project(x.numpy()[:, :, None]))
    expected = torch.autograd.functional.jacobian(lambda x: layers.project(S, x), x[0, 0])
    torch.testing.assert_close(torch.func.jacrev(lambda x: layers.project(S, x))(x[0, 0]), expected)


@every_call
def test_compile_as_one_graph(name):
    torch.compiler.reset()
    call, tensors = case(name)
    compiled = torch.compile(loss_of(call), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(gradients(compiled, tensors), gradients(loss_of(call), tensors))


def test_the_default_compiler_follows_new_sizes_sets_and_numbers(rng):
    def loss(S, A, b, ridge):
        return layers.project(S, layers.nnls(A, b, ridge=ridge)).sin().sum()

    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True)
    ball = nr.Ball(0, 0.1)
    for S, items, ridge in (nr.Simplex(), 3, 0.1), (ball, 5, 0.2), (ball, 8, 0.3):
        A, b = (torch.tensor(rng.random(s), requires_grad=True) for s in [(6, 4), (items, 6)])
        found, expected = (torch.autograd.grad(f(S, A, b, ridge), (A, b)) for f in (compiled, loss))
        torch.testing.assert_close(found, expected)


def test_compile_around_func_transforms():
    torch.compiler.reset()
    call, (A, b) = case("nnls")
    each = torch.vmap(torch.func.grad(loss_of(call)), (None, 0))
    compiled = torch.compile(each, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(A.detach(), b.detach()), each(A, b))


@every_call
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_short_dtype_gets_the_rounded_answer_and_gradients(name, dtype):
    call, tensors = case(name, dtype)
    wide = [tensor.detach().double().requires_grad_() for tensor in tensors]
    found, expected = call(*tensors), call(*wide)
    torch.testing.assert_close(found, expected.to(dtype))
    v = torch.arange(found.numel()).reshape(found.shape) % 3
    rounded = [g.to(dtype) for g in torch.autograd.grad(expected, wide, v.double())]
    torch.testing.assert_close(torch.autograd.grad(found, tensors, v.to(dtype)), rounded)


def test_constants_do_not_set_the_dtype():
    b = torch.ones(2, requires_grad=True)
    assert layers.nnls(np.eye(2), b, ridge=torch.tensor(0.1).double()).dtype == torch.float32
    assert layers.nnls([[1, 0], [0, 1]], torch.tensor([1, -1])).tolist() == [1, 0]
    assert layers.bvls(torch.eye(2, device="meta"), b.to("meta"), 0, 1).device.type == "meta"


def test_a_set_outlives_its_forward_pass():
    x = torch.tensor([0.6, 0.5, -1], requires_grad=True)
    first = layers.project(nr.Simplex(), x)[0]
    gc.collect()
    assert torch.autograd.grad(first, x)[0].tolist() == [0.5, -0.5, 0]


def test_other_modes_raise():
    call, (A, b) = case("nnls")
    (first,) = torch.autograd.grad(call(A, b).sum(), b, create_graph=True)
    others = [
        lambda: first.sum().backward(),
        lambda: torch.func.jvp(call, (A, b), (A, b)),
        lambda: torch.func.hessian(loss_of(call))(A, b),
        lambda: torch.func.jacrev(torch.func.grad(loss_of(call)))(A, b),
    ]
    for other in others:
        with pytest.raises(NotImplementedError, match="first derivatives in reverse mode"):
            other()


def test_bad_input_is_named():
    A, b = torch.eye(3), torch.ones(3)
    with pytest.raises(ValueError, match=r"b of shape \(2,\).*needs 3 to match A"):
        layers.nnls(A, b[:2])
    with pytest.raises(ValueError, match="ridge has batch shape"):
        layers.nnls(A, A, ridge=b[:2])
    with pytest.raises(ValueError, match=r"b\[1\]"):
        layers.nnls(A, torch.tensor([1, np.nan, 1]))
    with pytest.raises(TypeError, match="A must be a dense, real tensor"):
        layers.nnls(A.to_sparse(), b)
    with pytest.raises(TypeError, match="CustomSet"):
        layers.project(nr.Simplex() & nr.CustomSet(abs), b)
    with pytest.warns(nr.ConvergenceWarning, match="INFEASIBLE"):
        layers.bvls(A, b, 0, 1, total=4)


@pytest.mark.parametrize("name", ITEMS)
def test_vectorised_jacobians(name):
    call = named_layer(layers, name)
    tensors = tuple(torch.tensor(array[0]) for array in ITEMS[name].values())
    expected = torch.autograd.functional.jacobian(call, tensors)
    found = torch.autograd.functional.jacobian(call, tensors, vectorize=True)
    torch.testing.assert_close(found, expected)
    found = torch.func.jacrev(call, tuple(range(len(tensors))))(*tensors)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", ITEMS)
def test_an_invalid_item_spoils_only_itself_under_vmap(name):
    call = named_layer(layers, name)
    gradient = torch.func.grad(loss_of(call), tuple(range(len(ITEMS[name]))))
    each = torch.vmap(lambda *tensors: (call(*tensors), *gradient(*tensors)))
    expected = [tensor[[0, 2, 3]] for tensor in each(*map(torch.tensor, ITEMS[name].values()))]
    for arrays in spoiled(name):
        with pytest.warns(nr.InputWarning):
            found = each(*map(torch.tensor, arrays))
        assert all(tensor[1].isnan().all() for tensor in found)
        torch.testing.assert_close([tensor[[0, 2, 3]] for tensor in found], expected)
        with pytest.raises(ValueError):
            call(*map(torch.tensor, arrays))
