"""Judge where a try ended, on the trajectories that would be returned.

Small residuals make an answer only if the problem is well conditioned. The condition is estimated
from one more solve with the factors: every equation is disturbed, as rounding would disturb it,
and the response is measured (Kenney and Laub, SIAM J. Sci. Comput. 15, 1994).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Matrices, Matrix, Vector, Vectors, at
from .._linear.correction import correct
from .._linear.mesh import Mesh, Summary, summarise_rows
from .._linear.scaling import Scales, relative
from .._runtime.kernel import kernel
from .newton import Iterate
from .polish import Polish
from .sweep import Trace
from .tolerance import Tolerance, default_rtol, residual_error

_TAME = 1e4  # a segment that grows more can make a regular problem look singular
_MOST_UNFELT = 100.0  # which leaves such a problem regular in single precision too
_GOLDEN_ANGLE = 2.4  # between the phases of the disturbance, so that it never repeats


class Verdict(NamedTuple):
    met: Flags  # the last correction is small, and so are the residuals after it
    regular: Flags  # rounding cannot move the answer by ten times the tolerance
    tame: Flags  # no segment grows so much that `regular` would say nothing of the problem
    spiked: Flags  # see `_has_spike`
    one_sided: Flags  # the conditions read the first state alone
    residual: Lanes
    condition: Lanes
    sensitivity: Lanes  # to the conditions alone. Unlike `condition`, it owes nothing to chance.
    misses: Float[Array, "2 d lanes"]  # the relative residuals: of continuity, of the conditions


class _Disturbance(NamedTuple):
    """Of the continuity equations and the conditions, with what was seen on the way."""

    r: Vectors
    b: Vector
    tame: Flags
    one_sided: Flags


class _Evidence(NamedTuple):
    """What Newton's method left behind, without the arrays that are as long as the grid."""

    converged: Flags
    scales: Scales
    last_correction: Vector
    weights: Matrix
    closing: Matrix
    response: Vector  # the largest, to the disturbance
    tame: Flags
    one_sided: Flags


def judge(mesh: Mesh, end: Iterate, final: Polish, out: Trace, tolerance: Tolerance) -> Verdict:
    point = end.point
    noise = _disturb(mesh, final.starts, point.B, point.scales, point.factors.G)
    response, _ = correct(mesh, point.factors, noise.r, noise.b, end.expected, None)
    evidence = _Evidence(
        converged=final.converged,
        scales=point.scales,
        last_correction=end.correction.length,
        weights=point.weights,
        closing=point.factors.closing,
        response=response.largest,
        tame=noise.tame,
        one_sided=noise.one_sided,
    )
    return _decide(mesh, out, evidence, tolerance)


def _disturbed_size(scales: Scales) -> Vector:
    """A component that the flow forgets, as at a singular end, would have to be huge to be felt.

    But a condition may read it, and rounding is no larger for that.
    """
    return jnp.minimum(scales.felt, _MOST_UNFELT * scales.unit)


@kernel
def _disturb(mesh: Mesh, starts: Vectors, B: Array, scales: Scales, G: Matrices) -> _Disturbance:
    """An irregular disturbance of every equation.

    Each is disturbed in proportion to the local size of the solution, as rounding does. So a
    solution that merely grows or decays by many orders of magnitude counts as well conditioned.
    """
    slots = mesh.slots
    components = jnp.arange(1, starts.shape[1] + 1, dtype=starts.dtype)[:, None]

    def magnitude(n: Array) -> Lanes:
        return blocks.where(at(mesh.nodes, n), relative(at(starts, n), scales.unit), 0)

    def sizes(n: Array) -> Summary:
        growth = blocks.where(at(mesh.nodes, n), blocks.growth(at(G, n)), 0)
        return Summary(maxima=(magnitude(n), growth))

    # Against the largest at any point, since the solution may happen to be small at them all.
    zero = jnp.zeros_like(starts[0, 0])
    top, growth = mesh.summarise(sizes, Summary(maxima=(zero, zero))).maxima

    reach = _disturbed_size(scales)

    def local(n: Array) -> Vector:
        return blocks.settled(jnp.where(top > 0, magnitude(n) / top, 1)[None] * reach)

    def pattern(point: Array | int) -> Vector:
        phase = 0.7 + _GOLDEN_ANGLE * jnp.asarray(point, starts.dtype)
        return blocks.settled(jnp.cos(components * (phase + components)))

    def read(j: Array) -> Summary:
        n = at(slots.anchors, j)
        weights = blocks.settled(jnp.abs(at(B, j)))
        past_the_start = jnp.where(n == 0, 0, blocks.total(blocks.total(weights)))
        return Summary((blocks.matvec(weights, local(n)), past_the_start))

    blank = jnp.zeros_like(starts)
    r = mesh.tabulate(lambda n: pattern(at(slots.points, n)) * local(n), blank)
    b, past_the_start = summarise_rows(len(B), read, Summary((blank[0], zero)), mesh.masked).sums
    return _Disturbance(r, pattern(-1) * b, growth <= _TAME, past_the_start == 0)


@kernel
def _decide(mesh: Mesh, out: Trace, seen: _Evidence, tolerance: Tolerance) -> Verdict:
    scales = seen.scales
    size = jnp.maximum(scales.size, blocks.where(seen.converged, seen.last_correction, 0))
    size = blocks.settled(size)
    error = residual_error(out.gap, out.b, seen.weights, tolerance.of(size))

    # `felt` is for one segment, and what each passes on adds up. Without this, the estimate would
    # shrink with the segments, and so depend on the device.
    segments = (mesh.sizes - 1).astype(size.dtype)
    felt = jnp.maximum(scales.felt / segments[None], _disturbed_size(scales))
    condition = jnp.maximum(1, relative(seen.response, felt))
    condition = jnp.where(jnp.isnan(condition), jnp.inf, condition)
    accuracy = 10 * jnp.maximum(tolerance.rtol, default_rtol(size.dtype))

    errors = jnp.stack([out.gap, jnp.abs(out.b)])
    natural = jnp.stack([size, blocks.matvec(seen.weights, size)])
    misses = jnp.where(errors == 0, 0, errors / natural)

    moved = seen.closing * blocks.matvec(seen.weights, scales.unit)[None]
    mean_square = blocks.total(blocks.total(moved * moved)) / mesh.sizes.astype(size.dtype)
    return Verdict(
        met=seen.converged & (error <= 1),
        regular=condition * jnp.finfo(size.dtype).eps <= accuracy,
        tame=seen.tame,
        spiked=_has_spike(mesh, out.ys, scales.felt),
        one_sided=seen.one_sided,
        residual=blocks.largest(blocks.largest(misses)),
        condition=condition,
        sensitivity=jnp.sqrt(mean_square),
        misses=misses,
    )


def _has_spike(mesh: Mesh, ys: Vectors, least: Vector) -> Flags:
    """Whether one step, ten times the usual one, moves a component by half its peak."""
    steps = at(mesh.slots.points, mesh.slots.last)

    def measure(n: Array) -> Summary:
        y = at(ys, n + 1)
        jump = jnp.abs(y - at(ys, n))
        return Summary(jump, (jnp.abs(y), jump))

    zero = jnp.zeros_like(least)
    count = len(ys) - 1 if mesh.masked else steps  # the padding repeats the last state
    travel, (peak, largest) = summarise_rows(
        count, measure, Summary(zero, (zero, zero)), mesh.masked
    )
    peak = jnp.maximum(peak, jnp.maximum(least, jnp.abs(ys[0])))
    excess = largest - jnp.maximum(peak / 2, 10 * travel / steps.astype(ys.dtype))
    return blocks.largest(excess) > 0
