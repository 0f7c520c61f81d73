"""A search for the solutions of one problem, from many starts in a batch.

Random starts find the solutions with wide basins. The others are mostly made of the same parts,
such as layers and spikes, in other places. So later starts are bred from the solutions so far: cut
and joined, stretched in time, mirrored or disturbed. Some batches shoot from the first state
alone, since corrections all along a path unwind a solution that winds round. The search ends
when nothing new has been found for long.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._jax.settings import with_own_settings
from .._jax.tracing import is_staging, is_traced
from .._model.boundary import Initial
from .._model.brownian import BrownianPath, PathLike, as_key, grid_of, numpy_generator
from .._model.grid import on_times
from .._model.problem import Problem, as_one_path
from .._model.results import SUCCESSFUL
from .._model.solution import GuessLike, Solution
from .._prepared.method import Method
from .._prepared.prepared import Prepared
from .._refine.family import Family
from .._runtime.arrays import whole_number
from .._runtime.chunks import most_lanes
from .._runtime.control import to_numpy
from .._runtime.messages import progress_bar
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.strategies import DENSE, leap
from .._shooting.system import Paths
from .._shooting.tolerance import Newton
from .._solve import solve
from .._steppers.base import AbstractStepper
from .._steppers.gauss import Gauss, HastyGauss
from .comparison import Comparison
from .point import States
from .starts import Starts

_BATCH = 128  # starts
_SHOTS = 3  # batches. Where solutions are endless, fewer would skip some that are near the guess.
_FEWEST_IDLE = 6  # rounds without news, before the search ends
_MOST_ROUNDS = 200  # a guard, for a problem whose solutions never run out
_SEARCH_STEPS = 64  # of the grid that a search with `tol` uses, at the least
_NEWTON_STEPS = 25  # from one start. A fresh one is a better use of more.


@with_own_settings
def solve_all(
    problem: Problem,
    path: BrownianPath | ArrayLike | tuple[ArrayLike, ArrayLike],
    guess: GuessLike,
    args: PyTree = None,
    *,
    key: PRNGKeyArray,
    tol: float | None = None,
    max_solutions: int = 64,
    progress: bool | None = None,
    max_points: int | None = None,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
) -> list[Solution]:
    """Return the distinct solutions that a search can find. There may be more.

    The one that `solve` finds from the guess comes first, and the others by their distance from
    the guess. Without `tol`, a coarse grid may have solutions that the equation lacks. It runs in
    Python, so not under `jit`. The arguments not listed here are those of `solve`.

    Args:
        key: A JAX random key, for the starts, and with `tol` for the Brownian bridges.
        max_solutions: The search ends when it has so many.
        progress: Whether to show a bar. The default is yes in terminals and notebooks.
    """
    path = as_one_path("solve_all", problem, path, args, tol, max_points)
    key = as_key(key, single=True)
    most = whole_number("max_solutions", max_solutions)
    if is_staging() or is_traced((path, guess, args, key)):
        raise TypeError("`solve_all` returns a list of any length, so it cannot be traced.")
    options = {"stepper": stepper, "segmentation": segmentation, "newton": newton}

    def finish(guess: GuessLike, path: PathLike) -> Solution:
        wanted = {"tol": tol, "key": key, "max_points": max_points}
        return solve(problem, path, guess, args, throw=False, **wanted, **options)

    first = finish(guess, path)
    is_noisy = problem.diffusion is not None
    if tol is not None and is_noisy and first.path is not None:
        # Each solution would refine the path in its own way, and they must all share one.
        path = first.path
        tol = None
        max_points = None
    if isinstance(problem.boundary, Initial) and not callable(problem.boundary.state):
        return [first] if first.success else []

    method = Method.of(**options)
    prepared, paths = _for_the_search(problem, path, guess, args, method, tol, first)
    found = _Distinct(prepared, tol)
    if first.success:
        found.add(first)
    seen = Starts(prepared, numpy_generator(key))
    if first.success:  # which shows the sizes of the components, where the guess may not
        seen.remember(
            on_times(np.asarray(prepared.system.ts), np.asarray(first.ts), found.flat(first)), True
        )
    batch = jax.tree.map(lambda x: np.broadcast_to(x, (_BATCH, *x.shape[1:])), paths)
    _, points, d = prepared.guess.shape
    lanes = min(_BATCH, most_lanes(points, d, prepared.guess.dtype))  # so that none is idle
    # Long steps that need not be monotone roam further than careful ones, which stall.
    everywhere = leap(DENSE, 1 / 4, _NEWTON_STEPS, wary=tol is None)
    from_the_start = leap(1, 1.0, _NEWTON_STEPS, wary=tol is None)._replace(placed=False)

    def has_news(strategy: Any, batches: int) -> bool:
        """Solve so many batches, and return whether they added a solution."""
        before = len(found.solutions)
        each = [
            dataclasses.replace(prepared, guess=seen.draw(_BATCH), strategies=(strategy,))
            for _ in range(batches)
        ]
        flat = jax.tree.map(lambda *x: np.concatenate(x), *(x.solve(batch, lanes) for x in each))
        for k in seen.nearest_first(flat.zs, flat.code == SUCCESSFUL):
            if len(found.solutions) < most and seen.is_new(flat.zs[k]):
                one = jax.tree.map(lambda x, k=k: x[k : k + 1], flat)
                solution = prepared.solution([], one, True)
                solution = solution if tol is None else finish(solution, solution.ts)
                seen.remember(flat.zs[k], breed=bool(solution.success))
                if solution.success:
                    found.add(solution)
        return len(found.solutions) > before

    last_news = 0
    last_shot = 0  # the last round in which shooting from the start had news
    with progress_bar(progress, None, "start") as bar:
        for number in range(1, _MOST_ROUNDS + 1):
            if len(found.solutions) >= most or number > 2 * last_news + _FEWEST_IDLE:
                break
            if has_news(everywhere, 1):
                last_news = number
            may_shoot = len(found.solutions) < most and number <= 2 * last_shot + 1
            if may_shoot and has_news(from_the_start, _SHOTS):
                last_news = last_shot = number
            bar.set_postfix(found=len(found.solutions), refresh=False)
            bar.update(_BATCH)

    origin = to_numpy(prepared.model.layout.unpack(np.asarray(prepared.guess[0]))[0])
    ts = np.asarray(prepared.system.ts)

    def distance(solution: Solution) -> float:
        return (
            -1.0 if solution is first else float(np.linalg.norm(_on(ts, solution) - _table(origin)))
        )

    return sorted(found.solutions, key=distance)


def _for_the_search(
    problem: Problem,
    path: BrownianPath,
    guess: GuessLike,
    args: PyTree,
    method: Method,
    tol: float | None,
    first: Solution,
) -> tuple[Prepared, Paths]:
    ts = grid_of(path)
    method = method.expecting(10_000)
    if tol is not None:
        # An even grid, with what the first solution needed besides, such as a layer at an end.
        ends = np.asarray(ts)[[0, -1]]
        even = np.linspace(ends[0], ends[1], _SEARCH_STEPS + 1, dtype=ts.dtype)
        own = np.asarray(first.ts)[::4] if first.success else ends
        is_finer = np.append(np.diff(own) < np.ptp(ends) / _SEARCH_STEPS / 2, False)
        times = np.unique([*even, *own[is_finer], *np.asarray(ts)])
        path = as_one_path("solve_all", problem, times, args, tol, None)
        if method.stepper is None or isinstance(method.stepper, Gauss):
            method = method._replace(stepper=HastyGauss(getattr(method.stepper, "stages", 4)))
    family = Family.of(problem, path, guess, args, method, (tol, None, None))
    grid = family.first_grid.unpadded()
    guessed = cast(Callable, family.job.guess)(grid.ts)
    return family.prepared(grid, guessed), Paths(grid.increments, [])


def _table(ys: PyTree) -> np.ndarray:
    return np.concatenate([np.reshape(y, (len(y), -1)) for y in jax.tree.leaves(ys)], axis=1)


def _on(ts: np.ndarray, solution: Solution) -> np.ndarray:
    """Interpolate a solution by lines between its own times, which compiles nothing."""
    own = np.asarray(solution.ts)
    return np.stack([np.interp(ts, own, column) for column in _table(solution.ys).T], axis=1)


class _Distinct:
    """Finished solutions. They are compared at the times that they share, and by their unknowns."""

    def __init__(self, prepared: Prepared, tol: float | None):
        self.solutions: list[Solution] = []
        self._layout = prepared.model.layout
        self._comparison = Comparison(prepared)
        self._tol = tol or 0.0

    def add(self, new: Solution) -> None:
        zs = self.flat(new)
        rounding = self._comparison.rounding(np.asarray(new.ts), zs)
        for old in self.solutions:
            in_new, in_old = np.intersect1d(new.ts, old.ts, return_indices=True)[1:]
            if self._comparison.are_same(zs[in_new], self.flat(old)[in_old], rounding, self._tol):
                return
        self.solutions.append(new)

    def flat(self, solution: Solution) -> States:
        """Return the flat states, with zeros for the components that the user does not see."""
        layout = self._layout
        ys, unknowns = to_numpy((solution.ys, solution._unknowns))
        zs = np.zeros((len(solution.ts), layout.size), layout.state.dtype)
        zs[:, : layout.state.size] = layout.state.pack_many(ys, 1)
        if unknowns:
            zs[:, layout.state.size :][:, : layout.unknowns.size] = layout.unknowns.pack_many(
                unknowns, 0
            )
        return zs
