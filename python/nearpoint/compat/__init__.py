"""Replacements for SciPy's `nnls`, and two methods for `scipy.optimize.minimize`.

`nnls` has the signature and the error messages of `scipy.optimize.nnls`. `spg` (spectral projected
gradients over a convex set) and `trust_region` (an unconstrained Newton method) are passed to
`minimize` as its `method`.
"""

from ._nnls import nnls
from ._spg import spg
from ._trust_region import trust_region

__all__ = ["nnls", "spg", "trust_region"]
