"""The rounds of tries: each gives one strategy to all the paths that have come to it.

They are packed into as few chunks as hold them, so easy paths never wait for hard ones. From
Python, a retry costs nothing until a path needs it, and an edit compiles only the sweeps. Under
`jit` nothing can be compiled later, so the program holds the retries too.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._jax.code import donating, kernel, rehearse
from .._jax.fusion import fused
from .._jax.settings import default_device, on_accelerator
from .._jax.tracing import EitherArray, batch_max
from .._linear.blocks import is_small
from .._linear.mesh import Slots
from .._runtime.chunks import padded
from .._runtime.control import RARELY_RUN, to_numpy, use_of
from .._runtime.devices import cores, in_threads
from .._shooting.attempt import Shared
from .._shooting.strategies import DONE, Strategy, as_table, unpack
from .batch import Batch, Results, blank_results, load, save
from .stages import Stage

Result = TypeVar("Result")

_choosing = threading.Lock()


_compiled = functools.cache(kernel)
_save_in_place = donating(save)


def runner(job: Callable[..., Result], paths: int, staged_after: float) -> Callable[..., Result]:
    """Return a function that calls `job`, for the chunks that hold so many paths.

    A job is first run kernel by kernel, which answers an edit soonest. One that keeps coming back
    is staged as a whole, since on a CPU Python's calls would go on adding a half to its time.
    """
    chosen = []

    def choose(args: tuple) -> Callable[..., Result]:
        use = use_of(job, args)
        fn: Any = _compiled(job) if use.paths >= staged_after else job
        if use.rehearsed is not fn:
            rehearse(fn, args, cores())
            use.rehearsed = fn
        use.paths += paths
        return fn

    def run(*args: PyTree) -> Result:
        with _choosing:  # other threads would only compile the same again
            if not chosen:
                chosen.append(choose(args))
        return chosen[0](*args)

    return run


def in_place(fn: Callable[..., Result], *args: PyTree) -> Result:
    """Call a function where the batch lies: in NumPy on a CPU, and else on the device."""
    return _compiled(fn)(*args) if on_accelerator() else fn(*to_numpy(args))


def where_it_is_worked_on(tree: PyTree) -> PyTree:
    """Return the arrays of a batch in the form that `in_place` takes without a copy."""
    return on_the_device(tree) if on_accelerator() else to_numpy(tree)


def on_the_device(tree: PyTree) -> PyTree:
    """Copy arrays to the default device once, and not at each call of a kernel."""
    here = {default_device()}

    def movable(x: Any) -> Any:
        return np.asarray(x) if isinstance(x, jax.Array) and x.devices() != here else x

    return jax.device_put(jax.tree.map(movable, tree))


def in_chunks(rows: np.ndarray, lanes: int, filler: int) -> list[np.ndarray]:
    """Divide the rows into chunks, and fill up the last."""
    filled = np.pad(rows.astype(np.int32), (0, -len(rows) % lanes), constant_values=filler)
    return list(filled.reshape(-1, lanes))


def threads_for(chunks: Sequence, parallel: bool) -> int:
    """Return how many chunks to work on at once. An accelerator takes one at a time."""
    return min(len(chunks), cores()) if parallel and not on_accelerator() else 1


def shoot_from_python(
    shared: Shared,
    strategies: tuple[Strategy, ...],
    stages: Sequence[Stage],
    batch: Batch,
    parallel: bool,
) -> Results:
    """Give the paths their tries, a chunk to a thread."""
    table = as_table(strategies, batch.guess.dtype)
    attempt = shared.system.solver.attempt
    grid = to_numpy((shared.system.steps, shared.system.condition_points, shared.tile))
    shared = on_the_device(shared)
    batch = where_it_is_worked_on(batch)
    results = in_place(blank_results, batch)
    # A kernel compiles anew if an array that it hands on is placed where before it was not.
    placement = default_device() if getattr(results.ys, "committed", False) else None

    def try_chunk(
        run: Callable, stage: Stage, slots: Slots, row: np.ndarray, rows: np.ndarray
    ) -> None:
        nonlocal results  # which threads share, since on a CPU each writes its own rows in place
        chunk = in_place(load, results, batch, rows, stage, slots, shared.system.ts)
        # The other arrays are small, and are copied faster by the kernels that read them.
        paths, guess = jax.device_put((chunk.paths, chunk.guess))
        chunk = chunk._replace(paths=paths, guess=guess)
        tried = run(shared, slots, chunk, row)
        inputs = (results, tried, rows, stage, slots)
        results = _save_in_place(*inputs) if on_accelerator() else in_place(save, *inputs)

    places = unpack(np.asarray(results.progress)).strategy
    for stage in stages:
        while (waiting := np.bincount(places, minlength=DONE)[:DONE]).max() >= stage.least:
            slots = jax.device_put(stage.make_slots(*grid), placement)
            place = waiting.argmax()
            chunks = in_chunks(np.flatnonzero(places == place), stage.lanes, len(places))
            run = runner(attempt, waiting[place], stage.staged_after)
            work = partial(try_chunk, run, stage, slots, table[place])
            list(in_threads(work, chunks, threads_for(chunks, parallel)))
            places = unpack(np.asarray(results.progress)).strategy
            if stage.first_only:
                break
    return results


def shoot_staged(
    shared: Shared, strategies: tuple[Strategy, ...], stages: Sequence[Stage], batch: Batch
) -> Results:
    """Give the paths their tries, within one program."""
    table = as_table(strategies, batch.guess.dtype)
    results = blank_results(batch)
    for stage in stages:
        with contextlib.nullcontext() if stage is stages[0] else jax.named_scope(RARELY_RUN):
            results = _run_stage(shared, table, stage, batch, results)
    return results


def _run_stage(
    shared: Shared, table: np.ndarray, stage: Stage, batch: Batch, results: Results
) -> Results:
    system = shared.system
    count = len(batch.wanted)
    slots = stage.make_slots(system.steps, system.condition_points, shared.tile)
    # For one path, calling each kernel would take a third as long as running it. The retries of a
    # batch are too rare to be worth that fusion, which would add a quarter to its wait.
    is_lone = count == 1 and is_small(batch.guess.shape[2])

    def try_chunk(row: EitherArray, results: Results, rows: Array) -> Results:
        chunk = load(results, batch, rows, stage, slots, system.ts)
        attempt = system.solver.attempt
        tried = (fused(attempt) if is_lone else attempt)(shared, slots, chunk, row)
        return save(results, tried, rows, stage, slots)

    def one_round(results: Results, place: Array | int) -> Results:
        row = table[place] if isinstance(place, int) else jnp.asarray(table)[place]
        wanted = padded(unpack(results.progress).strategy == place, count + -count % stage.lanes)
        numbers = jnp.where(wanted, jnp.arange(len(wanted), dtype=np.int32), count)
        if count == 1:
            return try_chunk(row, results, numbers)
        queue = (numbers if stage.first_only else jnp.sort(numbers)).reshape(-1, stage.lanes)
        chunks = len(queue) if stage.first_only else batch_max(jnp.sum(queue[:, 0] < count))
        return lax.fori_loop(0, chunks, lambda i, old: try_chunk(row, old, queue[i]), results)

    def waiting(results: Results) -> Int[Array, " strategies"]:
        places = np.arange(len(table), dtype=np.int32)
        return batch_max(jnp.sum(unpack(results.progress).strategy[None] == places[:, None], 1))

    if stage.first_only:
        return one_round(results, 0)
    return lax.while_loop(
        lambda results: waiting(results).max() >= stage.least,
        lambda results: one_round(results, waiting(results).argmax().astype(np.int32)),
        results,
    )
