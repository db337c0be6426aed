"""Weights, and a matrix for each item, beside SciPy loops."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

import nearpoint as nr
from nearpoint import compat

from .harness import Peer, Workload, dataset
from .nnls import SAMPLE, Array, accuracy, mineral_mixtures, samson_pixels, spams_peers

Problem = tuple[Array, Array]


def scaled(A: Array, b: Array, weights: Array) -> Problem:
    roots = np.sqrt(weights)
    return A * roots[:, None], b * roots


def beside_scipy(
    ours: Callable[[], Any],
    problem: Callable[[int], Problem],
    items: int,
    target: float,
    **more: Any,
) -> Workload:
    """`problem(i)` makes item i into a plain problem, as the peer's loop has to."""
    picked = np.linspace(0, items - 1, SAMPLE).astype(int).tolist()

    def loop() -> list[float]:
        return [scipy.optimize.nnls(*problem(i))[1] for i in picked]

    def check(fit: Any, peers: dict[str, Any]) -> str:
        assert fit.converged.all()
        X = fit.x.reshape(items, -1)
        pairs = zip(picked, peers["SciPy loop"], strict=True)
        return max(
            (accuracy(*problem(i), X[i], rnorm) for i, rnorm in pairs),
            key=lambda text: float(text[4:].split(",")[0]),
        )

    peers = {"SciPy loop": Peer(loop, share=SAMPLE / items), **more.pop("peers", {})}
    return Workload(ours, peers, target, check, items, **more)


def weighted(A: Array, B: Array, target: float) -> Workload:
    rng = np.random.default_rng(1)
    W = rng.uniform(0.3, 3, B.shape) * (rng.random(B.shape) > 0.1)

    def resized(items: int) -> Callable[[], Any]:
        shape = items, B.shape[1]
        return partial(nr.nnls, A, np.resize(B, shape), weights=np.resize(W, shape))

    ours = partial(nr.nnls, A, B, weights=W)
    peers = spams_peers(A, B, mask=W > 0)
    return beside_scipy(
        ours, lambda i: scaled(A, B[i], W[i]), len(B), target, resized=resized, peers=peers
    )


def redshifts() -> Workload:
    data = dataset("photoz_hdfn")
    templates = data["templates"].astype(float)
    flux = data["flux"].astype(float)
    weights = 1 / (data["error"] ** 2 + (0.05 * flux) ** 2)

    def problem(item: int) -> Problem:
        galaxy, redshift = divmod(item, len(templates))
        return scaled(templates[redshift], flux[galaxy], weights[galaxy])

    ours = partial(nr.nnls, templates, flux[:, None], weights=weights[:, None])
    return beside_scipy(ours, problem, len(flux) * len(templates), 18)


def mixed(A: Array, rng: np.random.Generator) -> Array:
    """A right-hand side for each matrix, with half the true coefficients zero."""
    shape = len(A), A.shape[-1]
    B = np.einsum("kmn,kn->km", A, rng.random(shape) * (rng.random(shape) < 0.5))
    return B + 0.01 * rng.standard_normal(B.shape)


def stack(m: int, n: int, items: int, target: float) -> Workload:
    rng = np.random.default_rng(0)
    A = rng.random((items, m, n))
    B = mixed(A, rng)
    return beside_scipy(partial(nr.nnls, A, B), lambda i: (A[i], B[i]), items, target)


def brain() -> Workload:
    """Each voxel has its own matrix, whose decay times are jittered by 5%."""
    data = dataset("mri_brain")
    B = data["decays"].astype(float)
    jitter = np.random.default_rng(0).uniform(0.95, 1.05, (len(B), 1, 40))
    A = np.exp(-data["echo_times"][:, None] / (np.geomspace(10, 2000, 40) * jitter))
    return beside_scipy(partial(nr.nnls, A, B), lambda i: (A[i], B[i]), len(B), 10)


def indexed() -> Workload:
    rng = np.random.default_rng(0)
    A = rng.random((40, 60, 10))
    index = rng.integers(0, 40, 100_000)
    B = mixed(A[index], rng)

    def check(fit: Any, _: dict[str, Any]) -> str:
        assert fit.converged.all()
        least = np.array([scipy.optimize.nnls(A[7], b)[1] for b in B[index == 7]])
        return accuracy(A[7], B[index == 7], fit.x[index == 7], least)

    plain = partial(nr.nnls, A[0], mixed(np.broadcast_to(A[0], (len(B), 60, 10)), rng))
    return Workload(
        partial(nr.nnls, A, B, index=index), {"our batch on one": Peer(plain)}, 0.5, check, len(B)
    )


def bounded() -> Workload:
    A, B = mineral_mixtures()

    def check(fit: Any, _: dict[str, Any]) -> str:
        gradient = (fit.x @ A.T - B) @ A / np.linalg.norm(A, axis=0)
        violation = np.maximum(gradient * (fit.x > 0), -gradient * (fit.x < 0.6)).max(axis=1)
        kkt = np.max(violation / np.linalg.norm(B, axis=1))
        assert fit.x.min() >= 0 and fit.x.max() <= 0.6 and kkt <= 1e-12
        return f"KKT {kkt:.0e}"

    peers = {"our plain batch": Peer(partial(nr.nnls, A, B))}
    return Workload(partial(nr.bvls, A, B, 0, 0.6), peers, 0.6, check, len(B))


def through_compat() -> Workload:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, 10))
    b = rng.standard_normal(20)

    def check(fit: Any, peers: dict[str, Any]) -> str:
        return accuracy(A, b, fit[0], peers["SciPy"][1])

    peers = {"SciPy": Peer(partial(scipy.optimize.nnls, A, b))}
    return Workload(partial(compat.nnls, A, b), peers, 1.5, check)


WORKLOADS = {
    "USGS 224×12, weighted": lambda: weighted(*mineral_mixtures(), 15),
    "Samson's library, weighted": lambda: weighted(*samson_pixels("library"), 20),
    "Photometric redshifts, 7×12": redshifts,
    "Stack of 10×3": partial(stack, 10, 3, 200_000, 40),
    "Stack of 7×12": partial(stack, 7, 12, 100_000, 18),
    "Stack of 56×40": partial(stack, 56, 40, 10_000, 12),
    "Stack of 100×10": partial(stack, 100, 10, 20_000, 12),
    "A brain, 56×40 for each voxel": brain,
    "index into 40 of 60×10": indexed,
    "bvls on USGS 224×12": bounded,
    "One 20×10 through compat": through_compat,
}
