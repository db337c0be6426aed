"""One problem, one answer: equivalent forms give the same value, and a looser constraint never a
worse one. Each value is computed here from the x that was returned.
"""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import nearpoint as nr
import ordinary
from scaling import quietly

inf, norm = np.inf, np.linalg.norm


@dataclass
class Problem:
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    C: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    ridge: float = 0.0
    l1: float = 0.0

    def root_of_value(self, x):
        """The square root of the objective, and how far the rounding of x can move it."""
        wide = x.astype(np.longdouble)
        value = np.sum((self.A @ wide - self.b) ** 2) + self.ridge * x @ x + self.l1 * x.sum()
        limited = np.clip(0, self.row_lower, self.row_upper) != 0
        of_rows = float(value) ** 0.5 * min(1e6, (abs(self.C) @ abs(x))[limited].max(initial=0))
        return float(value) ** 0.5, 1e-14 * (norm(abs(self.A) @ abs(x)) + of_rows)

    def admits(self, x):
        values, terms = self.C @ x, abs(self.C) @ abs(x)
        # An entry that belongs at zero may hold the rounding of the largest that is not faint.
        sizes = norm(self.A, axis=0)
        typical = np.minimum(abs(x).max(), (sizes * abs(x)).max() / np.maximum(sizes, 1e-200))
        slack = 1e-11 * terms + 1e-13 * abs(self.C) @ typical
        within = (self.row_lower - slack <= values) & (values <= self.row_upper + slack)
        return within.all() and (self.lower <= x).all() and (x <= self.upper).all()


def draw_problem(rng, A, b):
    """A problem that is feasible, and the sets that state its rows."""
    n = A.shape[1]
    inside = np.sort(rng.dirichlet(np.ones(n)))
    lower, upper = [
        (0.0, inf),
        (0.0, inf),
        (0.0, 1.5 * inside.max()),
        (-1.0, 1.0),
        (np.where(np.arange(n) == rng.integers(n), -inf, 0), inf),
        (-inf, inf),
    ][rng.integers(6)]
    C = rng.standard_normal((rng.integers(1, 6), n)) * (rng.random(n) < 0.7)
    groups = (np.arange(n) * 3 // n == np.arange(3)[:, None]).astype(float)
    rows = {
        "total": (np.ones((1, n)), [1.0], [1.0]),
        "budget": (np.ones((1, n)), [-inf], [1.0]),
        "groups": (groups, 0.5 * groups @ inside, 1.2 * groups @ inside),
        "rising": (np.diff(np.eye(n), axis=0), np.zeros(n - 1), np.full(n - 1, inf)),
        "planes": (C[:2], C[:2] @ inside, C[:2] @ inside),
        "slabs": (C, C @ inside - 0.1, C @ inside + rng.choice([0, 0.1], len(C))),
    }
    names = ["", "", "total", "total", "budget", "groups", "rising", "planes", "slabs"]
    names = rng.choice([*names, "total rising", "total groups", "budget slabs"]).split()
    none = (np.zeros((0, n)), [], [])
    parts = [np.concatenate(part) for part in zip(none, *map(rows.get, names), strict=True)]
    problem = Problem(A, b, lower + np.zeros(n), upper + np.zeros(n), *parts)
    if rng.random() < 0.15:
        problem.ridge = 10 ** rng.uniform(-8, -1) * np.median(norm(A, axis=0)) ** 2
    if rng.random() < 0.15 and problem.lower.min() >= 0:
        problem.l1 = 10 ** rng.uniform(-5, -1) * (abs(b @ A).max() or 1)
    return problem, names


def forms(rng, problem, names):
    """Yields a name, and a call that returns the x of this problem and whether it converged."""
    A, b, lower, upper, C, row_lower, row_upper, ridge, l1 = vars(problem).values()
    m, n = A.shape
    rows = {"subject_to": nr.Polyhedron(C, row_lower, row_upper)} if names else {}

    def fit(A=A, b=b, lower=lower, upper=upper, back=lambda x: x, rows=rows, **options):
        options = {"ridge": ridge, "l1": l1, **rows, **options}
        if np.all(lower == 0) and np.all(upper == inf):
            found, converged = quietly(nr.nnls, A, b, **options)
        else:
            found, converged = quietly(nr.bvls, A, b, lower, upper, **options)
        assert not np.any(found.status == nr.Status.INFEASIBLE)
        return back(found.x), converged

    def with_rows(more, least, most):
        parts = (C, more), (row_lower, least), (row_upper, most)
        return {"subject_to": nr.Polyhedron(*map(np.concatenate, parts))}

    yield "as drawn", fit
    yield "batch", lambda: fit(b=[b] * 9, back=lambda x: x[8])
    yield "sparse", lambda: fit(A=scipy.sparse.csr_array(A))
    yield "start", lambda: fit(x0=rng.random(n))
    yield "weights", lambda: fit(A=A / 4, b=b / 4, weights=np.full(m, 16.0))
    yield "repeated rows", lambda: fit(rows=with_rows(3 * C, 3 * row_lower, 3 * row_upper))
    if not l1:
        box = with_rows(np.eye(n), lower, upper)
        yield "bounds as rows", lambda: fit(lower=-inf, upper=inf, rows=box)
    if not names:
        yield "active-set", lambda: fit(method="active-set")
        yield "pivoting", lambda: fit(method="pivoting")
    if names == ["total"]:
        yield "total", lambda: fit(rows={}, total=1)
        yield "total in a batch", lambda: fit(b=[b] * 9, back=lambda x: x[8], rows={}, total=1)
        if lower.min() == 0:
            yield "simplex", lambda: fit(rows={"subject_to": nr.Simplex()})
    if names == ["total", "rising"]:
        yield "monotone", lambda: fit(rows={"subject_to": nr.Monotone()}, total=1)

    def with_slack_row():
        x = fit()[0]
        normal = rng.random((1, n))
        return fit(rows=with_rows(normal, [-inf], 2 * normal @ abs(x) + 1))

    yield "slack row", with_slack_row

    def permuted():
        order, units = rng.permutation(n), 2.0 ** rng.integers(-20, 20, n)
        units = np.ones(n) if ridge or l1 else units
        region = nr.Polyhedron((C * units)[:, order], row_lower, row_upper)
        return fit(
            (A * units)[::-1, order],
            b[::-1],
            (lower / units)[order],
            (upper / units)[order],
            lambda x: x[np.argsort(order)] * units,
            {"subject_to": region} if names else {},
        )

    yield "other order and units", permuted

    def beside_a_block():
        size = 10 ** rng.uniform(-9, 9) * (norm(b) or 1)
        region = nr.Polyhedron(np.pad(C, [(0, 0), (0, 3)]), row_lower, row_upper)
        return fit(
            scipy.linalg.block_diag(A, rng.standard_normal((5, 3))),
            np.append(b, size * rng.standard_normal(5)),
            np.append(lower, np.zeros(3)),
            np.append(upper, np.full(3, inf)),
            lambda x: x[:n],
            {"subject_to": region} if names else {},
        )

    yield "beside a block", beside_a_block
    if ridge:
        stacked = np.vstack([A, ridge**0.5 * np.eye(n)])
        yield "ridge as rows", lambda: fit(stacked, np.pad(b, (0, n)), ridge=0.0)


def trial(rng, kind):
    """Returns for each form its name, and "right", "short" or what is wrong with it."""
    problem, names = draw_problem(rng, *kind(rng))
    answers = {name: solve() for name, solve in forms(rng, problem, names)}
    # A tighter problem's answer is feasible too, so no form may be worse than that either.
    lower, upper = np.maximum(problem.lower, -10), np.minimum(problem.upper, 10)
    tighter = Problem(**vars(problem) | {"lower": lower, "upper": upper})
    rivals = [x for x, _ in answers.values()] + [next(forms(rng, tighter, names))[1]()[0]]
    rivals = [problem.root_of_value(x) for x in rivals if problem.admits(x)]
    # Where x cancels a million times the data, the value depends on the numerical rank.
    scale = norm(problem.b) + min(value for value, _ in rivals)
    least = min(
        (value + rounding for value, rounding in rivals if rounding <= 1e-8 * scale), default=inf
    )
    # A heavy row excuses only its own rounding.
    data = (
        np.sqrt(len(problem.b)) * np.sort(abs(problem.b))[-2]
        if kind is ordinary.heavy_row
        else scale
    )
    outcomes = {}
    for name, (x, converged) in answers.items():
        value, rounding = problem.root_of_value(x)
        if not converged:
            outcomes[name] = "short"
        elif not problem.admits(x):
            outcomes[name] = "infeasible"
        elif value > least + 1e-9 * data + min(rounding, 1e-8 * scale or rounding):
            outcomes[name] = f"value {value:.9g} where {least:.9g} is possible"
        else:
            outcomes[name] = "right"
    return outcomes


@pytest.mark.soak
@pytest.mark.parametrize("kind", ordinary.KINDS, ids=lambda kind: kind.__name__)
def test_every_form_of_a_problem_has_the_same_value(draws, kind):
    outcomes = []
    for rng in draws(60):
        found = trial(rng, kind)
        assert set(found.values()) <= {"right", "short"}, found
        outcomes += found.values()
    assert outcomes.count("short") <= 0.01 * len(outcomes)
