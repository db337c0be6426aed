"""The two passes of a layer on a batch in which some items may be invalid.

An invalid item gets NaN, and the others get what they would get without it. Which values are valid
is left to the solvers: a part of the batch that one refuses is halved until the fault is found.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._input import FloatArray, RealArray, warn_of_input
from .layer import Layer, read_real
from .solvers import Shape


class _Selection:
    """Some items of a batch, by their row-major `numbers`, laid out as a batch of their own.

    That has one axis, unless the layer's set has parameters for each item. Those cannot be
    selected, so the trailing axes along which they vary are kept, and are padded with NaN.
    """

    def __init__(self, layer: Layer, batch: Shape, numbers: NDArray[np.intp]) -> None:
        kept = batch[len(batch) - len(layer.set_layout()[0]) :]
        row, within = np.divmod(numbers, math.prod(kept))
        rows, row = np.unique(row, return_inverse=True)
        self._shape = (len(rows), *kept)
        self._places = np.unravel_index(row * math.prod(kept) + within, self._shape)
        self._index = np.unravel_index(numbers, batch)

    def is_shared(self, array: RealArray) -> bool:
        """Whether an array has one value for all items, which `take` therefore does not repeat."""
        return len(self._shape) == 1 and math.prod(array.shape[: len(self._index)]) == 1

    def _index_in(self, array: RealArray) -> tuple[NDArray[np.intp], ...]:
        """Return the index of the items in an array that broadcasts with the whole batch."""
        return tuple(index % n for index, n in zip(self._index, array.shape, strict=False))

    def take(self, array: RealArray) -> RealArray:
        """Lay out an array of the whole batch for the selected items."""
        core = array.shape[len(self._index) :]
        if self.is_shared(array):
            return array.reshape(1, *core)
        taken = np.full((*self._shape, *core), np.nan, np.result_type(array, np.float32))
        taken[self._places] = array[self._index_in(array)]
        return taken

    def add(self, whole: FloatArray, part: FloatArray) -> None:
        """Apply the transpose of `take` to `part`, and add that to `whole`."""
        if self.is_shared(whole):
            whole += part.reshape(whole.shape)
        else:
            np.add.at(whole, self._index_in(whole), part[self._places])

    def put(self, whole: FloatArray, part: FloatArray) -> None:
        """Store the selected items' results in an array that has the whole batch shape."""
        whole[self._index] = part[self._places]


def _unless_refused(layer: Layer, arrays: Sequence[RealArray]) -> FloatArray | None:
    """Return the state, with NaN for items that hold NaN, or None if any other value is invalid."""
    try:
        return layer.solve(arrays, "propagate")
    except ValueError:
        return None


def _shares_a_fault(layer: Layer, arrays: Sequence[RealArray], batch: Shape) -> bool:
    """Whether an item is refused even if NaN replaces every argument that not all items share."""
    first = _Selection(layer, batch, np.arange(1))
    probe = [first.take(array) * (1 if first.is_shared(array) else np.nan) for array in arrays]
    return _unless_refused(layer, probe) is None


def solve_valid(layer: Layer, arrays: Sequence[Any]) -> FloatArray:
    """Return the state, with NaN and an `InputWarning` where `layer.solve` would raise."""
    try:
        return layer.solve(arrays)
    except ValueError as error:
        warn_of_input(f"{error}; inside a transformation that gives NaN for the items at fault")
    given = [read_real(*pair) for pair in zip(layer.names, arrays, strict=True)]
    if (state := _unless_refused(layer, given)) is not None:
        return state

    shapes = [array.shape for array in given]
    batch, _ = layer.batch_and_core_shapes(shapes)
    state = np.full(layer.state_shape(shapes), np.nan)
    numbers = np.arange(math.prod(batch))
    if len(numbers) <= 1 or _shares_a_fault(layer, given, batch):
        return state
    pending = np.array_split(numbers, 2)
    while pending:
        selection = _Selection(layer, batch, numbers := pending.pop())
        found = _unless_refused(layer, [selection.take(array) for array in given])
        if found is not None:
            selection.put(state, found)
        elif len(numbers) > 1:
            pending += np.array_split(numbers, 2)
    return state


def pull_back_valid(
    layer: Layer, arrays: Sequence[Any], state: Any, gradient: Any, wanted: Sequence[int]
) -> list[FloatArray]:
    """Return what `layer.pull_back` does, for a state in which invalid items are NaN.

    Such an item makes the gradients of its arguments NaN, unless its own `gradient` is zero. A loss
    that leaves it out therefore has a finite gradient, also in the arguments that it shares.
    """
    state, gradient = read_real("x", state), read_real("gradient", gradient)
    if state.size and not np.isnan(state).any():
        return layer.pull_back(arrays, state, gradient, wanted)

    given = [read_real(*pair) for pair in zip(layer.names, arrays, strict=True)]
    batch, _ = layer.batch_and_core_shapes([array.shape for array in given])
    found = [np.zeros(given[k].shape) for k in wanted]
    if not state.size:
        return found
    core = tuple(range(len(batch), state.ndim))
    is_invalid = np.isnan(state).any(axis=core)
    if not is_invalid.all():
        valid = _Selection(layer, batch, np.flatnonzero(~is_invalid))
        taken = [valid.take(array) for array in given]
        parts = layer.pull_back(taken, valid.take(state), valid.take(gradient), wanted)
        for whole, part in zip(found, parts, strict=True):
            valid.add(whole, part)
    spoils = is_invalid & (gradient != 0).any(axis=core)
    for whole in found:
        shared = tuple(axis for axis in range(len(batch)) if whole.shape[axis] == 1)
        whole[np.any(spoils, axis=shared, keepdims=True)] = np.nan
    return found
