"""Minimising: the problem of Birgin, Martínez and Raydan, and evaluations beside L-BFGS-B."""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize

import nearpoint as nr

from . import functions
from .harness import Peer, Workload


def dominant_fit() -> Workload:
    import cvxpy as cp

    paper = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "ispg_tables.py"))
    A, B, _ = paper["problem"](100)
    X = cp.Variable((100, 100), symmetric=True)
    model = cp.Problem(
        cp.Minimize(cp.sum_squares(A @ X - B)), [X >= 0, 2 * cp.diag(X) >= cp.sum(X, axis=1)]
    )

    def check(ours: nr.MinimizeResult, peers: dict[str, Any]) -> str:
        X, lead = ours.x, np.sum((A @ ours.x - B) ** 2) / peers["Clarabel"] - 1
        assert ours.converged and (X == X.T).all() and X.min() >= 0 and lead <= 1e-9
        assert (2 * X.diagonal() - X.sum(axis=1)).min() >= -1e-14
        return f"feasible; f is Clarabel's {lead:+.0e}"

    peer = Peer(
        partial(model.solve, "CLARABEL"), clock=lambda _: model.solver_stats.solve_time, rounds=1
    )
    return Workload(
        partial(nr.least_squares, A, B, paper["REGION"]), {"Clarabel": peer}, 100, check
    )


def beside_lbfgsb(build: Callable[[], functions.Problem], target: float | None) -> Workload:
    """Counts the evaluations until the value is within 1e-9 of the least that both reach."""
    fun, x0, lower, upper = build()

    def traced(solve: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, np.ndarray]:
        values = []

        def recorded(x: np.ndarray) -> functions.Pair:
            value, gradient = fun(x)
            values.append(value)
            return value, gradient

        return solve(recorded, x0, *args, jac=True, **options), np.array(values)

    ours = partial(traced, nr.minimize, nr.Box(lower, upper))
    to_the_end = {"ftol": 0, "gtol": 0, "maxfun": 10**5, "maxiter": 10**5}
    bounds = scipy.optimize.Bounds(lower, upper)
    peer = partial(traced, scipy.optimize.minimize, bounds=bounds, options=to_the_end)
    least = max(ours()[0].fun, peer()[0].fun)
    level = least + 1e-9 * max(abs(least), 1e-3)

    def check(result: Any, peers: dict[str, Any]) -> str:
        found, other = result[0], peers["L-BFGS-B"][0]
        assert found.converged and found.fun <= other.fun + 1e-9 * max(abs(other.fun), 1e-3)
        return f"ends after {found.nfev}, and L-BFGS-B after {other.nfev}"

    def evaluations(result: Any) -> float:
        return 1 + int(np.argmax(result[1] <= level))

    return Workload(ours, {"L-BFGS-B": Peer(peer)}, target, check, evaluations=evaluations)


WORKLOADS = {
    "Dominant least squares, ncols = 100": dominant_fit,
    **{name: partial(beside_lbfgsb, build, 0.5) for name, build in functions.HEADLINE.items()},
    **{name: partial(beside_lbfgsb, build, None) for name, build in functions.CLASSICAL.items()},
}
