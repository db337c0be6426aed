"""Labelled arrays, in memory, lazy and on a cluster of processes."""

import dask
import distributed
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
import nearpoint.xarray as nx


@pytest.fixture
def scene(rng):
    bands = {"band": np.linspace(400, 900, 8)}
    A = xr.DataArray(rng.random((3, 8)), {"mineral": ["a", "b", "c"], **bands})
    cube = xr.DataArray(
        rng.random((8, 6, 10), np.float32), {**bands, "y": range(6), "x": range(10)}
    )
    return A, cube, nr.nnls(A.values.T, np.moveaxis(cube.values, 0, -1), total=1)


def test_labels_are_kept_and_matched(scene):
    A, cube, expected = scene
    found = nx.nnls(A.isel(band=slice(None, None, -1)), cube, dim="band", total=1)
    assert found.coefficients.dims == ("y", "x", "mineral") and list(found.mineral) == [
        "a",
        "b",
        "c",
    ]
    assert_array_equal(found.coefficients, expected.x)
    assert_array_equal(found.rnorm, expected.rnorm)
    assert (found.status == nr.Status.CONVERGED).all()
    assert nx.nnls(A.values.T, cube[:, 0, 0], dim="band").coefficients.dims == ("component",)
    with pytest.raises(ValueError, match="different labels"):
        nx.nnls(A.assign_coords(band=range(8)), cube, dim="band")


def test_a_ridge_and_a_matrix_for_each_row(scene):
    A, cube, _ = scene
    found = nx.nnls((A * (1 + cube.y)), cube.chunk(y=2), dim="band", ridge=0.1 * cube.x)
    expected = nr.nnls(3 * A.values.T, cube[:, 2, 5], ridge=0.5)
    assert_allclose(found.coefficients.sel(y=2, x=5), expected.x)


def test_dask_input_stays_lazy(scene):
    A, cube, expected = scene
    cube[2, 3, 4] = np.nan
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        lazy = nx.nnls(A, cube.chunk(band=3, y=2), dim="band", total=1, nan_policy="propagate")
    found = lazy.compute()
    assert found.status[3, 4] == nr.Status.SKIPPED
    assert_array_equal(found.coefficients[:3], expected.x[:3])


def test_a_cluster_of_processes(scene):
    A, cube, expected = scene
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, **settings
        ) as cluster,
        distributed.Client(cluster),
    ):
        found = nx.nnls(A, cube.chunk(y=2, x=5), dim="band", total=1).compute()
    assert_array_equal(found.coefficients, expected.x)


@pytest.mark.parametrize("chunks", [None, {"y": 2, "x": 3}])
def test_an_error_names_the_index_in_the_cube(scene, chunks):
    A, cube, _ = scene
    cube[2, 5, 7] = np.nan
    with pytest.raises(ValueError, match=r"b\[2, 5, 7\] is NaN"):
        nx.nnls(A * (1 + cube.x), cube.chunk(chunks) if chunks else cube, dim="band").compute()


def test_flags_have_the_type_of_the_status(scene):
    status = nx.nnls(*scene[:2], dim="band").status
    assert status.attrs["flag_values"].dtype == status.dtype == np.uint8
