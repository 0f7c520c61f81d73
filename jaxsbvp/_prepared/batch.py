"""A batch and its results, and moving chunks out of the one and into the other.

These work on NumPy's arrays, which they change in place, and on traced ones.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.tracing import EitherArray, is_traced
from .._linear.mesh import Slots
from .._runtime.chunks import aligned_zeros, paths_first, store_rows, take, take_rows
from .._runtime.control import namespace
from .._shooting.attempt import Chunk, Tried
from .._shooting.start import Kept, Nodes
from .._shooting.strategies import Packed, first_progress
from .._shooting.system import Paths
from .stages import Stage


class Batch(NamedTuple):
    paths: Paths
    guess: Float[Array, "#paths points d"]
    wanted: Bool[Array, " paths"]
    keeps_closest: Any  # `None` if not, which stays known under `jit`


class Closest(NamedTuple):
    """The iterate with the smallest residual, and where that residual is."""

    ys: Float[Array, "paths points d"]
    residual: Float[Array, " paths"]
    misses: Float[Array, "paths 2 d"]
    gap_point: Array


class Results(NamedTuple):
    progress: Packed
    ys: Float[Array, "paths points d"]  # the kept iterate, and NaN once a path is given up
    nodes: Bool[Array, "paths points"]
    closest: Closest | None  # for the paths of `solve`


def are_finite(paths: Paths, guess: Array, wanted: Array) -> Bool[Array, " paths"]:
    """Return which of the wanted paths have finite inputs."""
    xp = namespace(paths, guess, wanted)
    for x in jax.tree.leaves((paths, guess)):
        wanted = wanted & xp.isfinite(x).all(tuple(range(1, x.ndim)))
    return wanted


def no_closest(guess: Array) -> Closest:
    """Return what stands for the closest iterate before any try."""
    xp = namespace(guess)
    count, _, d = guess.shape
    sizes = (xp.full(count, np.inf, guess.dtype), xp.full((count, 2, d), np.nan, guess.dtype))
    return Closest(xp.array(guess), *sizes, xp.zeros((count, d), np.int32))


def blank_results(batch: Batch) -> Results:
    """Return the results before any try. A path that is not wanted gets none."""
    xp = namespace(batch)
    count = len(batch.wanted)
    _, points, d = batch.guess.shape
    dtype = batch.guess.dtype
    valid = batch.wanted
    if xp is np:
        ys = aligned_zeros((count, points, d), dtype)
        ys[~valid] = np.nan
    else:
        ys = jnp.full((count, points, d), np.nan, dtype)
    closest = None
    if batch.keeps_closest is not None:
        closest = no_closest(xp.broadcast_to(batch.guess, ys.shape))
    untried, waiting = first_progress(dtype)
    progress = xp.where(valid[:, None], waiting[None], untried[None])
    return Results(progress, ys, xp.zeros((count, points), bool), closest)


def at_slots(x: Array, rows: EitherArray, stage: Stage, slots: Slots) -> Array:
    """Return some paths' values on the grid as a chunk, with a row for each slot."""
    return take(x, rows, slots.points if stage.tiled else stage.slots)


def take_paths(paths: Paths, rows: EitherArray, ts: Array) -> Paths:
    """Return some paths as a chunk, with no noise in the padding of the grid."""
    increments = jax.tree.map(lambda x: take(x, rows, len(ts) - 1), paths.increments)
    return Paths(increments, [take(x, rows) for x in paths.own])


def load(
    results: Results, batch: Batch, rows: EitherArray, stage: Stage, slots: Slots, ts: Array
) -> Chunk:
    """Return the chunk with those paths in its lanes. A row past the end leaves a lane idle."""
    pick = partial(at_slots, rows=rows, stage=stage, slots=slots)
    return Chunk(
        paths=take_paths(batch.paths, rows, ts),
        guess=pick(batch.guess),
        active=rows < len(batch.wanted),
        progress=take_rows(results.progress, rows),
        kept=None if stage.first_only else Kept(pick(results.ys), pick(results.nodes)),
    )


def save(results: Results, tried: Tried, rows: EitherArray, stage: Stage, slots: Slots) -> Results:
    """Enter a try in the results. A path that is given up gets NaN."""
    count, points, _ = results.ys.shape
    active = rows < count
    keep = tried.entry.keep & active
    ys = paths_first(tried.ys)
    given_up = tried.entry.given_up
    if is_traced(given_up) or given_up.any():  # NumPy would make another pass over the states
        ys = namespace(ys).where(given_up[:, None, None], np.nan, ys)
    nodes = _on_grid(tried.nodes, slots, points) if stage.tiled else paths_first(tried.nodes)
    return Results(
        progress=store_rows(results.progress, rows, active, tried.entry.progress),
        ys=store_rows(results.ys, rows, keep, ys[:, :points]),
        nodes=store_rows(results.nodes, rows, keep, nodes[:, :points]),
        closest=results.closest and _closer(results.closest, tried, slots, rows),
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


def _closer(old: Closest, tried: Tried, slots: Slots, rows: EitherArray) -> Closest:
    xp = namespace(old, tried)
    verdict = tried.outcome.verdict
    misses = verdict.misses
    points = slots.points[tried.gap_slot]
    if (accuracy := tried.outcome.accuracy) is not None:
        is_coarse = tried.entry.is_coarse[None]
        misses = xp.stack([xp.where(is_coarse, accuracy.shares, misses[0]), misses[1]])
        points = xp.where(is_coarse, accuracy.points, points)
    # No iterate is closer than a solution of the discrete equations, but a later one.
    residual = xp.where(verdict.met & verdict.regular, 0, verdict.residual)
    better = (
        tried.entry.is_real & (rows < len(old.ys)) & (residual <= take_rows(old.residual, rows))
    )
    new = Closest(tried.ys[: old.ys.shape[1]], residual, misses, points)
    pairs = zip(old, new, strict=True)
    return Closest(*(store_rows(x, rows, better, paths_first(y)) for x, y in pairs))
