"""The driver that stages all the kernels as one program, for `jit`, `vmap` and several devices.

Nothing can be compiled later, so the program holds the retries too.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._jax.code import jitted
from .._jax.fusion import fused
from .._jax.lockstep import any_lane, batch_max
from .._jax.types import EitherArray
from .._linear.blocks import is_small
from .._runtime.chunks import padded
from .._runtime.control import when
from .._runtime.driver import RARELY_RUN, Turn
from .._shooting.attempt import Shared
from .._shooting.progress import unpack
from .._shooting.strategies import Strategy, as_table
from .batch import Batch, Results, blank_results, load, save
from .stages import Stage

Result = TypeVar("Result")
State = TypeVar("State")


class StagedDriver:
    """A `Driver` whose branches and loops are those of `lax`."""

    shares_code = False

    def call(self, kernel: Callable[..., Result], *args: PyTree) -> Result:
        return jitted(kernel)(*args)

    def choose(
        self, flag: ArrayLike, then: Callable[[], Result], otherwise: Callable[[], Result]
    ) -> Result:
        return when(flag, then, otherwise)

    def loop(self, turn: Turn[State], state: State, note: Any = None) -> tuple[State, Any]:
        def advance(carry: tuple[State, Any, Any]) -> tuple[State, Any, Array]:
            state, note, _ = carry
            state, note, running = turn(state, note)
            return state, note, any_lane(running)

        if note is None:  # a loop must be given something shaped like its result
            note = jax.tree.map(jnp.zeros_like, jax.eval_shape(turn, state, None)[1])
        state, note, _ = lax.while_loop(lambda carry: carry[2], advance, (state, note, True))
        return state, note

    def any(self, flags: Array, usually: bool = True) -> Array:
        return any_lane(flags)

    def bound(self, counts: Array, most: int) -> int:
        return most


STAGED = StagedDriver()


@functools.cache
def staged(job: Callable[..., Result]) -> Callable[..., Result]:
    """Return `job(driver, *args)` as a function of `args`, under this driver."""
    return functools.wraps(job)(lambda *args: job(STAGED, *args))


def shoot_staged(
    shared: Shared, strategies: tuple[Strategy, ...], stages: Sequence[Stage], batch: Batch
) -> Results:
    """Give the paths their tries in rounds, as `shoot_from_python` does."""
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
        attempt = staged(stage.attempt)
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
