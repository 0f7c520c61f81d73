"""From the user's call to the rounds of refinement, and back to a differentiable `Solution`."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._flatten.pose import Posed, guess_on, pose
from .._jax.tracing import EitherArray, is_staging, is_traced, stop_gradient
from .._model.brownian import BrownianPath, as_key, grid_of, path_keys, unchecked_path
from .._model.grid import require_within
from .._model.levy import REFINEMENT_STREAM, Increment
from .._model.problem import Problem
from .._model.results import GRID_TOO_COARSE, SINGULAR, SUCCESSFUL, TOLERANCE_NOT_MET
from .._model.solution import GuessLike, Solution
from .._prepared.method import Method, default_stepper
from .._prepared.prepared import Prepared
from .._prepared.solution import Flat
from .._runtime.arrays import as_float, concrete, whole_number
from .._runtime.control import namespace, to_numpy
from .._runtime.devices import Placement, is_default
from .._runtime.memory import require_blocks
from .._shooting.system import Paths
from .._shooting.tolerance import default_rtol
from .._steppers.gauss import Gauss
from .alone import with_members_alone
from .grid import Grid, through
from .loop import Refinement, RefinementState, capacity_for
from .nudged import refined_for_derivatives_too
from .singular import away_from_a_singular_start
from .slowed import by_slower_problems

# Errors that the verdict's rougher estimate must not find in single precision, in ranges.
_BEYOND_TOL = 10
_LEAST_JUDGED = 0.01
_NUMBERS = 2**24  # in a batch's trajectories, which bounds the default `max_points`


class Request(NamedTuple):
    """The accuracy, as the user asked for it."""

    tol: ArrayLike | None
    key: PRNGKeyArray | None
    max_points: int | None


class FirstRound(NamedTuple):
    posed: Posed  # with its derivatives, which the job's lacks
    given: Paths
    job: Refinement
    grid: Grid  # to start from


def solve_to_tolerance(
    problem: Problem,
    path: BrownianPath,
    guess: GuessLike,
    args: PyTree,
    method: Method,
    chunk_size: int | None = None,
    mesh: Placement = None,
    *,
    tol: ArrayLike,
    key: PRNGKeyArray | None,
    max_points: int | None,
) -> Solution:
    ts = grid_of(path)
    posed = pose(problem, guess, args, ts, path.dW.dtype)
    posed, given, job, grid = prepare(posed, path, guess, method, Request(tol, key, max_points))
    job = job._replace(chunk_size=chunk_size, mesh=mesh)
    end = refined_for_derivatives_too(job, grid, posed.model, given.own)
    staged = is_traced(end)
    if not staged and len(given.increments.dW) == 1:
        end = by_slower_problems(job, grid, end)
    elif not staged and job.keys is None:
        end = with_members_alone(job, grid, end, may_grow=max_points is None)
    flat = outcome(end, job.tol)
    grid = end.grid
    if not staged:
        flat, grid = trimmed(flat, grid)
    grid = _following(grid, ts, given.increments)
    stepper = job.method.stepper if method.stepper is None else method.stepper
    moving = job._replace(posed=posed, method=job.method._replace(stepper=stepper))
    prepared = moving.prepared(grid, flat.zs)
    paths = Paths(grid.increments, given.own)
    single = path.dW.ndim == 2
    if method.check and flat.zs.dtype == np.float32:
        # Halving cannot show a variation that every grid loses in rounding.
        judged = job._replace(method=job.method._replace(check=True)).prepared(grid, flat.zs)
        judged = judged.held_to(_BEYOND_TOL * job.tol + _LEAST_JUDGED)
        codes = to_numpy(job.solve(*stop_gradient((judged, paths))).code)
        flat = flat.failed_as(SINGULAR, codes == GRID_TOO_COARSE)
    flat = prepared.with_derivative(paths, flat, chunk_size, not staged and is_default(mesh))
    solution = prepared.solution(given.own, flat, single)
    return with_path(solution, grid, single)


def with_path(solution: Solution, grid: Grid, single: bool) -> Solution:
    """Return the solution with the Brownian path of its refined grid."""
    increments = jax.device_put(jax.tree.map(lambda x: x[0] if single else x, grid.increments))
    return dataclasses.replace(solution, path=unchecked_path(solution.ts, *increments))


def prepare(
    posed: Posed,
    path: BrownianPath,
    guess: GuessLike,
    method: Method,
    request: Request,
) -> FirstRound:
    """Check the request, and return what the rounds start from."""
    ts = grid_of(path)
    require_within(ts, posed.times)
    noisy = posed.model.layout.noise_dim > 0
    dtype = posed.guess.dtype
    tol = _checked(request.tol, dtype)
    chosen = method.stepper is None
    method = _with_defaults(method, posed, path, tol)
    on_first_grid = Prepared.on_grid(posed, ts, len(ts) - 1, method)
    given = on_first_grid.given(path)
    count = len(given.increments.dW)
    if len(posed.guess) not in (1, count):
        raise ValueError(
            f"The guess holds {len(posed.guess)} solutions, but there are {count} paths."
        )
    most = _most_steps(request.max_points, posed, len(ts), count, noisy, chosen)
    if request.max_points is not None:
        remedy = "Lower `max_points`, or solve fewer paths at a time."
        on_first_grid.require_room(count, remedy, request.max_points)
    if not noisy:  # the estimate reads the drift's Jacobian at each step
        remedy = "For a large state, solve on two fixed grids and compare, as by error_estimate."
        require_blocks("Without noise, `tol`", most, posed.model.layout.size, dtype, remedy)
    keys = _bridge_keys(request.key, path) if noisy else None
    model, graded = away_from_a_singular_start(posed, given.own, stop_gradient(ts))
    posed = posed._replace(model=model)

    frozen, first, own, tol = stop_gradient((posed, (ts, given.increments), given.own, tol))
    inputs = (frozen, first, own, tol, keys, method, stop_gradient(guess))
    staged = is_staging() or is_traced(inputs)
    xp: Any = jnp if staged else np
    first_ts, increments, tol = (
        jax.tree.map(xp.asarray, (*first, tol)) if staged else to_numpy((*first, tol))
    )
    grid = Grid(first_ts.astype(dtype), xp.int32(len(ts) - 1), increments)
    added: list[EitherArray] = [x for x in (frozen.times, graded) if x is not None and len(x)]
    points = len(ts) + sum(map(len, added))
    grid = grid.widened(most if staged else max(len(ts) - 1, capacity_for(points, most)))
    for times in added:
        grid = through(grid, times, keys)

    def guess_at(ts: Array) -> Array:
        if frozen.constant_guess and not frozen.model.layout.hidden:
            paths, _, d = frozen.guess.shape
            return namespace(frozen.guess).broadcast_to(frozen.guess[:, :1], (paths, len(ts), d))
        return stop_gradient(guess_on(frozen, guess, ts))

    job = Refinement(
        frozen,
        stop_gradient(method),
        guess_at,
        own,
        keys,
        tol,
        most,
        _most_steps(request.max_points, posed, len(ts), 1, noisy, chosen),
    )
    return FirstRound(posed, given, job, grid)


def _checked(tol: ArrayLike | None, dtype: DTypeLike) -> EitherArray:
    known = concrete(as_float(tol))
    if known is not None and not (known.ndim == 0 and np.isreal(known) and 0 < known < 1):
        raise ValueError(f"`tol` is a relative error between 0 and 1, such as 1e-6, not {tol!r}.")
    return jnp.asarray(tol, dtype) if known is None else np.asarray(known, dtype)


def _with_defaults(method: Method, posed: Posed, path: BrownianPath, tol: Array) -> Method:
    """Choose the stepper of highest order that the problem allows, and a Newton to match."""
    stepper = method.stepper
    newton = method.newton
    model = posed.model
    if stepper is None and not model.layout.noise_dim:
        stepper = Gauss(4)
    elif stepper is None:
        areas = "space-time" if path.A is None else "full"
        stepper = default_stepper(model, None if path.H is None else areas)
    if newton.rtol is None:
        rtol = default_rtol(tol.dtype)
        tol = stop_gradient(tol)
        rtol = namespace(tol).clip(tol, 1e3 * np.finfo(tol.dtype).eps, rtol)
        newton = eqx.tree_at(lambda n: n.rtol, newton, rtol, is_leaf=lambda x: x is None)
    return method._replace(stepper=stepper, newton=newton, check=False)


def _most_steps(
    asked: int | None, posed: Posed, points: int, paths: int, noisy: bool, chosen: bool
) -> int:
    points += 0 if posed.times is None else len(posed.times)
    if asked is None:
        most = 2**17 if noisy else 2**12 if chosen else 2**15
        return max(min(most, _NUMBERS // (paths * posed.model.layout.size**2)), 4 * points, 512)
    if whole_number("max_points", asked, 2) < points:
        raise ValueError(
            f"`max_points` is {asked}, but the starting grid and the conditions' times may already "
            f"take {points} points. Raise it, or start from a coarser grid."
        )
    return asked - 1


def _bridge_keys(key: PRNGKeyArray | None, path: BrownianPath) -> PRNGKeyArray:
    if key is None:
        raise ValueError(
            "With noise, `tol` draws more of the Brownian motion, so it needs a `key`, such as "
            "key=jax.random.key(1)."
        )
    # A stream of its own, in case the key is the one that drew the path.
    key = jr.fold_in(as_key(key, single=True), REFINEMENT_STREAM)
    return path_keys(key, jnp.arange(len(path.dW) if path.dW.ndim == 3 else 1))


def outcome(end: RefinementState, tol: Array) -> Flat:
    """Fail the paths whose error is too large, and say where a lone path's comes from."""
    xp = namespace(end.flat.code)
    flat = end.flat
    found = end.estimate
    # In a batch that falls short as a whole, the paths that are accurate are still answers.
    accurate = found.accepted | (found.errors <= tol) & (len(flat.code) > 1)
    short = (flat.code == SUCCESSFUL) & ~accurate
    # A small estimate that was turned down, as near a resonance, says nothing of the error.
    errors = xp.where(short & (found.errors <= tol), np.inf, found.errors)
    closest = flat.closest
    if closest is not None:
        misses = xp.stack([found.defects.max(0), xp.zeros_like(found.defects[0])])[None]
        new = (flat.zs, closest.residual, misses, found.defects.argmax(0)[None].astype(np.int32))
        closest = type(closest)(
            *(xp.where(short[0], a, b) for a, b in zip(new, closest, strict=True))
        )
    stats = flat.stats | {"num_steps": end.newton_steps, "error": errors}
    return flat._replace(stats=stats, closest=closest).failed_as(TOLERANCE_NOT_MET, short)


def trimmed(flat: Flat, grid: Grid) -> tuple[Flat, Grid]:
    steps = int(grid.steps)
    closest = flat.closest and flat.closest._replace(ys=flat.closest.ys[:, : steps + 1])
    flat = flat._replace(
        zs=flat.zs[:, : steps + 1], nodes=flat.nodes[:, : steps + 1], closest=closest
    )
    return flat, grid.unpadded()


def _following(grid: Grid, ts: Array, coarse: Increment) -> Grid:
    """Return the same grid and noise, but moving with the given ones under a derivative."""
    if not is_traced((ts, coarse)):
        return grid
    still = stop_gradient(jnp.asarray(ts))
    fine = jnp.asarray(grid.ts)
    moved = jax.tree.map(lambda x: jnp.nan_to_num(x - stop_gradient(x)), (ts, coarse))
    parents = jnp.clip(jnp.searchsorted(still, fine[:-1], side="right") - 1, 0, len(ts) - 2)
    begin, end = ((x - still[parents]) / jnp.diff(still)[parents] for x in (fine[:-1], fine[1:]))
    share, parabola = (
        x[None, :, None] for x in (end - begin, 6 * (end * (1 - end) - begin * (1 - begin)))
    )
    dW, H, A = jax.tree.map(lambda x: jnp.asarray(x)[:, parents], moved[1])
    shifts = Increment(
        share * dW + (0 if H is None else parabola * H),
        None if H is None else share**2 * H,
        None if A is None else share[..., None] * A,
    )
    increments = jax.tree.map(lambda x, by: x + by.astype(x.dtype), grid.increments, shifts)
    return Grid(fine + jnp.interp(fine, still, moved[0]).astype(fine.dtype), grid.steps, increments)
