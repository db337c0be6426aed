"""Keeping the labelled axes of a call's arguments in one order.

Each axis of an argument has a role: a word for the axes of one item, such as "rows", and for batch
axes their position from the last, −1. The first argument with labels in a role sets their order.
"""

import datetime
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .foreign import is_bare_sequence, is_instance
from .notices import warn_of_input

Role: TypeAlias = str | int
Order: TypeAlias = NDArray[np.intp]


class Axis(NamedTuple):
    """The labels along one axis."""

    owner: str
    dimension: Hashable
    # Each list of labels with its name, the index first. An xarray axis may have several.
    lists: tuple[tuple[Hashable, Any], ...]

    def taken(self, order: Order) -> "Axis":
        return self._replace(lists=tuple((name, values[order]) for name, values in self.lists))


Labels: TypeAlias = dict[Role, Axis]


def axes_of(name: str, value: Any) -> dict[int, Axis]:
    """The labelled axes of an argument, by their position from the last, −1."""
    if is_instance(value, "pandas", "DataFrame", "Series"):
        indexes = enumerate(value.axes, -value.ndim)
        return {position: Axis(name, None, ((None, index),)) for position, index in indexes}
    if is_instance(value, "xarray", "DataArray"):
        dimensions = enumerate(value.dims, -value.ndim)
        return {position: xarray_axis(name, value, dim) for position, dim in dimensions}
    if is_instance(value, "polars", "DataFrame"):
        return {-1: Axis(name, None, ((None, np.array(value.columns, object)),))}
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return {-1: Axis(name, None, ((None, np.array(value.column_names, object)),))}
    return {}


def xarray_axis(name: str, array: Any, dim: Hashable) -> Axis:
    along = [key for key, coordinate in array.coords.items() if coordinate.dims == (dim,)]
    along.sort(key=lambda key: key != dim)
    return Axis(name, dim, tuple((key, _values_of(array.coords[key])) for key in along))


def _values_of(coordinate: Any) -> Any:
    """Asking times with a zone for their `values` would warn."""
    return coordinate.values if isinstance(coordinate.dtype, np.dtype) else coordinate.to_index()


def holds_labelled_entries(value: object) -> bool:
    if not isinstance(value, list | tuple) or is_bare_sequence(value):
        return False
    return any(axes_of("", entry) or holds_labelled_entries(entry) for entry in value)


def roles_of(ndim: int, core: tuple[str, ...], axis: int) -> list[Role]:
    """The role of each axis of an array whose items end at `axis`."""
    core = core[max(len(core) - ndim, 0) :]
    roles: list[Role] = [*range(len(core) - ndim, 0)]
    # An axis that is out of range, or no integer, is refused later by name.
    end = int(axis) % ndim + 1 if axis in range(-ndim, ndim) else ndim
    start = max(end - len(core), 0)
    return [*roles[:start], *core, *roles[start:]]


def align(
    array: NDArray[Any], axes: dict[int, Axis], roles: list[Role], labels: Labels
) -> NDArray[Any]:
    """Put `array` in the order of `labels`, which learns the array's own."""
    for position in sorted(axes):
        own = axes[position]
        role = roles[position]
        _check_dimension(own, role, {other: labels[other] for other in roles if other in labels})
        if role not in labels and all(isinstance(each, int) for each in roles):
            _check_batch_labels(own, labels)
        known = labels.setdefault(role, own)
        if known is own:
            continue
        order = reordering(own, known)
        if order is not None:
            array = np.take(array, order, position)
            own = own.taken(order)
        labels[role] = _merged(known, own)
    return array


def take_along(array: NDArray[Any], core: tuple[str, ...], orders: dict[Role, Order]) -> Any:
    """Reorder each axis whose role is in `orders`, unless it only broadcasts."""
    for position, role in enumerate(roles_of(array.ndim, core, -1)):
        if role in orders and array.shape[position] == len(orders[role]):
            array = np.take(array, orders[role], position)
    return array


def _merged(known: Axis, own: Axis) -> Axis:
    lengths = [len(values) for _, values in (*known.lists, *own.lists)]
    lists = tuple(each for each in (*known.lists, *own.lists) if len(each[1]) == max(lengths))
    return known._replace(lists=lists)


def _check_dimension(own: Axis, role: Role, known: Labels) -> None:
    """A named dimension that another argument has in another role was probably not transposed."""
    if own.dimension is None or str(own.dimension).startswith("dim_"):
        return
    if role in known and known[role].dimension == own.dimension:
        return
    for other_role, other in known.items():
        if other_role != role and other.dimension == own.dimension:
            warn_of_input(
                f"{own.owner} and {other.owner} have the dimension {own.dimension!r} in different "
                "places, but are matched by position; transpose one of them"
            )


def _check_batch_labels(own: Axis, known: Labels) -> None:
    """Numbers for each item that bear the labels of the rows or columns were meant for those."""
    for role, other in known.items():
        pairs = (pair for group in _pairs(own, other) for pair in group)
        if isinstance(role, str) and any(_have_the_same_names(*pair) for pair in pairs):
            warn_of_input(
                f"{own.owner} has the labels of the {role} of {other.owner}, but is read as one "
                "value for each item of a batch"
            )
            return


def _have_the_same_names(first: NDArray[Any], second: NDArray[Any]) -> bool:
    return len(first) > 1 and not _counts_up(first) and set(_keys(first)) == set(_keys(second))


def reordering(own: Axis, known: Axis) -> Order | None:
    """Where each of the `known` labels is in `own`; None if positions stand, perhaps with doubt."""
    verdicts = next(filter(None, (_verdicts(pairs) for pairs in _pairs(own, known))), [])
    orders = [verdict for verdict in verdicts if isinstance(verdict, np.ndarray)]
    doubts = [verdict for verdict in verdicts if isinstance(verdict, str)]
    if orders:
        if all(np.array_equal(order, orders[0]) for order in orders):
            return None if (np.diff(orders[0]) == 1).all() else orders[0]
        doubts = ["have coordinates that disagree about the order"]
    if doubts:
        owners = f"{own.owner} and {known.owner}"
        if own.owner == known.owner:
            owners = f"the axes of {own.owner}"
        warn_of_input(f"{owners} {doubts[0]}, and are matched by position")
    return None


def _pairs(own: Axis, known: Axis) -> Iterator[list[tuple[Any, Any]]]:
    """The lists to compare, best witnesses first: the indexes, lists of one name, and the rest.

    Integers under different names are too alike to be told from coincidence.
    """
    pairs = [
        (first, second, np.asarray(ours), np.asarray(theirs))
        for first, ours in own.lists
        for second, theirs in known.lists
        if len(ours) == len(theirs)
    ]
    indexes = [p for p in pairs if p[0] == own.dimension and p[1] == known.dimension]
    namesakes = [p for p in pairs if p[0] == p[1]]
    others = [p for p in pairs if None in p[:2] or p[2].dtype.kind not in "iu"]
    for group in indexes, namesakes, others:
        yield [_comparable(ours, theirs) for _, _, ours, theirs in group]


def _verdicts(pairs: list[tuple[Any, Any]]) -> list[Order | str]:
    compared = (_compare(*pair) for pair in pairs if not all(map(_counts_up, pair)))
    return [verdict for verdict in compared if verdict is not None]


def _counts_up(values: NDArray[Any]) -> bool:
    """Whether these are the integers that stand in for labels by default."""
    return values.dtype.kind in "iu" and np.array_equal(values, np.arange(len(values)))


def _comparable(first: NDArray[Any], second: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Wavelengths are compared in the lesser precision, and times in one unit."""
    first = _as_times(first)
    second = _as_times(second)
    if first.dtype.kind != second.dtype.kind or first.dtype.kind not in "fMm":
        return first, second
    common = np.promote_types(first.dtype, second.dtype)
    if common.kind == "f":
        common = min(first.dtype, second.dtype, key=lambda dtype: dtype.itemsize)
    return first.astype(common), second.astype(common)


def _as_times(values: NDArray[Any]) -> NDArray[Any]:
    """Dates of any type as NumPy's, in UTC if they have a zone. Other labels stay as they are."""
    if values.dtype.kind != "O" or not all(isinstance(value, datetime.date) for value in values):
        return values
    return np.array([_as_time(value) for value in values])


def _as_time(value: Any) -> np.datetime64:
    if hasattr(value, "to_datetime64"):
        return np.datetime64(value.to_datetime64())
    if getattr(value, "tzinfo", None):
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value)


def _keys(values: NDArray[Any]) -> list[Hashable]:
    """Missing labels become None, which unlike NaN is equal to itself."""
    return [key if (key == key) is True else _key_of_odd(key) for key in values.tolist()]


def _key_of_odd(key: Any) -> Any:
    equal = key == key
    return key if isinstance(equal, np.bool_) and equal else None


def _compare(own: NDArray[Any], known: NDArray[Any]) -> Order | str | None:
    """The order that makes `own` into `known`, a reason for doubt, or None if neither."""
    if own.dtype.kind in "iufM" and own.dtype == known.dtype and np.array_equal(own, known):
        return np.arange(len(own)) if len(np.unique(own)) == len(own) else None
    own_keys = _keys(own)
    known_keys = _keys(known)
    places = {key: place for place, key in enumerate(own_keys)}
    unique = len(places) == len(own_keys)
    if own_keys == known_keys:
        return np.arange(len(own)) if unique else None
    if places.keys() != set(known_keys):
        return None if places.keys().isdisjoint(known_keys) else "share only some of their labels"
    if not unique:
        return "have repeated labels in different orders"
    if own.dtype.kind in "iu" and _counts_up(np.sort(own)):
        return "have the default integer labels in different orders"
    return np.array([places[key] for key in known_keys], np.intp)


def labels_state(labels: Labels) -> list[tuple[Any, ...]]:
    """Labels as tuples and arrays, so that pickles need no other library."""
    return [
        (role, axis.owner, axis.dimension, [(name, np.asarray(each)) for name, each in axis.lists])
        for role, axis in labels.items()
    ]


def labels_from_state(state: list[tuple[Any, ...]]) -> Labels:
    return {role: Axis(owner, dimension, tuple(lists)) for role, owner, dimension, lists in state}
