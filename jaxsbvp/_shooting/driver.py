"""Work through a batch in chunks until every path is solved or out of tries."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._levy import Increment
from . import blocks
from .attempt import Progress, attempt
from .chunks import lanes_last, paths_first
from .ladder import ladder
from .lockstep import any_lane, batch_max
from .newton import Workspace
from .segmentation import AbstractSegmentation
from .system import System
from .tolerance import Newton


def shoot(
    system: System,
    segmentation: AbstractSegmentation,
    newton: Newton,
    increments: Increment,
    guess: Float[Array, "#paths points d"],
    valid: Bool[Array, " paths"],
    constant_guess: bool,
    lanes: int,
) -> tuple[Progress, Float[Array, "paths points d"], Bool[Array, "paths points"]]:
    """Solve the valid paths, `lanes` at a time. Returns progress, solutions or NaN, and nodes.

    Each round packs the paths that are still pending into as few chunks as hold them, so the
    easy paths of a batch never wait for the retries of the hard ones.
    """
    paths, (_, points, d) = len(valid), guess.shape
    rungs = ladder(segmentation, constant_guess)
    # A chunk of stragglers costs about four Newton steps, which a few chunks would not save.
    stragglers = lanes // 8 if paths >= 8 * lanes else 0

    def one_chunk(rows: Array, carry: Any) -> Any:
        """`rows` are the paths to put in the lanes. Those past the end leave a lane idle."""
        progress, kept, work = carry

        def take(x: Array) -> Array:
            if len(x) not in (1, lanes):
                x = x.at[rows].get(mode="clip")
            return jnp.broadcast_to(lanes_last(x), (*x.shape[1:], lanes))

        def store(mask: Array, old: PyTree, new: PyTree) -> PyTree:
            if paths == lanes:
                return jax.tree.map(paths_first, blocks.where(mask, new, jax.tree.map(take, old)))
            targets = jnp.where(mask, rows, paths)
            return jax.tree.map(
                lambda x, y: x.at[targets].set(paths_first(y), mode="drop"), old, new
            )

        old = jax.tree.map(take, progress)
        old = old._replace(pending=old.pending & (rows < paths))
        own_noise, own_guess = jax.tree.map(take, (increments, guess))
        fetch = functools.partial(jax.tree.map, take, kept)
        new, work = attempt(
            system, segmentation, newton, rungs, own_noise, own_guess, old, fetch, work, stragglers
        )
        return (
            store(old.pending, progress, new.progress),
            store(new.keep, kept, (new.ys, new.nodes)),
            work,
        )

    def one_round(carry: Any) -> Any:
        if paths == lanes:
            return one_chunk(jnp.arange(paths), carry)
        pending = jnp.pad(carry[0].pending, (0, -paths % lanes))
        queue = jnp.sort(jnp.where(pending, jnp.arange(len(pending)), paths)).reshape(-1, lanes)
        chunks = batch_max(jnp.sum(queue[:, 0] < paths))
        return jax.lax.fori_loop(0, chunks, lambda i, carry: one_chunk(queue[i], carry), carry)

    initial = (
        Progress.initial(valid, guess.dtype),
        (jnp.full((paths, points, d), jnp.nan, guess.dtype), jnp.zeros((paths, points), bool)),
        Workspace.allocate(points, d, lanes, guess.dtype),
    )
    progress, kept, _ = jax.lax.while_loop(lambda c: any_lane(c[0].pending), one_round, initial)
    return progress, *kept
