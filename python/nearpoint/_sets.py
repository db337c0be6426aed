"""The convex sets."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._convert import FloatArray, as_count, as_float, as_real
from ._convex import ConvexSet
from ._matrix import MatrixLike, as_matrix, as_returned


class Box(ConvexSet):
    """lower ≤ x ≤ upper, entry by entry, on any shape. Bounds broadcast, and may be infinite.

    >>> (Box(0, 1) & Ball(0, 1)).project([3, 4, -1])
    array([0.6, 0.8, 0. ])
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        lower, upper = as_real("lower", lower), as_real("upper", upper)
        self._define(_core.Set.bounds(lower, upper), lower=lower, upper=upper)


class Ball(ConvexSet):
    """‖x − center‖ ≤ radius. A scalar `center` fits any dimension."""

    def __init__(self, center: ArrayLike, radius: float) -> None:
        center, radius = as_real("center", center), as_float("radius", radius)
        self._define(_core.Set.ball(center, radius), center=center, radius=radius)


class L1Ball(ConvexSet):
    """Σ|x| ≤ radius."""

    def __init__(self, radius: float) -> None:
        radius = as_float("radius", radius)
        self._define(_core.Set.l1_ball(radius), radius=radius)


class Simplex(ConvexSet):
    """x ≥ 0 with Σx = total."""

    def __init__(self, total: float = 1.0) -> None:
        total = as_float("total", total)
        self._define(_core.Set.simplex(total), total=total)


class Halfspace(ConvexSet):
    """a·x ≤ b."""

    def __init__(self, a: ArrayLike, b: float) -> None:
        a, b = as_real("a", a), as_float("b", b)
        self._define(_core.Set.plane(a, b, equality=False), a=a, b=b)


class Hyperplane(ConvexSet):
    """a·x = b."""

    def __init__(self, a: ArrayLike, b: float) -> None:
        a, b = as_real("a", a), as_float("b", b)
        self._define(_core.Set.plane(a, b, equality=True), a=a, b=b)


class Affine(ConvexSet):
    """Ax = b, for a dense or sparse `A`. Rows may be redundant, but not inconsistent."""

    def __init__(self, A: MatrixLike, b: ArrayLike) -> None:
        A, b = as_matrix("A", A), as_real("b", b)
        self._define(_core.Set.affine(A, b), A=A, b=b)


class Polyhedron(ConvexSet):
    """lower ≤ Ax ≤ upper, for a dense or sparse `A`. Bounds may be infinite or equal."""

    def __init__(self, A: MatrixLike, lower: ArrayLike, upper: ArrayLike) -> None:
        A, lower, upper = as_matrix("A", A), as_real("lower", lower), as_real("upper", upper)
        self._define(_core.Set.polyhedron(A, lower, upper), A=A, lower=lower, upper=upper)


class Cone(ConvexSet):
    """The nonnegative combinations of the columns of `generators`."""

    def __init__(self, generators: ArrayLike) -> None:
        generators = as_real("generators", generators)
        self._define(_core.Set.cone(generators), generators=generators)


class SecondOrderCone(ConvexSet):
    """‖x[1:]‖ ≤ x[0]."""

    def __init__(self) -> None:
        self._define(_core.Set.named("SecondOrderCone"))


class Monotone(ConvexSet):
    """Nondecreasing vectors; projecting is isotonic regression."""

    def __init__(self) -> None:
        self._define(_core.Set.named("Monotone"))


class Symmetric(ConvexSet):
    """Matrices with X = Xᵀ."""

    def __init__(self) -> None:
        self._define(_core.Set.named("Symmetric"))


class PSD(ConvexSet):
    """Symmetric matrices with no eigenvalue below `min_eigenvalue`."""

    def __init__(self, min_eigenvalue: float = 0.0) -> None:
        floor = as_float("min_eigenvalue", min_eigenvalue)
        self._define(_core.Set.psd(floor), min_eigenvalue=floor)


class UnitDiagonal(ConvexSet):
    """Square matrices with ones on the diagonal."""

    def __init__(self) -> None:
        self._define(_core.Set.named("UnitDiagonal"))


class DiagonallyDominant(ConvexSet):
    """Symmetric matrices with x_ii ≥ Σ|x_ij| over j ≠ i."""

    def __init__(self) -> None:
        self._define(_core.Set.named("DiagonallyDominant"))


class CustomSet(ConvexSet):
    """The closed convex set whose Euclidean projection is `project`.

    It is called on the calling thread with a fresh copy of one point. A point has `ndim` axes,
    unless another set of an intersection, or the start of a minimisation, has more.
    """

    def __init__(self, project: Callable[[FloatArray], ArrayLike], *, ndim: int = 1) -> None:
        if not callable(project):
            raise TypeError(f"project must be a function, but is a {type(project).__name__}")

        def call(x: FloatArray) -> FloatArray:
            shape = x.shape
            nearest = as_returned("project", project(x), shape)
            if not np.isfinite(nearest).all():
                raise ValueError("project must return finite values, but returned NaN or infinity")
            return nearest

        ndim = min(as_count("ndim", ndim, least=1), 64)
        self._define(_core.Set.custom(call, ndim), project=project, ndim=ndim)
