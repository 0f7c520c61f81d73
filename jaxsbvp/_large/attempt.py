"""One try at a large state, by Newton's method with GMRES. Nothing of size d by d is formed.

GMRES lessens the residual, so it is the residual, in the fields' units, that a trial must lessen
too (Deuflhard, Newton Methods for Nonlinear Problems, section 3.2). Each linear solve is only as
accurate as the last step deserves (Eisenstat and Walker, SIAM J. Sci. Comput. 17, 1996).

A small residual means a small error only if no mode is nearly free, and the residual need not stir
such a mode. So the last solve is for an irregular right-hand side, which does.
"""

import functools
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._jax.code import kernel
from .._jax.tracing import EitherArray, any_lane
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Vector, Vectors
from .._linear.mesh import Slots
from .._model.results import STALLED, UNSTABLE
from .._runtime.control import bound, repeat, when
from .._shooting.accuracy import Errors, is_zero, judge
from .._shooting.attempt import Chunk, Shared, Tried
from .._shooting.defects import measure
from .._shooting.newton import Limits, Status
from .._shooting.segmentation import GrowthBound, growth_limit
from .._shooting.start import Nodes, start
from .._shooting.strategies import SHORT, Need, Outcome, Strategy, enter, from_row, in_order, leap
from .._shooting.system import Paths, Solver, System
from .._shooting.tangent import Solved
from .._shooting.tolerance import Tolerance
from .._shooting.verdict import Verdict, is_blurred, most_condition
from .gmres import MOST_BREAKS, Condensed, Directions, Goal, Search, capacity, no_directions, norm
from .probe import Surveyed, cuts, irregular, survey_by_probe, units_of
from .products import Forcing, Jacobian, RowSizes, respond, search, weigh_rows
from .sweep import Swept, sweep, tabulate_times
from .tangent import ByProducts

_AIM = 0.1  # of the tolerance, since no last correction is applied on top
_MOST_ERROR = 10  # tolerances, where rounding stops it short. The verdict allows as much.
_LOOSEST_SOLVE = 1e-2  # of the residual. A looser one costs further Newton steps.
# The irregular right-hand side has about 1 of each mode, so about this share of modes escape it.
_PROBE_RESIDUAL = 3e-3
_SUFFICIENT = 1e-2  # of the decrease that a linear problem would give: Armijo's rule
_SHRINKING = 3  # of the damping after a rejection, and its growth after a success
_STALE = 0.02  # the error that old directions may bring to a correction, which saves a quarter
_ROUGH = 0.1  # the accuracy of a solve that only estimates an error
_NEAR = 1e-3  # a residual below which the Jacobian has all but stopped changing


class KrylovState(NamedTuple):
    starts: Vectors  # the last that were accepted
    correction: Vectors
    trial: Vectors
    unit: Vector
    rows: RowSizes
    merit: Lanes  # the Euclidean norm of the residuals, in those units
    residual: Lanes  # the largest of them
    amplification: Lanes  # from a residual to the error that it stands for
    status: Status
    has_trial: Flags  # that is yet to be swept
    is_probed: Flags
    distance: Lanes  # moved since the oldest fresh direction was made, in those units
    fault: Int[Array, " lanes"]  # a code for why the linear problem could not be solved, or 0


_State = tuple[KrylovState, Directions]


class _Plan(NamedTuple):
    """What the next linear solve is for."""

    corrects: Flags
    probes: Flags
    active: Flags  # either
    has_segments: Flags  # whether a correction is needed beyond the start
    goal: Goal
    rhs: Condensed  # of a lane that probes, or has a single segment


def _attempt(shared: Shared, slots: Slots, chunk: Chunk, row: Array) -> Tried:
    """Try the strategy that is that `row` of the table."""
    system = shared.system
    paths = chunk.paths
    inputs = (row, slots.strips, chunk.progress, chunk.guess, chunk.kept)
    first = start(*inputs, shared.max_steps, shared.box)
    limits = first.limits

    everywhere: EitherArray = np.ones((first.starts.shape[0], *chunk.active.shape), bool)
    times = tabulate_times(system, paths, first.starts)
    on_tiles = sweep(system, paths, times, slots, everywhere, first.starts)
    along = (system, paths, on_tiles.ys, times._replace(of_slopes=on_tiles.slopes))
    surveyed = survey_by_probe(*along, slots, on_tiles.span)
    inputs = (row, shared.rule, slots, surveyed, on_tiles.starts, chunk.active)
    nodes, iterate = _begin(*inputs)
    like_X = np.zeros((bound(surveyed.pieces, MOST_BREAKS), *iterate.unit.shape), row.dtype)

    def turn(state: tuple) -> tuple[tuple, Flags]:
        old, earlier, last = state
        afresh = partial(sweep, system, paths, times, slots, nodes, old.trial)
        swept = when(any_lane(old.has_trial), afresh, lambda: last)
        sizes = swept.at_slots()
        unit = units_of(surveyed.fields, swept.span, shared.tolerance.rtol)
        rows = weigh_rows(system, paths, swept.ys, unit)
        new, plan = _judge(old, sizes, unit, rows, nodes, like_X, shared.tolerance, limits)

        def corrected() -> _State:
            along = (system, paths, swept.ys, times._replace(of_slopes=swept.slopes))
            J = Jacobian(*along, slots, surveyed.breaks, new.unit, new.rows)
            stale, fresh, goes_on = _still_fresh(earlier.stale, earlier.fresh, new, plan)
            kept = Directions(earlier.basis, stale, fresh)
            found, directions, correction = _solve(J, Forcing(swept.b, swept.r), plan, kept)
            return _propose(new, plan, found, correction, goes_on, limits), directions

        state = when(any_lane(plan.active), corrected, lambda: (new, earlier))
        return (*state, swept), state[0].status.running

    end, _, swept = repeat(turn, (iterate, no_directions(like_X), on_tiles))
    exact = swept.b if shared.system.equation.bounds is None else None
    b = _exact_misfit(system, paths, swept.ys) if exact is None else exact
    inputs = (end, swept.at_slots()._replace(b=b), surveyed, shared.tolerance, system.steps)
    outcome, gap_slot, amplification = _decide(*inputs)
    solved = Solved(system, paths, swept.ys)
    span, defects = measure(*solved, shared.check)

    def carry(defects: Vectors, _: Vector, suspects: Flags) -> Errors:
        tables = times._replace(of_slopes=swept.slopes)
        J = Jacobian(*solved, tables, slots, surveyed.breaks, end.unit, end.rows)
        errors = ByProducts(J, len(like_X), suspects, _ROUGH).solve(defects)
        return Errors(errors, errors, outcome.verdict.one_sided)

    accuracy = judge(
        shared.check, shared.tolerance, solved, span, span.high, defects, amplification, carry
    )
    outcome = outcome._replace(accuracy=accuracy)
    entry = enter(row, chunk.progress, outcome, shared.tile, shared.max_steps)
    return Tried(swept.ys, _with_end(slots, nodes), gap_slot, outcome, entry)


_where = kernel(blocks.where)


@kernel
def _exact_misfit(system: System, paths: Paths, ys: Vectors) -> Vector:
    return system.misfit(ys[system.condition_points], paths.own, True)


@kernel
def _with_end(slots: Slots, nodes: Nodes) -> Nodes:
    return nodes | (np.arange(len(nodes)) == slots.last)[:, None]


@kernel
def _begin(
    row: Array, rule: GrowthBound, slots: Slots, surveyed: Surveyed, starts: Vectors, active: Flags
) -> tuple[Nodes, KrylovState]:
    """Place the nodes, and return a state whose first trial is the start itself."""
    strategy = from_row(row)
    limit = jnp.log(growth_limit(rule, starts.dtype, strategy.denser))
    placed = cuts(slots, surveyed.growth, jnp.where(strategy.placed, limit, np.inf))
    is_inner = (np.arange(len(starts)) < slots.last)[:, None]
    nodes = placed | surveyed.breaks | is_inner & (strategy.pieces > 1)

    unit = surveyed.fields.natural
    zero = jnp.zeros_like(unit[0])
    count = jnp.zeros(zero.shape, np.int32)
    no = jnp.zeros_like(active)
    running = active & ~surveyed.is_unstable
    return nodes, KrylovState(
        starts=starts,
        correction=jnp.zeros_like(starts),
        trial=starts,
        unit=unit,
        rows=RowSizes(unit, unit, count),
        merit=zero + np.inf,
        residual=zero + np.inf,
        amplification=zero + 1,
        status=Status(zero, count, no, no, no, running),
        has_trial=running,
        is_probed=no,
        distance=zero,
        fault=jnp.where(surveyed.is_unstable, UNSTABLE, count),
    )


def _scaled(swept: Swept, unit: Vector, rows: RowSizes) -> Vectors:
    return jnp.concatenate([swept.r / unit[None], (swept.b / rows.weight)[None]])


def _allowed(tolerance: Tolerance, unit: Vector) -> Lanes:
    return tolerance.rtol + tolerance.atol / unit.max(0)


@kernel
def _judge(
    old: KrylovState,
    swept: Swept,
    unit: Vector,
    rows: RowSizes,
    nodes: Nodes,
    like_X: Array,
    tolerance: Tolerance,
    limits: Limits,
) -> tuple[KrylovState, _Plan]:
    """Move to the trial where it lessens the residual, and say what each lane needs next."""
    status = old.status
    is_first = ~status.finite
    in_old_units = _scaled(swept, old.unit, old.rows)
    ratio = jnp.where(is_first, 1, norm(in_old_units) / old.merit)
    residuals = _scaled(swept, unit, rows)
    is_finite = jnp.isfinite(norm(residuals)) & jnp.isfinite(swept.span.peak).all(0)
    allowed = _allowed(tolerance, unit)
    is_small = jnp.abs(in_old_units).max((0, 1)) <= allowed
    descends = (ratio <= 1 - _SUFFICIENT * status.damping) | (status.damping <= limits.leap)
    accepted = status.running & is_finite & (is_first | ~old.has_trial | descends | is_small)
    moved = {
        "starts": swept.starts,
        "unit": unit,
        "rows": rows,
        "merit": norm(residuals),
        "residual": jnp.abs(residuals).max((0, 1)),
    }
    new = old._replace(**blocks.where(accepted, moved, {x: getattr(old, x) for x in moved}))

    is_at_rest = old.has_trial & ~is_first & is_small & ~(ratio < 1 / 2)  # all is rounding
    is_close = new.residual * new.amplification <= _AIM * allowed
    is_settled = accepted & (is_close | is_at_rest)
    has_steps = status.steps < limits.max_steps
    corrects = accepted & ~is_settled & has_steps
    probes = is_settled & ~old.is_probed

    longer = jnp.where(is_first, 1, jnp.minimum(1, _SHRINKING * status.damping))
    shorter = status.damping / _SHRINKING
    damping = jnp.where(accepted, longer, jnp.maximum(shorter, is_finite * limits.leap))
    retreats = status.running & ~accepted & has_steps & (damping >= limits.min_damping)
    new = new._replace(
        trial=blocks.where(
            retreats, limits.inside(new.starts + damping[None, None] * old.correction), old.trial
        ),
        has_trial=retreats,
        status=Status(
            damping,
            steps=status.steps + retreats,
            finite=status.finite | accepted,
            moved=status.moved | accepted & ~is_first,
            near_enough=jnp.where(status.running, is_settled & old.is_probed, status.near_enough),
            running=retreats | corrects | probes,
        ),
    )

    # There is no use in a residual far below the aim.
    enough = _AIM * allowed / new.amplification * new.merit / new.residual / 4
    wanted = jnp.maximum(jnp.minimum(_LOOSEST_SOLVE, ratio**2) * new.merit, enough)
    target = jnp.where(probes, _PROBE_RESIDUAL, jnp.minimum(wanted, new.merit / 4))
    goal = Goal(
        target, jnp.zeros_like(target) + most_condition(tolerance, unit.dtype), is_checked=corrects
    )
    shape = (len(like_X), *unit.shape)
    probe = jnp.broadcast_to(irregular(*shape[:2]).astype(unit.dtype), shape)
    rhs = blocks.where(probes, probe, blocks.put(jnp.zeros_like(probe), 0, residuals[-1]))
    has_segments = corrects & nodes[1:].any(0)
    return new, _Plan(corrects, probes, corrects | probes, has_segments, goal, rhs)


@kernel
def _still_fresh(
    stale: Array, fresh: Array, iterate: KrylovState, plan: _Plan
) -> tuple[Array, Array, Array]:
    """Count GMRES's stale and fresh directions anew, and say whether any is fresh.

    They stay fresh while the Jacobian has hardly changed.
    """
    has_changed = plan.active & ~(iterate.distance * iterate.amplification < _STALE)
    kept = jnp.where(any_lane(has_changed) | (fresh > capacity(len(plan.rhs)) // 2), 0, fresh)
    return stale + fresh - kept, kept, kept > 0


def _solve(
    J: Jacobian, forcing: Forcing, plan: _Plan, earlier: Directions
) -> tuple[Search, Directions, Vectors]:
    """Return the search, and the correction at every slot if some lane has segments."""
    has_segments = any_lane(plan.has_segments)

    def condensed() -> Condensed:
        misses = respond(J, np.zeros(plan.rhs.shape, plan.rhs.dtype), forcing).misses
        return _where(plan.probes, plan.rhs, misses)

    def expanded() -> Vectors:
        return respond(J, found.x, forcing).x

    rhs = when(has_segments, condensed, lambda: plan.rhs)
    found, directions = search(J, rhs, plan.goal, plan.active, earlier=earlier)
    return found, directions, when(has_segments, expanded, lambda: forcing.jumps)


@kernel
def _propose(
    old: KrylovState,
    plan: _Plan,
    found: Search,
    correction: Vectors,
    goes_on: Array,
    limits: Limits,
) -> KrylovState:
    """Choose the next trial, or stop where the linear problem could not be solved."""
    correction = blocks.put(correction, 0, found.x[0] * old.unit)
    earlier = jnp.where((old.residual < _NEAR) | goes_on, old.amplification, 1)
    amplification = jnp.where(
        plan.active, jnp.maximum(earlier, found.amplification), old.amplification
    )
    is_singular = plan.active & ~(amplification < plan.goal.most_amplification)
    # Newton's method can go on from any real gain. The probe must get to the bottom.
    enough = jnp.maximum(
        plan.goal.residual, plan.corrects * jnp.minimum(found.first_norm, old.merit) / 2
    )
    is_stalled = plan.active & ~is_singular & ~(found.norm <= enough) & ~found.is_hasty
    running = old.status.running & ~is_singular & ~is_stalled
    moves = plan.corrects & running
    stride = jnp.abs(correction / old.unit[None]).max((0, 1))
    trial = limits.inside(old.starts + old.status.damping[None, None] * correction)
    return old._replace(
        correction=blocks.where(moves, correction, old.correction),
        trial=blocks.where(moves, trial, old.trial),
        amplification=amplification,
        distance=jnp.where(goes_on, old.distance, 0) + jnp.where(moves, stride, 0),
        status=old.status._replace(steps=old.status.steps + moves, running=running),
        has_trial=old.has_trial | moves,
        is_probed=old.is_probed | plan.probes,
        fault=jnp.where(is_stalled, STALLED, old.fault),
    )


@kernel
def _decide(
    end: KrylovState, swept: Swept, surveyed: Surveyed, tolerance: Tolerance, steps: Array
) -> tuple[Outcome, Int[Array, "d lanes"], Lanes]:
    """Judge the trajectories that would be returned.

    Also returns where each component misses most, and the amplification that `judge` takes.
    """
    scaled = jnp.abs(_scaled(swept, end.unit, end.rows))
    misses = jnp.stack([scaled[:-1].max(0), scaled[-1]])
    residual = misses.max((0, 1))
    allowed = _allowed(tolerance, end.unit)
    is_met = (residual <= allowed) & (residual * end.amplification <= _MOST_ERROR * allowed)
    largest = surveyed.fields.largest
    variation = largest(swept.span.high) + largest(-swept.span.low)
    blurred = is_blurred(largest(swept.span.peak), variation, steps)
    no = jnp.zeros_like(is_met)
    verdict = Verdict(
        met=end.status.near_enough & is_met,
        regular=(end.amplification < most_condition(tolerance, residual.dtype)) & ~blurred,
        tame=~no,
        blurred=blurred,
        one_sided=no,
        residual=residual,
        condition=end.amplification,
        sensitivity=end.amplification,
        misses=misses,
    )
    fault = jnp.where(jnp.isfinite(swept.span.peak).all(0), end.fault, 0)
    is_answer = verdict.met & verdict.regular & ~is_zero(swept.span, end.unit)
    amplification = jnp.where(is_answer, _MOST_ERROR * end.amplification, 0)
    gap_slot = scaled[:-1].argmax(0).astype(np.int32)
    return Outcome(verdict, end.status, no, fault=fault), gap_slot, amplification


@functools.cache
def _strategies(constant_guess: bool) -> tuple[Strategy, ...]:
    """Return the order of the tries at a large state. Any `pieces` mean a node at every tile."""
    # A dissipative flow soon forgets a poor start, unless nodes keep putting it back.
    free = Strategy(limits=Limits(max_steps=20, min_damping=1e-2), tests_guess=True)
    guided = free._replace(pieces=SHORT, limits=Limits(max_steps=40, min_damping=1e-3))
    other = guided._replace(need=Need.BAD_GUESS, tests_guess=False)
    return in_order(
        *((free, guided) if constant_guess else (guided, free)),
        leap(SHORT, 1 / 3, max_steps=30),
        leap(1, 1.0, max_steps=15)._replace(placed=False),
        # Start off a symmetry, and then where the rest of the drift is not too stiff.
        other._replace(jitter=0.1),
        other._replace(scale=0.1),
    )


PRODUCTS = Solver(_attempt, ByProducts.about, _strategies, has_blocks=False)
