"""The tangent of a branch, and its determinant, on the kernels of an ordinary solve."""

from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from .._jax.code import kernel
from .._jax.tracing import EitherArray, is_staging
from .._large.tangent import ByProducts
from .._linear.orthogonal import Orthogonal
from .._linear.system import Determinant
from .._runtime.chunks import padded, take
from .._runtime.control import is_much_used, namespace, to_numpy
from .._shooting.sweep import Equations
from .._shooting.system import Paths
from .._shooting.tangent import Solved, factorise_about, solve_at_nodes
from .batch import take_paths
from .solution import Flat
from .stages import plan_widths
from .stiff import as_solved

if TYPE_CHECKING:
    from .prepared import Prepared


class Linearised(NamedTuple):
    """The arrays by grid point may end in padding."""

    tangent: Float[Array, "points d"]
    response: Float[Array, "points d"]  # to an irregular forcing
    determinant: Determinant
    slopes: Float[Array, "points d d"]  # of the step that ends at each point
    sizes: Float[Array, " d"]  # of each component, or of what the others feed into it


def linearised(prepared: "Prepared", paths: Paths, flat: Flat) -> Linearised:
    """Return the tangent at one solution of a problem whose last condition is a `Plane`."""
    prepared = as_solved(prepared.with_guess(flat.zs), flat.reach)
    is_light = prepared.is_light and not is_staging()
    is_compiled = is_light and is_much_used(prepared.is_long_run, linearised, prepared)
    found = (_compiled if is_compiled else _linearised)(prepared, paths)
    return jax.tree.map(lambda x: namespace(found.sizes).asarray(x)[..., 0], found)


def _linearised(prepared: "Prepared", paths: Paths) -> Linearised:
    xp = namespace(prepared)
    points, tile, stages = plan_widths(prepared, 1, None, False)
    system = prepared.system._replace(ts=padded(prepared.system.ts, points, "edge"))
    stage = next((x for x in stages if not x.tiled), stages[0])
    steps, condition_points = to_numpy((system.steps, system.condition_points))
    slots = stage.make_slots(steps, condition_points, tile)
    only = np.zeros(1, np.int32)
    solved = Solved(system, take_paths(paths, only, system.ts), take(prepared.guess, only, points))
    active: EitherArray = np.ones(1, bool)
    d = solved.ys.shape[1]
    on_the_cut = np.eye(d, dtype=solved.ys.dtype)[-1, :, None]

    if not system.solver.has_blocks:  # and so no determinant, which leaves branch points unseen
        inputs = (*jax.device_put((solved, slots)), None, None, active)
        solver = cast(ByProducts, system.solver.about(*inputs))
        tangent = solver.solve(-on_the_cut[None] * (np.arange(points) == points - 1)[:, None, None])
        no_turns: EitherArray = np.ones((points, 1, 1, 1))
        one: EitherArray = np.ones(1)
        return Linearised(tangent, tangent, Determinant(0 * one, one), no_turns, solver.J.unit)

    ts = xp.asarray(system.ts)
    phases = 1 + np.arange(d, dtype=ts.dtype)[:, None] ** 2
    shares = ((ts - ts[0]) / (ts[-1] - ts[0]))[:, None, None]
    is_state = np.arange(d)[:, None] < prepared.model.layout.state.size  # the others are constant
    lengths = xp.diff(ts, prepend=ts[:1])[:, None, None]
    forcing = lengths * xp.cos(phases[None] + 9 * shares**2) * is_state[None]

    nodes = (np.arange(points) <= xp.asarray(system.steps))[:, None]
    floor = xp.asarray(prepared.tolerance.least)[:, None]
    mesh, factors = factorise_about(Equations.exact(*solved), slots, nodes, active, floor)
    tangent = solve_at_nodes(mesh, factors, 0 * forcing, -on_the_cut)
    response = solve_at_nodes(mesh, factors, forcing, (1 - on_the_cut) * np.sin(phases))
    determinant = _determinant(factors, mesh)
    return Linearised(tangent, response, determinant, factors.system.G, factors.unit)


_compiled = kernel(_linearised)
_determinant = kernel(Orthogonal.log_determinant)
