"""Ellipsoids, alone or in batches.

An ellipsoid is the set c + R·diag(s)·u over ‖u‖ ≤ 1, with centre c, orthogonal R and semi-axes
s ≥ 0. The other constructors describe the same sets in other terms.

A single ellipsoid projects like any other convex set. The core has no set for a batch of them, so a
batch uses the solver for the distance from an ellipsoid to a point.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _core
from ._convex import POINT, SQUARE, ConvexSet
from ._input import (
    FloatArray,
    Labels,
    MatrixLike,
    NanPolicy,
    Role,
    as_float,
    as_matrix,
    as_real,
    frozen_copy,
    is_sparse,
    labels_from_state,
    labels_state,
    sparse_from_state,
    sparse_state,
    take_along,
)
from ._progress import with_progress
from ._result import warn_if_not_converged
from ._stored import State
from ._typing import ArrayLike, Real, Self

# The roles by which labelled axes are matched: "x" for the coordinates of the space, and "axes" for
# the principal axes.
_AXES = ("axes",)
_ROTATION = ("x", "axes")


class Ellipsoid(ConvexSet):
    """A solid ellipsoid in any dimension, or a batch of them with `len`, `shape` and indexing.

    A bare matrix is ambiguous, so there are only named constructors. The leading axes of their
    arguments broadcast. Under ``nan_policy="propagate"`` an item with NaN is kept as missing.
    """

    _inner: _core.Ellipsoid
    # A, b and alpha, if the ellipsoid came from a sparse quadratic. They are pickled in its place.
    _quadratic: State | None = None

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError(
            "use Ellipsoid.from_axes, from_covariance, from_factor, from_precision or "
            "from_quadratic"
        )

    @classmethod
    def _wrap(cls, inner: _core.Ellipsoid, labels: Labels) -> Self:
        """Wrap the core's ellipsoid, keeping all labels but those of the principal axes."""
        ellipsoid = object.__new__(cls)
        kept = {role: axis for role, axis in labels.items() if role not in _AXES}
        ellipsoid.__dict__.update(_inner=inner, _labels=kept)
        return ellipsoid

    @classmethod
    def from_axes(
        cls,
        center: ArrayLike,
        semi_axes: ArrayLike,
        rotation: Any = None,
        *,
        nan_policy: NanPolicy = "raise",
    ) -> Self:
        """The columns of the orthogonal `rotation` are the axes; a SciPy `Rotation` works too.

        Semi-axes of zero give discs, segments and points.
        """
        if hasattr(rotation, "as_matrix"):
            rotation = rotation.as_matrix()
        labels: Labels = {}
        center = as_real("center", center, nan_policy, labels, POINT)
        axes = POINT if rotation is None else _AXES
        semi_axes = as_real("semi_axes", semi_axes, nan_policy, labels, axes)
        if rotation is not None:
            rotation = as_real("rotation", rotation, nan_policy, labels, _ROTATION)
        return cls._wrap(_core.Ellipsoid.from_axes(center, semi_axes, rotation, nan_policy), labels)

    @classmethod
    def from_covariance(
        cls,
        center: ArrayLike,
        cov: ArrayLike,
        scale: ArrayLike = 1.0,
        *,
        nan_policy: NanPolicy = "raise",
    ) -> Self:
        """The set (x − c)ᵀ cov⁻¹ (x − c) ≤ scale², for a positive semidefinite `cov`."""
        labels: Labels = {}
        center = as_real("center", center, nan_policy, labels, POINT)
        cov = as_real("cov", cov, nan_policy, labels, SQUARE)
        scale = as_real("scale", scale, nan_policy, labels)
        return cls._wrap(_core.Ellipsoid.from_covariance(center, cov, scale, nan_policy), labels)

    @classmethod
    def from_factor(
        cls, center: ArrayLike, factor: ArrayLike, *, nan_policy: NanPolicy = "raise"
    ) -> Self:
        """The set center + factor·(unit ball), for a `factor` of shape (n, k) and any rank."""
        labels: Labels = {}
        center = as_real("center", center, nan_policy, labels, POINT)
        factor = as_real("factor", factor, nan_policy, labels, _ROTATION)
        return cls._wrap(_core.Ellipsoid.from_factor(center, factor, nan_policy), labels)

    @classmethod
    def from_precision(
        cls, center: ArrayLike, P: ArrayLike, *, nan_policy: NanPolicy = "raise"
    ) -> Self:
        """The set (x − c)ᵀ P (x − c) ≤ 1, for a positive definite `P`."""
        labels: Labels = {}
        center = as_real("center", center, nan_policy, labels, POINT)
        P = as_real("P", P, nan_policy, labels, SQUARE)
        return cls._wrap(_core.Ellipsoid.from_precision(center, P, nan_policy), labels)

    @classmethod
    def from_quadratic(
        cls, A: MatrixLike, b: ArrayLike, alpha: ArrayLike, *, nan_policy: NanPolicy = "raise"
    ) -> Self:
        """The set ½xᵀAx + bᵀx + alpha ≤ 0, for a positive definite `A`, dense or sparse."""
        labels: Labels = {}
        matrix = as_matrix("A", A, nan_policy, labels, SQUARE)
        b = as_real("b", b, nan_policy, labels, POINT)
        alpha = as_real("alpha", alpha, nan_policy, labels)
        ellipsoid = cls._wrap(_core.Ellipsoid.from_quadratic(matrix, b, alpha, nan_policy), labels)
        if is_sparse(A):
            # Keep the quadratic, since the dense n × n rotation may be far too large to store.
            quadratic = {"A": matrix, "b": frozen_copy(b), "alpha": frozen_copy(alpha)}
            ellipsoid.__dict__["_quadratic"] = quadratic
        return ellipsoid

    @property
    def dimension(self) -> int:
        """The dimension of the space."""
        return self._inner.dimension()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch; () for one ellipsoid."""
        return self._inner.shape()

    @cached_property
    def center(self) -> FloatArray:
        """The centres, of shape (..., n)."""
        return self._inner.center()

    @cached_property
    def semi_axes(self) -> FloatArray:
        """The semi-axes, of shape (..., n)."""
        return self._inner.semi_axes()

    @cached_property
    def rotation(self) -> FloatArray:
        """Orthogonal matrices (..., n, n) whose columns go with the semi-axes."""
        return self._inner.rotation()

    @cached_property
    def _numbers(self) -> NDArray[np.uintp]:
        """The row-major index of each ellipsoid. Indexing it gives a batch NumPy's rules."""
        return np.arange(math.prod(self.shape), dtype=np.uintp).reshape(self.shape)

    @cached_property
    def _set(self) -> _core.Set:  # type: ignore[override]
        """The core's convex set, which exists only for a single ellipsoid."""
        if self.shape:
            raise ValueError(f"one ellipsoid is needed here, not a batch of shape {self.shape}")
        return _core.Set.ellipsoid(self._inner)

    def _reordered(self, orders: dict[Role, Any]) -> Self:
        """Rebuild the ellipsoids with the axes of each role permuted by `orders`."""
        return self.from_axes(
            take_along(self.center, POINT, orders),
            take_along(self.semi_axes, _AXES, orders),
            take_along(self.rotation, _ROTATION, orders),
            nan_policy="propagate",
        )

    def _distances_and_points(
        self, caller: str, x: ArrayLike, nan_policy: NanPolicy, progress: bool
    ) -> tuple[Any, Any]:
        """Return the distances from `x` to a batch of ellipsoids, and their nearest points.

        The batch broadcasts with `x`. `caller` names the method in progress bars and warnings.
        """
        batch, x = self._read(x, nan_policy)
        options = {"nan_policy": nan_policy}
        found = with_progress(progress, caller, _core.distance)(batch._inner, x, False, options)
        warn_if_not_converged(caller, found["status"], stacklevel=4)
        return found["distance"], found["x"]

    def _nearest(self, x: Any, weights: Any, nan_policy: NanPolicy, progress: bool) -> FloatArray:
        if not self.shape:
            return super()._nearest(x, weights, nan_policy, progress)
        if weights is not None:
            raise ValueError("weights are not taken by an Ellipsoid")
        return np.asarray(self._distances_and_points("project", x, nan_policy, progress)[1])

    def distance(
        self, x: ArrayLike, *, nan_policy: NanPolicy = "raise", progress: bool = False
    ) -> Any:
        """Return the distance to the nearest point of each ellipsoid."""
        if self.shape:
            return self._distances_and_points("distance", x, nan_policy, progress)[0]
        return super().distance(x, nan_policy=nan_policy, progress=progress)

    def contains(
        self,
        x: ArrayLike,
        *,
        tol: Real = 1e-10,
        nan_policy: NanPolicy = "raise",
        progress: bool = False,
    ) -> Any:
        """Say whether `x` is in each ellipsoid, to a tolerance relative to the size of both."""
        if not self.shape:
            return super().contains(x, tol=tol, nan_policy=nan_policy, progress=progress)
        batch, x = self._read(x, nan_policy)
        distance, nearest = batch._distances_and_points("contains", x, nan_policy, progress)
        # The tolerance is relative to ‖|nearest| + |center|‖ plus the longest semi-axis.
        position_norm = np.hypot.reduce(abs(nearest) + abs(batch.center), axis=-1)
        return distance <= as_float("tol", tol) * (position_norm + batch.semi_axes.max(axis=-1))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single ellipsoid has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, key: Any) -> Self:
        selected = self._inner.select(np.array(self._numbers[key], order="C"))
        return self._wrap(selected, {k: v for k, v in self._labels.items() if k in POINT})

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def _state(self) -> State:
        labels = {"labels": labels_state(self._labels)}
        if self._quadratic is not None:
            return {**self._quadratic, "A": sparse_state(self._quadratic["A"]), **labels}
        inner = self._inner
        return {
            "center": inner.center(),
            "semi_axes": inner.semi_axes(),
            "rotation": inner.rotation(),
            **labels,
        }

    def _restore(self, state: State) -> None:
        self.__dict__["_labels"] = labels_from_state(state.pop("labels"))
        if "A" in state:
            quadratic = {**state, "A": sparse_from_state(state["A"])}
            inner = _core.Ellipsoid.from_quadratic(
                quadratic["A"], state["b"], state["alpha"], "propagate"
            )
            self.__dict__.update(_inner=inner, _quadratic=quadratic)
        else:
            self.__dict__["_inner"] = self.from_axes(**state, nan_policy="propagate")._inner

    def __repr__(self) -> str:
        if self.shape or self.dimension > 6:
            return f"Ellipsoid(dimension={self.dimension}, shape={self.shape})"
        return f"Ellipsoid(center={self.center.tolist()}, semi_axes={self.semi_axes.tolist()})"
