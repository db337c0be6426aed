"""Quadratics on spheres and balls."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._convex import POINT, SQUARE
from ._input import (
    FloatArray,
    Labels,
    MatrixLike,
    NanPolicy,
    as_float,
    as_limit,
    as_matrix,
    as_real,
    diagonal_matrix,
)
from ._progress import watched
from ._result import Result

Method: TypeAlias = Literal["auto", "eigen", "lanczos", "gradient"]
Acceleration: TypeAlias = Literal["extrapolation", "subspace"] | None


class SphereResult(Result):
    """The optimum of a quadratic on a sphere or ball, or of a batch of them.

    `optimality` is ‖(A + λI)x + b‖ / (‖A‖‖x‖ + ‖b‖), in coordinates where the metric is I. Where
    `converged`, `value` is also within 1e-8 of the best decrease.

    Attributes:
        x: The optimal point.
        value: ½xᵀAx + bᵀx.
        multiplier: λ with (A + λM)x = −b.
        on_boundary: Whether x is on the sphere.
        hard_case: Whether A + λM was found singular, with x on the sphere.
        matvecs: Products with A.
        certified: Whether A + λM was shown semidefinite, so that the optimum is global.
    """

    x: FloatArray
    value: Any
    multiplier: Any
    on_boundary: Any
    hard_case: Any
    matvecs: Any
    certified: Any


def minimize_on_sphere(
    A: MatrixLike,
    b: ArrayLike,
    radius: ArrayLike = 1.0,
    *,
    metric: MatrixLike | None = None,
    method: Method = "auto",
    certify: bool = True,
    tol: float = 1e-10,
    max_iter: int | None = None,
    acceleration: Acceleration = "extrapolation",
    mollifier: float = 1.0,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> SphereResult:
    """Find the global minimum of ½xᵀAx + bᵀx over ‖x‖ = radius.

    Args:
        A: Symmetric, possibly indefinite: dense (..., n, n), sparse, a LinearOperator or a
            function from v to Av.
        b: Shape (..., n).
        radius: Not negative; broadcasts with the leading axes of the others.
        metric: A positive definite M, dense or sparse, or its diagonal. The norm is √(xᵀMx).
        method: "auto", "eigen", "lanczos" or "gradient" (Hamaker).
        certify: Prove the optimum global. Without the proof it may only be stationary.
        tol: The most `optimality` that counts as converged.
        max_iter: The most iterations for one item; by default set from the size.
        acceleration: For "gradient": "extrapolation", "subspace" or None.
        mollifier: For "gradient": the factor on each step when minimising.
        nan_policy: "propagate" skips items that hold NaN or masked values.
        progress: Show a tqdm bar.

    >>> best = minimize_on_sphere(np.diag([0, -20, 0]), [1, 0, -1])
    >>> round(best.value, 12), best.hard_case, best.certified
    (-10.05, True, True)
    """
    return SphereResult._from_core(_solve("minimize_on_sphere", **locals()), "minimize_on_sphere")


def maximize_on_sphere(
    A: MatrixLike,
    b: ArrayLike,
    radius: ArrayLike = 1.0,
    *,
    metric: MatrixLike | None = None,
    method: Method = "auto",
    certify: bool = True,
    tol: float = 1e-10,
    max_iter: int | None = None,
    acceleration: Acceleration = "extrapolation",
    mollifier: float = 1.0,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> SphereResult:
    """Find the global maximum of ½xᵀAx + bᵀx over ‖x‖ = radius.

    The arguments are those of `minimize_on_sphere`. At the maximum A + λM is negative semidefinite.
    """
    return SphereResult._from_core(_solve("maximize_on_sphere", **locals()), "maximize_on_sphere")


def trust_region(
    A: MatrixLike,
    b: ArrayLike,
    radius: ArrayLike = 1.0,
    *,
    metric: MatrixLike | None = None,
    method: Method = "auto",
    certify: bool = True,
    tol: float = 1e-10,
    max_iter: int | None = None,
    acceleration: Acceleration = "extrapolation",
    mollifier: float = 1.0,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> SphereResult:
    """Find the global minimum of ½xᵀAx + bᵀx over ‖x‖ ≤ radius.

    The arguments are those of `minimize_on_sphere`.

    >>> trust_region(np.diag([2, 4]), [-1, -1]).x
    array([0.5 , 0.25])
    """
    return SphereResult._from_core(_solve("trust_region", **locals()), "trust_region")


def quiet_trust_region(A: MatrixLike, b: ArrayLike, radius: float) -> SphereResult:
    """`trust_region` with its default options and without a warning."""
    defaults = trust_region.__kwdefaults__ or {}
    return SphereResult._from_core(_solve("trust_region", A, b, radius, **defaults), None)


def _solve(goal: str, A: Any, b: Any, radius: Any, **options: Any) -> tuple[Any, ...]:
    policy = options["nan_policy"]
    labels: Labels = {}
    if not callable(A):
        A = as_matrix("A", A, policy, labels, SQUARE)
    b = as_real("b", b, policy, labels, POINT)
    if callable(A):
        A = as_matrix("A", A, policy, order=b.shape[-1] if b.ndim else 0)
    if options["metric"] is not None:
        metric = as_matrix("metric", options["metric"], policy, labels, SQUARE)
        is_diagonal = isinstance(metric, np.ndarray) and metric.ndim == 1
        options["metric"] = diagonal_matrix(np.asarray(metric)) if is_diagonal else metric
    options.update(
        certify=bool(options["certify"]),
        tol=as_float("tol", options["tol"]),
        mollifier=as_float("mollifier", options["mollifier"]),
        max_iter=as_limit(options["max_iter"]),
    )
    return watched(options["progress"], goal, _core.sphere)(
        goal, A, b, as_real("radius", radius, policy, labels), options
    )
