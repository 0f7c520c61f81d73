"""Choose the grids and the numbers of paths, as in M. B. Giles, Acta Numerica 24 (2015)."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._core.segmentation import AbstractSegmentation
from .._core.tolerance import Newton
from .._flatten.layout import TIME
from .._model.brownian import as_key
from .._model.grid import as_grid
from .._model.problem import Problem
from .._model.solution import Solution
from .._runtime.arrays import as_array
from .._runtime.devices import Devices, mesh_over
from .._runtime.progress import progress_bar
from .._runtime.settings import with_own_settings
from .._runtime.warn import warn
from .._solving.draw import require_enough
from .._solving.method import Method, set_up
from .._steppers.base import AbstractStepper
from .estimate import Estimate, LevelSummary
from .job import Job, capture_observable
from .level import Level, level_key

_MOST_DROPPED = 8
_MOST_STEPS = 2**18
_WITNESS_STEPS = 2**11
# Shares of `tol`. Their squares leave room for the noise in both estimates.
_BIAS, _STDERR = 0.55, 0.6


@with_own_settings
def expectation(
    problem: Problem,
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: Any,
    args: PyTree = None,
    *,
    observe: Callable[[Solution], PyTree],
    tol: float,
    budget: float = 1e9,
    progress: bool | None = None,
    devices: Devices = None,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
) -> Estimate:
    """The mean of an observable to a root mean square error `tol`, the grid's bias included.

    Many paths on a coarse grid give most of the mean. Fewer, each solved on two grids, give what
    each halving adds. If `tol` is not met, `success` is false and there is a warning. The
    arguments not listed here are those of `simulate`.

    Args:
        ts: The coarsest grid. It is halved as often as is needed, and dropped if it is too
            coarse to solve or to resemble the next.
        args: As for `simulate`. The mean is also over the entries of a `PerPath`.
        observe: A function of one `Solution`, whose result has the same shape on every grid.
        tol: An absolute error, for each number in the observable.
        budget: The most steps to take, summed over paths and grids.
    """
    ts, key = np.asarray(as_grid(ts)), as_key(key, single=True)
    for name, value in (("tol", tol), ("budget", budget)):
        if not (np.ndim(value) == 0 and value > 0):
            raise ValueError(f"`{name}` must be a number above 0, but got {value!r}.")
    method, mesh = Method.of(stepper, segmentation, newton), mesh_over(devices)

    @functools.cache
    def job(halvings: int) -> Job:
        places = np.arange(((len(ts) - 1) << halvings) + 1) / 2**halvings
        grid = as_array(np.interp(places, np.arange(len(ts)), ts).astype(ts.dtype))
        setup = set_up(problem, grid, guess, args, method)
        require_enough(setup, 1)
        return Job(setup, key, grid, capture_observable(setup, observe))

    if (shapes := job(0).observe.shapes) != job(1).observe.shapes:
        raise ValueError(
            "`observe` must return the same shapes on every grid. Read fixed times with "
            "solution.evaluate(times), or reduce over time, as in solution.ys.max(0)."
        )
    with progress_bar(progress, None, "path") as bar:

        def new_level(halvings: int, gap: int = 1) -> Level:
            """Against the grid that is halved `gap` times less, or alone for 0."""
            fine = job(halvings)._replace(key=level_key(key, halvings, gap > 0))
            level = Level(fine, job(halvings - gap) if gap else None, mesh)
            level.double(bar.update)
            return level

        first, levels = _first_levels(new_level, budget)
        timed = any(fn and fn.reads(TIME) for fn in job(0).setup.model.callbacks[:3])

        @functools.cache
        def witnessed(count: int) -> Any:
            """Coarse grids may all alias a forcing, and so agree. A far finer one tells."""
            gap = (_WITNESS_STEPS // levels[-1].steps).bit_length() - 1
            if not timed or gap < 1:
                return 0
            return _proven_bias(new_level(first + count - 1 + gap, gap), levels[-1], bar.update)

        while True:
            bias, stderr = _bias(levels), np.sqrt(sum(x.variance for x in levels))
            if np.hypot(bias, stderr).max() <= tol:
                bias = np.maximum(bias, witnessed(len(levels)))
            bar.set_postfix(error=f"{np.hypot(bias, stderr).max():.2g}", steps=levels[-1].steps)
            level, left = _next_task(levels, bias, stderr, tol), budget - _spent(levels)
            if level is None and bias.max() <= _BIAS * tol or _lost(levels) > 0.25:
                break
            if level is not None and level.paths * level.cost <= left:
                level.double(bar.update)
            elif (
                level is None
                and levels[-1].steps < _MOST_STEPS
                and 2 * levels[-1].cost * levels[-1].chunk <= left
            ):
                levels.append(new_level(first + len(levels)))
            else:
                break
    return _conclude(levels, shapes, bias, stderr, tol)


def _first_levels(new_level: Callable[..., Level], budget: float) -> tuple[int, list[Level]]:
    """How often the first grid that is worth using is halved, and three levels from there."""
    first, pair, following = 0, new_level(1), new_level(2)
    while not (pair.is_coupled and following.is_coupled) and first < _MOST_DROPPED:
        # Failures and mismatches that finer grids do not cure are the problem's own.
        troubles = [(x.failed + x.mismatched) / x.paths for x in (pair, following)]
        if (
            first >= 2
            and 0 < troubles[0] < min(0.5, 1.5 * troubles[1])
            or 4 * following.cost * following.chunk > budget
        ):
            break
        first, pair, following = first + 1, following, new_level(first + 3)
    return first, [new_level(first, gap=0), pair, following]


def _spent(levels: list[Level]) -> float:
    return sum(x.paths * x.cost for x in levels)


def _lost(levels: list[Level]) -> float:
    return max((x.failed + x.mismatched) / x.paths for x in levels)


def _bias(levels: list[Level]) -> np.ndarray:
    """The rest of the geometric series of the corrections.

    Their ratio is taken to be no better than 1/2, of weak order 1. Unless the levels show that
    clearly, it is that of order 1/2, as for the maximum of a path.
    """
    means = np.abs([x.mean for x in levels[1:][-3:]])
    errors = np.sqrt([x.variance for x in levels[1:][-3:]])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = ((means[-1] + errors[-1]) / np.maximum(means[0] - errors[0], 0)) ** (
            1 / (len(means) - 1)
        )
    ratio = np.clip(np.nan_to_num(ratio, nan=1), 0.5, 0.72)
    # The last may be small by chance, or because the corrections change sign there.
    return np.maximum(means[-1], ratio * means[-2]) * ratio / (1 - ratio)


def _proven_bias(witness: Level, finest: Level, on_chunk: Any) -> np.ndarray:
    """What the witness's grid changes beyond doubt. If it changes paths much, it gets more."""
    suspect = np.any(witness.path_variance > 16 * finest.path_variance)
    while suspect and witness.paths < 32 * witness.chunk:
        witness.double(on_chunk)
    return np.abs(witness.mean) - 4 * np.sqrt(witness.variance)


def _next_task(
    levels: list[Level], bias: np.ndarray, stderr: np.ndarray, tol: float
) -> Level | None:
    """The level to give twice the paths, or `None` for a finer one, or if all is done."""
    if bias.max() > _BIAS * tol:
        # Only a correction that stands out of its noise is a reason for a finer grid.
        worst, noisy = bias.argmax(), max(levels[-2:], key=lambda x: x.variance[bias.argmax()])
        if np.sqrt(noisy.variance[worst]) > bias[worst] / 6:
            return noisy
        if stderr.max() < bias.max():
            return None
    elif stderr.max() <= _STDERR * tol:
        return None
    return max(levels, key=lambda x: x.variance[stderr.argmax()] / (x.paths * x.cost))


def _conclude(
    levels: list[Level], shapes: Any, bias: np.ndarray, stderr: np.ndarray, tol: float
) -> Estimate:
    leaves, structure = jax.tree.flatten(shapes)

    def arranged(numbers: np.ndarray) -> PyTree:
        parts = np.split(numbers, np.cumsum([math.prod(x.shape) for x in leaves])[:-1])
        parts = [
            x if leaf.dtype.kind == "c" else np.real(x)
            for x, leaf in zip(parts, leaves, strict=True)
        ]
        return structure.unflatten(
            [x.reshape(leaf.shape)[()] for x, leaf in zip(parts, leaves, strict=True)]
        )

    error, notes = np.hypot(bias, stderr).max(), []
    failed, mismatched = sum(x.failed for x in levels), sum(x.mismatched for x in levels)
    harmless = (
        _lost(levels) < 0.25 and _lost(levels) * max(np.max(x.range) for x in levels) <= tol / 4
    )
    if failed:
        notes.append(
            f"{failed:,} paths failed or gave no finite value, and were left out, which can bias "
            "the mean. Call `simulate` to see why."
        )
    if mismatched:
        notes.append(
            f"On {mismatched:,} paths two grids gave far different solutions. There may be "
            "several: give a closer guess."
        )
    if not error <= tol and _lost(levels) <= 0.25:
        notes.append(f"The error reached is {error:.2g}, not {tol:.2g}. Raise `budget` or `tol`.")
    if notes:
        warn(" ".join(notes))
    mean = sum(x.mean for x in levels) + (np.nan if any(x.failed == x.paths for x in levels) else 0)
    summaries = tuple(
        LevelSummary(
            x.steps,
            x.paths,
            arranged(x.mean),
            arranged(np.sqrt(x.variance)),
            x.failed,
            x.mismatched,
        )
        for x in levels
    )
    success = bool(error <= tol and harmless)
    return Estimate(
        arranged(np.asarray(mean)),
        arranged(stderr),
        arranged(bias),
        summaries,
        success,
        "" if success else " ".join(notes),
    )
