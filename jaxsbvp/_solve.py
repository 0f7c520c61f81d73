"""The entry points: check the input, flatten it, shoot, and hand back a `Solution`."""

import functools
from collections.abc import Callable

from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from ._jax.settings import with_own_settings
from ._model.args import Unknown, leaves_of
from ._model.brownian import BrownianPath
from ._model.problem import Problem, as_one_path, as_path
from ._model.solution import GuessLike, Solution, raise_failures
from ._prepared.cycles import reconsidered
from ._prepared.method import Method
from ._prepared.prepared import solve_given
from ._refine.entry import solve_to_tolerance
from ._runtime.arrays import whole_number
from ._runtime.devices import Devices, mesh_over, mesh_under, working_on
from ._shooting.segmentation import AbstractSegmentation
from ._shooting.tolerance import Newton
from ._steppers.base import AbstractStepper


@with_own_settings
def solve(
    problem: Problem,
    path: BrownianPath | ArrayLike | tuple[ArrayLike, ArrayLike],
    guess: GuessLike,
    args: PyTree = None,
    *,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
    throw: bool = True,
    check: bool = True,
    tol: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    max_points: int | None = None,
) -> Solution:
    """Solve a boundary value problem along one Brownian path.

    The grid is cut into segments, the stepper integrates each from a start of its own, and
    Newton's method moves the starts until the pieces join and the conditions hold. The cuts
    decide whether that converges, but do not change the answer. It works under any
    combination of `jit`, `vmap` and derivatives.

    Args:
        problem: The equation and its conditions.
        path: The noise and the grid. Without diffusion, a bare grid will do. With `tol` it is
            only where to start, and without diffusion may be `(t0, t1)`.
        guess: A state, a function of `t` that returns one, a `Guess` or an earlier `Solution`.
            It sets the structure of the state, and picks the solution if there are several.
        args: Any PyTree, passed to the callbacks. `Unknown` leaves are solved for.
        stepper: How to take a step. The default is `R3()`, or `Euler()` for noise that depends
            on a state with `bounds`. With `tol` it is `Gauss(4)` without noise, and `SRA1()` or
            `LogODE()` if the path has the areas for them.
        segmentation: Where to cut. The default is `GrowthBound()`.
        newton: When to stop. The default is `Newton()`.
        throw: Whether a failure raises. If not, it is reported in `result`.
        check: Whether a solution that is grossly off, since the grid is too coarse for it, is a
            failure. `False` leaves that test out, for a study of convergence.
        tol: Refine the grid until the error of each component, against that component's largest
            size, is within this. Without it, the grid is used as it is given.
        key: With `tol` and noise, the random key that draws the Brownian bridges.
        max_points: With `tol`, the most grid points. Under `jit` or `vmap` the arrays have this
            many, and end in repeats of the last time. The default is 4,097 without noise, 32,769
            if you name a stepper, and 131,073 with noise, but fewer for a large batch or state.

    Raises:
        ValueError: If the input is invalid. Faults in traced values and in the increments or
            the guess are failures of the path instead, so they follow `throw`.
        RuntimeError: If the solve fails and `throw` is set.
    """
    path = as_one_path("solve", problem, path, args, tol, max_points)
    method = Method.of(stepper, segmentation, newton, check)
    solver = _solver(tol, key, max_points)

    def from_(guess: GuessLike) -> Solution:
        return solver(problem, path, guess, args, method)

    unknowns = [x.guess for x in leaves_of(args, Unknown)]
    with working_on(None, path):
        solution = reconsidered(from_(guess), guess, unknowns, from_)
    return raise_failures(solution) if throw else solution


@with_own_settings
def solve_batch(
    problem: Problem,
    paths: BrownianPath | ArrayLike | tuple[ArrayLike, ArrayLike],
    guess: GuessLike,
    args: PyTree = None,
    *,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
    throw: bool = False,
    check: bool = True,
    chunk_size: int | None = None,
    devices: Devices = None,
    tol: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    max_points: int | None = None,
) -> Solution:
    """Solve along many paths on one grid: the answers of `vmap(solve)`, faster.

    A failed path has NaN `ys` and zero derivative, and leaves the others alone. The arguments
    not listed here are those of `solve`.

    Args:
        paths: A batch, with increments of shape `(paths, steps, m)`. Without diffusion, a bare
            grid will do if `args` holds a `PerPath`.
        guess: As for `solve`. A batch `Solution` gives each path its own.
        chunk_size: The most paths that a device works on at once. The default follows the
            platform and its memory.
        devices: The devices to divide the paths among, such as `jax.devices()`. The default
            is those that the increments are sharded over.
        tol: Refine one shared grid until the root mean square over the paths of their errors is
            within this. Without noise, each path's error is.
    """
    paths = as_path(problem, paths, args, tol, max_points, batch=True)
    if paths.dW.ndim != 3 or len(paths.dW) == 0:
        raise ValueError(
            f"`solve_batch` takes increments of shape (paths, steps, m), but got {paths.dW.shape}. "
            "Draw a batch with BrownianPath.sample(jax.random.split(key, paths), ts, m), or use "
            "`solve` for one path."
        )
    method = Method.of(stepper, segmentation, newton, check)
    solver = _solver(tol, key, max_points)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    mesh = mesh_under(paths.dW) if devices is None else mesh_over(devices)
    with working_on(mesh, paths):
        solution = solver(problem, paths, guess, args, method, chunk_size, mesh)
    return raise_failures(solution) if throw else solution


def _solver(
    tol: ArrayLike | None, key: PRNGKeyArray | None, max_points: int | None
) -> Callable[..., Solution]:
    if tol is not None:
        return functools.partial(solve_to_tolerance, tol=tol, key=key, max_points=max_points)
    return solve_given
