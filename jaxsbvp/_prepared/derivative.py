"""Derivatives of the solution, not of the iteration, by the implicit function theorem.

A solution satisfies `y[n + 1] = step(y[n])` at every step, and the conditions. Its tangent
solves the linearisation of those equations, which is itself a boundary value problem, and is
found by multiple shooting from the same points. So the derivative is as stable as the solve,
and nothing of Newton's history is kept.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.linear_map import LinearMap
from .._jax.loops import unrolling
from .._jax.settings import with_own_settings
from .._jax.tracing import is_traced, stop_gradient
from .._linear import blocks
from .._linear.blocks import Vectors
from .._model.results import SUCCESSFUL
from .._runtime.arrays import held_unless
from .._runtime.chunks import lanes_last, map_chunks, paths_first
from .._shooting.system import Paths, System
from .._shooting.tangent import Solved, residuals_of
from .adjoint import pull_back
from .mapped import with_vmap_as_paths
from .solution import Flat
from .stages import Widths, plan_widths, tangent_lanes, tangent_slots
from .stiff import as_solved

if TYPE_CHECKING:
    from .prepared import Prepared

Trajectories = Float[Array, "paths points d"]


@eqx.filter_custom_jvp
def differentiable(
    inputs: tuple[System, Paths],
    ys: Trajectories,
    nodes: Bool[Array, "paths points"],
    success: Bool[Array, " paths"],
    *,
    chunk_size: int | None,
    widths: Widths | None,
) -> Trajectories:
    """Return `ys`, which solve the problem `inputs`, with their dependence on it attached.

    `widths` are those of the solve, if it was driven from Python.
    """
    return ys


@differentiable.def_jvp
@with_own_settings
def _jvp(primals: tuple, tangents: tuple, **options: Any) -> tuple[Trajectories, Trajectories]:
    inputs, ys, nodes, success = primals
    ys = differentiable(inputs, ys, nodes, success, **options)  # so that higher derivatives work
    dots, structure = jax.tree.flatten(tangents[0])

    def push(*dots: Array) -> Trajectories:
        moved = structure.unflatten(dots)
        return _tangents(inputs, moved, ys, nodes, success, options["chunk_size"])

    if options["widths"] is None or is_traced(primals) or not is_traced(dots):
        return ys, push(*dots)
    varies = _varies(tangents[0])
    pull = partial(pull_back, options["widths"], inputs, varies, ys, nodes, success)
    return ys, LinearMap(push, pull, ys)(*dots)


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
    lanes = tangent_lanes(system, ys, most)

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
    """Return the tangent of one chunk, from those of its inputs (`None` where they are zero)."""
    # In reverse, a failed lane's NaN would be summed into the gradient of what the lanes share.
    # So it borrows a solved lane's values, and a chunk with no solved lane is cut off whole.
    some = success.any()
    lender = jnp.argmax(success)

    def borrow(x: Array) -> Array:
        lent = jax.lax.dynamic_index_in_dim(jax.lax.stop_gradient(x), lender, -1 + x.ndim)
        return blocks.where(success, x, jnp.broadcast_to(lent, x.shape))

    paths, ys, nodes = blocks.settled(jax.tree.map(borrow, (paths, ys, nodes)))
    whole_system = system  # which under `vmap` the members still share
    system = jax.tree.map(lambda x: held_unless(some, x), system)
    system_dot = jax.tree.map(lambda x: jnp.where(some, x, 0), system_dot)
    paths_dot = jax.tree.map(lambda x: blocks.where(success, x, 0), paths_dot)
    dots = (system_dot, paths_dot)
    varied, fixed = eqx.partition((system, paths), _varies(dots), is_leaf=_is_none)
    _, rhs = jax.jvp(partial(residuals_of, fixed=fixed, ys=ys), (varied,), (dots,))
    x = solve_linearised(Solved(system, paths, ys), nodes, success, rhs, whole_system)
    return blocks.where(success, x, 0)


def solve_linearised(
    solved: Solved, nodes: Bool[Array, "points lanes"], active: Array, rhs: Vectors, system: System
) -> Vectors:
    """Solve the problem of `_shooting.tangent`, differentiably and transposably."""

    def operator(x: Vectors) -> Vectors:
        change = jax.jvp(lambda ys: solved._replace(ys=ys).residuals(), (solved.ys,), (x,))[1]
        # JAX's second derivative fails on an operator that reads the solution to no effect, as a
        # linear problem's does. So it is given an effect of zero.
        return 0 * solved.ys * x - change

    inputs = jax.lax.stop_gradient((system, solved.paths, solved.ys, nodes, active))
    solve, solve_transposed = (partial(_linear_solve, *inputs, x) for x in (False, True))
    return jax.lax.custom_linear_solve(operator, rhs, solve, solve_transposed)


def _linear_solve(
    system: System,
    paths: Paths,
    ys: Vectors,
    nodes: Array,
    active: Array,
    is_transposed: bool,
    _: Callable,
    rhs: Vectors,
) -> Vectors:
    def one_chunk(system: System, paths: Paths, own: tuple) -> Vectors:
        ys, nodes, active, rhs = own
        solved = Solved(system, paths, ys)
        with unrolling(len(active), ys.shape[1]):
            solver = system.solver.about(solved, tangent_slots(system), ys, nodes, active)
            return solver.solve_transposed(rhs) if is_transposed else solver.solve(rhs)

    def in_chunks(_: None, system: System, paths: Paths, own: tuple) -> Trajectories:
        count = len(paths.increments.dW)
        own = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), own)

        def turned(chunk: tuple) -> Trajectories:
            return paths_first(one_chunk(system, *jax.tree.map(lanes_last, chunk)))

        return map_chunks(turned, (paths, own), tangent_lanes(system, own[0], None))

    inputs = (paths, (ys, nodes, active, rhs))
    if len(active) > 1:
        return one_chunk(system, *inputs)
    return lanes_last(
        with_vmap_as_paths(in_chunks)(None, system, *jax.tree.map(paths_first, inputs))
    )


def _is_none(x: object) -> bool:
    return x is None


def _varies(dots: PyTree) -> PyTree:
    """Return which inputs have a tangent. The others are never differentiated."""
    return jax.tree.map(lambda x: x is not None, dots, is_leaf=_is_none)


def attach_derivative(
    prepared: "Prepared",
    paths: Paths,
    flat: Flat,
    chunk_size: int | None,
    from_python: bool = False,
) -> Flat:
    """Make the trajectories a differentiable function of the problem and the paths."""
    if not is_traced((prepared.system, paths)):
        return flat
    prepared = as_solved(prepared, flat.reach)
    inputs = (prepared.system.for_tangents(), paths)
    widths = (
        plan_widths(stop_gradient(prepared), len(flat.zs), chunk_size, bool(paths.own))
        if from_python
        else None
    )
    solved = flat.code == SUCCESSFUL
    zs = differentiable(inputs, flat.zs, flat.nodes, solved, chunk_size=chunk_size, widths=widths)
    return flat._replace(zs=zs)
