"""The shooting equations of a chunk of paths, evaluated by one masked pass over the grid.

These are the only kernels of a solve that hold the user's functions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linear import blocks
from .._linear.blocks import Lanes, Matrices, Matrix, Vector, Vectors, at, put
from .._linear.mesh import Mesh
from .._runtime.kernel import by_platform, fold, fused
from .._runtime.tuning.sharing import sharing
from .system import Paths, System

LONGEST_TILE = 16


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


@jax.jit
def linearise(equations: Equations, mesh: Mesh, starts: Vectors) -> Linearisation:
    """Sweep from the shooting values, carrying the exact Jacobian."""
    G, r, *sizes = _linearise_segments(equations, mesh, starts)
    return Linearisation(G, r, *_linearise_conditions(equations, mesh, starts), *sizes)


@jax.jit
def trace(equations: Equations, mesh: Mesh, starts: Vectors) -> Trace:
    """Sweep from the shooting values, keeping every state."""
    ys, r, *gap = _trace_segments(equations, mesh, starts)
    return Trace(ys, r, _exact_misfit(equations, mesh, starts), *gap)


@fused
def _linearise_segments(equations: Equations, mesh: Mesh, starts: Vectors) -> Any:
    system, paths, guess, slack, detached = equations
    first = starts[0]
    identity = blocks.identity(first)

    def step(n: Array, carry: Any) -> Any:
        return sharing(partial(blocks.push, system.stepping(paths, n)))(*carry)

    def stretch(begin: Array, n: Array, carry: Any) -> Any:
        buffers, (y, J, offset), gap, seen = carry
        y, J = take_steps(system, mesh, begin, n, step, (blocks.split(y), blocks.split_matrix(J)))
        y, J = blocks.settled((blocks.join(y), blocks.where(~detached, blocks.join_matrix(J), 0)))
        is_node, restart = at((mesh.nodes, starts), n)
        mismatch = _mismatch(equations, n, y, restart, offset)
        larger = (jnp.maximum(seen[0], jnp.abs(y)), jnp.maximum(seen[1], jnp.abs(J)))
        return (
            put(buffers, n, (J + slack[None, None] * (identity - J), mismatch)),
            blocks.where(is_node, (restart, identity, restart - at(guess, n)), (y, J, offset)),
            blocks.where(is_node, jnp.maximum(gap, jnp.abs(mismatch)), gap),
            # Only at the path's own stops, so that its scales do not depend on its batch.
            blocks.where(is_node | at(mesh.slots.lookouts, n), larger, seen),
        )

    blank = (jnp.zeros((len(starts), *identity.shape), first.dtype), jnp.zeros_like(starts))
    running = (first, identity, first - guess[0])
    initial = (blank, running, jnp.zeros_like(first), (jnp.abs(first), identity))
    buffers, _, gap, seen = mesh.forward(stretch, initial)
    return *buffers, gap, *seen


@fused
def _trace_segments(equations: Equations, mesh: Mesh, starts: Vectors) -> Any:
    system, paths, guess = equations[:3]

    def stretch(begin: Array, n: Array, carry: Any) -> Any:
        ys, r, (y, offset), worst = carry

        def step(k: Array, y: Any, ys: Array) -> Any:
            return sharing(system.stepping(paths, k))(y), blocks.put_parts(ys, k, y)

        y, ys = take_steps(system, mesh, begin, n, step, blocks.split(y), ys)
        y, (is_node, restart) = blocks.settled(blocks.join(y)), at((mesh.nodes, starts), n)
        mismatch = _mismatch(equations, n, y, restart, offset)
        wider = is_node[None] & ~(jnp.abs(mismatch) <= worst[0]) & (worst[0] == worst[0])
        return (
            ys,
            put(r, n, mismatch),
            blocks.where(is_node, (restart, restart - at(guess, n)), (y, offset)),
            blocks.where(wider, (jnp.abs(mismatch), jnp.full_like(worst[1], n)), worst),
        )

    first, last = starts[0], at(starts, mesh.slots.last)
    ys = jnp.broadcast_to(last, (len(system.ts), *last.shape))
    worst = (jnp.zeros_like(first), jnp.zeros(first.shape, np.int32))
    ys, r, _, worst = mesh.forward(
        stretch, (ys, jnp.zeros_like(starts), (first, first - guess[0]), worst)
    )
    return ys, r, *worst


def take_steps(
    system: System, mesh: Mesh, begin: Array, end: Array, step: Callable, state: Any, *record: Array
) -> Any:
    """Take the steps between two slots. A `record` is written to, but needs no mask."""
    first, last = at(mesh.slots.points, begin), at(mesh.slots.points, end)

    def turn(i: Array, carry: Any) -> Any:
        n = first + i
        new = step(n, *carry) if record else (step(n, carry[0]),)
        inside = by_platform(np.True_, n < last)
        return blocks.where(inside, new[0], carry[0]), *new[1:]

    most = 1 if len(mesh.stops) == len(system.ts) else LONGEST_TILE
    out = fold(last - first, most, turn, (state, *record))
    return out if record else out[0]


def _mismatch(equations: Equations, n: Array, end: Vector, restart: Vector, offset: Vector) -> Any:
    """The jump at slot n, where `offset` is the segment's start less the guess there."""
    pull = at(equations.guess, n) + offset - end
    return blocks.settled(end - restart + equations.slack[None] * pull)


def _misfit(equations: Equations, mesh: Mesh, starts: Vectors, exact: bool) -> Vector:
    system, paths, guess, slack, _ = equations
    both = jnp.stack([rows_at(x, mesh.slots.anchors) for x in (starts, guess)])
    misfit, initial = jax.vmap(lambda ys: system.misfit(ys, paths.own, exact))(both)
    return misfit - blocks.where(slack != 0, slack[None] * initial, 0)


@fused
def _exact_misfit(equations: Equations, mesh: Mesh, starts: Vectors) -> Vector:
    return _misfit(equations, mesh, starts, True)


@fused
def _linearise_conditions(equations: Equations, mesh: Mesh, starts: Vectors) -> Any:
    B = equations.system.boundary_jacobian(rows_at(starts, mesh.slots.anchors), equations.paths.own)
    return B, _misfit(equations, mesh, starts, False)


def rows_at(series: Array, rows: Array) -> Array:
    """`series[rows]`, by slices, which compile faster than a gather."""
    blank = jnp.zeros((len(rows), *series.shape[1:]), series.dtype)
    return fold(None, len(rows), lambda j, out: put(out, j, at(series, at(rows, j))), blank)
