"""A fit to `Observations`: set the likelihood up, find its maximum, and say what was found."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._inference.detail import DETAIL, feels_left_out_detail
from ..._inference.study import Grids
from ..._jax.settings import in_double_precision
from ..._runtime.memory import require_memory
from ..._runtime.messages import progress_bar, warn
from ..coordinates import Coordinates, Vector
from ..fit import Afterwards, Fit
from ..loop import Options, Run, minimise
from .intervals import interval
from .likelihood import Likelihood, Task
from .maximum import Maximum, find_maximum
from .objectives import objective_for
from .smoothing import smooth


def fit_records(
    task: Task, coordinates: Coordinates, ts: Grids, options: Options, is_list: bool
) -> Fit:
    """Climb from the start, or else run the optimiser of the `options` and judge where it ends."""
    likelihood = _make_likelihood(task, coordinates, ts)
    points = [coordinates.start]
    losses: list[float] = []
    run = None
    if not task.may_move:
        prior = task.log_prior if task.num_paths else None  # Laplace's objective holds it already
        inputs = (objective_for(likelihood), task.num_paths or 1, coordinates, prior)
        run = minimise(*inputs, task.key, options._replace(resample=bool(options.resample)))
        points = [coordinates.flat(run.params)]

    with progress_bar(options.progress if run is None else False, None, "step") as bar:

        def report(point: Vector, value: float) -> None:
            points.append(point)
            losses.append(-value)
            bar.set_postfix(log_likelihood=f"{value:.6g}", refresh=False)
            bar.update()

        try:
            maximum = in_double_precision(find_maximum)(likelihood, points[0], report)
        except KeyboardInterrupt:
            stopped = f"Interrupted after {len(losses)} steps."
            warn(f"Calibration stopped early, with the last good parameters. {stopped}")
            best = coordinates.params(points[np.argmin([np.inf, *losses])])
            return Fit(
                best, np.array(losses), np.zeros(len(losses), int), stopped, None, reliable=False
            )
    if run is None:
        stopped = None if np.isfinite(maximum.peak.value) else maximum.doubts[0]
        run = Run(None, np.array(losses), np.zeros(len(losses), int), stopped, False)
    return _to_fit(maximum, run, is_list)


# In single precision, a log-likelihood is too rough to find its maximum, or its curvature.
@in_double_precision
def _make_likelihood(task: Task, coordinates: Coordinates, ts: Grids) -> Likelihood:
    start = coordinates.packing.unpack(jnp.asarray(coordinates.bounds.bounded(coordinates.start)))
    first = task.study(coordinates.whole(start))
    grids = [grid.astype(float) for grid in first.grids(ts)]
    if task.num_paths:
        # For each path, a few numbers for each record, at each point of the differences.
        points = len(coordinates.start) ** 2 + len(coordinates.start) + 1
        needed = 8 * task.num_paths * (6 * len(grids) + points)
        remedy = "Leave out `num_paths`, and as many are drawn as are needed."
        require_memory(needed, f"Weighing {task.num_paths:,} paths", remedy, on_host=True)
    return Likelihood.of(task, coordinates, first, grids)


def _to_fit(maximum: Maximum, run: Run, is_list: bool) -> Fit:
    peak = maximum.peak
    likelihood = peak.surface
    coordinates = likelihood.coordinates
    found = bool(np.isfinite(peak.value))
    log_prior = in_double_precision(likelihood.at)(peak.point).log_prior
    unreliable = maximum.doubts + _lost_digits(maximum)
    unreliable += _of_the_fields(likelihood, peak.point) if found else []
    doubts = _of_the_parameters(maximum) * found + unreliable
    if doubts and (run.stopped is None or likelihood.task.may_move):
        warn(" ".join(doubts))
    if at_bounds := coordinates.named(maximum.on_a_bound):
        doubts.append(f"On a bound, so without a standard error: {at_bounds}. See `interval`.")

    def ends(level: float) -> tuple[PyTree, PyTree]:
        lower, upper = in_double_precision(interval)(maximum, level)
        return coordinates.shaped(lower), coordinates.shaped(upper)

    return Fit(
        coordinates.params(peak.point),
        run.losses,
        run.failed,
        run.stopped,
        maximum.covariance,
        converged=bool(peak.converged),
        log_likelihood=float(peak.value) - log_prior if found else -np.inf,
        log_likelihood_stderr=maximum.stderr,
        reliable=not unreliable,
        ts=likelihood.grids if is_list else likelihood.grids[0],
        _notes=tuple(doubts),
        _afterwards=Afterwards(ends, lambda: in_double_precision(smooth)(peak)) if found else None,
    )


def _of_the_parameters(maximum: Maximum) -> list[str]:
    """Return the doubts about the parameters, as against the likelihood's value."""
    peak = maximum.peak
    if free := peak.surface.coordinates.named(maximum.undetermined):
        advice = "If one is stuck at its start, as k = 0 is in k * c, start it elsewhere."
        if peak.flat.any():
            advice = (
                "The likelihood has a ridge there, and no maximum: it is level, or rises for ever "
                "as they run away. Fix one, give `bounds` or a `log_prior`, or try another start."
            )
        return [f"The data do not determine {free}. Their standard errors are infinite.", advice]
    if peak.converged or not peak.surface.task.may_move:
        return []
    return [
        "Calibration did not converge. Go on from `fit.params`, try another start, or give "
        "`bounds` if the model breaks down beyond some value."
    ]


@in_double_precision
def _of_the_fields(likelihood: Likelihood, point: Vector) -> list[str]:
    """Return a doubt if the short scales that a `Field` lacks here would move the readings."""
    study = likelihood.task.study(likelihood.coordinates.params(point))
    return [DETAIL] if feels_left_out_detail(study, likelihood.grids) else []


def _lost_digits(maximum: Maximum) -> list[str]:
    """Return a doubt if the parameters' own type rounds them by a tenth of a standard error."""
    peak = maximum.peak
    coordinates = peak.surface.coordinates
    exact = coordinates.bounds.bounded(peak.point)
    errors = np.abs(coordinates.bounds.slopes(peak.point)) * peak.errors
    moved = np.abs(coordinates.flat(coordinates.shaped(exact)) - exact)
    lost = (moved > errors / 10) & (errors > 0) & ~maximum.on_a_bound
    if not (peak.converged and lost.any()):
        return []
    return [
        f"The estimate of {coordinates.named(lost)} is more precise than float32 can hold. "
        'Fit its difference from a round value, or call jax.config.update("jax_enable_x64", True).'
    ]
