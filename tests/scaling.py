"""Scaling unknowns, rows or single entries unequally, and judging the answers."""

import os
import warnings

import numpy as np

import nearpoint as nr


def spread(rng, n, decades=12):
    """Factors that span up to 1e12: all different, or one that stands out."""
    span = rng.uniform(0, decades) if rng.random() < 0.6 else decades
    if rng.random() < 0.5:
        return 10 ** (span * rng.random(n))
    return np.where(np.arange(n) == rng.integers(n), 10**span, 1.0)


def spiked(rng, x, decades=12):
    """One or two entries become huge."""
    x = np.array(x, float)
    for _ in range(rng.integers(1, 3)):
        x.flat[rng.integers(x.size)] = (
            rng.choice([-1, 1])
            * 10 ** rng.uniform(0.5, 1) ** 0.5
            * (10 ** rng.uniform(0, decades - 1))
        )
    return x


def thinned(rng, A):
    """About half the entries are zero, so that a huge entry reaches only some unknowns."""
    return A * ((rng.random(A.shape) < 0.4) | (np.eye(*A.shape) > 0))


def sensitivity(rng, solve, *data):
    """The answer, and how far each entry moves when the data change in their last digits."""
    expected = solve(*data)
    moves = []
    for _ in range(3):
        moved = solve(
            *(each * (1 + 2.0**-50 * rng.uniform(-1, 1, np.shape(each))) for each in data)
        )
        moves.append(np.inf + expected if moved is None else abs(moved - expected))
    return expected, np.max(moves, axis=0)


def quietly(call, *arguments, **options):
    """The result, and whether the call converged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nr.ConvergenceWarning)
        return call(*arguments, **options), not caught


class Tally:
    """Keeps a test from passing because its solver gives up."""

    def __init__(self):
        self.outcomes = []

    def note(self, converged):
        self.outcomes.append(bool(converged))
        return converged

    def require(self, share):
        """Fresh seeds are a sample, and may fall short by three standard errors."""
        if "NEARPOINT_SOAK" in os.environ:
            share -= 3 * np.sqrt(share * (1 - share) / len(self.outcomes))
        assert np.mean(self.outcomes) >= share
