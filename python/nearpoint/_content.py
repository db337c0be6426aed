"""The pickled state of an object as bytes that can be read back without running any code.

The bytes are one line of JSON, followed by the entries of the arrays that it mentions, in order.
Equal states give equal bytes.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._stored import Stored

# float32 is kept apart, since the core's checks allow for its rounding. Integers become float64.
_SINGLE, _DOUBLE = "<f4", "<f8"


def to_bytes(value: Stored) -> bytes:
    """Write the versioned state of `value`, without its labels or what a user's subclass adds."""
    entries = []

    def describe(part: Any) -> dict[str, Any]:
        if isinstance(part, Stored):
            state: dict[str, Any] = Stored.__getstate__(part) | {"labels": []}
            state.pop("attributes", None)
            return {"class": part._library_class().__name__, "state": state}
        dtype = _SINGLE if part.dtype == np.float32 else _DOUBLE
        entries.append(np.asarray(part, dtype).tobytes())
        return {"array": dtype, "shape": part.shape}

    header = json.dumps(value, default=describe)
    return b"".join([header.encode(), b"\n", *entries])


def from_bytes(data: bytes, classes: Mapping[str, type[Stored]]) -> Any:
    """Invert `to_bytes`. No objects are made but arrays and instances of `classes`."""
    header, _, entries = data.partition(b"\n")
    offset = 0

    def rebuild(part: dict[str, Any]) -> Any:
        nonlocal offset
        if "array" in part:
            dtype = _SINGLE if part["array"] == _SINGLE else _DOUBLE
            array = np.frombuffer(entries, dtype, math.prod(part["shape"]), offset)
            offset += array.nbytes
            return array.reshape(part["shape"]).copy()
        if "class" not in part:
            # JSON has no tuples, which the shape of a sparse matrix must be.
            return part | {"shape": tuple(part["shape"])} if "shape" in part else part
        if part["class"] not in classes:
            raise ValueError(f"{part['class']} is unknown; open it with a newer nearpoint")
        value = object.__new__(classes[part["class"]])
        value.__setstate__(part["state"] | {"attributes": {}})
        return value

    return json.loads(header, object_hook=rebuild)
