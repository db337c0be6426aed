"""The matrices that users bring, each with a right-hand side. Gaussian ones hide most faults."""

import numpy as np


def _observed(rng, A):
    """A mixture of a few columns, usually with noise, and now and then an empty pixel."""
    n = A.shape[1]
    x = rng.dirichlet(np.ones(n)) * (rng.random(n) < rng.choice([0.15, 0.5, 1]))
    b = A @ (x / x.sum() if x.any() else x + 1 / n) * rng.uniform(0.5, 2)
    noise = rng.choice([0, 1e-6, 1e-3, 0.02, 0.2], p=[0.1, 0.1, 0.2, 0.4, 0.2])
    b = b + noise * np.sqrt(np.mean(b**2)) * rng.standard_normal(len(b))
    return A, b * (rng.random() > 0.03)


def decays(rng):
    """Decay times far below the first echo give columns as faint as 1e-44."""
    echoes = 10.0 * np.arange(1, rng.integers(12, 49))
    times = np.geomspace(rng.choice([0.1, 0.3, 1, 10]), 2000, rng.integers(8, 50))
    return _observed(rng, np.exp(-echoes[:, None] / times))


def peaks(rng):
    """More peaks than rows, and sometimes one that is centred outside the window."""
    m = rng.integers(8, 25)
    centres = np.linspace(0, 1, rng.integers(m, 3 * m))
    width = rng.uniform(0.7, 2) / m
    centres[-1] += rng.choice([0, 8 * width])
    return _observed(rng, np.exp(-(((np.linspace(0, 1, m)[:, None] - centres) / width) ** 2)))


def blur(rng):
    """Dense or banded, in one dimension or two."""

    def along(n, width):
        A = np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / width) ** 2)
        return A * (rng.choice([0, 1e-4]) < A)

    if rng.random() < 0.3:
        return _observed(rng, np.kron(*(along(rng.integers(4, 7), 1.5) for _ in range(2))))
    return _observed(rng, along(rng.integers(10, 50), rng.uniform(1, 5)))


def library(rng):
    """Smooth positive spectra that resemble each other, some of them twice."""
    m, n = rng.integers(10, 40), rng.integers(5, 60)
    A = np.exp(0.1 * np.cumsum(rng.standard_normal((m, 1)) + rng.standard_normal((m, n)), axis=0))
    return _observed(rng, A[:, rng.integers(n, size=n)] if rng.random() < 0.3 else A)


def filters(rng):
    """Triangular filters on a finer grid, whose exact fits are not unique."""
    m = rng.integers(4, 14)
    edges = np.geomspace(1, 4 * m, m + 2)
    bins = np.arange(4 * m + 1)
    rows = [np.interp(bins, edges[i : i + 3], [0, 1, 0]) for i in range(m)]
    return _observed(rng, np.array(rows))


def polynomials(rng):
    """Powers of a variable in its raw units, perhaps of a date."""
    is_date = rng.random() < 0.3
    t = np.sort(rng.uniform(0, 1, rng.integers(12, 40)))
    t = 1990 + 30 * t if is_date else t * 10 ** rng.uniform(0, 3)
    A = t[:, None] ** np.arange(rng.integers(2, 4) if is_date else rng.integers(3, 6))
    return A, _observed(rng, A / np.linalg.norm(A, axis=0))[1]


def table(rng):
    """Columns in units up to 1e12 apart."""
    m, n = rng.integers(5, 30), rng.integers(3, 20)
    return _observed(rng, rng.random((m, n)) * 10 ** rng.uniform(-6, 6, n))


def returns(rng):
    """Assets with a common factor. With b = 0 the constraints alone set the scale."""
    m, n = rng.integers(8, 60), rng.integers(3, 25)
    A = 0.01 * (rng.standard_normal((m, 1)) * rng.uniform(0.5, 1.5, n))
    return A + 0.01 * rng.standard_normal((m, n)), np.zeros(m)


def heavy_row(rng):
    """One row imitates an equality."""
    m, n = rng.integers(5, 20), rng.integers(3, 10)
    A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    A = A[:, rng.integers(n, size=n)] if rng.random() < 0.3 else A
    row = rng.integers(m)
    A[row] *= 10 ** rng.uniform(3, 8)
    b[row] = A[row] @ rng.dirichlet(np.ones(n))
    return A, b


KINDS = [decays, peaks, blur, library, filters, polynomials, table, returns, heavy_row]
