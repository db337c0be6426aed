"""Stand-ins for SciPy: `nnls`, and `spg` and `trust_region` as methods of its `minimize`."""

from ._nnls import nnls
from ._spg import spg
from ._trust_region import trust_region

__all__ = ["nnls", "spg", "trust_region"]
