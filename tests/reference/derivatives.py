"""Gradients by the implicit function theorem on whole optimality conditions, and by differences."""

import numpy as np


def jacobian(function, at):
    """By the complex step, which is exact for analytic functions."""
    at = np.asarray(at, float)
    steps = 1e-30j * np.eye(at.size).reshape(at.size, *at.shape)
    return np.array([function(at + step).imag * 1e30 for step in steps]).T


def implicit(conditions, z, v, arguments):
    """The gradient of v·z[:len(v)] in each argument, where conditions(z, **arguments) = 0."""
    upstream = np.concatenate([v, np.zeros(len(z) - len(v))])
    adjoint = np.linalg.solve(jacobian(lambda z: conditions(z, **arguments), z).T, upstream)

    def gradient(name):
        moved = jacobian(lambda value: conditions(z, **arguments | {name: value}), arguments[name])
        return -(adjoint @ moved).reshape(np.shape(arguments[name]))

    return {name: gradient(name) for name in arguments}


def least_squares(x, v, **arguments):
    at_lower, at_upper = x == arguments.get("lower", 0), x == arguments.get("upper", np.inf)

    def conditions(z, A, b, lower=0, upper=0, weights=1, ridge=0, l1=0, total=None):
        x, multiplier = z[:-1], z[-1]
        slope = 2 * A.T @ (weights * (A @ x - b)) + 2 * ridge * x + l1 + multiplier
        rows = np.where(at_lower, x - lower, np.where(at_upper, x - upper, slope))
        return np.append(rows, multiplier if total is None else x.sum() - total)

    return implicit(conditions, np.append(x, 0), v, arguments)


def quadratic(x, v, A, b, radius):
    binds = np.isclose(x @ x, radius**2, rtol=1e-9)

    def conditions(z, A, b, radius):
        x, multiplier = z[:-1], z[-1]
        slope = (A + A.T) @ x / 2 + b + multiplier * x
        return np.append(slope, x @ x - radius**2 if binds else multiplier)

    z = np.append(x, -x @ (A @ x + b) / (x @ x))
    return implicit(conditions, z, v, {"A": A, "b": b, "radius": radius})


def signed_distance(distance, normal, v, **arguments):
    def conditions(z, center1, factor1, center2, factor2):
        distance, u = z[0], z[1:]
        reach = sum(L @ L.T @ u / np.sqrt(u @ L @ L.T @ u) for L in (factor1, factor2))
        return np.append(center2 - center1 - reach - distance * u, u @ u - 1)

    return implicit(conditions, np.append(distance, normal), [v], arguments)


def along(function, x, direction, step=1e-5):
    """The directional derivative, by central differences."""
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)
