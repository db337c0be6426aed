"""Projections beside NumPy and statsmodels."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import nearpoint as nr

from .harness import Peer, Workload, dataset

Array = NDArray[np.float64]


def by_sorting(x: Array) -> Array:
    ordered = np.sort(x, axis=-1)[..., ::-1]
    levels = (ordered.cumsum(axis=-1) - 1) / np.arange(1, x.shape[-1] + 1)
    return np.maximum(x - levels.max(axis=-1, keepdims=True), 0)


def simplex(*shape: int) -> Workload:
    x, project = np.random.default_rng(0).standard_normal(shape), nr.Simplex().project

    def check(ours: Array, peers: dict[str, Any]) -> str:
        error = abs(ours - peers["NumPy sort"]).max()
        assert error <= 1e-14
        return f"differs by {error:.0e}"

    def resized(items: int) -> Any:
        return partial(project, np.resize(x, (items, shape[-1])))

    peers = {"NumPy sort": Peer(partial(by_sorting, x))}
    if len(shape) == 1:
        return Workload(partial(project, x), peers, 6, check)
    return Workload(partial(project, x), peers, 6, check, shape[0], resized)


def optimality(C: Array, found: nr.CorrelationResult) -> str:
    """X is nearest when Z = X − C − diag(y) is semidefinite and XZ = 0, which determines y."""
    X = found.x
    Z = X - C - np.diag(((X - C) * X).sum(axis=1))
    lowest = min(np.linalg.eigvalsh(X)[0], np.linalg.eigvalsh(Z)[0])
    error = max(-lowest, abs(X @ Z).max()) / np.linalg.norm(C, 2)
    assert found.converged and (np.diag(X) == 1).all() and error <= 1e-9
    return f"KKT {error:.0e}"


def survey() -> Workload:
    from statsmodels.stats.correlation_tools import corr_nearest

    C = dataset("corr_usgs13")["A"]

    def peer() -> Any:
        with warnings.catch_warnings(action="ignore"):
            return corr_nearest(C)

    peers = {"statsmodels": Peer(peer, rounds=1)}
    return Workload(
        partial(nr.nearest_correlation, C), peers, 500, lambda ours, _: optimality(C, ours)
    )


def uniform() -> Workload:
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (500, 500)), 1)
    C = upper + upper.T + np.eye(500)
    peers = {"one eigh": Peer(partial(np.linalg.eigh, C))}
    return Workload(
        partial(nr.nearest_correlation, C), peers, 1 / 15, lambda ours, _: optimality(C, ours)
    )


WORKLOADS = {
    "Simplex, one vector of 10⁶": partial(simplex, 1_000_000),
    "Simplex, 100,000 of 16": partial(simplex, 100_000, 16),
    "Nearest correlation, usgs13": survey,
    "Nearest correlation, n = 500": uniform,
}
