"""One try at a chunk of paths: choose the start and the points, iterate, and judge.

This is the order in which the kernels are called. How they are called is up to a `Driver`.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.capture import Captured
from .._jax.code import bookkeeping
from .._jax.fusion import fused
from .._jax.types import EitherArray
from .._linear.blocks import Flags, Lanes, Vector, Vectors
from .._linear.mesh import Mesh, Slots
from .._runtime.driver import Driver
from .accuracy import Errors, is_zero, judge
from .chord import Chord, chord_step, first_chord
from .correction import Correction, Expected, correct, factorise
from .defects import Check, Range, measure
from .newton import Limits, NewtonState, accept, propose
from .progress import Entry, Outcome, Packed, enter
from .segmentation import GrowthBound
from .start import Kept, Nodes, TryStart, begin, place_by_rule, start, tile_mesh, with_tiles
from .strategies import from_row
from .survey import survey
from .sweep import Equations, Linearisation, Trajectory, integrate, linearise
from .system import Paths, System
from .tangent import Solved, filled_in
from .theta import theta
from .tolerance import Tolerance
from .verdict import Disturbance, Stirred, Verdict, decide, disturb, take_response

_NO = np.zeros(1, bool)  # for a loop of two turns, which a staged program holds only once
_ESTIMATE_OFF = 10  # the factor by which the estimates of the condition may fall short


class Shared(NamedTuple):
    """What all paths and all tries share."""

    system: System
    rule: GrowthBound | Captured  # the latter places one path's points
    tolerance: Tolerance
    max_steps: Array
    box: Float[Array, "2 d"] | None  # see `Limits`
    tile: Int[Array, ""]  # in steps
    check: Check | None  # `None` leaves the grid unjudged
    uses_theta: bool | None  # `None` if no strategy does, which saves compiling it


class Chunk(NamedTuple):
    """The paths of a try."""

    paths: Paths
    guess: Vectors
    active: Flags
    progress: Packed
    kept: Kept | None


class Tried(NamedTuple):
    """The paths after a try."""

    ys: Float[Array, "points d lanes"]
    nodes: Nodes
    gap_slot: Int[Array, "d lanes"]
    outcome: Outcome
    entry: Entry


class _Placed(NamedTuple):
    nodes: Nodes
    steep: Flags  # whether a tile alone grows too much
    linearisation: Linearisation | None = None  # on those nodes


def attempt(driver: Driver, shared: Shared, slots: Slots, chunk: Chunk, row: Array) -> Tried:
    """Try the strategy that is that `row` of the table."""
    call = driver.call
    strategy = from_row(row)
    tolerance = shared.tolerance

    inputs = (row, slots.strips, chunk.progress, chunk.guess, chunk.kept)
    first = call(start, *inputs, shared.max_steps, shared.box)
    equations = Equations(
        shared.system, chunk.paths, chunk.guess, first.noise, first.homotopy, first.detached
    )
    starts = first.starts
    if shared.uses_theta is not None:
        from_theta = partial(call, theta, shared.system, chunk.paths, starts, first.limits)
        starts = driver.choose(strategy.from_theta, from_theta, lambda: first.starts)
    placed, steep, surveyed = _place(driver, shared, slots, equations, starts, chunk.active, row)
    inputs = (row, slots, placed, chunk.kept, starts, chunk.guess, chunk.active, steep)
    mesh, nodes, iterate = call(begin, *inputs)

    def newton_turn(old: NewtonState, is_swept: ArrayLike) -> tuple[NewtonState, bool, Flags]:
        afresh = partial(call, linearise, equations, mesh, old.trial.starts)
        if surveyed is None:
            sweep = afresh()
        else:
            sweep = driver.choose(is_swept, lambda: cast(Linearisation, surveyed), afresh)
        new = _newton_step(driver, mesh, old, sweep, tolerance, first.limits)
        return new, False, new.trial.status.running

    end, _ = driver.loop(newton_turn, iterate, strategy.head_start)

    def chord_turn(old: Chord, _: Trajectory | None) -> tuple[Chord, Trajectory, Flags]:
        out = call(integrate, equations, mesh, old.starts)
        correction = _simplified(driver, mesh, end, out.r, out.b)
        new = call(chord_step, old, correction, end.point.scales, tolerance, first.limits)
        return new, out, new.running

    # Even a try that failed is integrated once, to say where it is furthest off.
    inputs = (first_chord(end), end.correction, end.point.scales, tolerance, first.limits)
    final, out = driver.loop(chord_turn, call(chord_step, *inputs))

    noise, response = _disturbed(driver, mesh, end, final.starts)
    short_mesh, short_end = mesh, end
    if not isinstance(shared.rule, GrowthBound):
        # The segment of another rule may hide a mode that decays and grows back. Tiles show it.
        short_mesh = call(with_tiles, mesh, shared.tile, chunk.active, np.True_)
        jacobian = call(linearise, equations, short_mesh, out.ys).jacobian
        factors = call(factorise, short_mesh, jacobian, end.point.scales.unit)
        short_end = end._replace(factors=factors)
        _, within = _disturbed(driver, short_mesh, short_end, out.ys)
        response = call(jnp.maximum, response, within)
    solved = Solved(shared.system, chunk.paths, out.ys)
    span, defects = call(measure, *solved, shared.check)
    verdict = call(decide, mesh, end, final, out, span, noise, response, tolerance)

    def carry(_: Vector, suspects: Flags) -> Errors:
        # A try without Jacobians has no shooting points, nor any factors that could be used.
        cut = call(with_tiles, short_mesh, shared.tile, chunk.active, first.detached)
        whole, from_nodes = _carried(driver, solved.for_tangents(), cut, short_end, defects.by_step)
        return Errors(whole, from_nodes, verdict.one_sided, first.detached)

    accuracy = None
    if shared.check is not None:
        amplification = call(_amplification, verdict, first, span, end.point.scales.size)
        most = shared.tolerance.most_error
        accuracy = judge(driver, shared.check, solved, span, defects, amplification, most, carry)
    outcome = Outcome(verdict, end.trial.status._replace(steps=final.steps), steep, accuracy)
    entry = call(enter, row, chunk.progress, outcome, shared.tile, shared.max_steps)
    return Tried(out.ys, nodes, out.gap_slot, outcome, entry)


@bookkeeping
@fused
def _amplification(verdict: Verdict, first: TryStart, span: Range, size: Vector) -> Lanes:
    """Return by how much the defects may be amplified, or 0 where they are of no interest."""
    is_answer = verdict.met & verdict.regular & (first.noise == 1) & (first.homotopy == 0)
    estimate = jnp.where(first.detached, 1, jnp.maximum(verdict.condition, verdict.sensitivity))
    estimate *= _ESTIMATE_OFF
    return jnp.where(is_answer & ~is_zero(span, size), estimate, 0)


def _carried(
    driver: Driver, solved: Solved, mesh: Mesh, end: NewtonState, defects: Vectors
) -> tuple[Vectors, Vectors]:
    """Return the errors that the defects cause: in all, and within their own segments alone."""

    no_misfit: EitherArray = np.zeros(end.floor.shape, end.floor.dtype)

    def turn(state: tuple, _: Any) -> tuple[tuple, bool, Flags]:
        starts, earlier, _, is_first = state
        arrivals, errors = driver.call(filled_in, solved, mesh, defects, starts)
        starts = _simplified(driver, mesh, end, arrivals, no_misfit).x
        return (starts, errors, earlier, _NO), False, is_first

    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), (end.correction.x, defects, defects))
    (_, whole, from_nodes, _), _ = driver.loop(turn, (*zeros, ~_NO), False)
    return whole, from_nodes


def _place(
    driver: Driver,
    shared: Shared,
    slots: Slots,
    equations: Equations,
    starts: Vectors,
    active: Flags,
    row: Array,
) -> _Placed:
    """Place the points that the segmentation asks for."""
    call = driver.call
    no: EitherArray = np.zeros(active.shape, bool)
    # Only a flag that is known now can save the work. Otherwise `begin` ignores the points.
    if from_row(row).placed is np.False_:
        return _Placed(cast(Array, np.zeros((starts.shape[0], *no.shape), bool)), no)
    if not isinstance(shared.rule, GrowthBound):
        return _Placed(
            call(place_by_rule, shared.rule, row, shared.system, equations.paths, starts), no
        )
    tiles, limit = call(tile_mesh, row, slots, shared.tile, shared.rule, active)
    unslowed = equations._replace(homotopy=no.astype(row.dtype))
    nodes, surveyed, steep = call(survey, tiles, call(linearise, unslowed, tiles, starts), limit)
    # One component alone has nothing to disagree with, and converges sooner by following the noise.
    return _Placed(nodes, steep, surveyed if starts.shape[1] > 1 else None)


def _newton_step(
    driver: Driver,
    mesh: Mesh,
    old: NewtonState,
    sweep: Linearisation,
    tolerance: Tolerance,
    limits: Limits,
) -> NewtonState:
    """Test the trial at which `sweep` was made, move there if it passes, and choose the next."""
    call = driver.call
    simplified = _simplified(driver, mesh, old, sweep.r, sweep.b)
    point, jacobian, test = call(accept, old, mesh, sweep, simplified, tolerance, limits)
    # A lane that rejected its trial gets the same factors and correction again.
    factors = call(factorise, mesh, jacobian, point.scales.unit)
    whole: EitherArray = np.ones(test.full.shape, test.full.dtype)
    expected = Expected(whole, simplified.x)
    correction, heading = call(correct, mesh, factors, point.r, point.b, expected, old.heading)
    status = old.trial.status
    trial = call(propose, point.starts, point.scales, correction, status, test, tolerance, limits)
    return NewtonState(point, factors, correction, heading, trial, old.floor)


def _disturbed(
    driver: Driver, mesh: Mesh, end: NewtonState, starts: Vectors
) -> tuple[Disturbance, Vector]:
    """Return a disturbance like rounding, and the most that a few of them do to the solution."""

    def turn(old: Stirred, _: Any) -> tuple[Stirred, Disturbance, Flags]:
        noise = driver.call(disturb, mesh, old, end.point.scales, end.factors.system)
        response = _simplified(driver, mesh, end, noise.r, noise.b)
        new, again = driver.call(take_response, old, noise, response, end.point.scales.unit)
        return new, noise, again

    zero: EitherArray = np.zeros(end.floor.shape, end.floor.dtype)
    stirred, noise = driver.loop(turn, Stirred(starts, zero, zero[0] > 0, cast(Array, np.int32(0))))
    return noise, stirred.largest


def _simplified(driver: Driver, mesh: Mesh, old: NewtonState, r: Vectors, b: Vector) -> Correction:
    """Return the correction that an iterate's factors give for other residuals."""
    no_walk = None
    if driver.shares_code:
        no_walk = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), old.heading)
    return driver.call(correct, mesh, old.factors, r, b, old.expected, no_walk)[0]
