"""Newton's method with Deuflhard's error-oriented damping (NLEQ-ERR), in lockstep over lanes.

From the iterate `x`, with the correction `dx`, the trial is `x + damping * dx`. It is accepted if
the *old* Jacobian would correct it by less than `dx`. That test looks at corrections and not at
residuals, so it does not depend on how the equations are scaled. How far that *simplified*
correction lies from `(1 - damping) dx` measures the nonlinearity, and gives the next damping.

P. Deuflhard, Newton Methods for Nonlinear Problems, Springer 2004, section 3.3.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.code import kernel
from .._jax.fusion import fused
from .._jax.tracing import EitherArray, is_staging
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Matrix, Vector, Vectors, at
from .._linear.mesh import Mesh, Totals
from .._linear.orthogonal import Orthogonal
from .._linear.scaling import Scales, measure_scales, relative
from .._linear.system import LinearSystem
from .._linear.walk import Heading
from .._runtime.control import repeat, when, zeros_like
from .sweep import Equations, Linearisation, linearise
from .tolerance import NEGLIGIBLE, Tolerance, residual_error, significant

# A rate of contraction under this is Kantorovich's condition for the old Jacobian to converge.
_KANTOROVICH = 0.25
# The largest correction, against the state, at which the scales are not yet out of date.
_LARGEST_CHORD_STEP = 0.1
_BOLDNESS = 4  # times Deuflhard's damping, which is for the worst case
# The most that the damping may shrink at once, since it rests on one sample of the nonlinearity.
_MOST_SHRINKING = 10
_SHRINKING_ON_OVERFLOW = 4  # when there is no such sample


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
    walk: Array | float = 0.0
    bold: Array | bool = False
    box: Float[Array, "2 d"] | None = None  # the lower and upper bounds of the iterates

    def inside(self, starts: Vectors) -> Vectors:
        """Reflect the values that lie outside the box, as often as it takes.

        Cut off at its wall, a search would stay there. Reflected, it goes on from a new place.
        """
        if self.box is None:
            return starts
        lower, upper = self.box[:, None, :, None]
        width = upper - lower
        beyond = jnp.maximum(lower - starts, starts - upper)
        beyond = jnp.where(
            jnp.isfinite(width), width - jnp.abs(beyond % (2 * width) - width), beyond
        )
        return jnp.where(
            starts < lower, lower + beyond, jnp.where(starts > upper, upper - beyond, starts)
        )


class Correction(NamedTuple):
    """A correction, with its sizes by component over the nodes."""

    x: Vectors
    length: Vector  # the root mean square
    largest: Vector
    distance: Vector  # the root mean square of its difference from what was expected


class Expected(NamedTuple):
    """What the correction would be if the problem were linear: a share of an earlier one."""

    share: Lanes
    x: Vectors


class Accepted(NamedTuple):
    """The last accepted iterate of each lane, with its residuals."""

    starts: Vectors
    r: Vectors
    b: Vector
    scales: Scales
    weights: Matrix  # see `LinearSystem.weights`


class Status(NamedTuple):
    damping: Lanes  # for the next trial; 0 before the first sweep
    steps: Int[Array, " lanes"]
    finite: Bool[Array, " lanes"]  # whether any point could be evaluated
    moved: Bool[Array, " lanes"]  # whether any step was accepted
    near_enough: Bool[Array, " lanes"]  # whether chord steps can finish the work
    running: Bool[Array, " lanes"]


class Trial(NamedTuple):
    """Where the iteration stands, and where to sweep from next."""

    status: Status
    starts: Vectors
    shortfall: Lanes  # the share of the correction that this trial leaves out


class NewtonState(NamedTuple):
    point: Accepted
    factors: Orthogonal  # of the Jacobian there
    correction: Correction
    heading: Heading | None
    trial: Trial
    floor: Vector  # the least size that a component counts as having

    @property
    def expected(self) -> Expected:
        return Expected(self.trial.shortfall, self.correction.x)


class Monotonicity(NamedTuple):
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
    first: NewtonState,
    tolerance: Tolerance,
    limits: Limits,
    surveyed: Linearisation | None,
    has_head_start: ArrayLike,
) -> NewtonState:
    """Take Newton's steps until every lane has converged, or given up.

    With a head start, the first step is about the `surveyed` linearisation.
    """

    def step(state: tuple[NewtonState, ArrayLike]) -> tuple[tuple[NewtonState, bool], Flags]:
        old, is_surveyed = state
        afresh = partial(linearise, equations, mesh, old.trial.starts)
        sweep: Any = afresh() if surveyed is None else when(is_surveyed, lambda: surveyed, afresh)

        # Move to the trial if the old Jacobian would correct it by less.
        simplified = simplified_correction(mesh, old, sweep.r, sweep.b)
        point, jacobian, test = accept(old, mesh, sweep, simplified, tolerance, limits)

        # Solve for the next correction. A lane that stayed gets the same one again.
        factors = factorise(mesh, jacobian, point.scales.unit)
        whole: EitherArray = np.ones(test.full.shape, test.full.dtype)
        expected = Expected(whole, simplified.x)
        correction, heading = correct(mesh, factors, point.r, point.b, expected, old.heading)

        # Choose how far along it the next trial lies.
        status = old.trial.status
        trial = propose(point.starts, point.scales, correction, status, test, tolerance, limits)
        new = NewtonState(point, factors, correction, heading, trial, old.floor)
        return (new, False), trial.status.running

    return repeat(step, (first, has_head_start))[0]


def simplified_correction(mesh: Mesh, old: NewtonState, r: Vectors, b: Vector) -> Correction:
    """Return the correction that an iterate's factors give for other residuals."""
    no_walk = None
    if not is_staging():  # where a heading of zeros lets the two calls share compiled code
        no_walk = jax.tree.map(zeros_like, old.heading)
    return correct(mesh, old.factors, r, b, old.expected, no_walk)[0]


def first_iterate(
    mesh: Mesh, starts: Vectors, guess: Vectors, active: Flags, walk: Array | float | None
) -> NewtonState:
    """Return a state in which nothing is known, so that the first trial is `starts` itself."""
    blank = jnp.zeros_like(starts)
    zero = blank[0]
    no = jnp.zeros_like(active)
    block = jnp.zeros((len(zero), *zero.shape), zero.dtype)
    G = jnp.zeros((len(starts), *block.shape), zero.dtype)
    B = jnp.zeros((len(mesh.slots.condition_points), *block.shape), zero.dtype)
    factors = jax.eval_shape(Orthogonal.factorise, mesh, LinearSystem(G, B), zero)

    def size(n: Array) -> Totals:
        counts = blocks.at(mesh.nodes, n) | blocks.at(mesh.slots.lookouts, n)
        return Totals(maxima=blocks.where(counts, jnp.abs(blocks.at(guess, n)), 0))

    # Without a floor, a solution that is zero could never be met to a relative tolerance.
    peak = mesh.summarise(size, Totals(maxima=zero)).maxima
    status = Status(zero[0], jnp.zeros(no.shape, np.int32), no, no, no, running=active)
    return NewtonState(
        point=Accepted(starts, blank, zero, Scales(zero, zero, zero, zero, zero), block),
        factors=jax.tree.map(jnp.zeros_like, factors),
        correction=Correction(blank, zero, zero, zero),
        heading=None if walk is None else Heading(zero, zero[0] + walk),
        trial=Trial(status, starts, shortfall=zero[0]),
        floor=float(jnp.finfo(zero.dtype).eps) ** 2 * peak,
    )


@kernel
@fused
def accept(
    old: NewtonState,
    mesh: Mesh,
    sweep: Linearisation,
    simplified: Correction,
    tolerance: Tolerance,
    limits: Limits,
) -> tuple[Accepted, LinearSystem, Monotonicity]:
    """Move to the trial in the lanes where the old Jacobian would correct it by less."""
    status = old.trial.status
    length = old.correction.length
    weight = blocks.settled(jnp.maximum(significant(old.point.scales, tolerance), length))
    full = norm(length, weight)
    remaining = norm(simplified.length, weight)
    surprise = norm(simplified.distance, weight)

    weights = sweep.jacobian.weights(mesh)
    everything = blocks.total(weights + sweep.reach, 1) + jnp.abs(sweep.b) + sweep.gap + sweep.peak
    finite = jnp.isfinite(blocks.total(everything))
    contracts = (remaining < full) | (remaining <= tolerance.rtol)
    accepted = status.running & finite & (contracts | (status.damping <= limits.leap))

    floor = old.floor
    if tolerance.least is not None:
        floor = jnp.maximum(floor, tolerance.least[:, None])
    peak = jnp.maximum(sweep.peak, floor)
    scales = measure_scales(peak, jnp.maximum(sweep.spread, floor), sweep.reach, weights)
    # The residuals are checked in full afterwards. Here they only keep a lane going whose
    # correction is small because its segments are steep: within the root of `rtol` will do.
    residual = residual_error(sweep.gap, sweep.b, weights, tolerance.of(scales.size))
    near = residual * residual * tolerance.rtol <= 1

    moved = Accepted(old.trial.starts, sweep.r, sweep.b, scales, weights)
    point = blocks.where(accepted, moved, old.point)
    jacobian = blocks.where(accepted, sweep.jacobian, old.factors.system)
    return point, jacobian, Monotonicity(accepted, finite, weight, full, remaining, surprise, near)


@kernel
@fused
def propose(
    starts: Vectors,
    scales: Scales,
    correction: Correction,
    old: Status,
    test: Monotonicity,
    tolerance: Tolerance,
    limits: Limits,
) -> Trial:
    """Decide which lanes go on, and how far along the correction their next trial lies."""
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
    quick = (rate < _KANTOROVICH) & (left_over < NEGLIGIBLE)
    quick &= error * tolerance.rtol < _LARGEST_CHORD_STEP
    took_full_step = test.accepted & (old.damping == 1)
    closing_in = limits.bold & took_full_step & ~converged & quick & has_steps

    damping = blocks.settled(_next_damping(old.damping, test, rate, change, limits))
    hopeful = jnp.isfinite(blocks.total(correction.length)) & (damping >= limits.min_damping)
    status = Status(
        damping,
        steps,
        finite=old.finite | test.accepted,
        moved=old.moved | test.accepted & ~first,
        near_enough=old.near_enough | converged | closing_in,
        running=old.running & hopeful & has_steps & ~converged & ~closing_in,
    )
    trial = limits.inside(starts + damping[None, None] * correction.x)
    return Trial(status, trial, 1 - damping)


def _sweeps_a_jacobian(d: int) -> int:
    """Return how many steps on the old factors cost no more than one on new ones."""
    return min(max(d, 2), 6)


def _next_damping(
    last: Lanes, test: Monotonicity, rate: Lanes, change: Lanes, limits: Limits
) -> Lanes:
    """Return Deuflhard's prediction after a success, and his correction after a rejection."""
    predicted = last / rate * test.remaining / change * jnp.where(limits.bold, _BOLDNESS, 1)
    corrected = jnp.clip(
        last * last * test.full / (2 * test.surprise), last / _MOST_SHRINKING, last / 2
    )
    damping = jnp.where(
        test.accepted,
        # 0/0 on a linear problem, where a full step is right.
        jnp.where(
            (last == 0) | ~(predicted < 1), 1, jnp.maximum(predicted, last / _MOST_SHRINKING)
        ),
        jnp.where(test.finite & jnp.isfinite(corrected), corrected, last / _SHRINKING_ON_OVERFLOW),
    )
    return jnp.where(test.finite, jnp.maximum(damping, limits.leap), damping)


def norm(length: Vector, weight: Vector) -> Lanes:
    """Return the Euclidean norm over the components, each against its weight."""
    ratio = jnp.where(weight > 0, length / weight, 0)
    return blocks.settled(jnp.sqrt(blocks.total(ratio * ratio)))


@kernel
@fused
def factorise(mesh: Mesh, jacobian: LinearSystem, unit: Vector) -> Orthogonal:
    """Factorise the Jacobian, for components of about the sizes `unit`."""
    return Orthogonal.factorise(mesh, jacobian, unit)


@kernel
@fused
def correct(
    mesh: Mesh,
    factors: Orthogonal,
    r: Vectors,
    b: Vector,
    expected: Expected,
    heading: Heading | None,
) -> tuple[Correction, Heading | None]:
    """Cancel the residuals `r` and `b`, or on a walk, take a stride towards that."""
    if heading is None:
        x = factors.solve(mesh, r, b)
    else:
        x, heading = factors.walk(mesh, r, b, heading)
    per_unit = 1 / factors.unit  # so that squares neither overflow nor underflow

    def measure(n: Array) -> Totals:
        here = at(x, n)
        scaled = here * per_unit
        off = (here - expected.share[None] * at(expected.x, n)) * per_unit
        return Totals((scaled * scaled, off * off), jnp.abs(here))

    zero = jnp.zeros_like(b)
    squares, largest = mesh.summarise(measure, Totals((zero, zero), zero))
    count = blocks.settled(mesh.sizes.astype(b.dtype))[None]
    length, distance = (factors.unit * jnp.sqrt(total / count) for total in squares)
    return Correction(x, length, largest, distance), heading
