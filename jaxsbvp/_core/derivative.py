"""Derivatives of the solution, not of the iteration, by the implicit function theorem.

A solution satisfies `y[n + 1] = step(y[n])` at every step, and the conditions. Its tangent
solves the linearisation of those equations, which is itself a boundary value problem, and is
found by multiple shooting from the same points. So the derivative is as stable as the solve,
and nothing of Newton's history is kept.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._linear import blocks
from .._runtime.arrays import held_unless
from .._runtime.chunks import even_lanes, lanes_last, map_chunks, most_lanes, paths_first
from .._runtime.settings import on_accelerator, with_own_settings
from .system import Paths, System
from .tangent import Solved, solve_linearised

Trajectories = Float[Array, "paths points d"]

_CPU_LANES = 32  # a tangent keeps more for each grid point than a solve, so fewer fit the cache


@eqx.filter_custom_jvp
def differentiable(
    inputs: tuple[System, Paths],
    ys: Trajectories,
    nodes: Bool[Array, "paths points"],
    success: Bool[Array, " paths"],
    *,
    chunk_size: int | None = None,
) -> Trajectories:
    """Return `ys`, which solve the problem `inputs`, with their dependence on it attached."""
    return ys


@differentiable.def_jvp
@with_own_settings
def _jvp(
    primals: tuple, tangents: tuple, **options: int | None
) -> tuple[Trajectories, Trajectories]:
    inputs, _, nodes, success = primals
    ys = differentiable(
        inputs, primals[1], nodes, success, **options
    )  # again, so that higher derivatives work
    return ys, _tangents(inputs, tangents[0], ys, nodes, success, options.get("chunk_size"))


@eqx.filter_jit
def _tangents(
    inputs: tuple[System, Paths],
    dots: tuple[PyTree, PyTree],
    ys: Trajectories,
    nodes: Array,
    success: Array,
    most: int | None,
) -> Trajectories:
    system, paths = inputs
    system_dot, paths_dot = dots
    most = most or most_lanes(ys.shape[1], ys.shape[2], ys.dtype)
    lanes = even_lanes(len(ys), most if on_accelerator() else min(most, _CPU_LANES))

    # Recomputed chunk by chunk in the backward pass, which keeps its memory that of a solve.
    @jax.checkpoint
    def one_chunk(chunk: PyTree) -> Trajectories:
        return paths_first(_tangent(system, system_dot, *jax.tree.map(lanes_last, chunk)))

    return map_chunks(one_chunk, (paths, paths_dot, ys, nodes, success), lanes)


def _tangent(
    system: System,
    system_dot: PyTree,
    paths: Paths,
    paths_dot: PyTree,
    ys: Float[Array, "points d lanes"],
    nodes: Bool[Array, "points lanes"],
    success: Bool[Array, " lanes"],
) -> Float[Array, "points d lanes"]:
    """The tangent of one chunk, given the tangents of its inputs (`None` where they are zero)."""
    # In reverse, a failed lane's NaN would be summed into the gradient of what the lanes share.
    # So it borrows a solved lane's values, and a chunk with no solved lane is cut off whole.
    some = success.any()
    lender = jnp.argmax(success)

    def borrow(x: Array) -> Array:
        lent = jax.lax.dynamic_index_in_dim(jax.lax.stop_gradient(x), lender, -1 + x.ndim)
        return blocks.where(success, x, jnp.broadcast_to(lent, x.shape))

    paths, ys, nodes = blocks.settled(jax.tree.map(borrow, (paths, ys, nodes)))
    system = jax.tree.map(lambda x: held_unless(some, x), system)
    system_dot = jax.tree.map(lambda x: jnp.where(some, x, 0), system_dot)
    paths_dot = jax.tree.map(lambda x: blocks.where(success, x, 0), paths_dot)
    rhs = _directional(
        lambda a, b: Solved(a, b, ys).residuals(), (system, paths), (system_dot, paths_dot)
    )
    return blocks.where(
        success, solve_linearised(Solved(system, paths, ys), nodes, success, rhs), 0
    )


def _directional(fn: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """A JVP that never differentiates with respect to an input whose tangent is `None`."""
    varies = jax.tree.map(lambda x: x is not None, tangents, is_leaf=lambda x: x is None)
    varied, fixed = eqx.partition(primals, varies, is_leaf=lambda x: x is None)
    return jax.jvp(lambda x: fn(*eqx.combine(x, fixed)), (varied,), (tangents,))[1]
