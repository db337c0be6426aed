"""The problem of Birgin, Martínez and Raydan beside Clarabel."""

import runpy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import nearpoint as nr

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


WORKLOADS = {"Dominant least squares, ncols = 100": dominant_fit}
