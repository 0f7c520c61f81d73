"""Solve the `equations` of a pushed draw by Newton's method.

Where that falters, the draw is let in by stages. So a path ends on the solution that is connected
to the likeliest path, which its weight is for. The core's loop cannot do this: it has no use for a
determinant, and needs a flow from node to node, as `staircase` explains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.fused_gradient import differentiable
from .._jax.tracing import any_lane
from .._linear import blocks
from .._linear.system import Determinant
from . import equations
from .equations import LatentNoise, Slopes, Unknowns, Values, scaled
from .linearised import LinearModel, step_size
from .stretch import Stretch

_MOST_ITERATIONS = 60  # for a path, over all its stages. Most need four
_SHORTEST_STRIDE = 1e-3  # six failures in a row, which is what a fold looks like
_NEAR_A_STAGE = 0.03  # a step after which the next stage may start, since it has its own error


class PushResult(NamedTuple):
    """Where Newton's method left each path."""

    u: Unknowns
    determinant: Determinant  # of the last step's matrix
    slopes: Slopes
    size: Array  # of the last step
    iterations: Array
    is_solved: Array


class _Track(NamedTuple):
    """How far a path has come, from the likeliest one at level 0 to its whole draw at level 1."""

    u: Unknowns
    slope: Unknowns  # in the level
    level: Array


class _Pushing(NamedTuple):
    track: _Track
    stride: Array  # from the track's level to the one that is being solved
    u: Unknowns
    last_size: Array
    running: Array
    result: PushResult


def newton_step(stretch: Stretch, about: LinearModel, draw: LatentNoise, u: Unknowns) -> PushResult:
    """Take one step from `u`."""
    normals = equations.pushed(stretch, about.Psi, draw, u).steps
    ends, Phi, W = differentiable(equations.pushed_segments)(stretch, about.Psi, u.x, normals)
    observed, H, misfit, B = equations.read(stretch, u.x)
    # The multipliers are solved for whole, so that they follow the mode under a derivative.
    unpushed = Values(ends - blocks.total(W * u.lam[1:, None], 2), observed, misfit)
    misses = equations.residuals(stretch, unpushed, u.x, draw)
    slopes = Slopes(Phi, H, B)
    new, determinant = differentiable(equations.correction)(
        stretch, slopes, W, about.slopes, misses
    )
    push = blocks.total(about.Psi * (new.lam - u.lam)[1:, :, None, None], 1)
    size = jax.lax.stop_gradient(step_size(stretch, new.x, u.x, push))
    once = jnp.ones_like(size, np.int32)
    return PushResult(new._replace(x=u.x + new.x), determinant, slopes, size, once, once == 0)


def solve(
    stretch: Stretch,
    about: LinearModel,
    centre: Unknowns,
    draw: LatentNoise,
    start: Unknowns,
    small: float,
) -> PushResult:
    """Iterate from `start` until a step is `small` or near rounding. `centre` is for no draw."""
    small = max(small, float(jnp.finfo(start.x.dtype).eps) ** 0.45)
    step = jax.jit(newton_step)

    def turn(old: _Pushing) -> _Pushing:
        track = old.track
        level = jnp.minimum(1, track.level + old.stride)
        new = step(stretch, about, scaled(level, draw), old.u)
        arrived = new.size <= jnp.where(level == 1, small, _NEAR_A_STAGE)
        lost = ~(new.size < old.last_size)
        new = new._replace(iterations=old.result.iterations + 1, is_solved=arrived & (level == 1))
        result = blocks.where(old.running, new, old.result)

        covered = level - track.level
        stride = jnp.where(arrived, 1.5 * old.stride, jnp.where(lost, covered / 3, old.stride))
        chord = scaled(1 / covered, jax.tree.map(jnp.subtract, new.u, track.u))
        track = blocks.where(arrived, _Track(new.u, chord, level), track)
        onward = scaled(jnp.minimum(stride, 1 - track.level), track.slope)
        u = blocks.where(arrived | lost, jax.tree.map(jnp.add, track.u, onward), new.u)
        hopeful = (stride > _SHORTEST_STRIDE) & (result.iterations < _MOST_ITERATIONS)
        running = old.running & ~result.is_solved & hopeful
        last_size = jnp.where(arrived | lost, jnp.inf, new.size)
        return _Pushing(track, stride, u, last_size, running, result)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, stretch, about, draw, start))
    zero = blank.size
    centre = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), centre, start)
    track = _Track(centre, jax.tree.map(jnp.subtract, start, centre), zero)
    initial = _Pushing(track, zero + 1, start, zero + jnp.inf, zero == 0, blank)
    return jax.lax.while_loop(lambda state: any_lane(state.running), turn, initial).result
