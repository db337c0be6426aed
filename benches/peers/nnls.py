"""Nonnegative least squares beside scipy.optimize.nnls."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.typing import NDArray

import nearpoint as nr

from .harness import Peer, Unavailable, Workload, dataset

Array = NDArray[np.float64]
SAMPLE = 1000


def accuracy(A: Array, B: Array, X: Array, peer_rnorm: Array) -> str:
    """Recompute the KKT residual and the residual norm from x alone."""
    residual, norms = X @ A.T - B, np.linalg.norm(A, axis=0)
    gradient, size = residual @ A / norms, np.linalg.norm(B, axis=-1)
    violation = np.where(X > 0, abs(gradient), -gradient).max(axis=-1)
    kkt = np.max(violation / (size + X @ norms))
    excess = np.max((np.linalg.norm(residual, axis=-1) - peer_rnorm) / size)
    assert X.min() >= 0 and kkt <= 1e-12 and excess <= 1e-10, (kkt, excess)
    return f"KKT {kkt:.0e}, rnorm {excess:+.0e}"


def scipy_loop(A: Array, B: Array) -> Array:
    return np.array([scipy.optimize.nnls(A, b)[1] for b in B])


def spams_peers(
    A: Array, B: Array, mask: NDArray[np.bool_] | None = None, total: bool = False
) -> dict[str, Peer]:
    """The fastest compiled peer, with the excess of its residual over ours. It takes no weights."""
    try:
        import spams
    except ImportError:
        return {}
    count = len(B)
    B = B[: 10 * SAMPLE]
    kept = np.ones(B.shape, bool) if mask is None else mask[: len(B)]
    X = np.asfortranarray(B.T)
    D = np.asfortranarray(A)
    options = {
        "lambda1": 0.0,
        "pos": True,
        "mode": spams.PENALTY,
        "numThreads": nr.get_num_threads(),
    }
    if total:
        call = partial(spams.decompSimplex, X, D, computeXtX=True, numThreads=nr.get_num_threads())
    elif mask is None:
        call = partial(spams.lasso, X, D=D, **options)
    else:
        call = partial(spams.lassoMask, X, D, np.asfortranarray(kept.T), **options)

    def note(coefficients: Any) -> str:
        rnorm = np.linalg.norm((coefficients.T @ A.T - B) * kept, axis=1)
        least = nr.nnls(A, B, weights=kept, total=1 if total else None).rnorm
        return f"rnorm {np.max((rnorm - least) / np.linalg.norm(B, axis=1)):+.0e}"

    name = "SPAMS" if mask is None else "SPAMS, masks alone"
    return {name: Peer(call, share=len(B) / count, yardstick=False, note=note, rounds=3)}


def batch(A: Array, B: Array, target: float, yardstick: str = "SciPy loop") -> Workload:
    picked = np.linspace(0, len(B) - 1, SAMPLE).astype(int)
    sample = B[picked]

    def check(ours: nr.NNLSResult, peers: dict[str, Any]) -> str:
        assert ours.converged.all()
        return accuracy(A, sample, ours.x[picked], peers["SciPy loop"])

    loop = Peer(partial(scipy_loop, A, sample), share=SAMPLE / len(B))
    peers = {"SciPy loop": loop, **spams_peers(A, B)}
    if yardstick not in peers:
        raise Unavailable(f"{yardstick} is not installed")
    return Workload(
        ours=partial(nr.nnls, A, B),
        peers={name: replace(peer, yardstick=name == yardstick) for name, peer in peers.items()},
        target=target,
        check=check,
        items=len(B),
        resized=lambda items: partial(nr.nnls, A, np.resize(B, (items, B.shape[1]))),
    )


def samson_pixels(matrix: str) -> tuple[Array, Array]:
    data = dataset("hsi_samson")
    return data[matrix].astype(float), np.ascontiguousarray((data["counts"] / data["scale"]).T)


def mineral_mixtures() -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    A = dataset("hsi_usgs1995")["library"][:, ::42].astype(float)
    B = rng.dirichlet(np.full(12, 0.3), 100_000) @ A.T
    return A, B + 0.005 * rng.standard_normal(B.shape)


def mri_decays(m: int, n: int) -> tuple[Array, Array]:
    rng, count = np.random.default_rng(0), 20_000
    t = np.linspace(384 / m, 384, m)
    A = np.exp(-t[:, None] / np.geomspace(10, 2000, n))
    share, fast, slow = rng.uniform([0.05, 15, 60], [0.3, 40, 120], (count, 3)).T[..., None]
    B = share * np.exp(-t / fast) + (1 - share) * np.exp(-t / slow)
    return A, B + 0.005 * rng.standard_normal(B.shape)


def single(m: int, n: int, target: float, entries: Callable[[Array], Array] = np.array) -> Workload:
    rng = np.random.default_rng(0)
    A, b = entries(rng.standard_normal((m, n))), entries(rng.standard_normal(m))

    def check(ours: nr.NNLSResult, peers: dict[str, Any]) -> str:
        assert ours.converged
        return accuracy(A, b, ours.x, peers["SciPy"][1])

    peer = Peer(partial(scipy.optimize.nnls, A, b), rounds=1 if m * n > 4e6 else 5)
    return Workload(partial(nr.nnls, A, b), {"SciPy": peer}, target, check)


def tall() -> Workload:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1_000_000, 50))
    b = A @ rng.standard_normal(50) + rng.standard_normal(len(A))

    def by_normal_equations() -> Array:
        factor = np.linalg.cholesky(A.T @ A)
        return scipy.optimize.nnls(factor.T, np.linalg.solve(factor, b @ A))[0]

    def check(ours: nr.NNLSResult, peers: dict[str, Any]) -> str:
        assert ours.converged
        return accuracy(A, b, ours.x, np.linalg.norm(A @ peers["NumPy's AᵀA"] - b))

    return Workload(partial(nr.nnls, A, b), {"NumPy's AᵀA": Peer(by_normal_equations)}, 0.8, check)


def sparse() -> Workload:
    data = dataset("lsq_illc1850")
    A = scipy.sparse.csr_array((data["data"], data["indices"], data["indptr"]), data["shape"])
    dense, b = A.toarray(), data["b"]

    def check(ours: nr.NNLSResult, peers: dict[str, Any]) -> str:
        return accuracy(dense, b, ours.x, peers["SciPy, dense"][1])

    peers = {"SciPy, dense": Peer(partial(scipy.optimize.nnls, dense, b), rounds=3)}
    return Workload(partial(nr.nnls, A, b), peers, 20, check)


def summing_to_one() -> Workload:
    A, B = mineral_mixtures()

    def check(ours: nr.NNLSResult, _: dict[str, Any]) -> str:
        gradient, error = (ours.x @ A.T - B) @ A, abs(ours.x.sum(axis=1) - 1).max()
        gap = ((gradient * ours.x).sum(axis=1) - gradient.min(axis=1)) / (B * B).sum(axis=1)
        assert ours.x.min() >= 0 and error <= 1e-15 and gap.max() <= 1e-12
        return f"duality gap {gap.max():.0e}, sum {error:.0e}"

    peers = {"our plain batch": Peer(partial(nr.nnls, A, B)), **spams_peers(A, B, total=True)}
    return Workload(partial(nr.nnls, A, B, total=1), peers, 0.5, check, len(B))


WORKLOADS = {
    "Samson, 3 endmembers": lambda: batch(*samson_pixels("endmembers"), 40),
    "USGS mixtures, 224×12": lambda: batch(*mineral_mixtures(), 30),
    "Samson, 105-spectrum library": lambda: batch(*samson_pixels("library"), 8, "SPAMS"),
    "MRI decays, 48×60": lambda: batch(*mri_decays(48, 60), 15),
    "MRI decays, 32×50": lambda: batch(*mri_decays(32, 50), 5, "SPAMS"),
    "One problem, 20×10": partial(single, 20, 10, 2),
    "One problem, 1000×1000": partial(single, 1000, 1000, 8),
    "One problem, 1600×1000": partial(single, 1600, 1000, 8),
    "One problem, 4000×2000": partial(single, 4000, 2000, 25),
    "One problem, 200×2000, absolute values": partial(single, 200, 2000, 3, np.abs),
    "One problem, 10⁶×50": tall,
    "illc1850, sparse": sparse,
    "USGS mixtures with total=1": summing_to_one,
}
