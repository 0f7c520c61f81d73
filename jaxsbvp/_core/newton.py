"""Newton's method with Deuflhard's error-oriented damping (NLEQ-ERR), in lockstep over lanes.

From the iterate `x`, with the correction `dx`, the trial is `x + damping * dx`. It is accepted if
the *old* Jacobian would correct it by less than `dx`. That test looks at corrections and not at
residuals, so it does not depend on how the equations are scaled. How far that *simplified*
correction lies from `(1 - damping) dx` measures the nonlinearity, and gives the next damping.

P. Deuflhard, Newton Methods for Nonlinear Problems, Springer 2004, section 3.3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linear import blocks
from .._linear.blocks import Lanes, Matrix, Vector, Vectors
from .._linear.correction import Correction, Expected, correct
from .._linear.elimination import Factors, factorise
from .._linear.mesh import Mesh, Summary, summarise_rows
from .._linear.scaling import Scales, measure_scales, relative
from .._linear.walk import Heading
from .._runtime.control import namespace, repeat, when
from .._runtime.kernel import kernel
from .._runtime.lockstep import any_lane
from .sweep import Equations, Linearisation, linearise
from .tolerance import NEGLIGIBLE, Tolerance, residual_error, significant

# Its shapes are needed before its values. `jit` traces it once for both.
_factorise = jax.jit(factorise)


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

    @property
    def expected(self) -> Expected:
        return Expected(self.shortfall, self.correction.x)


class HeadStart(NamedTuple):
    """A linearisation about the starting values, which saves the first sweep."""

    wanted: Bool[Array, ""] | bool
    linearisation: Linearisation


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
    head_start: HeadStart | None,
) -> Iterate:
    """Iterate until every active lane has converged, stalled or used up its steps."""
    state, floor, limits = _begin(mesh, starts, equations.guess, active, limits)

    def turn(carry: tuple[Iterate, Array | bool]) -> tuple[Iterate, Array | bool]:
        state, is_swept = carry

        def sweep() -> Linearisation:
            return linearise(equations, mesh, state.trial)

        if head_start is None:
            trial = sweep()
        else:
            known = head_start.linearisation
            trial = when(is_swept, lambda: known, sweep)
        return _update(mesh, state, trial, floor, tolerance, limits), False

    def unfinished(carry: tuple[Iterate, Array | bool]) -> Array:
        state, _ = carry
        return any_lane(state.status.running)

    state, _ = repeat(unfinished, turn, (state, head_start is not None and head_start.wanted))
    return state


def _update(
    mesh: Mesh,
    old: Iterate,
    trial: Linearisation,
    floor: Vector,
    tolerance: Tolerance,
    limits: Limits,
) -> Iterate:
    """Test the trial, move there if it passes, and choose the next."""
    simplified, _ = correct(mesh, old.point.factors, trial.r, trial.b, old.expected, None)
    point, test = _accept(mesh, old, trial, simplified, floor, tolerance, limits)
    # A lane that rejected its trial gets the same factors and correction again.
    whole = namespace(trial).ones(old.shortfall.shape, old.shortfall.dtype)
    expected = Expected(whole, simplified.x)
    correction, heading = correct(mesh, point.factors, point.r, point.b, expected, old.heading)
    status, next_trial, shortfall = _advance(
        point.starts, point.scales, correction, old.status, test, tolerance, limits
    )
    return Iterate(point, correction, heading, status, next_trial, shortfall)


@kernel
def _begin(
    mesh: Mesh, starts: Vectors, guess: Vectors, active: Array, limits: Limits
) -> tuple[Iterate, Vector, Limits]:
    """A state in which nothing is known, so that the first trial is `starts` itself."""
    blank = jnp.zeros_like(starts)
    zero = blank[0]
    no = jnp.zeros_like(active)
    block = jnp.zeros((len(zero), *zero.shape), zero.dtype)
    G = jnp.zeros((len(starts), *block.shape), zero.dtype)
    B = jnp.zeros((len(mesh.slots.anchors), *block.shape), zero.dtype)
    factors = jax.tree.map(jnp.zeros_like, _factorise.eval_shape(mesh, G, B, zero))
    state = Iterate(
        point=Point(starts, blank, B, zero, Scales(zero, zero, zero), factors, block),
        correction=Correction(blank, zero, zero, zero),
        heading=None if limits.walk is None else Heading(zero, zero[0] + limits.walk),
        status=Status(zero[0], jnp.zeros(no.shape, np.int32), no, no, no, no, running=active),
        trial=starts,
        shortfall=zero[0],
    )

    def size(n: Array) -> Summary:
        counts = blocks.at(mesh.nodes, n) | blocks.at(mesh.slots.lookouts, n)
        return Summary(maxima=blocks.where(counts, jnp.abs(blocks.at(guess, n)), 0))

    # Without a floor, a solution that is zero could never be met to a relative tolerance.
    peak = mesh.summarise(size, Summary(maxima=zero)).maxima
    return state, float(jnp.finfo(zero.dtype).eps) ** 2 * peak, limits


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
    length = old.correction.length
    weight = blocks.settled(jnp.maximum(significant(old.point.scales, tolerance), length))
    full = norm(length, weight)
    remaining = norm(simplified.length, weight)
    surprise = norm(simplified.distance, weight)

    weights = summarise_rows(
        len(trial.B),
        lambda j: Summary(jnp.abs(blocks.at(trial.B, j))),
        Summary(jnp.zeros_like(trial.reach)),
        mesh.masked,
    ).sums
    everything = blocks.total(weights + trial.reach, 1) + jnp.abs(trial.b) + trial.gap + trial.peak
    finite = jnp.isfinite(blocks.total(everything))
    contracts = (remaining < full) | (remaining <= tolerance.rtol)
    accepted = old.status.running & finite & (contracts | (old.status.damping <= limits.leap))

    if tolerance.least is not None:
        floor = jnp.maximum(floor, tolerance.least[:, None])
    scales = measure_scales(jnp.maximum(trial.peak, floor), trial.reach)
    # The residuals are checked in full afterwards. Here they only keep a lane going whose
    # correction is small because its segments are steep: within the root of `rtol` will do.
    residual = residual_error(trial.gap, trial.b, weights, tolerance.of(scales.size))
    near = residual * residual * tolerance.rtol <= 1

    # The old point's `factors` stand for its `G` here, from which they are made again.
    moved = Point(old.trial, trial.r, trial.B, trial.b, scales, trial.G, weights)  # pyright: ignore
    point = blocks.where(accepted, moved, old.point._replace(factors=old.point.factors.G))
    point = point._replace(factors=_factorise(mesh, point.factors, point.B, point.scales.unit))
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
    """The new status, the next trial, and the share of the correction that it leaves out."""
    first = old.damping == 0
    steps = old.steps + (old.running & ~first)
    has_steps = steps < limits.max_steps
    error = relative(correction.largest, tolerance.of(significant(scales, tolerance)))
    converged = test.accepted & test.near & (error <= 1)

    length = norm(correction.length, test.weight)
    change = norm(correction.distance, test.weight)
    rate = length / test.full
    # The Jacobian moved by `change / length` over the last step, and the rest is `rate` as far.
    contraction = rate * jnp.maximum(2 * rate, change / length)
    left_over = error * contraction ** _sweeps_a_jacobian(len(scales.size))
    # A rate under 1/4 is Kantorovich's condition for the old Jacobian to converge. And the
    # correction must be a tenth of the state at most, or the scales would be out of date.
    quick = (rate < 0.25) & (left_over < NEGLIGIBLE) & (error * tolerance.rtol < 0.1)
    took_full_step = test.accepted & (old.damping == 1)
    closing_in = limits.bold & took_full_step & ~converged & quick & has_steps

    damping = blocks.settled(_next_damping(old.damping, test, rate, change, limits))
    hopeful = jnp.isfinite(blocks.total(correction.length)) & (damping >= limits.min_damping)
    status = Status(
        damping,
        steps,
        finite=old.finite | test.accepted,
        moved=old.moved | test.accepted & ~first,
        converged=old.converged | converged,
        closing_in=old.closing_in | closing_in,
        running=old.running & hopeful & has_steps & ~converged & ~closing_in,
    )
    return status, starts + damping[None, None] * correction.x, 1 - damping


def _sweeps_a_jacobian(d: int) -> int:
    """How many steps on the old factors cost no more than one on new ones."""
    return min(max(d, 2), 6)


def _next_damping(last: Lanes, test: _Test, rate: Lanes, change: Lanes, limits: Limits) -> Lanes:
    """Deuflhard's prediction after a success, and his correction after a rejection.

    Both are for the worst case, so a bold try goes four times as far. Neither may shrink the
    damping by more than ten times at once, since they rest on one sample of the nonlinearity.
    """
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
