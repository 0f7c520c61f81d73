"""One step along a branch as one compiled program: solve on a cut, refine, and find the tangent.

From Python, the solver's own bookkeeping would take ten times as long as its arithmetic here.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.system import Paths, System
from .._flatten.pose import find_anchors
from .._linear.chain import Chain, solve_chain
from .._refine.entry import outcome
from .._refine.grid import Grid
from .._refine.loop import Refinement, refine
from .._refine.steps import step_jacobians
from .._runtime.capture import jit_with_functions
from .._runtime.control import namespace
from .._runtime.kernel import fused, quickly_compiled
from .._solving.method import Setup
from .._solving.paths import Flat, solve_flat
from .point import Cut


class Fixed(NamedTuple):
    """What all steps share, for grids of one padded size."""

    setup: Setup  # with any cut
    times: Array | None  # of the conditions
    tol: Array | None
    keys: PRNGKeyArray | None


class Linearised(NamedTuple):
    solutions: Float[Array, "points d 2"]  # the tangent, and the response to an irregular forcing
    log_determinant: Array
    sign: Array
    slopes: Float[Array, "steps d d"]  # of the steps


class Stepped(NamedTuple):
    flat: Flat
    grid: Grid
    linearised: Linearised


def with_cut(setup: Setup, times: Array | None, grid: Grid, guess: Array, cut: Cut) -> Setup:
    """On that grid, with the cut as its last condition."""
    xp = namespace(grid)
    model = dataclasses.replace(setup.model, plane=cut.plane)
    anchors, valid = find_anchors(model, times, grid.ts, grid.steps)
    anchors = xp.append(anchors[:-1], xp.sum(grid.ts < cut.time)).astype(np.int32)
    system = System(model, setup.system.advance, grid.ts, grid.steps, anchors)
    tolerance = setup.tolerance._replace(least=cut.least)
    changes = {"system": system, "tolerance": tolerance, "guess": guess, "valid": valid}
    return dataclasses.replace(setup, **changes, inner_anchors=setup.inner_anchors + 1)


def _step(
    order: int, fixed: Fixed, grid: Grid, guess: Array, cut: Cut, may_refine: Array | np.bool_
) -> Stepped:
    def set_up(grid: Grid, guess: Array) -> Setup:
        return with_cut(fixed.setup, fixed.times, grid, guess, cut)

    def guess_on(ts: Array, known: Array = grid.ts) -> Array:
        return jax.vmap(lambda column: jnp.interp(ts, known, column), 1, 1)(guess[0])[None]

    if fixed.tol is None:
        flat = solve_flat(set_up(grid, guess), Paths(grid.increments, []))
    else:
        most = len(grid.ts) - 1
        job = Refinement(set_up, guess_on, solve_flat, [], fixed.keys, fixed.tol, most, most, order)
        rounds = jnp.where(may_refine, job.most_rounds, 1)
        end = refine(job._replace(most_failures=1, most_rounds=rounds), grid)
        accepted = end.estimate.accepted | ~may_refine
        flat = outcome(end._replace(estimate=end.estimate._replace(accepted=accepted)), fixed.tol)
        grid = end.grid
    linearised = _linearised(set_up(grid, flat.zs).system, grid, flat.zs)
    return Stepped(flat._replace(closest=None, sensitivity=None), grid, linearised)


step = jit_with_functions(_step, quickly_compiled, static_argnums=0)


@fused
def _linearised(system: System, grid: Grid, zs: Array) -> Linearised:
    d = zs.shape[2]
    eye = np.eye(d, dtype=zs.dtype)
    hs = jnp.diff(grid.ts)
    slopes = step_jacobians(system, grid.steps, grid.ts[:-1], hs, zs[:, :-1], grid.increments)[0]
    B = system.boundary_jacobian(zs[0, system.anchors, :, None], [])[..., 0]

    phases = 1 + np.arange(d, dtype=zs.dtype) ** 2
    shares = (grid.ts[:-1] - grid.ts[0]) / (grid.ts[-1] - grid.ts[0])
    irregular = hs[:, None] * jnp.cos(phases[None] + 9 * shares[:, None] ** 2)
    # A parameter is constant, and must stay so.
    layout = system.equation.layout  # pyright: ignore[reportAttributeAccessIssue]
    irregular *= (np.arange(d) < layout.state.size)[None]
    forcing = jnp.stack([0 * irregular, irregular], axis=2)
    constant = jnp.asarray(np.stack([-eye[-1], (1 - eye[-1]) * np.sin(phases)], axis=1))
    after = jnp.broadcast_to(-eye, slopes.shape)
    chain = Chain(slopes, after, forcing, B, system.anchors, constant)
    xs, determinant = solve_chain(chain, grid.steps)
    return Linearised(xs, determinant.log[0], determinant.sign[0], slopes)
