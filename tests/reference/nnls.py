"""Lawson and Hanson's method with a fresh least-squares solve at every step."""

import itertools

import numpy as np


def nnls(A, b):
    """Return x ≥ 0 that minimises ‖Ax − b‖."""
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    U, n = A / norms, A.shape[1]
    x, free = np.zeros(n), np.zeros(n, bool)
    for _ in range(30 * n):
        pull = np.where(free, 0, U.T @ (b - U @ x))
        if pull.max() <= 1e-14 * (np.linalg.norm(b) + x.sum()):
            break
        free[pull.argmax()] = True
        while True:
            target = np.zeros(n)
            target[free] = np.linalg.lstsq(U[:, free], b, rcond=None)[0]
            blocked = np.flatnonzero(free & (target < 0))
            if blocked.size == 0:
                break
            fractions = x[blocked] / (x[blocked] - target[blocked])
            x = np.maximum(x + fractions.min() * (target - x), 0)
            free[blocked[fractions.argmin()]] = False
        x = target
    return x / norms


def weighted(A, b, weights):
    """The plain problem that weights stand for, without the rows that have none or hold NaN."""
    kept = (weights > 0) & ~np.isnan(b) & ~np.isnan(A).any(axis=1)
    roots = np.sqrt(weights[kept])
    return A[kept] * roots[:, None], b[kept] * roots


def kkt_violation(A, b, x):
    """The `optimality` of the manual, for one right-hand side or a batch."""
    norms = np.linalg.norm(A, axis=0)
    gradient = (x @ A.T - b) @ A / np.where(norms > 0, norms, 1)
    worst = np.where(x > 0, abs(gradient), -gradient).max(axis=-1, initial=0)
    scale = np.linalg.norm(b, axis=-1) + x @ norms
    return worst / np.where(scale > 0, scale, 1)


def constrained(A, b, lower=0.0, upper=np.inf, total=None, ridge=0.0):
    """The best feasible one among the minimisers on every face. For a handful of columns."""
    n = A.shape[1]
    H, c = A.T @ A + ridge * np.eye(n), A.T @ b
    lower, upper = np.broadcast_to(lower, n), np.broadcast_to(upper, n)
    states = [
        [np.nan, *{v for v in pair if np.isfinite(v)}] for pair in zip(lower, upper, strict=True)
    ]
    candidates = []
    for state in itertools.product(*states):
        free, x = np.isnan(state), np.nan_to_num(state)
        K, rhs = H[free][:, free], (c - H @ x)[free]
        if total is not None:
            K, rhs = np.pad(K, (0, 1), constant_values=1), np.append(rhs, total - x.sum())
            K[-1, -1] = 0
        x[free] = np.linalg.lstsq(K, rhs, rcond=1e-13)[0][: free.sum()]
        if (
            (x >= lower - 1e-12).all()
            and (x <= upper + 1e-12).all()
            and (total is None or np.isclose(x.sum(), total))
        ):
            candidates.append(x)
    return min(candidates, key=lambda x: x @ (0.5 * H @ x - c))
