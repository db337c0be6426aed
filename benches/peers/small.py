"""Batches of small matrices and shapes."""

from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import nearpoint as nr

from .ellipsoid import Array, scattered
from .harness import Peer, Workload
from .sphere import small_stack


def symmetric(count: int, n: int) -> Array:
    M = np.random.default_rng(0).standard_normal((count, n, n))
    return M + M.swapaxes(1, 2)


def clipped(X: Array) -> Array:
    values, vectors = np.linalg.eigh(X)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)


def semidefinite(n: int, target: float) -> Workload:
    X = symmetric(100_000, n)

    def check(ours: Array, peers: dict[str, Any]) -> str:
        error = abs(ours - peers["NumPy"]).max()
        assert error <= 1e-13
        return f"differs by {error:.0e}"

    def resized(items: int) -> Any:
        return partial(nr.PSD().project, np.resize(X, (items, n, n)))

    peers = {"NumPy": Peer(partial(clipped, X))}
    return Workload(partial(nr.PSD().project, X), peers, target, check, len(X), resized)


def correlations(n: int = 6) -> Workload:
    C = np.where(np.eye(n), 1, np.tanh(symmetric(20_000, n) / 2))

    def check(ours: nr.CorrelationResult, _: dict[str, Any]) -> str:
        Z = ours.x - C - np.eye(n) * ((ours.x - C) * ours.x).sum(axis=-1, keepdims=True)
        error = max(-np.linalg.eigvalsh([ours.x, Z]).min(), abs(ours.x @ Z).max())
        assert ours.converged.all() and error <= 1e-10
        return f"KKT {error:.0e}"

    peers = {"one eigh": Peer(partial(np.linalg.eigh, C))}
    return Workload(partial(nr.nearest_correlation, C), peers, None, check, len(C))


def points() -> Workload:
    first, second = scattered(1_000_000, 30, (2, 4))
    given = second.center

    def check(ours: nr.DistanceResult, _: dict[str, Any]) -> str:
        local = np.einsum("kij,ki->kj", first.rotation, ours.x) / first.semi_axes
        normal = np.einsum("kij,kj->ki", first.rotation, local / first.semi_axes)
        normal *= (ours.distance / np.linalg.norm(normal, axis=1))[:, None]
        error = max(
            abs(np.linalg.norm(local, axis=1) - 1).max(), abs(ours.x + normal - given).max()
        )
        assert ours.converged.all() and error <= 1e-11
        return f"on the boundary and its normal to {error:.0e}"

    peers = {"our pairs": Peer(partial(nr.distance, first, second))}
    return Workload(partial(nr.distance, first, given), peers, 1, check, len(given))


def building() -> Workload:
    first, second = scattered(1_000_000, 30, (2, 4))
    rotation = Rotation.random(len(first), rng=0).as_matrix()
    parts = second.center.copy(), second.semi_axes.copy(), rotation

    def check(ours: nr.Ellipsoid, _: dict[str, Any]) -> str:
        assert (ours.center == parts[0]).all() and (ours.semi_axes == parts[1]).all()
        assert abs(ours.rotation - rotation).max() <= 1e-14
        return "as given"

    peers = {"our pairs": Peer(partial(nr.distance, first, second))}
    return Workload(partial(nr.Ellipsoid.from_axes, *parts), peers, 1, check, len(first))


WORKLOADS = {
    "PSD, 3×3": partial(semidefinite, 3, 8),
    "PSD, 6×6": partial(semidefinite, 6, 4),
    "trust_region, 12×12": partial(small_stack, nr.trust_region, 20_000, 12, 4),
    "Nearest correlation, 6×6": correlations,
    "Points against ellipsoids": points,
    "from_axes": building,
}
