"""Lawson and Hanson's method with a fresh least-squares solve at every step."""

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


def kkt_violation(A, b, x):
    """The `optimality` of the manual, for one right-hand side or a batch."""
    norms = np.linalg.norm(A, axis=0)
    gradient = (x @ A.T - b) @ A / np.where(norms > 0, norms, 1)
    worst = np.where(x > 0, abs(gradient), -gradient).max(axis=-1, initial=0)
    scale = np.linalg.norm(b, axis=-1) + x @ norms
    return worst / np.where(scale > 0, scale, 1)
