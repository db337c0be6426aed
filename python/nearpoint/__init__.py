"""Nearest feasible points, exactly, for one problem or a million at once.

- `nnls`, `bvls`, `nnls_gram` and `NNLS` minimise ‖Ax − b‖ over x ≥ 0, or between bounds.
- `trust_region`, `minimize_on_sphere` and `maximize_on_sphere` optimise ½xᵀAx + bᵀx on a ball or a
  sphere.
- `distance`, `signed_distance`, `intersects` and `close_pairs` measure between ellipsoids.
- A `ConvexSet` projects points onto itself, and `dykstra` projects onto an intersection.
- `nearest_correlation` and `nearest_covariance` repair an indefinite matrix.
- `minimize` and `least_squares` minimise a smooth function over a convex set.

Leading axes of the arguments broadcast to a *batch* of independent problems, each of which is an
*item*. The numerical work is done by *the core*, a Rust library, through the module `_core`.

The submodules `compat` (SciPy's interfaces), `jax`, `torch`, `xarray` and `plot` are imported
separately.
"""

from ._convex import ConvexSet, Intersection
from ._core import __version__
from ._correlation import CorrelationResult, nearest_correlation, nearest_covariance
from ._distance import DistanceResult, close_pairs, distance, intersects, signed_distance
from ._dykstra import DykstraResult, dykstra
from ._ellipsoid import Ellipsoid
from ._input import InputWarning
from ._nnls import GramResult, NNLSResult, bvls, nnls, nnls_gram
from ._objective import Iteration
from ._prepared import NNLS
from ._public import _unpickle as _unpickle
from ._result import ConvergenceWarning, Result, Status
from ._rules import GCV, Chi2, Discrepancy, LCurve
from ._sets import (
    PSD,
    Affine,
    Ball,
    Box,
    Cone,
    CustomSet,
    DiagonallyDominant,
    Halfspace,
    Hyperplane,
    L1Ball,
    Monotone,
    NuclearBall,
    Polyhedron,
    SecondOrderCone,
    Simplex,
    Symmetric,
    Transport,
    UnitDiagonal,
)
from ._spg import MinimizeResult, least_squares, minimize
from ._sphere import SphereResult, maximize_on_sphere, minimize_on_sphere, trust_region
from ._threads import get_num_threads, instruction_set, set_num_threads

__all__ = [
    "GCV",
    "NNLS",
    "PSD",
    "Affine",
    "Ball",
    "Box",
    "Chi2",
    "Cone",
    "ConvergenceWarning",
    "ConvexSet",
    "CorrelationResult",
    "CustomSet",
    "DiagonallyDominant",
    "Discrepancy",
    "DistanceResult",
    "DykstraResult",
    "Ellipsoid",
    "GramResult",
    "Halfspace",
    "Hyperplane",
    "InputWarning",
    "Intersection",
    "Iteration",
    "L1Ball",
    "LCurve",
    "MinimizeResult",
    "Monotone",
    "NNLSResult",
    "NuclearBall",
    "Polyhedron",
    "Result",
    "SecondOrderCone",
    "Simplex",
    "SphereResult",
    "Status",
    "Symmetric",
    "Transport",
    "UnitDiagonal",
    "__version__",
    "bvls",
    "close_pairs",
    "distance",
    "dykstra",
    "get_num_threads",
    "instruction_set",
    "intersects",
    "least_squares",
    "maximize_on_sphere",
    "minimize",
    "minimize_on_sphere",
    "nearest_correlation",
    "nearest_covariance",
    "nnls",
    "nnls_gram",
    "set_num_threads",
    "signed_distance",
    "trust_region",
]
