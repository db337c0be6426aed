"""Minimisation where one huge entry, heavy row or stiff unknown could hide an error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr
from reference import precise
from scaling import Tally, quietly, spiked, spread


@pytest.mark.soak
@pytest.mark.parametrize("scaled", ["unknowns", "rows", "entries"])
def test_least_squares_is_right_or_says_so(draws, scaled):
    tally = Tally()
    for rng in draws(25):
        n = rng.integers(2, 5)
        A, b = rng.standard_normal((n + 3, n)), rng.standard_normal(n + 3)
        weights = spread(rng, n + 3) if scaled == "rows" else np.ones(n + 3)
        A = A * weights[:, None] * (spread(rng, n) if scaled == "unknowns" else 1)
        b = spiked(rng, b) if scaled == "entries" else b * weights
        region, given = [(nr.Box(0, 1), {"upper": 1.0}), (nr.Simplex(), {"total": 1.0})][
            rng.integers(2)
        ]
        least = precise.rnorm(A, precise.least_squares(A, b, **given), b)

        def misfit(x, A=A, b=b):
            return (A @ x - b) @ (A @ x - b), 2 * A.T @ (A @ x - b)

        for found, converged in [
            quietly(nr.least_squares, A, b, region, max_iter=3000),
            quietly(nr.minimize, misfit, np.zeros(n), region, jac=True, max_iter=300),
        ]:
            if tally.note(converged):
                assert precise.rnorm(A, found.x, b) <= least + 1e-6 * (np.linalg.norm(b) + least)
    tally.require(0.96)


@pytest.mark.parametrize(("weight", "solved"), [(1e4, 1), (1e5, 0.95), (1e6, 0.75)])
@pytest.mark.parametrize("on_simplex", [False, True])
def test_a_stiff_combination_does_not_hide_the_flat_ones(weight, solved, on_simplex):
    tally = Tally()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A, b = rng.standard_normal((7, 4)), rng.standard_normal(7)
        A[0] *= weight
        b[0] = A[0] @ rng.dirichlet(np.ones(4))
        region, given = (
            (nr.Simplex(), {"total": 1.0}) if on_simplex else (nr.Box(0, 1), {"upper": 1.0})
        )

        def misfit(x, A=A, b=b):
            return (A @ x - b) @ (A @ x - b), 2 * A.T @ (A @ x - b)

        found, converged = quietly(nr.minimize, misfit, np.zeros(4), region, jac=True, max_iter=300)
        if tally.note(converged):
            assert_allclose(found.x, precise.least_squares(A, b, **given), atol=1e-3)
    tally.require(solved)


@pytest.mark.parametrize(
    ("count", "seed", "on_simplex"),
    [(10, 0, False), (10, 1, False), (10, 2, False), (10, 3, True), (15, 7, True)],
)
def test_many_heavy_penalties_are_not_taken_for_the_minimum(count, seed, on_simplex):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((40, 20)), rng.standard_normal(40)
    A[:count] *= 1e6
    b[:count] = A[:count] @ (rng.dirichlet(np.ones(20)) if on_simplex else rng.random(20))
    region = nr.Simplex() if on_simplex else nr.Box(0, 1)

    def misfit(x):
        return (A @ x - b) @ (A @ x - b), 2 * A.T @ (A @ x - b)

    found, converged = quietly(nr.minimize, misfit, np.zeros(20), region, jac=True, max_iter=300)
    best = nr.nnls(A, b, total=1) if on_simplex else nr.bvls(A, b, 0, 1)
    assert converged == found.converged
    assert not converged or found.fun == pytest.approx(best.rnorm**2, rel=1e-6)
