"""One problem that is solved again and again along one path, with or without `tol`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, PyTree

from .._flatten.model import Plane
from .._flatten.pose import pose
from .._jax.tracing import EitherArray, is_staging, is_traced
from .._model.brownian import BrownianPath, grid_of
from .._model.grid import require_on_grid
from .._model.problem import Problem
from .._model.results import SUCCESSFUL
from .._model.solution import GuessLike, Solution
from .._prepared.linearised import Linearised
from .._prepared.method import Method
from .._prepared.prepared import Prepared
from .._prepared.solution import Flat
from .._runtime.control import to_numpy
from .._shooting.system import Paths
from .._steppers.chebyshev import Chebyshev
from .entry import Request, outcome, prepare, trimmed, with_path
from .grid import Grid
from .loop import Refinement, capacity_for, refine
from .slowed import by_slower_problems


class Member(NamedTuple):
    flat: Flat
    grid: Grid
    linearised: Linearised | None  # if it was solved


class Family(NamedTuple):
    """What the solves share. The members of a branch differ by the plane that cuts it."""

    job: Refinement
    first_grid: Grid
    has_tol: bool

    @classmethod
    def of(
        cls,
        problem: Problem,
        path: BrownianPath,
        guess: GuessLike,
        args: PyTree,
        method: Method,
        request: tuple,
        swept: int | None = None,
    ) -> "Family":
        """Check and trace the problem. `request` holds `tol`, `key` and `max_points`."""
        ts = grid_of(path)
        posed = pose(problem, guess, args, ts, path.dW.dtype, swept=swept)._replace(
            is_initial=False
        )
        if is_staging() or is_traced((posed, path, method, request)):
            raise TypeError(
                "`follow` chooses its steps in Python, so it cannot be traced. To compile or "
                "differentiate a fold, solve at_fold(problem) from one of `branch.folds`."
            )
        if request[0] is not None:
            _, _, job, grid = prepare(posed, path, guess, method, Request(*request))
            return cls(job, to_numpy(grid), True)
        if posed.times is not None:
            require_on_grid(ts, posed.times)
        given = Prepared.on_grid(posed, ts, len(ts) - 1, method).given(path)
        grid = Grid(
            ts.astype(posed.guess.dtype), cast(Array, np.int32(len(ts) - 1)), given.increments
        )
        job = Refinement(posed, method, lambda _: posed.guess, [], None, cast(Array, None), 0, 0)
        return cls(job, to_numpy(grid), False)

    def cut_by(self, plane: Plane, is_near: bool) -> "Family":
        """Return the member on that plane."""
        method = self.job.method._replace(is_near=is_near)
        posed = self.job.posed.with_model(plane=plane)
        return self._replace(job=self.job._replace(posed=posed, method=method))

    def prepared(self, grid: Grid, zs: EitherArray) -> Prepared:
        """Return the problem on that grid, from those states."""
        prepared = self.job.prepared(grid, zs)
        stepper = self.job.method.stepper
        has_own_rate = isinstance(stepper, Chebyshev) and stepper.rate is None and not self.has_tol
        return dataclasses.replace(prepared, estimates_rate=True) if has_own_rate else prepared

    def solve(self, grid: Grid, guess: Callable[[Array], EitherArray], may_refine: bool) -> Member:
        """Solve from a guess that is a function of the times, and if allowed, to `tol`."""
        found = None
        if not self.has_tol:
            # A point beside a known one shares its error, and may be too near a crossing to tell.
            prepared = self.prepared(grid, guess(grid.ts))
            prepared = prepared if may_refine else prepared.held_to(np.inf)
            flat = to_numpy(prepared.solve_alone(Paths(grid.increments, [])))
        else:
            job = self.job._replace(guess=guess, most_rounds=self.job.most_rounds * may_refine)
            room = capacity_for(int(grid.steps) + 1, job.most_steps)
            grid = grid.widened(max(len(grid.ts) - 1, room))
            if job.method.is_near:
                end = refine(job._replace(most_failures=1), grid)
            else:
                end = by_slower_problems(job, grid, refine(job, grid))
            flat = outcome(end, job.tol) if may_refine else end.flat
            grid = end.grid
            found = end.linearised
        if flat.code[0] != SUCCESSFUL:
            found = None
        elif found is None:
            found = self.prepared(grid, flat.zs).linearised(Paths(grid.increments, []), flat)
        return Member(*trimmed(flat, grid), found)

    def solution(self, grid: Grid, flat: Flat) -> Solution:
        solution = self.prepared(grid, flat.zs).solution([], flat, True)
        return with_path(solution, grid, True) if self.has_tol else solution
