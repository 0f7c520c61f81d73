"""From a prediction and a cut to a point on the branch, by the ordinary solver."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jaxtyping import Array

from .._flatten.model import Plane
from .._model.grid import on_times
from .._model.solution import Solution
from .._refine.family import Family
from .._refine.grid import Grid
from .._runtime.control import use_of
from .point import Point, States, at_value

_MANY_BRANCHES = 3
_MOST_TURN = 0.5  # of a wave in a step, in radians


class Corrector:
    """The problem with the swept parameter as an `Unknown`, and so one condition short."""

    def __init__(self, family: Family, swept: int):
        posed = family.job.posed
        if len(posed.guess) != 1:
            raise ValueError("`follow` takes one guess. Pick one, as in solutions[0].")
        # A branch takes dozens of solves, so by the third of its kind they are worth compiling.
        use = use_of(Corrector, posed, family.job.method, family.has_tol)
        use.paths += 1
        method = family.job.method._replace(is_long_run=use.paths >= _MANY_BRANCHES)
        self._family = family._replace(job=family.job._replace(method=method))
        self._first_grid = family.first_grid
        self.parameter = posed.model.flat_place(swept)
        self.guess = np.asarray(posed.guess[0])
        self.tol = float(family.job.tol) if family.has_tol else None
        self._may_regrid = family.has_tol and not posed.model.layout.noise_dim

    def first(self, value: float) -> Point | Solution:
        """Solve from the user's guess, with all that `solve` would try, or return the failure."""
        cut = at_value(self._first_grid.ts[0], self.guess, self.parameter, value)

        def guess(ts: Array) -> np.ndarray:
            return np.where(cut.normal == 1, cut.offset, cast(Callable, self._family.job.guess)(ts))

        member = self._family.cut_by(cut, is_near=False).solve(self._first_grid, guess, True)
        point = self._point(member)
        return (
            point if isinstance(point, Point) else self._family.solution(member.grid, member.flat)
        )

    def next(self, last: Point, predicted: States, cut: Plane, ts: np.ndarray) -> Point | int:
        """Solve from a prediction at the times `ts`, to `tol`, or return a failure's code."""
        grid = self._first_grid.calm(ts) if self._may_regrid else last.grid
        return self._near(grid, ts, predicted, cut, may_refine=True)

    def beside(self, known: Point, zs: States, cut: Plane) -> Point | None:
        """Solve on the grid of a known point, which is near enough to share its error."""
        point = self._near(known.grid, known.ts, zs, cut, may_refine=False)
        if not isinstance(point, Point):
            return None
        error = {name: x for name, x in known.flat.stats.items() if name == "error"}
        return point._replace(flat=point.flat._replace(stats=point.flat.stats | error))

    def halved(self, point: Point, cut: Plane) -> Point | None:
        """Return the same point with each step cut in two, if the grid is ours to change."""
        ts = np.sort(np.r_[point.ts, (point.ts[1:] + point.ts[:-1]) / 2])
        if not self._may_regrid or len(ts) > self._family.job.most_steps:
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

    @functools.cached_property
    def _first_times(self) -> np.ndarray:
        """The user's, with those that the conditions and a singular start need."""
        return self._first_grid.unpadded().ts  # pyright: ignore[reportReturnType]

    def solution(self, point: Point) -> Solution:
        return self._family.solution(point.grid, point.flat._replace(closest=None))

    def _near(
        self, grid: Grid, ts: np.ndarray, zs: States, cut: Plane, may_refine: bool
    ) -> Point | int:
        family = self._family.cut_by(cut, is_near=True)
        return self._point(family.solve(grid, lambda new: on_times(new, ts, zs)[None], may_refine))

    def _point(self, member: Any) -> Point | int:
        """Return a solution with its tangent, or else its failure's code."""
        flat, grid, found = member
        if found is None:
            return int(flat.code[0])
        points = len(grid.ts)
        return Point(
            grid,
            flat._replace(closest=None, sensitivity=None),
            tangent=found.tangent[:points],
            log_determinant=float(found.determinant.log),
            sign=float(found.determinant.sign),
            response=found.response[:points],
            turns=_turns(found.slopes[1:points]) if self._may_regrid else np.zeros(0),
            sizes=found.sizes,
        )


def _turns(slopes: np.ndarray) -> np.ndarray:
    """Return the largest angle by which each step turns a disturbance that it does not wipe out."""
    values = np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0))
    return np.where(np.abs(values) > 1e-3, np.abs(np.angle(values)), 0).max(1)
