"""Judge where Newton's method ended, on the trajectories that would be returned."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._results import NONFINITE, NOT_CONVERGED, SINGULAR, SUCCESSFUL
from . import blocks, elimination
from .blocks import Lanes, Vector
from .elimination import Vectors
from .newton import Iterate, Workspace
from .scaling import relative
from .sweep import Equations, trace
from .system import at, put
from .tolerance import Tolerance, default_rtol, residual_error


class Verdict(NamedTuple):
    ys: Vectors
    code: Int[Array, " lanes"]
    residual: Lanes
    condition: Lanes
    spiked: Bool[Array, " lanes"]


def judge(equations: Equations, end: Iterate, tolerance: Tolerance) -> tuple[Verdict, Workspace]:
    """Success needs a small last correction, small residuals after it, and a regular problem."""

    def polish(n: Array, starts: Vectors) -> Vectors:
        return put(
            starts, n, at(starts, n) + blocks.where(end.converged, at(end.work.correction, n), 0)
        )

    starts = equations.mesh.each_stop(polish, end.starts)
    ys, gap, b = trace(equations, starts)
    size = jnp.maximum(end.scales.size, blocks.where(end.converged, end.length, 0))
    solved = end.converged & (residual_error(gap, b, end.B, tolerance.of(size)) <= 1)

    condition, work = _condition(equations, end, starts)
    # Past this, rounding alone moves the answer by ten times the tolerance.
    accuracy = 10 * jnp.maximum(tolerance.rtol, default_rtol(ys.dtype))
    regular = condition * jnp.finfo(ys.dtype).eps <= accuracy
    code = jnp.select(
        [~end.finite, ~regular, ~solved], [NONFINITE, SINGULAR, NOT_CONVERGED], SUCCESSFUL
    )
    residual, condition = blocks.where(
        end.finite, (residual_error(gap, b, end.B, size), condition), (jnp.nan, jnp.nan)
    )
    spiked = _has_spike(ys, end.scales.felt)
    return Verdict(ys, code.astype(jnp.int32), residual, condition, spiked), work


def _has_spike(ys: Vectors, least: Vector) -> Bool[Array, " lanes"]:
    """Whether one step, far larger than the usual one, moves a component by half its peak."""
    jumps = jnp.abs(jnp.diff(ys, axis=0))
    peak = jnp.maximum(jnp.abs(ys).max(0), least)
    return jnp.any(jumps.max(0) > jnp.maximum(peak / 2, 10 * jumps.mean(0)), axis=0)


def _condition(equations: Equations, end: Iterate, starts: Vectors) -> tuple[Lanes, Workspace]:
    """The response of the solution to an irregular disturbance of every equation.

    Each is disturbed in proportion to the local size of the solution, as rounding does. So a
    solution that merely grows or decays by many orders of magnitude counts as well conditioned.
    """
    mesh, work, (size, _, felt) = equations.mesh, end.work, end.scales
    components = jnp.arange(1, len(size) + 1, dtype=size.dtype)[:, None]

    def magnitude(n: Array) -> Lanes:
        return jnp.where(at(mesh.nodes, n), relative(at(starts, n), end.scales.unit), 0)

    # Against the largest at any point, since the solution may happen to be small at them all.
    top = mesh.each_stop(lambda n, top: jnp.maximum(top, magnitude(n)), jnp.zeros_like(size[0]))

    def local(n: Array) -> Vector:
        return jnp.where(top > 0, magnitude(n) / top, 1)[None] * felt

    def pattern(n: Any) -> Vector:
        return jnp.cos(components * (0.7 + 2.4 * jnp.asarray(n, size.dtype)) + components**2)

    r = mesh.each_stop(lambda n, r: put(r, n, pattern(n) * local(n)), work.trial_r)
    anchored = jax.vmap(local)(equations.system.anchors)
    b = pattern(-1) * jnp.sum(jnp.abs(end.B) * anchored[:, None], axis=(0, 2))
    scratch, response = elimination.solve(mesh, end.factors, r, b, work.scratch, work.simplified)
    largest = mesh.each_stop(
        lambda n, peak: jnp.maximum(peak, jnp.abs(at(response, n))), jnp.zeros_like(size)
    )
    condition = jnp.maximum(1, relative(largest, felt))
    work = work._replace(trial_r=r, scratch=scratch, simplified=response)
    return jnp.where(jnp.isnan(condition), jnp.inf, condition), work
