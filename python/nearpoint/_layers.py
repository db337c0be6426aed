"""The solvers as differentiable layers on NumPy arrays, for `nearpoint.torch` and `nearpoint.jax`.

A layer maps arrays θ to a solver's answer x(θ). Its backward pass takes the gradient g = ∂ℓ/∂x of a
scalar loss ℓ, and returns the vector-Jacobian products ∂ℓ/∂θ = (∂x/∂θ)ᵀg, which the Rust core
computes from θ and x.

As in NumPy's generalised ufuncs, the shape of an argument is a batch shape followed by the *core
shape* of one item. The batch shapes broadcast.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from . import _core
from ._convex import ConvexSet, members_of
from ._correlation import nearest_correlation
from ._distance import signed_distance
from ._ellipsoid import Ellipsoid
from ._input import FloatArray, NanPolicy, RealArray, as_real
from ._nnls import bvls, nnls
from ._result import Status, warn_if_not_converged
from ._sets import CustomSet
from ._sphere import minimize_on_sphere, trust_region

Shape: TypeAlias = tuple[int, ...]

FIRST_DERIVATIVES_ONLY = (
    "nearpoint's layers have first derivatives in reverse mode only: no forward mode, and no "
    "derivative of a gradient"
)

_LEAST_SQUARES_AXES = {"A": "mn", "b": "m", "lower": "n", "upper": "n", "weights": "m"}
_QUADRATIC_AXES = {"A": "nn", "b": "n"}
# The core axes of each argument of each solver, a letter for each. Axes with the same letter have
# the same length. An argument that is not listed is one number for each item.
_AXES = {
    "nnls": _LEAST_SQUARES_AXES,
    "bvls": _LEAST_SQUARES_AXES,
    "trust_region": _QUADRATIC_AXES,
    "minimize_on_sphere": _QUADRATIC_AXES,
    "signed_distance": {"center1": "n", "factor1": "nk", "center2": "n", "factor2": "nl"},
    "nearest_correlation": {"C": "nn"},
}
# The vectors for which one number may stand for all entries.
_MAY_BE_SCALAR = ("lower", "upper", "weights")
_SOLVERS: dict[str, Any] = {
    "nnls": nnls,
    "bvls": bvls,
    "trust_region": trust_region,
    "minimize_on_sphere": minimize_on_sphere,
    "nearest_correlation": nearest_correlation,
}


def differentiable(region: object) -> ConvexSet:
    """Return `region`, or raise a TypeError if it is not made of built-in sets."""
    if any(isinstance(member, CustomSet) for member in members_of(region, "S")):
        raise TypeError("S must be made of built-in sets: a CustomSet has no derivative")
    assert isinstance(region, ConvexSet)
    return region


@dataclass(frozen=True)
class Layer:
    """A solver, the names of the arrays that it is given, and for "project" the set.

    The forward pass returns the *state*: all that the derivative needs of the result. That is the
    answer x, except for a signed distance, where it is the concatenation of the distance, the unit
    normal and the closest point of the first ellipsoid.
    """

    solver: str
    names: tuple[str, ...]
    region: ConvexSet | None = None

    def aligned(self, shapes: Sequence[Shape]) -> list[Shape]:
        """Pad the shapes with leading ones until all have the same number of batch axes.

        An axis that `vmap` adds in front is then the same batch axis in every argument.
        """
        batch, cores = self._batch_and_core_shapes(shapes)
        ndims = (len(batch) + len(core) for core in cores)
        return [
            (1,) * (n - len(shape)) + tuple(shape) for n, shape in zip(ndims, shapes, strict=True)
        ]

    def state_shape(self, shapes: Sequence[Shape]) -> Shape:
        """Return the shape of the state for arguments of these shapes."""
        batch, (first, *_) = self._batch_and_core_shapes(shapes)
        if self.solver == "signed_distance":
            return (*batch, 1 + 2 * first[0])
        return (*batch, *(first[-1:] if self.names[0] == "A" else first))

    def _batch_and_core_shapes(self, shapes: Sequence[Shape]) -> tuple[Shape, list[Shape]]:
        """Check the shapes, and return the batch shape and the core shape of each argument."""
        if self.region is None:
            batch: Shape = ()
            axes = _AXES[self.solver]
        else:
            own, ndim = self.region._set.batch_layout()
            batch = tuple(own)
            # Each axis of a point gets a letter of its own, so their lengths are independent.
            axes = {"x": "".join(map(chr, range(ndim)))}
        lengths: dict[str, tuple[int, str]] = {}
        cores = []
        for name, shape in zip(self.names, map(tuple, shapes), strict=True):
            cores.append(_core_shape(name, shape, axes.get(name, ""), lengths))
            batch = _broadcast(batch, name, shape[: max(len(shape) - len(cores[-1]), 0)])
        return batch, cores

    def _read(self, arrays: Sequence[Any]) -> dict[str, RealArray]:
        """Return the arrays by name, with (M + Mᵀ)/2 for a matrix M that must be symmetric."""
        given = {
            name: _read_real(name, array) for name, array in zip(self.names, arrays, strict=True)
        }
        for name in ("A", "C"):
            if name in given and _AXES[self.solver][name] == "nn":
                half = np.multiply(given[name], 0.5, dtype=np.float64)
                given[name] = half + half.swapaxes(-1, -2)
        return given

    def solve(self, arrays: Sequence[Any], nan_policy: NanPolicy = "raise") -> FloatArray:
        """Run the forward pass on arrays of aligned shapes, and return the state."""
        given = self._read(arrays)
        if self.region is not None:
            return self.region.project(given["x"], nan_policy=nan_policy)
        shape = self.state_shape([array.shape for array in given.values()])
        axes = _AXES[self.solver]
        squeezed = {
            name: _without_leading_ones(array, len(axes.get(name, "")))
            for name, array in given.items()
        }
        if self.solver == "signed_distance":
            return _signed_distance_state(squeezed, nan_policy).reshape(shape)
        found = _SOLVERS[self.solver](**squeezed, nan_policy=nan_policy)
        # An item whose weights are all zero is skipped. A layer returns no status that could
        # explain the NaN, so it raises.
        if nan_policy == "raise" and len(skipped := np.argwhere(found.status == Status.SKIPPED)):
            raise ValueError(
                f"weights must not all be zero, but are for item {skipped[0].tolist()}"
            )
        return np.reshape(found.x, shape)

    def pull_back(
        self,
        arrays: Sequence[Any],
        state: Any,
        gradient: Any,
        wanted: Sequence[int],
        nan_policy: NanPolicy = "raise",
    ) -> list[FloatArray]:
        """Run the backward pass: return ∂ℓ/∂θ for the arrays θ at the positions `wanted`.

        `state` is what `solve` returned, and `gradient` is the gradient of ℓ with respect to it.
        """
        given = self._read(arrays)
        gradient = _read_real("gradient", gradient)
        # An answer rounded to less than float64 no longer shows which constraints are active, so
        # the problem is solved again.
        state = (
            _read_real("x", state) if state.dtype == np.float64 else self.solve(arrays, nan_policy)
        )
        if self.solver in ("project", "nearest_correlation"):
            inner = None if self.region is None else self.region._set
            found, status = _core.projection_gradient(inner, given[self.names[0]], state, gradient)
            warn_if_not_converged(f"the derivative of {self.solver}", status, stacklevel=2)
            return [found]
        if self.solver == "signed_distance":
            normal, x = np.split(state[..., 1:], 2, axis=-1)
            given |= {"normal": normal, "x": x, "y": x + state[..., :1] * normal}
            gradient = gradient[..., 0]
        else:
            given["x"] = state
        return _core.gradients(self.solver, given, gradient, [self.names[k] for k in wanted])


def _core_shape(name: str, shape: Shape, axes: str, lengths: dict[str, tuple[int, str]]) -> Shape:
    """Return the core shape of an argument whose core axes are the letters of `axes`.

    `lengths` maps each letter seen so far to its length and the argument that set it. The shape is
    checked against it, and new letters are added.
    """
    if name in _MAY_BE_SCALAR and shape[-1:] in ((), (1,)):
        return (1,)
    if len(shape) < len(axes):
        raise ValueError(f"{name} must have at least {len(axes)} axes, but has shape {shape}")
    core = shape[len(shape) - len(axes) :]
    for axis, length in zip(axes, core, strict=True):
        known, source = lengths.setdefault(axis, (length, name))
        if length != known:
            reason = "is not square" if source == name else f"needs {known} to match {source}"
            raise ValueError(
                f"{name} of shape {shape} has an axis of length {length}, and {reason}"
            )
    return core


def _broadcast(batch: Shape, name: str, own: Shape) -> Shape:
    """Broadcast the batch shape so far with the batch shape `own` of the argument `name`.

    `np.broadcast_shapes` would force lengths that a compiler keeps symbolic to fixed integers.
    """
    pairs = list(zip_longest(batch[::-1], own[::-1], fillvalue=1))
    if any(ours != 1 and theirs != 1 and ours != theirs for theirs, ours in pairs):
        raise ValueError(
            f"{name} has batch shape {own}, which does not broadcast with the batch shape {batch} "
            "of the other arguments"
        )
    return tuple(theirs if ours == 1 else ours for theirs, ours in pairs[::-1])


def _read_real(name: str, array: Any) -> RealArray:
    """Convert an array of either framework to one that the core can read."""
    array = np.asarray(array)
    # NumPy reports bfloat16 as the non-numeric kind "V".
    return as_real(name, array.astype(np.float32) if array.dtype.kind == "V" else array)


def _without_leading_ones(array: RealArray, core_ndim: int) -> RealArray:
    """Drop leading batch axes of length 1, which `Layer.aligned` may have added.

    The solvers then see that all items share the argument, and can use their fastest methods.
    """
    while array.ndim > core_ndim and len(array) == 1:
        array = array[0, ...]
    return array


def _signed_distance_state(given: dict[str, RealArray], nan_policy: NanPolicy) -> FloatArray:
    """Return the signed distance, the normal and the first closest point, along the last axis."""
    first, second = (
        Ellipsoid.from_factor(given[f"center{k}"], given[f"factor{k}"], nan_policy=nan_policy)
        for k in (1, 2)
    )
    found = signed_distance(first, second, nan_policy=nan_policy)
    return np.concatenate([np.expand_dims(found.distance, -1), found.normal, found.x], axis=-1)
