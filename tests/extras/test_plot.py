"""What the pictures hold, and life without the extras."""

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from nearpoint import plot
from test_process import run

matplotlib.use("agg")


def test_abundance_maps(rng):
    fit = nr.nnls(rng.random((9, 6)), rng.random((4, 5, 9)))
    figure = plot.abundances(fit, list("abcdef"))
    maps = {panel.get_title(): panel.images[0].get_array() for panel in figure.axes if panel.images}
    assert list(maps) == list("abcdef")
    assert_array_equal(maps["c"], fit.x[..., 2])
    with pytest.raises(ValueError, match="height, width"):
        plot.abundances(fit.x[0])


def test_ellipses_and_their_closest_points():
    first = nr.Ellipsoid.from_axes([0, 0], [2, 1], [[0.6, -0.8], [0.8, 0.6]])
    second = nr.Ellipsoid.from_axes([[5, 0], [0, 5]], [1, 0.5])
    found = nr.distance(first, second)
    ax = plot.ellipsoids(first, second, closest=found)
    assert len(ax.patches) == 3
    assert_allclose(nr.signed_distance(first, ax.patches[0].get_xy()).distance, 0, atol=1e-14)
    assert_array_equal(ax.lines[1].get_xydata(), [found.x[1], found.y[1]])


def test_ellipsoids_in_space():
    pair = nr.Ellipsoid.from_axes([[0, 0, 0], [4, 1, 0]], [2, 1, 0.5])
    ax = plot.ellipsoids(*pair, closest=nr.distance(*pair))
    ax.figure.canvas.draw()
    assert ax.name == "3d" and len(ax.collections) == 2


def test_convergence_histories(rng):
    found = nr.least_squares(rng.random((9, 4)), rng.random(9), nr.Simplex())
    line = plot.convergence(found, labels=["spg"]).lines[0]
    assert line.get_ydata()[0] == found.history[0] - found.history.min()


def test_the_core_needs_only_numpy_and_extras_name_what_to_install():
    code = """
        import importlib, sys
        extras = ["scipy", "matplotlib", "xarray", "dask", "tqdm", "pandas", "torch", "jax"]
        assert not set(extras) & set(sys.modules)
        sys.modules.update(dict.fromkeys(extras))
        from nearpoint import compat
        assert compat.nnls([[1]], [2])[0] == nr.nnls([[1]], [2]).x == 2
        for call in [
            lambda: importlib.import_module("nearpoint.plot"),
            lambda: importlib.import_module("nearpoint.xarray"),
            lambda: importlib.import_module("nearpoint.torch"),
            lambda: importlib.import_module("nearpoint.jax"),
            lambda: nr.nnls([[1]], [2], progress=True),
            lambda: compat.spg(np.sum, [0], bounds=[(0, 1)]),
        ]:
            try:
                call()
            except ImportError as error:
                print(str(error).split("pip install ")[1].split(",")[0])
    """
    assert np.array_equal(
        run(code).split(), ["matplotlib", "xarray", "torch", "jax", "tqdm", "scipy"]
    )


@pytest.mark.parametrize("smoothing", [None, np.diff(np.eye(9), axis=0)])
def test_a_decay_and_its_l_curve(smoothing):
    times = np.arange(1.0, 30)
    decay_times = np.geomspace(1, 99, 9)
    A = np.exp(-times[:, None] / decay_times)
    b = A.sum(axis=1) + 0.05 * np.cos(9 * times)
    options = {"ridge": nr.Chi2(), "smoothing": smoothing}
    fit = nr.nnls(A, b, **options)
    curve, point = plot.l_curve(A, b, **options).lines
    assert point.get_xdata() == pytest.approx(fit.rnorm)
    assert curve.get_ydata()[120] == pytest.approx(point.get_ydata()[0])
    left, right = plot.decay(times, b, decay_times, **options).axes
    np.testing.assert_allclose(left.lines[1].get_ydata(), A @ fit.x)
    np.testing.assert_allclose(right.lines[0].get_ydata(), fit.x)
    with pytest.raises(ValueError, match="one item"):
        plot.l_curve(A, [b, b], **options)
