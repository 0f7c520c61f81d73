"""Loops whose number of turns may be known only when they run."""

import contextlib
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .hints import settled
from .settings import on_accelerator
from .tracing import batch_max

Carry = TypeVar("Carry")

# Turns of a scan. A longer one wastes more on a short loop, and a shorter one restarts more often.
_BLOCK = 16
_WIDE = 2048  # lanes, from which on a batch is taken to be run often enough to repay unrolling
_TINY = 4  # components
_unrolls = jax.make_user_context(None)


def unrolling(lanes: int, d: int) -> contextlib.AbstractContextManager:
    """Write out the short loops that are traced within, if that pays for a chunk of this size.

    A GPU then runs each in a few kernels and not in a few for each turn, which halves the launches.
    It takes a third longer to compile, and more with a larger state.
    """
    return _unrolls(on_accelerator() and lanes >= _WIDE and d <= _TINY or None)


def fold(
    count: Array | int,
    body: Callable[[Array, Carry], Carry],
    carry: Carry,
    reverse: bool = False,
    is_short: bool = True,
) -> Carry:
    """Fold `body(i, carry)` over `range(count)`. It is a `lax.scan` if the count is an integer."""
    if isinstance(count, int):
        return scan(count, lambda i, carry: (body(i, carry), None), carry, reverse, is_short)[0]

    def advance(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        turn, carry = state
        return lax.add(turn, np.int32(1)), body(count - 1 - turn if reverse else turn, carry)

    start = (cast(Array, np.int32(0)), carry)
    return lax.while_loop(lambda state: lax.lt(state[0], count), advance, start)[1]


def scan(
    count: int,
    body: Callable[[Array, Carry], tuple],
    carry: Carry,
    reverse: bool = False,
    is_short: bool = True,
) -> tuple[Carry, PyTree]:
    """Scan `body(i, carry)`, which also returns a row of outputs, over `range(count)`."""
    unroll = bool(_unrolls.value) and is_short and count <= _BLOCK
    indices = jnp.arange(count, dtype=np.int32)
    return lax.scan(lambda carry, i: body(i, carry), carry, indices, reverse=reverse, unroll=unroll)


def masked_scan(
    count: Array | int, body: Callable[[Array, Carry], Carry], carry: Carry, reverse: bool = False
) -> Carry:
    """Scan `body(i, carry)` over whole blocks of turns, as many as cover `range(count)`.

    The body must mask the turns from `count` on. Blocks that hold only such turns are skipped.
    """

    if isinstance(count, int):
        return fold(count, body, carry, reverse, is_short=False)

    def scan_block(block: Array, carry: Carry) -> Carry:
        return fold(_BLOCK, lambda i, carry: body(block * _BLOCK + i, carry), carry, reverse)

    return fold(lax.div(count + (_BLOCK - 1), np.int32(_BLOCK)), scan_block, carry, reverse)


def known_if_gpu(count: Array, most: int) -> Array | int:
    """Return a count of masked turns: all that there may be, where an open loop would wait."""
    return most if on_accelerator() else batch_max(count)


def map_used_rows(fn: Callable[..., PyTree], count: Array, *inputs: PyTree) -> PyTree:
    """Map `fn` over the first `count` rows of the inputs. The other rows of the result are padding.

    An accelerator does all rows at once. A CPU takes them in turn, and so can skip the padding.
    """
    if on_accelerator():
        return jax.vmap(fn)(*inputs)
    fn = jax.jit(fn)  # so that its shapes and its values take one trace

    def row(n: Array | int) -> PyTree:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, n, 0, False), inputs)

    def write(n: Array, out: PyTree) -> PyTree:
        new = settled(fn(*row(n)))
        return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, n, 0), out, new)

    rows = len(jax.tree.leaves(inputs)[0])
    shapes = jax.eval_shape(fn, *row(0))
    blank = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), shapes)
    return fold(batch_max(count), write, blank)


def map_rows(fn: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """Map over the leading axis: side by side on a GPU, and in turn where the cache is small.

    On a CPU, a batch of factorisations or FFTs also waits for XLA's own threads. When our chunks
    hold all of those, it waits for ever. One matrix at a time needs none.
    """
    return jax.vmap(fn)(inputs) if on_accelerator() else jax.lax.map(fn, inputs)
