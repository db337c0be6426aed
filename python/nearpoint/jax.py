"""The solvers as JAX layers, with exact gradients in every array argument.

Each returns an array of its arguments' dtype. The work is done in float64 on the CPU. Under `jit`
and `vmap` a value that a solver refuses cannot raise, so it gives NaN for its own item and an
`InputWarning`.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike

from ._convex import ConvexSet
from ._extras import require
from ._layers.in_jax import call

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
    return call("nnls", A=A, b=b, weights=weights, ridge=ridge, l1=l1, total=total)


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
    return call(
        "bvls", A=A, b=b, lower=lower, upper=upper, weights=weights, ridge=ridge, total=total
    )


def trust_region(A: Values, b: Values, radius: Values = 1.0) -> jax.Array:
    """The `x` of `nearpoint.trust_region`, for the symmetric part of `A`."""
    return call("trust_region", A=A, b=b, radius=radius)


def minimize_on_sphere(A: Values, b: Values, radius: Values = 1.0) -> jax.Array:
    """The `x` of `nearpoint.minimize_on_sphere`, for the symmetric part of `A`."""
    return call("minimize_on_sphere", A=A, b=b, radius=radius)


def signed_distance(
    center1: Values, factor1: Values, center2: Values, factor2: Values
) -> jax.Array:
    """The signed distance of the ellipsoids center + factor·(unit ball).

    A centre has shape (..., n), and a factor (..., n, k) and any rank.
    """
    shapes = {"center1": center1, "factor1": factor1, "center2": center2, "factor2": factor2}
    return call("signed_distance", **shapes)[..., 0]


def project(S: ConvexSet, x: Values) -> jax.Array:
    """``S.project(x)``, for a built-in set or an intersection, which is held constant."""
    return call("project", S, x=x)


def nearest_correlation(C: Values) -> jax.Array:
    """The `x` of `nearpoint.nearest_correlation`, for the symmetric part of `C`."""
    return call("nearest_correlation", C=C)
