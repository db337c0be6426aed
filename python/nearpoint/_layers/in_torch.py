"""Reads the arguments of a PyTorch layer, in the same way in eager and in compiled code."""

import functools
import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._convex import ConvexSet
from .._extras import require
from .._input import as_real
from .carried import can_be_rebuilt, carry
from .layer import Layer, differentiable
from .notices import warn_of_arguments
from .torch_operators import Solve

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "nearpoint.torch", "torch")

# A graph of `torch.compile` cannot hold a Python object, so it refers to a set by its digest. These
# are the sets whose digests have been read, and those that a graph refers to.
_SEEN_SETS: weakref.WeakValueDictionary[str, ConvexSet] = weakref.WeakValueDictionary()
_COMPILED_SETS: dict[str, ConvexSet] = {}


class _Digests(dict[ConvexSet, str]):
    """Maps a set to its digest, and notes the set in `_SEEN_SETS`."""

    def __missing__(self, region: ConvexSet) -> str:
        _SEEN_SETS[differentiable(region)._digest] = region
        return region._digest


# `torch.compile` would trace into a getter that is written in Python. It runs a built-in one, such
# as a dict's, and then reuses the compiled code for every set that gives the same value.
ConvexSet._compiled_digest = property(_Digests().__getitem__)  # type: ignore[attr-defined]


def call(solver: str, region: ConvexSet | None = None, /, **arguments: Any) -> torch.Tensor:
    """Run the layer `solver` on the arguments that are not None, and return its state.

    `torch.compile` traces this function, and hands NumPy's arrays to `_apply` as tensors. So the
    dtype is decided here, where the two can still be told apart.
    """
    given = {name: value for name, value in arguments.items() if value is not None}
    key: Any = region
    if isinstance(region, ConvexSet) and torch.compiler.is_dynamo_compiling():
        key = (region._compiled_digest,)  # type: ignore[attr-defined]
    words = " ".join([solver, *given])
    state: torch.Tensor = _apply(words, key, _result_dtype(given.values()), *given.values())
    return state


def _set_for(key: Any) -> ConvexSet:
    """Return the set for a `key` of `_apply`: a set, or in compiled code a tuple of its digest."""
    if not isinstance(key, tuple):
        return differentiable(key)
    (digest,) = key
    if digest not in _COMPILED_SETS:
        _COMPILED_SETS[digest] = _SEEN_SETS[digest]
    return _COMPILED_SETS[digest]


def _result_dtype(values: Iterable[Any]) -> torch.dtype:
    """Return the promoted dtype of the floating-point tensors, or the default if there are none.

    As in PyTorch's arithmetic, tensors without axes count only if no tensor has any.
    """
    floats = [v for v in values if isinstance(v, torch.Tensor) and v.is_floating_point()]
    dtypes = [v.dtype for v in floats if v.ndim] or [v.dtype for v in floats]
    return functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])


@torch.compiler.allow_in_graph
def _apply(words: str, key: Any, dtype: torch.dtype, *values: Any) -> Any:
    """Convert the values to tensors with equally many batch axes, and solve with autograd."""
    solver, *names = words.split()
    region = carried = None
    if solver == "project":
        region = _set_for(key)
        if torch.compiler.is_exporting() and not can_be_rebuilt(region):
            raise TypeError(
                f"an exported program cannot carry S, since {type(region).__name__} overrides "
                "`project`; export with a built-in set, and apply any other step to the tensors"
            )
        carried = torch.from_numpy(carry(region))
    layer = Layer(solver, tuple(names), region)
    warn_of_arguments(region, dict(zip(names, values, strict=True)))
    tensors = [_tensor(name, value) for name, value in zip(names, values, strict=True)]
    shapes = [tensor.shape for tensor in tensors]
    # Only leading axes are added. Reshaping would put a dynamic length into an exported program,
    # which `vmap` cannot run.
    aligned = [
        tensor[(None,) * (len(shape) - tensor.ndim)] if len(shape) > tensor.ndim else tensor
        for tensor, shape in zip(tensors, layer.aligned(shapes), strict=True)
    ]
    if layer.set_layout()[0]:
        # The shape of the result then follows from that of the points, without the set.
        aligned = [aligned[0].expand(layer.state_shape(shapes))]
    return Solve.apply(region, words, dtype, False, carried, *aligned)


def _tensor(name: str, value: Any) -> torch.Tensor:
    """Check that a tensor is dense and real. Anything else becomes a float64 tensor on the CPU."""
    if isinstance(value, float | int | torch.SymFloat | torch.SymInt):
        # `torch.compile` keeps a factor symbolic, but compiles again for each value of a number
        # that is converted to a tensor directly.
        return torch.ones((), dtype=torch.float64, device="cpu") * value
    if isinstance(value, list | tuple) and _is_traced(value):
        return torch.stack([_tensor(name, entry).double() for entry in value])
    if not isinstance(value, torch.Tensor):
        return torch.from_numpy(as_real(name, value).astype(np.float64))
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(
            f"{name} must be a dense, real tensor, but is {value.layout}, {value.dtype}"
        )
    return value


def _is_traced(value: Any) -> bool:
    """Whether a value, or an entry of a nested list, is a tensor or a compiler's symbol."""
    if isinstance(value, list | tuple):
        return any(map(_is_traced, value))
    return isinstance(value, torch.Tensor | torch.SymFloat | torch.SymInt)
