"""One try at a chunk of paths: choose the start and the points, iterate, and judge.

This is the order in which the kernels are called, from Python or within one program.
"""

from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.capture import Captured
from .._jax.code import bookkeeping
from .._jax.fusion import fused
from .._jax.loops import unrolling
from .._jax.tracing import EitherArray, is_staging
from .._linear.blocks import Flags, Lanes, Vector, Vectors
from .._linear.mesh import Mesh, Slots
from .._runtime.control import repeat, when, zeros_like
from .accuracy import Errors, is_zero, judge
from .chord import polish
from .defects import Check, Range, measure
from .newton import (
    NewtonState,
    factorise,
    iterate,
    simplified_correction,
)
from .segmentation import GrowthBound
from .start import Kept, Nodes, TryStart, begin, place_by_rule, start, tile_mesh, with_tiles
from .strategies import Entry, Outcome, Packed, enter, from_row
from .survey import survey
from .sweep import Equations, Linearisation, linearise
from .system import Paths, Solver, System
from .tangent import ByBlocks, Solved, filled_in
from .theta import theta
from .tolerance import Tolerance
from .verdict import Verdict, decide, disturbed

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


def attempt(shared: Shared, slots: Slots, chunk: Chunk, row: Array) -> Tried:
    """Try the strategy that is that `row` of the table."""
    is_first_of_a_program = is_staging() and chunk.kept is None
    with unrolling(len(chunk.active) * is_first_of_a_program, chunk.guess.shape[1]):
        return _attempt(shared, slots, chunk, row)


def _attempt(shared: Shared, slots: Slots, chunk: Chunk, row: Array) -> Tried:
    strategy = from_row(row)
    system, tolerance = shared.system, shared.tolerance
    paths, guess, active, progress, kept = chunk

    first = start(row, slots.strips, progress, guess, kept, shared.max_steps, shared.box)
    limits = first.limits
    equations = Equations(system, paths, guess, first.noise, first.homotopy, first.detached)
    starts = first.starts
    if shared.uses_theta is not None:
        from_theta = partial(theta, system, paths, starts, limits)
        starts = when(strategy.from_theta, from_theta, lambda: first.starts)
    placed, steep, surveyed = _place(shared, slots, equations, starts, active, row)
    mesh, nodes, initial = begin(row, slots, placed, kept, starts, guess, active, steep)

    end = iterate(equations, mesh, initial, tolerance, limits, surveyed, strategy.head_start)
    final, out = polish(equations, mesh, end, tolerance, limits)

    stirred, noise = disturbed(mesh, end, final.starts)
    response = stirred.largest
    short_mesh, short_end = mesh, end
    if not isinstance(shared.rule, GrowthBound):
        # The segment of another rule may hide a mode that decays and grows back. Tiles show it.
        short_mesh = with_tiles(mesh, shared.tile, active, np.True_)
        jacobian = linearise(equations, short_mesh, out.ys).jacobian
        short_end = end._replace(factors=factorise(short_mesh, jacobian, end.point.scales.unit))
        response = _larger(response, disturbed(short_mesh, short_end, out.ys)[0].largest)
    solved = Solved(system, paths, out.ys)
    span, defects = measure(*solved, shared.check)
    verdict = decide(mesh, end, final, out, span, noise, response, tolerance)

    def carry(defects: Vectors, *_: Array) -> Errors:
        # A try without Jacobians has no shooting points, nor any factors that could be used.
        cut = with_tiles(short_mesh, shared.tile, active, first.detached)
        whole, from_nodes = _carried(solved.for_tangents(), cut, short_end, defects)
        return Errors(whole, from_nodes, verdict.one_sided, first.detached)

    scales = end.point.scales
    amplification = _amplification(verdict, first, span, scales.size)
    accuracy = judge(
        shared.check, tolerance, solved, span, scales.extent, defects, amplification, carry
    )
    outcome = Outcome(verdict, end.trial.status._replace(steps=final.steps), steep, accuracy)
    entry = enter(row, progress, outcome, shared.tile, shared.max_steps)
    return Tried(out.ys, nodes, out.gap_slot, outcome, entry)


_larger = bookkeeping(jnp.maximum)


def _carried(
    solved: Solved, mesh: Mesh, end: NewtonState, defects: Vectors
) -> tuple[Vectors, Vectors]:
    """Return the errors that the defects cause: in all, and within their own segments alone."""
    no_misfit: EitherArray = np.zeros(end.floor.shape, end.floor.dtype)

    def turn(state: tuple) -> tuple[tuple, Flags]:  # twice, but a program holds it only once
        starts, earlier, _, is_first = state
        arrivals, errors = filled_in(solved, mesh, defects, starts)
        starts = simplified_correction(mesh, end, arrivals, no_misfit).x
        return (starts, errors, earlier, np.False_), is_first

    _, whole, from_nodes, _ = repeat(
        turn, (zeros_like(end.correction.x), defects, defects, np.True_)
    )
    return whole, from_nodes


@bookkeeping
@fused
def _amplification(verdict: Verdict, first: TryStart, span: Range, size: Vector) -> Lanes:
    """Return by how much the defects may be amplified, or 0 where they are of no interest."""
    is_answer = verdict.met & verdict.regular & (first.noise == 1) & (first.homotopy == 0)
    estimate = jnp.where(first.detached, 1, jnp.maximum(verdict.condition, verdict.sensitivity))
    estimate *= _ESTIMATE_OFF
    return jnp.where(is_answer & ~is_zero(span, size), estimate, 0)


def _place(
    shared: Shared,
    slots: Slots,
    equations: Equations,
    starts: Vectors,
    active: Flags,
    row: Array,
) -> _Placed:
    """Place the points that the segmentation asks for."""
    no: EitherArray = np.zeros(active.shape, bool)
    # Only a flag that is known now can save the work. Otherwise `begin` ignores the points.
    if from_row(row).placed is np.False_:
        return _Placed(cast(Array, np.zeros((starts.shape[0], *no.shape), bool)), no)
    if not isinstance(shared.rule, GrowthBound):
        return _Placed(place_by_rule(shared.rule, row, shared.system, equations.paths, starts), no)
    tiles, limit = tile_mesh(row, slots, shared.tile, shared.rule, active)
    unslowed = equations._replace(homotopy=zeros_like(equations.homotopy))
    nodes, surveyed, steep = survey(tiles, linearise(unslowed, tiles, starts), limit)
    # One component alone has nothing to disagree with, and converges sooner by following the noise.
    return _Placed(nodes, steep, surveyed if starts.shape[1] > 1 else None)


BLOCKS = Solver(attempt, ByBlocks.about)
