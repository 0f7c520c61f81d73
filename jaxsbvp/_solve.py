"""The entry points: check the input, flatten it, shoot, and hand back a `Solution`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ._arrays import concrete, floats_to_arrays, stop_gradient, whole_number
from ._brownian import BrownianPath, grid_of, increments_of
from ._devices import Devices, Placement, mesh_over, mesh_under, on_devices
from ._flatten.equations import flat_system
from ._flatten.guess import as_guess, read_guess
from ._grid import as_grid, require_on_grid
from ._levy import Increment
from ._problem import Problem
from ._results import INVALID_INPUT, NAMES, SUCCESSFUL, count_failures, message, to_code, to_result
from ._shooting.chunks import even_lanes, most_lanes
from ._shooting.derivative import differentiable
from ._shooting.driver import shoot
from ._shooting.segmentation import AbstractSegmentation, GrowthBound
from ._shooting.tolerance import Newton
from ._solution import Args, Solution
from ._steppers.base import AbstractStepper
from ._steppers.runge_kutta import R3


class Method(eqx.Module):
    """The options that every entry point shares, checked and with defaults filled in."""

    stepper: AbstractStepper
    segmentation: AbstractSegmentation
    newton: Newton

    def __init__(self, stepper: Any, segmentation: Any, newton: Any):
        self.stepper = _option("stepper", stepper, AbstractStepper, R3)
        self.segmentation = _option("segmentation", segmentation, AbstractSegmentation, GrowthBound)
        self.newton = _option("newton", newton, Newton, Newton)


def _option(name: str, value: Any, kind: type, default: type) -> Any:
    if value is None:
        return default()
    if not isinstance(value, kind):
        raise TypeError(
            f"`{name}` must be an instance such as {default.__name__}(), not {value!r}."
        )
    return floats_to_arrays(value)


def solve(
    problem: Problem,
    path: BrownianPath | ArrayLike,
    guess: Any,
    args: PyTree = None,
    *,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
    throw: bool = True,
) -> Solution:
    """Solve a boundary value problem along one Brownian path.

    The grid is cut into segments, the stepper integrates each from a start of its own, and
    Newton's method moves the starts until the pieces join and the conditions hold. The cuts
    decide whether that converges, but do not change the answer. It works under any
    combination of `jit`, `vmap` and derivatives.

    Args:
        problem: The equation and its conditions.
        path: The noise and the grid. Without diffusion, a bare grid will do.
        guess: A state, a function of `t` that returns one, or an earlier `Solution`. It sets
            the structure of the state, and picks the solution if there are several.
        args: Any PyTree, passed to the callbacks. `Unknown` leaves are solved for.
        stepper: How to take a step. The default is `R3()`.
        segmentation: Where to cut. The default is `GrowthBound()`.
        newton: When to stop. The default is `Newton()`.
        throw: Whether a failure raises. If not, it is reported in `result`.

    Raises:
        ValueError: If the input is invalid. Faults in traced values and in the increments or
            the guess are failures of the path instead, so they follow `throw`.
        RuntimeError: If the solve fails and `throw` is set.
    """
    path = as_path(problem, path)
    if path.dW.ndim != 2:
        raise ValueError("`solve` takes one path, but got a batch. Use solve_batch, or paths[k].")
    method = Method(stepper, segmentation, newton)
    solution = solve_paths(*prepare(problem, path.ts, guess, args), path, method)
    return _raise_failures(solution) if throw else solution


def solve_batch(
    problem: Problem,
    paths: BrownianPath,
    guess: Any,
    args: PyTree = None,
    *,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
    throw: bool = False,
    chunk_size: int | None = None,
    devices: Devices = None,
) -> Solution:
    """Solve along many paths on one grid: the answers of `vmap(solve)`, faster.

    A failed path has NaN `ys` and zero derivative, and leaves the others alone. The arguments
    not listed here are those of `solve`.

    Args:
        paths: A batch, with increments of shape `(paths, steps, m)`.
        guess: As for `solve`. A batch `Solution` gives each path its own.
        chunk_size: The most paths that a device works on at once. The default follows the
            platform and its memory.
        devices: The devices to divide the paths among, such as `jax.devices()`. The default
            is those that the increments are sharded over.
    """
    paths = as_path(problem, paths)
    if paths.dW.ndim != 3 or len(paths.dW) == 0:
        raise ValueError(
            f"`solve_batch` takes increments of shape (paths, steps, m), but got {paths.dW.shape}. "
            "Draw a batch with BrownianPath.sample(jax.random.split(key, paths), ts, m), or use "
            "`solve` for one path."
        )
    solution = solve_paths(
        *prepare(problem, paths.ts, guess, args),
        paths,
        Method(stepper, segmentation, newton),
        None if chunk_size is None else whole_number("chunk_size", chunk_size),
        mesh_under(paths.dW) if devices is None else mesh_over(devices),
    )
    return _raise_failures(solution) if throw else solution


def as_path(problem: Problem, path: Any) -> BrownianPath:
    if isinstance(path, BrownianPath):
        return path
    if getattr(problem, "diffusion", None) is not None:
        raise TypeError(
            "A problem with diffusion needs a BrownianPath as the second argument, not a bare grid "
            "or a key. Draw one with BrownianPath.sample(key, ts, dim), or a batch from many keys."
        )
    ts = as_grid(path)
    return BrownianPath(ts, jnp.zeros((len(ts) - 1, 0), ts.dtype))


def prepare(problem: Problem, ts: Array, guess: Any, args: PyTree) -> tuple[Problem, Any, PyTree]:
    """Make the checks that need concrete values, and make typed numbers dynamic."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem(drift, diffusion, boundary), but got {problem!r}.")
    times, known = problem.boundary.points(), concrete(ts)
    if times is not None and known is not None:
        require_on_grid(known.reshape(-1, known.shape[-1])[0], times)
    return floats_to_arrays((problem, as_guess(guess), args))


def draw_paths(
    problem: Problem,
    guess: Any,
    args: PyTree,
    method: Method,
    key: Array,
    ts: Array,
    numbers: Array,
) -> BrownianPath:
    """The paths with these numbers, with as much noise and as many areas as the solve needs."""
    dim = read_guess(problem, guess, args, ts, ts.dtype).layout.noise_dim
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    return BrownianPath.sample(keys, ts, dim, levy=method.stepper.levy)


@eqx.filter_jit
def solve_paths(
    problem: Problem,
    guess: Any,
    args: PyTree,
    path: BrownianPath,
    method: Method,
    chunk_size: int | None = None,
    mesh: Placement = None,
) -> Solution:
    """Solve one path or a batch, from prepared input."""
    single, ts = path.dW.ndim == 2, grid_of(path)
    layout, start, constant = read_guess(problem, guess, args, ts, jnp.result_type(ts, path.dW))
    increments = _increments(problem, path, layout.noise_dim, method.stepper, start.dtype)
    increments = jax.tree.map(lambda x: x[None], increments) if single else increments
    # Increments that a jitted loss closes over are constants, which XLA would fold for seconds.
    increments = jax.lax.optimization_barrier(increments)
    paths = len(increments.dW)
    if len(start) not in (1, paths):
        raise ValueError(f"The guess holds {len(start)} solutions, but there are {paths} paths.")
    same_grid = jnp.broadcast_to((jnp.atleast_2d(path.ts) == ts[None]).all(1), (paths,))
    known, ts = Args(args), ts.astype(start.dtype)
    most = chunk_size or most_lanes(len(ts), layout.size, start.dtype)

    def solve_share(shared: Any, own: Any) -> Any:
        (problem, known, method, ts, common), (increments, separate, same_grid) = shared, own
        # Built on each device, since a traced function is tied to the mesh it was traced under.
        system, grid_fits = flat_system(problem, known, layout, method.stepper, ts)
        start, valid = common if separate is None else separate, same_grid & grid_fits
        for x in jax.tree.leaves((increments, start)):
            valid &= jnp.isfinite(x).all(tuple(range(1, x.ndim)))
        lanes = even_lanes(len(valid), most)
        frozen, fixed, noise = stop_gradient((system, method, increments))
        end, zs, nodes = shoot(
            frozen, fixed.segmentation, fixed.newton, noise, start, valid, constant, lanes
        )
        success = end.code == SUCCESSFUL
        zs = differentiable((system, increments), zs, nodes, success, lanes=lanes)
        stats = {
            "num_steps": end.steps,
            "num_segments": jnp.maximum(nodes.sum(1, dtype=jnp.int32) - 1, 0),
            "residual": end.residual,
            "condition": end.condition,
        }
        return zs, end.code, nodes, stats

    common, separate = (start, None) if len(start) == 1 else (None, start)
    shared = (problem, known, method, ts, common)
    out = on_devices(solve_share, mesh, shared, (increments, separate, same_grid))
    zs, code, nodes, stats = jax.tree.map(lambda x: x[0], out) if single else out
    ys, unknowns = layout.unpack(zs)[0], layout.unpack(zs[..., 0, :])[1]
    return Solution(ts, ys, to_result(code), nodes, stats, known, unknowns)


def _increments(
    problem: Problem, path: BrownianPath, dim: int, stepper: AbstractStepper, dtype: Any
) -> Increment:
    """Just what the stepper needs of the path."""
    dW, H, A = increments_of(path)
    if problem.diffusion is None:
        dW = dW[..., :0]
        H, A = dW, dW[..., None][..., :0]
    if dW.shape[-1] != dim:
        raise ValueError(
            f"`diffusion` takes {dim} Brownian motion(s), but the path's increments have shape "
            f"{dW.shape}, with {dW.shape[-1]}. Use BrownianPath.sample(key, ts, {dim})."
        )
    if stepper.levy and (H if stepper.levy == "space-time" else A) is None:
        raise ValueError(
            f"{type(stepper).__name__} needs Levy areas that this path lacks. Draw it with "
            f'BrownianPath.sample(key, ts, dim, levy="{stepper.levy}").'
        )
    needed = Increment(dW, H if stepper.levy else None, A if stepper.levy == "full" else None)
    return jax.tree.map(lambda x: x.astype(dtype), needed)


def _raise_failures(solution: Solution) -> Solution:
    code = to_code(solution.result)
    known = concrete(code)
    if known is None:
        messages = [message(i) for i in range(len(NAMES))]
        return eqx.branched_error_if(solution, jnp.any(code != SUCCESSFUL), jnp.max(code), messages)
    failed = np.flatnonzero(known != SUCCESSFUL)
    if failed.size == 0:
        return solution
    first = int(known.flat[failed[0]])
    text = f"{message(first)} Pass throw=False to get this as `solution.result` instead."
    if known.ndim:
        counts = f"{failed.size} of {known.size} paths failed ({count_failures(known)})"
        text = f"{counts}. Path {failed[0]}: {text}"
    raise (ValueError if first == INVALID_INPUT else RuntimeError)(text)
