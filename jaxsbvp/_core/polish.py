"""The last steps, on the factors that Newton's method left, by sweeps that need no Jacobian."""

from typing import Any, NamedTuple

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


def polish(
    equations: Equations, mesh: Mesh, end: Iterate, tolerance: Tolerance, max_steps: Any
) -> tuple[Polish, Trace]:
    """Apply corrections until one is within the tolerance, or the next would be far below it."""
    status, point = end.status, end.point
    xp, lanes = namespace(status), status.running.shape
    running = xp.asarray(status.converged) | xp.asarray(status.closing_in)
    never = np.full(lanes, np.inf, point.b.dtype)
    start = Polish(point.starts, never, status.steps, np.zeros(lanes, bool), running)  # pyright: ignore

    def settle(old: Polish, correction: Correction) -> Polish:
        return _settle(old, correction, point.scales, tolerance, max_steps)

    def turn(carry: tuple[Polish, Trace | None]) -> tuple[Polish, Trace]:
        old, _ = carry
        out, expected = trace(equations, mesh, old.starts), (end.shortfall, end.correction.x)
        correction, _ = correct(mesh, point.factors, out.r, out.b, expected, None)
        return settle(old, correction), out

    def unfinished(carry: tuple[tuple[Polish, Trace | None], Array | bool]) -> Array:
        return any_lane(carry[0][0].running) | carry[1]

    start, blank = settle(start, end.correction), None
    if is_traced(start):  # a loop must be given something shaped like its result
        shapes = trace.eval_shape(equations, mesh, start.starts)
        blank = Trace(*(jnp.zeros(x.shape, x.dtype) for x in shapes))
    return repeat(unfinished, lambda carry: (turn(carry[0]), False), ((start, blank), True))[0]  # pyright: ignore


@kernel
def _settle(
    old: Polish, correction: Correction, scales: Scales, tolerance: Tolerance, max_steps: Array
) -> Polish:
    allowed: Vector = tolerance.of(significant(scales, tolerance))
    error, first = blocks.settled(relative(correction.largest, allowed)), jnp.isinf(old.error)
    done = old.running & ~first & ((old.error <= 1) | (error <= NEGLIGIBLE))
    useful = first | ((error < old.error / 2) | (error <= 1)) & (old.steps < max_steps)
    running = blocks.settled(old.running & ~done & useful)
    starts = blocks.where(running, old.starts + correction.x, old.starts)
    # An infinite error would pass for the first turn's.
    error = jnp.minimum(error, jnp.finfo(error.dtype).max)
    return Polish(starts, error, old.steps + (running & ~first), old.converged | done, running)
