"""The rules, for the public functions that do not return one x for each item of a batch."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr
from calls import CALLS, assert_same, fields
from test_rules import FORMS

POINTS = np.random.default_rng(2).integers(-4, 5, (40, 3)).astype(float)


def ellipsoids(center, s):
    return nr.Ellipsoid.from_axes(center, s * np.array([2, 1, 0.5]))


def bowl(s):
    return lambda x: (np.sum((x / s - 1) ** 2), 2 * (x / s - 1) / s)


# Each takes the points and the unit of length s, and its answer scales with s to the given power.
WHOLE = {
    "intersects": (lambda x, s, **o: nr.intersects(ellipsoids([0, 0, 0], s), x, **o), 0),
    "close_pairs": (lambda x, s, **o: nr.close_pairs(ellipsoids(x, s), 0.3 * s, **o), 0),
    "contains": (lambda x, s, **o: nr.L1Ball(5.5 * s).contains(x, **o), 0),
    "set distance": (lambda x, s, **o: nr.Ball(s, 2 * s).distance(x, **o), 1),
    "minimize": (lambda x, s, **o: nr.minimize(bowl(s), x, nr.Simplex(s), jac=True, **o), 1),
    "least_squares": (lambda x, s, **o: nr.least_squares(POINTS, x, nr.Ball(0, 0.5 * s), **o), 1),
}
every_call = pytest.mark.parametrize("name", WHOLE)


def test_every_public_function_is_held_to_the_rules():
    functions = {name for name in nr.__all__ if inspect.isfunction(getattr(nr, name))}
    covered = {call.name.split(",")[0] for call in CALLS} | set(WHOLE)
    assert functions - covered == {"get_num_threads", "instruction_set", "set_num_threads"}


@every_call
@pytest.mark.parametrize("form", FORMS)
def test_input_as_people_have_it(name, form):
    call = WHOLE[name][0]
    assert_same(call(POINTS, 1), call(FORMS[form](POINTS.copy()), 1))


@every_call
@pytest.mark.parametrize("s", [1e-100, 1e100])
def test_there_are_no_units(name, s):
    call, power = WHOLE[name]
    assert_allclose(
        fields(call(s * POINTS, s))["x"] / s**power, fields(call(POINTS, 1))["x"], atol=1e-7
    )


@every_call
def test_threads_bars_and_pickles_change_nothing(name, capsys):
    call = WHOLE[name][0]
    nr.set_num_threads(1)
    expected = pickle.loads(pickle.dumps(call(POINTS, 1)))
    nr.set_num_threads(3)
    assert_same(expected, call(POINTS, 1, progress=True))
    count = f"{expected.iterations}it" if isinstance(expected, nr.Result) else "40/40"
    assert count in capsys.readouterr().err


@every_call
@pytest.mark.parametrize(
    ("bad", "error"), [(np.nan, ValueError), (np.inf, ValueError), (1j, TypeError)]
)
def test_bad_input_is_refused(name, bad, error):
    x = POINTS.astype(type(bad))
    x[7, 1] = bad
    with pytest.raises(error, match=r"\[7, 1\]|real numbers"):
        WHOLE[name][0](x, 1)
