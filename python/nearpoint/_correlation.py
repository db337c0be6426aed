"""The nearest correlation matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._convex import POINT, SQUARE
from ._input import (
    Labels,
    NanPolicy,
    RealArray,
    as_float,
    as_limit,
    as_real,
    warn_of_input,
)
from ._progress import watched
from ._result import Array, Either, Kind, Number, Result


class CorrelationResult(Result[Kind]):
    """The nearest correlation matrix, or a batch of them.

    `optimality` is the largest error in the diagonal and the fixed entries before they are
    restored, over the norm of the matrix that was projected.
    """

    x = Array("Symmetric, of unit diagonal and above the floor, whatever the status.")
    distance = Number("‖X − C‖ in the weighted norm.")


def nearest_correlation(
    C: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    min_eigenvalue: float = 0.0,
    tol: float = 1e-12,
    max_iter: int | None = None,
    nan_policy: NanPolicy = "raise",
    progress: bool = False,
) -> CorrelationResult[Either]:
    """Find the nearest symmetric, semidefinite matrix of unit diagonal, by Newton's method.

    Args:
        C: Symmetric, of shape (..., n, n).
        weights: Positive w, for the norm ‖diag(w)^½ (X − C) diag(w)^½‖.
        fixed: A boolean mask of entries off the diagonal to keep, each with its mirror.
        min_eigenvalue: A floor from 0 to 1. If positive, a Cholesky factorisation of x succeeds.
        tol: The most `optimality` that counts as converged.
        max_iter: The most Newton steps for one matrix; by default 200.
        nan_policy: "propagate" skips items that hold NaN or masked values.
        progress: Show a tqdm bar.

    >>> nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).x[0].round(4)
    array([1.    , 0.7607, 0.1573])
    """
    labels: Labels = {}
    C = as_real("C", C, nan_policy, labels, SQUARE)
    options: dict[str, Any] = {
        "min_eigenvalue": as_float("min_eigenvalue", min_eigenvalue),
        "tol": as_float("tol", tol),
        "nan_policy": nan_policy,
        **as_limit(max_iter),
    }
    if weights is not None:
        options["weights"] = _read_weights(weights, C.shape, nan_policy, labels)
    if fixed is not None:
        options["fixed"] = as_real("fixed", fixed, nan_policy, labels, SQUARE)
    fields = watched(progress, "nearest_correlation", _core.nearest_correlation)(C, options)
    return CorrelationResult._from_core(fields, "nearest_correlation")


def _read_weights(
    given: ArrayLike, shape: tuple[int, ...], nan_policy: str, labels: Labels
) -> RealArray:
    weights = as_real("weights", given, nan_policy, labels, POINT)
    like_c = len(shape) == 2 and weights.shape == shape and shape[0] == shape[1] > 1
    if like_c and np.allclose(weights, weights.T, atol=0, equal_nan=True):
        warn_of_input(
            "weights is a symmetric matrix, but each row was taken as the weights of one item, "
            f"so the result is a batch of {shape[0]}; for one result, pass a vector"
        )
    return weights
