"""Constraints beside the same problem written another way, and dense polyhedra."""

from functools import partial
from typing import Any

import daqp
import numpy as np

import nearpoint as nr

from .harness import Peer, Workload
from .nnls import Array, mri_decays, samson_pixels


def kkt_error(fit: Any, A: Array, B: Array, C: Array, upper: Array) -> float:
    """The worst violation of the KKT conditions of x ≥ 0 and Cx ≤ upper, over its terms."""
    X, Y, B = np.atleast_2d(fit.x, fit.multipliers, B)
    gradient = 2 * (X @ A.T - B) @ A + Y @ C
    terms = (abs(B) + X @ abs(A.T)) @ abs(A) + abs(Y) @ abs(C)
    stationarity = np.where(X > 0, abs(gradient), -gradient) / terms
    excess = (X @ C.T - upper) / (X @ abs(C.T) + abs(upper))
    assert np.all(fit.converged) and X.min() >= 0 and Y.min() >= 0
    return float(max(stationarity.max(), np.where(Y > 0, abs(excess), excess).max()))


def half_space(A: Array, B: Array, normal: Array, offset: float, target: float) -> Workload:
    def check(fit: Any, _: dict[str, Any]) -> str:
        error = kkt_error(fit, A, B, normal[None], np.array([offset]))
        assert error <= 1e-12
        return f"KKT {error:.0e}; binds in {np.mean(fit.multipliers > 0):.0%}"

    ours = partial(nr.nnls, A, B, subject_to=nr.Halfspace(normal, offset))
    peers = {"the plain fit": Peer(partial(nr.nnls, A, B))}
    return Workload(ours, peers, target, check, B.size // len(A))


def library(binds: bool) -> Workload:
    """A cap on a weighted sum of the shares, which nine pixels in ten exceed, or none."""
    A, B = samson_pixels("library")
    normal = np.random.default_rng(0).uniform(0.5, 1.5, A.shape[1])
    values = nr.nnls(A, B).x @ normal
    offset = np.quantile(values, 0.1) if binds else 2 * values.max()
    return half_space(A, B, normal, offset, 0.25 if binds else 0.6)


def one_inequality(m: int = 2600, n: int = 160) -> Workload:
    rng = np.random.default_rng(0)
    A, b, normal = rng.standard_normal((m, n)), rng.standard_normal(m), rng.random(n)
    return half_space(A, b, normal, 0.5 * nr.nnls(A, b).x @ normal, 0.5)


def simplex() -> Workload:
    A, B = mri_decays(32, 120)

    def check(fit: Any, peers: dict[str, Any]) -> str:
        gradient = 2 * (fit.x @ A.T - B) @ A
        balance = gradient + fit.multipliers[:, :-1] + fit.multipliers[:, -1:]
        error = np.max(abs(balance) / ((abs(B) + fit.x @ A.T) @ A).max(axis=1, keepdims=True))
        assert error <= 1e-12 and fit.multipliers[:, :-1].max() <= 0
        assert not fit.multipliers[:, :-1][fit.x > 0].any()
        gap = abs(fit.rnorm / peers["total=1"].rnorm - 1).max()
        assert gap <= 1e-10 and abs(fit.x.sum(axis=1) - 1).max() <= 1e-14
        return f"KKT {error:.0e}; rnorm differs by {gap:.0e}"

    ours = partial(nr.nnls, A, B, subject_to=nr.Simplex())
    return Workload(ours, {"total=1": Peer(partial(nr.nnls, A, B, total=1))}, 0.7, check, len(B))


def projection(
    C: Array, upper: Array, point: Array, name: str, peer: Peer, target: float
) -> Workload:
    def check(x: Array, peers: dict[str, Any]) -> str:
        excess = (C @ x - upper) / (abs(C) @ abs(x))
        active = C[excess > -1e-12]
        y = np.linalg.lstsq(active.T, point - x)[0]
        error = max(excess.max(), abs(point - x - y @ active).max() / abs(point).max())
        assert error <= 1e-13 and y.min() > 0
        gap = abs(x - peers[name]).max()
        return f"KKT {error:.0e}, {len(y)} rows active; the peer is off by {gap:.0e}"

    return Workload(
        lambda: nr.Polyhedron(C, -np.inf, upper).project(point), {name: peer}, target, check
    )


def wide_polyhedron(m: int = 500, n: int = 2000) -> Workload:
    rng = np.random.default_rng(0)
    C, upper, point = rng.standard_normal((m, n)), rng.random(m), rng.standard_normal(n)

    def by_dual() -> Array:
        return np.asarray(point - nr.nnls_gram(C @ C.T, C @ point - upper).x @ C)

    return projection(C, upper, point, "nnls_gram on the dual", Peer(by_dual), 0.8)


def tall_polyhedron(m: int = 2000, n: int = 1000, active: int = 20) -> Workload:
    rng = np.random.default_rng(0)
    C, point = rng.standard_normal((m, n)), rng.standard_normal(n)
    upper = np.full(m, np.sort(C @ point)[-active - 1])
    identity, lower = np.eye(n), np.full(m, -1e30)
    peer = Peer(lambda: daqp.solve(identity, -point, C, upper, lower)[0])
    return projection(C, upper, point, "DAQP", peer, 1)


WORKLOADS = {
    "Decays 32×120 subject to a Simplex": simplex,
    "Samson's library, a slack half-space": partial(library, False),
    "Samson's library, a binding half-space": partial(library, True),
    "One 2600×160 fit with an inequality": one_inequality,
    "Dense Polyhedron 500×2000": wide_polyhedron,
    "Dense Polyhedron 2000×1000, 20 rows active": tall_polyhedron,
}
