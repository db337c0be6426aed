"""Projections beside NumPy, SciPy, POT and Clarabel."""

from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
from numpy.typing import NDArray

import nearpoint as nr

from .harness import Peer, Workload, dataset

Array = NDArray[np.float64]


def by_sorting(x: Array) -> Array:
    ordered = np.sort(x, axis=-1)[..., ::-1]
    levels = (ordered.cumsum(axis=-1) - 1) / np.arange(1, x.shape[-1] + 1)
    return np.maximum(x - levels.max(axis=-1, keepdims=True), 0)


def spams_simplex(x: Array) -> dict[str, Peer]:
    """SPAMS has the nonnegative ℓ1 ball, which is as good once the points are raised."""
    try:
        import spams
    except ImportError:
        return {}
    raised = np.asfortranarray(np.atleast_2d(x).T + 10)
    call = partial(spams.sparseProject, raised, pos=True, numThreads=nr.get_num_threads())

    def note(found: Array) -> str:
        return f"differs by {abs(found.T - by_sorting(x)).max():.0e}"

    return {"SPAMS": Peer(call, yardstick=False, note=note)}


def simplex(*shape: int) -> Workload:
    x, project = np.random.default_rng(0).standard_normal(shape), nr.Simplex().project

    def check(ours: Array, peers: dict[str, Any]) -> str:
        error = abs(ours - peers["NumPy sort"]).max()
        assert error <= 1e-14
        return f"differs by {error:.0e}"

    def resized(items: int) -> Any:
        return partial(project, np.resize(x, (items, shape[-1])))

    peers = {"NumPy sort": Peer(partial(by_sorting, x)), **spams_simplex(x)}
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
    C = dataset("corr_usgs13")["A"]

    def alternate() -> Array:
        """Higham's alternating projections, to our own tolerance."""
        X, correction, enough = C.copy(), 0 * C, 1e-12 * np.linalg.norm(C, 2)
        while True:
            values, vectors = np.linalg.eigh(X - correction)
            semidefinite = (vectors * np.maximum(values, 0)) @ vectors.T
            correction += semidefinite - X
            X = semidefinite + np.diag(1 - semidefinite.diagonal())
            if abs(X - semidefinite).max() <= enough:
                return X

    def check(ours: nr.CorrelationResult, peers: dict[str, Any]) -> str:
        error = abs(ours.x - peers["alternating projections"]).max()
        assert error <= 1e-9
        return f"{optimality(C, ours)}; differs by {error:.0e}"

    peers = {"alternating projections": Peer(alternate)}
    return Workload(partial(nr.nearest_correlation, C), peers, None, check)


def with_gaps(n: int = 200) -> Workload:
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((n, 10)) @ rng.standard_normal((10, 500))
    noise = np.triu(rng.normal(0, 0.1, (n, n)), 1)
    C = np.corrcoef(factors + 2 * rng.standard_normal((n, 500))) + noise + noise.T
    missing = np.triu(rng.random((n, n)) < 0.2, 1)
    missing |= missing.T

    def check(ours: nr.CorrelationResult, _: dict[str, Any]) -> str:
        return optimality(np.where(missing, ours.x, C), ours)

    ours = partial(nr.nearest_correlation, np.where(missing, np.nan, C), nan_policy="omit")
    return Workload(ours, {"one eigh": Peer(partial(np.linalg.eigh, C))}, None, check, rounds=3)


def within_bounds(n: int = 50) -> Workload:
    """Sample correlations with a stressed block, which must stay between 0 and 1."""
    import cvxpy as cp

    rng = np.random.default_rng(0)
    factors = rng.standard_normal((n, 3)) @ rng.standard_normal((3, 2 * n))
    C = np.corrcoef(factors + rng.standard_normal((n, 2 * n)))
    C[: n // 4, : n // 4] = 0.9
    np.fill_diagonal(C, 1)
    region = nr.PSD() & nr.UnitDiagonal() & nr.Box(0, 1)
    X = cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1, X >= 0])

    def check(ours: Array, peers: dict[str, Any]) -> str:
        error = abs(np.sum((ours - C) ** 2) / peers["Clarabel"] - 1)
        assert ours.min() >= 0 and np.linalg.eigvalsh(ours)[0] >= -1e-12 and error <= 1e-7
        return f"objective differs by {error:.0e}"

    peer = Peer(
        lambda: problem.solve("CLARABEL"), clock=lambda _: problem.solver_stats.solve_time, rounds=1
    )
    return Workload(partial(region.project, C), {"Clarabel": peer}, 1, check)


def isotonic(n: int = 1_000_000) -> Workload:
    y = np.random.default_rng(0).normal(np.linspace(0, 10, n))

    def check(ours: Array, peers: dict[str, Any]) -> str:
        error = abs(ours - peers["SciPy"].x).max()
        assert error <= 1e-12
        return f"differs by {error:.0e}"

    peers = {"SciPy": Peer(partial(scipy.optimize.isotonic_regression, y))}
    return Workload(partial(nr.Monotone().project, y), peers, 1.5, check)


def birkhoff(n: int = 150) -> Workload:
    import ot

    X, ones = np.random.default_rng(0).standard_normal((n, n)), np.ones(n)

    def error(plan: Array) -> float:
        return max(abs(plan.sum(axis=axis) - 1).max() for axis in (0, 1))

    def check(ours: Array, peers: dict[str, Any]) -> str:
        assert ours.min() == 0 and error(ours) <= 1e-13 and abs(ours - peers["POT"]).max() <= 1e-3
        return f"margins {error(ours):.0e}"

    peer = partial(ot.smooth.smooth_ot_dual, ones, ones, -X, 1, "l2", stopThr=1e-12)
    peers = {"POT": Peer(peer, note=lambda plan: f"margins {error(plan):.0e}")}
    return Workload(lambda: nr.Transport(ones, ones).project(X), peers, 3, check)


def thin_tails(n: int = 300) -> Workload:
    """Gaussian margins that fall to 1e-56, and costs large enough for a linear program."""
    import ot

    t = np.arange(n) / n
    rows, columns = (
        scipy.special.softmax(-0.5 * ((t - centre) / width) ** 2)
        for centre, width in ((0.2, 0.05), (0.6, 0.1))
    )
    C = np.subtract.outer(t, t) ** 2
    X = -C / 1e-6

    def check(ours: Array, peers: dict[str, Any]) -> str:
        error = abs(ours - peers["POT network simplex"]).max()
        assert error <= 1e-13
        return f"differs by {error:.0e}"

    peers = {"POT network simplex": Peer(partial(ot.emd, rows, columns, C))}
    return Workload(lambda: nr.Transport(rows, columns).project(X), peers, None, check)


def uniform(n: int, decompositions: int) -> Workload:
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (n, n)), 1)
    C = upper + upper.T + np.eye(n)
    peers = {"one eigh": Peer(partial(np.linalg.eigh, C))}
    ours = partial(nr.nearest_correlation, C)
    return Workload(ours, peers, 1 / decompositions, lambda found, _: optimality(C, found))


def semidefinite(samples: int | None, n: int = 1000) -> Workload:
    """The covariance of so many samples, or an indefinite matrix."""
    M = np.random.default_rng(0).standard_normal((n, samples or n))
    A = np.cov(M) if samples else M + M.T

    def clip() -> Array:
        values, vectors = np.linalg.eigh(A)
        return (vectors * np.maximum(values, 0)) @ vectors.T

    def check(ours: Array, peers: dict[str, Any]) -> str:
        error = abs(ours - peers["eigh and clip"]).max() / np.linalg.norm(A, 2)
        assert error <= 1e-14
        return f"differs by {error:.0e}"

    peers = {"eigh and clip": Peer(clip)}
    return Workload(partial(nr.PSD().project, A), peers, 4 if samples else 1, check)


def l1_ball(n: int = 10_000_000) -> Workload:
    x = np.random.default_rng(0).standard_normal(n)

    def check(ours: Array, _: dict[str, Any]) -> str:
        error = abs(ours - np.sign(x) * by_sorting(abs(x))).max()
        assert error <= 1e-14
        return f"differs by {error:.0e}"

    peers = {"our Simplex": Peer(partial(nr.Simplex().project, x))}
    return Workload(partial(nr.L1Ball(1).project, x), peers, 0.8, check)


WORKLOADS = {
    "Simplex, one vector of 10⁶": partial(simplex, 1_000_000),
    "Simplex, 100,000 of 16": partial(simplex, 100_000, 16),
    "L1Ball, one vector of 10⁷": l1_ball,
    "PSD, n = 1000": partial(semidefinite, None),
    "PSD, n = 1000, already definite": partial(semidefinite, 2000),
    "PSD, n = 1000, already semidefinite of rank 49": partial(semidefinite, 50),
    "Isotonic regression of 10⁶": isotonic,
    "Transport, 150×150": birkhoff,
    "Transport, 300×300, thin tails and large costs": thin_tails,
    "Nearest correlation, usgs13": survey,
    "Nearest correlation, n = 500": partial(uniform, 500, 15),
    "Nearest correlation, n = 1000": partial(uniform, 1000, 8),
    "Nearest correlation, n = 200, a fifth missing": with_gaps,
    "Correlations within bounds, n = 50": within_bounds,
}
