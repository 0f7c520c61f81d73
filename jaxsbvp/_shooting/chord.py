"""Chord steps: the last ones, on the factors that Newton's method left.

Their sweeps carry no Jacobian, and the last of them gives the trajectory that is returned.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._jax.code import bookkeeping
from .._jax.fusion import fused
from .._jax.tracing import EitherArray
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Vector, Vectors
from .._linear.mesh import Mesh
from .._linear.scaling import Scales, relative
from .._runtime.control import repeat
from .newton import Correction, Limits, NewtonState, simplified_correction
from .sweep import Equations, Trajectory, integrate
from .tolerance import NEGLIGIBLE, Tolerance, significant

# In tolerances. The sweeps with and without a Jacobian may round differently, and a chaotic flow
# magnifies that. A correction that is suddenly this large comes from there, and must be applied.
_UPSET = 1e3


class Chord(NamedTuple):
    starts: Vectors
    error: Lanes  # the size of the last correction that was applied, in tolerances
    remaining: Vector  # the largest entries of the last correction that was found
    steps: Int[Array, " lanes"]
    converged: Flags
    running: Flags


def polish(
    equations: Equations, mesh: Mesh, end: NewtonState, tolerance: Tolerance, limits: Limits
) -> tuple[Chord, Trajectory]:
    """Apply Newton's last correction, and chord steps until the next would be negligible.

    Even a try that failed is integrated once, to say where it is furthest off.
    """

    def step(state: tuple[Chord, Any]) -> tuple[tuple[Chord, Trajectory], Flags]:
        old, _ = state
        out = integrate(equations, mesh, old.starts)
        correction = simplified_correction(mesh, end, out.r, out.b)
        new = _apply(old, correction, end.point.scales, tolerance, limits)
        return (new, out), new.running

    status = end.trial.status
    no: EitherArray = np.zeros(status.running.shape, bool)
    unknown: EitherArray = np.full(no.shape, np.inf, end.floor.dtype)
    largest = end.correction.largest
    before = Chord(end.point.starts, unknown, largest, status.steps, no, status.near_enough)
    return repeat(step, (_apply(before, end.correction, end.point.scales, tolerance, limits), None))


@bookkeeping
@fused
def _apply(
    old: Chord, correction: Correction, scales: Scales, tolerance: Tolerance, limits: Limits
) -> Chord:
    """Apply a correction, unless the last was within the tolerance or this one is far below it."""
    allowed = tolerance.of(significant(scales, tolerance))
    error = blocks.settled(relative(correction.largest, allowed))
    first = jnp.isinf(old.error)
    is_upset = (old.error <= 1) & (error > _UPSET)
    done = old.running & ~first & ~is_upset & ((old.error <= 1) | (error <= NEGLIGIBLE))
    gains = (error < old.error / 2) | (error <= 1) | is_upset
    useful = first | gains & (old.steps < limits.max_steps)
    running = blocks.settled(old.running & ~done & useful)
    starts = blocks.where(running, limits.inside(old.starts + correction.x), old.starts)
    # An infinite error would pass for the first turn's.
    error = jnp.minimum(error, jnp.finfo(error.dtype).max)
    steps = old.steps + (running & ~first)
    return Chord(starts, error, correction.largest, steps, old.converged | done, running)
