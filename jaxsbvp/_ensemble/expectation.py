"""The entry point of a mean to a stated error: climb the ladder of levels until it is met."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._jax.settings import with_own_settings
from .._jax.tracing import EitherArray, is_traced, stop_gradient
from .._model.brownian import as_key
from .._model.field import resolved
from .._model.grid import as_grid
from .._model.problem import Problem
from .._model.solution import GuessLike, Solution
from .._prepared.method import Method
from .._prepared.prepared import Prepared
from .._runtime.arrays import as_array, require_above
from .._runtime.devices import Devices, mesh_over
from .._runtime.messages import progress_bar, warn
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.tolerance import Newton
from .._steppers.base import AbstractStepper
from .estimate import Estimate, LevelSummary
from .gradient import Jobs, gradient_terms
from .job import Job, capture_observable, require_concrete, with_gradient
from .ladder import BIAS, Ladder
from .level import Level, level_key

_MOST_STEPS = 2**18  # of a grid, at which a chunk takes hundreds of megabytes
_WITNESS_STEPS = 2**11  # of the grid that shows whether the others alias a forcing


@with_own_settings
def expectation(
    problem: Problem,
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: GuessLike,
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
    """Return an observable's mean to a root mean square error `tol`, the grid's bias included.

    Many paths on a coarse grid give most of the mean. Fewer, each solved on two grids, give what
    each halving adds. Where those corrections plainly shrink as the root of the step, as for an
    exit time, the rest of their series is added too.

    If `tol` is not met, `success` is false and there is a warning. `jax.grad` of its `mean` works
    outside `jit`. The arguments not listed here are those of `simulate`.

    Args:
        ts: The coarsest grid. It is halved as often as is needed, and dropped if it is too
            coarse to solve or to resemble the next.
        args: As for `simulate`. The mean is also over the entries of a `PerPath`.
        observe: A function of one `Solution`, whose result has the same shape on every grid.
        tol: An absolute error, for each number in the observable.
        budget: The most steps to take, summed over paths and grids.
    """
    ts = np.asarray(as_grid(ts))
    key = as_key(key, single=True)
    require_above("`tol`", tol, 0)
    require_above("`budget`", budget, 0)
    method = Method.of(stepper, segmentation, newton, check=False)  # the levels measure the error
    mesh = mesh_over(devices)
    require_concrete("expectation", stop_gradient((problem, key, ts, guess, args)))

    @functools.cache
    def traced_job(halvings: int) -> Job:
        places = np.arange(((len(ts) - 1) << halvings) + 1) / 2**halvings
        grid = as_array(np.interp(places, np.arange(len(ts)), ts).astype(ts.dtype))
        detailed = resolved(args, len(ts) - 1, halvings)
        prepared = Prepared.of(problem, grid, guess, detailed, method.expecting(10_000))
        prepared.require_enough(1)
        return Job(prepared, key, grid, capture_observable(prepared, observe))

    def job(halvings: int) -> Job:
        return stop_gradient(traced_job(halvings))

    require_concrete("expectation", job(0))  # for what the callbacks close over
    if (shapes := job(0).observe.shapes) != job(1).observe.shapes:
        raise ValueError(
            "`observe` must return the same shapes on every grid. Read fixed times with "
            "solution.evaluate(times), or reduce over time, as in solution.ys.max(0)."
        )
    with progress_bar(progress, None, "path") as bar:

        def new_level(halvings: int, gap: int) -> Level:
            fine = job(halvings)._replace(key=level_key(key, halvings, gap > 0))
            level = Level(fine, job(halvings - gap) if gap else None, mesh)
            level.double(bar.update)
            return level

        ladder = Ladder(new_level, budget)
        timed = job(0).prepared.model.reads_time

        @functools.cache
        def witnessed(halvings: int) -> np.ndarray:
            """Coarse grids may all alias a forcing, and so agree. A far finer one tells."""
            finest = ladder.levels[-1]
            gap = (_WITNESS_STEPS // finest.steps).bit_length() - 1
            if not timed or gap < 1:
                return np.zeros(())
            return _proven_bias(new_level(halvings + gap, gap), finest, bar.update)

        while True:
            bias, stderr = ladder.errors()
            if ladder.starts_too_coarse(tol):
                ladder.drop_first()
                continue
            if np.hypot(bias, stderr).max() <= tol:
                bias = np.maximum(bias, witnessed(ladder.first + len(ladder.levels) - 1))
            steps = ladder.levels[-1].steps
            bar.set_postfix(error=f"{np.hypot(bias, stderr).max():.2g}", steps=steps)
            level = ladder.next_to_double(bias, stderr, tol)
            if level is None and bias.max() <= BIAS * tol or ladder.lost > 0.25:
                break
            if level is not None and level.paths * level.cost <= ladder.left:
                level.double(bar.update)
            elif level is None and steps < _MOST_STEPS and ladder.can_afford_another():
                ladder.extend()
            else:
                break
    halvings = range(ladder.first, ladder.first + len(ladder.levels))
    jobs = [(traced_job(k), traced_job(k - 1) if k > ladder.first else None) for k in halvings]
    return _conclude(ladder, jobs, shapes, bias, stderr, tol)


def _proven_bias(witness: Level, finest: Level, on_chunk: Callable[[int], object]) -> np.ndarray:
    """Return what the witness's grid surely changes. If it changes paths much, it gets more."""
    suspect = np.any(witness.path_variance > 16 * finest.path_variance)
    while suspect and witness.paths < 32 * witness.chunk:
        witness.double(on_chunk)
    return np.abs(witness.mean) - 4 * np.sqrt(witness.variance)


def _conclude(
    ladder: Ladder, jobs: Jobs, shapes: PyTree, bias: np.ndarray, stderr: np.ndarray, tol: float
) -> Estimate:
    levels = ladder.levels
    leaves, structure = jax.tree.flatten(shapes)

    def arranged(numbers: EitherArray) -> PyTree:
        ends = np.cumsum([0, *(math.prod(x.shape) for x in leaves)])
        parts = [numbers[a:b] for a, b in itertools.pairwise(ends)]
        parts = [
            x if leaf.dtype.kind == "c" else x.real for x, leaf in zip(parts, leaves, strict=True)
        ]
        return structure.unflatten(
            [x.reshape(leaf.shape)[()] for x, leaf in zip(parts, leaves, strict=True)]
        )

    error = np.hypot(bias, stderr).max()
    failed = sum(x.failed for x in levels)
    mismatched = sum(x.mismatched for x in levels)
    notes = []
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
    if not error <= tol and ladder.lost <= 0.25:
        notes.append(f"The error reached is {error:.2g}, not {tol:.2g}. Raise `budget` or `tol`.")
    if notes:
        warn(" ".join(notes))
    mean = np.asarray(sum(x.mean for x in levels) + ladder.rest().total)
    mean += np.nan if any(x.failed == x.paths for x in levels) else 0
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
    success = bool(error <= tol and ladder.are_losses_harmless(tol))

    def terms(cotangent: Array) -> Iterator[Callable[[Jobs], Array]]:
        if not success:
            raise ValueError(
                f"This mean has no gradient, as it has no `success`. {' '.join(notes)}"
            )
        factors = 1 + np.pad(ladder.rest().shares, ((1, 0), (0, 0)))
        is_used = np.ones(len(mean), bool) if is_traced(cotangent) else np.asarray(cotangent) != 0
        return gradient_terms(levels, cotangent[None] * factors.astype(cotangent.dtype), is_used)

    return Estimate(
        arranged(with_gradient(mean, jobs, terms)),
        arranged(stderr),
        arranged(bias),
        summaries,
        success,
        "" if success else " ".join(notes),
    )
