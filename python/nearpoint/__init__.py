"""Nearest feasible points, exactly, for one problem or a million at once."""

from ._core import __version__
from ._distance import DistanceResult, close_pairs, distance, intersects, signed_distance
from ._ellipsoid import Ellipsoid
from ._nnls import NNLS, NNLSResult, nnls
from ._result import ConvergenceWarning, Result, Status
from ._sphere import SphereResult, maximize_on_sphere, minimize_on_sphere, trust_region
from ._threads import get_num_threads, set_num_threads

__all__ = [
    "NNLS",
    "ConvergenceWarning",
    "DistanceResult",
    "Ellipsoid",
    "NNLSResult",
    "Result",
    "SphereResult",
    "Status",
    "__version__",
    "close_pairs",
    "distance",
    "get_num_threads",
    "intersects",
    "maximize_on_sphere",
    "minimize_on_sphere",
    "nnls",
    "set_num_threads",
    "signed_distance",
    "trust_region",
]
