"""Sets beside their CVXPY constraints. All of a table have a point in common."""

import cvxpy as cp
import numpy as np

import nearpoint as nr

fixed = np.random.default_rng(3)
inside = np.array([0.3, 0.15, 0.15, 0.2, 0.2])
a, e, A = fixed.standard_normal(5), fixed.standard_normal(5), fixed.standard_normal((3, 5))
G, axes = np.abs(fixed.standard_normal((5, 3))), np.array([1, 0.5, 0.4, 0.7, 2])
LOWER, UPPER = fixed.uniform(-0.3, 0.1, (4, 4)), fixed.uniform(0.5, 1, (4, 4))


def dominant(X):
    return [X == X.T, cp.diag(X) >= cp.sum(cp.abs(cp.multiply(X, 1 - np.eye(X.shape[0]))), axis=1)]


VECTOR_SETS = {
    "box": (nr.Box(0, 0.4), lambda x: [x >= 0, x <= 0.4]),
    "ball": (nr.Ball(0.1, 0.5), lambda x: [cp.norm(x - 0.1) <= 0.5]),
    "ball2": (nr.Ball(inside + 0.2, 0.6), lambda x: [cp.norm(x - inside - 0.2) <= 0.6]),
    "l1": (nr.L1Ball(1.1), lambda x: [cp.norm1(x) <= 1.1]),
    "simplex": (nr.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
    "halfspace": (nr.Halfspace(a, a @ inside + 0.1), lambda x: [a @ (x - inside) <= 0.1]),
    "hyperplane": (nr.Hyperplane(e, e @ inside), lambda x: [e @ (x - inside) == 0]),
    "affine": (nr.Affine([[1, 1, 1, 1, 1]], [1]), lambda x: [cp.sum(x) == 1]),
    "polyhedron": (
        nr.Polyhedron(A, A @ inside - 0.5, A @ inside + 0.5),
        lambda x: [cp.abs(A @ (x - inside)) <= 0.5],
    ),
    "cone": (nr.Cone(G), lambda x: [x == G @ cp.Variable(3, nonneg=True)]),
    "soc": (nr.SecondOrderCone(), lambda x: [cp.norm(x[1:]) <= x[0]]),
    "monotone": (nr.Monotone(), lambda x: [cp.diff(x) >= 0]),
    "ellipsoid": (nr.Ellipsoid.from_axes(np.zeros(5), axes), lambda x: [cp.norm(x / axes) <= 1]),
    "custom": (nr.CustomSet(lambda x: np.maximum(x, 0.1)), lambda x: [x >= 0.1]),
}
MATRIX_SETS = {
    "psd": (nr.PSD(0.05), lambda X: [X == X.T, X >> 0.05 * np.eye(4)]),
    "unit": (nr.UnitDiagonal(), lambda X: [cp.diag(X) == 1]),
    "symmetric": (nr.Symmetric(), lambda X: [X == X.T]),
    "dominant": (nr.DiagonallyDominant(), dominant),
    "box": (nr.Box(0, 1.5), lambda X: [X >= 0, X <= 1.5]),
    "shifted": (nr.Box(LOWER, UPPER), lambda X: [X >= LOWER, X <= UPPER]),
    "rows": (nr.Simplex(), lambda X: [X >= 0, cp.sum(X, axis=1) == 1]),
}


def combine(names, table):
    sets, models = zip(*(table[name] for name in names.split()), strict=True)
    S = nr.Intersection(*sets) if len(sets) > 1 else sets[0]
    return S, lambda x: [constraint for model in models for constraint in model(x)]
