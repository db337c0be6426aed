"""Puts the labelled axes of a call's arguments, from pandas or xarray, in one common order.

Each axis of an argument has a *role*. For an axis of one item the role is a word: the rows of A and
the entries of b both have the role "rows". For a batch axis it is the negative index among the
batch axes, so −1 for the last.

The first argument with labels in a role sets their order, and later arguments are permuted to
match. If the labels do not determine a permutation, entries are matched by position, with a warning
if the labels suggest that this is wrong.
"""

import datetime
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .foreign import is_instance, is_plain_sequence
from .notices import warn_of_input

Role: TypeAlias = str | int
# A permutation p of an axis: entry i of the reordered axis is entry p[i] of the original.
Order: TypeAlias = NDArray[np.intp]


class Axis(NamedTuple):
    """The labels along one axis."""

    # The name of the argument, for warnings.
    owner: str
    # The name of the xarray dimension, or None for other libraries.
    dimension: Hashable
    # Pairs (name, labels), with the index first. An xarray axis has one for each coordinate.
    lists: tuple[tuple[Hashable, Any], ...]

    def taken(self, order: Order) -> "Axis":
        """Return the axis with all its labels permuted by `order`."""
        return self._replace(lists=tuple((name, values[order]) for name, values in self.lists))


# The labels that the arguments of one call have established so far, by role.
Labels: TypeAlias = dict[Role, Axis]


def axes_of(name: str, value: Any) -> dict[int, Axis]:
    """Return the labelled axes of the argument `name`, by their negative index."""
    if is_instance(value, "pandas", "DataFrame", "Series"):
        indexes = enumerate(value.axes, -value.ndim)
        return {position: Axis(name, None, ((None, index),)) for position, index in indexes}
    if is_instance(value, "xarray", "DataArray"):
        dimensions = enumerate(value.dims, -value.ndim)
        return {position: xarray_axis(name, value, dim) for position, dim in dimensions}
    names = column_names(value)
    return {} if names is None else {-1: Axis(name, None, ((None, np.array(names, object)),))}


def column_names(value: Any) -> list[str] | None:
    """Return the names of a table's columns or a struct's fields, from polars or pyarrow."""
    if is_instance(value, "polars", "DataFrame"):
        return list(value.columns)
    if is_instance(value, "polars", "Series") and hasattr(value.dtype, "fields"):
        return list(value.struct.fields)
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return list(value.column_names)
    is_column = is_instance(value, "pyarrow", "Array", "ChunkedArray")
    if is_column and is_instance(value.type, "pyarrow", "StructType"):
        return [field.name for field in value.type]
    return None


def xarray_axis(name: str, array: Any, dim: Hashable) -> Axis:
    """Return all one-dimensional coordinates of a DataArray along `dim`, with its index first."""
    along = [key for key, coordinate in array.coords.items() if coordinate.dims == (dim,)]
    along.sort(key=lambda key: key != dim)
    return Axis(name, dim, tuple((key, _values_of(array.coords[key])) for key in along))


def _values_of(coordinate: Any) -> Any:
    """Return a coordinate's labels: as a pandas index if NumPy has no such dtype.

    Taking the `values` of times with a time zone would issue a warning.
    """
    return coordinate.values if isinstance(coordinate.dtype, np.dtype) else coordinate.to_index()


def holds_labelled_entries(value: object) -> bool:
    """Whether `value` is a list or tuple that contains a labelled array, at any depth."""
    if not isinstance(value, list | tuple) or is_plain_sequence(value):
        return False
    return any(axes_of("", entry) or holds_labelled_entries(entry) for entry in value)


def roles_of(ndim: int, core: tuple[str, ...], axis: int) -> list[Role]:
    """Return the role of each of the `ndim` axes of an array.

    The axes of one item have the roles `core`, and the last of them is `axis`. An array with too
    few axes gets the last of those roles.
    """
    core = core[max(len(core) - ndim, 0) :]
    roles: list[Role] = [*range(len(core) - ndim, 0)]
    # An invalid `axis` is treated as the last here. A later check raises an error that names it.
    end = int(axis) % ndim + 1 if axis in range(-ndim, ndim) else ndim
    start = max(end - len(core), 0)
    return [*roles[:start], *core, *roles[start:]]


def align(
    array: NDArray[Any], axes: dict[int, Axis], roles: list[Role], labels: Labels
) -> NDArray[Any]:
    """Permute the labelled `axes` of `array` to the order of `labels`, and add them to `labels`."""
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
    """Permute each axis whose role is in `orders`, except one of length 1 that broadcasts."""
    for position, role in enumerate(roles_of(array.ndim, core, -1)):
        if role in orders and array.shape[position] == len(orders[role]):
            array = np.take(array, orders[role], position)
    return array


def _merged(known: Axis, own: Axis) -> Axis:
    """Combine the label lists of two aligned axes, dropping those of an axis that broadcasts."""
    lengths = [len(values) for _, values in (*known.lists, *own.lists)]
    lists = tuple(each for each in (*known.lists, *own.lists) if len(each[1]) == max(lengths))
    return known._replace(lists=lists)


def _check_dimension(own: Axis, role: Role, known: Labels) -> None:
    """Warn if another argument has this xarray dimension in a different role.

    One of the two probably needs transposing. xarray's default names, such as "dim_0", are ignored.
    """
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
    """Warn if an argument with one number for each item has the labels of an axis of one item.

    It was then probably meant as one number for each row or column.
    """
    for role, other in known.items():
        pairs = (pair for group in _candidate_pairs(own, other) for pair in group)
        if isinstance(role, str) and any(_have_the_same_names(*pair) for pair in pairs):
            warn_of_input(
                f"{own.owner} has the labels of the {role} of {other.owner}, but is read as one "
                "value for each item of a batch"
            )
            return


def _have_the_same_names(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Whether two lists hold the same labels in any order, other than one label or 0, 1, 2, …."""
    return (
        len(first) > 1 and not _is_default_index(first) and set(_keys(first)) == set(_keys(second))
    )


def reordering(own: Axis, known: Axis) -> Order | None:
    """Return the position in `own` of each of the `known` labels, or None to match by position.

    The first group of `_candidate_pairs` in which a comparison says anything decides. None means
    that the orders agree already, or that the labels give no permutation. A warning is issued if
    they are ambiguous.
    """
    outcomes = next(
        filter(None, (_comparisons(pairs) for pairs in _candidate_pairs(own, known))), []
    )
    orders = [outcome for outcome in outcomes if isinstance(outcome, np.ndarray)]
    ambiguities = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if orders:
        if all(np.array_equal(order, orders[0]) for order in orders):
            return None if (np.diff(orders[0]) == 1).all() else orders[0]
        ambiguities = ["have coordinates that disagree about the order"]
    if ambiguities:
        owners = f"{own.owner} and {known.owner}"
        if own.owner == known.owner:
            owners = f"the axes of {own.owner}"
        warn_of_input(f"{owners} {ambiguities[0]}, and are matched by position")
    return None


def permutation(own: NDArray[Any], known: NDArray[Any]) -> Order | None:
    """Return p with own[p] = known, or None if there is none or repeated labels leave it in doubt.

    Labels are compared as in `reordering`: floats in the lower precision, and times in one unit.
    """
    own_keys, known_keys = map(_keys, _comparable(own, known))
    if own_keys == known_keys:
        return np.arange(len(own))
    positions = {key: place for place, key in enumerate(own_keys)}
    if len(positions) != len(own) or positions.keys() != set(known_keys):
        return None
    return np.array([positions[key] for key in known_keys], np.intp)


def _candidate_pairs(own: Axis, known: Axis) -> Iterator[list[tuple[Any, Any]]]:
    """Yield three groups of pairs of label lists to compare, the most reliable group first.

    They are the two indexes, the lists with the same name, and the remaining pairs. The last group
    leaves out integer lists with different names, which often agree by coincidence.
    """
    pairs = [
        (first, second, np.asarray(ours), np.asarray(theirs))
        for first, ours in own.lists
        for second, theirs in known.lists
        if len(ours) == len(theirs)
    ]
    indexes = [p for p in pairs if p[0] == own.dimension and p[1] == known.dimension]
    same_name = [p for p in pairs if p[0] == p[1]]
    others = [p for p in pairs if None in p[:2] or p[2].dtype.kind not in "iu"]
    for group in indexes, same_name, others:
        yield [_comparable(ours, theirs) for _, _, ours, theirs in group]


def _comparisons(pairs: list[tuple[Any, Any]]) -> list[Order | str]:
    """Return what `_compare` finds for each pair, skipping those where both are 0, 1, 2, …."""
    compared = (_compare(*pair) for pair in pairs if not all(map(_is_default_index, pair)))
    return [outcome for outcome in compared if outcome is not None]


def _is_default_index(values: NDArray[Any]) -> bool:
    """Whether the labels are 0, 1, 2, …, which pandas assigns by default."""
    return values.dtype.kind in "iu" and np.array_equal(values, np.arange(len(values)))


def _comparable(first: NDArray[Any], second: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Convert two lists to one dtype: floats to the lower precision, and times to one unit."""
    first = _as_times(first)
    second = _as_times(second)
    if first.dtype.kind != second.dtype.kind or first.dtype.kind not in "fMm":
        return first, second
    common = np.promote_types(first.dtype, second.dtype)
    if common.kind == "f":
        common = min(first.dtype, second.dtype, key=lambda dtype: dtype.itemsize)
    return first.astype(common), second.astype(common)


def _as_times(values: NDArray[Any]) -> NDArray[Any]:
    """Convert dates of any type to datetime64, in UTC if they have a zone. Leave other labels."""
    if values.dtype.kind != "O" or not all(isinstance(value, datetime.date) for value in values):
        return values
    return np.array([_as_time(value) for value in values])


def _as_time(value: Any) -> np.datetime64:
    if hasattr(value, "to_datetime64"):
        return np.datetime64(value.to_datetime64())
    if getattr(value, "tzinfo", None):
        value = value.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    return np.datetime64(value)


def _keys(values: NDArray[Any]) -> list[Hashable]:
    """Return the labels as dict keys. Missing ones become None, which unlike NaN equals itself."""
    return [key if (key == key) is True else _key_or_none(key) for key in values.tolist()]


def _key_or_none(key: Any) -> Any:
    """Handle a key for which `key == key` is not Python's True.

    A NumPy scalar that equals itself is kept. NaN, NaT and pandas' NA become None.
    """
    equal = key == key
    return key if isinstance(equal, np.bool_) and equal else None


def _compare(own: NDArray[Any], known: NDArray[Any]) -> Order | str | None:
    """Compare two lists of labels of the same length.

    Return the permutation p with own[p] = known, or a phrase for a warning if the labels are
    ambiguous. Return None if they say nothing: if they are disjoint, or equal with repeats.
    """
    if own.dtype.kind in "iufM" and own.dtype == known.dtype and np.array_equal(own, known):
        return np.arange(len(own)) if len(np.unique(own)) == len(own) else None
    own_keys = _keys(own)
    known_keys = _keys(known)
    positions = {key: place for place, key in enumerate(own_keys)}
    unique = len(positions) == len(own_keys)
    if own_keys == known_keys:
        return np.arange(len(own)) if unique else None
    if positions.keys() != set(known_keys):
        return (
            None if positions.keys().isdisjoint(known_keys) else "share only some of their labels"
        )
    if not unique:
        return "have repeated labels in different orders"
    if own.dtype.kind in "iu" and _is_default_index(np.sort(own)):
        return "have the default integer labels in different orders"
    return np.array([positions[key] for key in known_keys], np.intp)


def labels_state(labels: Labels) -> list[tuple[Any, ...]]:
    """Convert labels to tuples and NumPy arrays, so that a pickle needs no other library."""
    return [
        (role, axis.owner, axis.dimension, [(name, np.asarray(each)) for name, each in axis.lists])
        for role, axis in labels.items()
    ]


def labels_from_state(state: list[tuple[Any, ...]]) -> Labels:
    """Invert `labels_state`."""
    return {role: Axis(owner, dimension, tuple(lists)) for role, owner, dimension, lists in state}
