"""Judge where a try ended, on the trajectories that would be returned."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linear import blocks
from .._linear.blocks import Lanes, Vector, Vectors, at, put
from .._linear.correction import correct
from .._linear.mesh import Mesh
from .._linear.scaling import Scales, relative
from .._runtime.kernel import fold, kernel
from .newton import Iterate
from .polish import Polish
from .sweep import Trace
from .tolerance import Tolerance, default_rtol, residual_error

_TAME = 1e4  # a segment that grows more can make a regular problem look singular

Flags = Bool[Array, " lanes"]


class Verdict(NamedTuple):
    met: Flags  # the last correction is small, and so are the residuals after it
    regular: Flags  # rounding cannot move the answer by ten times the tolerance
    tame: Flags
    spiked: Flags
    one_sided: Flags  # the conditions read the first state alone
    residual: Lanes
    condition: Lanes
    sensitivity: Lanes  # to the conditions alone. Unlike `condition`, it owes nothing to chance.
    misses: Float[Array, "2 d lanes"]  # the relative residuals: of continuity, of the conditions


def judge(mesh: Mesh, end: Iterate, final: Polish, out: Trace, tolerance: Tolerance) -> Verdict:
    point = end.point
    r, b, *about = _disturb(mesh, final.starts, point.B, point.scales, point.factors.G)
    expected = (end.shortfall, end.correction.x)
    response, _ = correct(mesh, point.factors, r, b, expected, None)
    sizes = (point.scales, end.correction.length, point.weights, point.factors.closing)
    return _decide(mesh, out, sizes, final.converged, response.largest, about, tolerance)


@kernel
def _disturb(mesh: Mesh, starts: Vectors, B: Array, scales: Scales, G: Array) -> Any:
    """An irregular disturbance of every equation, whose response estimates the condition.

    Each is disturbed in proportion to the local size of the solution, as rounding does. So a
    solution that merely grows or decays by many orders of magnitude counts as well conditioned.
    """
    slots, dtype = mesh.slots, starts.dtype
    components = jnp.arange(1, starts.shape[1] + 1, dtype=dtype)[:, None]

    def magnitude(n: Array) -> Lanes:
        return blocks.where(at(mesh.nodes, n), relative(at(starts, n), scales.unit), 0)

    def higher(n: Array, tops: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        growth = blocks.where(at(mesh.nodes, n), blocks.growth(at(G, n)), 0)
        return jnp.maximum(tops[0], magnitude(n)), jnp.maximum(tops[1], growth)

    # Against the largest at any point, since the solution may happen to be small at them all.
    zero = jnp.zeros_like(starts[0, 0])
    top, growth = mesh.each_stop(higher, (zero, zero))

    def local(n: Array) -> Vector:
        return blocks.settled(jnp.where(top > 0, magnitude(n) / top, 1)[None] * scales.felt)

    def pattern(point: Any) -> Vector:
        phase = 0.7 + 2.4 * jnp.asarray(point, dtype)
        return blocks.settled(jnp.cos(components * (phase + components)))

    def read(j: Array, carry: Any) -> Any:
        n, weights = at(slots.anchors, j), blocks.settled(jnp.abs(at(B, j)))
        unread = (n == 0) | (blocks.total(blocks.total(weights)) == 0)
        return carry[0] + blocks.matvec(weights, local(n)), carry[1] & unread

    blank = jnp.zeros_like(starts)
    r = mesh.each_stop(lambda n, r: put(r, n, pattern(at(slots.points, n)) * local(n)), blank)
    b, one_sided = fold(None, len(B), read, (blank[0], jnp.ones(top.shape, bool)))
    return r, pattern(-1) * b, growth <= _TAME, one_sided


@kernel
def _decide(
    mesh: Mesh,
    out: Trace,
    sizes: Any,
    converged: Flags,
    response: Vector,
    about: list[Flags],
    tolerance: Tolerance,
) -> Verdict:
    (scales, length, weights, closing), (tame, one_sided) = sizes, about
    size = blocks.settled(jnp.maximum(scales.size, blocks.where(converged, length, 0)))
    met = converged & (residual_error(out.gap, out.b, weights, tolerance.of(size)) <= 1)
    condition = jnp.maximum(1, relative(response, scales.felt))
    condition = jnp.where(jnp.isnan(condition), jnp.inf, condition)
    accuracy = 10 * jnp.maximum(tolerance.rtol, default_rtol(size.dtype))
    regular = condition * jnp.finfo(size.dtype).eps <= accuracy
    errors = jnp.stack([out.gap, jnp.abs(out.b)])
    misses = jnp.where(errors == 0, 0, errors / jnp.stack([size, blocks.matvec(weights, size)]))
    residual = blocks.largest(blocks.largest(misses))
    moved = closing * blocks.matvec(weights, scales.unit)[None]
    sensitivity = jnp.sqrt(
        blocks.total(blocks.total(moved * moved)) / mesh.sizes.astype(size.dtype)
    )
    spiked = _has_spike(out.ys, at(mesh.slots.points, mesh.slots.last), scales.felt)
    return Verdict(met, regular, tame, spiked, one_sided, residual, condition, sensitivity, misses)


def _has_spike(ys: Vectors, steps: Array, least: Vector) -> Flags:
    """Whether one step, far larger than the usual one, moves a component by half its peak."""

    def add(n: Array, carry: Any) -> Any:
        y = at(ys, n + 1)
        jump = jnp.abs(y - at(ys, n))
        return jnp.maximum(carry[0], jnp.abs(y)), jnp.maximum(carry[1], jump), carry[2] + jump

    zero = jnp.zeros_like(least)
    initial = (jnp.maximum(least, jnp.abs(ys[0])), zero, zero)
    peak, largest, travel = fold(steps, len(ys) - 1, add, initial)
    excess = largest - jnp.maximum(peak / 2, 10 * travel / steps.astype(ys.dtype))
    return blocks.largest(excess) > 0
