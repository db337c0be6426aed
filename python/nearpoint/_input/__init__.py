"""Converts users' arguments to arrays that the Rust core can read in place.

Other libraries' objects are recognised by their attributes, or through `sys.modules`. Those
libraries are never imported.

- `arrays` reads dense arrays, and what users' functions return.
- `foreign` extracts the numbers, masks and units from other libraries' arrays.
- `columns` does so for polars and pyarrow.
- `labels` puts arguments with pandas or xarray labels in a common order.
- `matrices` reads dense matrices, sparse matrices and operators.
- `scalars` reads single numbers.
- `options` declares and reads keyword options.
- `notices` warns of input that may have been misread.
"""

from .arrays import (
    FloatArray,
    NanPolicy,
    RealArray,
    as_real,
    as_returned,
    checked_product,
    frozen_copy,
)
from .foreign import is_sparse
from .labels import Labels, Role, labels_from_state, labels_state, reordering, take_along
from .matrices import (
    Matrix,
    MatrixLike,
    arguments_from_plain,
    as_matrix,
    diagonal_matrix,
    is_operator,
    plain_arguments,
    sparse_from_state,
    sparse_state,
)
from .notices import InputWarning, warn_of_input
from .scalars import as_count, as_float, as_integer, as_limit

__all__ = [
    "FloatArray",
    "InputWarning",
    "Labels",
    "Matrix",
    "MatrixLike",
    "NanPolicy",
    "RealArray",
    "Role",
    "arguments_from_plain",
    "as_count",
    "as_float",
    "as_integer",
    "as_limit",
    "as_matrix",
    "as_real",
    "as_returned",
    "checked_product",
    "diagonal_matrix",
    "frozen_copy",
    "is_operator",
    "is_sparse",
    "labels_from_state",
    "labels_state",
    "plain_arguments",
    "reordering",
    "sparse_from_state",
    "sparse_state",
    "take_along",
    "warn_of_input",
]
