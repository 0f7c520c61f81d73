"""Chunks of paths: how large they are, and moving data in and out of them."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._jax.hints import transposed
from .._jax.settings import default_device, on_accelerator
from .._jax.tracing import Device, EitherArray, is_traced
from .control import namespace

# Up to this size a state is worked on entry by entry, across paths. Past it, as whole matrices.
SMALL_STATE = 10
_TINY_STATE = 4
# The paths that fit a CPU's cache, with a tiny state and with a small one. A chunk is transposed
# two or three times as fast if its width is no power of two, whose rows would compete for places
# in the cache. From Python it is wider, since a call costs as much as some dozens of lanes.
_STAGED_LANES = (136, 32)
_LANES_FROM_PYTHON = (264, 40)
_BLOCKS = 20  # for each slot of a path, and
_STATES = 14  # for each grid point. Both are measured, and tested.
# With no matrix: the noise, the guess, an old sweep and a new one, copies, and the usual tables.
_TRAJECTORIES = 16
_KRYLOV_VECTORS = 3400  # GMRES's directions and their images, with the most breaks
_ALIGNMENT = 64  # bytes, as XLA asks
_CPU_BYTES = 2**29  # for a chunk, so that one on every core still fits a laptop
_ACCELERATOR_LANES = 2**18  # which fill a large GPU with a path to a thread
_ACCELERATOR_BYTES = 2**31  # if the device does not say


def working_bytes(points: int, slots: int, d: int, dtype: DTypeLike) -> int:
    """Return the memory that one path takes while it is solved, with so many slots for nodes.

    A slot holds the old and the new Jacobian, three factors of each, and XLA's copies of those.
    """
    return (_BLOCKS * slots * d * d + _STATES * points * d) * jnp.dtype(dtype).itemsize


def matrix_free_bytes(points: int, d: int, dtype: DTypeLike) -> int:
    """Return the memory that one path takes while it is solved with no matrix."""
    return (_TRAJECTORIES * points + _KRYLOV_VECTORS) * d * jnp.dtype(dtype).itemsize


def most_lanes(
    points: int,
    d: int,
    dtype: DTypeLike,
    device: Device | None = None,
    staged: bool = True,
    dense: bool = True,
    slots: int | None = None,
) -> int:
    """Return the largest chunk that suits the device. By default every grid point is a slot."""
    chosen = default_device() if device is None else device
    if chosen.platform == "cpu" and not on_accelerator():
        widest, narrower = _STAGED_LANES if staged else _LANES_FROM_PYTHON
        lanes = widest if d <= _TINY_STATE else narrower if d <= SMALL_STATE else 1
        budget = _CPU_BYTES
    else:
        limit = (chosen.memory_stats() or {}).get("bytes_limit")
        lanes = _ACCELERATOR_LANES
        budget = limit // 3 if limit else _ACCELERATOR_BYTES
    each = (
        working_bytes(points, slots or points, d, dtype)
        if dense
        else matrix_free_bytes(points, d, dtype)
    )
    fitting = max(1, budget // each)
    return min(lanes, 1 << (fitting.bit_length() - 1))


def even_lanes(paths: int, most: int) -> int:
    """Return the chunk size that wastes the fewest lanes on padding, in whole vectors if it can."""
    if paths <= most:
        return paths
    lanes = math.ceil(paths / math.ceil(paths / most))
    return min(most, 8 * math.ceil(lanes / 8)) if most >= 16 else lanes


def map_chunks(fn: Callable[[PyTree], PyTree], per_path: PyTree, lanes: int) -> PyTree:
    """Apply `fn` to `lanes` paths at a time, within one program. The path axis is first in both.

    The last chunk is filled with copies of the last path. The solver's drivers cannot use this,
    since they pack the chunks anew from the paths that still need a try. Loops in Python, which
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
    """Move the path axis from first, as the user has it, to last, as the kernels do."""
    if isinstance(x, np.ndarray):
        return x.transpose(*range(1, x.ndim), 0)
    return transposed(x.reshape(len(x), math.prod(x.shape[1:]))).reshape(*x.shape[1:], len(x))


def paths_first(x: EitherArray) -> EitherArray:
    """Undo `lanes_last`."""
    if isinstance(x, np.ndarray):
        return x.transpose(-1, *range(x.ndim - 1))
    lanes = x.shape[-1]
    return transposed(x.reshape(math.prod(x.shape[:-1]), lanes)).reshape(lanes, *x.shape[:-1])


def take_rows(x: EitherArray, rows: EitherArray) -> EitherArray:
    """Return some paths of a batch. Rows past the end repeat the last, and one row serves all."""
    xp = namespace(x, rows)
    if len(x) == 1:
        return xp.broadcast_to(x, (len(rows), *x.shape[1:]))
    if xp is np and _is_range(rows) and rows[-1] < len(x):
        return x[rows[0] : rows[-1] + 1]
    return xp.take(x, rows, axis=0, mode="clip")


def take(x: EitherArray, rows: EitherArray, times: Array | int | None = None) -> Array:
    """Return some paths of a batch as a chunk, with the path axis last.

    `times` selects along the second axis, or is a length to fill it up to with zeros.
    """
    xp = namespace(x, rows, times)
    x = x if len(x) == 1 else take_rows(x, rows)
    if isinstance(times, int):
        x = padded(x, times, axis=1)
    elif times is not None:
        x = xp.take(x, times, axis=1, mode="clip")
    return xp.broadcast_to(lanes_last(x), (*x.shape[1:], len(rows)))


def store_rows(x: EitherArray, rows: EitherArray, mask: EitherArray, new: EitherArray) -> Array:
    """Write the rows of `new` that are in `mask` to the batch. NumPy's is changed in place."""
    if is_traced((x, new)):
        new = new.astype(x.dtype)
        if len(x) == 1:
            return jnp.where(mask[0], new[:1], x)
        return jnp.asarray(x).at[jnp.where(mask, rows, len(x))].set(new, mode="drop")
    count = mask.sum()
    if count and mask[:count].all() and _is_range(rows[:count]):
        x[rows[0] : rows[0] + count] = new[:count]
    else:
        x[rows[mask]] = new[mask]
    return x


def _is_range(rows: np.ndarray) -> bool:
    """Return whether a slice can stand for the rows, which saves a copy."""
    return bool(np.all(np.diff(rows) == 1))


def padded(x: EitherArray, length: int, mode: str = "constant", axis: int = 0) -> EitherArray:
    """Fill an axis up to a standard length."""
    if x.shape[axis] == length:
        return x
    if namespace(x) is np:  # whose `pad` takes ten times as long over a small array
        x = np.asarray(x)
        filled = np.zeros((*x.shape[:axis], length, *x.shape[axis + 1 :]), x.dtype)
        given, spare = np.split(filled, [x.shape[axis]], axis)
        given[...] = x
        if mode == "edge":
            spare[...] = x.take([-1], axis)
        return filled
    return jnp.pad(
        x, [(0, length - x.shape[axis] if i == axis else 0) for i in range(x.ndim)], mode
    )


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> EitherArray:
    """Return a NumPy array whose memory JAX can adopt without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
