"""Chunks of paths: how large they are, and moving data in and out of them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier as _barrier
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .control import is_traced, namespace
from .settings import on_accelerator
from .tuning import is_on
from .types import Device, EitherArray

# Up to this size a state is worked on entry by entry, across paths. Past it, as whole matrices.
SMALL_STATE = 10
_BAND = 8  # rows that are transposed at once, as many as a set of the cache has ways
_CPU_BYTES = 2**28  # for a chunk, so that one on every core still fits a laptop
_ACCELERATOR_LANES = 2**16  # enough to fill a GPU several times over
_ACCELERATOR_BYTES = 2**31  # if the device does not say


def most_lanes(points: int, d: int, dtype: DTypeLike, device: Device | None = None) -> int:
    """The largest chunk that suits the device and its memory. On a CPU it must fit the cache."""
    chosen: Device = jax.local_devices()[0] if device is None else device
    per_path = points * (6 * d * d + 14 * d) * jnp.dtype(dtype).itemsize
    if chosen.platform == "cpu" and not on_accelerator():
        lanes = 128 if d <= 4 else 32 if d <= SMALL_STATE else 1
        budget = _CPU_BYTES
    else:
        limit = (chosen.memory_stats() or {}).get("bytes_limit")
        lanes = _ACCELERATOR_LANES
        budget = limit // 4 if limit else _ACCELERATOR_BYTES
    return max(1, min(lanes, budget // per_path))


def even_lanes(paths: int, most: int) -> int:
    """The chunk size that wastes the fewest lanes on padding, in whole vectors if it can."""
    if paths <= most:
        return paths
    lanes = math.ceil(paths / math.ceil(paths / most))
    return min(most, 8 * math.ceil(lanes / 8)) if most >= 16 else lanes


def map_chunks(fn: Callable[[PyTree], PyTree], per_path: PyTree, lanes: int) -> PyTree:
    """Apply `fn` to `lanes` paths at a time, within one program. The path axis is first in both.

    The last chunk is filled with copies of the last path. The solver's driver cannot use this,
    since it packs the chunks anew from the paths that still need a try. Loops in Python, which
    stream their results, use `in_threads`.
    """
    count = len(jax.tree.leaves(per_path)[0])
    if count == lanes:
        return fn(per_path)
    chunks = -(-count // lanes)

    def cut(x: Array) -> Array:
        return padded(x, chunks * lanes, "edge").reshape(chunks, lanes, *x.shape[1:])

    def joined(x: Array) -> Array:
        return x.reshape(chunks * lanes, *x.shape[2:])[:count]

    return jax.tree.map(joined, jax.lax.map(fn, jax.tree.map(cut, per_path)))


def lanes_last(x: EitherArray) -> EitherArray:
    """From the user's layout, with the path axis first, to the core's."""
    if isinstance(x, np.ndarray):
        return x.transpose(*range(1, x.ndim), 0)
    return _transposed(x.reshape(len(x), math.prod(x.shape[1:]))).reshape(*x.shape[1:], len(x))


def paths_first(x: EitherArray) -> EitherArray:
    """And back."""
    if isinstance(x, np.ndarray):
        return x.transpose(-1, *range(x.ndim - 1))
    lanes = x.shape[-1]
    return _transposed(x.reshape(math.prod(x.shape[:-1]), lanes)).reshape(lanes, *x.shape[:-1])


def _transposed(x: Array) -> Array:
    rows, columns = x.shape
    if min(rows, columns) <= 1 or on_accelerator() or not is_on("transposes"):
        return x.T
    # Fused with its neighbours, a transpose is done again by each of them, and slowly.
    x = _barrier(x)
    if rows > _BAND and rows % _BAND == columns % 256 == 0:
        # Rows of such a length compete for the same places in the cache, so take few at a time.
        bands = jax.lax.map(lambda x: x.T.ravel(), x.reshape(-1, _BAND, columns))
        flat = bands.reshape(-1, columns, _BAND).swapaxes(0, 1).ravel()
        return _barrier(flat).reshape(columns, rows)
    return _barrier(x.T)


def take(x: Array, rows: EitherArray, times: Array | int | None = None) -> Array:
    """Some paths of a batch, as a chunk. Rows past the end repeat the last path.

    `times` selects along the second axis, or is a length to fill it up to with zeros.
    """
    xp = namespace(x, rows, times)
    select = not (times is None or isinstance(times, int))
    if len(x) > 1:
        whole = xp is np and rows[-1] < len(x) and rows[-1] - rows[0] == len(rows) - 1
        x = x[rows[0] : rows[-1] + 1] if whole else xp.take(x, rows, axis=0, mode="clip")
    if select:
        x = xp.take(x, times, axis=1, mode="clip")
    elif isinstance(times, int):
        x = padded(x, times, axis=1)
    return xp.broadcast_to(lanes_last(x), (*x.shape[1:], len(rows)))


def store(x: Array, rows: EitherArray, mask: Array, chunk: Array) -> Array:
    """Write the lanes in `mask` back to their rows. A NumPy array is changed in place."""
    chunk = namespace(x, chunk).broadcast_to(chunk, (*x.shape[1:], len(rows)))
    return store_rows(x, rows, mask, paths_first(chunk))


def store_rows(x: Array, rows: EitherArray, mask: Array, new: Array) -> Array:
    """The same, from a chunk that has its path axis first already."""
    if is_traced((x, new)):
        new = new.astype(x.dtype)
        if len(x) == 1:
            return jnp.where(mask[0], new[:1], x)
        return jnp.asarray(x).at[jnp.where(mask, rows, len(x))].set(new, mode="drop")
    count = mask.sum()
    if count and mask[:count].all() and rows[count - 1] - rows[0] == count - 1:
        x[rows[0] : rows[0] + count] = new[:count]
    else:
        x[rows[mask]] = new[mask]
    return x


def padded(x: EitherArray, length: int, mode: str = "constant", axis: int = 0) -> EitherArray:
    """Fill an axis up to a standard length."""
    if x.shape[axis] == length:
        return x
    widths = [(0, length - x.shape[axis] if i == axis else 0) for i in range(x.ndim)]
    return namespace(x).pad(x, widths, mode)


def blank(shape: tuple[int, ...], dtype: DTypeLike, like: PyTree) -> Any:
    """An array to be filled. NumPy's is aligned, so that JAX can adopt it without a copy."""
    if is_traced(like):
        return jnp.zeros(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
