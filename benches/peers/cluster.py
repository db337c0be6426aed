"""A cube on disk, several times the memory of a dask cluster, beside a SciPy loop."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .harness import Peer, Workload
from .nnls import SAMPLE, scipy_loop

WORKERS, LIMIT = 2, 400_000_000
SLABS, HEIGHT, WIDTH, BANDS = 128, 32, 1024, 200


def peak_of_this_process() -> int:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def cube_on_disk() -> Workload:
    import dask
    import dask.array
    import distributed
    import xarray

    import nearpoint.xarray

    rng, folder = np.random.default_rng(0), tempfile.TemporaryDirectory()
    A = rng.random((BANDS, 8))
    slab = (rng.dirichlet(np.full(8, 0.3), (HEIGHT, WIDTH)) @ A.T).astype(np.float32)
    slab += 0.005 * rng.standard_normal(slab.shape, np.float32)
    paths = [Path(folder.name, f"{index}.npy") for index in range(SLABS)]
    for index, path in enumerate(paths):
        np.save(path, slab * (1 + index / SLABS))
    chunks = [
        dask.array.from_delayed(dask.delayed(np.load)(path), slab.shape, slab.dtype)
        for path in paths
    ]
    cube = xarray.DataArray(dask.array.concatenate(chunks), dims=("y", "x", "band"))
    local = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    cluster = distributed.LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=LIMIT,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=local,
    )
    client, sample = distributed.Client(cluster), slab[0, :SAMPLE].astype(float)

    def ours() -> Any:
        found = nearpoint.xarray.nnls(A, cube, dim="band")
        return dask.compute(
            found.coefficients.mean(("y", "x")), found.status.max(), found.rnorm[0, :SAMPLE]
        )

    def check(result: Any, peers: dict[str, Any]) -> str:
        error, peak = (
            abs(result[2].values - peers["SciPy loop"]).max(),
            max(client.run(peak_of_this_process).values()),
        )
        assert result[1] == 0 and error <= 1e-12 and peak < LIMIT
        return f"rnorm {error:.0e}; a worker peaks at {peak / 1e6:.0f} MB"

    def close() -> None:
        client.close()
        cluster.close()
        folder.cleanup()

    pixels = SLABS * HEIGHT * WIDTH
    peers = {"SciPy loop": Peer(partial(scipy_loop, A, sample), share=SAMPLE / pixels)}
    return Workload(ours, peers, None, check, pixels, rounds=3, close=close)


WORKLOADS = {"A 3.4 GB cube on two workers of 400 MB": cube_on_disk}
