"""Code that runs from Python on concrete values, and is staged as a program on traced ones.

It is written once, as calls of kernels within `when` and `repeat`. Python then compiles a kernel
only when it is first needed, and reads one array of flags for each branch or turn. The books
between kernels are kept in the `namespace` of their values, so Python compiles nothing for them.

In a rehearsal, which sees only shapes, a loop takes one turn and a branch its usual side.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.code import bookkeeping
from .._jax.settings import on_accelerator
from .._jax.tracing import EitherArray, any_lane, batch_max, is_staging, is_traced

T = TypeVar("T")

# The scope of what a batch of easy paths never runs, for profilers and the count of launches.
RARELY_RUN = "retry"
# By then Python has taken about as long over a small problem as compiling all of it would.
MANY_SOLVES = 192
_FETCHED = 2**14  # numbers, which cross a GPU's bus in the time of a few launches


def is_concrete(tree: PyTree) -> bool:
    """Return whether Python can drive work on these arrays, each of which lies on one device."""
    if is_traced(tree) or is_staging():
        return False
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return all(len(x.sharding.device_set) == 1 for x in arrays)


def on_host(tree: PyTree) -> bool:
    """Return whether NumPy should work on these arrays, which it would have to fetch from a GPU."""
    return not on_accelerator() and is_concrete(tree)


def namespace(*trees: PyTree) -> Any:
    """Return NumPy, which compiles nothing, or `jax.numpy` in a program or for a GPU's batch."""
    return jnp if is_staging() or any(map(_is_out_of_reach, jax.tree.leaves(trees))) else np


def to_numpy(tree: PyTree) -> PyTree:
    """View arrays as NumPy's, and leave alone those for which `namespace` is JAX's."""

    def view(x: PyTree) -> PyTree:
        is_plain = isinstance(x, jax.Array) and hasattr(x.dtype, "kind")
        return np.asarray(x) if is_plain and not _is_out_of_reach(x) else x

    return jax.tree.map(view, tree)


def _is_out_of_reach(x: object) -> bool:
    if isinstance(x, jax.core.Tracer):
        return True
    is_large = isinstance(x, jax.Array) and x.size > _FETCHED and x.ndim > 1
    return is_large and on_accelerator()


def when(
    flag: ArrayLike, then: Callable[[], T], otherwise: Callable[[], T], usually: bool = True
) -> T:
    """Run `then() if flag else otherwise()`."""
    if is_traced(flag):
        return jax.lax.cond(flag, then, otherwise)
    is_set = usually if isinstance(flag, jax.ShapeDtypeStruct) else flag
    return then() if is_set else otherwise()


def repeat(turn: Callable[[Any], tuple[T, EitherArray]], state: Any) -> T:
    """Take turns, at least one, until none of the flags that a turn returns asks for another.

    If the state is a plain tuple, its last part may start as `None`, for the first turn to make.
    """

    def advance(carry: tuple[T, Any]) -> tuple[T, Any]:
        state, flags = turn(carry[0])
        return state, any_lane(flags) if np.ndim(flags) else batch_max(flags)

    if not is_staging():
        state, again = advance((state, None))
        while not isinstance(again, jax.ShapeDtypeStruct) and again:
            state, again = advance((state, None))
        return state
    if type(state) is tuple and state[-1] is None:
        made = cast(tuple, jax.eval_shape(turn, state)[0])[-1]
        state = cast(T, (*state[:-1], jax.tree.map(jnp.zeros_like, made)))
    return jax.lax.while_loop(lambda carry: carry[1], advance, cast(Any, (state, True)))[0]


def bound(counts: EitherArray, most: int) -> int:
    """Return a number that sizes can depend on: at least these counts, and at most `most`."""
    if isinstance(counts, jax.ShapeDtypeStruct):  # as a rule, a flag is unset and a count is 1
        return min(most - 1, 1)
    return most if is_staging() else min(most, int(np.asarray(counts).max()))


@dataclasses.dataclass
class Use:
    """How much work has been done of one kind."""

    paths: int = 0
    rehearsed: Callable | None = None


def use_of(*kind: PyTree) -> Use:
    """Return the record for those functions, and for arrays of those shapes."""
    leaves, structure = jax.tree.flatten(kind)
    return _use(structure, tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves))


@functools.lru_cache(maxsize=128)  # to forget one costs a rehearsal, of a few milliseconds
def _use(*_: object) -> Use:
    return Use()


def is_much_used(is_announced: bool, *kind: PyTree) -> bool:
    """Count a small solve, and return whether such solves are now worth compiling as a whole."""
    if is_announced:
        return True
    use = use_of(*kind)
    use.paths += 1
    return use.paths > MANY_SOLVES


def zeros_like(x: Array) -> Any:
    """Return zeros, which are NumPy's unless those would be a constant, or cross a GPU's bus."""
    return _zeros_like(x) if is_staging() or on_accelerator() else np.zeros(x.shape, x.dtype)


_zeros_like = bookkeeping(lambda x: jnp.where(False, x, 0))  # which is placed where `x` is
