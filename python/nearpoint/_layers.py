"""The solvers as layers, in NumPy's terms: what `nearpoint.torch` and `nearpoint.jax` share."""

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
from ._result import Status, warn_if_short
from ._sets import CustomSet
from ._sphere import minimize_on_sphere, trust_region

Shape: TypeAlias = tuple[int, ...]

FIRST_DERIVATIVES_ONLY = (
    "nearpoint's layers have first derivatives in reverse mode only: no forward mode, and no "
    "derivative of a gradient"
)

_FIT = {"A": "mn", "b": "m", "lower": "n", "upper": "n", "weights": "m"}
_QUADRATIC = {"A": "nn", "b": "n"}
# The axes of one item of each argument; any other argument has a number for each item.
_AXES = {
    "nnls": _FIT,
    "bvls": _FIT,
    "trust_region": _QUADRATIC,
    "minimize_on_sphere": _QUADRATIC,
    "signed_distance": {"center1": "n", "factor1": "nk", "center2": "n", "factor2": "nl"},
    "nearest_correlation": {"C": "nn"},
}
_MAY_BE_SCALAR = ("lower", "upper", "weights")
_SOLVERS: dict[str, Any] = {
    "nnls": nnls,
    "bvls": bvls,
    "trust_region": trust_region,
    "minimize_on_sphere": minimize_on_sphere,
    "nearest_correlation": nearest_correlation,
}


def differentiable(region: object) -> ConvexSet:
    if any(isinstance(member, CustomSet) for member in members_of(region, "S")):
        raise TypeError("S must be made of built-in sets: a CustomSet has no derivative")
    assert isinstance(region, ConvexSet)
    return region


@dataclass(frozen=True)
class Layer:
    """A solver and the names of the arrays that it is given.

    Its *state* is all that the derivative needs of the result. That is the answer, except that a
    signed distance is followed by its normal and its first witness point.
    """

    solver: str
    names: tuple[str, ...]
    region: ConvexSet | None = None

    def aligned(self, shapes: Sequence[Shape]) -> list[Shape]:
        """The shapes with as many batch axes each, so that `vmap` can add one in front."""
        batch, cores = self._split(shapes)
        ndims = (len(batch) + len(core) for core in cores)
        return [
            (1,) * (n - len(shape)) + tuple(shape) for n, shape in zip(ndims, shapes, strict=True)
        ]

    def state_shape(self, shapes: Sequence[Shape]) -> Shape:
        batch, (first, *_) = self._split(shapes)
        if self.solver == "signed_distance":
            return (*batch, 1 + 2 * first[0])
        return (*batch, *(first[-1:] if self.names[0] == "A" else first))

    def _split(self, shapes: Sequence[Shape]) -> tuple[Shape, list[Shape]]:
        """The shape of the batch, and that of one item of each argument."""
        if self.region is None:
            batch: Shape = ()
            axes = _AXES[self.solver]
        else:
            own, ndim = self.region._set.batch_layout()
            batch = tuple(own)
            axes = {"x": "".join(map(chr, range(ndim)))}
        lengths: dict[str, tuple[int, str]] = {}
        cores = []
        for name, shape in zip(self.names, map(tuple, shapes), strict=True):
            cores.append(_core_shape(name, shape, axes.get(name, ""), lengths))
            batch = _broadcast(batch, name, shape[: max(len(shape) - len(cores[-1]), 0)])
        return batch, cores

    def _read(self, arrays: Sequence[Any]) -> dict[str, RealArray]:
        given = {name: _real(name, array) for name, array in zip(self.names, arrays, strict=True)}
        for name in ("A", "C"):
            if name in given and _AXES[self.solver][name] == "nn":
                half = np.multiply(given[name], 0.5, dtype=np.float64)
                given[name] = half + half.swapaxes(-1, -2)
        return given

    def solve(self, arrays: Sequence[Any], nan_policy: NanPolicy = "raise") -> FloatArray:
        """The state, from arrays of aligned shapes."""
        given = self._read(arrays)
        if self.region is not None:
            return self.region.project(given["x"], nan_policy=nan_policy)
        shape = self.state_shape([array.shape for array in given.values()])
        axes = _AXES[self.solver]
        plain = {name: _unaligned(array, len(axes.get(name, ""))) for name, array in given.items()}
        if self.solver == "signed_distance":
            return _measure(plain, nan_policy).reshape(shape)
        found = _SOLVERS[self.solver](**plain, nan_policy=nan_policy)
        # A layer has no status to tell why an answer is NaN.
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
        """The gradients in the arrays at the positions `wanted`, given that in the state."""
        given = self._read(arrays)
        gradient = _real("gradient", gradient)
        # A rounded answer no longer tells which constraints bind.
        state = _real("x", state) if state.dtype == np.float64 else self.solve(arrays, nan_policy)
        if self.solver in ("project", "nearest_correlation"):
            inner = None if self.region is None else self.region._set
            found, status = _core.projection_gradient(inner, given[self.names[0]], state, gradient)
            warn_if_short(f"the derivative of {self.solver}", status, stacklevel=2)
            return [found]
        if self.solver == "signed_distance":
            normal, x = np.split(state[..., 1:], 2, axis=-1)
            given |= {"normal": normal, "x": x, "y": x + state[..., :1] * normal}
            gradient = gradient[..., 0]
        else:
            given["x"] = state
        return _core.gradients(self.solver, given, gradient, [self.names[k] for k in wanted])


def _core_shape(name: str, shape: Shape, axes: str, lengths: dict[str, tuple[int, str]]) -> Shape:
    """Check an argument against the `lengths` of the axes so far, which learns the new ones."""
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
    """NumPy's own function would fix the lengths that a compiler keeps symbolic."""
    pairs = list(zip_longest(batch[::-1], own[::-1], fillvalue=1))
    if any(ours != 1 and theirs != 1 and ours != theirs for theirs, ours in pairs):
        raise ValueError(
            f"{name} has batch shape {own}, which does not broadcast with the batch shape {batch} "
            "of the other arguments"
        )
    return tuple(theirs if ours == 1 else ours for theirs, ours in pairs[::-1])


def _real(name: str, array: Any) -> RealArray:
    array = np.asarray(array)
    # To NumPy, bfloat16 is no number.
    return as_real(name, array.astype(np.float32) if array.dtype.kind == "V" else array)


def _unaligned(array: RealArray, core_ndim: int) -> RealArray:
    """Without leading axes of length 1, a shared argument takes the solvers' fastest routes."""
    while array.ndim > core_ndim and len(array) == 1:
        array = array[0, ...]
    return array


def _measure(given: dict[str, RealArray], nan_policy: NanPolicy) -> FloatArray:
    first, second = (
        Ellipsoid.from_factor(given[f"center{k}"], given[f"factor{k}"], nan_policy=nan_policy)
        for k in (1, 2)
    )
    found = signed_distance(first, second, nan_policy=nan_policy)
    return np.concatenate([np.expand_dims(found.distance, -1), found.normal, found.x], axis=-1)
