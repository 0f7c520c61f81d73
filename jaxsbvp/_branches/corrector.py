"""From a prediction and a cut to a point on the branch, by the ordinary solver."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._flatten.pose import flat_place, pose
from .._jax.tracing import is_staging, is_traced
from .._jax.types import EitherArray
from .._model.brownian import BrownianPath, grid_of, unchecked_path
from .._model.grid import require_on_grid
from .._model.problem import Problem
from .._model.results import SUCCESSFUL
from .._model.solution import GuessLike, Solution
from .._refine.entry import Accuracy, outcome, prepare, trimmed
from .._refine.grid import Grid, on_times
from .._refine.loop import Refinement, capacity_for, refine
from .._refine.slowed import by_slower_problems
from .._runtime.control import to_numpy
from .._shooting.strategies import FROM_THE_NODES, PATIENT, in_order
from .._shooting.system import Paths, Solver
from .._solving.given import given_paths
from .._solving.method import Method, Setup, on_grid
from .._solving.more_stages import as_solved
from .._solving.paths import Flat, solve_flat, to_solution
from .point import Cut, Point, States, at_value
from .step import linearised, with_cut

_MOST_TURN = 0.5  # of a wave in a step, in radians
_MOST_NEWTON_STEPS = 12  # from a prediction. If it needs more, a shorter step is cheaper.


class Corrector:
    """The problem with the swept parameter as an `Unknown`, and so one condition short."""

    def __init__(
        self,
        problem: Problem,
        path: BrownianPath,
        guess: GuessLike,
        args: PyTree,
        swept: int,
        method: Method,
        request: Accuracy,
    ):
        ts = grid_of(path)
        posed = pose(problem, guess, args, ts, path.dW.dtype, swept=swept)
        if is_staging() or is_traced((posed, path, method, request)):
            raise TypeError(
                "`follow` chooses its steps in Python, so it cannot be traced. To compile or "
                "differentiate a fold, solve at_fold(problem) from one of `branch.folds`."
            )
        if len(posed.guess) != 1:
            raise ValueError("`follow` takes one guess. Pick one, as in solutions[0].")
        self._job: Refinement | None = None
        if request.tol is None:
            if posed.times is not None:
                require_on_grid(ts, posed.times)
            given = given_paths(on_grid(posed, ts, len(ts) - 1, method, False), path)
            grid = Grid(np.asarray(ts, posed.guess.dtype), np.int32(len(ts) - 1), given.increments)  # pyright: ignore
        else:
            posed, method, _, self._job, grid = prepare(posed, path, guess, method, False, request)
        self._posed = posed
        self._method = method
        self._direct: dict[int, Setup] = {}
        self._first_grid = to_numpy(grid)
        self.parameter = flat_place(posed.model, swept)
        self.dtype = posed.guess.dtype
        self.guess = np.asarray(posed.guess[0])
        self.is_noisy = posed.model.layout.noise_dim > 0
        self.tol = None if self._job is None else float(self._job.tol)

    def first(self, value: float) -> Point | Solution:
        """Solve from the user's guess, with all that `solve` would try, or return the failure."""
        grid = self._first_grid
        cut = at_value(grid.ts[0], self.guess, self.parameter, value)

        def guess_on(ts: Array) -> np.ndarray:
            zs = self.guess[None] if self._job is None else np.asarray(self._job.guess(ts))
            return np.where(cut.plane.normal == 1, cut.plane.offset, zs)

        def set_up(grid: Grid, guess: Array) -> Setup:
            setup = with_cut(self._set_up(grid, guess, cut), self._posed.times, grid, guess, cut)
            # The swept parameter is no eigenvalue, and `solve` would not resize a guess for it.
            return dataclasses.replace(setup, is_rough=setup.model.layout.unknowns.size > 1)

        if self._job is None:
            setup = set_up(grid, guess_on(grid.ts))  # pyright: ignore[reportArgumentType]
            flat = to_numpy(solve_flat(setup, Paths(grid.increments, [])))
        else:
            job = self._job._replace(guess=guess_on, set_up=set_up)
            end = by_slower_problems(job, grid, refine(job, grid))
            flat, grid = trimmed(outcome(end, self._job.tol), end.grid)
        point = self._step(grid, np.asarray(flat.zs[0]), cut, False)
        if isinstance(point, Point):
            return point._replace(flat=flat)
        code = np.where(flat.code == SUCCESSFUL, point, flat.code)
        return self._solution(grid, flat._replace(code=code))

    def next(self, last: Point, predicted: States, cut: Cut, ts: np.ndarray) -> Point | int:
        """Solve from a prediction at the times `ts`, to `tol`, or return a failure's code."""
        return self._step(
            self._first_grid.calm(ts) if self._may_regrid else last.grid, predicted, cut, True
        )

    def beside(self, known: Point, zs: States, cut: Cut) -> Point | None:
        """Solve on the grid of a known point, which is near enough to share its error."""
        point = self._step(known.grid, zs, cut, False)
        if not isinstance(point, Point):
            return None
        error = {name: x for name, x in known.flat.stats.items() if name == "error"}
        return point._replace(flat=point.flat._replace(stats=point.flat.stats | error))

    def halved(self, point: Point, cut: Cut) -> Point | None:
        """Return the same point with each step cut in two, if the grid is ours to change."""
        assert self._job is not None
        ts = np.sort(np.r_[point.ts, (point.ts[1:] + point.ts[:-1]) / 2])
        if not self._may_regrid or len(ts) > self._job.most_steps:
            return None
        finer = point._replace(grid=self._first_grid.calm(ts))
        return self.beside(finer, on_times(ts, point.ts, point.zs), cut)

    def starting_times(self, last: Point, afresh: bool) -> np.ndarray:
        """Return the first grid of the next point's refinement.

        That ends by halving each step, so the last halving is undone.

        To start `afresh` is to drop more, since a layer that has moved on leaves points behind.
        """
        if not self._may_regrid:
            return last.ts
        kept = np.isin(last.ts, self._first_times)
        kept[:: 8 if afresh else 2] = True
        # A solution may be exact on any grid, as zero is, while its disturbances are waves.
        is_wavy = last.turns > _MOST_TURN / (4 if afresh else 1)
        kept[:-1] |= is_wavy
        return last.ts[kept]

    @property
    def _may_regrid(self) -> bool:
        return self._job is not None and not self.is_noisy

    @functools.cached_property
    def _first_times(self) -> np.ndarray:
        """The user's, with those that the conditions and a singular start need."""
        return self._first_grid.unpadded().ts  # pyright: ignore[reportReturnType]

    def solution(self, point: Point) -> Solution:
        return self._solution(point.grid, point.flat._replace(closest=None))

    def _solution(self, grid: Grid, flat: Flat) -> Solution:
        solution = to_solution(self._set_up(grid, flat.zs), [], flat, True)
        if self._job is None:
            return solution
        increments = jax.device_put(jax.tree.map(lambda x: x[0], grid.increments))
        return dataclasses.replace(solution, path=unchecked_path(solution.ts, *increments))

    def _set_up(self, grid: Grid, guess: Array, cut: Cut | None = None) -> Setup:
        model = dataclasses.replace(self._posed.model, plane=cut and cut.plane)
        posed = self._posed._replace(model=model, guess=guess)
        return on_grid(posed, grid.ts, grid.steps, self._method, False)

    def _direct_set_up(self, cut: Cut, grid: Grid, guess: EitherArray) -> Setup:
        """Return the set-up for a solve from a prediction. It is checked once for each size."""
        if len(grid.ts) not in self._direct:
            setup = self._set_up(grid, guess, cut)
            # The further strategies search widely, which is just how a branch is lost.
            has_head_start = setup.system.solver is Solver.DENSE
            near = setup.strategies[:2] + (FROM_THE_NODES,) * has_head_start
            direct = near if self._method.segmentation.adaptive else (PATIENT,)
            most = np.minimum(setup.max_steps, _MOST_NEWTON_STEPS)
            changes = {"strategies": in_order(*direct), "max_steps": most, "is_rough": False}
            self._direct[len(grid.ts)] = to_numpy(dataclasses.replace(setup, **changes))
        return with_cut(self._direct[len(grid.ts)], self._posed.times, grid, guess, cut)

    def _step(self, grid: Grid, guess: States, cut: Cut, may_refine: bool) -> Point | int:
        """Solve on the cut from a prediction. Return the point, or else a failure's code."""
        set_up = functools.partial(self._direct_set_up, cut)
        job = self._job
        known = np.asarray(grid.ts)[: len(guess)]
        if job is None or not may_refine:
            setup = set_up(grid, guess[None])
            # A point beside a known one shares its error, and may be too near a crossing to tell.
            setup = setup if may_refine else setup.held_to(np.inf)
            flat = to_numpy(solve_flat(setup, Paths(grid.increments, [])))
        else:
            job = job._replace(
                set_up=set_up, guess=lambda ts: on_times(ts, known, guess)[None], most_failures=1
            )
            end = refine(
                job, grid.widened(max(len(grid.ts) - 1, capacity_for(len(known), job.most_steps)))
            )
            flat, grid = trimmed(outcome(end, job.tol), end.grid)
        if flat.code[0] != SUCCESSFUL:
            return int(flat.code[0])
        flat = flat._replace(closest=None, sensitivity=None)
        tangent, response, log, sign, slopes, sizes = linearised(
            as_solved(set_up(grid, flat.zs), flat), grid
        )
        turns = _turns(slopes) if self._may_regrid else np.zeros(0)
        return Point(grid, flat, tangent, log, sign, response, turns, sizes)


def _turns(slopes: np.ndarray) -> np.ndarray:
    """Return the largest angle by which each step turns a disturbance that it does not wipe out."""
    values = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))
    return np.where(np.abs(values) > 1e-3, np.abs(np.angle(values)), 0).max(1)
