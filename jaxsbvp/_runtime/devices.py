"""Spread the paths of a batch over devices, and its chunks over the cores."""

import collections
import contextlib
import functools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import joblib
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._jax.settings import (
    asked_layout,
    carrying_settings,
    chosen_layout,
    default_device,
    default_platform,
)
from .._jax.tracing import Device, is_staging, is_traced

Devices = Sequence[Device] | None
Placement = Mesh | AbstractMesh | None  # None leaves the work where JAX puts it

T = TypeVar("T")
Item = TypeVar("Item")

cores = functools.cache(joblib.cpu_count)  # within the affinity and a container's quota


def mesh_over(devices: Devices) -> Mesh:
    """Return a mesh with one axis, over all devices unless they are named."""
    devices = jax.devices() if devices is None else devices
    if not isinstance(devices, Sequence) or not devices:
        raise TypeError("`devices` must be a non-empty list of devices, such as jax.devices().")
    return Mesh(np.array(devices), ("paths",))


def mesh_under(array: Array) -> Placement:
    """Return the mesh that an array is spread over, unless the user's `shard_map` divided it."""
    mesh = jax.typeof(array).sharding.mesh
    return mesh if mesh.size > 1 and not mesh.manual_axes else None


def is_default(mesh: Placement) -> bool:
    """Return whether the work stays on the one device that JAX would use anyway."""
    return mesh is None or isinstance(mesh, Mesh) and list(mesh.devices.flat) == [default_device()]


@contextlib.contextmanager
def working_on(mesh: Placement, inputs: PyTree = None) -> Iterator[None]:
    """Lay the work out for the device that holds it, and make that device the default.

    That is the mesh's device, or else the one to which the inputs are committed.
    """
    arrays = [x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array) and not is_traced(x)]
    devices = [device for x in arrays if x.committed for device in x.devices()]
    if isinstance(mesh, Mesh):
        devices = list(mesh.devices.flat)
    with contextlib.ExitStack() as stack:
        if devices and devices[0].platform != default_platform():
            stack.enter_context(chosen_layout(asked_layout() or devices[0].platform))
        # Under `jit` a default would place nothing, and would hide the mesh from `on_devices`.
        if len(set(devices)) == 1 and devices[0] != default_device() and not is_staging():
            stack.enter_context(jax.default_device(devices[0]))
        yield


def replicate(tree: PyTree, mesh: Mesh) -> PyTree:
    """Give every device, and so every host, the whole of each array."""
    return tree if mesh.size == 1 else eqx.filter_shard(tree, NamedSharding(mesh, PartitionSpec()))


def on_devices(
    fn: Callable[[PyTree, PyTree], PyTree], mesh: Placement, shared: PyTree, per_path: PyTree
) -> PyTree:
    """Return `fn(shared, per_path)`, with the leading axis of `per_path` and the result divided.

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


def in_threads(
    fn: Callable[[Item], T], items: Iterable[Item], workers: int, always: bool = False
) -> Generator[T, None, None]:
    """Yield `map(fn, items)`, a few items ahead. XLA runs a kernel on one core, hence the threads.

    With `always`, even one worker is a thread, which leaves the caller free to handle signals.
    """
    if workers <= 1 and not always:
        yield from map(fn, items)
        return
    run = carrying_settings(fn)
    pool = ThreadPoolExecutor(workers)
    running = collections.deque()
    try:
        for item in items:
            running.append(pool.submit(run, item))
            if len(running) > 2 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
