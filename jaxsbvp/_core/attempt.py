"""Carry out a plan on a chunk of paths: choose the start and the points, iterate, and judge."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._linear.blocks import Flags, Lanes, Vectors, is_small
from .._linear.mesh import Mesh, Slots, make_mesh
from .._model.levy import Increment
from .._runtime.capture import Captured, jit_with_functions
from .._runtime.control import is_traced, namespace, to_numpy, when
from .._runtime.kernel import bookkeeping, kernel
from .._runtime.types import EitherArray
from .newton import HeadStart, Limits, iterate
from .polish import polish
from .segmentation import GrowthBound, growth_limit
from .strategies.base import SHORT, Plan
from .strategies.theta import theta
from .survey import survey
from .sweep import Equations, linearise
from .system import Paths, System
from .tolerance import Tolerance
from .verdict import Verdict, judge

Nodes = Bool[Array, "slots lanes"]

_make_mesh = kernel(make_mesh)


class Task(NamedTuple):
    """What all paths and all tries share."""

    system: System
    rule: GrowthBound | Captured  # the latter places one path's points
    tolerance: Tolerance
    max_steps: Array
    tile: Int[Array, ""]  # in steps
    uses_theta: bool | None  # `None` if no strategy does, which saves compiling it


class Chunk(NamedTuple):
    """The paths of a try, with the path axis last."""

    paths: Paths
    guess: Vectors
    active: Bool[Array, " lanes"]
    steps_left: Int[Array, " lanes"]
    kept: tuple[Vectors, Nodes] | None  # the last iterates, and their shooting points


class Outcome(NamedTuple):
    ys: Float[Array, "points d lanes"]
    nodes: Nodes
    gap_slot: Int[Array, "d lanes"]
    verdict: Verdict
    steps: Int[Array, " lanes"]
    finite: Bool[Array, " lanes"]
    moved: Bool[Array, " lanes"]
    steep: Bool[Array, " lanes"]


def attempt(task: Task, slots: Slots, chunk: Chunk, plan: Plan) -> Outcome:
    # The first try changes nothing, and a kernel would only copy its inputs.
    equations, starts, kept = (_prepare if chunk.kept is None else bookkeeping(_prepare))(
        chunk, plan
    )
    # With one lane, calling each kernel would take a third as long as running it.
    lone = len(chunk.active) == 1 and is_small(starts.shape[1])
    inputs = (task, slots, chunk._replace(paths=None, kept=None), plan, equations, starts, kept)
    return (bookkeeping(_solve) if lone else _solve)(*inputs)


def _solve(
    task: Task,
    slots: Slots,
    chunk: Chunk,
    plan: Plan,
    equations: Equations,
    starts: Vectors,
    kept: Nodes | bool,
) -> Outcome:
    if task.uses_theta is not None:
        inputs = (task.system, equations.paths, starts)
        starts = when(plan.from_theta, lambda: theta(*inputs), lambda: inputs[2])
    equations, starts, shared = _to_device((equations._replace(system=task.system), starts, slots))
    placed, first, steep = _place(task, slots, equations, starts, chunk.active, plan)
    nodes, reported, active, limits = _settle_on(slots, chunk, plan, kept, placed, steep)
    limits = limits._replace(walk=None) if _is(plan.limits.walk, 0) else limits
    mesh: Mesh = _make_mesh(shared, nodes, active)

    end = iterate(equations, mesh, starts, active, task.tolerance, limits, first)
    final, out = polish(equations, mesh, end, task.tolerance, limits.max_steps)
    verdict = judge(mesh, end, final, out, task.tolerance)
    status = (final.steps, end.status.finite, end.status.moved)
    return to_numpy(Outcome(out.ys, reported, out.gap_slot, verdict, *status, steep))


@bookkeeping
def _settle_on(
    slots: Slots,
    chunk: Chunk,
    plan: Plan,
    kept: Nodes | bool,
    placed: Nodes | bool,
    steep: Flags,
) -> tuple[Nodes, Nodes, Flags, Limits]:
    """The shooting points, those to report, the lanes to iterate, and their limits."""
    xp = namespace(chunk.active)
    dtype = chunk.guess.dtype
    limits = plan.limits
    used = xp.arange(len(slots.points)) <= slots.last

    def even(pieces: Array | int) -> Nodes:
        return ((slots.points % -(-slots.points[slots.last] // pieces) == 0) & used)[:, None]

    if slots.strips.cut != "never":  # a further shooting point does the default rule no harm
        placed = placed | slots.seams[:, None]
    nodes = (kept | placed & plan.placed) & used[:, None]
    nodes = nodes | even(plan.pieces) | slots.forced[:, None]
    nodes = xp.broadcast_to(nodes, (len(used), len(chunk.active)))
    limits = Limits(
        max_steps=xp.minimum(limits.max_steps, chunk.steps_left).astype(np.int32),
        min_damping=xp.asarray(limits.min_damping, dtype),
        leap=xp.asarray(limits.leap, dtype),
        walk=xp.asarray(limits.walk, dtype),
        bold=xp.asarray(limits.bold),
    )
    # A derivative needs short segments even where the solve did not. And a path whose segments
    # must be shorter than a tile is left to the next strategy.
    return nodes, nodes | plan.detached & even(SHORT), chunk.active & ~steep, limits


def _to_device(tree: PyTree) -> PyTree:
    """Once, rather than at each call of a kernel."""
    return tree if is_traced(tree) else jax.device_put(tree)


def _is(value: ArrayLike | None, default: float) -> bool:
    """Whether a field of the plan is known to have this value."""
    return not is_traced(value) and bool(np.all(value == default))


def _prepare(chunk: Chunk, plan: Plan) -> tuple[Equations, Vectors, Nodes | bool]:
    """The equations, the values to start from, and the points to keep from the last try."""
    xp = namespace(chunk.active)
    paths = chunk.paths
    starts = chunk.guess
    nodes = False
    if not (_is(plan.scale, 1) and _is(plan.jitter, 0)):
        size = xp.abs(starts).max(0, keepdims=True)
        pattern = np.cos(1 + np.arange(starts.shape[1]) ** 2)[None, :, None]
        moved = plan.scale * starts + plan.jitter * pattern * xp.where(size > 0, size, 1)
        starts = moved.astype(starts.dtype)
    if chunk.kept is not None and not _is(plan.resume, False):
        ys, kept = chunk.kept
        starts = xp.where(xp.reshape(plan.resume, (1, 1, -1)), ys, starts)
        nodes = kept & plan.denser
    if not _is(plan.noise, 1):
        level = xp.asarray(plan.noise, starts.dtype).reshape(1, 1, -1)
        dW, H, A = paths.increments
        H = None if H is None else level * H
        A = None if A is None else level[None] ** 2 * A
        paths = paths._replace(increments=Increment(level * dW, H, A))
    slack = xp.zeros(len(chunk.active), starts.dtype) + xp.asarray(plan.slack, starts.dtype)
    return Equations(None, paths, chunk.guess, slack, xp.asarray(plan.detached)), starts, nodes  # pyright: ignore


@jit_with_functions
def _place_by_rule(
    rule: Captured, system: System, paths: Paths, starts: Vectors, denser: Array
) -> Nodes:
    return jax.vmap(rule, (None, -1, -1, None), -1)(system, paths, starts, denser)


def _place(
    task: Task, slots: Slots, equations: Equations, starts: Vectors, active: Array, plan: Plan
) -> tuple[Nodes | bool, HeadStart | None, Flags]:
    """The segmentation's points, perhaps a first linearisation, and which paths are too steep."""
    xp = namespace(active)
    no: EitherArray = np.zeros(len(active), bool)
    if _is(plan.placed, False):
        return False, None, no
    if not isinstance(task.rule, GrowthBound):
        inputs = (equations.system, equations.paths, starts, xp.asarray(plan.denser))
        return to_numpy(_place_by_rule(task.rule, *inputs)), None, no
    ends, limit, none = _tiles(slots, task.rule, task.tile, plan, equations.slack)
    always_cut = dataclasses.replace(slots.strips, cut="always")
    tiles = _make_mesh(slots._replace(strips=always_cut), ends, active)
    sweep = linearise(equations._replace(slack=none), tiles, starts)
    nodes, first, steep = survey(tiles, sweep, limit)
    # One component alone has nothing to disagree with, and converges sooner by following the noise.
    follow = HeadStart(plan.follow, first) if starts.shape[1] > 1 else None
    return to_numpy(nodes), follow, to_numpy(steep)


@bookkeeping
def _tiles(
    slots: Slots, rule: GrowthBound, tile: Array, plan: Plan, slack: Array
) -> tuple[Nodes, Array, Lanes]:
    """The ends of the tiles, the limit on growth, and a slack of zero."""
    xp = namespace(slots, slack)
    tile = xp.where(plan.tiled, tile, 1)
    used = xp.arange(len(slots.points)) <= slots.last
    ends = (slots.points % tile == 0) & used | slots.forced | slots.seams
    ends = xp.broadcast_to(ends[:, None], (len(ends), len(slack)))
    return ends, growth_limit(rule, slack.dtype, plan.denser), xp.zeros(slack.shape, slack.dtype)
