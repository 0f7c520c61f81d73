"""Spread the paths of a batch over devices."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .types import Device

Devices = Sequence[Device] | None
Placement = Mesh | AbstractMesh | None  # None leaves the work where JAX puts it


def mesh_over(devices: Devices) -> Mesh:
    """A mesh with one axis, over all devices unless they are named."""
    devices = jax.devices() if devices is None else devices
    if not isinstance(devices, Sequence) or not devices:
        raise TypeError("`devices` must be a non-empty list of devices, such as jax.devices().")
    return Mesh(np.array(devices), ("paths",))


def mesh_under(array: Array) -> Placement:
    """The mesh that an array is spread over, unless the user's own `shard_map` has divided it."""
    mesh = jax.typeof(array).sharding.mesh
    return mesh if mesh.size > 1 and not mesh.manual_axes else None


def is_default(mesh: Placement) -> bool:
    """Whether the work stays on the one device that JAX would use anyway."""
    return mesh is None or isinstance(mesh, Mesh) and list(mesh.devices.flat) == jax.devices()[:1]


def replicate(tree: PyTree, mesh: Mesh) -> PyTree:
    """Give every device, and so every host, the whole of each array."""
    return tree if mesh.size == 1 else eqx.filter_shard(tree, NamedSharding(mesh, PartitionSpec()))


def on_devices(
    fn: Callable[[PyTree, PyTree], PyTree], mesh: Placement, shared: PyTree, per_path: PyTree
) -> PyTree:
    """`fn(shared, per_path)`, with the leading axis of `per_path` and of the result divided.

    Each device runs its own loops on its own paths, so none waits for another's.
    """
    if mesh is None or is_default(mesh):
        return fn(shared, per_path)
    paths = len(jax.tree.leaves(per_path)[0])
    divided = PartitionSpec(mesh.axis_names)
    padding = -paths % mesh.size
    if padding:
        per_path = jax.tree.map(
            lambda x: jnp.concatenate([x, jnp.repeat(x[:1], padding, axis=0)]), per_path
        )
    if AxisType.Explicit in mesh.axis_types:
        per_path = jax.sharding.reshard(per_path, NamedSharding(mesh, divided))
    arrays, rest = eqx.partition(shared, eqx.is_array)
    result = jax.shard_map(
        lambda arrays, per_path: fn(eqx.combine(arrays, rest), per_path),
        mesh=mesh,
        in_specs=(PartitionSpec(), divided),
        out_specs=divided,
        check_vma=False,
    )(arrays, per_path)
    return jax.tree.map(lambda x: x[:paths], result) if padding else result
