"""An instance of every set, beside its projection in the NumPy reference."""

from functools import partial

import numpy as np
import scipy.sparse
from scipy.optimize import isotonic_regression

import nearpoint as nr
from reference import sets as reference

fixed = np.random.default_rng(5)
a, c, M = fixed.standard_normal(4), fixed.standard_normal(4), fixed.standard_normal((4, 4))
P, G = M @ M.T + np.eye(4), np.hstack([M[:, :3], M[:, :1], abs(M)[:, :2]])
ROWS = np.vstack([M[:3], M[0] + M[1], -M[2], np.zeros(4), [1, 0, 0, 0]])
LOWER = np.array([0.5, -1, 0.2, -np.inf, -np.inf, -1, -np.inf])
UPPER = np.array([0.5, 1, np.inf, 1, -0.2, 1, 0.3])
MARGINS = np.array([1.0, 2, 3]), np.array([2, 0, 0.5, 1.5, 2])
REDUNDANT = np.vstack([M[:2], M[0] - 3 * M[1]])

# Each entry makes the set with all its lengths times s, and gives the reference for s = 1.
SETS = {
    "Box": (lambda s: nr.Box(s * (c - 1), np.inf), lambda x: np.maximum(x, c - 1), [4]),
    "Ball": (
        lambda s: nr.Ball(s * c, s * np.linalg.norm(c)),
        lambda x: reference.ball(x, c, np.linalg.norm(c)),
        [4],
    ),
    "L1Ball": (lambda s: nr.L1Ball(2 * s), partial(reference.l1_ball, radius=2), [21]),
    "Simplex": (lambda s: nr.Simplex(2 * s), partial(reference.simplex, total=2), [16]),
    "long Simplex": (lambda s: nr.Simplex(50 * s), partial(reference.simplex, total=50), [700]),
    "Halfspace": (lambda s: nr.Halfspace(a, 0), lambda x: x - max(a @ x, 0) / (a @ a) * a, [4]),
    "Hyperplane": (lambda s: nr.Hyperplane(a, s), lambda x: reference.affine(x, a[None], 1), [4]),
    "Affine": (
        lambda s: nr.Affine(REDUNDANT, s * REDUNDANT @ c),
        lambda x: reference.affine(x, REDUNDANT, REDUNDANT @ c),
        [4],
    ),
    "Polyhedron": (
        lambda s: nr.Polyhedron(ROWS, s * LOWER, s * UPPER),
        lambda x: reference.polyhedron(x, ROWS, LOWER, UPPER),
        [4],
    ),
    "polyhedral cone": (
        lambda s: nr.Polyhedron(scipy.sparse.csr_array(G.T), -np.inf, 0),
        lambda x: x - reference.cone(x, G),
        [4],
    ),
    "Cone": (lambda s: nr.Cone(s * G), partial(reference.cone, generators=G), [4]),
    "SecondOrderCone": (lambda s: nr.SecondOrderCone(), reference.second_order_cone, [3]),
    "Monotone": (lambda s: nr.Monotone(), reference.monotone, [9]),
    "long Monotone": (lambda s: nr.Monotone(), lambda x: isotonic_regression(x).x, [2500]),
    "decreasing": (lambda s: nr.Monotone(decreasing=True), lambda x: -reference.monotone(-x), [9]),
    "Monotone & Box": (
        lambda s: nr.Monotone() & nr.Box(0, 0.5 * s),
        lambda x: reference.monotone(x).clip(0, 0.5),
        [9],
    ),
    "Transport": (
        lambda s: nr.Transport(s * MARGINS[0], s * MARGINS[1]),
        lambda X: reference.transport(X, *MARGINS),
        [3, 5],
    ),
    "NuclearBall": (
        lambda s: nr.NuclearBall(2 * s),
        partial(reference.nuclear_ball, radius=2),
        [3, 5],
    ),
    "tall NuclearBall": (
        lambda s: nr.NuclearBall(s),
        partial(reference.nuclear_ball, radius=1),
        [40, 9],
    ),
    "large PSD": (lambda s: nr.PSD(), reference.psd, [17, 17]),
    "Ellipsoid": (
        lambda s: nr.Ellipsoid.from_precision(s * c, P / s**2),
        lambda x: reference.ellipsoid(x, c, P),
        [4],
    ),
    "CustomSet": (lambda s: nr.CustomSet(partial(np.minimum, s)), partial(np.minimum, 1), [4]),
    "Symmetric": (lambda s: nr.Symmetric(), lambda X: (X + X.T) / 2, [3, 3]),
    "PSD": (lambda s: nr.PSD(), reference.psd, [3, 3]),
    "PSD with a floor": (lambda s: nr.PSD(0.3 * s), partial(reference.psd, floor=0.3), [10, 10]),
    "UnitDiagonal": (lambda s: nr.UnitDiagonal(), reference.unit_diagonal, [3, 3]),
    "DiagonallyDominant": (
        lambda s: nr.DiagonallyDominant(),
        reference.diagonally_dominant,
        [5, 5],
    ),
}
