"""The warnings of both frameworks' layers about input that they read by position."""

import numpy as np
import pandas as pd
import pytest

import nearpoint as nr

pytestmark = pytest.mark.layers


@pytest.fixture(params=["jax", "torch"])
def layers(request):
    pytest.importorskip(request.param)
    return pytest.importorskip(f"nearpoint.{request.param}")


def test_labels_in_another_order_are_warned_of(layers):
    A = pd.DataFrame(np.eye(2), index=["p", "q"], columns=["a", "b"])
    upper = pd.Series({"a": 0.75, "b": 0.25})
    assert layers.bvls(A, [1, 1], 0, upper).tolist() == [0.75, 0.25]
    with pytest.warns(nr.InputWarning, match="upper and A have the same labels"):
        layers.bvls(A, [1, 1], 0, upper[::-1])
    assert layers.project(nr.Box(0, upper), upper + 1).tolist() == [0.75, 0.25]
    with pytest.warns(nr.InputWarning, match="x and upper have the same labels"):
        layers.project(nr.Box(0, upper), upper[::-1])


def test_a_pair_of_bounds_is_warned_of(layers):
    with pytest.warns(nr.InputWarning, match="looks like a pair"):
        layers.bvls(np.eye(2), [3, 3], (0, 1))
