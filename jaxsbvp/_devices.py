"""Spread the paths of a batch over devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

Devices = Sequence[Any] | None

AXIS = "paths"


def as_devices(devices: Devices) -> tuple[Any, ...] | None:
    if devices is None:
        return None
    if not isinstance(devices, Sequence) or not devices:
        raise TypeError("`devices` must be a non-empty list of devices, such as jax.devices().")
    return tuple(devices)


def devices_of(array: Any) -> tuple[Any, ...] | None:
    """The devices that a concrete array is spread over, if there are several."""
    if isinstance(array, jax.core.Tracer) or not isinstance(array, jax.Array):
        return None
    mesh = getattr(array.sharding, "mesh", None)
    return tuple(mesh.devices.flat) if isinstance(mesh, Mesh) and mesh.size > 1 else None


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def replicate(tree: PyTree, devices: Sequence[Any]) -> PyTree:
    """Give every device, and so every host, the whole of each array."""
    if len(devices) == 1:
        return tree
    return eqx.filter_shard(tree, NamedSharding(_mesh(devices), PartitionSpec()))


def on_devices(
    fn: Callable[[PyTree, PyTree], PyTree], devices: Devices, shared: PyTree, per_path: PyTree
) -> PyTree:
    """`fn(shared, per_path)`, with the leading axis of `per_path` and of the result divided.

    Each device runs its own loops on its own paths, so none waits for another's.
    """
    if devices is None or devices == tuple(jax.devices()[:1]):
        return fn(shared, per_path)
    paths = len(jax.tree.leaves(per_path)[0])
    padding = -paths % len(devices)
    if padding:
        per_path = jax.tree.map(
            lambda x: jnp.concatenate([x, jnp.repeat(x[:1], padding, axis=0)]), per_path
        )
    arrays, rest = eqx.partition(shared, eqx.is_array)
    result = jax.shard_map(
        lambda arrays, per_path: fn(eqx.combine(arrays, rest), per_path),
        mesh=_mesh(devices),
        in_specs=(PartitionSpec(), PartitionSpec(AXIS)),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,
    )(arrays, per_path)
    return jax.tree.map(lambda x: x[:paths], result) if padding else result
