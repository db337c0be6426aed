"""The solvers as JAX layers, with exact gradients in every array argument.

Each returns an array of its arguments' dtype. The work is done in float64 on the CPU. Under `jit`
and `vmap` a value that a solver refuses cannot raise, so it gives NaN and an `InputWarning`.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._convex import ConvexSet
from ._extras import require
from ._input import NanPolicy, warn_of_input
from ._layers import FIRST_DERIVATIVES_ONLY, Layer, differentiable

if TYPE_CHECKING:
    import jax
else:
    jax = require("jax", "nearpoint.jax", "jax")

__all__ = [
    "bvls",
    "minimize_on_sphere",
    "nearest_correlation",
    "nnls",
    "project",
    "signed_distance",
    "trust_region",
]

Values: TypeAlias = jax.Array | ArrayLike


def nnls(
    A: Values,
    b: Values,
    *,
    weights: Values | None = None,
    ridge: Values = 0.0,
    l1: Values = 0.0,
    total: Values | None = None,
) -> jax.Array:
    """The `x` of `nearpoint.nnls`, for a dense `A` of shape (..., m, n)."""
    return _call("nnls", A=A, b=b, weights=weights, ridge=ridge, l1=l1, total=total)


def bvls(
    A: Values,
    b: Values,
    lower: Values = -math.inf,
    upper: Values = math.inf,
    *,
    weights: Values | None = None,
    ridge: Values = 0.0,
    total: Values | None = None,
) -> jax.Array:
    """The `x` of `nearpoint.bvls`, for a dense `A` of shape (..., m, n)."""
    return _call(
        "bvls", A=A, b=b, lower=lower, upper=upper, weights=weights, ridge=ridge, total=total
    )


def trust_region(A: Values, b: Values, radius: Values = 1.0) -> jax.Array:
    """The `x` of `nearpoint.trust_region`, for the symmetric part of `A`."""
    return _call("trust_region", A=A, b=b, radius=radius)


def minimize_on_sphere(A: Values, b: Values, radius: Values = 1.0) -> jax.Array:
    """The `x` of `nearpoint.minimize_on_sphere`, for the symmetric part of `A`."""
    return _call("minimize_on_sphere", A=A, b=b, radius=radius)


def signed_distance(
    center1: Values, factor1: Values, center2: Values, factor2: Values
) -> jax.Array:
    """The signed distance of the ellipsoids center + factor·(unit ball).

    A centre has shape (..., n), and a factor (..., n, k) and any rank.
    """
    shapes = {"center1": center1, "factor1": factor1, "center2": center2, "factor2": factor2}
    return _call("signed_distance", **shapes)[..., 0]


def project(S: ConvexSet, x: Values) -> jax.Array:
    """``S.project(x)``, for a built-in set or an intersection, which is held constant."""
    return _call("project", differentiable(S), x=x)


def nearest_correlation(C: Values) -> jax.Array:
    """The `x` of `nearpoint.nearest_correlation`, for the symmetric part of `C`."""
    return _call("nearest_correlation", C=C)


def _call(solver: str, region: ConvexSet | None = None, /, **arguments: Any) -> jax.Array:
    """Run the layer `solver` on the arguments that are not None, and return its state.

    The state is the answer, followed by whatever else the derivative needs (see `Layer`).
    """
    given = {name: _array(name, value) for name, value in arguments.items() if value is not None}
    layer = Layer(solver, tuple(given), region)
    shapes = layer.aligned([array.shape for array in given.values()])
    if region is not None:
        # Projecting an empty batch checks the shape against the set now, while an error can still
        # be raised.
        region.project(np.empty((0, *shapes[0])))
    aligned = (array.reshape(shape) for array, shape in zip(given.values(), shapes, strict=True))
    state: jax.Array = _solve(layer, jax.numpy.result_type(float, *given.values()), *aligned)
    return state


def _array(name: str, value: Any) -> jax.Array:
    """Convert an argument to a JAX array, which must not be complex."""
    array: jax.Array = jax.numpy.asarray(value)
    if jax.numpy.iscomplexobj(array):
        raise TypeError(f"{name} must hold real numbers, but holds {array.dtype}")
    return array


def _unsupported(*_: Any) -> NoReturn:
    raise NotImplementedError(FIRST_DERIVATIVES_ONLY)


def _on_host(
    work: Callable[[Sequence[Any], NanPolicy], list[Any]],
    result_types: Callable[[Sequence[Any]], list[Any]],
    vmap_method: str,
    arrays: Sequence[jax.Array],
) -> list[jax.Array]:
    """Run `work` on the arrays in NumPy: directly, or through a callback if they are traced.

    `result_types` gives the shapes and dtypes of what `work` returns. `vmap_method` is that of
    `jax.pure_callback`.
    """

    def run(given: Sequence[Any], nan_policy: NanPolicy) -> list[Any]:
        found = work([np.asarray(array) for array in given], nan_policy)
        return [
            np.asarray(a, like.dtype) for a, like in zip(found, result_types(given), strict=True)
        ]

    def without_raising(*given: Any) -> list[Any]:
        """Warn of invalid input, and give NaN for the items at fault, or else for all items."""
        try:
            return run(given, "raise")
        except ValueError as error:
            warn_of_input(f"{error}; inside a JAX transformation that gives NaN")
        try:
            return run(given, "propagate")
        except ValueError:
            return [np.full(like.shape, np.nan, like.dtype) for like in result_types(given)]

    @jax.custom_jvp
    def call(*given: jax.Array) -> Any:
        if any(isinstance(array, jax.core.Tracer) for array in given):
            return jax.pure_callback(
                without_raising, result_types(given), *given, vmap_method=vmap_method
            )
        devices = (device for array in given if array.committed for device in array.devices())
        return jax.device_put(run(given, "raise"), next(devices, None))

    call.defjvp(_unsupported)
    return list(call(*map(jax.numpy.asarray, arrays)))


def _forward(layer: Layer, dtype: Any, *arrays: jax.Array) -> jax.Array:
    """Solve, and return the layer's state in `dtype`."""

    def result_types(given: Sequence[Any]) -> list[Any]:
        return [jax.ShapeDtypeStruct(layer.state_shape([array.shape for array in given]), dtype)]

    return _on_host(lambda *call: [layer.solve(*call)], result_types, "expand_dims", arrays)[0]


def _forward_with_residuals(layer: Layer, dtype: Any, *primals: Any) -> Any:
    """The forward rule of `custom_vjp`: return the state, and what `_backward` needs."""
    arrays = [primal.value for primal in primals]
    state = _forward(layer, dtype, *arrays)
    # The positions of the arguments that need gradients. They are stored as the keys of a dict,
    # because tracing keeps the structure of the residuals concrete, but not their values.
    wanted = {k: None for k, primal in enumerate(primals) if primal.perturbed}
    return state, (arrays, state, wanted)


def _backward(layer: Layer, _: Any, residuals: Any, gradient: Any) -> Any:
    """The backward rule of `custom_vjp`: return each argument's gradient, or None if unwanted."""
    arrays, state, wanted = residuals
    if isinstance(gradient, jax.custom_derivatives.SymbolicZero):
        return (None,) * len(arrays)

    def work(given: Sequence[Any], nan_policy: NanPolicy) -> list[Any]:
        return layer.pull_back(given[:-2], given[-2], given[-1], list(wanted), nan_policy)

    def result_types(given: Sequence[Any]) -> list[Any]:
        return [jax.ShapeDtypeStruct(given[k].shape, given[k].dtype) for k in wanted]

    # Under `vmap` each mapped call needs its own gradient, even for an argument that all share. So
    # every argument is broadcast along the mapped axis.
    found = _on_host(work, result_types, "broadcast_all", [*arrays, state, gradient])
    return tuple(map(dict(zip(wanted, found, strict=True)).get, range(len(arrays))))


_solve = jax.custom_vjp(_forward, nondiff_argnums=(0, 1))
_solve.defvjp(_forward_with_residuals, _backward, symbolic_zeros=True)
