"""The compiled part of a simulation: draw a chunk of paths, solve them and sum them up."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays import as_float
from .._devices import on_devices, replicate
from .._problem import Problem
from .._results import to_code
from .._solution import Solution, map_paths
from .._solve import Method, draw_paths, solve_paths
from .tally import moments_of


class Job(eqx.Module):
    """All that decides what path k contributes."""

    problem: Problem
    guess: Any
    args: PyTree
    method: Method
    key: PRNGKeyArray
    ts: Float[Array, " points"]
    observe: Callable[[Solution], PyTree] | None

    def observed(self, solutions: Solution) -> PyTree:
        values = solutions.ys if self.observe is None else map_paths(self.observe, solutions)
        if not jax.tree.leaves(values):
            raise ValueError("`observe` must return an array, or a PyTree of arrays.")
        return jax.tree.map(as_float, values)


@eqx.filter_jit
def run_chunk(job: Job, span: Array, size: int, keep: bool, mesh: Mesh) -> PyTree:
    """Give each device `size` paths, of the `span[1]` that start at number `span[0]`.

    Returns codes, moments and kept values, each with a leading axis over the devices.
    """

    def on_one_device(shared: tuple[Job, Array], offsets: Array) -> PyTree:
        job, (first, count) = shared
        inputs = (job.problem, job.guess, job.args)
        paths = draw_paths(*inputs, job.method, job.key, job.ts, first + offsets)
        # Lanes beyond the last path get NaN noise, which the solver skips as invalid.
        wanted = offsets < count
        paths = eqx.tree_at(
            lambda p: p.dW, paths, jnp.where(wanted[:, None, None], paths.dW, jnp.nan)
        )
        solutions = solve_paths(*inputs, paths, job.method)
        values = job.observed(solutions)
        moments = jax.tree.map(lambda x: moments_of(x, solutions.success & wanted), values)
        out = (to_code(solutions.result), moments, values if keep else None)
        return jax.tree.map(lambda x: x[None], out)

    offsets = jnp.arange(size * mesh.size, dtype=span.dtype)
    return replicate(on_devices(on_one_device, mesh, (job, span), offsets), mesh)
