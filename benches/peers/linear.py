"""Linear constraints, beside PIQP, DAQP and Clarabel."""

from functools import partial
from typing import Any

import daqp
import numpy as np
import piqp
import scipy.sparse

import nearpoint as nr

from .harness import Peer, Workload, dataset
from .nnls import Array

SAMPLE = 400


def by_piqp(A: Any, lower: Array, upper: Array, point: Array) -> Any:
    """Rows with one entry go in as bounds, which is PIQP's best form."""
    n = A.shape[1]
    simple = (np.diff(A.indptr) == 1) & (A.sum(axis=1) == 1)
    box = np.array([[-np.inf], [np.inf]]).repeat(n, axis=1)
    np.maximum.at(box[0], A[simple].indices, lower[simple])
    np.minimum.at(box[1], A[simple].indices, upper[simple])
    equal = ~simple & (lower == upper)
    rest = ~simple & ~equal
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-9
    csc = scipy.sparse.csc_matrix
    solver.setup(
        csc(scipy.sparse.eye(n)),
        -point,
        csc(A[equal]),
        lower[equal],
        csc(A[rest]),
        lower[rest],
        upper[rest],
        *box,
    )
    return solver.solve().name, solver.result.x.copy()


def projection(A: Any, lower: Array, upper: Array, point: Array) -> Workload:
    def violation(x: Array) -> float:
        return float(np.max(np.maximum(lower - A @ x, A @ x - upper)) / abs(x).max())

    def check(x: Array, peers: dict[str, Any]) -> str:
        status, theirs = peers["PIQP"]
        assert violation(x) <= 1e-13
        nearer = 1 - np.linalg.norm(theirs - point) / np.linalg.norm(x - point)
        ended = "" if status == "PIQP_SOLVED" else f", {status}"
        rival = f"PIQP's {violation(theirs):.0e}, nearer by {nearer:.0e}{ended}"
        return f"violation {violation(x):.0e}; {rival}"

    peers = {"PIQP": Peer(partial(by_piqp, A, lower, upper, point), rounds=3)}
    return Workload(
        lambda: nr.Polyhedron(A, lower, upper).project(point), peers, 1, check, rounds=3
    )


def stored(name: str) -> Workload:
    data = dataset(f"poly_{name}")
    A = scipy.sparse.csr_array((data["data"], data["indices"], data["indptr"]), data["shape"])
    return projection(A, data["lower"], data["upper"], data["point"])


def convex_fit(n: int = 1000) -> Workload:
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")
    noisy = np.linspace(-1, 1, n) ** 2 + 0.1 * np.random.default_rng(0).standard_normal(n)
    return projection(D, np.zeros(n - 2), np.full(n - 2, np.inf), noisy)


def doubly_stochastic(n: int = 150) -> Workload:
    import cvxpy as cp

    eye = scipy.sparse.eye_array(n)
    ones = np.ones((1, n))
    A = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)], "csr")
    point = np.random.default_rng(0).standard_normal(n * n)
    x = cp.Variable(n * n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [A @ x == 1, x >= 0])

    def check(ours: Array, _: dict[str, Any]) -> str:
        assert ours.min() == 0 and np.linalg.norm(ours - point) ** 2 <= problem.value * (1 + 1e-8)
        gap = abs(ours - x.value).max()
        return f"margins {abs(A @ ours - 1).max():.0e}; Clarabel is off by {gap:.0e}"

    peer = Peer(
        lambda: problem.solve("CLARABEL"), clock=lambda _: problem.solver_stats.solve_time, rounds=3
    )
    return Workload(
        lambda: (nr.Affine(A, 1) & nr.Box(0, np.inf)).project(point), {"Clarabel": peer}, 1, check
    )


def fits(m: int, n: int, rows: int, target: float) -> Workload:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    C = rng.standard_normal((rows, n))
    upper = rng.uniform(0.5, 1.5, rows)
    B = rng.standard_normal((4000, n)) @ A.T + rng.standard_normal((4000, m))

    def by_daqp() -> Array:
        model = daqp.Model()
        model.setup(A.T @ A, np.zeros(n), C, upper, np.full(rows, -1e30))
        found = []
        for linear in -B[:SAMPLE] @ A:
            model.update(f=linear)
            found.append(model.solve()[0].copy())
        return np.array(found)

    def check(fit: Any, peers: dict[str, Any]) -> str:
        gradient = 2 * (fit.x @ A.T - B) @ A
        kkt = abs(gradient + fit.multipliers @ C).max() / abs(gradient).max()
        slack = upper - fit.x @ C.T
        assert kkt <= 1e-12 and slack.min() >= -1e-13 and fit.multipliers.min() >= 0
        assert abs(slack[fit.multipliers > 0]).max() <= 1e-13
        return f"KKT {kkt:.0e}; DAQP is off by {abs(fit.x[:SAMPLE] - peers['DAQP']).max():.0e}"

    ours = partial(nr.bvls, A, B, -np.inf, np.inf, subject_to=nr.Polyhedron(C, -np.inf, upper))
    return Workload(ours, {"DAQP": Peer(by_daqp, share=SAMPLE / len(B))}, target, check, len(B))


PROJECTIONS = ["aug2dcqp", "aug3dc", "cont050", "liswet1", "liswet5", "powell20", "yao"]
WORKLOADS = {
    **{name.upper(): partial(stored, name) for name in PROJECTIONS},
    "Convex fit of 1000 points": convex_fit,
    "Doubly stochastic 150×150": doubly_stochastic,
    "Fits of 30×10 under 15 rows": partial(fits, 30, 10, 15, 4),
    "Fits of 150×45 under 180 rows": partial(fits, 150, 45, 180, 3),
}
