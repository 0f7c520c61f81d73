"""Check the paths that a user gives against the problem, and solve along them."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._flatten.flow import no_noise
from .._flatten.pose import require_problem
from .._model.args import Normal, PerPath, leaves_of
from .._model.brownian import BrownianPath, PathLike, grid_of, increments_of
from .._model.grid import as_grid
from .._model.levy import Increment
from .._model.problem import Problem
from .._model.solution import GuessLike, Solution
from .._runtime.arrays import as_array
from .._runtime.control import on_host, to_numpy
from .._runtime.devices import Placement
from .._shooting.system import Paths
from .method import Method, Setup, set_up
from .paths import solve_flat, to_solution


def as_path(
    problem: Problem,
    path: PathLike,
    args: PyTree,
    tol: ArrayLike | None = None,
    max_points: int | None = None,
    batch: bool = False,
) -> BrownianPath:
    """Check the user's path.

    Without diffusion a bare grid will do, also for a `batch` whose `args` has a `PerPath`.

    With `tol`, an interval is a grid of one step.
    """
    if tol is None and max_points is not None:
        raise ValueError("`max_points` limits the refinement that `tol` asks for. Pass `tol` too.")
    require_problem(problem)
    if isinstance(path, BrownianPath):
        return path
    if problem.diffusion is not None:
        raise TypeError(
            "A problem with diffusion needs a BrownianPath as the second argument, not a bare grid "
            "or a key. Draw one with BrownianPath.sample(key, ts, dim), or a batch from many keys."
        )
    ts = as_grid(list(path) if tol is not None and isinstance(path, tuple) else path)
    counts = [len(x.values) for x in leaves_of(args, PerPath) if batch]
    return BrownianPath(ts, as_array(np.zeros((*counts[:1], len(ts) - 1, 0), ts.dtype)))


def as_one_path(
    caller: str,
    problem: Problem,
    path: PathLike,
    args: PyTree,
    tol: ArrayLike | None,
    max_points: int | None,
) -> BrownianPath:
    path = as_path(problem, path, args, tol, max_points)
    if path.dW.ndim != 2:
        other = "solve_batch, or " if caller == "solve" else ""
        raise ValueError(f"`{caller}` takes one path, but got a batch. Use {other}paths[k].")
    return path


def solve_given(
    problem: Problem,
    path: BrownianPath,
    guess: GuessLike,
    args: PyTree,
    method: Method,
    chunk_size: int | None = None,
    mesh: Placement = None,
) -> Solution:
    setup = set_up(problem, grid_of(path), guess, args, method, path.dW.dtype)
    paths = given_paths(setup, path)
    # In a batch made by `vmap`, a path on another grid than the first is invalid.
    same_grid = (path.ts == path.ts[:1]).all(1) if path.ts.ndim == 2 else None
    flat = solve_flat(setup, paths, chunk_size, mesh, wanted=same_grid)
    return to_solution(setup, paths.own, flat, path.dW.ndim == 2)


def given_paths(setup: Setup, path: BrownianPath) -> Paths:
    """Return what the stepper needs of the path or the batch, with a path axis, and their data."""
    single = path.dW.ndim == 2
    dtype = setup.system.ts.dtype
    path = to_numpy(path) if on_host(path) else path
    increments = _increments(setup, path)
    increments = jax.tree.map(
        lambda x: (x[None] if single else x).astype(dtype, copy=False), increments
    )
    return Paths(increments, _own_values(setup, None if single else len(path.dW)))


def _increments(setup: Setup, path: BrownianPath) -> Increment:
    dW, H, A = increments_of(path)
    dim = setup.model.layout.noise_dim
    levy = setup.levy
    if setup.model.callbacks.diffusion is None:
        return no_noise(dW.dtype, levy, *dW.shape[:-1])
    if dW.shape[-1] != dim:
        raise ValueError(
            f"`diffusion` takes {dim} Brownian motion(s), but the path's increments have shape "
            f"{dW.shape}, with {dW.shape[-1]}. Use BrownianPath.sample(key, ts, {dim})."
        )
    if levy and (H if levy == "space-time" else A) is None:
        raise ValueError(
            f"{setup.stepper_name} needs Levy areas that this path lacks. Draw it with "
            f'BrownianPath.sample(key, ts, dim, levy="{levy}").'
        )
    return Increment(dW, H if levy else None, A if levy == "full" else None)


def _own_values(setup: Setup, count: int | None) -> list[Array]:
    values = []
    for source in setup.sources:
        if isinstance(source, Normal):
            raise ValueError(
                "A Normal or a Field in `args` is drawn from a key, by simulate, expectation, "
                "probability, condition and calibrate. Here, draw the values yourself and pass "
                "PerPath(values) to solve_batch, or pass an earlier `solution.args`."
            )
        if count is None:
            raise ValueError("PerPath is for solve_batch. For one path, pass that path's value.")
        if len(source.values) != count:
            raise ValueError(
                f"A PerPath in `args` holds {len(source.values)} values, but there are "
                f"{count} paths."
            )
        values.append(source.values)
    return values
