"""Uses of every public name that mypy and pyright must accept, and mistakes that they must report.

check.py checks this file, and nothing runs it. A mistake carries a `type: ignore`, which is an
error itself where there is nothing to ignore.
"""

from __future__ import annotations

from decimal import Decimal
from fractions import Fraction
from typing import Any, assert_type

import numpy as np
import pandas as pd
import polars as pl
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

import nearpoint as nr
import nearpoint.xarray as nx
from nearpoint import compat, plot

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Vector = np.ndarray[tuple[int], np.dtype[np.float64]]
Matrix = np.ndarray[tuple[int, int], np.dtype[np.float64]]


def one_problem(A: Matrix, b: Vector) -> None:
    assert_type(nr.nnls(A, b).rnorm, float)
    assert_type(nr.nnls([[1, 2]], [3], total=1, ridge=nr.Chi2(), progress=True).status, nr.Status)
    assert_type(nr.bvls(A, b, 0, [1, np.inf]).converged, bool)
    assert_type(nr.nnls_gram(A, b, upper=1).iterations, int)
    assert_type(nr.trust_region(A, b, 2).value, float)
    assert_type(nr.minimize_on_sphere(A, b, method="eigen").certified, bool)
    assert_type(nr.maximize_on_sphere(A, b).matvecs, int)
    assert_type(nr.least_squares(A, b, nr.Simplex()).fun, float)


def a_batch(A: Floats, B: Matrix) -> None:
    assert_type(nr.nnls(A, B).rnorm, Floats)
    assert_type(nr.nnls(A, [[1, 2]], weights=A).status, NDArray[np.uint8])
    assert_type(nr.bvls(A, B, A, 1).converged, Flags)
    assert_type(nr.nnls_gram(A, B).ridge, Floats)
    assert_type(nr.trust_region(A, B, A).value, Floats)
    assert_type(nr.minimize_on_sphere(A, B).certified, Flags)
    assert_type(nr.maximize_on_sphere(A, B).matvecs, NDArray[np.intp])


def shapes_unknown(a: Floats, A: Matrix, b: Vector) -> None:
    """Any argument of unknown shape may make a batch, or not."""
    assert_type(nr.nnls(a, a).x, Floats)
    assert_type(nr.nnls(a, a).rnorm, Any)
    assert_type(nr.nnls(a, b).rnorm, Any)
    assert_type(nr.nnls(A, a).rnorm, Any)
    assert_type(nr.nnls(A, b, weights=a).rnorm, Any)
    assert_type(nr.nnls(A, b, ridge=a).rnorm, Any)
    assert_type(nr.nnls(A, b, ridge=nr.Discrepancy(a)).rnorm, Any)
    assert_type(nr.bvls(a, a).converged, Any)
    assert_type(nr.bvls(a, b).converged, Any)
    assert_type(nr.bvls(A, b, a).converged, Any)
    assert_type(nr.nnls_gram(a, a).status, Any)
    assert_type(nr.nnls_gram(a, b).status, Any)
    assert_type(nr.nnls_gram(A, b, upper=a).status, Any)
    assert_type(nr.NNLS(a).solve(a, progress=True).optimality, Any)
    assert_type(nr.trust_region(a, a).value, Any)
    assert_type(nr.trust_region(a, b).value, Any)
    assert_type(nr.trust_region(A, b, a).value, Any)
    assert_type(nr.trust_region(A, b, metric=a).value, Any)
    assert_type(nr.minimize_on_sphere(a, a).hard_case, Any)
    assert_type(nr.minimize_on_sphere(a, b).hard_case, Any)
    assert_type(nr.maximize_on_sphere(a, a).multiplier, Any)
    assert_type(nr.maximize_on_sphere(a, b).multiplier, Any)
    assert_type(nr.nearest_correlation(a).distance, Any)
    assert_type(nr.nearest_covariance(a).x, Floats)
    assert_type(nr.dykstra(a, [nr.Box(0, 1), nr.Monotone()]).violation, Any)


def results_need_no_parameter(a: Floats, fit: nr.NNLSResult, other: nr.Result) -> nr.NNLSResult:
    print(fit.converged.all(), fit.rnorm < 1, other.status is nr.Status.CONVERGED)
    fit = nr.nnls([[1]], [1])
    fit = nr.nnls(a, a)
    return fit


def any_array(
    x: Floats
    | NDArray[np.uint16]
    | list[float]
    | list[Floats]
    | list[Fraction | Decimal]
    | np.ma.MaskedArray[Any, Any]
    | scipy.sparse.csr_array
    | scipy.sparse.coo_matrix
    | pd.DataFrame
    | pd.Series[float]
    | pl.DataFrame
    | pl.Series
    | xr.DataArray,
) -> None:
    nr.nnls(x, x, weights=x, index=x, total=x, ridge=x, smoothing=x, l1=x, x0=x).x.sum()
    nr.bvls(x, x, x, x).x.sum()
    nr.nnls_gram(x, x, lower=x, upper=x).x.sum()
    nr.NNLS(x, weights=x, total=x, ridge=nr.Discrepancy(x)).solve(x, x0=x).rnorm.max()
    nr.trust_region(x, x, x, metric=x).x.sum()
    nr.minimize_on_sphere(x, x, x).x.sum()
    nr.maximize_on_sphere(x, x, x).x.sum()
    nr.nearest_correlation(x, weights=x, entry_weights=x, fixed=x).converged.all()
    nr.nearest_covariance(x).distance.max()
    nr.least_squares(x, x, nr.PSD(), x0=x).history.min()
    nr.minimize(np.sum, x, nr.Symmetric(), jac=np.ones_like, sigma=[0.1, 0.9])
    region = nr.Box(x, x) & nr.Ball(x, x) & nr.L1Ball(x) & nr.Simplex(x) & nr.Cone(x)
    region &= nr.Halfspace(x, x) & nr.Hyperplane(x, x) & nr.Affine(x, x) & nr.Polyhedron(x, x, x)
    region &= nr.Intersection(nr.Transport(x, x), nr.UnitDiagonal(), nr.DiagonallyDominant())
    assert_type(region.project(x, weights=x), Floats)
    print(region.contains(x).all(), region.distance(x).max(), nr.dykstra(x, region.sets).x)
    shapes = [nr.Ellipsoid.from_axes(x, x, x), nr.Ellipsoid.from_covariance(x, x, x)]
    shapes += [nr.Ellipsoid.from_factor(x, x), nr.Ellipsoid.from_precision(x, x)]
    shapes += nr.Ellipsoid.from_quadratic(x, x, x)[:2]
    assert_type(shapes[0][0], nr.Ellipsoid)
    assert_type(nr.distance(shapes[0], x).normal, Floats)
    print(nr.signed_distance(shapes[0], shapes[1]).distance.min(), nr.intersects(shapes[0], x))
    assert_type(compat.nnls(x, x), tuple[Floats, float])
    assert_type(nx.nnls(x, xr.DataArray(), "band", weights=x), xr.Dataset)
    assert_type(nx.bvls(x, xr.DataArray(), "band", x, x, total=x), xr.Dataset)
    assert_type(plot.decay(x, x, x, ridge=nr.GCV()), Figure)
    plot.l_curve(x, x, ridge=nr.LCurve(), smoothing=x)


def data_without_types(x: Any) -> None:
    print(nr.nnls(x, x).converged.all(), nr.bvls(x, x).rnorm < 1, nr.trust_region(x, x).value.max())


def numpy_scalars(a: Floats, real: np.float32, whole: np.intp, flag: np.bool_) -> None:
    nr.nnls(a, a, tol=real, max_iter=whole, axis=whole, total=real, ridge=nr.Chi2(real))
    nr.trust_region(a, a, real, tol=real, max_iter=whole, certify=flag)
    nr.nearest_correlation(a, min_eigenvalue=real, max_iter=whole)
    nr.least_squares(a, a, nr.NuclearBall(real) & nr.PSD(real), tol=real, memory=whole)
    nr.dykstra(a, nr.Monotone(flag), tol=real, max_iter=whole)
    nr.SecondOrderCone().project(a, axis=whole)
    nr.CustomSet(np.abs, ndim=whole).contains(a, tol=real)
    egg = nr.Ellipsoid.from_axes(a, a)
    nr.distance(egg, egg, tol=real, max_iter=whole)
    assert_type(nr.close_pairs(egg, real), NDArray[np.intp])
    nr.set_num_threads(whole)


def functions_and_operators(a: Floats, operator: scipy.sparse.linalg.LinearOperator) -> None:
    def watch(step: nr.Iteration) -> None:
        assert_type(step.fun, float)

    print(nr.nnls(operator, a).rnorm < 1, nr.trust_region(lambda v: a @ v, a).value < 0)
    found = nr.minimize(lambda x: (x @ x, 2 * x), a, nr.Simplex(), jac=True, callback=watch)
    plot.convergence(found, labels=np.array(["first"]))
    plot.abundances(nr.nnls(a, a), pd.Index(["soil"])).savefig("maps.png")
    for method in compat.lbfgs, compat.spg, compat.trust_region:
        scipy.optimize.minimize(scipy.optimize.rosen, [0.0, 0.0], method=method)
    print(nr.get_num_threads() + 1, nr.instruction_set().upper(), nr.__version__.split("."))


def mistakes(a: Floats, A: Matrix, b: Vector, cube: xr.DataArray) -> None:
    nr.nnls(a, a, totl=1)  # type: ignore
    nr.nnls(a, a, method="fast")  # type: ignore
    nr.nnls(a, a, max_iter=1.5)  # type: ignore
    nr.nnls(a, a, subject_to=a)  # type: ignore
    nr.nnls(a, None)  # type: ignore
    nr.bvls(a, a, lowr=0)  # type: ignore
    nr.NNLS(a).solve(a, totl=1)  # type: ignore
    nr.trust_region(a, a, radus=1)  # type: ignore
    nr.nearest_correlation(a, weight=a)  # type: ignore
    nr.least_squares(a, a, nr.PSD(), maxiter=1)  # type: ignore
    nr.Simplex().project(a, nan_policy="omit")  # type: ignore
    nx.nnls(a, cube, "band", totl=1)  # type: ignore
    nx.bvls(a, cube, "band", axis=0)  # type: ignore
    plot.l_curve(a, a, smooth=a)  # type: ignore
    print(nr.nnls(a, a).residual)  # type: ignore
    print(nr.nnls(a, b).residual)  # type: ignore
    print(nr.nnls(A, b).residual)  # type: ignore
    print(nr.nnls(a, A).residual)  # type: ignore
    print(nr.nnls(a, a).x.shap)  # type: ignore
    print(nr.nnls(A, b).converged.all())  # type: ignore
    print(nr.bvls(a, a).residual)  # type: ignore
    print(nr.nnls_gram(a, a).rnorm)  # type: ignore
    print(nr.trust_region(a, a).fun)  # type: ignore
    print(nr.nearest_correlation(a).X)  # type: ignore
    nr.nnls(a, a).rnorm = 0.0  # type: ignore
