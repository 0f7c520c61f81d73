"""Work through a batch in chunks, until every path is solved or out of strategies."""

import contextlib
import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.attempt import Chunk, Nodes, Outcome, Task, attempt
from .._core.progress import blank_records, enter, next_plan, unpack
from .._core.strategies.base import AbstractStrategy, Plan, Record
from .._core.system import Paths
from .._linear.mesh import Slots, make_slots
from .._runtime.capture import jit_with_functions
from .._runtime.chunks import blank, padded, paths_first, store, store_rows, take
from .._runtime.control import in_threads, is_traced, namespace, repeat, to_numpy, when
from .._runtime.kernel import bookkeeping, quickly_compiled
from .._runtime.lockstep import batch_max
from .._runtime.types import EitherArray
from .stages import Stage
from .together import attempt_together


class Batch(NamedTuple):
    paths: Paths
    guess: Float[Array, "#paths points d"]
    valid: Bool[Array, " paths"]


class Closest(NamedTuple):
    """The iterate with the smallest residual, and where that residual is."""

    ys: Float[Array, "1 points d"]
    residual: Float[Array, " 1"]
    misses: Float[Array, "1 2 d"]
    gap_point: Array


class Results(NamedTuple):
    records: Float[Array, "paths fields"]  # see `pack`
    ys: Float[Array, "paths points d"]  # the kept iterate, and NaN once a path is given up
    nodes: Bool[Array, "paths points"]
    closest: Closest | None  # for a lone path

    @property
    def record(self) -> Record:
        return unpack(self.records.T)


def shoot(
    task: Task, strategies: Sequence[AbstractStrategy], stages: list[Stage], batch: Batch
) -> Results:
    """Each round gives one strategy to all the paths that have come to it.

    They are packed into as few chunks as hold them, so easy paths never wait for hard ones.
    """
    results = _blank_results(batch, len(strategies))
    for stage in stages:
        results = _run_stage(task, strategies, stage, batch, results, stage is not stages[0])
    return results


def _run_stage(
    task: Task,
    strategies: Sequence[AbstractStrategy],
    stage: Stage,
    batch: Batch,
    results: Results,
    is_later: bool = True,
) -> Results:
    xp = namespace(batch)
    system = task.system
    count = len(batch.valid)
    if not is_traced(batch) and np.all(results.record.strategy == len(strategies)):
        return results
    if stage.apart:
        return _one_by_one(task, strategies, stage, batch, results)
    steps = xp.asarray(system.steps)
    anchors = xp.asarray(system.anchors)
    slots = make_slots(steps, anchors, task.tile, stage.slots, stage.tiled, stage.strips)
    try_chunk = partial(_try_chunk, task, strategies, slots, batch, stage)

    def waiting(results: Results) -> Int[Array, " strategies"]:
        places = np.arange(len(strategies), dtype=np.int32)
        return batch_max(xp.sum(results.record.strategy[None] == places[:, None], axis=1))

    def one_round(results: Results, index: Array | int) -> Results:
        wanted = results.record.strategy == index
        if not is_traced(wanted):
            calls = _share_out(np.flatnonzero(wanted), count, stage)
            work = partial(try_chunk, index, results)
            for _ in in_threads(work, calls, min(len(calls), stage.threads)):
                pass  # each writes its own rows in place
            return results
        wanted = padded(wanted, count + -count % stage.lanes)
        numbers = jnp.where(wanted, jnp.arange(len(wanted), dtype=np.int32), count)
        if count == 1:
            return try_chunk(index, results, numbers)
        queue = (numbers if stage.first_only else jnp.sort(numbers)).reshape(-1, stage.lanes)
        chunks = len(queue) if stage.first_only else batch_max(jnp.sum(queue[:, 0] < count))
        return jax.lax.fori_loop(0, chunks, lambda i, r: try_chunk(index, r, queue[i]), results)

    if stage.first_only:
        return one_round(results, 0)
    # The scope names what a batch of easy paths never runs, for profilers and the launch count.
    with jax.named_scope("retry") if is_later else contextlib.nullcontext():
        return repeat(
            lambda results: waiting(results).max() >= stage.least,
            lambda results: one_round(results, waiting(results).argmax().astype(np.int32)),
            results,
        )


_compiled_stage = jit_with_functions(_run_stage, quickly_compiled, static_argnums=(1, 2))


def _one_by_one(
    task: Task, strategies: Sequence[AbstractStrategy], stage: Stage, batch: Batch, results: Results
) -> Results:
    """Give each path that is left all its tries in one compiled call. There may be hundreds."""
    points = results.ys.shape[1]
    inner = stage._replace(apart=False, parallel=False)

    def finish(row: np.intp) -> None:
        def own(x: Array, length: int | None = None) -> Array:
            x = x[min(row, len(x) - 1)][None]
            return x if length is None else padded(x, length, axis=1)

        increments = jax.tree.map(lambda x: own(x, stage.slots - 1), batch.paths.increments)
        paths = Paths(increments, [own(x) for x in batch.paths.own])
        one = Batch(paths, own(batch.guess, stage.slots), own(batch.valid))
        before = Results(
            records=own(results.records),
            ys=own(results.ys, stage.slots),
            nodes=own(results.nodes, stage.slots),
            closest=None,
        )
        records, ys, nodes, _ = to_numpy(_compiled_stage(task, strategies, inner, one, before))
        results.records[row] = records[0]
        results.ys[row] = ys[0, :points]
        results.nodes[row] = nodes[0, :points]

    rows = np.flatnonzero(results.record.strategy < len(strategies))
    for _ in in_threads(finish, rows, min(len(rows), stage.threads)):
        pass
    return results


def _share_out(rows: np.ndarray, count: int, stage: Stage) -> list[np.ndarray]:
    """Divide the rows into full calls, evenly among the threads."""
    chunks = -(-len(rows) // stage.lanes)
    calls = stage.threads * -(-chunks // (stage.chunks * stage.threads))
    edges = stage.lanes * np.unique(np.linspace(0, chunks, calls + 1).round().astype(int))
    size = stage.lanes * stage.chunks
    shares = (rows[a:b] for a, b in itertools.pairwise(edges))
    return [np.concatenate([share, np.full(size - len(share), count)]) for share in shares]


def _try_chunk(
    task: Task,
    strategies: Sequence[AbstractStrategy],
    slots: Slots,
    batch: Batch,
    stage: Stage,
    index: Array | int,
    results: Results,
    rows: EitherArray,
) -> Results:
    """`rows` are the paths to put in the lanes. Those past the end leave a lane idle."""
    xp = namespace(batch)
    points = results.ys.shape[1]
    active = rows < len(batch.valid)
    old = take(results.records, rows)
    plan = (
        strategies[0].plan(unpack(old)) if stage.first_only else next_plan(strategies, index, old)
    )

    def at_slots(x: Array) -> Array:
        return take(x, rows, slots.points if stage.tiled else stage.slots)

    steps = len(task.system.ts) - 1
    chunk = Chunk(
        Paths(
            jax.tree.map(lambda x: take(x, rows, steps), batch.paths.increments),
            [take(x, rows) for x in batch.paths.own],
        ),
        at_slots(batch.guess),
        active,
        xp.asarray(task.max_steps) - unpack(old).steps,
        None if stage.first_only else (at_slots(results.ys), at_slots(results.nodes)),
    )
    if stage.chunks == 1:
        outcome = attempt(task, slots, chunk, plan)
    else:
        outcome = attempt_together(task, slots, chunk, plan, stage.lanes, stage.first_only)
    plan = plan._replace(tiled=plan.tiled & (task.tile > 1))
    new, keep, given_up = enter(
        strategies,
        index,
        old,
        plan,
        outcome._replace(ys=None, nodes=None),
        xp.asarray(task.max_steps),
    )

    ys = outcome.ys[:points]
    keep = keep & active
    closest = results.closest and _closer(results.closest, outcome, slots, plan, rows)
    nodes = _on_grid(outcome.nodes, slots, points) if stage.tiled else paths_first(outcome.nodes)
    ys = _lose(ys, given_up, active, stage)
    return Results(
        store(results.records, rows, active, new),
        store(results.ys, rows, keep, ys),
        store_rows(results.nodes, rows, keep, nodes[:, :points]),
        closest,
    )


def _on_grid(nodes: Nodes, slots: Slots, points: int) -> Bool[Array, "lanes points"]:
    """Spread the slots over the grid. Transposing them first spares a pass over every point."""
    xp = namespace(nodes, slots)
    used = xp.arange(len(nodes)) <= slots.last
    spread = xp.zeros((nodes.shape[1], points), bool)
    if xp is np:
        spread[:, slots.points[used]] = nodes[used].T
        return spread
    return spread.at[:, jnp.where(used, slots.points, points)].set(nodes.T, mode="drop")


def _lose(ys: Array, given_up: Array, active: Array, stage: Stage) -> Array:
    """Fill the paths that were given up with NaN."""
    xp = namespace(ys, given_up)

    def marked() -> Array:
        return xp.where(given_up[None, None], np.nan, ys)

    # It is seldom needed, and a CPU saves a pass over all the states by asking first.
    if stage.strips.masked:
        return marked()
    return when(batch_max(xp.any(given_up & active)), marked, lambda: ys)


@bookkeeping
def _closer(old: Closest, outcome: Outcome, slots: Slots, plan: Plan, rows: EitherArray) -> Closest:
    verdict = outcome.verdict
    real = (plan.noise == 1) & (plan.slack == 0)
    better = outcome.finite & real & (verdict.residual < old.residual)
    ys = outcome.ys[: old.ys.shape[1]]
    new = Closest(ys, verdict.residual, verdict.misses, slots.points[outcome.gap_slot])
    return Closest(*(store(x, rows, better, y) for x, y in zip(old, new, strict=True)))


def _blank_results(batch: Batch, strategies: int) -> Results:
    xp = namespace(batch)
    count = len(batch.valid)
    _, points, d = batch.guess.shape
    dtype = batch.guess.dtype
    closest = None
    if xp is np:
        ys = blank((count, points, d), dtype, batch)
        ys[~batch.valid] = np.nan
    else:
        ys = jnp.full((count, points, d), np.nan, dtype)
    if count == 1:
        sizes = (xp.full(1, np.inf, dtype), xp.full((1, 2, d), np.nan, dtype))
        closest = Closest(xp.array(batch.guess), *sizes, xp.zeros((1, d), np.int32))
    record = blank_records(batch.valid, strategies, dtype)
    return Results(record, ys, blank((count, points), bool, batch), closest)
