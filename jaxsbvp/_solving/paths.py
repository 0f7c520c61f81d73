"""Solve a problem that is set up, along given paths: from Python if that can be, or staged."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.attempt import Task
from .._core.derivative import differentiable
from .._core.segmentation import GrowthBound
from .._core.strategies.direct import Patient
from .._core.sweep import tile_length
from .._core.system import Paths
from .._flatten.flow import Flow
from .._flatten.layout import Layout
from .._flatten.pose import like_own
from .._model.results import NOT_CONVERGED, SINGULAR, SUCCESSFUL, Trouble, to_result
from .._model.solution import Solution
from .._runtime.arrays import standard_size
from .._runtime.capture import like
from .._runtime.chunks import most_lanes, padded
from .._runtime.control import is_traced, namespace, on_host, to_numpy
from .._runtime.devices import Placement, is_default, on_devices
from .._runtime.memory import require_memory
from .._runtime.types import EitherArray
from . import unknowns
from .driver import Batch, Closest, shoot
from .method import Setup
from .stages import Workload, plan_stages


class Flat(NamedTuple):
    """Solutions in the solver's own terms."""

    zs: Float[Array, "paths points d"]
    code: Int[Array, " paths"]
    nodes: Bool[Array, "paths points"]
    stats: dict[str, Array]
    closest: Closest | None
    sensitivity: Float[Array, " paths"] | None = None  # see `Verdict`


def solve_flat(
    setup: Setup,
    paths: Paths,
    chunk_size: int | None = None,
    mesh: Placement = None,
    parallel: bool = True,
    wanted: EitherArray = None,
) -> Flat:
    """Solve the paths, and attach the derivative. Those that are not `wanted` count as invalid."""
    count = len(paths.increments.dW)
    wanted = np.ones(count, bool) if wanted is None else wanted
    if len(setup.guess) not in (1, count):
        raise ValueError(
            f"The guess holds {len(setup.guess)} solutions, but there are {count} paths."
        )
    require_room(setup, count, "Use `simulate`, which streams any number of paths.")
    frozen = stop_gradient((setup, paths, wanted))
    if not (is_default(mesh) and on_host(frozen)):
        return _solve_staged(setup, paths, wanted, chunk_size, mesh)
    flat = _shoot(to_numpy(frozen), chunk_size, parallel)
    return attach_derivative(setup, paths, flat, chunk_size)


def require_room(setup: Setup, paths: int, remedy: str) -> None:
    require_room_for_grid(setup.model.layout, setup.guess.shape[1], paths, remedy)


def require_room_for_grid(layout: Layout, points: int, paths: int, remedy: str) -> None:
    d = layout.size
    # The states and increments as they are made and as they are returned, and one path's Jacobians.
    numbers = points * (
        paths * (2 * d + 2 * layout.noise_dim + 1) + min(paths, 2) * (d * d + 6 * d)
    )
    what = f"Solving {paths:,} path(s) on {points:,} points"
    remedy = remedy if paths > 1 else "Use fewer points, or a smaller `max_points`."
    require_memory(numbers * np.dtype(layout.state.dtype).itemsize, what, remedy)


def attach_derivative(setup: Setup, paths: Paths, flat: Flat, chunk_size: int | None) -> Flat:
    inputs = (setup.system, paths)
    solved = flat.code == SUCCESSFUL
    if not is_traced(inputs):
        return flat
    return flat._replace(
        zs=differentiable(inputs, flat.zs, flat.nodes, solved, chunk_size=chunk_size)
    )


def stop_gradient(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


@eqx.filter_jit
def _solve_staged(
    setup: Setup, paths: Paths, wanted: Array, chunk_size: int | None, mesh: Placement
) -> Flat:
    def solve_share(setup: Setup, own: tuple[Paths, Array, Array | None]) -> Flat:
        paths, wanted, guess = own
        setup = setup if guess is None else eqx.tree_at(lambda s: s.guess, setup, guess)
        flat = _shoot(stop_gradient((setup, paths, wanted)), chunk_size, False)
        flat = flat if is_default(mesh) else flat._replace(closest=None)
        return attach_derivative(setup, paths, flat, chunk_size)

    # Increments that a jitted loss closes over are constants, which XLA would fold for seconds.
    paths, guess = jax.lax.optimization_barrier((paths, setup.guess))
    setup = eqx.tree_at(lambda s: s.guess, setup, guess)
    guess = None
    if len(setup.guess) > 1:
        guess = setup.guess
        setup = eqx.tree_at(lambda s: s.guess, setup, setup.guess[:1])
    return on_devices(solve_share, mesh, setup, (paths, wanted, guess))


def _shoot(inputs: tuple[Setup, Paths, Array], chunk_size: int | None, parallel: bool) -> Flat:
    setup, paths, wanted = inputs
    xp = namespace(setup, paths)
    system = setup.system
    _, points, d = setup.guess.shape
    staged = xp is jnp
    count = len(paths.increments.dW)
    tiled = isinstance(setup.rule, GrowthBound)
    valid = setup.valid & wanted
    for x in jax.tree.leaves((paths, setup.guess)):
        valid = valid & xp.isfinite(x).all(tuple(range(1, x.ndim)))
    # Another rule sees the grid as it is, and a grid that is being refined has its own padding.
    if tiled and not staged and system.steps == points - 1:
        capacity = standard_size(points - 1, 512 if count == 1 else 16)
        system = system._replace(ts=padded(system.ts, capacity + 1, "edge"))
    most = chunk_size or most_lanes(len(system.ts), d, system.ts.dtype)
    uses_theta = Patient(from_theta=True) in setup.strategies or None
    shared = (system, setup.tolerance)
    system, tolerance = shared if staged else jax.device_put(shared)
    # One path without noise costs little, so its first step reads the guess at every point.
    alone = not (setup.model.layout.noise_dim or setup.sources)
    tile = xp.int32(1) if alone else tile_length(setup.system.steps)
    task = Task(system, setup.rule, tolerance, setup.max_steps, tile, uses_theta)
    work = Workload(
        paths=count,
        points=len(system.ts),
        inner_anchors=setup.inner_anchors,
        most_lanes=most,
        adaptive=tiled and len(setup.strategies) > 1,
        tiled=tiled and not alone,
        staged=staged,
        parallel=parallel,
    )
    stages = plan_stages(work)
    has_unknowns = setup.model.layout.unknowns.size > 0
    guess = setup.guess
    if has_unknowns and setup.is_rough and not setup.model.layout.hidden:
        guess = unknowns.resized(setup.system, paths.own, guess)
    results = shoot(task, setup.strategies, stages, Batch(paths, guess, valid))
    record = results.record
    _, zs, nodes, closest = results

    code = record.code
    condition = record.condition
    if setup.model.has_switch:  # which hides from Newton what the conditions depend on
        code = xp.where((code == SINGULAR) & ~record.degenerate, NOT_CONVERGED, code)
    if setup.model.bounds is not None and not setup.model.layout.noise_dim:
        escaped = (code == SUCCESSFUL) & _escapes(zs, setup.model.bounds)
        code = xp.where(escaped, NOT_CONVERGED, code)
        zs = xp.where(escaped[:, None, None], np.nan, zs)
    if has_unknowns:
        free = (code == SUCCESSFUL) & unknowns.undetermined(setup.system, paths.own, guess, zs)
        code = xp.where(free, SINGULAR, code)
        condition = xp.where(free, np.inf, condition)
        zs = xp.where(free[:, None, None], np.nan, zs)
    stats = {
        "num_steps": record.steps,
        "num_segments": xp.maximum(nodes.sum(1, dtype=np.int32) - 1, 0),
        "residual": record.residual,
        "condition": condition,
    }
    return Flat(zs, code, nodes, stats, closest, record.sensitivity)


def _escapes(zs: Array, bounds: Array) -> Bool[Array, " paths"]:
    """Whether the equation drives a state out of its bounds, further than a step overshoots."""
    xp = namespace(zs, bounds)
    beyond = xp.maximum(bounds[0][None, None] - zs, zs - bounds[1][None, None]).max(1)
    step = xp.abs(xp.diff(zs, axis=1)).max(1)
    size = xp.abs(zs).max(1)
    return (beyond > 2 * step + jnp.finfo(zs.dtype).eps ** 0.5 * size).any(1)


def like_solution(setup: Setup, *paths: int) -> Solution:
    """The shapes of one solution, or of a batch of so many, to capture a function of it for."""
    _, points, d = setup.guess.shape
    dtype = setup.guess.dtype
    count = max((1, *paths))

    def make(setup: Setup) -> Solution:
        whole = jnp.zeros(count, np.int32)
        real = jnp.zeros(count, dtype)
        stats = {"num_steps": whole, "num_segments": whole, "residual": real, "condition": real}
        flat = Flat(
            jnp.zeros((count, points, d), dtype),
            whole,
            jnp.zeros((count, points), bool),
            stats,
            None,
        )
        own = [
            jnp.zeros((count, *x.shape), x.dtype)
            for x in (like_own(s, dtype) for s in setup.sources)
        ]
        return to_solution(setup, own, flat, not paths)

    return like(jax.eval_shape(make, setup))


def to_solution(setup: Setup, own: list[Array], flat: Flat, single: bool) -> Solution:
    """Back to the user's terms. Arrays that lie on other devices stay there."""
    convert = _to_solution if is_traced(flat) or on_host(flat) else _to_solution_in_place
    return convert(setup, own, flat, single)


def _to_solution(setup: Setup, own: list[Array], flat: Flat, single: bool) -> Solution:
    model = setup.model
    system = setup.system
    trouble = None
    layout = model.layout
    xp = namespace(setup, flat)

    def states(zs: Array) -> PyTree:
        if model.bounds is not None:
            lower, upper = (xp.broadcast_to(x, zs.shape) for x in to_numpy(model.bounds))
            zs = xp.where(zs < lower, lower, xp.where(zs > upper, upper, zs))
        return layout.unpack(zs)[0]

    if single and flat.closest is not None:
        ys, _, misses, point = jax.tree.map(lambda x: x[0], to_numpy(flat.closest))
        ys, time = stop_gradient((ys, xp.asarray(system.ts)[point]))
        trouble = Trouble(
            states(ys),
            misses,
            time,
            states=layout.state.size,
            has_switch=model.has_switch,
            has_bounds=model.bounds is not None,
            unknowns=layout.unknowns.size,
            hidden=layout.hidden,
        )
    own_parts = ((flat.zs, flat.code, flat.nodes, flat.stats), own)
    own_parts = to_numpy(own_parts) if xp is np else own_parts
    (zs, code, nodes, stats), own = jax.tree.map(lambda x: x[0], own_parts) if single else own_parts
    blanks = model.args.interleave(layout.unpack(zs[..., 0, :])[1], own)
    flow = (
        None if model.callbacks.diffusion is not None else Flow(model, system.advance, setup.levy)
    )
    parts = (
        system.ts,
        states(zs),
        to_result(code),
        nodes,
        stats,
        model.args,
        blanks,
        flow,
        trouble,
    )
    leaves, structure = jax.tree.flatten(parts)
    moved = iter(jax.device_put([x for x in leaves if not isinstance(x, jax.Array)]))
    return Solution(
        *structure.unflatten([x if isinstance(x, jax.Array) else next(moved) for x in leaves])
    )


_to_solution_in_place = eqx.filter_jit(_to_solution)
