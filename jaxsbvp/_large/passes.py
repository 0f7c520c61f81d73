"""Passes over the grid that carry one vector and no Jacobian, each a `lax.scan` under a mask."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._jax.fusion import run_fused
from .._jax.loops import fold, known_if_gpu, masked_scan
from .._jax.sharing import sharing
from .._linear import blocks
from .._linear.blocks import Parts, Vector, Vectors, at, put
from .._linear.mesh import Slots
from .._shooting.system import System

Step = Callable[[Array, Parts], Parts]
Note = Callable[[Array, Parts], list[Array]]  # what to keep of a step, from the same arguments


class Resets(NamedTuple):
    """What becomes of the vector at each slot. It is dropped or not, and something is added."""

    slots: Slots
    dropped: Bool[Array, "slots lanes"]
    added: Vectors

    def leaving(self, arrivals: Vectors) -> Vectors:
        """Return the vector that leaves each slot."""
        return jnp.where(self.dropped[:, None], 0, arrivals) + self.added


class Passed(NamedTuple):
    """The outcome of a pass, and what it carries on the way."""

    vector: Parts
    by_slot: Vectors | None  # with resets
    by_point: Vectors | None  # if they are kept
    slot: Int[Array, ""]  # the next one
    notes: list[Array] | None = None  # by step


def forward(
    system: System,
    step: Step,
    first: Vector,
    resets: Resets | None,
    keep: bool,
    note: Note | None = None,
) -> Passed:
    """Carry a vector along the grid.

    Returns what arrives at each slot, and with `keep` what leaves each grid point.
    """
    points = len(system.ts)
    step = _rewritten(step, first)

    def turn(n: Array, old: Passed) -> Passed:
        x = blocks.where(n < system.steps, step(n, old.vector), old.vector)
        _, by_slot, by_point, slot, notes = old
        if note is not None:
            notes = put(notes, n, note(n, old.vector))
        if resets is not None:
            arrival = blocks.join(x)
            by_slot = put(by_slot, slot, arrival)
            is_there = at(resets.slots.points, slot) == n + 1
            leaving = blocks.where(~at(resets.dropped, slot), arrival, 0)
            x = blocks.split(jnp.where(is_there, leaving + at(resets.added, slot), arrival))
            slot = jnp.minimum(slot + is_there, resets.slots.last)
        if by_point is not None:
            by_point = blocks.put_parts(by_point, n + 1, x)
        return Passed(x, by_slot, by_point, slot, notes)

    by_slot = None if resets is None else jnp.zeros_like(resets.added)
    by_point = put(jnp.zeros((points, *first.shape), first.dtype), 0, first) if keep else None
    start = Passed(blocks.split(first), by_slot, by_point, jnp.int32(1))
    if note is not None:  # with a row to spare, in which the masked steps end up
        row = jax.eval_shape(note, start.slot, start.vector)
        start = start._replace(notes=[jnp.zeros((points, *x.shape), x.dtype) for x in row])
    steps = known_if_gpu(system.steps, points - 1)
    end = run_fused(lambda: masked_scan(steps, turn, start))
    if keep:  # the padding of the grid repeats the last state
        last = blocks.join(end.vector)
        filled = fold(points - 1 - steps, lambda i, x: put(x, steps + 1 + i, last), end.by_point)
        end = end._replace(by_point=filled)
    return end


def backward(
    system: System, step: Step, like: Vector, resets: Resets | None, sources: Vectors | None
) -> Passed:
    """Apply the transpose of `forward`, given the transposed `step`.

    `resets.added` are the cotangents of the arrivals, and `sources` those of the grid points.
    Returns the cotangents of the first vector and of what is added at the later slots. With
    `sources` it also returns that of each step's result.
    """
    step = _rewritten(step, like)

    def turn(n: Array, old: Passed) -> Passed:
        x, by_slot, by_point, slot, _ = old
        is_real = n < system.steps
        x = blocks.join(x)
        if sources is not None:
            x += blocks.where(n < steps, at(sources, n + 1), 0)
        idle = blocks.split(x)
        if resets is not None:
            is_there = at(resets.slots.points, slot) == n + 1
            by_slot = put(by_slot, jnp.where(is_there, slot, 0), x)
            arrival = blocks.where(~at(resets.dropped, slot), x, 0) + at(resets.added, slot)
            x = jnp.where(is_there, arrival, x)
            slot -= is_there
        if by_point is not None:
            by_point = put(by_point, n, blocks.where(is_real, x, 0))
        x = blocks.where(is_real, step(n, blocks.split(x)), idle)
        return Passed(x, by_slot, by_point, slot)

    by_slot = None if resets is None else jnp.zeros_like(resets.added)
    by_point = None if sources is None else jnp.zeros_like(sources)
    last = np.int32(0) if resets is None else resets.slots.last
    steps = known_if_gpu(system.steps, len(system.ts) - 1)
    final = jnp.zeros_like(like)
    if sources is not None:
        final = fold(len(sources) - 1 - steps, lambda i, x: x + at(sources, steps + 1 + i), final)
    start = Passed(blocks.split(final), by_slot, by_point, jnp.asarray(last))
    end = run_fused(lambda: masked_scan(steps, turn, start, reverse=True))
    first = blocks.join(end.vector)
    return end._replace(vector=first if sources is None else first + sources[0])


def _rewritten(step: Step, like: Vector) -> Step:
    return sharing(step) if blocks.is_small(len(like)) else step
