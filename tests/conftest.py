import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import nearpoint as nr

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def dataset():
    folder = os.environ.get("NEARPOINT_DATA")
    if not folder:
        pytest.skip("NEARPOINT_DATA is not set")
    return lambda name: np.load(Path(folder) / f"{name}.npz")


@pytest.fixture(autouse=True)
def _restore_threads():
    threads = nr.get_num_threads()
    yield
    nr.set_num_threads(threads)
