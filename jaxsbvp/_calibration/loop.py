"""The loop of steps downhill, for an Optax optimiser or L-BFGS."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._runtime.messages import progress_bar, warn
from .coordinates import Coordinates
from .descent import OptaxDescent, QuasiNewton, firm
from .objective import Evaluation, LogPrior, Objective, constrained

_MOST_STEPS = 500  # as `calibrate` documents


class Options(NamedTuple):
    """The arguments of `calibrate` that steer the loop."""

    optimizer: optax.GradientTransformation | None
    steps: int | None
    resample: bool | None
    progress: bool | None


class Run(NamedTuple):
    params: PyTree  # the last with a finite loss
    losses: np.ndarray
    failed: np.ndarray
    stopped: str | None
    converged: bool


def minimise(
    objective: Objective,
    paths: int,
    coordinates: Coordinates,
    log_prior: LogPrior,
    key: PRNGKeyArray,
    options: Options,
) -> Run:
    """Step downhill in the free coordinates, and warn if that ends badly."""
    objective = constrained(objective, coordinates, log_prior)
    optimizer, steps, resample, progress = options
    start = firm(coordinates.shaped(coordinates.start))
    descent = QuasiNewton(start) if optimizer is None else OptaxDescent(optimizer, start)
    resample = not descent.needs_fixed_loss if resample is None else resample
    good = descent.estimate
    history: list[tuple[float, int]] = []
    still = 0  # steps in a row without progress
    known: dict[Hashable, Evaluation] = {}

    def evaluate(step: int, params: PyTree) -> Evaluation:
        name = (step * resample, *(np.asarray(x).tobytes() for x in jax.tree.leaves(params)))
        if name not in known:  # a line search has usually been there last
            known.clear()
            step_key = jax.random.fold_in(key, step) if resample else key
            known[name] = objective(params, step_key, not resample)
        return known[name]

    def searched(step: int, params: PyTree) -> Evaluation:
        # Otherwise a line search could lower the loss by going where nothing is solved.
        there = evaluate(step, params)
        return there._replace(value=np.inf) if there.failed == paths else there

    with progress_bar(progress, steps, "step") as bar:
        try:
            for step in range(steps or _MOST_STEPS):
                before = descent.point
                here = evaluate(step, before)
                history.append((here.value, here.failed))
                finite = here.failed < paths and np.isfinite(here.value)
                if finite:
                    good = descent.estimate
                    descent.step(here, functools.partial(searched, step))
                old, new = (np.asarray(ravel_pytree(x)[0]) for x in (before, descent.point))
                finite = np.isfinite(np.append(new, ravel_pytree(here.gradient)[0])).all()
                stopped = _reason_to_stop(step, here, finite, paths)
                if stopped:
                    return _run(good, history, stopped, False)
                bar.set_postfix(loss=f"{here.value:.4g}", failed=here.failed, refresh=False)
                bar.update()
                still = still + 1 if not resample and _stands_still(history, old, new) else 0
                if still >= descent.patience and descent.restart():
                    still = 0
                if steps is None and still >= descent.patience:
                    break
        except KeyboardInterrupt:
            return _run(good, history, f"Interrupted after {len(history)} steps.", False)
    converged = still >= descent.patience
    if not (converged or steps or resample):
        warn(f"Calibration did not converge in {_MOST_STEPS} steps. Go on from `fit.params`.")
    return _run(descent.estimate, history, None, converged)


def _run(params: PyTree, history: list[tuple[float, int]], stopped: str | None, done: bool) -> Run:
    if stopped:
        warn(f"Calibration stopped early, with the last good parameters. {stopped}")
    losses, failures = np.array(history).reshape(-1, 2).T
    return Run(params, losses, failures.astype(int), stopped, done)


def _stands_still(history: list[tuple[float, int]], old: np.ndarray, new: np.ndarray) -> bool:
    eps = np.finfo(old.dtype).eps
    gain = abs(history[-1][0] - history[-2][0]) if len(history) > 1 else np.inf
    flat = gain <= eps**0.6 * max(abs(history[-1][0]), eps**0.4 * abs(history[0][0]))
    return bool(flat or np.all(np.abs(new - old) <= eps**0.6 * np.abs(old)))


def _reason_to_stop(step: int, here: Evaluation, finite: ArrayLike, paths: int) -> str | None:
    value, _, failed = here
    if failed == paths:
        return (
            f"No path was solved at step {step}. Try smaller steps, or call solve on "
            "model(params) to see why."
        )
    if not np.isfinite(value):
        hint = "leave out failed paths, whose ys are NaN" if failed else "be finite at these values"
        return f"The loss is not finite at step {step}. It must {hint}."
    if not finite:
        return f"The gradient or update is not finite at step {step}. Check the loss's derivative."
    return None
