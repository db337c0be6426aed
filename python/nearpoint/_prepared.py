"""A matrix A that is checked and prepared once, to minimise ‖Ax − b‖ over x ≥ 0 for many b."""

from __future__ import annotations

from functools import partial
from typing import Any, get_args

import numpy as np

from . import _core
from ._convex import ConvexSet
from ._input import Labels, Matrix, MatrixLike, as_matrix, frozen_copy, is_operator
from ._nnls import NNLSResult, read_b, shape_of, unknowns
from ._nnls_options import MATRIX, OPTIONS, Method, Options
from ._progress import with_progress
from ._rules import RidgeRule
from ._stored import Labelled, Stored
from ._typing import ArrayLike, Unpack


def _stored_option(name: str, value: Any) -> Any:
    """Check an option as far as is possible without b, and return an immutable copy of it."""
    if not isinstance(value, np.ndarray | float):
        return value
    least = np.min(value, initial=0)
    if not least >= 0 and name != "smoothing":
        raise ValueError(f"{name} must not be negative or NaN, but has {least}")
    return frozen_copy(np.asarray(value)) if np.ndim(value) else float(value)


class NNLS(Labelled):
    """A matrix checked and prepared once, for any number of solves.

    The arguments are those of `nnls`. A stack or an operator is kept, and prepared by each solve.

    >>> NNLS([[1, 1], [0, 1]]).solve([[1, 2], [3, 1]]).x
    array([[0. , 1.5],
           [2. , 1. ]])
    """

    # The constructor's options that differ from their defaults, already converted for the core.
    _settings: dict[str, Any]
    _shape: tuple[int, ...]
    _matrix: Matrix
    # None for a stack of matrices or an operator, which each solve prepares anew.
    _prepared: _core.Nnls | None

    def __init__(
        self,
        A: MatrixLike,
        *,
        weights: ArrayLike | None = None,
        total: ArrayLike | None = None,
        ridge: ArrayLike | RidgeRule = 0.0,
        smoothing: MatrixLike | None = None,
        l1: ArrayLike = 0.0,
        subject_to: ConvexSet | None = None,
        method: Method = "auto",
    ) -> None:
        if method not in get_args(Method):
            raise ValueError(f"method must be one of {get_args(Method)}, but is {method!r}")
        labels: Labels = {}
        matrix = as_matrix("A", A, "raise", labels, MATRIX)
        given = {
            "weights": weights,
            "total": total,
            "ridge": ridge,
            "smoothing": smoothing,
            "l1": l1,
            "subject_to": subject_to,
            "method": method,
        }
        settings = {
            k: _stored_option(k, v)
            for k, v in OPTIONS.read(given, labels, unknowns(matrix)).items()
        }
        objects = {k: v for k, v in given.items() if isinstance(v, Stored)}
        if isinstance(matrix, np.ndarray):
            matrix = frozen_copy(matrix)
        shape = shape_of(matrix)
        can_prepare = len(shape) <= 2 and not is_operator(A)
        self.__dict__.update(
            _arguments={"A": A if is_operator(A) else matrix, **given, **settings, **objects},
            _settings=settings,
            _labels=labels,
            _shape=shape,
            _matrix=matrix,
            _prepared=_core.Nnls(matrix) if can_prepare else None,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of A."""
        return self._shape

    @OPTIONS.expand_signature
    def solve(self, b: ArrayLike, **options: Unpack[Options]) -> NNLSResult[Any]:
        """Solve as `nnls` does. An option given here overrides the constructor's."""
        progress = options.pop("progress", False)
        labels = dict(self._labels)
        if options.get("index") is not None:
            # The first axis of A then lists the matrices to choose from, and is no batch axis.
            labels.pop(-1, None)
        b = read_b(b, self._settings | options, labels)
        settings = self._settings
        if options:
            settings = {k: v for k, v in settings.items() if k not in options}
            settings |= OPTIONS.read(options, labels, unknowns(self._matrix))
        solve = self._prepared.solve if self._prepared else partial(_core.nnls, self._matrix)
        fields = with_progress(progress, "nnls", solve)(b, settings)
        return NNLSResult._from_core(fields, "NNLS.solve")

    def __repr__(self) -> str:
        own = self._arguments
        options = f"total={own['total']}, ridge={own['ridge']}, method={own['method']!r}"
        return f"NNLS(shape={self.shape}, {options})"
