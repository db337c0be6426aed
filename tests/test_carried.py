"""What an array carries beside its numbers: masks, labels and units."""

import copy
import gc
import pickle
import subprocess
import sys
import uuid
import weakref
from fractions import Fraction

import astropy.units as u
import dask.array
import netCDF4
import numpy as np
import pandas as pd
import pint
import polars
import pytest
import xarray as xr
from astropy.nddata import CCDData
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
import nearpoint.xarray as nx
from calls import CALLS, assert_same
from nearpoint import compat

BANDS, PARTS = list("uvwxyz"), list("abc")
A = pd.DataFrame(np.random.default_rng(3).random((6, 3)), BANDS, PARTS)
X = pd.Series([1.0, 2, 3], PARTS)
B = A @ X
S = A.T @ A


def in_netcdf(array):
    file = netCDF4.Dataset(f"{uuid.uuid4()}.nc", "w", diskless=True)
    names = [file.createDimension(f"d{k}", n).name for k, n in enumerate(array.shape)]
    variable = file.createVariable("v", "f8", names, fill_value=-9999.0)
    variable[...] = array
    variable.units = "W m-2"
    return variable


class Homemade:
    def __init__(self, array):
        self.values, self.mask = array.data, array.mask

    def __array__(self, dtype=None, copy=None):
        return self.values


MASKED = {
    "netCDF4": in_netcdf,
    "dask": lambda a: dask.array.from_array(a, chunks=2),
    "astropy": lambda a: Masked(a.data, a.mask),
    "CCDData": lambda a: CCDData(a.data, unit="", mask=a.mask),
    "list of astropy": lambda a: [
        Masked(row, mask) for row, mask in zip(a.data, a.mask, strict=True)
    ],
    "pint": lambda a: pint.Quantity(a),
    "dask in xarray": lambda a: xr.DataArray(dask.array.from_array(a, chunks=2)),
    "homemade": Homemade,
}


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.name)
@pytest.mark.parametrize("library", MASKED)
def test_any_mask_is_a_mask(call, library):
    arguments = call.arguments()
    values = arguments[call.batched]
    values[(3, *[0] * (values.ndim - 1))] = -9999
    ours = arguments | {call.batched: np.ma.masked_equal(values, -9999)}
    theirs = arguments | {call.batched: MASKED[library](ours[call.batched])}
    assert_same(call(ours, nan_policy="propagate"), call(theirs, nan_policy="propagate"))
    with pytest.raises(ValueError, match=rf"{call.batched}\[3.*(masked|NaN)"):
        call(theirs)


def test_attributes_that_only_sound_like_masks_and_units():
    variable = in_netcdf(np.ma.array(B.values))
    variable.set_always_mask(False)
    assert_allclose(nr.nnls(A.values, variable).x, X)
    frame = A.set_axis(["mask", "unit", "units"], axis=1)
    assert_allclose(nr.nnls(frame, xr.DataArray(B.values, attrs={"mask": np.ones(6)})).x, X)


def test_a_masked_gradient_is_not_data():
    def jac(x):
        return Masked(2 * x, [True, False])

    with pytest.raises(ValueError, match="not finite"):
        nr.minimize(lambda x: x @ x, [1, 1], nr.Box(0, 2), jac=jac)
    with pytest.raises(ValueError, match="finite"):
        compat.trust_region(lambda x: x @ x, [1, 1], jac=jac, hess=lambda x: np.eye(2))


def flipped(table):
    return table.iloc[::-1, ::-1] if table.ndim == 2 else table.iloc[::-1]


BATCH = pd.DataFrame([B, 2 * B + 1], ["p", "q"])
EACH = pd.Series([0.5, 3], ["p", "q"])
POINTS = pd.DataFrame([X, -2 * X], ["p", "q"])
FIXED = pd.DataFrame([[0, 1, 0], [1, 0, 0], [0, 0, 0]], PARTS, PARTS)
INVALID = pd.DataFrame([[1, 0.9, -0.7], [0.9, 1, 0.8], [-0.7, 0.8, 1]], PARTS, PARTS)
SETS = {
    "Box": lambda f: nr.Box(f(X / 9), X / 2 + [0, 1, -1]),
    "Ball": lambda f: nr.Ball(f(X), 1),
    "Halfspace": lambda f: nr.Halfspace(f(X), 1),
    "Hyperplane": lambda f: nr.Hyperplane(f(X), 1),
    "Affine": lambda f: nr.Affine(f(A[:2]), B[:2]),
    "Polyhedron": lambda f: nr.Polyhedron(f(A), B - 1, f(B + 1)),
    "Cone": lambda f: nr.Cone(f(A.T)),
    "axes": lambda f: nr.Ellipsoid.from_axes(f(X), 1 / X),
    "covariance": lambda f: nr.Ellipsoid.from_covariance(f(X), S),
    "precision": lambda f: nr.Ellipsoid.from_precision(f(X), S),
    "quadratic": lambda f: nr.Ellipsoid.from_quadratic(f(S), X, -1),
    "intersection": lambda f: nr.Box(f(X / 9), 2) & nr.Halfspace(X, 3) & nr.L1Ball(9),
}
# Each call passes its later arguments through f, which may change their order.
LABELLED = {
    "nnls": lambda f: nr.nnls(A, f(B)).x,
    "nnls, list": lambda f: nr.nnls(A, [B, f(B)]).x,
    "nnls, columns": lambda f: nr.nnls(A, f(BATCH.T)[["p", "q"]], axis=0).x,
    "nnls, ridge": lambda f: nr.nnls(A, BATCH, ridge=f(EACH)).x,
    "nnls, polars": lambda f: nr.nnls(A, polars.DataFrame(f(B).to_dict())).x,
    "nnls, DataArray": lambda f: nr.nnls(A, xr.DataArray(f(B))).x,
    "NNLS": lambda f: pickle.loads(pickle.dumps(nr.NNLS(A))).solve(f(B)).x,
    "bvls": lambda f: nr.bvls(A, B, f(X - 1), f(X / 2 + 0.7)).x,
    "nnls_gram": lambda f: nr.nnls_gram(S[f(X).index], f(A.T @ B)).x,
    "compat.nnls": lambda f: compat.nnls(A, f(B))[0],
    "trust_region": lambda f: nr.trust_region(S, f(X), metric=f(X)).x,
    "sphere": lambda f: nr.minimize_on_sphere(S, POINTS, f(EACH), metric=f(S)).x,
    "correlation": lambda f: nr.nearest_correlation(INVALID, weights=f(X), fixed=f(FIXED)).x,
    "PSD": lambda f: nr.PSD().project(INVALID[f(X).index]),
    "PSD in a box": lambda f: (nr.PSD() & nr.Box(-1, f(S))).project(INVALID),
    "dykstra": lambda f: nr.dykstra(X, [nr.Box(0, f(1 / X)), nr.Halfspace(f(X), 1)]).x,
    "distance": lambda f: nr.distance(nr.Ellipsoid.from_axes(POINTS, X), f(3 * POINTS)).x,
    "pairs": lambda f: (
        nr.distance(
            nr.Ellipsoid.from_axes(POINTS, X), nr.Ellipsoid.from_axes(f(9 * POINTS), f(X))
        ).y
    ),
    "least_squares": lambda f: nr.least_squares(A, f(B), nr.Box(0, f(4 - X))).x,
    "least_squares, matrix": lambda f: nr.least_squares(A, BATCH.T, nr.Box(0, f(abs(POINTS.T)))).x,
    "minimize": lambda f: nr.minimize(lambda x: (x @ x, 2 * x), X, nr.Box(f(X), 9), jac=True).x,
}


@pytest.mark.parametrize("name", LABELLED)
def test_labels_in_another_order_are_aligned(name):
    assert_allclose(LABELLED[name](flipped), LABELLED[name](lambda table: table), atol=1e-9)


@pytest.mark.parametrize("name", SETS)
def test_a_set_follows_the_labels_of_its_points(name):
    straight = SETS[name](lambda table: table)
    expected = straight.project(POINTS.values)
    for region in SETS[name](flipped), pickle.loads(pickle.dumps(SETS[name](flipped))):
        assert_allclose(region.project(POINTS), expected, atol=1e-9)
        assert_allclose(region.project(flipped(POINTS)), expected[::-1, ::-1], atol=1e-9)
        assert_allclose(region.distance(POINTS), straight.distance(POINTS.values), atol=1e-9)
        assert region.contains(pd.DataFrame(expected, columns=PARTS)).all()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (np.linspace(0.4, 0.9, 6), np.linspace(0.4, 0.9, 6, dtype=np.float32)),
        (pd.date_range("2020", periods=6, unit="s"), pd.date_range("2020", periods=6, unit="ns")),
        (pd.MultiIndex.from_product([[1, 2], PARTS]),) * 2,
        ([1, 2, 3, 4, 5, np.nan],) * 2,
        ([7, 3, 9, 4, 1, 0],) * 2,
    ],
)
def test_labels_of_any_type(first, second):
    assert_allclose(nr.nnls(A.set_axis(first), flipped(B.set_axis(second))).x, X)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (BANDS, list("vwxyz_"), "only some"),
        (range(6), [1, 0, 2, 3, 5, 4], "default integer"),
        (list("uuvwxy"), list("uvuwxy"), "repeated"),
    ],
)
def test_doubtful_labels_keep_their_position_and_warn(first, second, message):
    with pytest.warns(nr.InputWarning, match=message) as caught:
        assert_allclose(nr.nnls(A.set_axis(first), B.set_axis(second)).x, X)
    assert len(caught) == 1 and caught[0].filename == __file__


def test_unrelated_labels_are_matched_by_position():
    assert_allclose(nr.nnls(A, B.reset_index(drop=True)).x, X)
    assert_allclose(nr.nnls(A.set_axis(list("uuvwxy")), B.set_axis(list("uuvwxy"))).x, X)


def test_dimensions_in_another_order_warn():
    cube = xr.DataArray(np.ones((2, 2, 6)), dims=("y", "x", "band"))
    with pytest.warns(nr.InputWarning, match="different places"):
        nr.nnls(A, cube, ridge=xr.DataArray(np.ones((2, 2)), dims=("x", "y")))


@pytest.mark.parametrize("index", [{}, {"band": range(6)}])
def test_xarray_aligns_frames_and_plain_coordinates(index):
    waves = np.linspace(400, 900, 6)
    b = xr.DataArray(B.values[::-1], {"wave": ("band", waves[::-1]), **index}, "band")
    matrix = xr.DataArray(A.values, {"wave": ("band", waves), **index}, ("band", "part"))
    assert_allclose(nx.nnls(matrix, b, "band").coefficients, X)
    found = nx.nnls(A.set_axis(waves), b, "band").coefficients
    assert_allclose(found.sel(component=PARTS), X)
    assert_allclose(nx.nnls(A, xr.DataArray(flipped(B), dims="band"), "band").coefficients, X)


@pytest.mark.parametrize("metre", [u.m, pint.Unit("m")], ids=["astropy", "pint"])
def test_units_are_ignored_with_a_warning(metre):
    with pytest.warns(nr.InputWarning, match="semi_axes is in units of m") as caught:
        disc = nr.Ellipsoid.from_axes([0, 0], np.array([500, 500]) * metre)
    assert len(caught) == 1 and caught[0].filename == __file__
    for point in np.array([2, 0]) * metre, [2 * metre, 0 * metre]:
        with pytest.warns(nr.InputWarning, match="units"):
            assert nr.distance(disc, point).distance == 0
    with pytest.warns(nr.InputWarning, match="radius"):
        nr.Ball(0, 3 * metre)


@pytest.mark.parametrize("dtypes", ["Float64", "Int32", "float64[pyarrow]", {0: bool}])
def test_numeric_frames_do_not_pass_through_objects(rng, dtypes, monkeypatch):
    values = rng.integers(0, 2, (50, 6)).astype(float)
    frame = pd.DataFrame(values).astype(dtypes)
    monkeypatch.setattr("nearpoint._input.arrays._from_objects", None)
    assert_same(nr.nnls(A.values, values), nr.nnls(A.values, frame))


def test_a_missing_entry_of_a_nullable_frame():
    frame = pd.DataFrame([B.values, B.values], dtype="Float64")
    frame.iloc[1, 2] = pd.NA
    assert nr.nnls(A.values, frame, nan_policy="propagate").converged.tolist() == [True, False]


@pytest.mark.parametrize("huge", [10**400, Fraction(10**400, 3)])
def test_huge_numbers_keep_their_sign(huge):
    assert nr.Box(-huge, [0, huge]).project([-1e300, 1e300]).tolist() == [-1e300, 1e300]


def test_a_matrix_of_weights_is_a_batch_and_warns():
    H = S.values
    with pytest.warns(nr.InputWarning, match="each row"):
        found = nr.nearest_correlation(INVALID.values, weights=H)
    assert_array_equal(found.x[1], nr.nearest_correlation(INVALID.values, weights=H[1]).x)
    nr.nearest_correlation(INVALID.values, weights=A.values[:3])


def test_reading_imports_no_other_library():
    code = (
        "import sys, nearpoint as nr; nr.nnls([[1, 2]], range(1));"
        "assert not {'pandas', 'xarray', 'dask', 'astropy', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


class Owner:
    def __init__(self):
        self.region = nr.CustomSet(self.clip) & nr.Box(-1, 1)

    def clip(self, x):
        return np.maximum(x, 0)


def test_a_set_that_calls_its_owner_is_collected():
    owner = Owner()
    gc.collect()
    assert owner.region.project([-1, 2]).tolist() == [0, 1]
    watcher = weakref.ref(owner)
    del owner
    gc.collect()
    assert watcher() is None
    assert nr.dykstra([-1], (nr.CustomSet(np.abs) for _ in range(1)), max_iter=9).x[0] >= 0


class Cube(nr.Box):
    def __init__(self, side):
        super().__init__(0, side)
        object.__setattr__(self, "side", side)


class Solver(nr.NNLS):
    def __init__(self):
        super().__init__(np.eye(2))


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_subclass_with_its_own_constructor_is_copied(clone):
    cube = clone(Cube(2))
    assert type(cube) is Cube and cube.side == 2 and cube.project([3]) == 2
    assert clone(Solver()).solve([1, -1]).x.tolist() == [1, 0]


def test_integer_coordinates_of_different_names_reorder_nothing():
    coords = {"band": [0, 1, 2]}
    A = xr.DataArray(np.eye(3), dims=("band", "m"), coords=coords | {"id": ("band", [1, 2, 3])})
    b = xr.DataArray([10, 20, 30], dims="band", coords=coords | {"rank": ("band", [3, 2, 1])})
    assert_allclose(nr.nnls(A, b).x, [10, 20, 30])


def test_an_index_outranks_other_coordinates():
    A = xr.DataArray(np.eye(3), {"band": [4, 5, 6], "width": ("band", [1.0, 2, 3])}, ("band", "m"))
    b = xr.DataArray([3, 2, 1], {"band": [6, 5, 4], "width": ("band", [2.0, 3, 1])}, "band")
    assert_allclose(nr.nnls(A, b).x, [1, 2, 3])


@pytest.mark.parametrize("convert", [lambda t: t.date, lambda t: t.astype(object)])
def test_dates_of_another_type_are_aligned(convert):
    times = pd.date_range("2020", periods=3)
    b = pd.Series([1, 2, 3], convert(times))[::-1]
    assert_allclose(nr.nnls(pd.DataFrame(np.eye(3), times), b).x, [1, 2, 3])


def test_an_unlabelled_member_of_a_reordered_intersection_is_warned_of():
    both = nr.Box([0, 0, 5], 9) & nr.Box(0, pd.Series(9, list("xyz")))
    with pytest.warns(nr.InputWarning, match="no labels"):
        both.project(pd.Series(0, list("zyx")))
