"""The solvers as PyTorch layers, with exact gradients in every array argument.

Each takes tensors, or numbers and arrays as constants, and returns a tensor of their dtype on their
device. The work is done in float64 on the CPU.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._convex import ConvexSet
from ._extras import require
from ._input import FloatArray, as_real
from ._layers import FIRST_DERIVATIVES_ONLY, Layer, differentiable

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "nearpoint.torch", "torch")

__all__ = [
    "bvls",
    "minimize_on_sphere",
    "nearest_correlation",
    "nnls",
    "project",
    "signed_distance",
    "trust_region",
]

TensorLike: TypeAlias = torch.Tensor | ArrayLike


def nnls(
    A: TensorLike,
    b: TensorLike,
    *,
    weights: TensorLike | None = None,
    ridge: TensorLike = 0.0,
    l1: TensorLike = 0.0,
    total: TensorLike | None = None,
) -> torch.Tensor:
    """The `x` of `nearpoint.nnls`, for a dense `A` of shape (..., m, n)."""
    return _call("nnls", A=A, b=b, weights=weights, ridge=ridge, l1=l1, total=total)


def bvls(
    A: TensorLike,
    b: TensorLike,
    lower: TensorLike = -math.inf,
    upper: TensorLike = math.inf,
    *,
    weights: TensorLike | None = None,
    ridge: TensorLike = 0.0,
    total: TensorLike | None = None,
) -> torch.Tensor:
    """The `x` of `nearpoint.bvls`, for a dense `A` of shape (..., m, n)."""
    return _call(
        "bvls", A=A, b=b, lower=lower, upper=upper, weights=weights, ridge=ridge, total=total
    )


def trust_region(A: TensorLike, b: TensorLike, radius: TensorLike = 1.0) -> torch.Tensor:
    """The `x` of `nearpoint.trust_region`, for the symmetric part of `A`."""
    return _call("trust_region", A=A, b=b, radius=radius)


def minimize_on_sphere(A: TensorLike, b: TensorLike, radius: TensorLike = 1.0) -> torch.Tensor:
    """The `x` of `nearpoint.minimize_on_sphere`, for the symmetric part of `A`."""
    return _call("minimize_on_sphere", A=A, b=b, radius=radius)


def signed_distance(
    center1: TensorLike, factor1: TensorLike, center2: TensorLike, factor2: TensorLike
) -> torch.Tensor:
    """The signed distance of the ellipsoids center + factor·(unit ball).

    A centre has shape (..., n), and a factor (..., n, k) and any rank.
    """
    shapes = {"center1": center1, "factor1": factor1, "center2": center2, "factor2": factor2}
    return _call("signed_distance", **shapes)[..., 0]


def project(S: ConvexSet, x: TensorLike) -> torch.Tensor:
    """``S.project(x)``, for a built-in set or an intersection, which is held constant."""
    # Passing id(S) makes `torch.compile` depend on it, and so trace again for another set.
    return _call("project", _handle_of(S, id(S)), x=x)


def nearest_correlation(C: TensorLike) -> torch.Tensor:
    """The `x` of `nearpoint.nearest_correlation`, for the symmetric part of `C`."""
    return _call("nearest_correlation", C=C)


# A compiled graph cannot hold Python objects, so it refers to a set by an integer handle. The
# handle 0 means that there is no set.
_HANDLE_COUNTER = itertools.count(1)
_HANDLES: weakref.WeakKeyDictionary[ConvexSet, int] = weakref.WeakKeyDictionary()
_SETS: weakref.WeakValueDictionary[int, ConvexSet] = weakref.WeakValueDictionary()


@torch.compiler.assume_constant_result
def _handle_of(region: ConvexSet, _identity: int) -> int:
    """Return the handle of a set, which gets one at its first use."""
    handle = _HANDLES.setdefault(differentiable(region), next(_HANDLE_COUNTER))
    _SETS[handle] = region
    return handle


def _call(solver: str, handle: int = 0, /, **arguments: Any) -> torch.Tensor:
    """Run the layer `solver` on the arguments that are not None, and return its state.

    The state is the answer, followed by whatever else the derivative needs (see `Layer`).
    """
    given = {name: value for name, value in arguments.items() if value is not None}
    state: torch.Tensor = _apply(" ".join([solver, *given]), handle, *given.values())
    return state


def _layer(words: str, handle: int) -> Layer:
    """Rebuild a `Layer` from the plain values that a PyTorch operator can take.

    `words` is the name of the solver and those of its arguments, separated by spaces, as in "nnls A
    b ridge". `handle` identifies the set.
    """
    solver, *names = words.split()
    return Layer(solver, tuple(names), _SETS[handle] if handle else None)


@torch.compiler.allow_in_graph
def _apply(words: str, handle: int, *values: Any) -> Any:
    """Convert the values to tensors with equally many batch axes, and solve with autograd."""
    layer = _layer(words, handle)
    tensors = [_tensor(name, value) for name, value in zip(layer.names, values, strict=True)]
    shapes = layer.aligned([tensor.shape for tensor in tensors])
    aligned = (tensor.reshape(shape) for tensor, shape in zip(tensors, shapes, strict=True))
    return _Solve.apply(layer, words, handle, _result_dtype(values), *aligned)


def _tensor(name: str, value: Any) -> torch.Tensor:
    """Check that a tensor is dense and real. Anything else becomes a float64 tensor on the CPU."""
    if isinstance(value, float | int | torch.SymFloat | torch.SymInt):
        return torch.scalar_tensor(value, dtype=torch.float64, device="cpu")
    if not isinstance(value, torch.Tensor):
        return torch.from_numpy(as_real(name, value).astype(np.float64))
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(
            f"{name} must be a dense, real tensor, but is {value.layout}, {value.dtype}"
        )
    return value


def _result_dtype(values: Sequence[Any]) -> torch.dtype:
    """Return the promoted dtype of the floating-point tensors, or the default if there are none.

    As in PyTorch's arithmetic, tensors without axes count only if no tensor has any.
    """
    floats = [v for v in values if isinstance(v, torch.Tensor) and v.is_floating_point()]
    dtypes = [v.dtype for v in floats if v.ndim] or [v.dtype for v in floats]
    return functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])


def _device(tensors: Sequence[torch.Tensor]) -> torch.device:
    """Return the device for the result: the first that is not the CPU, if there is one.

    Constants stay on the CPU whatever device the other arguments are on, so they must not decide.
    """
    return next((t.device for t in tensors if t.device.type != "cpu"), tensors[0].device)


def _to_numpy(tensor: torch.Tensor) -> Any:
    """Convert to a NumPy array on the CPU, widening floats of less than 32 bits to float32."""
    is_low_precision = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if is_low_precision else tensor).numpy(force=True)


def _from_numpy(array: FloatArray, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    return torch.from_numpy(array).to(dtype).contiguous().to(device)


@torch.library.custom_op("nearpoint::solve", mutates_args=())
def _solve(
    words: str, handle: int, dtype: torch.dtype, tensors: list[torch.Tensor]
) -> torch.Tensor:
    """The forward pass, as an operator that `torch.compile` does not trace into."""
    state = _layer(words, handle).solve([_to_numpy(tensor) for tensor in tensors])
    return _from_numpy(state, dtype, _device(tensors))


@_solve.register_fake
def _(words: str, handle: int, dtype: torch.dtype, tensors: list[torch.Tensor]) -> torch.Tensor:
    shape = _layer(words, handle).state_shape([tensor.shape for tensor in tensors])
    return torch.empty(shape, dtype=dtype, device=_device(tensors))


@torch.library.custom_op("nearpoint::pull_back", mutates_args=())
def _pull_back(
    words: str, handle: int, wanted: list[int], tensors: list[torch.Tensor]
) -> list[torch.Tensor]:
    """The backward pass: return the gradients for the arguments at the positions `wanted`.

    `tensors` holds the arguments, then the state, then the gradient with respect to the state.
    """
    *arrays, state, gradient = map(_to_numpy, tensors)
    found = _layer(words, handle).pull_back(arrays, state, gradient, wanted)
    pairs = zip(found, (tensors[k] for k in wanted), strict=True)
    return [_from_numpy(array, like.dtype, like.device) for array, like in pairs]


@_pull_back.register_fake
def _(
    words: str, handle: int, wanted: list[int], tensors: list[torch.Tensor]
) -> list[torch.Tensor]:
    return [tensors[k].new_empty(tensors[k].shape) for k in wanted]


def _mapped_first(
    tensors: Sequence[torch.Tensor], axes: Sequence[int | None]
) -> list[torch.Tensor]:
    """Move the axis that `vmap` maps over to the front, or add one of length 1 if it has none."""
    pairs = zip(tensors, axes, strict=True)
    return [tensor[None] if axis is None else tensor.movedim(axis, 0) for tensor, axis in pairs]


def _unsupported(*_: Any) -> NoReturn:
    raise NotImplementedError(FIRST_DERIVATIVES_ONLY)


class _Solve(torch.autograd.Function):
    """Connects the forward operator to autograd and `vmap`.

    The transforms of `torch.func` need a Function with `setup_context`, which the autograd
    registration of a custom operator does not provide.
    """

    @staticmethod
    def forward(_: Layer, words: str, handle: int, dtype: torch.dtype, *tensors: Any) -> Any:
        return _solve(words, handle, dtype, list(tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        # Handles are weak references, so the layer is stored to keep its set alive until the
        # backward pass.
        ctx.layer, ctx.words, ctx.handle = inputs[:3]
        ctx.save_for_backward(*inputs[4:], output)

    @staticmethod
    def backward(ctx: Any, gradient: Any) -> Any:
        needs = ctx.needs_input_grad
        wanted = {k for k, is_needed in enumerate(needs[4:]) if is_needed}
        found = iter(_PullBack.apply(ctx.words, ctx.handle, wanted, *ctx.saved_tensors, gradient))
        return tuple(next(found) if is_needed else None for is_needed in needs)

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], *inputs: Any) -> Any:
        return _Solve.apply(*inputs[:4], *_mapped_first(inputs[4:], axes[4:])), 0

    jvp = staticmethod(_unsupported)


class _PullBack(torch.autograd.Function):
    """Connects the backward operator to `vmap`, and refuses to be differentiated again."""

    @staticmethod
    def forward(words: str, handle: int, wanted: set[int], *tensors: Any) -> Any:
        return tuple(_pull_back(words, handle, sorted(wanted), list(tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """Save nothing, since second derivatives are not supported."""

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> Any:
        """Expand shared arguments along the mapped axis, so each call gets its own gradient."""
        tensors = _mapped_first(inputs[3:], axes[3:])
        expanded = (tensor.expand(info.batch_size, *tensor.shape[1:]) for tensor in tensors)
        found = _PullBack.apply(*inputs[:3], *expanded)
        return found, (0,) * len(found)

    backward = jvp = staticmethod(_unsupported)
