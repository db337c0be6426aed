"""The built-in closed convex sets, and `CustomSet` for one that a user's projection defines.

Each constructor reads its arguments, and passes them to the Rust core's set of the same name.
`ConvexSet` supplies the projection and the other methods.

A class's `_roles` names the axes of its array arguments, so that pandas or xarray labels can be
matched with those of a point. The role "x" stands for the entries of a point, and () marks an
argument with one number for each item of a batch.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from . import _core
from ._convex import POINT, ConvexSet
from ._input import (
    FloatArray,
    Labels,
    MatrixLike,
    as_count,
    as_float,
    as_matrix,
    as_real,
    as_returned,
)
from ._typing import ArrayLike, Integer, Real

_ROWS = ("rows",)
_CONSTRAINTS = ("rows", "x")
_GENERATORS = ("x", "generators")


class Box(ConvexSet):
    """lower ≤ x ≤ upper, entry by entry, on any shape. Bounds broadcast, and may be infinite.

    >>> (Box(0, 1) & Ball(0, 1)).project([3, 4, -1])
    array([0.6, 0.8, 0. ])
    """

    _roles: ClassVar = {"lower": POINT, "upper": POINT}

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        labels: Labels = {}
        lower = as_real("lower", lower, "raise", labels, POINT)
        upper = as_real("upper", upper, "raise", labels, POINT)
        self._build(labels, lower=lower, upper=upper)


class Ball(ConvexSet):
    """‖x − center‖ ≤ radius. A scalar `center` fits any dimension.

    `radius` may be one for each item.
    """

    _roles: ClassVar = {"center": POINT, "radius": ()}

    def __init__(self, center: ArrayLike, radius: ArrayLike) -> None:
        labels: Labels = {}
        center = as_real("center", center, "raise", labels, POINT)
        self._build(labels, center=center, radius=_read_per_item("radius", radius, labels))


class L1Ball(ConvexSet):
    """Σ|x| ≤ radius, which may be one for each item."""

    _roles: ClassVar = {"radius": ()}

    def __init__(self, radius: ArrayLike) -> None:
        labels: Labels = {}
        self._build(labels, radius=_read_per_item("radius", radius, labels))


class Simplex(ConvexSet):
    """x ≥ 0 with Σx = total, which may be one for each item.

    >>> Simplex([1, 2]).project([3, 2.5, -np.inf])
    array([[0.75, 0.25, 0.  ],
           [1.25, 0.75, 0.  ]])
    """

    _roles: ClassVar = {"total": ()}

    def __init__(self, total: ArrayLike = 1.0) -> None:
        labels: Labels = {}
        self._build(labels, total=_read_per_item("total", total, labels))


class Halfspace(ConvexSet):
    """a·x ≤ b, where b may be one for each item."""

    _roles: ClassVar = {"a": POINT, "b": ()}

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        labels: Labels = {}
        a = as_real("a", a, "raise", labels, POINT)
        self._build(labels, a=a, b=_read_per_item("b", b, labels))


class Hyperplane(ConvexSet):
    """a·x = b, where b may be one for each item."""

    _roles: ClassVar = {"a": POINT, "b": ()}

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        labels: Labels = {}
        a = as_real("a", a, "raise", labels, POINT)
        self._build(labels, a=a, b=_read_per_item("b", b, labels))


class Affine(ConvexSet):
    """Ax = b, for a dense or sparse `A`. Rows may be redundant, but not inconsistent."""

    _roles: ClassVar = {"A": _CONSTRAINTS, "b": _ROWS}

    def __init__(self, A: MatrixLike, b: ArrayLike) -> None:
        labels: Labels = {}
        A = as_matrix("A", A, "raise", labels, _CONSTRAINTS)
        b = as_real("b", b, "raise", labels, _ROWS)
        self._build(_point_labels(labels), A=A, b=b)


class Polyhedron(ConvexSet):
    """lower ≤ Ax ≤ upper, for a dense or sparse `A`. Bounds may be infinite or equal."""

    _roles: ClassVar = {"A": _CONSTRAINTS, "lower": _ROWS, "upper": _ROWS}

    def __init__(self, A: MatrixLike, lower: ArrayLike, upper: ArrayLike) -> None:
        labels: Labels = {}
        A = as_matrix("A", A, "raise", labels, _CONSTRAINTS)
        lower = as_real("lower", lower, "raise", labels, _ROWS)
        upper = as_real("upper", upper, "raise", labels, _ROWS)
        self._build(_point_labels(labels), A=A, lower=lower, upper=upper)


class Cone(ConvexSet):
    """The nonnegative combinations of the columns of `generators`."""

    _roles: ClassVar = {"generators": _GENERATORS}

    def __init__(self, generators: ArrayLike) -> None:
        labels: Labels = {}
        generators = as_real("generators", generators, "raise", labels, _GENERATORS)
        self._build(_point_labels(labels), generators=generators)


class SecondOrderCone(ConvexSet):
    """‖x[1:]‖ ≤ x[0]."""

    def __init__(self) -> None:
        self._build()


class Monotone(ConvexSet):
    """Nondecreasing vectors, or nonincreasing ones; projecting is isotonic regression."""

    # Pickles of format 2 have no `decreasing`. Its default is right for them, so their migration is
    # `dict`, which changes nothing.
    _migrations = (*ConvexSet._migrations, dict)

    def __init__(self, decreasing: bool | np.bool_ = False) -> None:
        if not isinstance(decreasing, bool | np.bool_):
            raise TypeError(f"decreasing must be True or False, but is {decreasing!r}")
        self._build(decreasing=bool(decreasing))


class Transport(ConvexSet):
    """Nonnegative matrices with these row and column sums. Ones give Birkhoff's polytope.

    >>> Transport([1, 1], [1, 1]).project([[1, 0], [0.5, 0.5]])
    array([[0.75, 0.25],
           [0.25, 0.75]])
    """

    # Labels treat a matrix as a batch of vectors, so its rows have the role −1 of the last batch
    # axis.
    _roles: ClassVar = {"row_sums": (-1,), "column_sums": POINT}

    def __init__(self, row_sums: ArrayLike, column_sums: ArrayLike) -> None:
        labels: Labels = {}
        row_sums = as_real("row_sums", row_sums, "raise", labels)
        column_sums = as_real("column_sums", column_sums, "raise", labels, POINT)
        self._build(labels, row_sums=row_sums, column_sums=column_sums)

    def _has_matrix_points(self) -> bool:
        return True


class NuclearBall(ConvexSet):
    """Matrices of any shape whose singular values sum to at most `radius`."""

    def __init__(self, radius: Real) -> None:
        self._build(radius=as_float("radius", radius))

    def _has_matrix_points(self) -> bool:
        return True


class Symmetric(ConvexSet):
    """Matrices with X = Xᵀ."""

    _holds_matrices = True

    def __init__(self) -> None:
        self._build()


class PSD(ConvexSet):
    """Symmetric matrices with no eigenvalue below `min_eigenvalue`."""

    _holds_matrices = True

    def __init__(self, min_eigenvalue: Real = 0.0) -> None:
        floor = as_float("min_eigenvalue", min_eigenvalue)
        self._build(min_eigenvalue=floor)


class UnitDiagonal(ConvexSet):
    """Square matrices with ones on the diagonal."""

    _holds_matrices = True

    def __init__(self) -> None:
        self._build()


class DiagonallyDominant(ConvexSet):
    """Symmetric matrices with x_ii ≥ Σ|x_ij| over j ≠ i."""

    _holds_matrices = True

    def __init__(self) -> None:
        self._build()


class CustomSet(ConvexSet):
    """The closed convex set whose Euclidean projection is `project`.

    It is called on the calling thread with a fresh copy of one point. A point has `ndim` axes,
    unless another set of an intersection, or the start of a minimisation, has more.
    """

    def __init__(self, project: Callable[[FloatArray], ArrayLike], *, ndim: Integer = 1) -> None:
        if not callable(project):
            raise TypeError(f"project must be a function, but is a {type(project).__name__}")

        def call(x: FloatArray) -> FloatArray:
            shape = x.shape
            nearest = as_returned("project", project(x), shape)
            if not np.isfinite(nearest).all():
                raise ValueError("project must return finite values, but returned NaN or infinity")
            return nearest

        ndim = min(as_count("ndim", ndim, least=1), 64)
        # The core gets only a weak reference. Python's garbage collector cannot see references that
        # Rust holds, so it could never free a cycle through a strong one.
        self.__dict__["_call"] = call
        self._define(_core.Set.custom(weakref.proxy(call), ndim), project=project, ndim=ndim)

    def _is_only_numbers(self) -> bool:
        return False


def _read_per_item(name: str, value: ArrayLike, labels: Labels) -> Any:
    """Read a parameter that is one float, or an array with a value for each item."""
    array = as_real(name, value, "raise", labels)
    return array if array.ndim else float(array)


def _point_labels(labels: Labels) -> Labels:
    """Keep only the labels of the entries of a point.

    Those of a set's constraints or generators must not be matched with those of another set.
    """
    return {role: axis for role, axis in labels.items() if role in POINT}
