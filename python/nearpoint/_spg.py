"""Minimisation of a smooth function f(x), or of ‖AX − B‖², over a closed convex set.

The Rust core takes limited-memory BFGS steps ("lbfgs"), or spectral projected gradient steps with
exact or inexact projections ("spg" and "ispg"). The last two follow Birgin, Martínez and Raydan,
"Inexact spectral projected gradient methods on convex sets" (IMA J. Numer. Anal. 23, 2003), which
is the paper that defines the parameters in `Tuning`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeAlias, TypedDict

from . import _core
from ._convex import POINT, ConvexSet, members_of, read_point
from ._input import FloatArray, Labels, MatrixLike, Role, as_count, as_matrix, as_real
from ._input.options import Call, Keywords, Option, count, number
from ._objective import Functions, Iteration
from ._progress import with_progress
from ._result import Array, Count, Fields, Number, Result, Single
from ._typing import ArrayLike, Integer, Real, Unpack

Method: TypeAlias = Literal["auto", "lbfgs", "spg", "ispg"]


def _read_pair(name: str, value: object, call: Call) -> tuple[float, float]:
    pair = as_real(name, value)
    if pair.shape != (2,):
        raise ValueError(f"{name} must be a pair of numbers, but has shape {pair.shape}")
    return float(pair[0]), float(pair[1])


def _read_positive_count(name: str, value: object, call: Call) -> int:
    return as_count(name, value, least=1)


class Tuning(TypedDict, total=False):
    """The options that `minimize` and `least_squares` share."""

    tol: Annotated[Real, Option(1e-9, number)]
    max_iter: Annotated[Integer | None, Option(None, count)]
    memory: Annotated[Integer, Option(10, _read_positive_count)]
    gamma: Annotated[Real, Option(1e-4, number)]
    sigma: Annotated[ArrayLike, Option((0.1, 0.9), _read_pair)]
    step_bounds: Annotated[ArrayLike | None, Option(None, _read_pair)]
    eta: Annotated[Real, Option(0.8, number)]
    beta: Annotated[Real, Option(0.85, number)]


TUNING = Keywords(Tuning)


class MinimizeResult(Result[Single]):
    """The end of a minimisation.

    `optimality` estimates the error of x, as a share of the distance over which f changes by its
    own size. It is √(2δ/F), where δ is the fall of f that the method's model still predicts, and F
    is the smaller of ``|f|`` and the fall of f since the start.
    """

    x = Array("The best feasible point seen, to the rounding of the objective.")
    fun = Number("The value there.")
    nfev = Count("Calls for the value.")
    njev = Count("Calls for the gradient.")
    inner_iterations = Count("Projections, or cycles of Dykstra's method where they are inexact.")
    history = Array("The value at the start and after each step.")


@TUNING.expand_signature
def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    over: ConvexSet,
    *,
    jac: Callable[..., ArrayLike] | Literal[True],
    args: tuple[Any, ...] = (),
    method: Method = "auto",
    metric: Callable[[FloatArray], ArrayLike] | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
    **options: Unpack[Tuning],
) -> MinimizeResult:
    """Find a stationary point of `fun` on a convex set: the minimum, if `fun` is convex.

    Args:
        fun: Called as ``fun(x, *args)`` at feasible points. Infinity or NaN shortens the step.
        x0: A vector or matrix; it need not be feasible.
        over: The set.
        jac: The gradient, called like `fun`; or True if `fun` returns value and gradient.
        args: Further arguments for `fun` and `jac`.
        method: "auto", "lbfgs" (quasi-Newton), "spg" (spectral steps) or "ispg" (the same with
            inexact projections).
        metric: Gives for x a positive definite matrix, or its diagonal, to stand for the Hessian.
        callback: Gets an `Iteration` after each step, and may raise StopIteration.
        progress: Show a tqdm bar.
        **options: `tol` (1e-9), `max_iter` (50,000), and the paper's `memory` (10), `gamma` (1e-4),
            `sigma` (0.1, 0.9), `step_bounds` (adaptive), `eta` (0.8) and `beta` (0.85).

    >>> minimize(lambda x: (x @ x, 2 * x), [3, 0], Simplex(), jac=True).x.round(9)
    array([0.5, 0.5])
    """
    fields = minimize_fields(
        fun, x0, over, jac, args, method, metric, callback, progress, **options
    )
    return MinimizeResult._from_core(fields, "minimize")


def minimize_fields(
    fun: Any,
    x0: ArrayLike,
    over: ConvexSet,
    jac: Any,
    args: Any = (),
    method: str = "auto",
    metric: Any = None,
    callback: Any = None,
    progress: bool = False,
    **options: Any,
) -> Fields:
    """Run `minimize`, and return the fields of the result without a convergence warning."""
    labels: Labels = {}
    start = read_point("x0", x0, over, "raise", labels)
    settings = {"method": method, **TUNING.read(options, {})}
    functions = Functions(start.shape, fun, jac, args, metric, callback)
    region = _in_order(over, labels)
    return with_progress(progress, "minimize", _core.minimize)(
        functions, start, region._set, settings
    )


@TUNING.expand_signature
def least_squares(
    A: MatrixLike,
    B: ArrayLike,
    over: ConvexSet,
    *,
    x0: ArrayLike | None = None,
    method: Method = "auto",
    progress: bool = False,
    **options: Unpack[Tuning],
) -> MinimizeResult:
    """Minimise ‖AX − B‖² over a convex set, with no Python in the loop.

    `A` is dense, sparse or a LinearOperator. `B` is a vector or a matrix, and X is the same kind.
    The other arguments are those of `minimize`.

    >>> least_squares(np.eye(2), [3, 1], Monotone()).x.round(9)
    array([2., 2.])
    """
    settings = {"method": method, **TUNING.read(options, {})}
    labels: Labels = {}
    matrix = as_matrix("A", A, "raise", labels, ("rows", "unknowns"))
    rhs = as_real("B", B, "raise", labels, ("rows",), axis=0)
    # X has the columns of A along its first axis, and those of B, if any, along its second. To a
    # set, the last axis of X has the role "x", and the one before it the role −1.
    roles: dict[Role, Role] = {"unknowns": "x"} if rhs.ndim < 2 else {"unknowns": -1, -1: "x"}
    labels = {roles[role]: axis for role, axis in labels.items() if role in roles}
    start = None if x0 is None else as_real("x0", x0, "raise", labels, POINT)
    region = _in_order(over, labels)
    fields = with_progress(progress, "least_squares", _core.least_squares)(
        matrix, rhs, region._set, start, settings
    )
    return MinimizeResult._from_core(fields, "least_squares")


def _in_order(over: ConvexSet, labels: Labels) -> ConvexSet:
    """Check that `over` is a set, and return it with its axes in the order of `labels`."""
    members_of(over, "over")
    return over._in_order(labels)
