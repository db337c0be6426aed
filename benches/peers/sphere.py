"""Quadratics on spheres and balls beside NumPy's eigendecomposition and SciPy's products."""

from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.typing import NDArray

import nearpoint as nr

from .harness import Peer, Workload, peak_megabytes

Array = NDArray[np.float64]


def small_stack(solve: Any, count: int, n: int, target: float) -> Workload:
    rng = np.random.default_rng(0)
    M, b = rng.standard_normal((count, n, n)), rng.standard_normal((count, n))
    A = M + M.swapaxes(1, 2)

    def check(ours: nr.SphereResult, peers: dict[str, Any]) -> str:
        values = peers["eigh"][0]
        scale = abs(values).max(axis=1) + np.linalg.norm(b, axis=1)
        residual = np.einsum("kij,kj->ki", A, ours.x) + ours.multiplier[:, None] * ours.x + b
        worst = np.max(np.linalg.norm(residual, axis=1) / scale)
        assert worst <= 1e-10 and (values[:, 0] + ours.multiplier >= -1e-10 * scale).all()
        return f"residual {worst:.0e}, global"

    def resized(items: int) -> Any:
        return partial(solve, np.resize(A, (items, n, n)), np.resize(b, (items, n)))

    peers = {"eigh": Peer(partial(np.linalg.eigh, A), rounds=5)}
    return Workload(partial(solve, A, b), peers, target, check, len(b), resized)


def by_eigh(A: Array, b: Array, radius: float) -> float:
    """The optimal value from the dual, by a root of the secular equation."""
    values, vectors = np.linalg.eigh(A)
    c, gaps = vectors.T @ b, values - values[0]

    def excess(shift: float) -> float:
        return float(np.linalg.norm(c / (gaps + shift)) - radius)

    shift = 1e-14
    if excess(shift) > 0:
        shift = scipy.optimize.brentq(excess, shift, np.linalg.norm(b) / radius, xtol=1e-15)
    return float(-0.5 * (c**2 / (gaps + shift)).sum() - 0.5 * (shift - values[0]) * radius**2)


def random_quadratic(n: int = 1000) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    M, b = rng.standard_normal((n, n)), rng.standard_normal(n) / n**0.5
    return (M + M.T) / (2 * n) ** 0.5, b


def dense(hard: bool) -> Workload:
    (A, b), radius = random_quadratic(), 10 if hard else 1
    if hard:
        lowest = np.linalg.eigh(A)[1][:, 0]
        b -= (b @ lowest) * lowest

    def check(ours: nr.SphereResult, peers: dict[str, Any]) -> str:
        residual = np.linalg.norm(A @ ours.x + ours.multiplier * ours.x + b) / (2 * radius + 1)
        error = abs((0.5 * ours.x @ A @ ours.x + b @ ours.x) / peers["eigh and secular"] - 1)
        assert ours.certified and ours.hard_case == hard and max(residual, error) <= 1e-10
        return f"residual {residual:.0e}, value {error:.0e}"

    peers = {"eigh and secular": Peer(partial(by_eigh, A, b, radius))}
    return Workload(partial(nr.trust_region, A, b, radius), peers, 2 if hard else 5, check)


def uncertified() -> Workload:
    A, b = random_quadratic()

    def check(ours: nr.SphereResult, _: dict[str, Any]) -> str:
        residual = np.linalg.norm(A @ ours.x + ours.multiplier * ours.x + b) / 3
        error = abs((0.5 * ours.x @ A @ ours.x + b @ ours.x) / by_eigh(A, b, 1) - 1)
        assert ours.converged and max(residual, error) <= 1e-10
        return f"residual {residual:.0e}, value {error:.0e}"

    peers = {"our certified solve": Peer(partial(nr.trust_region, A, b, 1))}
    return Workload(partial(nr.trust_region, A, b, 1, certify=False), peers, 3, check)


def grid() -> Workload:
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(500, 500))
    A = (scipy.sparse.kronsum(line, line) - 5 * scipy.sparse.eye_array(500**2)).tocsr()
    b = np.random.default_rng(0).standard_normal(500**2)
    ours = partial(nr.trust_region, A, b, 100)
    count = ours().matvecs

    def products() -> None:
        for _ in range(count):
            A @ b

    def check(best: nr.SphereResult, _: dict[str, Any]) -> str:
        residual = np.linalg.norm(A @ best.x + best.multiplier * best.x + b)
        residual /= 5 * 100 + np.linalg.norm(b)
        vectors = peak_megabytes(ours) * 1e6 / b.nbytes + 1
        assert best.certified and best.multiplier >= 5 and residual <= 1e-10 and not vectors > 100
        return f"residual {residual:.0e}, {vectors:.0f} vectors"

    return Workload(ours, {f"its {count} products in SciPy": Peer(products)}, 0.5, check)


WORKLOADS = {
    "100,000 symmetric 4×4": partial(small_stack, nr.minimize_on_sphere, 100_000, 4, 5),
    "Dense, n = 1000": partial(dense, hard=False),
    "Dense, n = 1000, hard case": partial(dense, hard=True),
    "Dense, n = 1000, certify=False": uncertified,
    "500×500 grid Laplacian − 5I": grid,
}
