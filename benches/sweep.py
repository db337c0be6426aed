"""Time `nnls` over a grid of matrices and options, and list every place where it is slow.

A place is slow if SciPy is faster, if an equivalent call is three times as fast, or if the time
jumps beside the next width. A suspect is timed again for longer before it is listed.

Usage: python benches/sweep.py [grid] [widths] [--only TEXT] [--all]
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

import nearpoint as nr
from peers.harness import Call, digits, duration, machine
from peers.nnls import Array

ROWS = (8, 32, 128, 512, 2048)
COLUMNS = (4, 16, 64, 256, 1024)
# A batch has about this many entries in all its copies of the matrix.
BATCH_ENTRIES = 2_000_000
# The factors by which ours may be slower than SciPy, than an equivalent call and than a neighbour.
SCIPY, EQUIVALENT, NEXT_WIDTH, NEXT_IN_GRID = 1.0, 3.0, 1.4, 3.0


def peaks(m: int, n: int, width: float) -> Array:
    """Gaussian peaks, without their entries below 1e-4."""
    A = np.exp(-0.5 * ((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / width) ** 2)
    return A * (A > 1e-4)


def thinned(rng: np.random.Generator, m: int, n: int, density: float) -> Array:
    return rng.random((m, n)) * (rng.random((m, n)) < max(density, 2 / m))


MATRICES: dict[str, Callable[[np.random.Generator, int, int], Array]] = {
    "Gaussian": lambda rng, m, n: rng.standard_normal((m, n)),
    "decays": lambda _, m, n: np.exp(-np.linspace(8, 384, m)[:, None] / np.geomspace(10, 2000, n)),
    "peaks": lambda _, m, n: peaks(m, n, 0.1),
    "blur": lambda _, m, n: peaks(m, n, 2 / min(m, n)),
    "10% full": partial(thinned, density=0.1),
    "1% full": partial(thinned, density=0.01),
}


def mixtures(rng: np.random.Generator, A: Array, items: int) -> Array:
    """Sums of a fifth of the columns, with shares that add up to about one, and 1% of noise."""
    shares = rng.random((items, A.shape[-1])) * (rng.random((items, A.shape[-1])) < 0.2)
    shares[:, 0] += 0.1
    B = np.einsum("...mn,...n->...m", A, shares / shares.sum(axis=1, keepdims=True))
    return B + 0.01 * np.sqrt(np.mean(B * B)) * rng.standard_normal(B.shape)


@dataclass
class Timed:
    """A call that solves `items` problems, with the least time for each that it has taken."""

    call: Call
    items: int
    seconds: float = np.inf
    result: Any = None

    def measure(self, patience: float) -> float:
        began = time.perf_counter()
        while True:
            start = time.perf_counter()
            self.result = self.call()
            self.seconds = min(self.seconds, (time.perf_counter() - start) / self.items)
            if time.perf_counter() - began > patience:
                return self.seconds


def slowdown(ours: Timed, other: Timed, allowed: float) -> float:
    """Our time over the other's, measured for longer while it is more than is allowed."""
    for patience in (0.003, 0.05, 0.2):
        for each in (ours, other):
            if each.seconds * each.items < patience or each.result is None:
                each.measure(patience)
        if ours.seconds <= allowed * other.seconds:
            break
    return ours.seconds / other.seconds


def equivalent_calls(A: Array, B: Array, weights: Array) -> dict[str, dict[str, Call]]:
    """For each problem, the ways of writing it. The first is the plainest."""
    m, n = A.shape
    csr, fortran = scipy.sparse.csr_array(A), np.asfortranarray(A)
    ridge = 1e-4 * np.mean(A * A) * m
    stacked = np.vstack([A, np.sqrt(ridge) * np.eye(n)])
    padded = np.concatenate([B, np.zeros((*B.shape[:-1], n))], axis=-1)
    roots = np.sqrt(weights)
    slack = nr.Halfspace(np.ones(n), 1e6)
    return {
        "plain": {
            "dense": lambda: nr.nnls(A, B),
            "CSR": lambda: nr.nnls(csr, B),
            "by columns": lambda: nr.nnls(fortran, B),
            "bvls": lambda: nr.bvls(A, B, 0, np.inf),
            "a slack row": lambda: nr.nnls(A, B, subject_to=slack),
        },
        "weights": {
            "dense": lambda: nr.nnls(A, B, weights=weights),
            "CSR": lambda: nr.nnls(csr, B, weights=weights),
            "scaled rows": partial(nr.nnls, A * roots[:, None], B * roots),
        },
        "ridge": {
            "dense": lambda: nr.nnls(A, B, ridge=ridge),
            "CSR": lambda: nr.nnls(csr, B, ridge=ridge),
            "stacked rows": lambda: nr.nnls(stacked, padded),
        },
        "l1": {
            "dense": lambda: nr.nnls(A, B, l1=0.1 * ridge),
            "CSR": lambda: nr.nnls(csr, B, l1=0.1 * ridge),
        },
        "total": {
            "dense": lambda: nr.nnls(A, B, total=1),
            "CSR": lambda: nr.nnls(csr, B, total=1),
            "Simplex": lambda: nr.nnls(A, B, subject_to=nr.Simplex()),
        },
        "bounds": {
            "dense": lambda: nr.bvls(A, B, 0, 4 / n),
            "CSR": lambda: nr.bvls(csr, B, 0, 4 / n),
            "Box": lambda: nr.nnls(A, B, subject_to=nr.Box(0, 4 / n)),
        },
    }


def report(place: str, ours: Timed, name: str, other: Timed, allowed: float) -> Iterator[str]:
    if (ratio := slowdown(ours, other, allowed)) > allowed:
        yield f"{place}: {duration(ours.seconds)}, {digits(ratio)} times as long as {name}"


def compare_forms(place: str, forms: dict[str, Timed], B: Array) -> Iterator[str]:
    """Hold each way of writing a problem to the fastest, in time and in its residual."""
    fastest = min(forms, key=lambda name: forms[name].measure(0.003))
    for name, ours in forms.items():
        yield from report(f"{place}, {name}", ours, fastest, forms[fastest], EQUIVALENT)
        if not np.all(ours.result.converged):
            yield f"{place}, {name}: {np.mean(ours.result.converged):.0%} converged"
        excess = (ours.result.rnorm - forms["dense"].result.rnorm) / np.linalg.norm(B, axis=-1)
        if name != "stacked rows" and np.max(abs(excess) * ours.result.converged) > 1e-7:
            yield f"{place}, {name}: rnorm differs by {np.max(abs(excess)):.0e}"


def by_scipy(A: Array, B: Array) -> None:
    for b in B:
        scipy.optimize.nnls(A, b, maxiter=100 * A.shape[1])


def grid(only: str, shows_all: bool) -> Iterator[str]:
    for kind, m, mode in itertools.product(MATRICES, ROWS, ("single", "batch")):
        narrower: dict[str, Timed] = {}
        for n in COLUMNS:
            rng = np.random.default_rng(0)
            items = 1 if mode == "single" else int(np.clip(BATCH_ENTRIES // (m * n), 4, 512))
            A = MATRICES[kind](rng, m, n)
            sample = mixtures(rng, A, items)
            B = sample[0] if mode == "single" else sample
            for option, calls in equivalent_calls(A, B, rng.uniform(0.3, 3, m)).items():
                place = f"{kind} {m}×{n}, {mode}, {option}"
                if only not in place:
                    continue
                forms = {name: Timed(call, items) for name, call in calls.items()}
                yield from compare_forms(place, forms, B)
                if option == "plain":
                    peer = Timed(partial(by_scipy, A, sample[:4]), len(sample[:4]))
                    yield from report(place, forms["dense"], "SciPy", peer, SCIPY)
                if before := narrower.get(option):
                    # Four times the columns may take 4³ times as long, and should not be faster.
                    yield from report(
                        place, forms["dense"], "a quarter of it", before, 64 * NEXT_IN_GRID
                    )
                narrower[option] = forms["dense"]
                if shows_all:
                    times = (f"{name} {duration(each.seconds)}" for name, each in forms.items())
                    print(f"  {place}: {', '.join(times)}")


def of_width(kind: str, mode: str, n: int) -> Timed:
    """A batch with 64 more rows than columns, so that the fit keeps its character as n grows."""
    rng, m = np.random.default_rng(0), 64 + n
    items = int(np.clip(2 * BATCH_ENTRIES // (m * n), 64, 4096))
    A = MATRICES[kind](rng, m, n)
    if mode == "stack":
        A = A * rng.uniform(0.9, 1.1, (items, m, 1))
    B = mixtures(rng, A, items)
    weights = rng.uniform(0.3, 3, B.shape) if mode == "weights" else None
    return Timed(partial(nr.nnls, A, B, weights=weights), items)


def widths(only: str, shows_all: bool) -> Iterator[str]:
    for kind, mode in itertools.product(("Gaussian", "decays"), ("shared", "weights", "stack")):
        if only not in f"{kind}, {mode}":
            continue
        timed = (of_width(kind, mode, n) for n in range(2, 201))
        for n, (before, after) in enumerate(itertools.pairwise(timed), 3):
            place = f"{kind}, {mode}, {{}} columns".format
            yield from report(place(n), after, "one fewer", before, NEXT_WIDTH)
            yield from report(place(n - 1), before, "one more", after, NEXT_WIDTH)
            if shows_all:
                print(f"  {place(n)}: {duration(after.seconds)}")


def main() -> None:
    parts = {"grid": grid, "widths": widths}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--only", default="", help="run the places whose name contains this")
    parser.add_argument("--all", action="store_true", help="print every time")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    warnings.simplefilter("ignore", nr.InputWarning)
    print(machine())
    for part in arguments.parts or parts:
        count = 0
        for line in parts[part](arguments.only, arguments.all):
            count += 1
            print(line, flush=True)
        print(f"{part}: {count} slow places")


if __name__ == "__main__":
    main()
