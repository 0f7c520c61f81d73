"""Chunks of paths: how large they are, and moving data in and out of them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import optimization_barrier as _barrier
from jaxtyping import Array

_CPU_LANES = 256  # enough to hide the cost of a kernel call, few enough to stay in cache
_CPU_BYTES = 2**28
_ACCELERATOR_LANES = 2**16
_ACCELERATOR_BYTES = 2**31  # if the device does not say


def most_lanes(points: int, d: int, dtype: Any, device: Any = None) -> int:
    """The largest chunk that suits the device and its memory."""
    device = jax.local_devices()[0] if device is None else device
    per_path = points * (6 * d * d + 14 * d) * jnp.dtype(dtype).itemsize
    if device.platform == "cpu":
        lanes, budget = _CPU_LANES, _CPU_BYTES
    else:
        limit = (device.memory_stats() or {}).get("bytes_limit")
        lanes, budget = _ACCELERATOR_LANES, limit // 4 if limit else _ACCELERATOR_BYTES
    return max(1, min(lanes, budget // per_path))


def even_lanes(paths: int, most: int) -> int:
    """The chunk size that wastes the fewest lanes on padding, in whole vectors if it can."""
    if paths <= most:
        return paths
    lanes = math.ceil(paths / math.ceil(paths / most))
    return min(most, 8 * math.ceil(lanes / 8)) if most >= 16 else lanes


def lanes_last(x: Array) -> Array:
    """From the user's layout, with the path axis first, to the core's."""
    return _transposed(x.reshape(len(x), math.prod(x.shape[1:]))).reshape(*x.shape[1:], len(x))


def paths_first(x: Array) -> Array:
    """And back."""
    lanes = x.shape[-1]
    return _transposed(x.reshape(math.prod(x.shape[:-1]), lanes)).reshape(lanes, *x.shape[:-1])


def _transposed(x: Array) -> Array:
    # Fused with its neighbours, a transpose is done again by each of them, and slowly.
    return x.T if min(x.shape) <= 1 else _barrier(_barrier(x).T)
