"""Rules that choose the regularisation parameter of each least-squares problem.

The ridge is the λ in min ‖Ax − b‖² + λ‖Lx‖² (Tikhonov regularisation), and `rnorm` is ‖Ax − b‖ at
the minimiser. These classes only hold a rule's argument. The Rust core searches for λ.
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from ._input import as_float, as_real, frozen_copy
from ._input.options import Call, per_item
from ._stored import State, Stored
from ._typing import ArrayLike, Real


class RidgeRule(Stored):
    """A value of `ridge` that chooses it. Where a rule has no answer, the status is STALLED."""

    # The arguments that may have a value for each item, with the roles of that value's axes.
    _item_axes: ClassVar[dict[str, tuple[str, ...]]] = {}

    _arguments: State

    def __init__(self) -> None:
        self.__dict__["_arguments"] = {}

    def _for_core(self, call: Call) -> dict[str, Any]:
        """Return {name of the rule: its argument}, with None if it has no argument."""
        given = (per_item(name, value, call) for name, value in self._arguments.items())
        return {self._library_class().__name__: next(given, None)}

    def _state(self) -> State:
        return {
            k: v if type(v) is float else as_real(k, v, "omit") for k, v in self._arguments.items()
        }

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._arguments.values()))})"


class Chi2(RidgeRule):
    """The ridge at which rnorm² is `factor` times that of the fit with no ridge.

    >>> round(nnls([[1], [1]], [1, 3], ridge=Chi2(2)).ridge, 5)
    2.0
    """

    def __init__(self, factor: Real = 1.02) -> None:
        factor = as_float("factor", factor)
        if not 1 <= factor < np.inf:
            raise ValueError(f"factor must be finite and at least 1, but is {factor}")
        self.__dict__["_arguments"] = {"factor": factor}

    @property
    def factor(self) -> float:
        """The factor on rnorm²."""
        return float(self._arguments["factor"])


class Discrepancy(RidgeRule):
    """The ridge at which `rnorm` is reached; 0 if even the plain fit is above it.

    `rnorm` is one value or one for each item. For m rows with noise σ, take σ√m.
    """

    _item_axes: ClassVar = {"rnorm": ()}

    def __init__(self, rnorm: ArrayLike) -> None:
        if np.isscalar(rnorm):
            rnorm = as_float("rnorm", rnorm)
            if not 0 <= rnorm < np.inf:
                raise ValueError(f"rnorm must be finite and not negative, but is {rnorm}")
        elif isinstance(rnorm, np.ndarray):
            rnorm = frozen_copy(rnorm)
        self.__dict__["_arguments"] = {"rnorm": rnorm}

    @property
    def rnorm(self) -> Any:
        """The residual norm to reach."""
        return self._arguments["rnorm"]


class LCurve(RidgeRule):
    """The corner of the curve (log ‖Ax − b‖, log ‖Lx‖), where its slope first rises to −1."""


class GCV(RidgeRule):
    """The least generalised cross-validation score, rnorm²/(m − degrees of freedom)²."""
