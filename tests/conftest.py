import os
import time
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
def draws(request):
    """`draws(count)` yields as many seeded generators. With NEARPOINT_SOAK it yields fresh ones
    for this test's share of that many seconds, and with NEARPOINT_SEED only that one.
    """

    def seeds(count):
        if "NEARPOINT_SEED" in os.environ:
            yield int(os.environ["NEARPOINT_SEED"])
        elif "NEARPOINT_SOAK" in os.environ:
            end = time.monotonic() + float(os.environ["NEARPOINT_SOAK"]) / len(
                request.session.items
            )
            while time.monotonic() < end:
                yield int.from_bytes(os.urandom(4))
        else:
            yield from range(count)

    last = []

    def generators(count):
        for seed in seeds(count):
            last[:] = [seed]
            yield np.random.default_rng(seed)

    yield generators
    print("last NEARPOINT_SEED:", *last)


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
