"""The derivatives themselves, which need neither framework."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from known_sets import SETS
from layer_cases import BUILT_IN, CALLS, REGIONS
from nearpoint._layers import Layer
from reference import derivatives as reference
from reference import sets as reference_sets
from scaling import Tally, quietly

AXES = {"A": 2, "C": 2, "factor1": 2, "factor2": 2, "ridge": 0, "l1": 0, "total": 0, "radius": 0}


def solved(solver, arguments, region=None):
    """The state, and a function from the gradient in it to those in the arguments."""
    layer = Layer(solver, tuple(arguments), region)
    given = [np.asarray(value, float) for value in arguments.values()]
    shapes = layer.aligned([array.shape for array in given])
    arrays = [array.reshape(shape) for array, shape in zip(given, shapes, strict=True)]
    state = layer.solve(arrays)

    def pull_back(v):
        found = layer.pull_back(arrays, state, np.broadcast_to(v, state.shape), range(len(given)))
        return {k: g.reshape(a.shape) for k, g, a in zip(arguments, found, given, strict=True)}

    return state, pull_back


def derivative(S, x, v):
    return solved("project", {"x": x}, S)[1](v)["x"]


def expected_for_one(solver, state, v, arguments):
    if solver == "signed_distance":
        return reference.signed_distance(
            state[0], state[1 : len(state) // 2 + 1], v[0], **arguments
        )
    if solver in ("nnls", "bvls"):
        return reference.least_squares(state, v, **arguments)
    return reference.quadratic(state, v, **arguments)


def own_item(name, array, item):
    batch = array.shape[: max(array.ndim - AXES.get(name, 1), 0)]
    return tuple(i % n for i, n in zip(item[len(item) - len(batch) :], batch, strict=True))


def assert_agrees_with_the_reference(solver, arguments, rng, tol=1e-10):
    state, pull_back = solved(solver, arguments)
    v = rng.standard_normal(state.shape)
    expected = {name: np.zeros(array.shape) for name, array in arguments.items()}
    for item in np.ndindex(state.shape[:-1]):
        own = {name: own_item(name, array, item) for name, array in arguments.items()}
        one = {name: array[own[name]] for name, array in arguments.items()}
        for name, gradient in expected_for_one(solver, state[item], v[item], one).items():
            expected[name][own[name]] += gradient
    size = max(abs(gradient).max() for gradient in expected.values())
    for name, gradient in pull_back(v).items():
        assert_allclose(gradient, expected[name], rtol=0, atol=tol * size + 1e-13, err_msg=name)


@pytest.mark.parametrize("name", sorted(set(CALLS) - {"correlations", "crossed segments"}))
def test_gradients_agree_with_the_implicit_function_theorem(rng, name):
    assert_agrees_with_the_reference(*CALLS[name], rng)


@pytest.mark.soak
def test_random_fits_and_quadratics_agree_with_it(draws):
    for rng in draws(40):
        n = rng.integers(1, 24)
        m = n + rng.integers(2, 20)
        fit = {"A": rng.standard_normal((m, n)), "b": rng.standard_normal((2, m))}
        extras = {
            "weights": rng.random(m) + 0.1,
            "ridge": rng.random(2),
            "total": rng.random(2) / 4,
        }
        fit |= {name: value for name, value in extras.items() if rng.random() < 0.5}
        assert_agrees_with_the_reference("nnls", fit, rng, 1e-8)
        bounds = {"lower": -rng.random(n), "upper": 0.25 + rng.random(n)}
        assert_agrees_with_the_reference("bvls", fit | bounds, rng, 1e-8)
        quadratic = {"A": rng.standard_normal((n, n)) + rng.uniform(0, 8) * np.eye(n)}
        quadratic |= {"b": rng.standard_normal(n), "radius": rng.uniform(0.1, 3, 2)}
        for solver in "trust_region", "minimize_on_sphere":
            assert_agrees_with_the_reference(solver, quadratic, rng, 1e-7)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_sets_derivative_is_that_of_the_reference_projection(rng, name):
    make, projection, shape = SETS[name]
    for size in 0.1, 1, 1, 3:
        x, v = rng.standard_normal((2, *shape))
        expected = reference.along(projection, size * x, v, 1e-6)
        assert_allclose(derivative(make(1), size * x, v), expected, atol=1e-7)


@pytest.mark.soak
@pytest.mark.parametrize("name", REGIONS)
def test_every_route_gives_a_symmetric_derivative_of_its_projection(draws, name):
    S, shape = REGIONS[name]
    tally = Tally()
    for rng in draws(8):
        x, v, w = rng.standard_normal((3, *shape))
        x *= rng.choice([0.2, 1, 4])
        # Dykstra's method may stop short, and says so.
        if not tally.note(all(quietly(S.project, x + h * v)[1] for h in (0, 1e-6, -1e-6))):
            continue
        found = derivative(S, x, v)
        assert np.vdot(found, w) == pytest.approx(np.vdot(derivative(S, x, w), v), abs=1e-7)
        if S.project(x).shape == x.shape:
            # A kink may lie within the step on one side.
            sides = [(S.project(x + h * v) - S.project(x)) / h for h in (1e-6, -1e-6)]
            assert min(abs(side - found).max() for side in sides) <= 1e-3
    tally.require(0.85)


def test_the_nearest_correlations_derivative_is_that_of_alternating_projections(rng):
    C, V = rng.standard_normal((2, 5, 5))
    steps = [reference_sets.psd, reference_sets.unit_diagonal]
    expected = reference.along(lambda C: reference_sets.dykstra(C, steps), C, V)
    assert_allclose(solved("nearest_correlation", {"C": C})[1](V)["C"], expected, atol=1e-8)


def test_large_faces_are_differentiated(rng):
    n = 600
    curvature = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    convex = nr.Polyhedron(curvature, 0, np.inf), np.linspace(-2, 2, n) ** 2
    margins = nr.Transport(np.ones(90), np.ones(90)), np.zeros((90, 90))
    for S, mean in convex, margins:
        x, v = rng.normal(mean, 0.3), rng.standard_normal(mean.shape)
        assert_allclose(derivative(S, x, v), reference.along(S.project, x, v, 1e-6), atol=1e-5)


def test_flat_shapes_are_differentiated_at_their_witnesses():
    solver, arguments = CALLS["crossed segments"]
    for name, found in solved(solver, arguments)[1](1.0).items():
        for step in np.eye(3).reshape(3, *found.shape):
            distance = lambda value: solved(solver, arguments | {name: value})[0][0]  # noqa: B023, E731
            expected = reference.along(distance, arguments[name], step)
            assert np.vdot(found, step) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("S", [nr.Simplex(), nr.Simplex() & nr.Box(0, 0.6)], ids=repr)
def test_a_masked_score_has_no_gradient(rng, S):
    x, v = np.array([0.3, 0.1, 0.2, -np.inf, 0.9]), rng.standard_normal(5)
    assert_allclose(derivative(S, x, v), derivative(S, np.maximum(x, -50), v), atol=1e-14)


def test_a_duplicate_column_leaves_the_gradient_of_the_fit_right(rng):
    A, b, v = rng.standard_normal((9, 3)), rng.standard_normal(9), rng.standard_normal(9)
    twice = {"A": np.hstack([A, A]), "b": b, "lower": -9, "upper": 9}
    found = solved("bvls", twice)[1](twice["A"].T @ v)
    assert_allclose(found["b"], A @ np.linalg.lstsq(A, v, rcond=None)[0], atol=1e-13)
    assert np.isfinite(found["A"]).all()


def test_a_condition_number_of_1e11_is_not_squared(rng):
    U, V = (np.linalg.qr(rng.standard_normal((m, 6)))[0] for m in (20, 6))
    values, v = np.logspace(0, -11, 6), rng.standard_normal(6)
    A = U * values @ V.T
    found = solved("bvls", {"A": A, "b": A @ np.ones(6), "lower": -9, "upper": 9})[1](v)
    expected = U @ (V.T @ v / values)
    assert_allclose(found["b"], expected, atol=1e-3 * abs(expected).max())
    assert np.isfinite(found["A"]).all()


def test_a_tiny_ridge_on_a_wide_matrix():
    a, ridge = np.array([1e4, 2e4, 3e4]), 1e-8
    found = solved("nnls", {"A": [a], "b": [1], "ridge": ridge})[1](1.0)
    square = a @ a + ridge
    assert_allclose(found["A"][0], 1 / square - 2 * a * a.sum() / square**2, rtol=1e-6)
    assert_allclose(found["b"], a.sum() / square, rtol=1e-6)


def test_of_dependent_columns_those_that_the_solver_used_are_followed():
    rng = np.random.default_rng(0)
    arguments = {
        "A": rng.normal(size=(2, 5)),
        "b": 0.3 * rng.normal(size=2),
        "lower": -1,
        "upper": 1,
    }
    expected = [
        reference.along(
            lambda b: solved("bvls", arguments | {"b": b})[0].sum(), arguments["b"], step
        )
        for step in np.eye(2)
    ]
    assert_allclose(solved("bvls", arguments)[1](1.0)["b"], expected, rtol=1e-6)


@pytest.mark.parametrize("small", [1e-14, 1e-30])
def test_a_stiff_unknown_does_not_flatten_the_others(small):
    arguments = {
        "A": np.diag([1, small, 2 * small]),
        "b": [0, -1.2 * small, -2.4 * small],
        "radius": 1,
    }
    found = solved("trust_region", arguments)[1]([0, 1.0, 0])["b"]
    assert_allclose(small * found, [0, -16 / 59, 12 / 59], atol=1e-12)


@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.23, 1.21)])
def test_an_entry_a_rounding_short_of_its_bound_is_on_it(rng, bounds):
    S = nr.DiagonallyDominant() & nr.Box(*bounds)
    x, v = 2 * rng.standard_normal((2, 200, 3, 3))
    assert_allclose(derivative(S, x, v), reference.along(S.project, x, v, 1e-7), atol=1e-5)


@pytest.mark.parametrize(("thin", "far"), [(1e-3, 1e4), (1e-6, 1)])
def test_the_end_of_a_chord_does_not_move(draws, thin, far):
    for rng in draws(10):
        center, A = np.full(3, far), rng.normal(size=(2, 3))
        ellipsoid = nr.Ellipsoid.from_factor(center, rng.normal(size=(3, 3)) * [1, 1, thin])
        x = center + np.cross(*A) + rng.normal(size=3) @ A.T @ A
        found = derivative(ellipsoid & nr.Affine(A, A @ center), x, np.ones(3))
        assert abs(found).max() <= 1e-9


def test_an_item_without_any_weight_is_refused():
    with pytest.raises(ValueError, match=r"all be zero, but are for item \[1\]"):
        solved("nnls", {"A": np.eye(2), "b": np.ones(2), "weights": [[1, 1], [0, 0]]})


def test_equal_bounds_give_the_gradient_to_the_one_that_is_pressed():
    arguments = {"A": np.eye(2), "b": [3, -3], "lower": [1, 1], "upper": [1, 1]}
    found = solved("bvls", arguments)[1](1.0)
    assert_array_equal([found["lower"], found["upper"]], [[0, 1], [1, 0]])


def test_an_entry_without_weight_may_be_missing(rng):
    arguments = {"A": rng.random((6, 2)), "b": rng.random(6), "weights": [0, 1, 1, 1, 1, 1]}
    expected = solved("nnls", arguments)[1](1.0)
    arguments["b"][0] = np.nan
    found = solved("nnls", arguments)[1](1.0)
    assert found["weights"][0] == 0
    assert_array_equal(found["A"], expected["A"])


def test_the_hard_case_follows_the_optimum_that_was_found(rng):
    arguments = {"A": np.diag([0.0, -20, 0]), "b": np.array([1.0, 0, -1]), "radius": np.array(1.0)}
    assert_agrees_with_the_reference("minimize_on_sphere", arguments, rng)


BALLS = {"center1": [0, 0], "factor1": np.eye(2), "factor2": np.eye(2)}


@pytest.mark.parametrize(
    ("solver", "arguments"),
    [
        ("minimize_on_sphere", {"A": np.diag([-2, -2, 1]), "b": [0, 0, 1], "radius": 1}),
        ("minimize_on_sphere", {"A": np.zeros((3, 3)), "b": np.zeros(3), "radius": 1}),
        ("trust_region", {"A": np.diag([0, 1]), "b": [0, 0.1], "radius": 1}),
        ("trust_region", {"A": np.eye(2), "b": [3, 4], "radius": 0}),
        ("signed_distance", BALLS | {"center2": [2, 0]}),
        ("signed_distance", BALLS | {"center2": [0, 0]}),
        ("signed_distance", BALLS | {"center2": [0, 0], "factor1": np.zeros((2, 2))}),
        ("nnls", {"A": np.zeros((3, 2)), "b": np.ones(3), "total": 1}),
        ("nnls", {"A": np.ones((3, 2)), "b": np.ones(3), "total": 0}),
        ("nnls", {"A": np.ones((3, 0)), "b": np.ones(3)}),
        ("nnls", {"A": np.ones((3, 2)), "b": np.ones((0, 3))}),
        ("bvls", {"A": np.ones((1, 4)), "b": [1], "lower": -np.inf, "upper": np.inf}),
        ("nearest_correlation", {"C": np.ones((4, 4))}),
    ],
)
def test_gradients_are_moderate_where_there_is_no_derivative(rng, solver, arguments):
    state, pull_back = solved(solver, arguments)
    for gradient in pull_back(rng.standard_normal(state.shape)).values():
        assert abs(gradient).max(initial=0) <= 100


@pytest.mark.parametrize("name", REGIONS)
def test_at_ties_a_derivative_still_lengthens_nothing(rng, name):
    S, shape = REGIONS[name]
    for x in np.zeros(shape), np.ones(shape), rng.standard_normal(shape).round():
        for point in x, S.project(x):
            v = rng.standard_normal(S.project(point).shape)
            assert np.linalg.norm(derivative(S, point, v)) <= 1.5 * np.linalg.norm(v)


@pytest.mark.parametrize("s", [1e-100, 1e100])
def test_gradients_have_no_units(rng, s):
    for name, scaled in [("nnls", "Ab"), ("trust_region", "Ab"), ("indefinite", "Ab")]:
        solver, arguments = CALLS[name]
        expected = solved(solver, arguments)[1](1.0)
        found = solved(solver, arguments | {key: s * arguments[key] for key in scaled})[1](1.0)
        for key in scaled:
            assert_allclose(s * found[key], expected[key], atol=1e-12)
    for name in sorted(set(BUILT_IN) - {"UnitDiagonal"}):
        make, _, shape = SETS[name]
        x, v = rng.standard_normal((2, *shape))
        found = derivative(make(s), s * x, v / s)
        assert_allclose(s * found, derivative(make(1), x, v), atol=1e-9, err_msg=name)


def test_sums_over_a_batch_are_the_same_on_any_number_of_threads(rng):
    arguments = {"A": rng.random((30, 5)), "b": rng.random((5000, 30)), "ridge": 0.1}
    _, pull_back = solved("nnls", arguments)
    found = []
    for threads in 1, 2, 5:
        nr.set_num_threads(threads)
        found.append(pull_back(1.0)["A"])
    assert_array_equal(found[1:], found[:2])
    stacked = arguments | {"A": np.broadcast_to(arguments["A"], (5000, 30, 5))}
    assert_allclose(solved("nnls", stacked)[1](1.0)["A"].sum(axis=0), found[0], rtol=1e-9)


def test_a_gradient_that_overflowed_spoils_its_own_item():
    v = np.array([[1.0], [np.inf], [1.0]])
    found = solved(*CALLS["nnls"])[1](v)["b"], derivative(nr.Simplex(), np.eye(3), v)
    for gradient in found:
        assert_array_equal(np.isnan(gradient).all(axis=1), [False, True, False])


def test_a_batch_that_shares_its_gram_matrix_agrees_with_the_reference(rng):
    fit = {"A": rng.standard_normal((9, 4)), "b": rng.standard_normal((12, 9))}
    assert_agrees_with_the_reference("nnls", fit, rng)
    fit |= {"weights": rng.random(9), "ridge": rng.random(12)}
    assert_agrees_with_the_reference(
        "bvls", fit | {"lower": -rng.random(4), "upper": np.ones(4)}, rng
    )
