"""Solves one chunk of a labelled batch. This is the task that dask runs, on plain NumPy arrays."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._input.options import Call
from .._nnls_options import OPTIONS
from .._result import Fields, warn_if_not_converged


class Solver(NamedTuple):
    """A public function of the library, as `nearpoint.xarray` calls it."""

    name: str
    # Takes A, b and the other arguments by name, and returns the fields without a warning.
    solve: Callable[..., Fields]
    # The fields to keep, "status" among them, with the roles of their axes for one item.
    fields: dict[str, tuple[str, ...]]


class Argument(NamedTuple):
    """Says which argument of the solver an array is."""

    name: str
    # The name of the array within the argument, if that is an object such as a ridge rule.
    part: str | None
    # How many axes of one item the array lacks, because it is constant along them.
    missing_axes: int


@dataclass(frozen=True)
class ChunkSolver:
    """A solver, with the arguments that all chunks share."""

    solver: Solver
    # For an argument that comes in parts, this holds the class that puts them together.
    shared: dict[str, Any]
    arguments: tuple[Argument, ...]
    # The place of the dimension of length m in the whole of b. In a chunk it is the last.
    row_axis: int
    is_lazy: bool

    @property
    def __name__(self) -> str:
        """The name of the tasks in dask's graph and dashboard."""
        return self.solver.name

    def __call__(self, b: Any, A: Any, *others: Any) -> tuple[Any, ...]:
        """Return the fields for one chunk.

        `others` holds the arrays of `arguments`, and then, for each batch dimension, the positions
        of the chunk's items in the whole of b.
        """
        options = self._options(others)
        try:
            if options.get("index") is not None:
                A, options["index"] = _one_stack(A, options)
            fields = self.solver.solve(A, b, **options)
        except ValueError as error:
            positions = others[len(self.arguments) :]
            raise ValueError(self._with_global_index(str(error), positions)) from None
        caller = f"{self.solver.name}, within one chunk," if self.is_lazy else self.solver.name
        warn_if_not_converged(caller, fields["status"], stacklevel=2)
        fields["status"] = np.asarray(fields["status"], np.uint8)
        return tuple(np.asarray(fields[name]) for name in self.solver.fields)

    def _options(self, arrays: tuple[Any, ...]) -> dict[str, Any]:
        """Return the arguments of the solver other than A and b."""
        options = dict(self.shared)
        parts: dict[str, dict[str, Any]] = {}
        for (name, part, missing_axes), array in zip(self.arguments, arrays, strict=False):
            array = np.asanyarray(array)[(..., *[None] * missing_axes)]
            if part is None:
                options[name] = array
            else:
                parts.setdefault(name, {})[part] = array
        return options | {name: options[name](**given) for name, given in parts.items()}

    def _with_global_index(self, message: str, positions: tuple[Any, ...]) -> str:
        """Rewrite an index "b[…]" in an error message from one into the chunk to one into b."""
        found = re.search(r"\bb\[([\d, ]+)\]", message)
        if found is None:
            if not (self.is_lazy and "[" in message):
                return message
            first = [int(position.flat[0]) for position in positions]
            return f"{message} (within the chunk whose first item is {first}, with the rows last)"
        *within, row = map(int, found[1].split(","))
        index = [int(position.flat[k]) for position, k in zip(positions, within, strict=False)]
        index.insert(self.row_axis, row)
        return message.replace(found[0], f"b{index}")


def _one_stack(A: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """Merge stacks (..., k, m, n) into the single one that the solver takes, and renumber `index`.

    Matrix i of stack s becomes matrix s·k + i.
    """
    *batch, k, m, n = A.shape
    stacks = math.prod(batch)
    if stacks == 1:
        return A.reshape(k, m, n), options["index"]
    policy = options.get("nan_policy", "raise")
    index = OPTIONS.options["index"].read("index", options["index"], Call(policy, {}, -1, n))
    # The solver cannot check this, since such an index would choose from a neighbouring stack.
    is_invalid = (index < 0) | (index >= k) | (index > np.floor(index))
    if is_invalid.any():
        raise ValueError(
            f"index must hold integers from 0 to {k - 1}, but holds {index[is_invalid][0]}"
        )
    offsets = k * np.arange(stacks).reshape(batch)
    # NumPy would make floats of a sum of signed and unsigned 64-bit integers.
    index = index.astype(np.intp) if index.dtype.kind == "u" else index
    return A.reshape(stacks * k, m, n), offsets + index
