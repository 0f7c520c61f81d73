"""Solve a problem that is set up, along given paths: from Python if that can be, or staged."""

from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._drivers.batch import Batch, Closest, Results
from .._drivers.derivative import differentiable
from .._drivers.host import in_place, shoot_from_python
from .._drivers.staged import shoot_staged
from .._drivers.stages import Widths, Workload, plan_stages
from .._flatten.flow import Flow
from .._flatten.model import Model
from .._flatten.pose import like_own
from .._jax.capture import like
from .._jax.code import kernel
from .._jax.tracing import is_traced
from .._jax.types import EitherArray
from .._linear.blocks import is_small
from .._model.args import Normal
from .._model.results import (
    INVALID_INPUT,
    NOT_CONVERGED,
    SINGULAR,
    SUCCESSFUL,
    Trouble,
    to_result,
)
from .._model.solution import Solution
from .._runtime.arrays import as_array, standard_size
from .._runtime.chunks import matrix_free_bytes, padded, working_bytes
from .._runtime.control import is_concrete, namespace, on_host, to_numpy
from .._runtime.devices import Placement, is_default, on_devices
from .._runtime.memory import require_memory
from .._shooting.attempt import Shared
from .._shooting.products import pattern
from .._shooting.progress import unpack
from .._shooting.segmentation import GrowthBound
from .._shooting.steps import LONGEST_TILE, most_tiles, tile_length
from .._shooting.strategies import matrix_free_strategies
from .._shooting.system import Own, Paths, Solver, System
from . import unknowns
from .blocks_or_products import blocks_may_help, may_take_either
from .method import Setup, with_solver
from .more_stages import as_solved, with_enough_stages

# A lone path is padded to at least so many steps, so that most grids share their compiled code.
_LONE_STEPS = 512
_LEAST_NOISE = 0.01  # of a component's range, over the interval, that counts at a bound
_CHEAP_BYTES = 2**26  # well under what JAX itself takes


class Flat(NamedTuple):
    """Solutions in the solver's own terms."""

    zs: Float[Array, "paths points d"]
    code: Int[Array, " paths"]
    nodes: Bool[Array, "paths points"]
    stats: dict[str, Array]
    closest: Closest | None
    sensitivity: Float[Array, " paths"] | None = None  # see `Verdict`
    reach: Float[Array, " paths"] | None = None  # of the stages that `Chebyshev` took

    def failed_as(self, code: int, which: EitherArray) -> "Flat":
        """Return these solutions with some of them withheld."""
        xp = namespace(self, which)
        if xp is np and not which.any():
            return self
        zs = xp.where(which[:, None, None], np.nan, self.zs)
        return self._replace(zs=zs, code=xp.where(which, code, self.code))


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
    if not (is_default(mesh) and is_concrete(frozen)):
        return _solve_staged(setup, paths, wanted, chunk_size, mesh)
    still, still_paths, wanted = frozen

    def shoot(solver: Solver) -> Flat:
        one_try = partial(_shoot, still_paths, chunk_size, parallel)
        inputs = to_numpy((with_solver(still, solver), wanted))
        return with_enough_stages(inputs[0], still_paths, inputs[1], one_try)

    has_choice = may_take_either(still)
    solver = Solver.KRYLOV if has_choice else setup.system.solver
    flat = shoot(solver)
    if has_choice and blocks_may_help(still, still_paths.own, np.asarray(flat.code)):
        solver = Solver.DENSE
        flat = shoot(solver)
    return attach_derivative(with_solver(setup, solver), paths, flat, chunk_size, from_python=True)


def require_room(setup: Setup, paths: int, remedy: str) -> None:
    require_room_for_grid(setup, setup.guess.shape[1], paths, remedy)


def require_room_for_grid(setup: Setup, points: int, paths: int, remedy: str) -> None:
    layout = setup.model.layout
    d = layout.size
    dtype = np.dtype(layout.state.dtype)
    # The states and increments as they are made and as they are returned.
    stored = paths * points * (2 * d + 2 * layout.noise_dim + 1) * dtype.itemsize
    # A path's own parameters as they are drawn, as they are kept, and in a chunk.
    own = (like_own(x, dtype) for x in setup.sources if isinstance(x, Normal))
    stored += 3 * paths * sum(x.size * x.dtype.itemsize for x in own)
    what = f"Solving {paths:,} path(s) of {d:,} state(s) on {points:,} points"
    remedy = remedy if paths > 1 else "Use fewer states or points, or a smaller `max_points`."
    if setup.system.solver is not Solver.DENSE:
        require_memory(stored + matrix_free_bytes(points, d, dtype), what, remedy)
        return
    if not is_small(d):
        remedy += " With an explicit stepper and the default segmentation, it needs no matrix."
    slots = points if _is_cheap(points, d, dtype) else min(points, most_tiles(points - 1) + 1)
    require_memory(stored + working_bytes(points, slots, d, dtype), what, remedy)


def attach_derivative(
    setup: Setup, paths: Paths, flat: Flat, chunk_size: int | None, from_python: bool = False
) -> Flat:
    """Make the trajectories a differentiable function of the problem and the paths."""
    if not is_traced((setup.system, paths)):
        return flat
    setup = as_solved(setup, flat)
    inputs = (setup.system.for_tangents(), paths)
    widths = plan_widths(stop_gradient(setup), len(flat.zs), chunk_size) if from_python else None
    solved = flat.code == SUCCESSFUL
    zs = differentiable(inputs, flat.zs, flat.nodes, solved, chunk_size=chunk_size, widths=widths)
    return flat._replace(zs=zs)


def stop_gradient(tree: PyTree) -> PyTree:
    """Cut the traced leaves off from derivatives. Outside `jit` they then come out concrete."""
    # JAX hands back a Python number as one, which would compile other code than an array does.
    return jax.tree.map(lambda x: as_array(lax.stop_gradient(x)) if is_traced(x) else x, tree)


@eqx.filter_jit
def _solve_staged(
    setup: Setup, paths: Paths, wanted: Array, chunk_size: int | None, mesh: Placement
) -> Flat:
    def solve_share(setup: Setup, own: tuple[Paths, Array, Array | None]) -> Flat:
        paths, wanted, guess = own
        setup = setup if guess is None else eqx.tree_at(lambda s: s.guess, setup, guess)
        still, still_paths, wanted = stop_gradient((setup, paths, wanted))
        shoot = partial(_shoot, still_paths, chunk_size, False)
        flat = with_enough_stages(still, still_paths, wanted, shoot)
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


def _is_cheap(points: int, d: int, dtype: np.dtype) -> bool:
    """Return whether one path can afford a slot at each of so many points without a thought."""
    return is_small(d) or working_bytes(points, points, d, dtype) <= _CHEAP_BYTES


def plan_widths(setup: Setup, count: int, chunk_size: int | None) -> Widths:
    """Return how to lay out so many paths: from Python, or staged if the set-up is traced."""
    _, points, d = setup.guess.shape
    dtype = setup.guess.dtype
    staged = is_traced(setup)
    steps = setup.system.steps if staged else np.asarray(setup.system.steps)
    tiled = isinstance(setup.rule, GrowthBound)
    # Another rule sees the grid as it is, and a grid that is being refined has its own padding.
    solver = setup.system.solver
    if tiled and not staged and steps == points - 1 and (solver is Solver.DENSE or is_small(d)):
        usual = standard_size(points - 1, _LONE_STEPS)
        is_lone = count == 1 and _is_cheap(usual, d, dtype)
        points = 1 + (usual if is_lone else standard_size(points - 1, LONGEST_TILE))
    # One path without noise costs little, so its first step reads the guess at every point.
    alone = not (setup.model.layout.noise_dim or setup.sources) and _is_cheap(points, d, dtype)
    alone &= solver is Solver.DENSE
    work = Workload(
        paths=count,
        points=points,
        d=d,
        dtype=dtype,
        inner_conditions=setup.inner_conditions,
        chunk_size=chunk_size,
        adaptive=tiled and setup.strategies[0].placed,
        tiled=tiled and not alone,
        staged=staged,
        is_long_run=setup.is_long_run,
        solver=solver,
        has_retries=len(setup.strategies) > 1,
    )
    return Widths(points, np.int32(1) if alone else tile_length(steps), plan_stages(work))


def _shoot(
    paths: Paths, chunk_size: int | None, parallel: bool, setup: Setup, wanted: Array
) -> Flat:
    model = setup.model
    points, tile, stages = plan_widths(setup, len(wanted), chunk_size)
    system = setup.system._replace(ts=padded(setup.system.ts, points, "edge"))
    strategies = setup.strategies
    if system.solver is Solver.KRYLOV:
        strategies = matrix_free_strategies(setup.has_constant_guess, most=len(strategies))
    uses_theta = any(x.from_theta for x in strategies) or None
    shared = Shared(
        system,
        setup.rule,
        setup.tolerance,
        setup.max_steps,
        model.box,
        tile,
        setup.check,
        uses_theta,
    )
    guess = setup.guess
    if model.layout.unknowns.size and setup.is_rough and not model.layout.hidden:
        guess = unknowns.resized(setup.system, to_numpy(paths.own), guess)
    batch = Batch(paths, guess, setup.valid & wanted)
    if is_traced(setup):
        results = shoot_staged(shared, strategies, stages, batch)
        return _conclude(setup.system, paths.own, guess, results)
    results = shoot_from_python(shared, strategies, stages, batch, parallel)
    return in_place(_conclude, setup.system, paths.own, guess, results)


def _conclude(system: System, own: Own, guess: Array, results: Results) -> Flat:
    """Withhold the successes that only the model can fault, and gather the statistics."""
    xp = namespace(results)
    model = cast(Model, system.equation)
    progress = unpack(results.progress)
    _, zs, nodes, closest = results
    code = progress.code
    if model.has_switch:  # which hides from Newton what the conditions depend on
        code = xp.where((code == SINGULAR) & ~progress.degenerate, NOT_CONVERGED, code)
    stats = {
        "num_steps": progress.steps,
        "num_segments": xp.maximum(nodes.sum(1, dtype=np.int32) - 1, 0),
        "residual": progress.residual,
        "condition": progress.condition,
    }
    flat = Flat(zs, code, nodes, stats, closest, progress.sensitivity)
    if model.bounds is not None and model.layout.noise_dim:
        is_pushed_out = to_numpy(_has_noise_beyond_bounds(model, system.ts, zs, own))
        flat = flat.failed_as(INVALID_INPUT, is_pushed_out)
    if model.bounds is not None:
        flat = flat.failed_as(NOT_CONVERGED, _escapes(flat.zs, model.bounds))
    if model.layout.unknowns.size and system.solver is Solver.DENSE:
        is_free = (flat.code == SUCCESSFUL) & unknowns.undetermined(system, own, guess, zs)
        flat = flat.failed_as(SINGULAR, is_free)
        stats["condition"] = xp.where(is_free, np.inf, progress.condition)
    return flat


@kernel
def _has_noise_beyond_bounds(model: Model, ts: Array, zs: Array, own: Own) -> Bool[Array, " paths"]:
    """Return whether a state passes a bound at which its noise does not vanish."""
    push = (1 + pattern(model.layout.noise_dim) / 2).astype(zs.dtype)

    def one_path(zs: Array, own: Own) -> Array:
        noise = jnp.abs(jax.vmap(lambda t, z: model.noise(t, z, push, own))(ts, zs))
        is_beyond = (zs < model.bounds[:1]) | (zs > model.bounds[1:])  # pyright: ignore
        # A root of the rounding of the bound is all that is left of noise that vanishes there.
        travel = noise * jnp.sqrt(ts[-1] - ts[0])
        return (is_beyond & (travel > _LEAST_NOISE * jnp.ptp(zs, axis=0, keepdims=True))).any()

    return jax.vmap(one_path)(zs, own)


def _escapes(zs: Array, bounds: Array) -> Bool[Array, " paths"]:
    """Return whether the equation drives a state out of bounds, further than a step overshoots."""
    xp = namespace(zs, bounds)
    beyond = xp.maximum(bounds[0][None, None] - zs, zs - bounds[1][None, None]).max(1)
    step = xp.abs(xp.diff(zs, axis=1)).max(1)
    size = xp.abs(zs).max(1)
    return (beyond > 2 * step + jnp.finfo(zs.dtype).eps ** 0.5 * size).any(1)


def like_solution(setup: Setup, *paths: int) -> Solution:
    """Return the shapes of one solution, or of a batch of so many, to capture a function for."""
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
    """Return the solution in the user's terms. Arrays that lie on other devices stay there."""
    setup = as_solved(setup, flat)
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
            order=setup.order,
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
