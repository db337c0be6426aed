"""Problems whose time depends on the choice between the dense, the dual and the sparse methods."""

from functools import partial
from typing import Any

import numpy as np
import piqp
import scipy.sparse

import nearpoint as nr

from .harness import Peer, Workload
from .nnls import Array

SHIFTS = ((0.0, 0.0), (0.5, 0.0), (0.0, 0.5), (0.5, 0.5))


def kkt_error(A: Any, b: Array, x: Array, ridge: float = 0.0) -> float:
    """The largest violation of the KKT conditions, beside the largest entry of Aᵀb."""
    descent = A.T @ (b - A @ x) - ridge * x
    assert x.min() >= 0
    return float(np.where(x > 0, abs(descent), descent).max() / abs(A.T @ b).max())


def beside_form(A: Any, name: str, other: Any, b: Array, ridge: Any, target: float) -> Workload:
    """Our fit with A, beside our fit with the same matrix in another form."""

    def check(fit: nr.NNLSResult, peers: dict[str, Any]) -> str:
        error = kkt_error(A, b, fit.x, float(fit.ridge))
        gap = abs(fit.rnorm - peers[name].rnorm) / np.linalg.norm(b)
        assert fit.converged and error < 1e-11 and gap < 1e-7
        return f"KKT {error:.0e}, rnorm within {gap:.0e}"

    peers = {name: Peer(partial(nr.nnls, other, b, ridge=ridge))}
    return Workload(partial(nr.nnls, A, b, ridge=ridge), peers, target, check)


def blur(ridge: Any, n: int = 300) -> Workload:
    rng = np.random.default_rng(0)
    A = np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / 2) ** 2)
    A[A < 1e-4] = 0
    b = A @ (rng.random(n) * (rng.random(n) < 0.2)) + 0.01 * rng.standard_normal(n)
    return beside_form(scipy.sparse.csr_array(A), "dense", A, b, ridge, 0.5)


def filters() -> Workload:
    """Triangular filters whose corners are evenly spaced on the mel scale."""
    corners = np.geomspace(700, 11725, 130) - 700
    bins = np.linspace(0, 11025, 1025)
    A = np.array([np.interp(bins, corners[i : i + 3], [0, 1, 0]) for i in range(128)])
    b = A @ np.random.default_rng(0).standard_normal(1025) ** 2
    return beside_form(A, "CSR", scipy.sparse.csr_array(A), b, 1e-6, 0.5)


def views(side: int) -> tuple[Any, Array]:
    """Four blurred views, half a pixel apart, of discs on a dark ground, with 1% of noise."""
    rng, offsets = np.random.default_rng(0), np.arange(-2, 3)

    def along_axis(shift: float) -> Any:
        kernel = np.exp(-0.5 * (offsets - shift) ** 2)
        return scipy.sparse.diags_array(kernel / kernel.sum(), offsets=offsets, shape=(side, side))

    blocks = [scipy.sparse.kron(along_axis(u), along_axis(v), format="csr") for u, v in SHIFTS]
    A = scipy.sparse.vstack(blocks, format="csr")
    rows, columns = np.indices((side, side)) / side
    discs = rng.random((12, 4))
    picture = sum(h * (np.hypot(rows - u, columns - v) < 0.25 * r) for u, v, r, h in discs)
    return A, A @ np.ravel(picture) + 0.01 * rng.standard_normal(A.shape[0])


def by_piqp(A: Any, b: Array) -> Array:
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-9
    hessian = scipy.sparse.csc_matrix(A.T @ A).sorted_indices()
    solver.setup(hessian, -(A.T @ b), x_l=np.zeros(A.shape[1]))
    assert solver.solve() == piqp.PIQP_SOLVED
    return np.maximum(solver.result.x, 0)


def deblurring(side: int, target: float | None) -> Workload:
    """Without a target there is no peer, and the fit has only to converge."""
    A, b = views(side)

    def check(fit: nr.NNLSResult, peers: dict[str, Any]) -> str:
        error = kkt_error(A, b, fit.x)
        assert fit.converged and error < 1e-11
        assert all(fit.rnorm <= np.linalg.norm(A @ x - b) * (1 + 1e-12) for x in peers.values())
        return f"KKT {error:.0e}, {fit.iterations} iterations"

    peers = {"PIQP": Peer(partial(by_piqp, A, b), rounds=2)} if target else {}
    return Workload(partial(nr.nnls, A, b), peers, target, check, rounds=2 if target else 1)


WORKLOADS = {
    "Blur 300×300 as CSR": partial(blur, 0.0),
    "Blur 300×300 as CSR, with Chi2": partial(blur, nr.Chi2()),
    "128 filters on 1025 bins, dense, with a ridge": filters,
    "Deblurring 88×88 from four views": partial(deblurring, 88, 3),
    "Deblurring 224×224 from four views": partial(deblurring, 224, None),
}
