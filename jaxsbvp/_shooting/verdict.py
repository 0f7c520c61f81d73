"""Judge where a try ended, on the trajectories that would be returned.

Small residuals make an answer only if the problem is well conditioned. The condition is estimated
from one more solve with the factors: every equation is disturbed, as rounding would disturb it,
and the response is measured (Kenney and Laub, SIAM J. Sci. Comput. 15, 1994).

Rounding is in proportion to the solution, which may be too faint to show a free mode. In
`e y'' = t y' - y`, the line `y = c t` fits between two layers for every `c` to within
`exp(-1 / 2e)`, and Newton's method leaves `c` near zero (Ackerberg and O'Malley, Stud. Appl. Math.
49, 1970). So such a solution is also disturbed at full size, which stirs that mode. The response to
that does not count, since mere growth makes it large too. But a third disturbance is in proportion
to it, as in the power method, and only a feedback makes that one's response large.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.code import bookkeeping, kernel
from .._jax.fusion import fused
from .._jax.tracing import EitherArray
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Vector, Vectors, at
from .._linear.mesh import Mesh, Totals
from .._linear.scaling import OFFSET, ROUNDINGS, Scales, relative
from .._linear.system import LinearSystem
from .._runtime.control import repeat
from .chord import Chord
from .defects import Range
from .newton import Correction, NewtonState, simplified_correction
from .sweep import Trajectory
from .tolerance import Tolerance, default_rtol, residual_error

_TAME = 1e4  # a segment that grows more can make a regular problem look singular
_MOST_UNFELT = 100.0  # which leaves such a problem regular in single precision too
_GOLDEN_ANGLE = 2.4  # between the phases of the disturbance, so that it never repeats
_FIRST_PHASE = 0.7  # of the disturbance, an arbitrary choice
_PRIME = 1021  # the squares modulo a prime have a flat spectrum (Gauss's sums)
# The share of white noise in the disturbance. It adds up as a random walk, so over a thousand nodes
# this much moves a regular problem about as far as the wave does.
_WHITE = 1 / 32
_WHITE_LATER = 1 / 4  # in the further disturbances, which are there for the smooth modes
_DISTURBANCES = 3
_FAINT = 1e3  # times smaller than at the largest node
_HIDDEN = 1e3  # times the last response. More shows a mode that the solution does not hold.
_ROUNDING_ALLOWED = 10  # in tolerances. The estimate of the condition is no sharper than that.
# How many times what rounding does to it a component may vary, and still count as constant, and
# how many times it must, to keep three digits as that rounding adds up over the steps.
_CONSTANT = 32
_RESOLVED = 2000


class Verdict(NamedTuple):
    met: Flags  # the last correction is small, and so are the residuals after it
    regular: Flags  # rounding cannot move the answer by ten times the tolerance
    tame: Flags  # no segment grows so much that `regular` would say nothing of the problem
    blurred: Flags  # all that varies is nearly lost in the rounding of a large offset
    one_sided: Flags  # the conditions read the first state alone
    residual: Lanes
    condition: Lanes
    sensitivity: Lanes  # to the conditions alone. Unlike `condition`, it owes nothing to chance.
    misses: Float[Array, "2 d lanes"]  # the relative residuals: of continuity, of the conditions


class Accuracy(NamedTuple):
    """How far the grid leaves a solution from the real equation's: see `accuracy`."""

    shares: Vector  # each component's error over its range, or 0 where that is no fault
    points: Int[Array, "d lanes"]  # where it is largest, for a lone path

    @property
    def error(self) -> Lanes:
        return blocks.largest(self.shares)


class Disturbance(NamedTuple):
    """A right-hand side like that of rounding, with what was seen in making it."""

    r: Vectors
    b: Vector
    tame: Flags
    one_sided: Flags
    is_faint: Flags  # whether the solution all but vanishes at some node


def disturbed_size(scales: Scales) -> Vector:
    """Return the size in proportion to which each component is disturbed.

    One that the flow forgets, as at a singular end, would have to be huge to be felt. But a
    condition may read it, and rounding is no larger for that.
    """
    return jnp.minimum(scales.felt, _MOST_UNFELT * scales.unit)


def _wave(point: Array | int, like: Vector) -> Vector:
    """Return a number between -1 and 1 for each component, from a fast wave along the grid."""
    components = jnp.arange(1, len(like) + 1, dtype=like.dtype)[:, None]
    phase = _FIRST_PHASE + _GOLDEN_ANGLE * jnp.asarray(point, like.dtype)
    return blocks.settled(jnp.cos(components * (phase + components)))


def _white_noise(point: Array, like: Vector) -> Vector:
    """Return numbers like those of the wave, but with every frequency along the grid."""
    residue = point % _PRIME
    return _wave(residue * residue % _PRIME, like)


class Stirred(NamedTuple):
    """What the disturbances so far have shown."""

    shape: Vectors  # the next is in proportion to this
    largest: Vector  # of the responses that count
    is_faint: Flags
    number: Int[Array, ""]


def disturbed(mesh: Mesh, end: NewtonState, starts: Vectors) -> tuple[Stirred, Disturbance]:
    """Return the most that disturbances like rounding do to the solution, and the last of them."""

    def turn(state: tuple[Stirred, Any]) -> tuple[tuple[Stirred, Disturbance], Flags]:
        old, _ = state
        noise = _disturb(mesh, old, end.point.scales, end.factors.system)
        response = simplified_correction(mesh, end, noise.r, noise.b)
        new, again = _take_response(old, noise, response, end.point.scales.unit)
        return (new, noise), again

    zero: EitherArray = np.zeros(end.floor.shape, end.floor.dtype)
    return repeat(turn, (Stirred(starts, zero, zero[0] > 0, cast(Array, np.int32(0))), None))


@bookkeeping
@fused
def _take_response(
    old: Stirred, seen: Disturbance, response: Correction, unit: Vector
) -> tuple[Stirred, Flags]:
    """Enter a response, and return which lanes need another disturbance."""
    is_first = old.number == 0
    is_faint = jnp.where(is_first, seen.is_faint, old.is_faint)
    # In single precision, rounding detunes a resonance so much that it takes the power method.
    needs_all = is_faint | (unit.dtype == np.float32)
    counts = is_first | needs_all & ~(is_faint & (old.number == 1))
    # The grid's own error detunes a hidden mode, of which the solution's defects say nothing.
    gain = jnp.where(is_first, 1, relative(response.largest, unit) / relative(old.largest, unit))
    weighed = jnp.fmax(1, gain / _HIDDEN)[None] * response.largest
    largest = blocks.where(counts, jnp.maximum(old.largest, weighed), old.largest)
    new = Stirred(response.x, largest, is_faint, old.number + 1)
    return new, needs_all & (new.number < _DISTURBANCES)


@kernel
@fused
def _disturb(mesh: Mesh, earlier: Stirred, scales: Scales, jacobian: LinearSystem) -> Disturbance:
    """Return an irregular disturbance of every equation.

    Each is disturbed in proportion to the local size of the solution, as rounding does. So a
    solution that merely grows or decays by many orders of magnitude counts as well conditioned.
    A constant has no part in that size, since it is as large where the rest has died away.
    """

    def magnitude(n: Array) -> Lanes:
        size = relative(scales.varies * at(earlier.shape, n), scales.unit)
        return blocks.where(at(mesh.nodes, n), size, 0)

    def sizes(n: Array) -> Totals:
        growth = blocks.where(at(mesh.nodes, n), jacobian.growth_at(n), 0)
        inverse = blocks.where(at(mesh.nodes, n), 1 / magnitude(n), 0)
        return Totals(maxima=(magnitude(n), inverse, growth))

    # Against the largest at any point, since the solution may happen to be small at them all.
    zero = jnp.zeros_like(scales.unit[0])
    top, inverse, growth = mesh.summarise(sizes, Totals(maxima=(zero,) * 3)).maxima
    is_even = (top == 0) | earlier.is_faint & (earlier.number == 1)

    reach = disturbed_size(scales)
    white = jnp.where(earlier.number == 0, _WHITE, _WHITE_LATER).astype(top.dtype)

    def local(n: Array) -> Vector:
        share = jnp.where(is_even, 1, magnitude(n) / top)
        return blocks.settled(jnp.maximum(share[None], 1 - scales.varies) * reach)

    def row(n: Array) -> Vector:
        # A wave cancels along the grid, which makes the estimate the same for any number of nodes.
        # But a smooth mode averages it away, even one that is singular. The noise reaches that.
        point = at(mesh.slots.points, n)
        return (_wave(point, reach) + white * _white_noise(point, reach)) * local(n)

    r = mesh.tabulate(row, jnp.zeros_like(earlier.shape))
    b, one_sided = jacobian.reading(mesh, local)
    return Disturbance(r, _wave(-1, reach) * b, growth <= _TAME, one_sided, top * inverse > _FAINT)


@kernel
@fused
def decide(
    mesh: Mesh,
    end: NewtonState,
    final: Chord,
    out: Trajectory,
    span: Range,
    disturbance: Disturbance,
    response: Vector,
    tolerance: Tolerance,
) -> Verdict:
    """Judge the trajectories, given their response to the disturbance."""
    converged = final.converged
    scales = end.point.scales
    weights = end.point.weights
    eps = float(jnp.finfo(response.dtype).eps)
    rounding = eps * jnp.maximum(response, scales.size)
    # In an ill-conditioned problem, a correction may be all rounding, and yet above the tolerance
    # of a component that hardly varies.
    at_most = jnp.maximum(tolerance.of(scales.size), ROUNDINGS * eps * scales.felt)
    is_noise = relative(end.correction.largest, jnp.minimum(at_most, _ROUNDING_ALLOWED * rounding))
    at_rest = end.trial.status.moved & (is_noise <= 1)

    steps = at(mesh.slots.points, mesh.slots.last)
    blurred = is_blurred(span.peak, span.high - span.low, steps, rounding, final.remaining)

    size = jnp.maximum(scales.size, blocks.where(converged, end.correction.length, 0))
    size = blocks.settled(size)
    error = residual_error(out.gap, out.b, weights, tolerance.of(size))

    # `felt` is for one segment, and what each passes on adds up. Without this, the estimate would
    # shrink with the segments, and so depend on the device.
    segments = (mesh.sizes - 1).astype(size.dtype)
    felt = jnp.maximum(scales.felt / segments[None], disturbed_size(scales))
    condition = jnp.maximum(1, relative(response, felt))
    condition = jnp.where(jnp.isnan(condition), jnp.inf, condition)

    errors = jnp.stack([out.gap, jnp.abs(out.b)])
    natural = jnp.stack([size, blocks.matvec(weights, size)])
    misses = jnp.where(errors == 0, 0, errors / natural)
    return Verdict(
        met=(converged | at_rest) & (error <= 1),
        regular=(condition <= most_condition(tolerance, size.dtype)) & ~blurred,
        tame=disturbance.tame,
        blurred=blurred,
        one_sided=disturbance.one_sided,
        residual=blocks.largest(blocks.largest(misses)),
        condition=condition,
        sensitivity=end.factors.sensitivity(mesh, blocks.matvec(weights, scales.unit)),
        misses=misses,
    )


def most_condition(tolerance: Tolerance, dtype: np.dtype) -> Array:
    """Return the condition beyond which rounding may move an answer by too much."""
    accuracy = _ROUNDING_ALLOWED * jnp.maximum(tolerance.rtol, default_rtol(dtype))
    return accuracy / float(jnp.finfo(dtype).eps)


def is_blurred(
    peak: Vector,
    spread: Vector,
    steps: Array,
    rounding: Vector | None = None,
    remaining: Vector | None = None,
) -> Flags:
    """Return whether all that varies is nearly lost in the rounding of a large offset."""
    eps = float(jnp.finfo(peak.dtype).eps)
    rounding = eps * peak if rounding is None else rounding
    clearest = relative(spread, rounding)
    # Even a constant wavers: by its rounding, and by a few times what Newton's method has left.
    wavering = _CONSTANT + (0 if remaining is None else 3 * relative(remaining, rounding))
    if eps < np.finfo(np.float32).eps:  # which can spare a rounding for each step, at the worst
        wavering += steps.astype(peak.dtype)
    has_offset = blocks.largest(peak - OFFSET * spread) > 0
    return (clearest > wavering) & (clearest < _RESOLVED) & has_offset
