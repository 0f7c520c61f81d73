"""A grid that resolves the derivative as well as the solution."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._flatten.model import Model
from .._jax.tracing import EitherArray, batch_max, is_staging, is_traced, stop_gradient
from .._runtime.arrays import pattern
from .._runtime.control import namespace, to_numpy
from .._shooting.system import Own
from .grid import Grid
from .loop import Refinement, RefinementState, refine

_NUDGE = 0.01  # of a parameter, or a tenth of that if it is zero


def refined_for_derivatives_too(
    job: Refinement, grid: Grid, model: Model, own: Own
) -> RefinementState:
    """Refine, but under a derivative first for a problem whose parameters have been nudged.

    A state at rest is exact on any grid, and its tangent is not.
    """
    parameters = (model.callbacks, model.args, own)
    if job.keys is not None or not is_traced(parameters):
        return refine(job, grid)
    nudges = stop_gradient(_nudges(eqx.filter(parameters, is_traced)))
    nudges = nudges if is_staging() else to_numpy(nudges)

    def refined(grid: Grid, is_nudged: EitherArray) -> RefinementState:
        def nudged(values: PyTree, nudges: PyTree) -> PyTree:
            return eqx.apply_updates(values, jax.tree.map(lambda x: is_nudged * x, nudges))

        model = job.posed.model
        callbacks, args = nudged((model.callbacks, model.args), nudges[:2])
        posed = job.posed.with_model(callbacks=callbacks, args=args)
        return refine(job._replace(posed=posed, own=nudged(job.own, nudges[2])), grid)

    def coarser(end: RefinementState) -> Grid:
        """Return its grid before the last halving, which the next refinement will repeat."""
        xp = namespace(end.grid.ts)
        known = end.grid
        kept = xp.minimum(2 * np.arange(len(known.ts)), known.steps)
        halved = known._replace(ts=known.ts[kept], steps=(known.steps + 1) // 2)
        first = grid.widened(len(known.ts) - 1)
        # Where a step could not be halved, every other point may miss those of the conditions.
        nearest = xp.minimum(xp.searchsorted(halved.ts, first.ts), len(first.ts) - 1)
        is_useful = end.estimate.accepted & (halved.ts[nearest] == first.ts).all()
        return jax.tree.map(lambda a, b: xp.where(is_useful, a, b), halved, first)

    if not is_traced((nudges, grid)):
        return refined(coarser(refined(grid, True)), False)

    def turn(state: tuple) -> tuple:
        start, _, turns = state
        end = refined(start, turns == 2)
        return coarser(end), end, turns - 1

    # A program holds the refinement once, and learns only later whether it is differentiated.
    is_nudged = batch_max(sum((jnp.any(x != 0) for x in jax.tree.leaves(nudges)), 0) > 0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: refine(job, grid)))
    return jax.lax.while_loop(lambda x: x[2] > 0, turn, (grid, blank, 1 + is_nudged))[1]


@eqx.filter_custom_jvp
def _nudges(parameters: PyTree) -> PyTree:
    """Return zeros, but under a derivative a small change for each parameter that it varies."""
    return jax.tree.map(jnp.zeros_like, parameters)


@_nudges.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    def nudge(dot: Array | None, x: Array | None) -> Array | None:
        if x is None or dot is None:
            return None if x is None else jnp.zeros_like(x)
        x = jnp.asarray(x)
        irregular = (_NUDGE * (1 + pattern(x.size).reshape(x.shape) / 2)).astype(x.dtype)
        return irregular * jnp.where(x == 0, 0.1, jax.lax.stop_gradient(x))

    nudges = jax.tree.map(nudge, tangents[0], primals[0], is_leaf=lambda x: x is None)
    return nudges, jax.tree.map(lambda x: x * 0, eqx.filter(nudges, eqx.is_inexact_array))
