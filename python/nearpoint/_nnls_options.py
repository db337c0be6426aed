"""The options of the least-squares solvers, each declared once with its default and its reader."""

from typing import Annotated, Any, Literal, TypeAlias, TypedDict

import numpy as np

from . import _core
from ._convex import ConvexSet, members_of
from ._input import Labels, MatrixLike, NanPolicy, as_matrix, as_real, is_operator
from ._input.options import (
    Call,
    Keywords,
    Option,
    as_given,
    count,
    flag,
    integer,
    number,
    per_item,
    vectors,
)
from ._rules import GCV, Chi2, LCurve, RidgeRule
from ._typing import ArrayLike, Integer, Real

Method: TypeAlias = Literal["auto", "active-set", "pivoting", "orthogonal"]
# The roles by which labelled axes are matched: b follows the rows of A, and x its columns.
MATRIX = ("rows", "columns")
ROWS = ("rows",)
COLUMNS = ("columns",)


def _index(name: str, value: Any, call: Call) -> Any:
    """Read `index`, which must hold integers.

    Floats are accepted unless `nan_policy` is "raise", since integers with missing values arrive as
    floats with NaN.
    """
    index = as_real(name, value, call.nan_policy, call.labels)
    is_float = index.dtype.kind == "f" and call.nan_policy == "raise" and index.size
    # pandas' nullable integers are read as floats even where none is missing.
    if is_float and np.asarray(value).dtype.kind in "iu":
        return index.astype(np.intp)
    if is_float or (index.dtype == np.uint8 and np.asarray(value).dtype == bool):
        raise TypeError(f"index must hold integers, but holds {np.asarray(value).dtype}")
    return index


def _ridge(name: str, value: Any, call: Call) -> Any:
    """Read `ridge`: a number, a number for each item, or a rule that chooses it."""
    return value._for_core(call) if isinstance(value, RidgeRule) else per_item(name, value, call)


def _smoothing(name: str, value: Any, call: Call) -> Any:
    """Read the matrix L, with its columns in the order of those of A."""
    if is_operator(value):
        raise TypeError("smoothing must be a dense or sparse matrix, not an operator")
    return as_matrix(name, value, "raise", call.labels, ("penalties", "columns"))


def _polyhedron(name: str, value: Any, call: Call) -> _core.Rows:
    """Read `subject_to` as linear constraints on x, in the order of the columns of A."""
    members_of(value, name)
    labels: Labels = {"x": call.labels["columns"]} if "columns" in call.labels else {}
    rows: _core.Rows = value._in_order(labels)._set.linear_rows(call.unknowns)
    return rows


class _ItemOptions(TypedDict, total=False):
    """The options that may have a value for each item of a batch."""

    weights: Annotated[ArrayLike | None, Option(None, vectors(*ROWS), ROWS)]
    index: Annotated[ArrayLike | None, Option(None, _index, ())]
    total: Annotated[ArrayLike | None, Option(None, per_item, ())]
    l1: Annotated[ArrayLike, Option(0.0, per_item, ())]
    x0: Annotated[ArrayLike | None, Option(None, vectors(*COLUMNS), COLUMNS)]


class _SharedOptions(TypedDict, total=False):
    """The options that all items of a batch share."""

    smoothing: Annotated[MatrixLike | None, Option(None, _smoothing)]
    subject_to: Annotated[ConvexSet | None, Option(None, _polyhedron)]
    method: Annotated[Method, Option("auto", as_given)]
    tol: Annotated[Real, Option(1e-12, number)]
    max_iter: Annotated[Integer | None, Option(None, count)]
    nan_policy: Annotated[Literal[NanPolicy, "omit"], Option("raise", as_given)]
    progress: Annotated[bool, Option(False, flag)]


class _Ridge(TypedDict, total=False):
    ridge: Annotated[ArrayLike | RidgeRule, Option(0.0, _ridge, ())]


class _Axis(TypedDict, total=False):
    axis: Annotated[Integer, Option(-1, integer)]


class Options(_Axis, _Ridge, _ItemOptions, _SharedOptions):
    """The options of `nnls`, `bvls`, `nnls_gram` and `NNLS.solve`."""


class OptionsWithoutAxis(_Ridge, _ItemOptions, _SharedOptions):
    """The options of `nearpoint.xarray`, which has the name of a dimension instead."""


class OptionsWithoutRidge(_Axis, _ItemOptions, _SharedOptions):
    """The options of `plot.l_curve`, whose `ridge` has another default."""


class OptionsOfOne(_Axis, _SharedOptions, total=False):
    """Tells a type checker the values of options with which one problem stays one problem.

    Any other value, or an option that is not listed, only makes the type of the result less exact.
    """

    total: float | None
    ridge: float | Chi2 | GCV | LCurve
    l1: float


OPTIONS = Keywords(Options)
OPTIONS_WITHOUT_AXIS = Keywords(OptionsWithoutAxis)
