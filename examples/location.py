"""A location problem with 100,000 variables, and a box-constrained one beside L-BFGS-B."""

import argparse
import time
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

import nearpoint as nr


def towns(count: int, sides: int = 6) -> tuple[nr.Polyhedron, Any]:
    """Disjoint polygons on a grid as one block-diagonal polyhedron, and their centres."""
    rng, width = np.random.default_rng(0), int(count**0.5) + 1
    centres = np.stack(np.divmod(np.arange(count), width), axis=1) + 0.0
    angles = 2 * np.pi * (np.arange(sides) + rng.uniform(0, 0.5, (count, sides))) / sides
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    limits = np.einsum("kij,kj->ki", normals, centres) + rng.uniform(0.2, 0.3, (count, sides))
    A = scipy.sparse.bsr_array((normals, np.arange(count), np.arange(count + 1)))
    return nr.Polyhedron(A, -np.inf, limits.ravel()), centres.ravel()


def total_distance(x: Any) -> tuple[float, Any]:
    """From a depot in the first town to one point in each of the others."""
    points = x.reshape(-1, 2)
    spokes = points[1:] - points[0]
    lengths = np.hypot(*spokes.T)
    directions = spokes / lengths[:, None]
    return lengths.sum(), np.vstack([-directions.sum(axis=0), directions]).ravel()


def locate(count: int) -> None:
    start = time.perf_counter()
    region, centres = towns(count)
    # A projection costs far more than this function, and spectral steps need the fewest.
    found = nr.minimize(total_distance, centres, region, jac=True, method="spg", tol=1e-7)
    print(f"Location: {2 * count:,} variables, {6 * count:,} constraints, {found.status.name}")
    print(f"  {found.iterations} steps, {time.perf_counter() - start:.1f} s, f = {found.fun:.4f}")


def beside_lbfgsb(n: int) -> None:
    """Denoise a signal that is known to lie in [0, 1]."""
    noisy = 0.5 + np.sin(np.linspace(0, 60, n)) + np.random.default_rng(0).normal(0, 0.3, n)

    def energy(x: Any) -> tuple[float, Any]:
        jumps = np.diff(x)
        smooth = np.sqrt(jumps**2 + 0.01)
        gradient = x - noisy - np.diff(jumps / smooth, prepend=0, append=0)
        return 0.5 * np.sum((x - noisy) ** 2) + smooth.sum(), gradient

    x0, bounds = np.full(n, 0.5), scipy.optimize.Bounds(0, 1)
    solvers = {
        "nearpoint": lambda: nr.minimize(energy, x0, nr.Box(0, 1), jac=True, tol=1e-6),
        "L-BFGS-B": lambda: scipy.optimize.minimize(energy, x0, jac=True, bounds=bounds),
    }
    print(f"Box: {n:,} variables")
    for name, solve in solvers.items():
        start = time.perf_counter()
        found = solve()
        print(
            f"  {name:9} {found.nfev} values, {time.perf_counter() - start:.2f} s,"
            f" f = {found.fun:.6f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=100_000)
    variables = parser.parse_args().variables
    locate(variables // 2)
    beside_lbfgsb(variables)


if __name__ == "__main__":
    main()
