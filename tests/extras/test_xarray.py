"""Labelled arrays, in memory, lazy and on a cluster of processes."""

import inspect

import cloudpickle
import dask
import dask.array
import distributed
import numpy as np
import pandas as pd
import polars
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


def parameters(function):
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


@pytest.mark.parametrize("name", nx.__all__)
def test_the_options_are_those_of_the_plain_function(name):
    ours, theirs = parameters(getattr(nx, name)), parameters(getattr(nr, name))
    del ours["dim"], theirs["axis"]
    assert ours == theirs
    assert theirs.keys() - {"A", "b"} <= {key for each in OPTIONS for key in each}


def test_unknown_options_are_refused_at_once(scene):
    for name in "axis", "totl", "rnorm":
        with pytest.raises(TypeError, match=f"unknown option '{name}'"):
            nx.nnls(scene[0], scene[1].chunk(), "band", **{name: 0})


LABELS = {
    "y": [10, 20, 30, 40],
    "x": list("pqrs"),
    "band": np.linspace(0.4, 2.5, 7),
    "part": list("abc"),
    "choice": [0, 1],
}


def field(*dims, low=0.5, high=1.0):
    shape = [len(LABELS[dim]) for dim in dims]
    values = np.random.default_rng([len(dims), int(high)]).uniform(low, high, shape)
    return xr.DataArray(values, [(dim, LABELS[dim]) for dim in dims])


def choices(*dims):
    return field(*dims, low=0, high=2).astype(int)


OPTIONS = [
    {"total": 1, "ridge": 0.1, "tol": 1e-10, "max_iter": 99},
    {"total": field("x"), "l1": field("y"), "ridge": field("y", "x")},
    {"weights": field("band"), "x0": field("part"), "method": "active-set"},
    {"weights": field("y", "x", "band"), "x0": field("x", "part"), "nan_policy": "omit"},
    {"weights": field("y"), "ridge": 1, "total": None, "progress": True},
    {"ridge": nr.Chi2(), "smoothing": np.tri(3)},
    {"rnorm": field("y", "x", low=0.5, high=0.6)},
    {"subject_to": nr.Monotone(), "total": field("y")},
    {"index": choices("y", "x"), "total": field("x")},
    {"index": choices("x"), "weights": field("y", "band")},
    {"index": 1},
    {"lower": 0.2, "upper": 0.4},
    {"lower": -field("part"), "upper": field("y", "part", low=0.2, high=0.4), "total": 0.5},
    {"upper": field("x", low=0.2, high=0.4), "index": choices("y")},
]
CORE = {"weights": ["band"], "x0": ["part"], "lower": ["part"], "upper": ["part"]}


def plain(array, dims):
    """The values along `dims`, with length 1 for those that the array lacks."""
    return array.expand_dims([dim for dim in dims if dim not in array.dims]).transpose(*dims).values


def shuffled(array):
    """The same labelled values, with the dimensions and the labels in other orders."""
    return array.isel({dim: np.roll(range(size), 1) for dim, size in array.sizes.items()}).T


def with_rule(options):
    options = dict(options)
    if "rnorm" in options:
        options["ridge"] = nr.Discrepancy(options.pop("rnorm"))
    return options


@pytest.mark.parametrize("options", OPTIONS, ids=" ".join)
@pytest.mark.parametrize("stack", [(), ("y",), ("x", "y")], ids=str)
@pytest.mark.parametrize(
    ("form", "dims", "chunks"),
    [
        ("labelled", ("y", "x", "band"), None),
        ("labelled", ("band", "x", "y"), {"y": 3, "band": 2}),
        ("lazy", ("x", "band", "y"), {"x": 1, "y": 2}),
        ("lazy", ("y", "x", "band"), None),
        ("plain", ("x", "band", "y"), {"x": 3}),
        ("dask", ("band", "y", "x"), {"y": 3}),
    ],
    ids=str,
)
def test_the_answer_is_that_of_the_plain_function(options, stack, form, dims, chunks):
    name = "bvls" if "upper" in options else "nnls"
    own = ["choice"] * ("index" in options)
    A, b = field(*stack, *own, "band", "part", low=0), field("y", "x", "band", low=0, high=2)
    arrays = {key: value for key, value in options.items() if isinstance(value, xr.DataArray)}

    bare = options | {k: plain(v, ["y", "x", *CORE.get(k, [])]) for k, v in arrays.items()}
    matrices = plain(A, ["y", "x", *own, "band", "part"])
    if own:
        index = np.zeros((4, 4), int) + bare.pop("index")
        matrices = np.take_along_axis(matrices, index[..., None, None, None], 2)[:, :, 0]
    expected = getattr(nr, name)(matrices, b.values, **with_rule(bare))

    batch = [dim for dim in dims if dim != "band"]
    if form in ("labelled", "lazy"):
        A = shuffled(A).sel({dim: LABELS[dim] for dim in [*own, "part"]}).transpose(*own, ...)
        given = {
            k: shuffled(v) if form == "labelled" else shuffled(v).chunk(2)
            for k, v in arrays.items()
        }
        A = A.chunk(2) if form == "lazy" else A
    else:
        convert = np.asarray if form == "plain" else lambda a: dask.array.from_array(a, 2)
        A = convert(plain(A, [*batch, *own, "band", "part"]))
        layouts = {k: dims if k == "weights" else [*batch, *CORE.get(k, [])] for k in arrays}
        given = {k: convert(plain(v, layouts[k])) for k, v in arrays.items()}
    b = b.transpose(*dims).chunk(chunks) if chunks else b.transpose(*dims)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        found = getattr(nx, name)(A, b, "band", **with_rule(options | given))
    found = found.compute(scheduler="synchronous").transpose("y", "x", ...)

    assert [list(found[dim].values) for dim in "yx"] == [LABELS["y"], LABELS["x"]]
    assert_allclose(found.coefficients, expected.x, atol=1e-9)
    assert_allclose(found.rnorm, expected.rnorm, atol=1e-9)
    assert_array_equal(found.status, expected.status)
    if "rnorm" in options or isinstance(options.get("ridge"), nr.Chi2):
        assert_allclose(found.ridge, expected.ridge, rtol=1e-6)
    else:
        assert "ridge" not in found


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=" ".join)
def test_the_graph_does_not_grow_with_the_pixels(options, labelled):
    def graph_size(pixels):
        def lazy(*dims, dtype=float):
            shape = [pixels if dim == "y" else len(LABELS[dim]) for dim in dims]
            chunks = [pixels // 2 if dim == "y" else -1 for dim in dims]
            array = xr.DataArray(dask.array.ones(shape, chunks=chunks, dtype=dtype), dims=dims)
            if labelled and "y" in dims:
                latitude = dask.array.linspace(0, 1, pixels, chunks=pixels // 2)
                array = array.assign_coords(y=np.arange(pixels) + 0.5, latitude=("y", latitude))
            return array

        given = {k: lazy(*v.dims, dtype=v.dtype) for k, v in options.items() if hasattr(v, "dims")}
        if labelled:
            given = {
                k: v.isel(y=slice(None, None, -1), missing_dims="ignore") for k, v in given.items()
            }
        A = lazy("y", *["choice"] * ("index" in options), "band", "part")
        solve = nx.bvls if "upper" in options else nx.nnls
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
            found = solve(A, lazy("y", "x", "band"), "band", **with_rule(options | given))
            return len(cloudpickle.dumps(dict(found.__dask_graph__())))

    assert graph_size(20_000) < graph_size(20) + 2000


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (LABELS["band"], LABELS["band"].astype(np.float32)),
        (np.arange(400, 407), np.arange(400.0, 407)),
        (pd.date_range("2020", periods=7), pd.date_range("2020", periods=7).date),
        ([*range(6), np.nan],) * 2,
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_coordinates_are_compared_as_in_the_plain_function(first, second, step):
    A = field("band", "part").assign_coords(band=first)
    b = field("x", "band").assign_coords(band=second)[:, ::step]
    assert_allclose(nx.nnls(A, b, "band").coefficients, nr.nnls(A, b).x, atol=1e-12)


def test_the_result_has_the_coordinates_of_b():
    b = field("y", "band").assign_coords(y=[0.1, 0.2, 0.3, 0.4])
    total = field("y").assign_coords(y=b.y.astype(np.float32))[::-1]
    found = nx.nnls(field("band", "part"), b, "band", total=total)
    assert found.y.identical(b.y)
    assert_allclose(found.coefficients.sum("part"), total[::-1])


TOTALS = pd.Series([1.0, 2, 3, 4], LABELS["x"])


@pytest.mark.parametrize(
    "total",
    [
        TOTALS[::-1],
        TOTALS.astype("Int64"),
        TOTALS.tolist(),
        range(1, 5),
        polars.Series(TOTALS.values),
    ],
    ids=lambda total: type(total).__module__,
)
def test_any_array_serves_as_a_value_for_each_item(total):
    b = field("y", "x", "band").chunk(x=3)
    found = nx.nnls(field("band", "part"), b, "band", total=total)
    assert_allclose(found.coefficients.sum("part"), np.tile(TOTALS, (4, 1)))


def test_pandas_axes_that_are_named_after_dimensions():
    A, b, totals = field("band", "part"), field("y", "x", "band"), field("y", "x", high=3)
    for total in totals[:, 0].drop_vars("x"), totals.T:
        found = nx.nnls(A, b, "band", total=shuffled(total).to_pandas())
        assert abs(found.coefficients.sum("part") - total).max() < 1e-12


def test_bounds_follow_the_labels_of_the_columns():
    A, b = field("band", "part"), field("x", "band", high=9)
    upper = pd.Series([0.1, 0.2, 0.3], list("cba"))
    assert_allclose(nx.bvls(A, b, "band", 0, upper).coefficients, [[0.3, 0.2, 0.1]] * 4)
    with pytest.warns(nr.InputWarning, match="pair"):
        nx.bvls(A[:, :2], b, "band", (0, 1))


def test_an_option_may_add_a_dimension():
    A, b, ridges = field("band", "part"), field("x", "band"), [0.1, 1, 9]
    found = nx.nnls(A, b.chunk(x=3), "band", ridge=xr.DataArray(ridges, dims="path"))
    assert_allclose(found.coefficients, nr.nnls(A, b.values[:, None], ridge=ridges).x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total": field("band")}, "total must not have the dimension 'band'"),
        ({"upper": field("band")}, "upper must not have the dimension 'band'"),
        ({"upper": field("part").rename(part="kind")}, "and not 'part'"),
        ({"total": [1, 2, 3]}, "'x' has length 3 in total, but 4 in b"),
        ({"total": np.ones((2, 4))}, "total must broadcast"),
        ({"total": field("x").assign_coords(x=list("pqrt"))}, "different labels along 'x'"),
    ],
)
def test_misplaced_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        nx.bvls(field("band", "part"), field("x", "band").chunk(), "band", **options)


def test_an_index_never_reaches_the_matrices_of_another_row():
    A, b = field("x", "choice", "band", "part"), field("x", "band")
    for bad in 2, -1, 0.5:
        with pytest.raises(ValueError, match="from 0 to 1"):
            nx.nnls(A, b, "band", index=[0, bad, 0, 0], nan_policy="propagate")
    found = nx.nnls(A, b, "band", index=[0, np.nan, 1, 0], nan_policy="propagate")
    assert found.status.values.tolist() == [0, nr.Status.SKIPPED, 0, 0]
    found = nx.nnls(A, b, "band", index=np.ones(4, np.uint64))
    assert_allclose(found.coefficients, nr.nnls(A[:, 1], b).x)
