"""One try at each path of a chunk, and where that leaves it on the ladder.

Every try is the same computation (place the points, iterate, judge) with other inputs, so it
is compiled once. Each path climbs the ladder by its own results alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._levy import Increment
from .._results import INVALID_INPUT, NONFINITE, NOT_CONVERGED, SUCCESSFUL
from . import blocks
from .elimination import Vectors
from .first_guess import theta
from .ladder import Rung
from .lockstep import any_lane
from .mesh import make_mesh, spread
from .newton import Limits, Workspace, iterate
from .segmentation import AbstractSegmentation, Track
from .sweep import Equations
from .system import System
from .tolerance import Newton, Tolerance, default_rtol
from .verdict import judge

_CONTINUATION_TRIES = 40
_SMALLEST_STRIDE = 2.0**-12


class Progress(NamedTuple):
    """Where each path stands."""

    code: Int[Array, " paths"]
    steps: Int[Array, " paths"]
    residual: Float[Array, " paths"]
    condition: Float[Array, " paths"]
    pending: Bool[Array, " paths"]
    resumable: Bool[Array, " paths"]  # whether an iterate has been kept
    rung: Int[Array, " paths"]
    tries: Int[Array, " paths"]  # on this rung
    reached: Float[Array, " paths"]  # the continuation parameter that the iterate solves, or -1
    stride: Float[Array, " paths"]

    @classmethod
    def initial(cls, valid: Bool[Array, " paths"], dtype: Any) -> "Progress":
        zero, nan = jnp.zeros(valid.shape, jnp.int32), jnp.full(valid.shape, jnp.nan, dtype)
        no = jnp.zeros_like(valid)
        return cls(zero + INVALID_INPUT, zero, nan, nan, valid, no, zero, zero, nan, nan)


class Outcome(NamedTuple):
    progress: Progress
    keep: Bool[Array, " lanes"]  # whether the iterate below should replace the last one
    ys: Vectors
    nodes: Bool[Array, "points lanes"]


def attempt(
    system: System,
    segmentation: AbstractSegmentation,
    newton: Newton,
    rungs: list[Rung],
    increments: Increment,
    guess: Vectors,
    old: Progress,
    fetch: Callable[[], tuple[Vectors, Array]],
    work: Workspace,
    stragglers: int,
) -> tuple[Outcome, Workspace]:
    """Give each pending lane its next try. `fetch()` gives the kept iterates and their nodes.

    A first try does not wait for its last `stragglers` lanes, which finish it in the next round.
    """
    dtype = guess.dtype
    row = jnp.array(rungs, dtype).at[old.rung].get(mode="clip").T
    dtypes = {bool: bool, int: jnp.int32, float: dtype}
    rung = Rung._make(x.astype(dtypes[type(like)]) for x, like in zip(row, Rung(), strict=True))
    continuing = rung.in_noise | rung.in_blend
    reached = jnp.where(old.tries == 0, rung.in_blend.astype(dtype) - 1, old.reached)
    stride = jnp.where(old.tries == 0, 1 / 8, old.stride)
    level = jnp.where(reached < 0, 0, jnp.minimum(1, reached + stride))

    late = (old.rung == 0) & (old.tries > 0)
    resume = continuing & (reached >= jnp.where(rung.in_blend, _SMALLEST_STRIDE, 0))
    resume |= rung.resume | late

    def retry() -> tuple[Increment, Vectors, Array]:
        ys, nodes = fetch()
        reference = blocks.where(resume & old.resumable, ys, guess)
        if any(r.from_theta for r in rungs):
            reference = _with_theta(system, increments, reference, rung.from_theta & old.pending)
        spacing = -((1 - len(nodes)) // rung.pieces)
        even = jnp.arange(len(nodes))[:, None] % spacing[None] == 0
        noise = _scale_noise(increments, jnp.where(rung.in_noise, level, 1))
        return noise, reference, (rung.denser | late)[None] & nodes | even

    # A first try from the guess skips all that, so easy paths do not pay for it.
    unusual = any_lane(old.pending & ((old.rung > 0) | rung.from_theta | late))
    increments, reference, nodes = jax.lax.cond(
        unusual, retry, lambda: (increments, guess, jnp.zeros_like(guess[:, 0], bool))
    )
    placed = _place(system, segmentation, increments, reference, rung.denser)
    forced = spread(len(reference), 1).at[system.anchors].set(True)
    nodes |= placed & ~(rung.simple | late)[None] | forced[:, None]

    blend = jnp.where(rung.in_blend, level, 1)
    equations = Equations(system, increments, make_mesh(nodes, old.pending), guess, blend)
    rtol = default_rtol(dtype) if newton.rtol is None else newton.rtol
    tolerance = Tolerance(jnp.asarray(rtol, dtype), newton.atol.astype(dtype))
    max_steps = jnp.minimum(rung.max_steps - late * old.steps, newton.max_steps - old.steps)
    limits = Limits(max_steps, rung.min_damping, rung.leap, rung.walk, rung.bold)
    # Only at first, since the equations may be degenerate along the guess. One component alone
    # has nothing to disagree with, and converges sooner by following the noise.
    global_start = ~unusual if segmentation.adaptive and guess.shape[1] > 1 else None
    left = stragglers * ~unusual
    end = iterate(equations, reference, work, old.pending, tolerance, limits, global_start, left)
    verdict, work = judge(equations, end, tolerance)

    # A stepper can jump a pole of the flow, to a solution that the real equation lacks. If the
    # spike is only a layer on a coarse grid, a later try finds it again.
    doubted = rung.wary & verdict.spiked & (verdict.code == SUCCESSFUL)
    verdict = verdict._replace(code=jnp.where(doubted, NOT_CONVERGED, verdict.code))
    passed, preparing = verdict.code == SUCCESSFUL, continuing | rung.simple
    solved = passed & ~rung.simple & (~continuing | (level == 1))
    stride = jnp.where(passed, 2 * stride, (level - reached) / 4)
    reached = jnp.where(passed, level, reached)
    stay = continuing & (reached >= 0) & (stride >= _SMALLEST_STRIDE)
    stay = stay & (old.tries + 1 < _CONTINUATION_TRIES) | end.running
    next_rung, steps = jnp.where(stay, old.rung, old.rung + 1), old.steps + end.steps

    # A failure is explained by the last try at the problem itself that got anywhere. What goes
    # wrong from theta, or after a leap, explains nothing.
    unexplained = (old.code == INVALID_INPUT) | (old.code == NONFINITE)
    telling = solved | ~preparing & (unexplained | end.finite & ~rung.from_theta & (rung.leap == 0))
    code, residual, condition = blocks.where(
        telling, verdict[1:4], (old.code, old.residual, old.condition)
    )
    pending = ~solved & (next_rung < len(rungs)) & (steps < newton.max_steps)
    given_up = ~solved & ~pending
    keep = old.pending & (passed | ~preparing & ~doubted & end.moved | given_up)
    new = Progress(
        code,
        steps,
        residual,
        condition,
        pending=pending,
        resumable=old.resumable | keep,
        rung=next_rung,
        tries=jnp.where(stay, old.tries + 1, 0),
        reached=reached,
        stride=stride,
    )
    return Outcome(new, keep, blocks.where(~given_up, verdict.ys, jnp.nan), nodes), work


def _scale_noise(increments: Increment, level: Array) -> Increment:
    dW, H, A = increments
    level = level[None, None]
    return Increment(
        level * dW, None if H is None else level * H, None if A is None else level[None] ** 2 * A
    )


def _with_theta(system: System, increments: Increment, guess: Vectors, wanted: Array) -> Vectors:
    def replace() -> Vectors:
        lines = jax.vmap(lambda dW, ys: theta(system, dW, ys), -1, -1)(increments.dW, guess)
        return blocks.where(wanted, lines, guess)

    return jax.lax.cond(any_lane(wanted), replace, lambda: guess)


def _place(
    system: System,
    segmentation: AbstractSegmentation,
    increments: Increment,
    reference: Vectors,
    denser: Array,
) -> Bool[Array, "points lanes"]:
    def one_path(increments: Increment, reference: blocks.Parts, denser: Array) -> Array:
        mask = jnp.asarray(segmentation.place(Track(system, increments, reference, denser)))
        if mask.shape != system.ts.shape or mask.dtype != bool:
            raise ValueError(
                f"A segmentation must return a boolean mask of shape {system.ts.shape}."
            )
        return mask

    return jax.vmap(one_path, -1, -1)(increments, blocks.split(reference, 1), denser)
