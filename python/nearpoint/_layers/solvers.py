"""The table of the solvers that are layers: their arguments' axes, and their two passes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .. import _core
from .._correlation import nearest_correlation
from .._distance import signed_distance
from .._ellipsoid import Ellipsoid
from .._input import FloatArray, NanPolicy, RealArray
from .._nnls import bvls, nnls
from .._result import Status, warn_if_not_converged
from .._sphere import minimize_on_sphere, trust_region

Shape: TypeAlias = tuple[int, ...]
Arguments: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Solver:
    """What a layer needs to know of a solver.

    Attributes:
        axes: The core axes of each argument, a letter for each. Axes with the same letter have the
            same length.
        state_shape: Gives the core shape of the state from that of the first argument.
        forward: Gives the state from the arguments and a NaN policy. It is None for "project",
            where the set does that.
        backward: Gives the gradients from the solver's name, the arguments, the state, the
            gradient with respect to the state, and the names of the arguments that need one.
        symmetric: The matrices of which only the symmetric part counts.
        may_be_scalar: The vectors for which one number may stand for all entries.
    """

    axes: dict[str, str]
    state_shape: Callable[[Shape], Shape]
    forward: Callable[[Arguments, NanPolicy], FloatArray] | None
    backward: Callable[[str, Arguments, RealArray, RealArray, list[str]], list[FloatArray]]
    symmetric: tuple[str, ...] = ()
    may_be_scalar: tuple[str, ...] = ()


def _answer(solve: Callable[..., Any], given: Arguments, nan_policy: NanPolicy) -> FloatArray:
    """Return the `x` of a solver's result."""
    found = solve(**given, nan_policy=nan_policy)
    # An item whose weights are all zero is skipped. A layer returns no status that could explain
    # the NaN, so it raises.
    if nan_policy == "raise" and len(skipped := np.argwhere(found.status == Status.SKIPPED)):
        raise ValueError(f"weights must not all be zero, but are for item {skipped[0].tolist()}")
    return np.asarray(found.x)


def _answer_gradients(
    name: str, given: Arguments, x: RealArray, gradient: RealArray, wanted: list[str]
) -> list[FloatArray]:
    return _core.gradients(name, given | {"x": x}, gradient, wanted)


def _projection_gradient(
    name: str, given: Arguments, nearest: RealArray, gradient: RealArray, wanted: list[str]
) -> list[FloatArray]:
    found, status = _core.projection_gradient(given.get("set"), given[wanted[0]], nearest, gradient)
    warn_if_not_converged(f"the derivative of {name}", status, stacklevel=3)
    return [found]


def _contact(given: Arguments, nan_policy: NanPolicy) -> FloatArray:
    """Return the signed distance, the normal and the first closest point, along the last axis."""
    first, second = (
        Ellipsoid.from_factor(given[f"center{k}"], given[f"factor{k}"], nan_policy=nan_policy)
        for k in (1, 2)
    )
    found = signed_distance(first, second, nan_policy=nan_policy)
    return np.concatenate([np.expand_dims(found.distance, -1), found.normal, found.x], axis=-1)


def _contact_gradients(
    name: str, given: Arguments, state: RealArray, gradient: RealArray, wanted: list[str]
) -> list[FloatArray]:
    normal, x = np.split(state[..., 1:], 2, axis=-1)
    contact = {"normal": normal, "x": x, "y": x + state[..., :1] * normal}
    return _core.gradients(name, given | contact, gradient[..., 0], wanted)


def _least_squares(solve: Callable[..., Any], **own_axes: str) -> Solver:
    return Solver(
        axes={"A": "mn", "b": "m", "weights": "m", "ridge": "", "total": "", **own_axes},
        state_shape=lambda A: A[-1:],
        forward=partial(_answer, solve),
        backward=_answer_gradients,
        may_be_scalar=("lower", "upper", "weights"),
    )


def _quadratic(solve: Callable[..., Any]) -> Solver:
    return Solver(
        axes={"A": "nn", "b": "n", "radius": ""},
        state_shape=lambda A: A[-1:],
        forward=partial(_answer, solve),
        backward=_answer_gradients,
        symmetric=("A",),
    )


SOLVERS = {
    "nnls": _least_squares(nnls, l1=""),
    "bvls": _least_squares(bvls, lower="n", upper="n"),
    "trust_region": _quadratic(trust_region),
    "minimize_on_sphere": _quadratic(minimize_on_sphere),
    "signed_distance": Solver(
        axes={"center1": "n", "factor1": "nk", "center2": "n", "factor2": "nl"},
        state_shape=lambda center: (1 + 2 * center[0],),
        forward=_contact,
        backward=_contact_gradients,
    ),
    "nearest_correlation": Solver(
        axes={"C": "nn"},
        state_shape=lambda C: C,
        forward=partial(_answer, nearest_correlation),
        backward=_projection_gradient,
        symmetric=("C",),
    ),
    # The set says how many axes a point has.
    "project": Solver(
        axes={"x": ""}, state_shape=lambda x: x, forward=None, backward=_projection_gradient
    ),
}
