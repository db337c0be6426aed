"""Global optimisation of a quadratic on a sphere or a ball.

The objective is ½xᵀAx + bᵀx, for a symmetric A that may be indefinite. The constraint is
‖x‖ = radius, or ‖x‖ ≤ radius in the trust-region subproblem, where ‖x‖ = √(xᵀMx) and the metric M
is I by default. At a global minimum (A + λM)x = −b, with A + λM positive semidefinite. This module
reads the arguments, and the Rust core solves.
"""

from __future__ import annotations

from typing import Annotated, Any, Literal, TypeAlias, TypedDict, overload

import numpy as np

from . import _core
from ._convex import POINT, SQUARE
from ._input import Labels, MatrixLike, NanPolicy, as_matrix, as_real, diagonal_matrix
from ._input.options import Call, Keywords, Option, as_given, count, flag, number
from ._progress import with_progress
from ._result import Array, Batch, Count, Fields, Flag, Kind, Number, Result, Single
from ._typing import (
    ArrayLike,
    Integer,
    ManyVectors,
    OneMatrix,
    OneVector,
    Real,
    UnknownShape,
    Unpack,
)

Method: TypeAlias = Literal["auto", "eigen", "lanczos", "gradient"]
Acceleration: TypeAlias = Literal["extrapolation", "subspace"] | None


class SphereResult(Result[Kind]):
    """The optimum of a quadratic on a sphere or ball, or of a batch of them.

    `optimality` is ‖(A + λI)x + b‖ / (‖A‖‖x‖ + ‖b‖), in coordinates where the metric is I. Where
    `converged`, `value` is also within 1e-8 of the best decrease.
    """

    x = Array("The optimal point.")
    value = Number("½xᵀAx + bᵀx.")
    multiplier = Number("λ with (A + λM)x = −b.")
    on_boundary = Flag("Whether x is on the sphere.")
    hard_case = Flag("Whether A + λM was found singular, with x on the sphere.")
    matvecs = Count("Products with A.")
    certified = Flag("Whether A + λM was shown semidefinite, so that the optimum is global.")


def _metric(name: str, value: Any, call: Call) -> Any:
    """Read the metric M. A vector stands for a diagonal matrix."""
    metric = as_matrix(name, value, call.nan_policy, call.labels, SQUARE)
    is_diagonal = isinstance(metric, np.ndarray) and metric.ndim == 1
    return diagonal_matrix(np.asarray(metric)) if is_diagonal else metric


class OptionsOfOne(TypedDict, total=False):
    """The options that all items of a batch share, and that so cannot make a batch."""

    method: Annotated[Method, Option("auto", as_given)]
    certify: Annotated[bool | np.bool_, Option(True, flag)]
    tol: Annotated[Real, Option(1e-10, number)]
    max_iter: Annotated[Integer | None, Option(None, count)]
    acceleration: Annotated[Acceleration, Option("extrapolation", as_given)]
    mollifier: Annotated[Real, Option(1.0, number)]
    nan_policy: Annotated[NanPolicy, Option("raise", as_given)]
    progress: Annotated[bool, Option(False, flag)]


class Options(OptionsOfOne, total=False):
    """The options of `minimize_on_sphere`, `maximize_on_sphere` and `trust_region`."""

    metric: Annotated[MatrixLike | None, Option(None, _metric)]


_OPTIONS = Keywords(Options)


@overload
def minimize_on_sphere(
    A: MatrixLike, b: UnknownShape, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Any]: ...
@overload
def minimize_on_sphere(
    A: MatrixLike, b: ManyVectors, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Batch]: ...
@overload
def minimize_on_sphere(
    A: UnknownShape, b: ArrayLike, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Any]: ...
@overload
def minimize_on_sphere(
    A: OneMatrix, b: OneVector, radius: float = 1.0, **options: Unpack[OptionsOfOne]
) -> SphereResult[Single]: ...
@overload
def minimize_on_sphere(
    A: MatrixLike, b: ArrayLike, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Any]: ...
@_OPTIONS.expand_signature
def minimize_on_sphere(
    A: Any, b: Any, radius: Any = 1.0, *, progress: bool = False, **options: Any
) -> Any:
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
    fields = _solve("minimize_on_sphere", A, b, radius, options, progress)
    return SphereResult._from_core(fields, "minimize_on_sphere")


@overload
def maximize_on_sphere(
    A: MatrixLike, b: UnknownShape, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Any]: ...
@overload
def maximize_on_sphere(
    A: MatrixLike, b: ManyVectors, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Batch]: ...
@overload
def maximize_on_sphere(
    A: UnknownShape, b: ArrayLike, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Any]: ...
@overload
def maximize_on_sphere(
    A: OneMatrix, b: OneVector, radius: float = 1.0, **options: Unpack[OptionsOfOne]
) -> SphereResult[Single]: ...
@overload
def maximize_on_sphere(
    A: MatrixLike, b: ArrayLike, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Any]: ...
@_OPTIONS.expand_signature
def maximize_on_sphere(
    A: Any, b: Any, radius: Any = 1.0, *, progress: bool = False, **options: Any
) -> Any:
    """Find the global maximum of ½xᵀAx + bᵀx over ‖x‖ = radius.

    The arguments are those of `minimize_on_sphere`. At the maximum A + λM is negative semidefinite.
    """
    fields = _solve("maximize_on_sphere", A, b, radius, options, progress)
    return SphereResult._from_core(fields, "maximize_on_sphere")


@overload
def trust_region(
    A: MatrixLike, b: UnknownShape, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Any]: ...
@overload
def trust_region(
    A: MatrixLike, b: ManyVectors, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Batch]: ...
@overload
def trust_region(
    A: UnknownShape, b: ArrayLike, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Any]: ...
@overload
def trust_region(
    A: OneMatrix, b: OneVector, radius: float = 1.0, **options: Unpack[OptionsOfOne]
) -> SphereResult[Single]: ...
@overload
def trust_region(
    A: MatrixLike, b: ArrayLike, radius: ArrayLike = 1.0, **options: Unpack[Options]
) -> SphereResult[Any]: ...
@_OPTIONS.expand_signature
def trust_region(
    A: Any, b: Any, radius: Any = 1.0, *, progress: bool = False, **options: Any
) -> Any:
    """Find the global minimum of ½xᵀAx + bᵀx over ‖x‖ ≤ radius.

    The arguments are those of `minimize_on_sphere`.

    >>> trust_region(np.diag([2, 4]), [-1, -1]).x
    array([0.5 , 0.25])
    """
    fields = _solve("trust_region", A, b, radius, options, progress)
    return SphereResult._from_core(fields, "trust_region")


def quiet_trust_region(A: MatrixLike, b: ArrayLike, radius: float) -> SphereResult[Single]:
    """`trust_region` with its default options and without a warning."""
    return SphereResult._from_core(_solve("trust_region", A, b, radius, {}, progress=False), None)


def _solve(
    goal: str, A: Any, b: Any, radius: Any, options: dict[str, Any], progress: bool
) -> Fields:
    """Solve the problem of the public function named `goal`, and return the result's fields."""
    policy = options.get("nan_policy", "raise")
    labels: Labels = {}
    if not callable(A):
        A = as_matrix("A", A, policy, labels, SQUARE)
    b = as_real("b", b, policy, labels, POINT)
    if callable(A):
        # A function v ↦ Av has no shape, so its order is taken from b.
        A = as_matrix("A", A, policy, order=b.shape[-1] if b.ndim else 0)
    settings = _OPTIONS.read(options, labels)
    radius = as_real("radius", radius, policy, labels)
    return with_progress(progress, goal, _core.sphere)(goal, A, b, radius, settings)
