"""Newton's method with Deuflhard's error-oriented damping (NLEQ-ERR), in lockstep over lanes.

P. Deuflhard, Newton Methods for Nonlinear Problems, Springer 2004, section 3.3.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linear import blocks
from .._linear.blocks import Lanes, Matrix, Vector, Vectors
from .._linear.correction import Correction, correct
from .._linear.elimination import Factors, factorise
from .._linear.mesh import Mesh
from .._linear.scaling import Scales, measure_scales, relative
from .._linear.walk import Heading
from .._runtime.control import namespace, repeat, when
from .._runtime.kernel import kernel
from .._runtime.lockstep import any_lane
from .sweep import Equations, Linearisation, linearise
from .tolerance import NEGLIGIBLE, Tolerance, residual_error, significant


class Limits(NamedTuple):
    """How hard to try.

    A `bold` try has others to fall back on. It takes longer steps than the worst-case estimate
    allows, and leaves the last steps to the old Jacobian when that promises to be quick. Steps
    damped to `leap` or less are taken whenever they are finite, monotone or not. That crosses
    the places where the Jacobian is singular, at which careful damping stalls. `walk` is the
    sense in which to set out on a walk, or 0.
    """

    max_steps: Int[Array, " #lanes"] | int = 40
    min_damping: Array | float = 1e-4
    leap: Array | float = 0.0
    walk: Array | float | None = 0.0
    bold: Array | bool = False


class Point(NamedTuple):
    """The last accepted iterate of each lane, with its linearisation."""

    starts: Vectors
    r: Vectors
    B: Float[Array, "anchors d d lanes"]
    b: Vector
    scales: Scales
    factors: Factors
    weights: Matrix  # the sum of `abs(B)` over the anchors


class Status(NamedTuple):
    damping: Lanes  # for the next trial; 0 before the first sweep
    steps: Int[Array, " lanes"]
    finite: Bool[Array, " lanes"]  # whether any point could be evaluated
    moved: Bool[Array, " lanes"]  # whether any step was accepted
    converged: Bool[Array, " lanes"]
    closing_in: Bool[Array, " lanes"]  # not converged, but left to the old Jacobian
    running: Bool[Array, " lanes"]


class Iterate(NamedTuple):
    point: Point
    correction: Correction
    heading: Heading | None
    status: Status
    trial: Vectors  # where to sweep from next
    shortfall: Lanes  # the share of the correction that the trial leaves out


class _Test(NamedTuple):
    """The natural monotonicity test of a trial. The sizes are in the norm that `weight` sets."""

    accepted: Bool[Array, " lanes"]
    finite: Bool[Array, " lanes"]
    weight: Vector
    full: Lanes  # the correction that led to it
    remaining: Lanes  # what the old Jacobian would still correct
    surprise: Lanes  # how far that is from what a linear problem would leave
    near: Bool[Array, " lanes"]  # whether the residuals are small too


def iterate(
    equations: Equations,
    mesh: Mesh,
    starts: Vectors,
    active: Bool[Array, " lanes"],
    tolerance: Tolerance,
    limits: Limits,
    first: Any,
) -> Iterate:
    """Iterate until every active lane has converged, stalled or used up its steps.

    `first` may hold a linearisation about `starts`, and whether to use it.
    """
    state, floor, limits = _begin(mesh, starts, equations.guess, active, limits)

    def turn(carry: tuple[Iterate, Array | bool]) -> tuple[Iterate, Array | bool]:
        state, ready = carry

        def sweep() -> Linearisation:
            return linearise(equations, mesh, state.trial)

        trial = sweep() if first is None else when(ready, lambda: first[1], sweep)
        return _update(mesh, state, trial, floor, tolerance, limits), False

    initial = (state, first is not None and first[0])
    return repeat(lambda carry: any_lane(carry[0].status.running), turn, initial)[0]


def _update(
    mesh: Mesh,
    old: Iterate,
    trial: Linearisation,
    floor: Vector,
    tolerance: Tolerance,
    limits: Limits,
) -> Iterate:
    """Test the trial, move there if it passes, and choose the next."""
    xp = namespace(trial)
    expected = (old.shortfall, old.correction.x)
    simplified, _ = correct(mesh, old.point.factors, trial.r, trial.b, expected, None)
    point, test = _accept(mesh, old, trial, simplified, floor, tolerance, limits)
    # A lane that rejected its trial gets the same factors and correction again.
    expected = (xp.ones(old.shortfall.shape, old.shortfall.dtype), simplified.x)
    correction, heading = correct(mesh, point.factors, point.r, point.b, expected, old.heading)
    onward = _advance(point.starts, point.scales, correction, old.status, test, tolerance, limits)
    return Iterate(point, correction, heading, *onward)


@kernel
def _begin(
    mesh: Mesh, starts: Vectors, guess: Vectors, active: Array, limits: Limits
) -> tuple[Iterate, Vector, Limits]:
    zero, no, blank = jnp.zeros_like(starts[0]), jnp.zeros_like(active), jnp.zeros_like(starts)
    block = jnp.zeros((len(zero), *zero.shape), zero.dtype)
    G, B = (jnp.zeros((len(x), *block.shape), zero.dtype) for x in (starts, mesh.slots.anchors))
    factors = Factors(G, G, G, G, block, zero)
    point = Point(starts, blank, B, zero, Scales(zero, zero, zero), factors, block)
    status = Status(zero[0], jnp.zeros(no.shape, np.int32), no, no, no, no, active)
    heading = None if limits.walk is None else Heading(zero, zero[0] + limits.walk)
    state = Iterate(point, Correction(blank, zero, zero, zero), heading, status, starts, zero[0])

    def higher(n: Array, peak: Vector) -> Vector:
        counts = blocks.at(mesh.nodes, n) | blocks.at(mesh.slots.lookouts, n)
        return blocks.where(counts, jnp.maximum(peak, jnp.abs(blocks.at(guess, n))), peak)

    # Without a floor, a solution that is zero could never be met to a relative tolerance.
    return state, float(jnp.finfo(zero.dtype).eps) ** 2 * mesh.each_stop(higher, zero), limits


@kernel
def _accept(
    mesh: Mesh,
    old: Iterate,
    trial: Linearisation,
    simplified: Correction,
    floor: Vector,
    tolerance: Tolerance,
    limits: Limits,
) -> tuple[Point, _Test]:
    """Accept a trial if the old Jacobian would correct it by less."""
    point, length = old.point, old.correction.length
    weight = blocks.settled(jnp.maximum(significant(point.scales, tolerance), length))
    full, remaining, surprise = (
        norm(x, weight) for x in (length, simplified.length, simplified.distance)
    )
    weights = blocks.absolute_sum(trial.B)
    rows = blocks.total(weights + trial.reach, 1) + jnp.abs(trial.b) + trial.gap + trial.peak
    finite = jnp.isfinite(blocks.total(rows))
    contracts = (remaining < full) | (remaining <= tolerance.rtol)
    accepted = old.status.running & finite & (contracts | (old.status.damping <= limits.leap))
    scales = measure_scales(jnp.maximum(trial.peak, floor), trial.reach)
    # The residuals are checked in full afterwards. Here they only keep a lane going whose
    # correction is small because its segments are steep.
    residual = residual_error(trial.gap, trial.b, weights, tolerance.of(scales.size))
    near = residual * residual * tolerance.rtol <= 1
    *kept, G, weights = blocks.where(
        blocks.settled(accepted),
        (old.trial, trial.r, trial.B, trial.b, scales, trial.G, weights),
        (*point[:5], point.factors.G, point.weights),
    )
    point = Point(*kept, factorise(mesh, G, kept[2], kept[4].unit), weights)  # pyright: ignore
    return point, _Test(accepted, finite, weight, full, remaining, surprise, near)


@kernel
def _advance(
    starts: Vectors,
    scales: Scales,
    correction: Correction,
    old: Status,
    test: _Test,
    tolerance: Tolerance,
    limits: Limits,
) -> tuple[Status, Vectors, Lanes]:
    first, full_step = old.damping == 0, limits.bold & test.accepted & (old.damping == 1)
    length, change = (norm(x, test.weight) for x in (correction.length, correction.distance))
    rate = length / test.full
    error = relative(correction.largest, tolerance.of(significant(scales, tolerance)))
    converged = test.accepted & test.near & (error <= 1)
    steps = old.steps + (old.running & ~first)
    # The Jacobian moved by `change / length` over the last step, and the rest is `rate` as far.
    contraction = rate * jnp.maximum(2 * rate, change / length)
    quick = (rate < 0.25) & (
        error * contraction ** _sweeps_a_jacobian(len(scales.size)) < NEGLIGIBLE
    )
    quick &= error * tolerance.rtol < 0.1  # or the scales, which go with the factors, would be off
    closing_in = full_step & ~converged & quick & (steps < limits.max_steps)
    damping = blocks.settled(_next_damping(old.damping, test, rate, change, limits))
    hopeful = jnp.isfinite(blocks.total(correction.length)) & (damping >= limits.min_damping)
    status = Status(
        damping,
        steps,
        finite=old.finite | test.accepted,
        moved=old.moved | test.accepted & ~first,
        converged=old.converged | converged,
        closing_in=old.closing_in | closing_in,
        running=old.running & hopeful & (steps < limits.max_steps) & ~converged & ~closing_in,
    )
    return status, starts + damping[None, None] * correction.x, 1 - damping


def _sweeps_a_jacobian(d: int) -> int:
    """How many steps on the old factors cost no more than one on new ones."""
    return min(max(d, 2), 6)


def _next_damping(last: Lanes, test: _Test, rate: Lanes, change: Lanes, limits: Limits) -> Lanes:
    predicted = last / rate * test.remaining / change * jnp.where(limits.bold, 4, 1)
    corrected = jnp.clip(last * last * test.full / (2 * test.surprise), last / 10, last / 2)
    damping = jnp.where(
        test.accepted,
        # 0/0 on a linear problem, where a full step is right.
        jnp.where((last == 0) | ~(predicted < 1), 1, jnp.maximum(predicted, last / 10)),
        jnp.where(test.finite & jnp.isfinite(corrected), corrected, last / 4),
    )
    return jnp.where(test.finite, jnp.maximum(damping, limits.leap), damping)


def norm(length: Vector, weight: Vector) -> Lanes:
    ratio = jnp.where(weight > 0, length / weight, 0)
    return blocks.settled(jnp.sqrt(blocks.total(ratio * ratio)))
