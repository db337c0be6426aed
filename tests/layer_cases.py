"""A small batch for every layer, and an instance of every route through the sets."""

from functools import partial

import numpy as np

import nearpoint as nr
from known_sets import MARGINS, SETS, M, P, a, c

fixed = np.random.default_rng(11)
normal, uniform = fixed.standard_normal, partial(fixed.uniform, 0.5, 1.5)

FIT = {"A": normal((7, 4)), "b": normal((3, 7))}
STACKED = {"A": normal((2, 1, 7, 4)), "b": normal((3, 7)), "weights": uniform((3, 7))}
BOUNDS = {"lower": -0.2 * uniform(4), "upper": 0.2 * uniform((3, 1))}
PAIRS = {"center1": normal(3), "factor1": normal((3, 3)), "factor2": normal((4, 3, 5))}
CALLS = {
    "nnls": ("nnls", FIT),
    "stacked nnls": ("nnls", STACKED | {"ridge": uniform((2, 1)), "l1": uniform(3)}),
    "nnls with a total": ("nnls", FIT | {"weights": uniform(7), "l1": 0.3, "total": uniform(3)}),
    "wide nnls": ("nnls", {"A": normal((3, 6)), "b": normal(3), "ridge": 0.5, "total": 2.0}),
    "bvls": ("bvls", FIT | BOUNDS | {"weights": 1.5, "ridge": 0.4}),
    "bvls with a total": ("bvls", STACKED | BOUNDS | {"ridge": 0.2, "total": 0.05}),
    "trust_region": (
        "trust_region",
        {"A": P + np.triu(M, 1) / 4, "b": normal((3, 4)), "radius": np.array([0.1, 0.3, 30])},
    ),
    "indefinite": ("trust_region", {"A": normal((2, 3, 3)), "b": normal(3), "radius": 1.2}),
    "sphere": ("minimize_on_sphere", {"A": P, "b": normal((2, 4)), "radius": uniform(2) * 4}),
    "apart": ("signed_distance", PAIRS | {"center2": 9 + normal((4, 3))}),
    "overlapping": ("signed_distance", PAIRS | {"center2": normal((4, 3))}),
    "crossed segments": (
        "signed_distance",
        {"center1": [0, 0, 0.0], "factor1": [[3], [0.3], [0.1]]}
        | {"center2": [0.4, 0.2, 1], "factor2": [[0.5], [4], [0.2]]},
    ),
    "correlations": ("nearest_correlation", {"C": normal((2, 4, 4))}),
}
CALLS = {
    name: (solver, {key: np.array(value, float) for key, value in arguments.items()})
    for name, (solver, arguments) in CALLS.items()
}

BUILT_IN = [name for name in SETS if name != "CustomSet"]
_ellipsoid = nr.Ellipsoid.from_precision(0.1 * c, P)
_margins = nr.Transport(*MARGINS)
REGIONS = {name: (SETS[name][0](1), SETS[name][2]) for name in BUILT_IN if "long" not in name} | {
    "disc": (nr.Ellipsoid.from_factor(c, 0.7 * M[:, :2]), [4]),
    "a total for each": (nr.Simplex([1.0, 2.0, 5.0]), [3, 4]),
    "a radius for each": (nr.Ball(0, [[1.0], [9.0]]) & nr.Box(0, 1), [3, 4]),
    "rows of a matrix": (nr.Simplex([1.0, 2.0, 3.0]) & nr.Symmetric(), [3, 3]),
    "capped simplex": (nr.Simplex(2) & nr.Box(0, 0.6), [6]),
    "box and ball": (nr.Box(-0.3, 0.8) & nr.Ball(0, 1), [5]),
    "two cuts": (nr.SecondOrderCone() & nr.Ball(0, 1) & nr.Halfspace(a, 0.1), [4]),
    "sorted simplex": (nr.Simplex() & nr.Monotone(), [6]),
    "polyhedron and ellipsoid": (nr.Box(-0.2, 1) & nr.Halfspace(a, 0.1) & _ellipsoid, [4]),
    "bounded Transport": (_margins & nr.Box(0, 1.2), [3, 5]),
    "bounded Symmetric": (nr.Symmetric() & nr.Box(-0.5, uniform((3, 3))), [3, 3]),
    "bounded dominant": (nr.DiagonallyDominant() & nr.Box(-0.2, 1), [4, 4]),
    "correlations with a floor": (nr.PSD(0.1) & nr.UnitDiagonal(), [5, 5]),
    "PSD and a box": (nr.PSD() & nr.Box(-0.3, 0.8), [3, 3]),
    "l1 and box": (nr.L1Ball(1.5) & nr.Box(-0.3, 0.6), [6]),
    "l1, box and plane": (nr.L1Ball(1.5) & nr.Box(-0.4, 0.6) & nr.Hyperplane(a, 0.1), [4]),
    "sorted l1": (nr.L1Ball(1.5) & nr.Monotone(), [6]),
    "cone, l1 and box": (nr.SecondOrderCone() & nr.L1Ball(1) & nr.Box(-0.3, 1), [4]),
    "two norms": (nr.L1Ball(1) & _ellipsoid & nr.Box(-0.3, 1), [4]),
    "dominant and nuclear": (nr.DiagonallyDominant() & nr.NuclearBall(2), [3, 3]),
}

# Four items for each layer, with a value of every argument for each.
_ROWS = {"A": normal((4, 7, 4)), "b": normal((4, 7)), "weights": uniform((4, 7))}
_QUADRATIC = {"A": normal((4, 3, 3)), "b": normal((4, 3)), "radius": uniform(4)}
ITEMS = {
    "nnls": _ROWS | {"ridge": uniform(4), "l1": uniform(4), "total": uniform(4)},
    "bvls": _ROWS
    | {"lower": -0.2 * uniform((4, 4)), "upper": 0.2 * uniform((4, 4))}
    | {"ridge": uniform(4), "total": 0.1 * uniform(4)},
    "trust_region": _QUADRATIC,
    "minimize_on_sphere": _QUADRATIC,
    "signed_distance": {"center1": normal((4, 3)), "factor1": normal((4, 3, 3))}
    | {"center2": 4 + normal((4, 3)), "factor2": normal((4, 3, 2))},
    "nearest_correlation": {"C": normal((4, 3, 3))},
    "project": {"x": normal((4, 5))},
}


def named_layer(module, name):
    """A layer of `module` as a function of the arguments in ITEMS. It builds its set anew."""

    def call(*arrays):
        sets = [nr.Simplex(2) & nr.Box(0, np.full(5, 0.9))] * (name == "project")
        return getattr(module, name)(*sets, **dict(zip(ITEMS[name], arrays, strict=True)))

    return call


def spoiled(name):
    """The arguments in ITEMS, each time with another invalid value in item 1."""
    wrong = {"lower": [np.inf, 9.0], "upper": [-np.inf, -9.0]}
    wrong |= {key: [np.inf, -1.0] for key in ("weights", "ridge", "l1", "radius")}
    wrong |= {"total": [np.inf, -1.0]} if name == "nnls" else {}
    for key, array in ITEMS[name].items():
        for value in np.nan, *wrong.get(key, [np.inf]):
            changed = array.copy()
            changed.reshape(4, -1)[1, 0] = value
            yield list((ITEMS[name] | {key: changed}).values())
