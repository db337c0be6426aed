"""Rules that choose a ridge, on a slice of a brain."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

import nearpoint as nr

from .harness import Peer, Workload, dataset
from .nnls import Array

SAMPLE = 200


def brain() -> tuple[Array, Array]:
    data = dataset("mri_brain")
    A = np.exp(-data["echo_times"].astype(float)[:, None] / np.geomspace(10, 2000, 40))
    return A, data["decays"].astype(float)


def with_ridge(A: Array, b: Array, ridge: float) -> Array:
    n = A.shape[1]
    return scipy.optimize.nnls(np.vstack([A, np.sqrt(ridge) * np.eye(n)]), np.pad(b, (0, n)))[0]


def by_brentq(A: Array, b: Array) -> float:
    target = 1.02 * scipy.optimize.nnls(A, b)[1] ** 2

    def excess(exponent: float) -> float:
        return float(np.sum((A @ with_ridge(A, b, 10**exponent) - b) ** 2) / target - 1)

    return float(10 ** scipy.optimize.brentq(excess, -10, 4, xtol=1e-5))


def rule(chosen: Any) -> Workload:
    A, B = brain()
    picked = np.linspace(0, len(B) - 1, SAMPLE).astype(int)

    def check(fit: Any, peers: dict[str, Any]) -> str:
        theirs = np.array([with_ridge(A, B[i], fit.ridge[i]) for i in picked])
        gap = np.max(abs(fit.x[picked] - theirs).max(axis=1) / theirs.max(axis=1))
        assert gap < 1e-8
        text = f"x within {gap:.0e} of SciPy's; {np.count_nonzero(~fit.converged)} unanswered"
        if "brentq" not in peers:
            return text
        miss = abs((fit.rnorm / nr.nnls(A, B).rnorm) ** 2 / 1.02 - 1).max()
        assert miss <= 1e-6 and np.allclose(fit.ridge[picked], peers["brentq"], rtol=1e-3)
        return f"factor to {miss:.0e}, {text}"

    def ours() -> Any:
        with warnings.catch_warnings(action="ignore", category=nr.ConvergenceWarning):
            return nr.nnls(A, B, ridge=chosen)

    if not isinstance(chosen, nr.Chi2):
        return Workload(
            ours, {"our plain batch": Peer(partial(nr.nnls, A, B))}, 1 / 15, check, len(B)
        )
    peer = Peer(lambda: [by_brentq(A, b) for b in B[picked]], share=SAMPLE / len(B))
    return Workload(
        ours,
        {"brentq": peer},
        80,
        check,
        len(B),
        lambda items: partial(nr.nnls, A, np.resize(B, (items, len(A))), ridge=chosen),
    )


WORKLOADS = {
    "Chi2(1.02)": partial(rule, nr.Chi2()),
    "LCurve()": partial(rule, nr.LCurve()),
    "GCV()": partial(rule, nr.GCV()),
}
