"""Ellipsoids beside coal, Clarabel and ellipsoid-tree. Shapes are built before the clock starts,
on both sides, except for the contact search."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

import nearpoint as nr

from .harness import Peer, Workload, dataset

Array = NDArray[np.float64]
SAMPLE = 2000


def slab_width(first: nr.Ellipsoid, second: nr.Ellipsoid, u: Array) -> Any:
    def reach(shape: nr.Ellipsoid) -> Any:
        along = np.einsum("...ik,...i->...k", shape.rotation, u)
        return np.linalg.norm(shape.semi_axes * along, axis=-1)

    return ((second.center - first.center) * u).sum(axis=-1) - reach(first) - reach(second)


def gap(first: nr.Ellipsoid, second: nr.Ellipsoid, x: Array, y: Array, u: Array) -> float:
    """Check that the points are in their shapes, and compare them with the slab along u."""
    for shape, point in (first, x), (second, y):
        local = np.einsum("...ik,...i->...k", shape.rotation, point - shape.center)
        assert np.linalg.norm(local / shape.semi_axes, axis=-1).max() <= 1 + 1e-12
    return float(abs(np.linalg.norm(y - x, axis=-1) - abs(slab_width(first, second, u))).max())


def coal_loop(first: nr.Ellipsoid, second: nr.Ellipsoid) -> Any:
    import coal

    def placed(shape: nr.Ellipsoid) -> tuple[Any, Any]:
        return coal.Ellipsoid(*shape.semi_axes), coal.Transform3s(shape.rotation, shape.center)

    pairs = [(*placed(a), *placed(b)) for a, b in zip(first, second, strict=True)]
    request, result = coal.DistanceRequest(), coal.DistanceResult()

    def loop() -> list[float]:
        distances = []
        for pair in pairs:
            result.clear()
            distances.append(coal.distance(*pair, request, result))
        return distances

    return loop


def scattered(count: int, ratio: float, apart: tuple[float, float]) -> tuple[Any, Any]:
    """Pairs with axes from 1/`ratio` to 1, whose centres are so far apart."""
    rng = np.random.default_rng(0)
    offset = rng.standard_normal((count, 3))
    offset *= rng.uniform(*apart, (count, 1)) / np.linalg.norm(offset, axis=1, keepdims=True)
    first, second = (
        nr.Ellipsoid.from_axes(
            center, ratio ** -rng.random((count, 3)), Rotation.random(count, rng=rng)
        )
        for center in (np.zeros(3), offset)
    )
    return first, second


def spatial(signed: bool) -> Workload:
    rng = np.random.default_rng(1)
    first, second = (
        scattered(100_000, 3, (0, 2 / 3)) if signed else scattered(1_000_000, 30, (2, 4))
    )
    count = len(first)
    measure, sample = nr.signed_distance if signed else nr.distance, slice(SAMPLE)

    few, directions = (first[sample], second[sample]), rng.standard_normal((500, 3))

    def check(ours: nr.DistanceResult, peers: dict[str, Any]) -> str:
        error = gap(
            first[sample], second[sample], ours.x[sample], ours.y[sample], ours.normal[sample]
        )
        lead = ours.distance[sample] - peers["coal loop"]
        assert ours.converged.all() and (ours.intersecting == signed).all() and error <= 1e-12
        for u in directions / np.linalg.norm(directions, axis=1, keepdims=True):
            assert (slab_width(*few, u) <= ours.distance[sample] + 1e-9).all(), "not global"
        return f"gap {error:.0e}; coal is off by {abs(lead).max():.0e}"

    def resized(items: int) -> Any:
        picked = np.arange(items) % count
        return partial(measure, first[picked], second[picked])

    peers = {"coal loop": Peer(coal_loop(first[sample], second[sample]), share=SAMPLE / count)}
    return Workload(
        partial(measure, first, second), peers, 4 if signed else 25, check, count, resized
    )


def high_dimension() -> Workload:
    import cvxpy as cp

    rng, n = np.random.default_rng(0), 500
    offset = rng.standard_normal(n)
    first, second = (
        nr.Ellipsoid.from_axes(
            center, 30 ** -rng.random(n), np.linalg.qr(rng.standard_normal((n, n)))[0]
        )
        for center in (np.zeros(n), 3 * offset / np.linalg.norm(offset))
    )
    x, y = cp.Variable(n), cp.Variable(n)
    inside = [
        cp.norm((E.rotation / E.semi_axes).T @ (v - E.center)) <= 1
        for E, v in [(first, x), (second, y)]
    ]
    problem = cp.Problem(cp.Minimize(cp.norm(x - y)), inside)

    def check(ours: nr.DistanceResult, peers: dict[str, Any]) -> str:
        error = gap(first, second, ours.x, ours.y, ours.normal)
        assert ours.converged and error <= 1e-12
        return f"gap {error:.0e}; Clarabel is off by {abs(peers['Clarabel'] - ours.distance):.0e}"

    peer = Peer(
        partial(problem.solve, "CLARABEL"),
        clock=lambda _: problem.solver_stats.solve_time,
        rounds=1,
    )
    return Workload(partial(nr.distance, first, second), {"Clarabel": peer}, 100, check)


def protein() -> Workload:
    from ellipsoid_tree import EllipsoidTree

    data = dataset("ellipsoids_2xhe")
    centers, U = data["centers"].astype(float), data["U"].astype(float)

    def check(ours: Any, peers: dict[str, Any]) -> str:
        assert ours.tolist() == sorted(sorted(pair) for pair in peers["ellipsoid-tree"])
        return f"the same {len(ours):,} pairs"

    peer = Peer(lambda: EllipsoidTree(centers, U, 1.5382).self_collision_pairs())
    return Workload(
        lambda: nr.close_pairs(nr.Ellipsoid.from_covariance(centers, U, 1.5382)),
        {"ellipsoid-tree": peer},
        10,
        check,
    )


WORKLOADS = {
    "1,000,000 disjoint 3-D pairs": partial(spatial, signed=False),
    "Overlapping 3-D pairs, signed": partial(spatial, signed=True),
    "One pair, n = 500": high_dimension,
    "Intersecting pairs of 2XHE": protein,
}
