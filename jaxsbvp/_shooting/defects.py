"""The defect of each step of a solution: what two half steps from its start would do otherwise.

It needs no Jacobian, and knows of the stepper only its calculus. A Stratonovich stepper follows
the equation along a path that is straight within each step, so its halves share the increment
equally. An Ito stepper has the roughness of the path built in, which equal halves would lose. It
is judged by its drift alone, and by how much the noise changes within its own move.

The randomness that the grid leaves unseen, within a step, is no defect. It has no bias.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.code import kernel
from .._jax.fusion import fused
from .._jax.loops import masked_scan
from .._jax.settings import on_accelerator
from .._jax.sharing import sharing
from .._jax.tracing import batch_max
from .._linear import blocks
from .._linear.blocks import Parts, Vector, Vectors, at
from .._model.levy import Increment
from .system import Own, Paths, System, on_parts, over_lanes

_ROUNDINGS_A_STEP = 4  # of the state, by the sums of a few stages
# Of Milstein's term, which has no bias, the share that counts as a defect. A price then fails where
# every thirteenth kick would take it through zero.
_MILSTEIN_SHARE = 0.48


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Check:
    """What the defects must know of the stepper and the noise."""

    order: int  # without noise
    is_noisy: bool
    drift_alone: bool  # whether an Ito stepper meets noise
    is_multiplicative: bool  # whether the noise depends on the state
    noise_may_bend: bool  # whether both hold, and the state has no bounds to mend an overshoot
    noise_memory: float  # see `AbstractStepper`


class Range(NamedTuple):
    """The extremes of each component along a trajectory."""

    low: Vector
    high: Vector

    @classmethod
    def of(cls, states: Vectors) -> "Range":
        return cls(states.min(0), states.max(0))

    @property
    def peak(self) -> Vector:
        return jnp.maximum(self.high, -self.low)


class Defects(NamedTuple):
    """The defects of a chunk, and their sizes by component."""

    by_step: Vectors  # with zeros from the grid's end on
    total: Vector  # of their sizes
    kick: Vector | None  # the most that the noise moves the state in a step
    bend: Vector | None  # the most that it changes that move on the way: Milstein's term


class _Step(NamedTuple):
    defect: Parts
    kick: Parts | None
    bend: Parts | None


@kernel
@fused
@jax.named_scope("defects")
def measure(
    system: System, paths: Paths, ys: Vectors, check: Check | None
) -> tuple[Range, Defects | None]:
    """Return the range of the trajectories, and with a `check` their defects."""

    judged = partial(over_lanes, partial(one_step, system, check))
    judged = sharing(judged) if blocks.is_small(ys.shape[1]) else judged

    def state(n: Array) -> Parts:
        return blocks.split(at(ys, jnp.minimum(n, system.steps)))

    def at_step(n: Array) -> _Step:
        t, increment = at((system.ts, paths.increments), n)
        h = at(system.ts, n + 1) - t
        found = judged(t, h, state(n), increment, paths.own, state(n + 1))
        return blocks.settled(jax.tree.map(lambda x: jnp.where(n < system.steps, x, 0), found))

    if on_accelerator():
        if check is None:
            return Range.of(ys), None
        found = jax.vmap(at_step)(jnp.arange(len(ys), dtype=np.int32))
        table = blocks.join(found.defect, 1)
        kicks, bends = (None if x is None else blocks.join(x, 1) for x in found[1:])
        largest = jax.tree.map(lambda x: jnp.abs(x).max(0), (kicks, bends))
        return Range.of(ys), Defects(table, jnp.abs(table).sum(0), *largest)

    def turn(n: Array, old: tuple[Range, Defects | None]) -> tuple[Range, Defects | None]:
        (low, high), defects = old
        y = state(n + 1)
        span = Range(jax.tree.map(jnp.minimum, low, y), jax.tree.map(jnp.maximum, high, y))
        if defects is None:
            return span, None
        found = at_step(n)
        sizes = jax.tree.map(jnp.abs, found)
        total = jax.tree.map(jnp.add, defects.total, sizes.defect)
        largest = jax.tree.map(jnp.maximum, (defects.kick, defects.bend), (sizes.kick, sizes.bend))
        return span, Defects(blocks.put_parts(defects.by_step, n, found.defect), total, *largest)

    first = blocks.split(ys[0])
    zero = jax.tree.map(jnp.zeros_like, first)
    none = None
    if check is not None:
        kick = zero if check.noise_memory else None
        none = Defects(jnp.zeros_like(ys), zero, kick, zero if check.noise_may_bend else None)
    span, defects = masked_scan(batch_max(system.steps), turn, (Range(first, first), none))
    return Range(*map(blocks.join, span)), defects and Defects(*map(blocks.join, defects))


def one_step(
    system: System,
    check: Any,
    t: Array,
    h: Array,
    start: Parts,
    increment: Increment,
    own: Own,
    end: Parts,
) -> _Step:
    """Judge one step of one path."""
    # Two halves with these areas make up the whole step's.
    dW, H, A = increment
    half = Increment(dW / 2, H, None if A is None else A / 2)
    whole = end
    if check.drift_alone:
        half = jax.tree.map(jnp.zeros_like, increment)
        whole = system.step(t, h, start, half, own)
    # Left alone, XLA takes the first half again for each neighbour that a stencil reads.
    middle = blocks.settled(system.step(t, h / 2, start, half, own))
    halves = system.step(t + h / 2, h / 2, middle, half, own)
    # By an increment of the usual size, so that no path fails for a large one.
    usual = increment._replace(dW=jnp.where(dW < 0, -jnp.sqrt(h), jnp.sqrt(h)))
    typical = system.step(t, h, start, usual, own) if check.noise_may_bend else None
    compare = on_parts(partial(_compare, system, check), start)
    return compare(t, h, (start, end, whole, halves, typical), (dW, usual.dW), own)


def _compare(
    system: System, check: Check, t: Array, h: Array, states: Any, noises: tuple, own: Own
) -> _Step:
    equation = system.equation
    *states, typical = states
    start, end, whole, halves = map(blocks.join, states)
    dW, usual_dW = noises

    # A move that is lost in the rounding of the state is lost in its halves too. The drift at the
    # midpoint shows it, wherever nothing but rounding parts the two.
    middle = (start + end) / 2
    move = h * equation.drift(t + h / 2, middle, own) + equation.noise(t + h / 2, middle, dW, own)
    lost = move - (end - start)
    rounding = _ROUNDINGS_A_STEP * float(jnp.finfo(h.dtype).eps) * jnp.abs(end)
    is_rounding = (jnp.abs(lost) <= rounding) & (jnp.abs(halves - whole) <= 2 * rounding)
    defect = jnp.where(is_rounding, lost, halves - whole)

    bend = None
    if typical is not None:
        undamped = equation.noise(t + h / 2, start, usual_dW, own)
        kick = blocks.join(typical) - whole
        damping = jnp.where(jnp.abs(kick) < jnp.abs(undamped), kick / undamped, 1)
        change = equation.noise(t + h / 2, start + kick, usual_dW, own) - undamped
        bend = blocks.split(_MILSTEIN_SHARE * damping * change / 2)
    kick = blocks.split(end - whole) if check.noise_memory else None
    return _Step(blocks.split(defect), kick, bend)
