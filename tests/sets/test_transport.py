"""Transport polytopes with margins down to zero, costs of any scale, and bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr

pytestmark = pytest.mark.simd

MARGINS = ["equal", "random", "thin tails", "two peaks", "any magnitude", "histogram"]
COSTS = ["squared", "absolute", "random", "tied", "planar"]
BOUNDS = ["none", "one cap", "relative", "mask", "tight"]


def margin(rng, kind, length):
    t = (np.arange(length) + 0.5) / length - rng.uniform(0.2, 0.8)
    sums = {
        "equal": np.ones(length),
        "random": rng.random(length),
        "thin tails": np.exp(-0.5 * (t / 0.04) ** 2),
        "two peaks": np.exp(-0.5 * ((abs(t) - 0.2) / 0.025) ** 2),
        "any magnitude": 10 ** rng.uniform(-30, 0, length),
        "histogram": np.bincount(rng.integers(0, length, length), minlength=length),
    }[kind]
    return sums / sums.sum()


def cost(rng, kind, m, n):
    differences = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)
    return {
        "squared": differences**2,
        "absolute": abs(differences),
        "random": rng.random((m, n)),
        "tied": rng.integers(0, 4, (m, n)) / 4,
        "planar": ((rng.random((m, 1, 2)) - rng.random((n, 2))) ** 2).sum(axis=2),
    }[kind]


def bounds(rng, kind, rows, columns):
    """Bounds that some plan meets."""
    independent = np.outer(rows, columns)
    ends = np.minimum.outer(rows.cumsum(), columns.cumsum())
    starts = np.maximum.outer(rows.cumsum() - rows, columns.cumsum() - columns)
    allowed = (ends >= starts - 1e-15) | (rng.random(ends.shape) < 0.1)
    return {
        "none": (0, np.inf),
        "one cap": (0, 2 * independent.max()),
        "relative": (0.3 * independent, 3 * independent),
        "mask": (0, np.where(allowed, np.inf, 0)),
        "tight": (0, independent * rng.choice([1, 2], (len(rows), 1))),
    }[kind]


def assert_nearest(X, Y, rows, columns, lower=0, upper=np.inf):
    """Y is feasible, and no cycle of feasible changes brings it nearer to X (Bellman-Ford)."""
    assert (lower <= Y).all() and (upper >= Y).all()
    largest = max(rows.max(), columns.max())
    assert_allclose(Y.sum(axis=1), rows, rtol=0, atol=1e-13 * largest)
    assert_allclose(Y.sum(axis=0), columns, rtol=0, atol=1e-13 * largest)
    gradient, rounding = Y - X, 1e-13 * (abs(X).max() + largest)
    rise = np.where(upper - 1e-15 * largest > Y, gradient + rounding, np.inf)
    fall = np.where(lower + 1e-15 * largest < Y, rounding - gradient, np.inf)
    u = np.zeros(len(rows))
    for _ in range(len(rows) + 2):
        v = (u[:, None] + rise).min(axis=0, initial=0)
        u, before = np.minimum(u, (v + fall).min(axis=1)), u
        if (u == before).all():
            return
    pytest.fail("a cycle lowers the distance")


@pytest.mark.parametrize("limits", BOUNDS)
@pytest.mark.parametrize("margins", MARGINS)
def test_plans_are_nearest_at_any_scale(rng, margins, limits):
    for m, n in (2, 2), (3, 8), (40, 40), (70, 25):
        rows, columns = margin(rng, margins, m), margin(rng, margins, n)
        box = bounds(rng, limits, rows, columns)
        S = nr.Transport(rows, columns)
        S = S if limits == "none" else S & nr.Box(*box)
        for costs in COSTS:
            for scale in 1e3, 1, 1e-3, 1e-9:
                X = -cost(rng, costs, m, n) / scale
                assert_nearest(X, S.project(X), rows, columns, *box)


@pytest.mark.parametrize("scale", [1e-6, 1e-9, 1e-100, 1e-300])
def test_a_distant_point_gives_the_monotone_plan(rng, scale):
    """On a line, the plan of least squared distance matches the quantiles of the margins."""
    rows, columns = margin(rng, "thin tails", 300), margin(rng, "thin tails", 200)
    ends = np.minimum.outer(rows.cumsum(), columns.cumsum())
    starts = np.maximum.outer(rows.cumsum() - rows, columns.cumsum() - columns)
    plan = nr.Transport(rows, columns).project(-cost(rng, "squared", 300, 200) / scale)
    assert_allclose(plan, np.maximum(ends - starts, 0), rtol=0, atol=1e-14)


def test_offsets_of_rows_and_columns_change_nothing(rng):
    rows, columns = margin(rng, "random", 30), margin(rng, "thin tails", 50)
    X = rng.integers(0, 256, (30, 50)) / 1024
    # The sums are exact, so both points have the same projection.
    moved = X + rng.integers(-(10**12), 10**12, (30, 1)) + rng.integers(-(10**12), 10**12, 50)
    S = nr.Transport(rows, columns)
    assert_allclose(S.project(moved), S.project(X), rtol=0, atol=1e-14)


@pytest.mark.parametrize("huge", [1e12, 3.4e38, 1e300])
def test_huge_entries_at_their_bounds_leave_no_rounding(rng, huge):
    rows, columns = margin(rng, "random", 30), margin(rng, "random", 40)
    X, (_, upper) = rng.normal(0, 0.1, (30, 40)), bounds(rng, "mask", rows, columns)
    S = nr.Transport(rows, columns)
    assert_nearest(X, S.project(np.where(upper > 0, X, -huge)), rows, columns, 0, upper)
    cap, is_forced = 2 * np.outer(rows, columns), np.eye(30, 40, dtype=bool)
    plan = (S & nr.Box(0, cap)).project(np.where(is_forced, huge, X))
    assert_nearest(X, plan, rows, columns, cap * is_forced, cap)


@pytest.mark.parametrize("unit", [2.0**-900, 2.0**900])
def test_the_plan_scales_with_the_problem(rng, unit):
    rows, columns, X = margin(rng, "random", 9), margin(rng, "histogram", 12), rng.random((9, 12))
    plan = nr.Transport(unit * rows, unit * columns).project(unit * X)
    assert_array_equal(plan / unit, nr.Transport(rows, columns).project(X))


def test_bounds_may_leave_a_single_plan(rng):
    S, X = nr.Transport(np.ones(7), np.ones(7)), rng.standard_normal((7, 7))
    for box in nr.Box(0, 1 / 7), nr.Box(1 / 7, 1), nr.Box(1 / 7, 1 / 7):
        assert_allclose((S & box).project(X), 1 / 7, rtol=1e-14)


def test_bounds_that_leave_no_plan_are_refused(rng):
    # Each row and each column has room, but three rows share two columns.
    crowded = np.ones((6, 6))
    crowded[:3, 2:] = 0
    one_column = np.zeros((6, 6))
    one_column[:, 0] = 0.2
    for box in nr.Box(0, crowded), nr.Box(0, 1 / 6 - 1e-9), nr.Box(one_column, 1):
        for size in 0, 1, 1e9:
            with pytest.raises(ValueError, match="empty"):
                (nr.Transport(np.ones(6), np.ones(6)) & box).project(size * rng.random((6, 6)))


def test_long_sums_of_lower_bounds_do_not_round_to_an_empty_set(rng):
    sums, X = np.full(300, 1 / 300), rng.random((300, 300)) / 300**2
    box = 0.3 / 300**2, 3 / 300**2
    assert_nearest(X, (nr.Transport(sums, sums) & nr.Box(*box)).project(X), sums, sums, *box)


@pytest.mark.parametrize("margins", ["thin tails", "two peaks", "any magnitude"])
def test_the_rounding_of_the_margins_does_not_open_forbidden_pairs(rng, margins):
    """Little but the monotone plan is allowed, and that meets the margins only to rounding."""
    for _ in range(60):
        rows, columns = margin(rng, margins, 65), margin(rng, margins, 40)
        ends = np.minimum.outer(rows.cumsum(), columns.cumsum())
        starts = np.maximum.outer(rows.cumsum() - rows, columns.cumsum() - columns)
        allowed, X = (ends > starts) | (rng.random((65, 40)) < 0.02), rng.random((65, 40))
        S = nr.Transport(rows, columns)
        expected = (S & nr.Box(0, np.where(allowed, np.inf, 0))).project(X)
        assert_allclose(S.project(np.where(allowed, X, -1e30)), expected, rtol=0, atol=1e-12)
