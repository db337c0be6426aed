"""Where the results of a JAX layer live: their devices, and their sharding types.

JAX gives the result of a callback neither, so both are derived here from the arguments.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from .._extras import require
from .solvers import Shape

if TYPE_CHECKING:
    import jax
else:
    jax = require("jax", "nearpoint.jax", "jax")

# The arrays that a result is sharded like, each with the number of leading axes that it has in
# common with the result.
Sources: TypeAlias = Sequence[tuple[Any, int]]


def _type_of(array: Any) -> Any:
    return (jax.typeof if hasattr(jax, "typeof") else jax.core.get_aval)(array)


def _varying_axes(array: Any) -> frozenset[Any]:
    """Return the mesh axes of `shard_map` along which an array differs between devices."""
    kind = _type_of(array)
    if hasattr(kind, "manual_axis_type"):
        return frozenset(kind.manual_axis_type.varying)
    return frozenset(getattr(kind, "vma", ()))


def varying_like(arrays: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Mark the arrays as varying along every mesh axis along which one of `others` does.

    The transpose of this cast is the sum over devices that a shared argument's gradient needs.
    """
    axes = frozenset[Any]().union(*map(_varying_axes, others))

    def cast(array: Any) -> Any:
        missing = tuple(sorted(axes - _varying_axes(array), key=str))
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(array, missing, to="varying")
        return jax.lax.pvary(array, missing)

    return [cast(array) for array in arrays] if axes else list(arrays)


def _joint_sharding(shape: Shape, sources: Sequence[tuple[Shape, Any]]) -> Any:
    """Return the sharding of a result, given its sources' leading lengths and `NamedSharding`s.

    Each axis is split like the same axis of the first source that splits it.
    """
    spec: list[Any] = [None] * len(shape)
    used: set[Any] = set()
    for lengths, sharding in sources:
        for axis, (length, entry) in enumerate(zip(lengths, sharding.spec, strict=False)):
            names = set(entry if isinstance(entry, tuple) else [entry]) - {None}
            if names and spec[axis] is None and length == shape[axis] and not names & used:
                spec[axis] = entry
                used |= names
    return jax.sharding.NamedSharding(sources[0][1].mesh, jax.sharding.PartitionSpec(*spec))


def placed_like(result: Any, sources: Sources) -> Any:
    """Put a NumPy array on the devices of concrete arrays."""
    committed = [(a, ndim) for a, ndim in sources if isinstance(a, jax.Array) and a.committed]
    named = [
        (array.shape[:ndim], array.sharding)
        for array, ndim in committed
        if isinstance(array.sharding, jax.sharding.NamedSharding)
    ]
    if named:
        return jax.device_put(result, _joint_sharding(result.shape, named))
    devices = (device for array, _ in committed for device in array.devices())
    return jax.device_put(result, next(devices, None))


def typed_like(result: Any, sources: Sources) -> Any:
    """Give a traced array the sharding of others, if that is explicit in their types."""
    typed = [(a.shape[:ndim], getattr(_type_of(a), "sharding", None)) for a, ndim in sources]
    explicit = [pair for pair in typed if getattr(getattr(pair[1], "mesh", 0), "explicit_axes", 0)]
    if not explicit or not hasattr(jax.sharding, "reshard"):
        return result
    return jax.sharding.reshard(result, _joint_sharding(result.shape, explicit))


def replicated(results: Sequence[Any], operands: Sequence[Any], devices: int) -> list[Any]:
    """Copy a callback's results to all `devices` of a program, unless shardings are explicit.

    `jit` would otherwise return an array that is on one of them, and that JAX cannot compute with.
    """
    if devices == 1 or not hasattr(jax, "shard_map"):
        return list(results)
    meshes = [jax.sharding.get_abstract_mesh(), *(_type_of(a).sharding.mesh for a in operands)]
    unnamed = jax.sharding.AbstractMesh((devices,), ("devices",))
    mesh = next((mesh for mesh in meshes if not mesh.empty), unnamed)
    if mesh.explicit_axes:
        return list(results)
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    return [jax.lax.with_sharding_constraint(array, whole) for array in results]


def on_every_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Extend a `shard_map` over some mesh axes to all of them, as a callback requires."""
    mesh = jax.sharding.get_abstract_mesh() if hasattr(jax, "shard_map") else None
    if mesh is None or not mesh.manual_axes or len(mesh.manual_axes) == len(mesh.axis_names):
        return function
    whole = jax.sharding.PartitionSpec()
    others = set(mesh.axis_names) - set(mesh.manual_axes)
    mapped = jax.shard_map(function, in_specs=whole, out_specs=whole, axis_names=others)
    return lambda *arrays: mapped(*(typed_like(array, [(array, 0)]) for array in arrays))
