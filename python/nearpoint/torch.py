"""The solvers as PyTorch layers, with exact gradients in every array argument.

Each takes tensors, or numbers and arrays as constants, and returns a tensor of their dtype on their
device. The work is done in float64 on the CPU. A value that a solver refuses raises, except under
`vmap`, where it gives NaN for its own item and an `InputWarning`.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike

from ._convex import ConvexSet
from ._extras import require
from ._layers.in_torch import call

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
    return call("nnls", A=A, b=b, weights=weights, ridge=ridge, l1=l1, total=total)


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
    return call(
        "bvls", A=A, b=b, lower=lower, upper=upper, weights=weights, ridge=ridge, total=total
    )


def trust_region(A: TensorLike, b: TensorLike, radius: TensorLike = 1.0) -> torch.Tensor:
    """The `x` of `nearpoint.trust_region`, for the symmetric part of `A`."""
    return call("trust_region", A=A, b=b, radius=radius)


def minimize_on_sphere(A: TensorLike, b: TensorLike, radius: TensorLike = 1.0) -> torch.Tensor:
    """The `x` of `nearpoint.minimize_on_sphere`, for the symmetric part of `A`."""
    return call("minimize_on_sphere", A=A, b=b, radius=radius)


def signed_distance(
    center1: TensorLike, factor1: TensorLike, center2: TensorLike, factor2: TensorLike
) -> torch.Tensor:
    """The signed distance of the ellipsoids center + factor·(unit ball).

    A centre has shape (..., n), and a factor (..., n, k) and any rank.
    """
    shapes = {"center1": center1, "factor1": factor1, "center2": center2, "factor2": factor2}
    return call("signed_distance", **shapes)[..., 0]


def project(S: ConvexSet, x: TensorLike) -> torch.Tensor:
    """``S.project(x)``, for a built-in set or an intersection, which is held constant."""
    return call("project", S, x=x)


def nearest_correlation(C: TensorLike) -> torch.Tensor:
    """The `x` of `nearpoint.nearest_correlation`, for the symmetric part of `C`."""
    return call("nearest_correlation", C=C)
