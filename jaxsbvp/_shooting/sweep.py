"""The shooting equations of a chunk of paths, evaluated by one masked pass over the grid."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._levy import Increment
from . import blocks
from .blocks import Matrix, Parts, Vector
from .elimination import Matrices, Vectors
from .mesh import Mesh
from .system import System, at, put


class Equations(NamedTuple):
    """Continuity at the shooting points, and the boundary conditions.

    `blend` is 1 for the problem itself. Below 1 it is a homotopy: each segment moves the state
    by `blend` times what the equation says and by `1 - blend` times what the guess does, and
    the guess's misfit in the conditions is forgiven in the same share. At 0 the guess is exact.
    Since this slows the dynamics down, it widens layers and tames instability.
    """

    system: System
    increments: Increment
    mesh: Mesh
    guess: Vectors
    blend: Float[Array, " lanes"]


class Linearisation(NamedTuple):
    """The residuals and their Jacobian. `G[n]` and `r[n]` are for the segment ending at n."""

    G: Matrices
    r: Vectors
    B: Float[Array, "anchors d d lanes"]
    b: Vector
    gap: Vector  # the largest continuity residual
    peak: Vector  # the largest state
    reach: Matrix  # the largest Jacobian entries


def linearise(
    equations: Equations,
    start: Callable[[Array], Vector],
    G: Matrices,
    r: Vectors,
    about: Parts,
    follow: Bool[Array, ""],
) -> Linearisation:
    """Sweep from the shooting values `start(n)`, writing over the buffers `G` and `r`.

    If `follow` is set, and `about` is not `None`, each step is linearised about its state in the
    trajectories `about`, wherever the segment has strayed to.
    """
    system, increments, mesh, guess, blend = equations
    first = start(jnp.array(0))
    identity = blocks.identity(first)

    def step(about: Parts, n: Array, carry: Any) -> Any:
        def one_path(increment: Increment, about: Parts, y: Parts, jacobian: Any) -> Any:
            return blocks.push(lambda y: system.step(n, y, increment), y, jacobian, about)

        return jax.vmap(one_path, -1, -1)(*at((increments, about), n), *carry)

    def stretch(begin: Array, n: Array, carry: Any) -> Any:
        buffers, (y, J, offset), gap, seen = carry
        running = (blocks.split(y), blocks.split_matrix(J))
        if about is not None:  # one of the two loops is empty
            end = jnp.where(follow, n, begin)
            begin, running = end, jax.lax.fori_loop(begin, end, partial(step, about), running)
        y, J = jax.lax.fori_loop(begin, n, partial(step, None), running)
        y, J = jax.lax.optimization_barrier((blocks.join(y), blocks.join_matrix(J)))
        is_node, restart = at(mesh.nodes, n), start(n)
        mismatch = _mismatch(equations, n, y, restart, offset)
        slope = J + (1 - blend)[None, None] * (identity - J)
        larger = (jnp.maximum(seen[0], jnp.abs(y)), jnp.maximum(seen[1], jnp.abs(J)))
        return (
            put(buffers, n, (slope, mismatch)),
            blocks.where(is_node, (restart, identity, restart - at(guess, n)), (y, J, offset)),
            blocks.where(is_node, jnp.maximum(gap, jnp.abs(mismatch)), gap),
            # Only at the path's own stops, so that its scales do not depend on its batch.
            blocks.where(is_node | at(mesh.lookouts, n), larger, seen),
        )

    running = (first, identity, first - guess[0])
    initial = ((G, r), running, jnp.zeros_like(first), (jnp.abs(first), identity))
    (G, r), _, gap, (peak, reach) = mesh.forward(stretch, initial)
    anchored = jax.vmap(start)(system.anchors)
    B = jax.vmap(system.boundary_jacobian, -1, -1)(anchored)
    return Linearisation(G, r, B, _misfit(equations, anchored), gap, peak, reach)


def trace(equations: Equations, starts: Vectors) -> tuple[Vectors, Vector, Vector]:
    """The whole trajectories, with their largest continuity residual and their boundary one."""
    system, increments, mesh, guess, _ = equations

    def step(n: Array, carry: Any) -> Any:
        ys, y = carry
        advanced = jax.vmap(system.step, (None, -1, -1), -1)(n, y, at(increments, n))
        return blocks.put_parts(ys, n, y), advanced

    def stretch(begin: Array, n: Array, carry: Any) -> Any:
        ys, (y, offset), gap = carry
        ys, y = jax.lax.fori_loop(begin, n, step, (ys, blocks.split(y)))
        y, restart = blocks.join(y), at(starts, n)
        mismatch = _mismatch(equations, n, y, restart, offset)
        new = ((restart, restart - at(guess, n)), jnp.maximum(gap, jnp.abs(mismatch)))
        return ys, *blocks.where(at(mesh.nodes, n), new, ((y, offset), gap))

    first = starts[0]
    initial = (starts, (first, first - guess[0]), jnp.zeros_like(first))
    ys, _, gap = mesh.forward(stretch, initial)
    return ys, gap, _misfit(equations, starts[system.anchors])


def _mismatch(equations: Equations, n: Array, end: Vector, restart: Vector, offset: Vector) -> Any:
    """The jump at point n, where `offset` is the segment's start less the guess there."""
    slack = (1 - equations.blend)[None]
    pull = at(equations.guess, n) + offset - end
    return end - restart + slack * pull


def _misfit(equations: Equations, anchored: Array) -> Vector:
    system, slack = equations.system, (1 - equations.blend)[None]
    boundary = jax.vmap(system.boundary, -1, -1)
    forgiven = slack * boundary(equations.guess[system.anchors])
    return boundary(anchored) - jnp.where(slack == 0, 0, forgiven)
