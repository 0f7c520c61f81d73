"""Derivatives of the solution, not of the iteration, by the implicit function theorem.

A solution satisfies `y[n + 1] = step(y[n])` at every step, and the conditions. Its tangent
solves the linearisation of those equations, which is itself a boundary value problem, and is
found by multiple shooting from the same points. So the derivative is as stable as the solve,
and nothing of Newton's history is kept.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._levy import Increment
from . import blocks
from .chunks import lanes_last, paths_first
from .system import System, at
from .tangent import solve_linearised

Trajectories = Float[Array, "paths points d"]


@eqx.filter_custom_jvp
def differentiable(
    inputs: tuple[System, Increment],
    ys: Trajectories,
    nodes: Bool[Array, "paths points"],
    success: Bool[Array, " paths"],
    *,
    lanes: int,
) -> Trajectories:
    """Return `ys`, which solve the problem `inputs`, with their dependence on it attached."""
    return ys


@differentiable.def_jvp
def _jvp(primals: Any, tangents: Any, *, lanes: int) -> tuple[Trajectories, Trajectories]:
    (system, increments), _, nodes, success = primals
    system_dot, increments_dot = tangents[0]
    ys = differentiable(*primals, lanes=lanes)  # again, so that higher derivatives work

    # Recomputed chunk by chunk in the backward pass, which keeps its memory that of a solve.
    @jax.checkpoint
    def one_chunk(chunk: Any) -> Trajectories:
        chunk = jax.tree.map(lanes_last, chunk)
        return paths_first(_tangent(system, system_dot, *chunk))

    paths = len(ys)
    per_path = (increments, increments_dot, ys, nodes, success)
    if paths == lanes:
        return ys, one_chunk(per_path)

    def in_chunks(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -paths % lanes)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(len(padded) // lanes, lanes, *x.shape[1:])

    ys_dot = jax.lax.map(one_chunk, jax.tree.map(in_chunks, per_path))
    return ys, ys_dot.reshape(-1, *ys.shape[1:])[:paths]


def _tangent(
    system: System,
    system_dot: PyTree,
    increments: Increment,
    increments_dot: PyTree,
    ys: Float[Array, "points d lanes"],
    nodes: Bool[Array, "points lanes"],
    success: Bool[Array, " lanes"],
) -> Float[Array, "points d lanes"]:
    """The tangent of one chunk, given the tangents of its inputs (`None` where they are zero)."""
    varied, fixed = _partition(system, system_dot)

    # A failed lane computes NaN. Each lane gets its own masked copy of what the lanes share,
    # so that in reverse the NaN is dropped before the lanes' gradients are summed.
    def per_lane(x: Array, otherwise: Any) -> Array:
        return jax.vmap(lambda ok: jnp.where(ok, x, otherwise))(success)

    own = jax.tree.map(lambda x: per_lane(x, jax.lax.stop_gradient(x)), varied)
    own_dot = jax.tree.map(lambda x: per_lane(x, 0), system_dot)
    increments = blocks.where(success, increments, jax.lax.stop_gradient(increments))
    increments_dot = jax.tree.map(lambda x: blocks.where(success, x, 0), increments_dot)

    def step_jacobian(own: PyTree, n: Array, y: blocks.Parts, increment: Increment) -> Array:
        identity = blocks.split_matrix(blocks.identity(blocks.join(y)))
        step = eqx.combine(own, fixed).step
        return blocks.push(lambda y: step(n, y, increment), y, identity)[1]

    def step_tangent(own: PyTree, own_dot: PyTree, n: Array, y: Array, *increment: Any) -> Array:
        def step(own: PyTree, increment: Increment) -> blocks.Parts:
            return eqx.combine(own, fixed).step(n, blocks.split(y), increment)

        return _directional(step, (own, increment[0]), (own_dot, increment[1]))

    def boundary_terms(own: PyTree, own_dot: PyTree, anchored: Array) -> tuple[Array, Array]:
        def boundary(own: PyTree, anchored: Array) -> Array:
            return eqx.combine(own, fixed).boundary(anchored)

        B = eqx.combine(own, fixed).boundary_jacobian(anchored)
        return B, _directional(boundary, (own, anchored), (own_dot, None))

    steps, (d, lanes) = len(ys) - 1, ys.shape[1:]

    # Each state is read a turn early and each Jacobian stored a turn late. With the reading or
    # the storing fused into it, the step would not be vectorised.
    def linearise_step(n: Array, carry: Any) -> Any:
        A, last, y = carry
        k = jnp.minimum(n, steps - 1)
        columns = jax.vmap(step_jacobian, (0, None, -1, -1), -1)(own, k, y, at(increments, k))
        A = blocks.put_parts(A, jnp.maximum(n - 1, 0), last)
        return A, blocks.entries(columns), blocks.split(at(ys, k + 1))

    @jax.checkpoint
    def forcing(x: Any) -> Array:
        n, increment_dot = x
        inputs = (own, own_dot, n, at(ys, n), at(increments, n), increment_dot)
        return blocks.join(jax.vmap(step_tangent, (0, 0, None, -1, -1, -1), -1)(*inputs))

    blank = blocks.entries(blocks.split_matrix(blocks.identity(ys[0])))
    initial = (jnp.zeros((steps, d * d, lanes), ys.dtype), blank, blocks.split(ys[0]))
    A = jax.lax.fori_loop(0, steps + 1, linearise_step, initial)[0].reshape(steps, d, d, lanes)
    rho = jax.lax.map(forcing, (jnp.arange(steps), increments_dot))
    B, beta = jax.vmap(boundary_terms, (0, 0, -1), -1)(own, own_dot, ys[system.anchors])
    ys_dot = solve_linearised(A, B, system.anchors, nodes, success, ys, rho, beta)
    return blocks.where(success, ys_dot, 0)


def _directional(fn: Any, primals: PyTree, tangents: PyTree) -> PyTree:
    """A JVP that never differentiates with respect to an input whose tangent is `None`."""
    varied, fixed = _partition(primals, tangents)
    return jax.jvp(lambda x: fn(*eqx.combine(x, fixed)), (varied,), (tangents,))[1]


def _partition(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """The leaves that have a tangent, and the others."""
    varies = jax.tree.map(lambda x: x is not None, tangents, is_leaf=lambda x: x is None)
    return eqx.partition(primals, varies, is_leaf=lambda x: x is None)
