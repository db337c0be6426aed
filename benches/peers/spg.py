"""Minimising: Birgin, Martínez and Raydan's problem, portfolios, and calls beside L-BFGS-B."""

import runpy
import warnings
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


def portfolio(n: int, limits_tracking_error: bool) -> Workload:
    """The best expected return in a market of three factors, from the set's construction on."""
    import cvxpy as cp

    random = np.random.default_rng(0)
    factors = random.standard_normal((n, 3)) * 0.08 + [0.12, 0, 0]
    covariance = factors @ factors.T + np.diag(random.uniform(0.1, 0.4, n) ** 2)
    returns, even, x = random.normal(0.08, 0.05, n), np.full(n, 1 / n), cp.Variable(n)
    if limits_tracking_error:
        limits = [x >= 0, cp.norm(np.linalg.cholesky(covariance).T @ (x - even)) <= 0.02]
    else:
        limits = [cp.norm1(x) <= 1.5, x >= -0.1, x <= 0.15]
    model = cp.Problem(cp.Minimize(-returns @ x), [cp.sum(x) == 1, *limits])

    def ours() -> nr.MinimizeResult:
        if limits_tracking_error:
            region = nr.Simplex() & nr.Ellipsoid.from_precision(even, covariance / 0.02**2)
        else:
            region = nr.L1Ball(1.5) & nr.Hyperplane(np.ones(n), 1) & nr.Box(-0.1, 0.15)
        return nr.minimize(lambda x: (-returns @ x, -returns), even, region, jac=True)

    def check(found: nr.MinimizeResult, peers: dict[str, Any]) -> str:
        x.value, lead = found.x, found.fun - peers["Clarabel"]
        violation = max(np.max(constraint.violation()) for constraint in model.constraints)
        assert found.converged and violation <= 1e-12 and lead <= 1e-7 * abs(found.fun)
        return f"feasible; f is Clarabel's {lead:+.0e}"

    peer = Peer(partial(model.solve, "CLARABEL"), clock=lambda _: model.solver_stats.solve_time)
    return Workload(ours, {"Clarabel": peer}, None, check)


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


def cheap_steps(n: int) -> Workload:
    """Forty steps on a nonnegative smoothing problem, whose function costs next to nothing."""
    data = np.sin(np.arange(n) / 50) + np.random.default_rng(0).standard_normal(n)

    def fun(x: np.ndarray) -> functions.Pair:
        jumps, gradient = np.diff(x), x - data
        value = 0.5 * gradient @ gradient + 50 * jumps @ jumps
        gradient[1:] += 100 * jumps
        gradient[:-1] -= 100 * jumps
        return value, gradient

    def ours() -> nr.MinimizeResult:
        with warnings.catch_warnings(action="ignore", category=nr.ConvergenceWarning):
            return nr.minimize(fun, np.zeros(n), nr.Box(0, np.inf), jac=True, max_iter=40)

    peer = partial(
        scipy.optimize.minimize,
        fun,
        np.zeros(n),
        jac=True,
        bounds=scipy.optimize.Bounds(0, np.inf),
        options={"maxiter": 40, "ftol": 0, "gtol": 0},
    )

    def check(found: nr.MinimizeResult, peers: dict[str, Any]) -> str:
        lead = found.fun / peers["L-BFGS-B"].fun - 1
        assert found.iterations == peers["L-BFGS-B"].nit == 40 and lead <= 1e-3
        return f"f is L-BFGS-B's {lead:+.0e}"

    return Workload(ours, {"L-BFGS-B": Peer(peer)}, 1.5, check)


WORKLOADS = {
    "Dominant least squares, ncols = 100": dominant_fit,
    "Tracking error, 200 assets": partial(portfolio, 200, limits_tracking_error=True),
    "Gross exposure, 100 assets": partial(portfolio, 100, limits_tracking_error=False),
    "40 steps on a box, n = 2000": partial(cheap_steps, 2000),
    "40 steps on a box, n = 80,000": partial(cheap_steps, 80_000),
    **{name: partial(beside_lbfgsb, build, 0.5) for name, build in functions.HEADLINE.items()},
    **{name: partial(beside_lbfgsb, build, None) for name, build in functions.CLASSICAL.items()},
}
