"""Nearest feasible points, exactly, for one problem or a million at once."""

from ._core import __version__
from ._nnls import NNLS, NNLSResult, nnls
from ._result import ConvergenceWarning, Result, Status
from ._threads import get_num_threads, set_num_threads

__all__ = [
    "NNLS",
    "ConvergenceWarning",
    "NNLSResult",
    "Result",
    "Status",
    "__version__",
    "get_num_threads",
    "nnls",
    "set_num_threads",
]
