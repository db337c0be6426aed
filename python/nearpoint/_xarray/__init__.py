"""Applies a least-squares solver along a named dimension, for `nearpoint.xarray`.

- `layout` gives every array argument named dimensions, in the order of the labels of b.
- `apply` splits the arguments into those that are chunked with b and those that are shared.
- `chunk` solves one chunk, on plain NumPy arrays.

Nothing here lists the options. Each `Option` says by its `item_axes` how it is split, and a new
function needs only a `Solver`.
"""

from .apply import solve_along
from .chunk import Solver
from .layout import Layout

__all__ = ["Layout", "Solver", "solve_along"]
