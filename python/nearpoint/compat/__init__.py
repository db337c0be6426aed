"""Replacements for SciPy's `nnls`, and three methods for `scipy.optimize.minimize`.

`nnls` has the signature and the error messages of `scipy.optimize.nnls`. `lbfgs` (quasi-Newton
steps over a convex set), `spg` (spectral projected gradients) and `trust_region` (an unconstrained
Newton method) are passed to `minimize` as its `method`.
"""

from ._minimize import lbfgs, spg
from ._nnls import nnls
from ._trust_region import trust_region

__all__ = ["lbfgs", "nnls", "spg", "trust_region"]
