"""The shooting equations of a chunk of paths, evaluated by one masked pass over the grid.

From the value `s_k` at each node, the stepper runs to the next node, where it misses by

    r_(k+1) = flow_k(s_k) - s_(k+1),        with the Jacobian G_(k+1) = flow_k'(s_k).

A *sweep* computes all of these. It carries the state, and perhaps its Jacobian, along each strip,
and resets them at the nodes. Sweeps are the only kernels of a solve that hold the user's functions,
so they are all that an edit compiles again.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.code import kernel
from .._jax.fusion import fused
from .._jax.loops import fold
from .._jax.sharing import sharing
from .._jax.tracing import EitherArray, any_lane
from .._linear import blocks
from .._linear.blocks import Lanes, Matrices, Matrix, Parts, Vector, Vectors, at, put
from .._linear.mesh import Mesh, Strips, make_mesh
from .._linear.system import LinearSystem
from .steps import blank_rows, by_grid_point, longest_leg, take_steps
from .system import Paths, System


class Equations(NamedTuple):
    """Continuity at the shooting points, and the boundary conditions.

    Attributes:
        noise: The share of the noise to keep, which is 1 for the problem itself.
        homotopy: 0 for the problem itself. Above 0, each segment moves the state by
            `1 - homotopy` times what the equation says and by `homotopy` times what the guess
            does, and the guess's misfit in the conditions is forgiven in the same share. At 1 the
            guess is exact. Since this slows the dynamics down, it widens layers and tames
            instability.
        detached: Whether to leave out the segments' Jacobians. Conditions that read the start alone
            are met without them, and they may overflow.
    """

    system: System
    paths: Paths
    guess: Vectors
    noise: Lanes
    homotopy: Lanes
    detached: Bool[Array, ""]

    @classmethod
    def exact(cls, system: System, paths: Paths, guess: Vectors) -> "Equations":
        """Return those of the problem itself."""
        zero: EitherArray = np.zeros(guess.shape[2], guess.dtype)
        no: EitherArray = np.False_
        return cls(system, paths, guess, zero + 1, zero, no)

    def stepping(self, n: Array) -> Callable[[Parts], Parts]:
        """Return the step from grid point `n`."""
        return self.system.stepping(self.paths, n, self.noise)


class Linearisation(NamedTuple):
    """The residuals and their Jacobian. `r[n]` is for the segment that ends at slot n."""

    jacobian: LinearSystem
    r: Vectors
    b: Vector
    gap: Vector  # the largest continuity residual
    peak: Vector  # the largest state
    spread: Vector  # its largest distance from the first
    reach: Matrix  # the largest Jacobian entries


class Trajectory(NamedTuple):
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
    spread: Vector
    reach: Matrix


class _Integrating(NamedTuple):
    """What a sweep that keeps every state carries from leg to leg."""

    ys: Array
    r: Vectors
    y: Vector
    offset: Vector
    gap: Vector
    gap_slot: Int[Array, "d lanes"]


@kernel
def linearise(equations: Equations, mesh: Mesh, starts: Vectors) -> Linearisation:
    """Sweep from the values at the nodes, carrying the exact Jacobian."""
    G, r, *sizes = _as_wide_as_can_be(_linearise_segments, equations, mesh, starts)
    B, b = _linearise_conditions(equations, mesh, starts)
    return Linearisation(LinearSystem(G, B), r, b, *sizes)


@kernel
def integrate(equations: Equations, mesh: Mesh, starts: Vectors) -> Trajectory:
    """Sweep from the values at the nodes, keeping every state."""
    ys, r, gap, gap_slot = _as_wide_as_can_be(_integrate_segments, equations, mesh, starts)
    return Trajectory(ys, r, _exact_misfit(equations, mesh, starts), gap, gap_slot)


def _as_wide_as_can_be(
    sweep: Callable[..., tuple[Array, ...]], equations: Equations, mesh: Mesh, starts: Vectors
) -> tuple[Array, ...]:
    """Sweep the strips side by side, or as one long strip if a segment crosses a seam."""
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
    origin = starts[0]
    longest = longest_leg(mesh, len(system.ts))

    def step(n: Array, state: tuple[Parts, Parts]) -> tuple[Parts, Parts]:
        return sharing(partial(blocks.push, equations.stepping(n)))(*state)

    def along(strip: Mesh, rows: tuple[Vectors, Vectors], _: None) -> tuple[tuple, tuple]:
        starts, guess = rows

        def leg(begin: Array, n: Array, old: _Linearising) -> _Linearising:
            state = (blocks.split(old.y), blocks.split_matrix(old.J))
            (y, J), _ = take_steps(strip, longest, begin, n, step, state)
            y = blocks.settled(blocks.join(y))
            J = blocks.settled(blocks.where(~equations.detached, blocks.join_matrix(J), 0))

            is_node, restart, guessed = at((strip.nodes, starts, guess), n)
            mismatch = _mismatch(equations.homotopy, y, restart, guessed + old.offset)
            slowed = J + equations.homotopy[None, None] * (identity - J)
            # Sizes count only at the path's own stops, so that they do not depend on its batch.
            counts = is_node | at(strip.slots.lookouts, n)
            distance = jnp.abs(y - origin)
            return _Linearising(
                G=put(old.G, n, slowed),
                r=put(old.r, n, mismatch),
                y=blocks.where(is_node, restart, y),
                J=blocks.where(is_node, identity, J),
                offset=blocks.where(is_node, restart - guessed, old.offset),
                gap=blocks.where(is_node, jnp.maximum(old.gap, jnp.abs(mismatch)), old.gap),
                peak=blocks.where(counts, jnp.maximum(old.peak, jnp.abs(y)), old.peak),
                spread=blocks.where(counts, jnp.maximum(old.spread, distance), old.spread),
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
            peak=jnp.abs(origin),
            spread=jnp.zeros_like(first),
            reach=identity,
        )
        end = strip.forward(leg, initial)
        return (end.G, end.r), (end.gap, end.peak, end.spread, end.reach)

    (G, r), sizes = mesh.side_by_side(along, (starts, equations.guess))
    return G, r, *map(blocks.largest, sizes)


@fused
def _integrate_segments(equations: Equations, mesh: Mesh, starts: Vectors) -> tuple[Array, ...]:
    system = equations.system
    longest = longest_leg(mesh, len(system.ts))
    final = at(starts, mesh.slots.last)

    def step(n: Array, y: Parts) -> Parts:
        return sharing(equations.stepping(n))(y)

    def along(strip: Mesh, rows: tuple[Vectors, Vectors], seam: Array) -> tuple[Vectors, tuple]:
        starts, guess = rows

        def leg(begin: Array, n: Array, old: _Integrating) -> _Integrating:
            y, ys = take_steps(strip, longest, begin, n, step, blocks.split(old.y), old.ys)
            y = blocks.settled(blocks.join(y))

            is_node, restart, guessed = at((strip.nodes, starts, guess), n)
            mismatch = _mismatch(equations.homotopy, y, restart, guessed + old.offset)
            # The first NaN counts as the widest gap.
            wider = is_node[None] & ~(jnp.abs(mismatch) <= old.gap) & ~jnp.isnan(old.gap)
            return _Integrating(
                ys=ys,
                r=put(old.r, n, mismatch),
                y=blocks.where(is_node, restart, y),
                offset=blocks.where(is_node, restart - guessed, old.offset),
                gap=jnp.where(wider, jnp.abs(mismatch), old.gap),
                gap_slot=jnp.where(wider, seam + n, old.gap_slot),
            )

        initial = _Integrating(
            ys=blank_rows(strip, longest, len(system.ts), final),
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
    ys = by_grid_point(ys, mesh, len(system.ts), final)
    if strips.count == 1:
        return ys, r, gaps[0], gap_slots[0]
    widest = jnp.argmax(gaps, 0, keepdims=True)
    gap, gap_slot = (jnp.take_along_axis(x, widest, 0)[0] for x in (gaps, gap_slots))
    return ys, r, gap, gap_slot


def _mismatch(homotopy: Lanes, end: Vector, restart: Vector, halted: Vector) -> Vector:
    """Return the jump at a node. A segment that moved as the guess does would end at `halted`."""
    return blocks.settled(end - restart + homotopy[None] * (halted - end))


def _misfit(equations: Equations, mesh: Mesh, starts: Vectors, exact: bool) -> Vector:
    def conditions(ys: Array) -> Vector:
        return equations.system.misfit(ys, equations.paths.own, exact)

    both = jnp.stack([_at_condition_points(x, mesh) for x in (starts, equations.guess)])
    misfit, of_guess = jax.vmap(conditions)(both)
    return misfit - blocks.where(equations.homotopy != 0, equations.homotopy[None] * of_guess, 0)


@fused
def _exact_misfit(equations: Equations, mesh: Mesh, starts: Vectors) -> Vector:
    return _misfit(equations, mesh, starts, True)


@fused
def _linearise_conditions(
    equations: Equations, mesh: Mesh, starts: Vectors
) -> tuple[Array, Vector]:
    B = equations.system.boundary_jacobian(_at_condition_points(starts, mesh), equations.paths.own)
    return B, _misfit(equations, mesh, starts, False)


def _at_condition_points(series: Array, mesh: Mesh) -> Array:
    condition_points = mesh.slots.condition_points
    if mesh.masked:
        return series[condition_points]
    # In a fused kernel, slices compile faster than a gather.
    blank = jnp.zeros((len(condition_points), *series.shape[1:]), series.dtype)
    return fold(
        len(condition_points),
        lambda j, out: put(out, j, at(series, at(condition_points, j))),
        blank,
    )
