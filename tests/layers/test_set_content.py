"""Sets as content: their equality, and the bytes that an exported program holds."""

import gc
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import nearpoint as nr
from layer_cases import REGIONS
from nearpoint._content import from_bytes
from nearpoint._layers import carried

SPARSE = nr.Ellipsoid.from_quadratic(scipy.sparse.eye_array(4, format="csr"), np.ones(4), -1)
SINGLE = nr.Affine(np.float32([[0.1, 0.7, 0.3]]), np.float32([0.2]))
CASES = REGIONS | {"sparse ellipsoid": (SPARSE, [4]), "float32": (SINGLE, [3])}


class Probabilities(nr.Simplex):
    pass


class Shifted(nr.Simplex):
    def project(self, x, **options):
        return super().project(x, **options) + 1


@pytest.mark.parametrize("name", CASES)
def test_a_rebuilt_set_projects_like_the_original(rng, name):
    S, shape = CASES[name]
    data = carried.carry(S).copy()
    carried._ALIVE.clear()
    rebuilt = carried.set_of(data)
    assert rebuilt is not S and carried.set_of(data) is rebuilt
    x = 3 * rng.standard_normal(shape)
    assert_array_equal(rebuilt.project(x), S.project(x))
    assert rebuilt == S == pickle.loads(pickle.dumps(S))


def test_sets_are_equal_if_their_classes_and_numbers_are():
    sets = [S for S, _ in CASES.values()]
    assert len(set(sets)) == len(set(map(pickle.dumps, sets))) > 40
    assert len({nr.Box(0, [1, 2]) & nr.Simplex(), nr.Box(0.0, [1.0, 2.0]) & nr.Simplex(1)}) == 1
    assert nr.Simplex(1) not in (nr.Simplex(1 + 2**-52), nr.Simplex([1]), nr.L1Ball(1), 1)
    for make in [
        Probabilities,
        lambda: Probabilities() & nr.Box(0, 1),
        lambda: nr.CustomSet(abs),
        lambda: nr.Box(0, pd.Series([1, 2], ["a", "b"])),
    ]:
        S = make()
        assert len({S, S, make()}) == 2


def test_a_subclass_is_carried_as_its_built_in_class_unless_it_projects_otherwise():
    plain, own = Probabilities(7), Shifted(7)
    data = carried.carry(plain), carried.carry(own)
    assert carried.set_of(data[1]) is own
    assert set(plain.__getstate__()["attributes"]) == set()
    del plain, own
    gc.collect()
    assert carried.set_of(data[0]) == nr.Simplex(7)
    with pytest.raises(ValueError, match="overrides `project`"):
        carried.set_of(data[1])


def test_content_that_is_damaged_or_unknown_is_refused():
    data = carried.carry(nr.Box(0, 12345)).copy()
    data[-1] += 1
    with pytest.raises(ValueError, match="damaged"):
        carried.set_of(data)
    with pytest.raises(ValueError, match="Torus is unknown"):
        from_bytes(b'{"class": "Torus", "state": {"format": 1}}\n', {"Box": nr.Box})
    with pytest.raises(pickle.UnpicklingError, match="newer nearpoint"):
        from_bytes(b'{"class": "Box", "state": {"format": 99}}\n', {"Box": nr.Box})
