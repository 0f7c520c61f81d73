"""Solve a prepared problem along given paths: from Python if that can be, or staged."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._flatten.model import Model
from .._jax.code import kernel
from .._jax.settings import on_accelerator
from .._jax.tracing import EitherArray, is_traced, stop_gradient
from .._model.results import INVALID_INPUT, NOT_CONVERGED, SINGULAR, SUCCESSFUL
from .._runtime.arrays import pattern
from .._runtime.chunks import padded
from .._runtime.control import is_concrete, is_much_used, namespace, to_numpy
from .._runtime.devices import Placement, is_default, on_devices
from .._shooting.attempt import Shared
from .._shooting.strategies import unpack
from .._shooting.system import Own, Paths, System
from . import unknowns
from .batch import Batch, Results, are_finite
from .derivative import attach_derivative
from .mapped import with_vmap_as_paths
from .more_stages import with_enough_stages
from .rounds import in_place, shoot_from_python, shoot_staged
from .solution import Flat
from .solvers import blocks_may_help, in_turn
from .stages import plan_widths, require_room

if TYPE_CHECKING:
    from .prepared import Prepared

_LEAST_NOISE = 0.01  # of a component's range, over the interval, that counts at a bound


def solve_paths(
    prepared: "Prepared",
    paths: Paths,
    chunk_size: int | None = None,
    mesh: Placement = None,
    parallel: bool = True,
    wanted: EitherArray = None,
) -> Flat:
    """Solve the paths, and attach the derivative. Those that are not `wanted` count as invalid."""
    count = len(paths.increments.dW)
    wanted = np.ones(count, bool) if wanted is None else wanted
    if len(prepared.guess) not in (1, count):
        raise ValueError(
            f"The guess holds {len(prepared.guess)} solutions, but there are {count} paths."
        )
    share = count if mesh is None or not on_accelerator() else -(-count // mesh.size)
    require_room(prepared, share, "Use `simulate`, which streams any number of paths.")
    frozen = stop_gradient((prepared, paths, wanted))
    if not (is_default(mesh) and is_concrete(frozen)):
        return _solve_staged(prepared, paths, wanted, chunk_size, mesh)
    still, still_paths, wanted = frozen

    def shoot(still: "Prepared") -> Flat:
        tries = partial(_shoot, still_paths, chunk_size, parallel)
        return with_enough_stages(to_numpy(still), still_paths, to_numpy(wanted), tries)

    first, *others = zip(in_turn(prepared), in_turn(still), strict=True)
    prepared, flat = first[0], shoot(first[1])
    if others and blocks_may_help(still, still_paths.own, np.asarray(flat.code)):
        prepared, flat = others[0][0], shoot(others[0][1])
    return attach_derivative(prepared, paths, flat, chunk_size, from_python=True)


def solve_alone(prepared: "Prepared", paths: Paths) -> Flat:
    """Solve one path. For a problem that keeps coming back, the first try is one compiled call."""
    inputs = (prepared, paths)
    if prepared.is_light and is_concrete(inputs) and is_much_used(prepared.is_long_run, inputs):
        flat = to_numpy(_compiled_first_try(*inputs))
        if flat.code[0] == SUCCESSFUL:
            return flat
    return solve_paths(*inputs)


def first_try(prepared: "Prepared", paths: Paths) -> Flat:
    """Return what the first strategy gives a traced path. The others are not compiled."""
    prepared = dataclasses.replace(prepared, strategies=prepared.strategies[:1])
    return _shoot(paths, None, False, prepared, np.ones(1, bool))


_compiled_first_try = kernel(first_try)


@eqx.filter_jit
def _solve_staged(
    prepared: "Prepared", paths: Paths, wanted: Array, chunk_size: int | None, mesh: Placement
) -> Flat:
    def solve_share(prepared: "Prepared", own: tuple[Paths, Array, Array | None]) -> Flat:
        paths, wanted, guess = own
        prepared = prepared if guess is None else prepared.with_guess(guess)
        still, still_paths, wanted = stop_gradient((prepared, paths, wanted))
        shoot = partial(_shoot, still_paths, chunk_size, False)
        flat = with_enough_stages(still, still_paths, wanted, shoot)
        flat = flat if is_default(mesh) else flat._replace(closest=None)
        return attach_derivative(prepared, paths, flat, chunk_size)

    # Increments that a jitted loss closes over are constants, which XLA would fold for seconds.
    paths, guess = jax.lax.optimization_barrier((paths, prepared.guess))
    prepared = prepared.with_guess(guess[:1])
    guess = guess if len(guess) > 1 else None
    return on_devices(solve_share, mesh, prepared, (paths, wanted, guess))


def _shoot(
    paths: Paths, chunk_size: int | None, parallel: bool, prepared: "Prepared", wanted: EitherArray
) -> Flat:
    layout = prepared.model.layout
    guess = prepared.guess
    if prepared.is_rough and not layout.hidden:
        guess = unknowns.resized(prepared.system, to_numpy(paths.own), guess)
    keeps_closest = len(wanted) == 1 or None
    is_staged = is_traced(prepared)
    run = (lambda fn, *args: fn(*args)) if is_staged else in_place
    wanted = run(are_finite, paths, guess, prepared.valid & wanted)

    def shoot(rest: "Prepared", system: System, paths: Paths, own: tuple[Array, Array]) -> Results:
        prepared = dataclasses.replace(rest, system=system, guess=own[0])
        points, tile, stages = plan_widths(prepared, len(own[1]), chunk_size, bool(paths.own))
        shared = Shared(
            system._replace(ts=padded(system.ts, points, "edge")),
            prepared.rule,
            prepared.tolerance,
            prepared.max_steps,
            prepared.model.box,
            tile,
            prepared.check,
            uses_theta=any(x.from_theta for x in prepared.strategies) or None,
        )
        inputs = (shared, prepared.strategies, stages, Batch(paths, *own, keeps_closest))
        return shoot_staged(*inputs) if is_staged else shoot_from_python(*inputs, parallel)

    unread = dict.fromkeys(("system", "guess", "valid", "sources", "unknown_guesses"))
    inputs = (dataclasses.replace(prepared, **unread), prepared.system, paths, (guess, wanted))
    results = (with_vmap_as_paths(shoot) if is_staged else shoot)(*inputs)
    return run(_conclude, prepared.system, paths.own, guess, results)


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
    if model.layout.unknowns.size and system.solver.has_blocks:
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
