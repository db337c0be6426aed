"""The nearest correlation or covariance matrix.

Given a symmetric C, minimise ‖X − C‖ in a weighted Frobenius norm over the positive semidefinite X
with a unit diagonal. A covariance matrix is scaled to a unit diagonal first, and the answer is
scaled back. The Rust core applies Newton's method to the dual problem (Qi and Sun, SIAM J. Matrix
Anal. Appl. 28, 2006).
"""

from __future__ import annotations

from typing import Annotated, Any, Literal, TypedDict

import numpy as np

from . import _core
from ._convex import POINT, SQUARE
from ._input import Labels, RealArray, as_real, warn_of_input
from ._input.options import Call, Keywords, Option, as_given, count, number, vectors
from ._progress import with_progress
from ._result import Array, Fields, Kind, Number, Result
from ._typing import ArrayLike, Integer, Real, Unpack


class CorrelationResult(Result[Kind]):
    """The nearest correlation or covariance matrix, or a batch of them.

    `optimality` is the largest error in the diagonal and the fixed entries before they are
    restored, over the norm of the matrix that was projected.
    """

    x = Array("Symmetric, with the exact diagonal and above the floor, whatever the status.")
    distance = Number("‖X − C‖ in the weighted norm, between correlations.")


def _square(name: str, value: Any, call: Call) -> RealArray:
    """Read an option that has a value for each entry of the matrix."""
    return as_real(name, value, call.nan_policy, call.labels, SQUARE)


class Options(TypedDict, total=False):
    """The options of `nearest_correlation` and `nearest_covariance`."""

    weights: Annotated[ArrayLike | None, Option(None, vectors(*POINT))]
    entry_weights: Annotated[ArrayLike | None, Option(None, _square)]
    fixed: Annotated[ArrayLike | None, Option(None, _square)]
    min_eigenvalue: Annotated[Real, Option(0.0, number)]
    tol: Annotated[Real, Option(1e-12, number)]
    max_iter: Annotated[Integer | None, Option(None, count)]
    nan_policy: Annotated[Literal["raise", "propagate", "omit"], Option("raise", as_given)]


_OPTIONS = Keywords(Options)


@_OPTIONS.expand_signature
def nearest_correlation(
    C: ArrayLike, *, progress: bool = False, **options: Unpack[Options]
) -> CorrelationResult[Any]:
    """Find the nearest symmetric, semidefinite matrix of unit diagonal, by Newton's method.

    Args:
        C: Symmetric, of shape (..., n, n).
        weights: Positive w, for the norm ‖diag(w)^½ (X − C) diag(w)^½‖.
        entry_weights: H ≥ 0, for the objective ΣHᵢⱼ(X − C)ᵢⱼ². Where it is zero the entry is free.
        fixed: A boolean mask of entries off the diagonal to keep, each with its mirror.
        min_eigenvalue: A floor from 0 to 1. If positive, a Cholesky factorisation of x succeeds.
        tol: The most `optimality` that counts as converged.
        max_iter: The most Newton steps for one matrix; by default 200, or 1000 with entry weights.
        nan_policy: "propagate" skips items that hold NaN or masked values, and "omit" leaves such
            entries free.
        progress: Show a tqdm bar.

    >>> nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).x[0].round(4)
    array([1.    , 0.7607, 0.1573])
    """
    fields = correlation_fields("C", C, options, progress)
    return CorrelationResult._from_core(fields, "nearest_correlation")


@_OPTIONS.expand_signature
def nearest_covariance(
    S: ArrayLike, *, progress: bool = False, **options: Unpack[Options]
) -> CorrelationResult[Any]:
    """Repair the correlations of a covariance matrix, and keep its variances exactly.

    A variance of zero gets covariances of zero. The options are those of `nearest_correlation`, and
    apply to the correlations.

    >>> nearest_covariance([[4, 9], [9, 1]]).x.round(9)
    array([[4., 2.],
           [2., 1.]])
    """
    fields = correlation_fields("S", S, options, progress)
    return CorrelationResult._from_core(fields, "nearest_covariance")


def correlation_fields(name: str, given: ArrayLike, options: Any, progress: bool) -> Fields:
    """Solve, and return the fields of the result without a convergence warning.

    `name` is the argument's name: "S" for a covariance matrix, or "C" for a correlation matrix.
    """
    labels: Labels = {}
    policy = options.get("nan_policy", "raise")
    # A masked entry is allowed if its weight is zero. It is passed on as NaN for the core to check.
    mask_policy = policy if options.get("entry_weights") is None else "omit"
    matrix = as_real(name, given, mask_policy, labels, SQUARE)
    settings = _OPTIONS.read(options, labels)
    if "weights" in settings:
        _warn_of_square_weights(settings["weights"], matrix.shape)
    label = "nearest_covariance" if name == "S" else "nearest_correlation"
    return with_progress(progress, label, _core.nearest_correlation)(matrix, name == "S", settings)


def _warn_of_square_weights(weights: RealArray, shape: tuple[int, ...]) -> None:
    """Warn if `weights` is symmetric and shaped like C, which suggests `entry_weights`."""
    like_c = len(shape) == 2 and weights.shape == shape and shape[0] == shape[1] > 1
    if like_c and np.allclose(weights, weights.T, atol=0, equal_nan=True):
        warn_of_input(
            "weights is a symmetric matrix, but each row was taken as the weights of one item, "
            f"so the result is a batch of {shape[0]}; for one, pass a vector or entry_weights"
        )
