"""The entry points: check the input, flatten it, shoot, and hand back a `Solution`."""

from typing import Any

from jaxtyping import ArrayLike, PyTree

from ._arrays import whole_number
from ._brownian import BrownianPath
from ._devices import Devices, mesh_over, mesh_under
from ._given import as_path, solve_given
from ._method import Method
from ._problem import Problem
from ._shooting.segmentation import AbstractSegmentation
from ._shooting.tolerance import Newton
from ._solution import Solution, raise_failures
from ._steppers.base import AbstractStepper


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
    path = as_path(problem, path, args)
    if path.dW.ndim != 2:
        raise ValueError("`solve` takes one path, but got a batch. Use solve_batch, or paths[k].")
    solution = solve_given(problem, path, guess, args, Method.of(stepper, segmentation, newton))
    return raise_failures(solution) if throw else solution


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
    paths = as_path(problem, paths, args, batch=True)
    if paths.dW.ndim != 3 or len(paths.dW) == 0:
        raise ValueError(
            f"`solve_batch` takes increments of shape (paths, steps, m), but got {paths.dW.shape}. "
            "Draw a batch with BrownianPath.sample(jax.random.split(key, paths), ts, m), or use "
            "`solve` for one path."
        )
    solution = solve_given(
        problem,
        paths,
        guess,
        args,
        Method.of(stepper, segmentation, newton),
        None if chunk_size is None else whole_number("chunk_size", chunk_size),
        mesh_under(paths.dW) if devices is None else mesh_over(devices),
    )
    return raise_failures(solution) if throw else solution
