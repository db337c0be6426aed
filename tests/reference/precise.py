"""Small problems solved in exact fractions or with 150 digits, where scaling cannot matter."""

from fractions import Fraction

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 150
exact = np.vectorize(Fraction, otypes=[object])


def solve(K, rhs):
    """Gauss–Jordan elimination."""
    M = np.column_stack([K, rhs])
    for k in range(len(M)):
        pivot = next(i for i in range(k, len(M)) if M[i, k] != 0)
        M[[k, pivot]] = M[[pivot, k]]
        M[k] = M[k] / M[k, k]
        for i in range(len(M)):
            if i != k and M[i, k] != 0:
                M[i] = M[i] - M[i, k] * M[k]
    return M[:, -1]


def quadratic_program(H, c, rows, lower, upper):
    """min ½xᵀHx − c·x with lower ≤ rows·x ≤ upper, for a definite H in fractions, by the dual
    active-set method. None if there is no such x.
    """
    sides = [
        (sign * exact(row), sign * Fraction(float(bound)))
        for row, *bounds in zip(rows, lower, upper, strict=True)
        for sign, bound in zip((-1, 1), bounds, strict=True)
        if np.isfinite(bound)
    ]
    n, x, active = len(c), solve(H, c), {}
    while violated := [k for k, (a, bound) in enumerate(sides) if a @ x > bound]:
        entering, own = violated[0], 0
        a, bound = sides[entering]
        while entering not in active:
            N = np.array([sides[k][0] for k in active], object).reshape(-1, n)
            K = np.block([[H, N.T], [N, exact(np.zeros((len(N), len(N))))]]) if active else H
            z, r = np.split(solve(K, np.append(a, [Fraction(0)] * len(N))), [n])
            steps = [(active[k] / rate, k) for k, rate in zip(active, r, strict=True) if rate > 0]
            steps += [((a @ x - bound) / (a @ z), -1)] if a @ z > 0 else []
            if not steps:
                return None
            step, leaving = min(steps)
            x, own = x - step * z, own + step
            active = {k: active[k] - step * rate for k, rate in zip(active, r, strict=True)}
            if leaving < 0:
                active[entering] = own
            else:
                del active[leaving]
    return x.astype(float)


def projection(x, rows, lower, upper):
    return quadratic_program(exact(np.eye(len(x))), exact(x), rows, lower, upper)


def on_gram(H, c, lower=0.0, upper=np.inf, total=None):
    n = len(c)
    rows, lower, upper = np.eye(n), np.broadcast_to(lower, n), np.broadcast_to(upper, n)
    if total is not None:
        rows, lower, upper = np.vstack([rows, np.ones(n)]), [*lower, total], [*upper, total]
    return quadratic_program(exact(H), exact(c), rows, lower, upper)


def least_squares(A, b, **constraints):
    A = exact(A)
    return on_gram(A.T @ A, A.T @ exact(b), **constraints)


def rnorm(A, x, b):
    return float(((exact(A) @ exact(x) - exact(b)) ** 2).sum()) ** 0.5


def value(A, b, x):
    x = exact(x)
    return float(x @ exact(A) @ x / 2 + exact(b) @ x)


def _root(excess, low, high):
    """Where a falling function crosses zero, by halving the exponent's range."""
    for _ in range(140):
        middle = mp.sqrt(low * high)
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return high


def on_sphere(A, b, radius, ball, metric=None):
    """The least value of ½xᵀAx + bᵀx, and its scale ½|b·x| + ½|λ|·radius²."""
    A, b = mp.matrix(A.tolist()), mp.matrix(b.tolist())
    if metric is not None:
        inverse = mp.inverse(mp.cholesky(mp.matrix(metric.tolist())))
        A, b = inverse * A * inverse.T, inverse * b
    values, vectors = mp.eigsy((A + A.T) / 2)
    least = min(min(values), 0) if ball else min(values)
    terms = [(c * c, each - least) for c, each in zip(vectors.T * b, values, strict=True)]
    shift = _root(
        lambda s: sum(c2 / (gap + s) ** 2 for c2, gap in terms) - mp.mpf(radius) ** 2,
        mp.mpf("1e-120"),
        mp.mpf("1e120"),
    )
    linear, held = sum(c2 / (gap + shift) for c2, gap in terms), (shift - least) * radius**2
    return float(-(linear + held) / 2), float((linear + abs(held)) / 2)


def onto_ellipsoid(x, semi_axes):
    """The nearest point of an ellipsoid on the coordinate axes."""
    pairs = [(mp.mpf(p), mp.mpf(a)) for p, a in zip(x, semi_axes, strict=True)]
    shift = _root(
        lambda s: sum((a * p / (a * a + s)) ** 2 for p, a in pairs) - 1,
        mp.mpf("1e-200"),
        mp.mpf("1e200"),
    )
    return np.array([float(a * a * p / (a * a + shift)) for p, a in pairs])


def psd(X):
    values, vectors = mp.eigsy(mp.matrix(X.tolist()))
    kept = vectors * mp.diag([max(each, 0) for each in values]) * vectors.T
    return np.array(kept.tolist(), float)
