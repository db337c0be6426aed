"""A set as an array of bytes, which a compiled or exported program can hold as a constant.

The array is the set's digest followed by its content. While a set with that digest is alive, it is
found by the digest alone. Otherwise, as in another process, it is rebuilt from the content.
"""

import hashlib
import weakref
from collections import deque

import numpy as np
from numpy.typing import NDArray

from .._content import from_bytes, to_bytes
from .._convex import ConvexSet
from .._sets import CustomSet

_DIGEST_BYTES = hashlib.sha256().digest_size
_ALIVE: weakref.WeakValueDictionary[str, ConvexSet] = weakref.WeakValueDictionary()
# Keeps the sets that were rebuilt last alive, so that a loaded program builds each only once.
_REBUILT: deque[ConvexSet] = deque(maxlen=64)


def can_be_rebuilt(region: ConvexSet) -> bool:
    """Whether the content says all about the projection, which a subclass may have overridden."""
    return type(region).project is ConvexSet.project


def carry(region: ConvexSet) -> NDArray[np.uint8]:
    """Return the array that stands for a set. It is made once, and kept with the set."""
    _ALIVE[region._digest] = region
    if "_carried" not in vars(region):
        content = to_bytes(region) if can_be_rebuilt(region) else b""
        data = bytearray.fromhex(region._digest) + content
        vars(region)["_carried"] = np.frombuffer(data, np.uint8)
    carried: NDArray[np.uint8] = vars(region)["_carried"]
    return carried


def set_of(carried: NDArray[np.uint8]) -> ConvexSet:
    """Invert `carry`."""
    digest = carried[:_DIGEST_BYTES].tobytes().hex()
    region = _ALIVE.get(digest)
    if region is None:
        content = carried[_DIGEST_BYTES:].tobytes()
        if hashlib.sha256(content).hexdigest() != digest:
            raise ValueError(
                "this program's set is damaged, or was of a class that overrides `project` and no "
                "longer exists; trace the program again, with a built-in set"
            )
        kinds = {kind._library_class() for kind in ConvexSet.__subclasses__()}
        built_in = {kind.__name__: kind for kind in kinds - {ConvexSet, CustomSet}}
        region = _ALIVE[digest] = from_bytes(content, built_in)
        _REBUILT.append(region)
    return region
