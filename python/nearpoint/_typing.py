"""The types of arguments, and the names from `typing` that not every supported Python has.

Other libraries are not imported for their types, so their arrays are described by protocols.
"""

import collections
import typing
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Protocol, SupportsFloat, SupportsIndex, TypeAlias

import numpy as np
import numpy.typing

__all__ = [
    "ArrayLike",
    "Integer",
    "ManyVectors",
    "OneMatrix",
    "OneVector",
    "Real",
    "Self",
    "UnknownShape",
    "Unpack",
]

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack
else:
    # Before Python 3.11, both `Self` and `Unpack[...]` evaluate to `Any`.
    Self = getattr(typing, "Self", Any)
    Unpack = getattr(typing, "Unpack", collections.defaultdict(lambda: Any))

# Unlike `float` and `int`, these include NumPy's scalars.
Real: TypeAlias = SupportsFloat
Integer: TypeAlias = SupportsIndex


class _Sparse(Protocol):
    def toarray(self) -> Any: ...


# NumPy's own `ArrayLike` leaves out sparse matrices, fractions, decimals, and lists of mixed types.
ArrayLike: TypeAlias = numpy.typing.ArrayLike | _Sparse | SupportsFloat | Sequence[Any]

# The types from which a type checker can tell that a call is one problem, or a batch of them.
OneVector: TypeAlias = Sequence[float] | np.ndarray[tuple[int], np.dtype[Any]]
OneMatrix: TypeAlias = Sequence[OneVector] | np.ndarray[tuple[int, int], np.dtype[Any]]
ManyVectors: TypeAlias = (
    OneMatrix
    | np.ndarray[tuple[int, int, int], np.dtype[Any]]
    | np.ndarray[tuple[int, int, int, int], np.dtype[Any]]
)
# Most arrays have the shape `tuple[Any, ...]`, which matches each of the types above. Only they
# match this one too, so an overload that takes it must come before those that take the others.
UnknownShape: TypeAlias = np.ndarray[tuple[NoReturn], np.dtype[Any]]
