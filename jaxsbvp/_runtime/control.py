"""Control flow that runs in Python on concrete values, and is staged out on traced ones.

The solver is written once against these. Called directly, it then compiles only its kernels,
each when it is first needed, and keeps its books in NumPy. Under `jit` it is one program.
"""

import collections
import os
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .settings import carrying_settings, on_accelerator

T = TypeVar("T")
Item = TypeVar("Item")


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, even those on constants."""
    return is_traced(jax.device_put(np.int32(0)))


def on_host(tree: PyTree) -> bool:
    """Whether Python can work on these arrays in place: they are concrete, on the first CPU."""
    if is_traced(tree) or is_staging() or on_accelerator():
        return False
    home = {jax.local_devices()[0]}
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return all(x.sharding.device_set == home for x in arrays)


def namespace(*trees: PyTree) -> Any:
    """NumPy, which compiles nothing, unless a value is traced."""
    return jnp if is_traced(trees) else np


def to_numpy(tree: PyTree) -> PyTree:
    """View concrete arrays as NumPy's, and leave traced ones alone."""

    def view(x: PyTree) -> PyTree:
        readable = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        return np.asarray(x) if readable and hasattr(x.dtype, "kind") else x

    return jax.tree.map(view, tree)


def repeat(wanted: Callable[[T], ArrayLike], body: Callable[[T], T], state: T) -> T:
    """`while wanted(state): state = body(state)`."""
    while not is_traced(again := wanted(state)):
        if not again:
            return state
        state = body(state)
    return jax.lax.while_loop(wanted, body, state)


def when(flag: ArrayLike, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    if is_traced(flag):
        return jax.lax.cond(flag, then, otherwise)
    return then() if flag else otherwise()


def pick(index: Array | int, options: Sequence[Callable[[], T]]) -> T:
    """`options[index]()`, for options that are cheap and agree in shape after broadcasting."""
    if not is_traced(index):
        return options[int(index)]()

    def choose(*values: Array) -> Array:
        if not is_traced(values) and all(np.ndim(x) == 0 for x in values):
            return jnp.asarray(np.array(values))[index]
        chosen = values[0]
        for i, value in enumerate(values[1:], 1):
            chosen = chosen if value is values[0] else jnp.where(index == i, value, chosen)
        return chosen

    return jax.tree.map(choose, *(option() for option in options))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    fn: Callable[[Item], T], items: Iterable[Item], workers: int, always: bool = False
) -> Generator[T, None, None]:
    """`map(fn, items)`, a few items ahead. XLA runs a kernel on one core, so each gets a thread.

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
