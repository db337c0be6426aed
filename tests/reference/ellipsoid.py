"""Signed distances by brute force over directions, and pairs whose answer is known exactly."""

import numpy as np
import scipy.optimize


def generators(ellipsoid):
    """L, where the ellipsoid is its centre plus L times the unit ball."""
    return ellipsoid.rotation * ellipsoid.semi_axes[..., None, :]


def reach(L, u):
    return np.linalg.norm(np.einsum("...ik,...i->...k", L, u), axis=-1)


def slab_width(first, second, u):
    along = ((second.center - first.center) * u).sum(axis=-1)
    return along - reach(generators(first), u) - reach(generators(second), u)


def signed_distance(first, second):
    """The widest slab: the best of many directions, then local searches from the best few."""
    directions = np.random.default_rng(0).standard_normal((4000, first.dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    starts = directions[np.argsort(-slab_width(first, second, directions))[:60:10]]

    def objective(u):
        return -slab_width(first, second, u / np.linalg.norm(u))

    return -min(scipy.optimize.minimize(objective, u, tol=1e-10).fun for u in starts)


def support(L, u):
    """The point that reaches furthest along u."""
    z = np.einsum("...ik,...i->...k", L, u)
    length = np.linalg.norm(z, axis=-1, keepdims=True)
    return np.einsum("...ik,...k->...i", L, z / np.where(length > 0, length, 1))


def offset_for_gap(L1, L2, normal, gap):
    """c₂ − c₁ that puts the shapes `gap` apart along `normal`."""
    return support(L1, normal) + gap * normal + support(L2, normal)
