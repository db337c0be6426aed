"""Spheres and balls where one stiff unknown could hide an error."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import nearpoint as nr
from reference import precise
from scaling import Tally, quietly, spiked, spread

KINDS = {
    "dense": lambda A: A,
    "sparse": scipy.sparse.csr_array,
    "function": lambda A: lambda v: A @ v,
}


def problem(rng, scaled):
    n = rng.choice([2, 3, 4, 6, 10])
    M, b = rng.standard_normal((n, n)), rng.standard_normal(n)
    A = M @ M.T / n + 0.1 * np.eye(n) if rng.random() < 0.5 else M + M.T
    if scaled == "unknowns":
        d = spread(rng, n) ** rng.choice([0.5, 1])
        return np.outer(d, d) * A, b * d ** rng.choice([0, 0.5, 1])
    if scaled == "entries":
        b[0] *= rng.choice([0, 1e-9, 1])
        A = A * (np.eye(n) if rng.random() < 0.3 else 1)
        return A + np.diag(abs(spiked(rng, np.zeros(n)))), spiked(rng, b, 7)
    Q = np.linalg.qr(M)[0]
    A = Q * (spread(rng, n) - rng.choice([0, 2])) @ Q.T
    return (A + A.T) / 2, b


@pytest.mark.soak
@pytest.mark.parametrize("scaled", ["unknowns", "entries", "directions"])
@pytest.mark.parametrize("with_metric", [False, True])
def test_every_route_is_within_1e_8_or_says_so(draws, scaled, with_metric):
    tally = Tally()
    for rng in draws(15):
        A, b = problem(rng, scaled)
        radius, metric = 10 ** rng.uniform(-3, 6), None
        if with_metric:
            root = (np.eye(len(b)) + rng.choice([0, 0.2]) * rng.standard_normal(A.shape)) * spread(
                rng, len(b), 6
            )
            metric = (root.T @ root + (root.T @ root).T) / 2
        solve = rng.choice(
            [nr.trust_region, nr.trust_region, nr.minimize_on_sphere, nr.maximize_on_sphere]
        )
        sign = -1 if solve is nr.maximize_on_sphere else 1
        least, size = precise.on_sphere(
            sign * A, sign * b, radius, solve is nr.trust_region, metric
        )
        method = rng.choice(["eigen", "lanczos", "gradient"])
        for kind, options in [
            *((kind, {}) for kind in KINDS),
            ("dense", {"method": method, "max_iter": 500}),
        ]:
            best, converged = quietly(solve, KINDS[kind](A), b, radius, metric=metric, **options)
            assert best.certified == converged
            if converged:
                assert abs(sign * best.value - least) <= 1e-8 * size
                assert abs(sign * precise.value(A, b, best.x) - least) <= 1e-8 * size
            if not options:
                tally.note(converged)
    # Where the stiff directions are not the unknowns, the rounding of A can decide the answer.
    tally.require(0.88 if scaled == "directions" else 0.99)


@pytest.mark.soak
@pytest.mark.parametrize("kind", ["sparse", "function"])
def test_large_problems_are_within_1e_8_or_say_so(draws, kind):
    tally = Tally()
    for rng in draws(8):
        A, b = problem(rng, rng.choice(["unknowns", "entries"]))
        # Unknowns that nothing pulls, above the lowest eigenvalue, change no answer.
        rest = abs(A).sum(axis=1).min() * rng.uniform(1, 2, 2500)
        whole = scipy.sparse.block_diag([A, scipy.sparse.diags_array(rest)], format="csr")
        radius = 10 ** rng.uniform(-1, 3)
        padded = np.append(b, 0 * rest)
        best, converged = quietly(
            nr.trust_region, KINDS[kind](whole), padded, radius, max_iter=2000
        )
        if tally.note(converged):
            least, size = precise.on_sphere(A, b, radius, ball=True)
            assert best.certified and abs(best.value - least) <= 1e-8 * size
    tally.require(0.99 if kind == "sparse" else 0.7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["auto", "eigen", "lanczos"])
@pytest.mark.parametrize("certify", [True, False])
def test_one_stiff_unknown(kind, method, certify):
    A, b = np.diag([1, 4, 1e11]), [1, 1, 3e5]
    best = nr.trust_region(KINDS[kind](A), b, 2, method=method, certify=certify)
    assert best.value == pytest.approx(-1.075, rel=1e-8) and best.certified == certify


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stiffest", [1e14, 1e30])
def test_negative_curvature_beside_stiff_unknowns(kind, stiffest):
    A = KINDS[kind](np.diag([-1, 1e7, stiffest]))
    best = nr.trust_region(A, [0.1, 1, 1])
    assert best.certified and not best.hard_case
    assert best.value == pytest.approx(-0.6 - 0.5e-7, rel=1e-8)
    hard = nr.trust_region(A, [0, 0, 0])
    assert hard.certified and hard.hard_case and hard.value == pytest.approx(-0.5, rel=1e-8)


def test_a_stiff_batch_matches_single_calls(rng):
    A, b = np.diag([-1, 2, 1e18]) + 0.5, rng.standard_normal((20, 3))
    assert_allclose(nr.trust_region(A, b).x, [nr.trust_region(A, each).x for each in b])


def test_an_answer_that_rounding_decides_is_right_or_says_so(rng):
    Q = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    A = Q * [-1e-3, 1, 2, 1e16] @ Q.T
    A, b = (A + A.T) / 2, 1e-3 * Q[:, 1]
    best, converged = quietly(nr.trust_region, A, b)
    least, size = precise.on_sphere(A, b, 1.0, ball=True)
    assert best.certified == converged == (best.optimality <= 1e-8)
    assert not converged or abs(precise.value(A, b, best.x) - least) <= 1e-8 * size


@pytest.mark.parametrize("size", [1e-3, 1e-4, 1e-8])
def test_a_rank_deficient_gauss_newton_step_converges(size):
    rng = np.random.default_rng(0)
    for J in np.array([[1.0, 2, 3], [4, 5, 6]]), np.ones((1, 3)), rng.integers(-9, 9, (5, 9)):
        residual = np.full(len(J), size)
        best = nr.trust_region(J.T @ J, J.T @ residual, 1)
        assert best.certified
        np.testing.assert_allclose(J @ best.x, -residual, rtol=1e-4)
