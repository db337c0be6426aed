"""A solver as a differentiable function of NumPy arrays whose batch shapes broadcast."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NoReturn

import numpy as np

from .._convex import ConvexSet, members_of
from .._input import FloatArray, NanPolicy, RealArray, as_real
from .._sets import CustomSet
from .solvers import SOLVERS, Shape


def first_derivatives_only(*_: Any) -> NoReturn:
    """Stand in for the rule of any other derivative than the first in reverse mode."""
    raise NotImplementedError(
        "nearpoint's layers have first derivatives in reverse mode only: no forward mode, and no "
        "derivative of a gradient"
    )


def differentiable(region: object) -> ConvexSet:
    """Return `region`, or raise a TypeError if it is not made of built-in sets."""
    for member in members_of(region, "S"):
        if member._library_class() in (ConvexSet, CustomSet):
            raise TypeError(
                f"S must be made of built-in sets: a {type(member).__name__} has no derivative. "
                "Write its projection with the framework's own operations instead"
            )
    assert isinstance(region, ConvexSet)
    return region


@dataclass(frozen=True)
class Layer:
    """A solver, the names of the arrays that it is given, and for "project" the set.

    Layers that compute the same function are equal, so they can be keys of a compiler's cache.
    """

    solver: str
    names: tuple[str, ...]
    region: ConvexSet | None = field(default=None, compare=False)
    _digest: str | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_digest", None if self.region is None else self.region._digest)

    def set_layout(self) -> tuple[Shape, int]:
        """Return the batch shape of the set's own parameters, and the number of axes of a point."""
        batch, ndim = ((), 0) if self.region is None else self.region._set.batch_layout()
        return tuple(batch), ndim

    def aligned(self, shapes: Sequence[Shape]) -> list[Shape]:
        """Pad the shapes with leading ones until all have the same number of batch axes.

        An axis that `vmap` adds in front is then the same batch axis in every argument.
        """
        batch, cores = self.batch_and_core_shapes(shapes)
        ndims = (len(batch) + len(core) for core in cores)
        return [
            (1,) * (n - len(shape)) + tuple(shape) for n, shape in zip(ndims, shapes, strict=True)
        ]

    def state_shape(self, shapes: Sequence[Shape]) -> Shape:
        """Return the shape of the state for arguments of these shapes."""
        batch, cores = self.batch_and_core_shapes(shapes)
        return (*batch, *SOLVERS[self.solver].state_shape(cores[0]))

    def batch_and_core_shapes(self, shapes: Sequence[Shape]) -> tuple[Shape, list[Shape]]:
        """Check the shapes, and return the batch shape and the core shape of each argument."""
        solver = SOLVERS[self.solver]
        batch, ndim = self.set_layout()
        # Each axis of a point gets a letter of its own, so their lengths are independent.
        axes = solver.axes if self.region is None else {"x": "".join(map(chr, range(ndim)))}
        lengths: dict[str, tuple[int, str]] = {}
        cores = []
        for name, shape in zip(self.names, map(tuple, shapes), strict=True):
            is_scalar = name in solver.may_be_scalar and shape[-1:] in ((), (1,))
            cores.append((1,) if is_scalar else _core_shape(name, shape, axes[name], lengths))
            batch = _broadcast(batch, name, shape[: max(len(shape) - len(cores[-1]), 0)])
        return batch, cores

    def _read(self, arrays: Sequence[Any]) -> dict[str, RealArray]:
        """Return the arrays by name, with (M + Mᵀ)/2 for a matrix M that must be symmetric."""
        given = {
            name: read_real(name, array) for name, array in zip(self.names, arrays, strict=True)
        }
        for name in SOLVERS[self.solver].symmetric:
            half = np.multiply(given[name], 0.5, dtype=np.float64)
            # Opposite infinities give NaN, which the solver reports.
            with np.errstate(invalid="ignore"):
                given[name] = half + half.swapaxes(-1, -2)
        return given

    def solve(self, arrays: Sequence[Any], nan_policy: NanPolicy = "raise") -> FloatArray:
        """Run the forward pass on arrays of aligned shapes, and return the state."""
        given = self._read(arrays)
        if self.region is not None:
            return self.region.project(given["x"], nan_policy=nan_policy)
        solver = SOLVERS[self.solver]
        shape = self.state_shape([array.shape for array in given.values()])
        squeezed = {
            name: _without_leading_ones(array, len(solver.axes[name]))
            for name, array in given.items()
        }
        assert solver.forward is not None
        return np.reshape(solver.forward(squeezed, nan_policy), shape)

    def pull_back(
        self, arrays: Sequence[Any], state: Any, gradient: Any, wanted: Sequence[int]
    ) -> list[FloatArray]:
        """Run the backward pass: return ∂ℓ/∂θ for the arrays θ at the positions `wanted`.

        `state` is what `solve` returned, and `gradient` is the gradient of ℓ with respect to it.
        """
        # An answer rounded to less than float64 no longer shows which constraints are active, so
        # the problem is solved again.
        is_exact = state.dtype == np.float64
        state = read_real("x", state) if is_exact else self.solve(arrays, "propagate")
        given: dict[str, Any] = self._read(arrays)
        if self.region is not None:
            given["set"] = self.region._set
        names = [self.names[k] for k in wanted]
        backward = SOLVERS[self.solver].backward
        return backward(self.solver, given, state, read_real("gradient", gradient), names)


def _core_shape(name: str, shape: Shape, axes: str, lengths: dict[str, tuple[int, str]]) -> Shape:
    """Return the core shape of an argument whose core axes are the letters of `axes`.

    `lengths` maps each letter seen so far to its length and the argument that set it. The shape is
    checked against it, and new letters are added.
    """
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


def read_real(name: str, array: Any) -> RealArray:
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
