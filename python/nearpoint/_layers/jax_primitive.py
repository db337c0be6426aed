"""A JAX primitive that does some work in NumPy: directly, or once compiled through a callback.

`jax.pure_callback` alone would compile even under a `vmap` without `jit`, and would leave its
results on one device and without their sharding types.
"""

import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

from .._extras import require
from .jax_sharding import (
    Sources,
    on_every_device,
    placed_like,
    replicated,
    typed_like,
    varying_like,
)

if TYPE_CHECKING:
    import jax
    from jax import extend
else:
    jax = require("jax", "nearpoint.jax", "jax")
    extend = require("jax.extend", "nearpoint.jax", "jax")


class Work(Protocol):
    """A function of arrays, which compares by value so that JAX's caches can find it.

    Each `vmap` adds an axis in front of every operand, of length 1 where it maps over none, and
    expects one in front of every result.
    """

    def __call__(self, *operands: Any) -> list[Any]: ...

    def types(self, operands: Sequence[Any]) -> list[Any]:
        """Return the shape and dtype of each result."""

    def sources(self, operands: Sequence[Any]) -> list[Sources]:
        """Return the operands that each result is sharded like."""


def is_traced(operands: Sequence[Any]) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in operands)


def on_host(work: Work, operands: Sequence[Any]) -> list[jax.Array]:
    """Return the results of `work`, for operands that may be traced."""
    if not is_traced(operands):
        return _evaluate(*operands, work=work)

    def bind(*arrays: Any) -> list[Any]:
        return varying_like(_primitive.bind(*arrays, work=work), arrays)

    return list(map(typed_like, on_every_device(bind)(*operands), work.sources(operands)))


def _evaluate(*operands: Any, work: Work) -> list[jax.Array]:
    return list(map(placed_like, work(*operands), work.sources(operands)))


def _result_types(*operands: Any, work: Work) -> list[Any]:
    return [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in work.types(operands)]


def _vmap(operands: Sequence[Any], axes: Sequence[int | None], *, work: Work) -> Any:
    pairs = zip(operands, axes, strict=True)
    mapped = [a[None] if axis is None else jax.numpy.moveaxis(a, axis, 0) for a, axis in pairs]
    found = on_host(work, mapped)
    return found, [0] * len(found)


def _lower(context: Any, *operands: Any, work: Work) -> Any:
    if context.module_context.lowering_parameters.for_export:
        raise NotImplementedError(
            "jax.export cannot serialise nearpoint's layers, since it cannot serialise a callback "
            "to the host. Export the parts before and after the layer, and call the layer between "
            "them; or use nearpoint.torch, whose layers work under torch.export"
        )

    # Under `shard_map` and `pmap` the context has no such count, and each device is on its own.
    devices = getattr(context.module_context.axis_context, "num_devices", 1)

    def callback(*arrays: Any) -> Any:
        return replicated(jax.pure_callback(work, work.types(arrays), *arrays), arrays, devices)

    return _mlir.lower_fun(callback, multiple_results=True)(context, *operands)


_mlir = jax.interpreters.mlir
_primitive = extend.core.Primitive("nearpoint")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_result_types)
jax.interpreters.batching.primitive_batchers[_primitive] = _vmap
# Versions of JAX that cache lowerings must not do so for a callback, as for their own.
_caches = "cacheable" in inspect.signature(_mlir.register_lowering).parameters
_mlir.register_lowering(_primitive, _lower, **({"cacheable": False} if _caches else {}))
