"""Nearest feasible points, exactly, for one problem or a million at once."""

from ._core import __version__
from ._nnls import NNLS, NNLSResult, nnls
from ._result import ConvergenceWarning, Result, Status
from ._sphere import SphereResult, maximize_on_sphere, minimize_on_sphere, trust_region
from ._threads import get_num_threads, set_num_threads

__all__ = [
    "NNLS",
    "ConvergenceWarning",
    "NNLSResult",
    "Result",
    "SphereResult",
    "Status",
    "maximize_on_sphere",
    "minimize_on_sphere",
    "trust_region",
    "__version__",
    "get_num_threads",
    "nnls",
    "set_num_threads",
]
