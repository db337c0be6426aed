"""Reads the arguments of a JAX layer, and connects its two passes to differentiation."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._convex import ConvexSet
from .._extras import require
from .._input import RealArray, as_real
from .items import pull_back_valid, solve_valid
from .jax_primitive import is_traced, on_host
from .jax_sharding import Sources, varying_like
from .layer import Layer, differentiable, first_derivatives_only
from .notices import warn_of_arguments
from .solvers import Shape

if TYPE_CHECKING:
    import jax
else:
    jax = require("jax", "nearpoint.jax", "jax")


def call(solver: str, region: ConvexSet | None = None, /, **arguments: Any) -> jax.Array:
    """Run the layer `solver` on the arguments that are not None, and return its state."""
    given = {name: _array(name, value) for name, value in arguments.items() if value is not None}
    layer = Layer(solver, tuple(given), differentiable(region) if solver == "project" else None)
    warn_of_arguments(region, arguments)
    shapes = [array.shape for array in given.values()]
    _, cores = layer.batch_and_core_shapes(shapes)
    if region is not None and all(isinstance(length, int) for length in cores[0]):
        # Projecting an empty batch checks the shape against the set now, while an error can still
        # be raised.
        region.project(np.empty((0, *layer.set_layout()[0], *cores[0])))
    # Python's numbers are weakly typed, so they do not widen the result.
    typed = (arguments[k] if type(arguments[k]) in (int, float) else a for k, a in given.items())
    dtype = jax.numpy.result_type(float, *typed)

    arrays = [a.reshape(s) for a, s in zip(given.values(), layer.aligned(shapes), strict=True)]
    packed = tuple(not isinstance(array, jax.Array) and array.itemsize == 8 for array in arrays)
    arrays = [_pack(a) if is_packed else a for a, is_packed in zip(arrays, packed, strict=True)]
    plan = _Plan(layer, dtype, packed)
    state: jax.Array = _solve(plan, *varying_like(arrays, arrays))
    return state


def _array(name: str, value: Any) -> Any:
    """Convert an argument to a real array: of JAX if it holds any of JAX's, and else of NumPy."""
    leaves = jax.tree_util.tree_leaves(value)
    if not any(isinstance(leaf, jax.Array) or hasattr(leaf, "__jax_array__") for leaf in leaves):
        is_short = isinstance(value, np.ndarray | np.generic) and value.itemsize < 4
        if not (is_short and jax.numpy.issubdtype(value.dtype, jax.numpy.floating)):
            return as_real(name, value)
    array = value if isinstance(value, jax.Array) else jax.numpy.asarray(value)
    if jax.numpy.iscomplexobj(array):
        raise TypeError(f"{name} must hold real numbers, but holds {array.dtype}")
    return array


def _pack(constant: RealArray) -> RealArray:
    """Return the bits of a constant in float64 as pairs of uint32, along a new last axis.

    JAX would round float64 to float32 unless `jax_enable_x64` is set. As an operand rather than a
    part of the callback, the constant can also change without a new compilation.
    """
    return np.array(constant, np.float64, order="C")[..., None].view(np.uint32)


@dataclass(frozen=True)
class _Plan:
    """All of a call but its arrays: the state's dtype, and which arguments went through `_pack`."""

    layer: Layer
    dtype: Any
    packed: tuple[bool, ...]

    def shapes(self, operands: Sequence[Any]) -> list[Shape]:
        pairs = zip(operands, self.packed, strict=True)
        return [array.shape[:-1] if is_packed else array.shape for array, is_packed in pairs]

    def unpack(self, operands: Sequence[Any]) -> list[Any]:
        return [
            np.ascontiguousarray(array).view(np.float64)[..., 0] if is_packed else np.asarray(array)
            for array, is_packed in zip(operands, self.packed, strict=True)
        ]


@dataclass(frozen=True)
class _Forward:
    """The `Work` that maps the arguments to the state. Only an eager call `may_raise`."""

    plan: _Plan
    may_raise: bool

    def __call__(self, *operands: Any) -> list[Any]:
        layer, arrays = self.plan.layer, self.plan.unpack(operands)
        state = layer.solve(arrays) if self.may_raise else solve_valid(layer, arrays)
        return [np.asarray(state, self.plan.dtype)]

    def types(self, operands: Sequence[Any]) -> list[Any]:
        shape = self.plan.layer.state_shape(self.plan.shapes(operands))
        return [jax.ShapeDtypeStruct(shape, self.plan.dtype)]

    def sources(self, operands: Sequence[Any]) -> list[Sources]:
        """The state has the batch axes of the arguments, and a projection all axes of its point."""
        shapes = self.plan.shapes(operands)
        batch, _ = self.plan.layer.batch_and_core_shapes(shapes)
        ndim = len(shapes[0] if len(shapes) == 1 else batch)
        return [[(array, ndim) for array in operands]]


@dataclass(frozen=True)
class _Backward:
    """The `Work` that maps the arguments, the state and its gradient to the gradients `wanted`.

    Under `vmap` every mapped call needs its own gradient, even in an argument that all share.
    """

    plan: _Plan
    wanted: tuple[int, ...]
    state_ndim: int

    def _mapped_shape(self, operands: Sequence[Any]) -> Shape:
        """Return the lengths of the axes that `vmap` has added."""
        state, gradient = (array.shape[: array.ndim - self.state_ndim] for array in operands[-2:])
        return np.broadcast_shapes(state, gradient)

    def __call__(self, *operands: Any) -> list[Any]:
        arrays = self.plan.unpack(operands[:-2])
        for k, kind in zip(self.wanted, self.types(operands), strict=True):
            arrays[k] = np.broadcast_to(arrays[k], kind.shape)
        state, gradient = np.broadcast_arrays(*map(np.asarray, operands[-2:]))
        found = pull_back_valid(self.plan.layer, arrays, state, gradient, self.wanted)
        return [np.asarray(a, arrays[k].dtype) for a, k in zip(found, self.wanted, strict=True)]

    def types(self, operands: Sequence[Any]) -> list[Any]:
        mapped = self._mapped_shape(operands)
        arrays = (operands[k] for k in self.wanted)
        return [jax.ShapeDtypeStruct(mapped + a.shape[len(mapped) :], a.dtype) for a in arrays]

    def sources(self, operands: Sequence[Any]) -> list[Sources]:
        ndim = len(self._mapped_shape(operands))
        mapped = [(array, ndim) for array in operands[-2:] if ndim]
        return [[(operands[k], operands[k].ndim), *mapped] for k in self.wanted]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(work: _Forward | _Backward, *operands: Any) -> Any:
    """Run either pass, which refuses to be differentiated by other means than `_solve`."""
    return on_host(work, operands)


def _state(plan: _Plan, *operands: Any) -> Any:
    return _run(_Forward(plan, may_raise=not is_traced(operands)), *operands)[0]


def _state_and_residuals(plan: _Plan, *primals: Any) -> Any:
    """The forward rule of `custom_vjp`: return the state, and what `_pull_back` needs."""
    operands = [primal.value for primal in primals]
    state = _state(plan, *operands)
    # The positions of the arguments that need gradients. They are stored as the keys of a dict,
    # because tracing keeps the structure of the residuals concrete, but not their values.
    wanted = {
        k: None
        for k, primal in enumerate(primals)
        if primal.perturbed and jax.numpy.issubdtype(primal.value.dtype, jax.numpy.floating)
    }
    return state, (operands, state, wanted)


def _pull_back(plan: _Plan, residuals: Any, gradient: Any) -> Any:
    """The backward rule of `custom_vjp`: return each argument's gradient, or None if unwanted."""
    operands, state, wanted = residuals
    if not wanted or isinstance(gradient, jax.custom_derivatives.SymbolicZero):
        return (None,) * len(operands)
    found = _run(_Backward(plan, tuple(wanted), state.ndim), *operands, state, gradient)
    return tuple(map(dict(zip(wanted, found, strict=True)).get, range(len(operands))))


_run.defjvp(first_derivatives_only)
_solve = jax.custom_vjp(_state, nondiff_argnums=(0,))
_solve.defvjp(_state_and_residuals, _pull_back, symbolic_zeros=True)
