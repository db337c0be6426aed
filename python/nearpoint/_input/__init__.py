"""The one place that reads input: from arrays as people have them to what the core reads in place.

Other libraries are recognised by what their objects offer, and are never imported.
"""

from .arrays import (
    FloatArray,
    ManyVectors,
    NanPolicy,
    OneMatrix,
    OneVector,
    RealArray,
    as_real,
    as_returned,
    checked,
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
    "ManyVectors",
    "Matrix",
    "MatrixLike",
    "NanPolicy",
    "OneMatrix",
    "OneVector",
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
    "checked",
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
