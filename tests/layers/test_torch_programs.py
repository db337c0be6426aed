"""The PyTorch layers in compiled and exported programs."""

import gc
import subprocess
import sys

import numpy as np
import pytest

import nearpoint as nr
from layer_cases import ITEMS, REGIONS, named_layer

torch = pytest.importorskip("torch")
layers = pytest.importorskip("nearpoint.torch")
testing = pytest.importorskip("torch._dynamo.testing")
pytestmark = pytest.mark.layers
assert_close = torch.testing.assert_close


class Module(torch.nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call = call

    def forward(self, *tensors):
        return self.call(*tensors)


class Projection(torch.nn.Module):
    def __init__(self, S):
        super().__init__()
        self.S = S

    def forward(self, x):
        return layers.project(self.S, x)


class Shifted(nr.Simplex):
    def project(self, x, **options):
        return super().project(x, **options) + 1


@pytest.fixture
def counter():
    torch.compiler.reset()
    return testing.CompileCounterWithBackend("aot_eager")


def both_passes(call, *tensors):
    tensors = [tensor.detach().requires_grad_() for tensor in tensors]
    found = call(*tensors)
    return found, *torch.autograd.grad(found.sin().sum(), tensors)


A, b = (torch.tensor(ITEMS["nnls"][key][0]) for key in "Ab")
SCHEDULED = {
    "nnls": lambda b, t: layers.nnls(A, b, weights=t, ridge=t, l1=t / 2, total=t),
    "bvls": lambda b, t: layers.bvls(A, b, -t, [t, t, 1, 2 * t], ridge=t, total=t),
    "trust_region": lambda b, t: layers.trust_region(A[:4], b[:4], t),
    "minimize_on_sphere": lambda b, t: layers.minimize_on_sphere(A[:4], b[:4], t),
}


@pytest.mark.parametrize(
    ("name", "step"), [*((name, 0.1) for name in SCHEDULED), ("trust_region", 1)]
)
def test_a_scheduled_number_is_symbolic_and_not_rounded(counter, name, step):
    compiled = torch.compile(SCHEDULED[name], fullgraph=True, backend=counter)
    for k in range(2, 12):
        found, expected = (
            both_passes(lambda b, f=f, k=k: f(b, k * step), b) for f in (compiled, SCHEDULED[name])
        )
        assert_close(found, expected, rtol=1e-13, atol=1e-13)
    # As for any number, the first compilation takes it for a constant.
    assert counter.frame_count <= 3


def test_equal_sets_share_a_compilation_and_others_do_not(counter):
    x = torch.tensor([3.0, 1, 2.5])
    for total in [1, 2] * 6:
        module = Projection(nr.Simplex(total) & nr.Box(0, np.full(3, 1.1)))
        expected = both_passes(module, x)
        module.compile(fullgraph=True, backend=counter)
        assert_close(both_passes(module, x), expected)
    assert counter.frame_count == 2


def test_a_set_that_is_built_inside_a_compiled_function(counter):
    def project(x):
        return layers.project(nr.Simplex(2) & nr.Box(0, 1.1), 2 * x)

    compiled, x = torch.compile(project, backend=counter), torch.tensor([3.0, 1, 2.5])
    counts = []
    for _ in range(4):
        assert_close(both_passes(compiled, x), both_passes(project, x))
        counts.append(counter.frame_count)
    assert counts[0] == counts[-1]


def test_a_compiled_backward_pass_outlives_the_set(counter):
    x = torch.tensor([0.6, 0.5, -1], requires_grad=True)
    first = torch.compile(layers.project, fullgraph=True, backend=counter)(nr.Simplex(), x)[0]
    gc.collect()
    assert torch.autograd.grad(first, x)[0].tolist() == [0.5, -0.5, 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int64])
def test_numpy_constants_neither_set_the_dtype_nor_are_rounded(counter, dtype):
    nearly_singular, ridge = np.array([[1, 1], [1, 1 + 1e-9]]), np.float64(0)

    def fit(b):
        return layers.bvls(nearly_singular, b, ridge=ridge)

    b = torch.tensor([0, 1], dtype=dtype)
    expected = torch.tensor([-1e9, 1e9], dtype=dtype if dtype.is_floating_point else None)
    exported = torch.export.export(Module(fit), (b,), strict=False).module()
    for call in fit, torch.compile(fit, fullgraph=True, backend=counter), exported:
        assert_close(call(b), expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", ITEMS)
def test_an_exported_layer_has_gradients_and_any_batch_size(name):
    call = named_layer(layers, name)
    tensors = tuple(map(torch.tensor, ITEMS[name].values()))
    items = ({0: torch.export.Dim("items")},) * len(tensors)
    program = torch.export.export(Module(call), tensors, dynamic_shapes=(items,), strict=False)
    gc.collect()
    fewer = [tensor[:3] for tensor in tensors]
    assert_close(both_passes(program.module(), *fewer), both_passes(call, *fewer))


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_projection_can_be_transformed(counter, strict):
    module, x = Projection(nr.Simplex([1.0, 2.0])), torch.tensor([[0.6, 0.5, -1], [1, 2, 0]])
    program = torch.export.export(module, (x[0],), strict=strict)
    exported = program.module()
    expected = both_passes(module, x[0])
    assert_close(both_passes(program.run_decompositions().module(), x[0]), expected)
    assert_close(both_passes(torch.compile(exported, backend=counter), x[0]), expected)
    assert_close(both_passes(torch.vmap(exported), x), both_passes(torch.vmap(module), x))
    with pytest.raises(NotImplementedError, match="first derivatives in reverse mode"):
        torch.func.jvp(exported, (x[0],), (x[1],))


LOAD = """
import torch, nearpoint as nr, nearpoint.torch

other = nr.Box(-5, 0.1)
nearpoint.torch.project(other, torch.ones(3))
points = [x.requires_grad_() for x in torch.load("points.pt")]
found = torch.export.load("program.pt2").module()(*points)
gradients = torch.autograd.grad(sum(y.sin().sum() for y in found), points)
torch.save([(y.detach(), g) for y, g in zip(found, gradients)], "found.pt")
"""


def test_every_set_is_loaded_in_another_process(rng, tmp_path):
    modules = [Projection(S) for S, _ in REGIONS.values()]
    points = tuple(torch.tensor(rng.standard_normal(shape)) for _, shape in REGIONS.values())
    every = Module(lambda *points: [f(x) for f, x in zip(modules, points, strict=True)])
    torch.export.save(torch.export.export(every, points, strict=False), tmp_path / "program.pt2")
    torch.save(points, tmp_path / "points.pt")
    subprocess.run([sys.executable, "-c", LOAD], cwd=tmp_path, check=True)
    expected = [both_passes(f, x) for f, x in zip(modules, points, strict=True)]
    assert_close(torch.load(tmp_path / "found.pt"), expected, rtol=1e-12, atol=1e-12)


def test_a_set_of_python_code_is_not_exported(counter):
    x = torch.ones(2)
    for S, message in (nr.CustomSet(abs), "CustomSet has no"), (Shifted(), "overrides `project`"):
        with pytest.raises(TypeError, match=message):
            torch.export.export(Projection(S), (x,), strict=False)
    compiled = torch.compile(layers.project, fullgraph=True, backend=counter)
    assert compiled(nr.Simplex(), x).tolist() == [0.5, 0.5]
    assert compiled(Shifted(), x).tolist() == layers.project(Shifted(), x).tolist() == [1.5, 1.5]


def test_a_program_with_a_dynamic_batch_runs_under_vmap():
    class Shares(torch.nn.Module):
        def forward(self, b):
            return layers.project(nr.Simplex(), layers.nnls(torch.eye(4), b))

    b = torch.linspace(-1, 2, 40).reshape(2, 5, 4)
    dynamic = ({0: torch.export.Dim("items")},)
    program = torch.export.export(Shares(), (b[0],), dynamic_shapes=dynamic)
    assert torch.equal(torch.vmap(program.module())(b), Shares()(b))
