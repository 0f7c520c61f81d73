"""The shooting equations of a chunk of paths, evaluated by one masked pass over the grid.

From the value `s_k` at each node, the stepper runs to the next node, where it misses by

    r_(k+1) = flow_k(s_k) - s_(k+1),        with the Jacobian G_(k+1) = flow_k'(s_k).

A *sweep* computes all of these. It carries the state, and perhaps its Jacobian, along each strip,
and resets them at the nodes. Sweeps are the only kernels of a solve that hold the user's functions.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linear import blocks
from .._linear.blocks import Lanes, Matrices, Matrix, Parts, Vector, Vectors, at, put
from .._linear.mesh import Mesh, Strips, make_mesh
from .._runtime.capture import jit_with_functions
from .._runtime.control import namespace
from .._runtime.kernel import fold, fused
from .._runtime.lockstep import any_lane
from .._runtime.tuning.sharing import sharing
from .system import Paths, System

Carry = TypeVar("Carry")

# In steps. A grid that resolves the flow lets it grow by no more than a few times over so many.
LONGEST_TILE = 16
_FEWEST_TILES = 32  # a grid of few steps has shorter tiles, so as to have about this many


def tile_length(steps: Array | int) -> Array:
    """A power of two."""
    xp = namespace(steps)
    length = 1
    for power in range(1, LONGEST_TILE.bit_length()):
        length = xp.where(steps > _FEWEST_TILES << power - 1, 1 << power, length)
    return xp.asarray(length, np.int32)


def most_tiles(steps: int) -> int:
    """Of any grid with up to that many steps."""
    return max(_FEWEST_TILES, -(-steps // LONGEST_TILE))


class Equations(NamedTuple):
    """Continuity at the shooting points, and the boundary conditions.

    `slack` is 0 for the problem itself. Above 0 it is a homotopy: each segment moves the state
    by `1 - slack` times what the equation says and by `slack` times what the guess does, and
    the guess's misfit in the conditions is forgiven in the same share. At 1 the guess is exact.
    Since this slows the dynamics down, it widens layers and tames instability.

    Where the conditions read the start alone, the segments' Jacobians are not needed to meet
    them, and may overflow. `detached` leaves them out.
    """

    system: System
    paths: Paths
    guess: Vectors
    slack: Lanes
    detached: Bool[Array, ""]


class Linearisation(NamedTuple):
    """The residuals and their Jacobian. `G[n]` and `r[n]` are for the segment ending at slot n."""

    G: Matrices
    r: Vectors
    B: Float[Array, "anchors d d lanes"]
    b: Vector
    gap: Vector  # the largest continuity residual
    peak: Vector  # the largest state
    reach: Matrix  # the largest Jacobian entries


class Trace(NamedTuple):
    """Whole trajectories, and their residuals."""

    ys: Float[Array, "points d lanes"]
    r: Vectors
    b: Vector
    gap: Vector
    gap_slot: Int[Array, "d lanes"]


class _Linearising(NamedTuple):
    """What a sweep with the Jacobian carries from leg to leg."""

    G: Matrices
    r: Vectors
    y: Vector
    J: Matrix  # of `y`, in the value at the last node
    offset: Vector  # that value, less the guess there
    gap: Vector
    peak: Vector
    reach: Matrix


class _Tracing(NamedTuple):
    """What a sweep that keeps every state carries from leg to leg."""

    ys: Array
    r: Vectors
    y: Vector
    offset: Vector
    gap: Vector
    gap_slot: Int[Array, "d lanes"]


@jit_with_functions
def linearise(equations: Equations, mesh: Mesh, starts: Vectors) -> Linearisation:
    """Sweep from the values at the nodes, carrying the exact Jacobian."""
    G, r, gap, peak, reach = _as_wide_as_can_be(_linearise_segments, equations, mesh, starts)
    B, b = _linearise_conditions(equations, mesh, starts)
    return Linearisation(G, r, B, b, gap, peak, reach)


@jit_with_functions
def trace(equations: Equations, mesh: Mesh, starts: Vectors) -> Trace:
    """Sweep from the values at the nodes, keeping every state."""
    ys, r, gap, gap_slot = _as_wide_as_can_be(_trace_segments, equations, mesh, starts)
    return Trace(ys, r, _exact_misfit(equations, mesh, starts), gap, gap_slot)


def _as_wide_as_can_be(
    sweep: Callable[..., tuple[Array, ...]], equations: Equations, mesh: Mesh, starts: Vectors
) -> tuple[Array, ...]:
    """A segment that crosses a seam must be stepped through in turn, as one long strip."""
    slots = mesh.slots

    def side_by_side() -> tuple[Array, ...]:
        return sweep(equations, mesh, starts)

    def in_turn() -> tuple[Array, ...]:
        # The tries that do without seams have few nodes, so it pays to stop at those alone.
        one_strip = slots._replace(strips=Strips(masked=slots.strips.cut == "never"))
        every_lane = jnp.ones(mesh.sizes.shape, bool)
        return sweep(equations, make_mesh(one_strip, mesh.nodes, every_lane), starts)

    if slots.strips.cut == "always":
        return side_by_side()
    if slots.strips.cut == "never":
        return in_turn()
    crossed = any_lane((slots.seams[:, None] & ~mesh.nodes).ravel())
    return jax.lax.cond(crossed, in_turn, side_by_side)


@fused
def _linearise_segments(equations: Equations, mesh: Mesh, starts: Vectors) -> tuple[Array, ...]:
    system = equations.system
    identity = blocks.identity(starts[0])
    first_size = jnp.abs(starts[0])
    longest = longest_leg(system, mesh)

    def step(n: Array, state: tuple[Parts, Parts]) -> tuple[Parts, Parts]:
        return sharing(partial(blocks.push, system.stepping(equations.paths, n)))(*state)

    def along(strip: Mesh, rows: tuple[Vectors, Vectors], _: None) -> tuple[tuple, tuple]:
        starts, guess = rows

        def leg(begin: Array, n: Array, old: _Linearising) -> _Linearising:
            state = (blocks.split(old.y), blocks.split_matrix(old.J))
            (y, J), _ = take_steps(strip, longest, begin, n, step, state)
            y = blocks.settled(blocks.join(y))
            J = blocks.settled(blocks.where(~equations.detached, blocks.join_matrix(J), 0))

            is_node, restart, guessed = at((strip.nodes, starts, guess), n)
            mismatch = _mismatch(equations.slack, y, restart, guessed + old.offset)
            slowed = J + equations.slack[None, None] * (identity - J)
            # Sizes count only at the path's own stops, so that they do not depend on its batch.
            counts = is_node | at(strip.slots.lookouts, n)
            return _Linearising(
                G=put(old.G, n, slowed),
                r=put(old.r, n, mismatch),
                y=blocks.where(is_node, restart, y),
                J=blocks.where(is_node, identity, J),
                offset=blocks.where(is_node, restart - guessed, old.offset),
                gap=blocks.where(is_node, jnp.maximum(old.gap, jnp.abs(mismatch)), old.gap),
                peak=blocks.where(counts, jnp.maximum(old.peak, jnp.abs(y)), old.peak),
                reach=blocks.where(counts, jnp.maximum(old.reach, jnp.abs(J)), old.reach),
            )

        first = starts[0]
        initial = _Linearising(
            G=jnp.zeros((len(starts), *identity.shape), first.dtype),
            r=jnp.zeros_like(starts),
            y=first,
            J=identity,
            offset=first - guess[0],
            gap=jnp.zeros_like(first),
            peak=first_size,
            reach=identity,
        )
        end = strip.forward(leg, initial)
        return (end.G, end.r), (end.gap, end.peak, end.reach)

    (G, r), sizes = mesh.side_by_side(along, (starts, equations.guess))
    return G, r, *map(blocks.largest, sizes)


@fused
def _trace_segments(equations: Equations, mesh: Mesh, starts: Vectors) -> tuple[Array, ...]:
    system = equations.system
    longest = longest_leg(system, mesh)
    final = at(starts, mesh.slots.last)

    def step(n: Array, y: Parts) -> Parts:
        return sharing(system.stepping(equations.paths, n))(y)

    def along(strip: Mesh, rows: tuple[Vectors, Vectors], seam: Array) -> tuple[Vectors, tuple]:
        starts, guess = rows

        def leg(begin: Array, n: Array, old: _Tracing) -> _Tracing:
            y, ys = take_steps(strip, longest, begin, n, step, blocks.split(old.y), old.ys)
            y = blocks.settled(blocks.join(y))

            is_node, restart, guessed = at((strip.nodes, starts, guess), n)
            mismatch = _mismatch(equations.slack, y, restart, guessed + old.offset)
            # The first NaN counts as the widest gap.
            wider = is_node[None] & ~(jnp.abs(mismatch) <= old.gap) & ~jnp.isnan(old.gap)
            return _Tracing(
                ys=ys,
                r=put(old.r, n, mismatch),
                y=blocks.where(is_node, restart, y),
                offset=blocks.where(is_node, restart - guessed, old.offset),
                gap=jnp.where(wider, jnp.abs(mismatch), old.gap),
                gap_slot=jnp.where(wider, seam + n, old.gap_slot),
            )

        rows_kept = (len(starts) - 1) * longest if strip.masked else len(system.ts)
        initial = _Tracing(
            ys=jnp.broadcast_to(final, (rows_kept, *final.shape)),
            r=jnp.zeros_like(starts),
            y=starts[0],
            offset=starts[0] - guess[0],
            gap=jnp.zeros_like(final),
            gap_slot=jnp.zeros(final.shape, np.int32),
        )
        end = strip.forward(leg, initial)
        return end.r, (end.ys, end.gap, end.gap_slot)

    strips = mesh.slots.strips
    seams = np.arange(strips.count, dtype=np.int32) * strips.length(len(starts))
    r, (ys, gaps, gap_slots) = mesh.side_by_side(along, (starts, equations.guess), seams)
    if not mesh.masked:
        return ys[0], r, gaps[0], gap_slots[0]
    widest = jnp.argmax(gaps, 0, keepdims=True)
    gap, gap_slot = (jnp.take_along_axis(x, widest, 0)[0] for x in (gaps, gap_slots))
    return _on_grid(ys, mesh, longest, len(system.ts), final), r, gap, gap_slot


def _on_grid(ys: Array, mesh: Mesh, longest: int, size: int, final: Vector) -> Array:
    """From the `longest` rows that each masked leg keeps, to a row for each grid point."""
    points = mesh.slots.points
    numbers = jnp.arange(size, dtype=np.int32)
    slot = jnp.cumsum(jnp.zeros(size, np.int32).at[points].add(1)) - 1
    rows = slot * longest + numbers - points[slot]
    states = jnp.take(ys.reshape(-1, *final.shape), rows, axis=0, mode="clip")
    return jnp.where((slot < mesh.slots.last)[:, None, None], states, final[None])


def longest_leg(system: System, mesh: Mesh) -> int:
    """The most steps between two neighbouring slots."""
    return 1 if len(mesh.nodes) == len(system.ts) else int(tile_length(len(system.ts) - 1))


def take_steps(
    strip: Mesh,
    longest: int,
    begin: Array,
    end: Array,
    step: Callable[[Array, Carry], Carry],
    state: Carry,
    kept: Array | None = None,
    reverse: bool = False,
) -> tuple[Carry, Array]:
    """Apply `step(n, state)` for the steps `n` between two slots, or in `reverse` order.

    Each state that enters a step is written to `kept`, if that is given: at the step's own row, or
    on a masked strip at the next of the `longest` rows that each leg has.
    """
    first = at(strip.slots.points, begin)
    count = at(strip.slots.points, end) - first

    def turn(i: Array, carry: tuple[Carry, Array | None]) -> tuple[Carry, Array | None]:
        state, kept = carry
        n = first + (count - 1 - i if reverse else i)
        if kept is not None:
            kept = blocks.put_parts(kept, begin * longest + i if strip.masked else n, state)
        moved = step(n, state)
        return blocks.where(i < count, moved, state) if strip.masked else moved, kept

    return fold(longest if strip.masked else count, turn, (state, kept))  # pyright: ignore


def _mismatch(slack: Lanes, end: Vector, restart: Vector, halted: Vector) -> Vector:
    """The jump at a node. `halted` is where the segment would end if it moved as the guess does."""
    return blocks.settled(end - restart + slack[None] * (halted - end))


def _misfit(equations: Equations, mesh: Mesh, starts: Vectors, exact: bool) -> Vector:
    def conditions(ys: Array) -> Vector:
        return equations.system.misfit(ys, equations.paths.own, exact)

    both = jnp.stack([_at_anchors(x, mesh) for x in (starts, equations.guess)])
    misfit, of_guess = jax.vmap(conditions)(both)
    return misfit - blocks.where(equations.slack != 0, equations.slack[None] * of_guess, 0)


@fused
def _exact_misfit(equations: Equations, mesh: Mesh, starts: Vectors) -> Vector:
    return _misfit(equations, mesh, starts, True)


@fused
def _linearise_conditions(
    equations: Equations, mesh: Mesh, starts: Vectors
) -> tuple[Array, Vector]:
    B = equations.system.boundary_jacobian(_at_anchors(starts, mesh), equations.paths.own)
    return B, _misfit(equations, mesh, starts, False)


def _at_anchors(series: Array, mesh: Mesh) -> Array:
    anchors = mesh.slots.anchors
    if mesh.masked:
        return series[anchors]
    # On a CPU, slices compile faster than a gather.
    blank = jnp.zeros((len(anchors), *series.shape[1:]), series.dtype)
    return fold(len(anchors), lambda j, out: put(out, j, at(series, at(anchors, j))), blank)
