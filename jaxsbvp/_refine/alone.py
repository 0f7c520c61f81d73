"""Members of a batch without noise that fail on the shared grid, and may not by themselves.

Another member may have used up the points, or kept the rounds from ending. This needs Python, so
under `jit` such members stay failed.
"""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from .._model.grid import on_times
from .._model.results import INVALID_INPUT, SUCCESSFUL
from .grid import Grid, with_step_lengths
from .loop import Refinement, RefinementState, capacity_for, had_every_chance, refine
from .slowed import by_slower_problems


def with_members_alone(
    job: Refinement, first: Grid, end: RefinementState, may_grow: bool
) -> RefinementState:
    """Solve each such member alone, and then all the solvable ones on a grid that suits them."""
    solved = end.flat.code == SUCCESSFUL
    accurate = solved & (end.estimate.accepted | (end.estimate.errors <= job.tol))
    cut_short = ~solved & (end.flat.code != INVALID_INPUT) & (not had_every_chance(end))
    found = {k: _trajectory(end, k) for k in np.flatnonzero(accurate).tolist()}
    # The shared grid may be fine for the sake of a member that failed all the same.
    grids = [_trajectory(end, 0)[0]] if found else []
    for k in np.flatnonzero(solved & ~accurate | cut_short).tolist():
        inputs = (_member(job, k, may_grow), _with_paths(first, 1))
        alone = by_slower_problems(*inputs, refine(*inputs))
        if alone.estimate.accepted:
            found[k] = _trajectory(alone, 0)
            grids.append(found[k][0])
    if len(found) == accurate.sum():
        return end

    def guess(ts: np.ndarray) -> np.ndarray:
        zs = np.full((len(solved), len(ts), end.flat.zs.shape[2]), np.nan, end.flat.zs.dtype)
        for k, (times, states) in found.items():
            zs[k] = on_times(ts, times, states)
        return zs

    # Every other point, since the rounds end by halving each step.
    ts = _merged([np.append(x[:-1:2], x[-1]) for x in grids], np.asarray(first.ts))
    most = max(job.most_steps, 8 * len(ts)) if may_grow else job.most_steps
    if 2 * len(ts) > most:
        return end
    grid = first.calm(ts).widened(capacity_for(len(ts) - 1, most))
    again = refine(job._replace(guess=guess, most_steps=most), grid)  # pyright: ignore
    if np.sum(again.estimate.errors <= job.tol) <= accurate.sum():
        return end
    # Those that were left out keep their reason. One that was only inaccurate has no error yet.
    left_out = ~np.isin(np.arange(len(solved)), list(found))
    flat = again.flat._replace(code=np.where(left_out, end.flat.code, again.flat.code))
    estimate = again.estimate._replace(accepted=np.False_)
    return again._replace(
        flat=flat, estimate=estimate, newton_steps=again.newton_steps + end.newton_steps
    )


def _trajectory(state: RefinementState, k: int) -> tuple[np.ndarray, np.ndarray]:
    points = int(state.grid.steps) + 1
    return np.asarray(state.grid.ts)[:points], np.asarray(state.flat.zs)[k, :points]


def _with_paths(grid: Grid, count: int) -> Grid:
    return grid._replace(increments=jax.tree.map(lambda x: x[:count], grid.increments))


def _member(job: Refinement, k: int, may_grow: bool) -> Refinement:
    def guess(ts: jax.Array) -> jax.Array:
        zs = cast(Callable, job.guess)(ts)
        return zs if len(zs) == 1 else zs[k : k + 1]

    own = [x[k : k + 1] for x in job.own]
    return job._replace(
        guess=guess, own=own, most_steps=job.most_alone if may_grow else job.most_steps
    )


def _merged(grids: list[np.ndarray], kept: np.ndarray) -> np.ndarray:
    """Return a grid as fine as the finest at each time, and through the `kept` points."""
    union = np.unique(np.concatenate([kept, *grids]))
    lengths = [np.diff(x)[np.searchsorted(x, union[:-1], side="right") - 1] for x in grids]
    return with_step_lengths(union, np.min(lengths, axis=0), kept)
