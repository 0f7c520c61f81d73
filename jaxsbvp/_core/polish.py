"""The last steps, on the factors that Newton's method left, by sweeps that need no Jacobian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._linear import blocks
from .._linear.blocks import Lanes, Vector, Vectors
from .._linear.correction import Correction, correct
from .._linear.mesh import Mesh
from .._linear.scaling import Scales, relative
from .._runtime.control import is_traced, namespace, repeat
from .._runtime.kernel import kernel
from .._runtime.lockstep import any_lane
from .newton import Iterate
from .sweep import Equations, Trace, trace
from .tolerance import NEGLIGIBLE, Tolerance, significant


class Polish(NamedTuple):
    starts: Vectors
    error: Lanes  # the size of the last correction that was applied, in tolerances
    steps: Int[Array, " lanes"]
    converged: Bool[Array, " lanes"]
    running: Bool[Array, " lanes"]


class _Turn(NamedTuple):
    polish: Polish
    trace: Trace | None
    is_first: Array | bool


def polish(
    equations: Equations, mesh: Mesh, end: Iterate, tolerance: Tolerance, max_steps: Array | int
) -> tuple[Polish, Trace]:
    """Apply corrections until one is within the tolerance, or the next would be far below it."""
    status = end.status
    point = end.point
    xp = namespace(status)
    lanes = status.running.shape
    start = Polish(
        starts=point.starts,
        error=xp.full(lanes, np.inf, point.b.dtype),
        steps=status.steps,
        converged=xp.zeros(lanes, bool),
        running=xp.asarray(status.converged) | xp.asarray(status.closing_in),
    )

    def settle(old: Polish, correction: Correction) -> Polish:
        return _settle(old, correction, point.scales, tolerance, max_steps)

    def turn(old: _Turn) -> _Turn:
        out = trace(equations, mesh, old.polish.starts)
        correction, _ = correct(mesh, point.factors, out.r, out.b, end.expected, None)
        return _Turn(settle(old.polish, correction), out, is_first=False)

    def unfinished(state: _Turn) -> Array:
        # Even a try that failed is traced once, to say where it is furthest off.
        return any_lane(state.polish.running) | state.is_first

    start = settle(start, end.correction)
    blank = None
    if is_traced(start):  # a loop must be given something shaped like its result
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(trace, equations, mesh, start.starts))
    last = repeat(unfinished, turn, _Turn(start, blank, is_first=True))
    assert last.trace is not None
    return last.polish, last.trace


@kernel
def _settle(
    old: Polish,
    correction: Correction,
    scales: Scales,
    tolerance: Tolerance,
    max_steps: Array | int,
) -> Polish:
    allowed: Vector = tolerance.of(significant(scales, tolerance))
    error = blocks.settled(relative(correction.largest, allowed))
    first = jnp.isinf(old.error)
    done = old.running & ~first & ((old.error <= 1) | (error <= NEGLIGIBLE))
    useful = first | ((error < old.error / 2) | (error <= 1)) & (old.steps < max_steps)
    running = blocks.settled(old.running & ~done & useful)
    starts = blocks.where(running, old.starts + correction.x, old.starts)
    # An infinite error would pass for the first turn's.
    error = jnp.minimum(error, jnp.finfo(error.dtype).max)
    return Polish(starts, error, old.steps + (running & ~first), old.converged | done, running)
