"""Every batched public function as a call on arrays, for the suites that hold them to the rules."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import nearpoint as nr


@dataclass(frozen=True)
class Call:
    """`make(rng, count)` gives named arrays of small whole numbers, valid in any real dtype.

    `batched` names the argument whose first axis is the batch. Multiplying the arguments by s to
    the powers `scaling` multiplies x by s to the power `answer_scaling`.
    """

    name: str
    function: Callable
    make: Callable
    batched: str
    scaling: dict
    iterative: bool = True
    answer_scaling: int = 1

    def __call__(self, arguments, **options):
        return self.function(**arguments, **options)

    def arguments(self, count=11, seed=1):
        made = self.make(np.random.default_rng(seed), count)
        return {name: np.asarray(value, float) for name, value in made.items()}


def least_squares(m, n, stacked=False):
    def make(rng, count):
        A = rng.integers(0, 9, (count, m, n) if stacked else (m, n)) + 9 * np.eye(m, n)
        return {"A": A, "b": rng.integers(0, 99, (count, m))}

    return make


def quadratics(n, stacked=True):
    def make(rng, count):
        A = rng.integers(-4, 5, (count, n, n) if stacked else (n, n))
        b, radius = rng.integers(-9, 10, (count, n)), rng.integers(1, 4, count)
        return {"A": A + A.swapaxes(-1, -2), "b": b, "radius": radius}

    return make


def ellipsoid_pairs(n):
    def make(rng, count):
        center, semi_axes = rng.integers(-4, 5, (count, n)), rng.integers(1, 5, (count, n))
        return {
            "center": center,
            "semi_axes": semi_axes,
            "cov": np.diag(np.arange(n)) + 1 + np.eye(n),
        }

    return make


def between_ellipsoids(measure):
    def function(center, semi_axes, cov, nan_policy="raise", **options):
        first = nr.Ellipsoid.from_axes(center, semi_axes, nan_policy=nan_policy)
        second = nr.Ellipsoid.from_covariance(np.full(first.dimension, 0), cov)
        return measure(first, second, nan_policy=nan_policy, **options)

    return function


def to_points(second, semi_axes, **options):
    return nr.signed_distance(nr.Ellipsoid.from_axes([0, 0, 0], semi_axes), second, **options)


def points(rng, count):
    return {"second": rng.integers(1, 9, (count, 3)), "semi_axes": [7, 5, 2]}


LENGTHS = {"center": 1, "semi_axes": 1, "second": 1, "cov": 2}


def projecting(make_set, shape):
    def function(x, size, **options):
        return make_set(size).project(x, **options)

    def make(rng, count):
        return {"x": rng.integers(-9, 10, (count, *shape)), "size": 3}

    return function, make, "x", {"x": 1, "size": 1}, False


def by_dykstra(x, upper, **options):
    return nr.dykstra(x, [nr.Monotone(), nr.Box(-np.inf, upper)], **options)


def ramp(rng, count):
    return {"x": rng.integers(-9, 10, (count, 4)), "upper": [1, 2, 3, 4]}


def correlations(rng, count):
    C = rng.integers(-1, 2, (count, 4, 4))
    return {"C": C + C.swapaxes(1, 2), "weights": [1, 2, 3, 4]}


def trusted(rng, count):
    return {"C": correlations(rng, count)["C"], "entry_weights": 1 + np.tri(4) * 3}


def covariances(rng, count):
    return {"S": np.where(np.eye(4), [1, 2, 3, 4], correlations(rng, count)["C"])}


def weighted_simplices(x, total, weights, **options):
    return nr.Simplex(total).project(x, weights=weights, **options)


def scores(rng, count):
    shape = count, 7
    return {"x": rng.integers(-9, 10, shape), "total": [3], "weights": rng.integers(1, 9, shape)}


def constrained(rng, count):
    extras = {"ridge": rng.integers(0, 3, count), "x0": rng.integers(0, 3, (count, 5))}
    return least_squares(13, 5)(rng, count) | extras


def bounded(rng, count):
    return least_squares(13, 5)(rng, count) | {"lower": rng.integers(-2, 2, (count, 5)), "upper": 2}


def normal_equations(rng, count):
    A, b = least_squares(6, 4)(rng, count).values()
    return {"AtA": A.T @ A, "Atb": b % 9 @ A}


def weighted(rng, count):
    extras = {"weights": rng.integers(0, 4, (count, 13)), "l1": rng.integers(0, 9, count)}
    return least_squares(13, 5)(rng, count) | extras


def smoothed(rng, count):
    extras = {"ridge": 3, "smoothing": np.tri(20) - np.tri(20, k=-2)}
    return least_squares(30, 20)(rng, count) | extras


def monotone_fit(A, b, **options):
    return nr.nnls(A, b, subject_to=nr.Monotone(), **options)


CALLS = [
    Call("nnls, subject_to", monotone_fit, least_squares(13, 5), "b", {"A": -1}),
    Call("nnls, weights and l1", nr.nnls, weighted, "b", {"b": 1, "l1": 1}),
    Call("nnls, smoothing", nr.nnls, smoothed, "b", {"b": 1}),
    Call("nnls, ridge and x0", nr.nnls, constrained, "ridge", {"b": 1, "x0": 1}),
    Call(
        "nnls, total",
        nr.nnls,
        lambda *a: least_squares(13, 5)(*a) | {"total": 7},
        "b",
        {"b": 1, "total": 1},
    ),
    Call("bvls", nr.bvls, bounded, "b", {"A": -1, "lower": 1, "upper": 1}),
    Call("nnls_gram", nr.nnls_gram, normal_equations, "Atb", {"AtA": -2, "Atb": -1}),
    Call("Simplex", *projecting(nr.Simplex, [19])),
    Call("PSD", *projecting(nr.PSD, [3, 3])),
    Call("weighted Simplex", weighted_simplices, scores, "x", {"x": 1, "total": 1}, False),
    Call("NuclearBall", *projecting(nr.NuclearBall, [3, 4])),
    Call("Transport", *projecting(lambda size: nr.Transport([size] * 3, [size] * 3), [3, 3])),
    Call("entry_weights", nr.nearest_correlation, trusted, "C", {"entry_weights": 1}, True, 0),
    Call("nearest_covariance", nr.nearest_covariance, covariances, "S", {"S": 1}),
    Call("Polyhedron", *projecting(lambda size: nr.Polyhedron(np.tri(5, 4), -np.inf, size), [4])),
    Call("Intersection", *projecting(lambda size: nr.L1Ball(size) & nr.Monotone(), [5])),
    Call("dykstra", by_dykstra, ramp, "x", {"x": 1, "upper": 1}),
    Call(
        "nearest_correlation",
        nr.nearest_correlation,
        correlations,
        "C",
        {"weights": 1},
        answer_scaling=0,
    ),
    Call("distance", between_ellipsoids(nr.distance), ellipsoid_pairs(5), "center", LENGTHS),
    Call(
        "signed_distance",
        between_ellipsoids(nr.signed_distance),
        ellipsoid_pairs(3),
        "semi_axes",
        LENGTHS,
    ),
    Call("distance to points", to_points, points, "second", LENGTHS),
    Call("minimize_on_sphere", nr.minimize_on_sphere, quadratics(4), "A", {"b": 1, "radius": 1}),
    Call("maximize_on_sphere", nr.maximize_on_sphere, quadratics(11), "b", {"A": -1, "radius": 1}),
    Call(
        "trust_region",
        nr.trust_region,
        quadratics(10, False),
        "radius",
        {"A": 1, "b": 2, "radius": 1},
    ),
    Call("nnls, few columns", nr.nnls, least_squares(13, 5), "b", {"A": 1, "b": 2}),
    Call("nnls, many columns", nr.nnls, least_squares(12, 20), "b", {"A": -1}),
    Call("nnls, stack", nr.nnls, least_squares(6, 4, stacked=True), "A", {"b": 1}),
    Call("NNLS", lambda A, b, **o: nr.NNLS(A).solve(b, **o), least_squares(9, 4), "b", {"b": 1}),
]


def fields(result):
    """The arrays that a call returned, by name."""
    return (
        {name: getattr(result, name) for name in result._fields}
        if isinstance(result, nr.Result)
        else {"x": result}
    )


def assert_same(first, second):
    assert type(first) is type(second) and fields(first).keys() == fields(second).keys()
    for name, value in fields(first).items():
        ours, theirs = np.asarray(value), np.asarray(fields(second)[name])
        assert (theirs.shape, theirs.dtype) == (ours.shape, ours.dtype), name
        np.testing.assert_array_equal(theirs, ours, err_msg=name)
