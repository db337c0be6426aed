"""The two passes of a layer as PyTorch operators, with their rules for autograd and `vmap`.

An operator takes only plain values and tensors. So a layer is given as `words`, the name of the
solver and those of its arguments, as in "nnls A b ridge", and its set as the tensor `carried`.

Exported programs name the operator "nearpoint::solve" and its parameters. Those must therefore stay
as they are, and a new one needs a default.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._extras import require
from .._input import FloatArray
from .carried import set_of
from .items import pull_back_valid, solve_valid
from .layer import Layer, first_derivatives_only
from .solvers import SOLVERS

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "nearpoint.torch", "torch")


def _layer(words: str, carried: Any = None) -> Layer:
    solver, *names = words.split()
    return Layer(solver, tuple(names), None if carried is None else set_of(_to_numpy(carried)))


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


torch.library.define(
    "nearpoint::solve",
    "(str words, ScalarType dtype, Tensor[] tensors, Tensor? carried=None, bool is_mapped=False) "
    "-> Tensor",
    tags=(torch.Tag.pt2_compliant_tag,),
)
_solve = torch.ops.nearpoint.solve.default


@torch.library.impl("nearpoint::solve", "default")
@torch.compiler.disable
def _(
    words: str, dtype: Any, tensors: list[Any], carried: Any = None, is_mapped: bool = False
) -> Any:
    """The forward pass. If it `is_mapped` by `vmap`, an invalid item gives NaN and not an error."""
    layer, arrays = _layer(words, carried), [_to_numpy(tensor) for tensor in tensors]
    if layer.solver == "project" and carried is None:
        raise ValueError("this program was saved without its set; export it again")
    state = solve_valid(layer, arrays) if is_mapped else layer.solve(arrays)
    return _from_numpy(state, dtype, _device(tensors))


@torch.library.register_fake("nearpoint::solve")
def _(
    words: str, dtype: Any, tensors: list[Any], carried: Any = None, is_mapped: bool = False
) -> Any:
    shape = _layer(words).state_shape([tensor.shape for tensor in tensors])
    return torch.empty(shape, dtype=dtype, device=_device(tensors))


# `is_grads_batched` and vectorised Jacobians loop over an operator, which they can do only if it
# neither takes nor returns a list of tensors. So the backward operator has a slot for each argument
# of the solver that has the most. It gets None, and returns an empty tensor, in those left unused.
_SLOTS = max(len(solver.axes) for solver in SOLVERS.values())


@torch.library.custom_op(
    "nearpoint::pull_back",
    mutates_args=(),
    schema="(str words, int[] wanted, Tensor? carried, Tensor state, Tensor gradient, "
    + ", ".join(f"Tensor? argument{k}" for k in range(_SLOTS))
    + f") -> ({', '.join(['Tensor'] * _SLOTS)})",
)
def _pull_back(words: str, wanted: list[int], carried: Any, *slots: Any) -> Any:
    """The backward pass: return the gradients for the arguments at the positions `wanted`."""
    state, gradient, *arrays = (_to_numpy(tensor) for tensor in slots if tensor is not None)
    found = pull_back_valid(_layer(words, carried), arrays, state, gradient, wanted)
    pairs = zip(found, (slots[2 + k] for k in wanted), strict=True)
    return _filled([_from_numpy(array, like.dtype, like.device) for array, like in pairs])


@_pull_back.register_fake
def _(words: str, wanted: list[int], carried: Any, *slots: Any) -> Any:
    return _filled([slots[2 + k].new_empty(slots[2 + k].shape) for k in wanted])


def _filled(gradients: list[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    return (*gradients, *(gradients[0].new_empty(0) for _ in range(_SLOTS - len(gradients))))


def _mapped_first(
    tensors: Sequence[torch.Tensor], axes: Sequence[int | None]
) -> list[torch.Tensor]:
    """Move the axis that `vmap` maps over to the front, or add one of length 1 if it has none."""
    pairs = zip(tensors, axes, strict=True)
    return [tensor[None] if axis is None else tensor.movedim(axis, 0) for tensor, axis in pairs]


class Solve(torch.autograd.Function):
    """Connects the forward operator to autograd and `vmap`.

    The transforms of `torch.func` need a Function with `setup_context`, which the autograd
    registration of a custom operator does not provide.
    """

    @staticmethod
    def forward(_: Any, words: str, dtype: Any, is_mapped: bool, carried: Any, *given: Any) -> Any:
        return _solve(words, dtype, list(given), carried, is_mapped)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        # The set is kept alive, so that the backward pass need not rebuild it.
        ctx.region, ctx.words = inputs[:2]
        ctx.save_for_backward(inputs[4], output, *inputs[5:])

    @staticmethod
    def backward(ctx: Any, gradient: Any) -> Any:
        carried, state, *tensors = ctx.saved_tensors
        needs = ctx.needs_input_grad
        wanted = {k for k, is_needed in enumerate(needs[5:]) if is_needed}
        found = iter(_PullBack.apply(ctx.words, wanted, carried, state, gradient, *tensors))
        return tuple(next(found) if is_needed else None for is_needed in needs)

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], *inputs: Any) -> Any:
        return Solve.apply(*inputs[:3], True, inputs[4], *_mapped_first(inputs[5:], axes[5:])), 0

    jvp = staticmethod(first_derivatives_only)


class _PullBack(torch.autograd.Function):
    """Connects the backward operator to `vmap`, and refuses to be differentiated again."""

    @staticmethod
    def forward(words: str, wanted: set[int], carried: Any, *tensors: Any) -> Any:
        unused = [None] * (2 + _SLOTS - len(tensors))
        return tuple(_pull_back(words, sorted(wanted), carried, *tensors, *unused)[: len(wanted)])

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

    backward = jvp = staticmethod(first_derivatives_only)


# An exported program calls the forward operator without `Solve`, so it needs rules of its own.
# Those of `register_autograd` would give zero in forward mode, and not an error.
@torch.library.impl("nearpoint::solve", "Autograd")
@torch.compiler.disable
def _(
    words: str, dtype: Any, tensors: list[Any], carried: Any = None, is_mapped: bool = False
) -> Any:
    if any(torch.autograd.forward_ad.unpack_dual(t).tangent is not None for t in tensors):
        first_derivatives_only()
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return Solve.apply(None, words, dtype, is_mapped, carried, *tensors)
    with torch._C._AutoDispatchBelowAutograd():
        return _solve(words, dtype, tensors, carried, is_mapped)


@torch.library.register_vmap("nearpoint::solve")
def _(
    _: Any, axes: Any, words: str, dtype: Any, tensors: list[Any], carried: Any = None, *__: bool
) -> Any:
    return _solve(words, dtype, _mapped_first(tensors, axes[2]), carried, True), 0
