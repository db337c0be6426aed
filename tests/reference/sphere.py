"""Quadratics on spheres and balls by an eigendecomposition and bisection."""

import numpy as np


def minimum(A, b, radius, ball=False):
    """The least value of ½xᵀAx + bᵀx, as the greatest value of the Lagrangian dual."""
    values, vectors = np.linalg.eigh(A)
    c, gaps = vectors.T @ b, values - values[0] + 1e-150
    low = max(values[0], 0) if ball else 0
    high = low + np.linalg.norm(b) / radius
    for _ in range(200):
        shift = (low + high) / 2
        low, high = (shift, high) if np.linalg.norm(c / (gaps + shift)) > radius else (low, shift)
    return -0.5 * (c**2 / (gaps + high)).sum() - 0.5 * (high - values[0]) * radius**2
