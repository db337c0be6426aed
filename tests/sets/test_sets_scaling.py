"""Projections where one huge entry could ruin the others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr
from reference import precise
from scaling import Tally, quietly, sensitivity, spiked, spread, thinned

inf = np.inf


def linear_sets(rng, n, scaled):
    """Sets with their rows and bounds. All hold the point `inside`."""
    inside = rng.dirichlet(np.ones(n))
    inside.sort()
    A = thinned(rng, rng.standard_normal((3, n)))
    if scaled == "rows":
        A = A * spread(rng, 3)[:, None]
    if scaled == "unknowns":
        A = A * spread(rng, n)
    at, room = A @ inside, rng.random(3) * (abs(A) @ inside)
    lower, upper = inside - 0.3 * rng.random(n), np.where(rng.random(n) < 0.3, inf, inside + 0.2)
    eye, steps = np.eye(n), np.diff(np.eye(n), axis=0)
    return {
        "box": (nr.Box(lower, upper), eye, lower, upper),
        "simplex": (nr.Simplex(), np.vstack([eye, np.ones(n)]), [0] * n + [1], [inf] * n + [1]),
        "half": (nr.Halfspace(A[0], at[0] + room[0]), A[:1], [-inf], at[:1] + room[:1]),
        "plane": (nr.Hyperplane(A[1], at[1]), A[1:2], at[1:2], at[1:2]),
        "affine": (nr.Affine(A[1:], at[1:]), A[1:], at[1:], at[1:]),
        "slabs": (nr.Polyhedron(A, at - room, at + room), A, at - room, at + room),
        "rising": (nr.Monotone(), steps, [0] * (n - 1), [inf] * (n - 1)),
    }


COMBINATIONS = [
    "half", "plane", "affine", "slabs", "simplex", "box simplex", "box half", "box plane",
    "simplex half", "box slabs", "box simplex half slabs", "rising half", "box rising half",
]  # fmt: skip


def draw(rng, names, scaled):
    n = rng.integers(4, 7)
    chosen = [linear_sets(rng, n, scaled)] * len(names)
    sets, *parts = zip(*(each[name] for each, name in zip(chosen, names, strict=True)), strict=True)
    x = rng.standard_normal(n)
    # Pooling spreads a huge entry over the others, where bounds take it away.
    x = (
        spiked(rng, x, 12 if names[0] == "rising" else rng.choice([12, 40]))
        if scaled == "entries"
        else x
    )
    return sets, x, [np.concatenate(part) for part in parts]


def assert_near(rng, y, x, rows, lower, upper, tol=1e-9):
    def solve(x, rows):
        return precise.projection(x, rows, lower, upper)

    if solve(x, rows) is not None:
        expected, moves = sensitivity(rng, solve, x, rows)
        assert (abs(y - expected) <= tol * (1 + abs(expected)) + 1e3 * moves.max()).all(), (
            x,
            rows,
            lower,
            upper,
            y,
            expected,
        )


@pytest.mark.soak
@pytest.mark.parametrize("scaled", ["unknowns", "rows", "entries"])
def test_linear_sets_match_exact_arithmetic(draws, scaled):
    tally = Tally()
    for rng in draws(60):
        sets, x, constraints = draw(rng, rng.choice(COMBINATIONS).split(), scaled)
        region = nr.Intersection(*sets) if len(sets) > 1 else sets[0]
        y, converged = quietly(region.project, x)
        if tally.note(converged):
            assert_near(rng, y, x, *constraints)
            assert region.contains(y)
    tally.require(0.99)


@pytest.mark.soak
def test_dykstra_is_right_or_says_so(draws):
    tally = Tally()
    for rng in draws(25):
        sets, x, constraints = draw(rng, rng.choice(COMBINATIONS[5:]).split(), "entries")
        found, converged = quietly(nr.dykstra, x, sets, max_iter=3000)
        if tally.note(converged):
            assert_near(rng, found.x, x, *constraints, tol=1e-5)
    tally.require(0.55)


@pytest.mark.soak
def test_the_semidefinite_cone_keeps_small_entries(draws):
    for rng in draws(15):
        n = rng.choice([2, 3, 5, 9])
        M, d = rng.standard_normal((n, n)), spread(rng, n) ** 0.5
        X = (
            (M + M.T) * np.outer(d, d)
            if rng.random() < 0.5
            else M + M.T + np.diag(spiked(rng, 0 * d, 30))
        )
        sizes = np.sqrt(np.maximum(abs(np.diag(X)), 1))
        expected = precise.psd(X)
        sizes = np.maximum(sizes, np.sqrt(np.diag(expected)))
        assert (abs(nr.PSD().project(X) - expected) <= 1e-6 * np.outer(sizes, sizes)).all()


@pytest.mark.soak
def test_correlations_are_right_under_any_weights_or_say_so(draws):
    """Another order of the variables rounds differently, and must give the same matrix."""
    tally = Tally()
    for rng in draws(30):
        n = rng.integers(3, 8)
        C = np.triu(rng.uniform(-1, 1, (n, n)), 1)
        C, w = C + C.T + np.eye(n), spread(rng, n)
        found, converged = quietly(nr.nearest_correlation, C, weights=w)
        if tally.note(converged):
            order = rng.permutation(n)
            again, _ = quietly(nr.nearest_correlation, C[order][:, order], weights=w[order])
            assert not again.converged or abs(again.x - found.x[order][:, order]).max() < 1e-5
    tally.require(0.8)


@pytest.mark.parametrize("huge", [1e9, 1e17, 3.4e38, 1e290])
def test_the_answers_beside_a_huge_entry(huge):
    capped, quarter = nr.Simplex() & nr.Box(0, 0.7), nr.Box(0, inf) & nr.Ball(0, 1)
    cases = [
        (capped, [1, 0.5, -huge], [0.7, 0.3, 0]),
        (capped, [huge, huge, 0], [0.5, 0.5, 0]),
        (
            capped & nr.Halfspace([1, 2, 3], 9) & nr.Halfspace([0, 1, 1], 9),
            [1, 0.5, -huge],
            [0.7, 0.3, 0],
        ),
        (quarter, [1, 0.5, -huge], np.array([2, 1, 0]) / 5**0.5),
        (nr.Box(0, 9) & nr.Ball(0, 1), [huge, huge / 2, -1], np.array([2, 1, 0]) / 5**0.5),
        (nr.Box(0, inf) & nr.Halfspace([1, 1, 0], 1), [1, 1, huge], [0.5, 0.5, huge]),
        (nr.Box(0, inf) & nr.L1Ball(1) & nr.SecondOrderCone(), [1, 0.5, -huge], [0.75, 0.25, 0]),
        (nr.Hyperplane([49, 0, 0], 49), [huge, 2, huge], [1, 2, huge]),
        (nr.Hyperplane([1, 0], 1), [huge, 0], [1, 0]),
        (nr.Halfspace([1, 0], 1), [huge, 0], [1, 0]),
        (nr.Affine([[1, 0]], [1]), [huge, 0], [1, 0]),
        (nr.Affine([[1, 1, 1], [0, 0, 1]], [3, 1]), [1, 0, huge], [1.5, 0.5, 1]),
        (
            nr.Polyhedron([[1, 1, 0], [0, 1, 1]], [-inf, 0], [1, inf]),
            [1, 1, huge],
            [0.5, 0.5, huge],
        ),
        (
            nr.DiagonallyDominant(),
            [[2, 1, 0], [1, 2, 0], [0, 0, -huge]],
            [[2, 1, 0], [1, 2, 0], [0, 0, 0]],
        ),
        (nr.Ellipsoid.from_axes([0, 0, 0], [2, 2, 0]), [1, 0.5, min(huge, 1e200)], [1, 0.5, 0]),
    ]
    for region, x, expected in cases:
        assert_allclose(region.project(x), expected, atol=1e-11, err_msg=repr(region))


def test_a_huge_entry_excuses_no_violation():
    assert not nr.Halfspace([1, 0], 1).contains([5, 1e20])
    assert not nr.Polyhedron(np.eye(2), 0, [1, inf]).contains([5, 1e20])
    assert nr.Halfspace([-1, 0], 0).contains([-1e-17, 1])


def test_an_ellipsoid_whose_distance_overflows_is_right_or_says_so():
    y, converged = quietly(nr.Ellipsoid.from_axes([-1.7e308, 0], [1, 1]).project, [1.7e308, 0])
    assert not converged or y.tolist() == [-1.7e308, 0]


@pytest.mark.parametrize("spike", [1e6, 1e12, 1e30])
def test_a_spike_that_no_set_moves_changes_nothing(spike):
    wedge = [nr.Halfspace([0, 1, 0], 0), nr.Halfspace([1, -20, 0], 0)]
    assert np.abs(nr.dykstra([3, 0, spike], wedge).x[:2]).max() < 1e-8
    both = nr.Cone([[1, 0, 0], [1, 1, 0], [0, 0, 1]]) & nr.Box(0, [5, 1, np.inf])
    np.testing.assert_allclose(both.project([3000, 2, spike]), [1, 1, spike], rtol=1e-6)


def test_cycles_that_a_spike_blurs_are_right_or_say_so():
    sets = [nr.Monotone(), nr.Hyperplane([1, 0, 0], 1)]
    found, converged = quietly(nr.dykstra, [1e17, 3, 2], sets)
    assert not converged or np.allclose(found.x, [1, 2.5, 2.5], rtol=1e-8)


def test_a_spike_excuses_no_bound_of_an_intersection():
    assert not (nr.Box(0, [1, np.inf]) & nr.Halfspace([1, 0], 9)).contains([5, 1e11])
