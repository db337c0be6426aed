"""Least squares on xarray's labelled arrays, lazily where they are backed by dask.

Each function solves along one named dimension of b, for every position along the others.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._input.options import Option, vectors
from ._nnls import bvls_fields, nnls_fields, warn_of_pair
from ._nnls_options import COLUMNS, OPTIONS_WITHOUT_AXIS, OptionsWithoutAxis
from ._result import Fields
from ._rules import RidgeRule
from ._typing import ArrayLike, Unpack
from ._xarray import Layout, Solver, solve_along

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

__all__ = ["bvls", "nnls"]


@OPTIONS_WITHOUT_AXIS.expand_signature
def nnls(
    A: ArrayLike, b: DataArray, dim: Hashable, **options: Unpack[OptionsWithoutAxis]
) -> Dataset:
    """Solve `nearpoint.nnls` along the dimension `dim` of the DataArray `b`.

    Args:
        A: A DataArray with `dim`, one dimension of its own for the coefficients, and any others
            of `b`; or an array (..., m, n) or DataFrame, whose columns get the dimension
            "component". With `index` it has two of its own, and the first is the one chosen along.
        b: The right-hand sides. If backed by dask the result is lazy, a task for each chunk.
        dim: The dimension of length m. Its labels must be the same in `A` and `b`, in any order.
        **options: Those of `nearpoint.nnls`, but for `axis`. One with a value for each item may be
            a DataArray. Any other array broadcasts with the other dimensions of `b`, in their
            order: `weights` is laid out like `b`, and `x0` has the coefficients last.

    Returns:
        A Dataset of `coefficients`, `rnorm` and `status`, and of `ridge` if a rule chose it.
    """
    solver = Solver("nnls", _nnls, _fields(options))
    return solve_along(solver, Layout(A, b, dim, options), OPTIONS_WITHOUT_AXIS.paired(options))


@OPTIONS_WITHOUT_AXIS.expand_signature
def bvls(
    A: ArrayLike,
    b: DataArray,
    dim: Hashable,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    **options: Unpack[OptionsWithoutAxis],
) -> Dataset:
    """Solve `nearpoint.bvls` along the dimension `dim` of the DataArray `b`.

    Each bound is a number, an array with the coefficients last, or a DataArray over the dimension
    of the coefficients, dimensions of `b`, or both. The rest is as in `nnls`.
    """
    layout = Layout(A, b, dim, options)
    if isinstance(lower, tuple | list | np.ndarray):
        warn_of_pair(lower, np.asarray(lower), upper, [b.sizes[name] for name in layout.batch])
    bound = Option(None, vectors(*COLUMNS), COLUMNS)
    given = {"lower": (lower, bound), "upper": (upper, bound)}
    solver = Solver("bvls", _bvls, _fields(options))
    return solve_along(solver, layout, given | OPTIONS_WITHOUT_AXIS.paired(options))


def _nnls(A: Any, b: Any, progress: bool = False, **options: Any) -> Fields:
    return nnls_fields(A, b, options, progress)


def _bvls(A: Any, b: Any, lower: Any, upper: Any, progress: bool = False, **options: Any) -> Fields:
    return bvls_fields(A, b, lower, upper, options, progress)


def _fields(options: OptionsWithoutAxis) -> dict[str, tuple[str, ...]]:
    """Return the fields of a fit that its Dataset holds, with the roles of their axes."""
    fields = {"x": COLUMNS, "rnorm": (), "status": ()}
    if isinstance(options.get("ridge"), RidgeRule):
        fields["ridge"] = ()
    return fields
