"""The calibration loop."""

import functools
import inspect
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._core.segmentation import AbstractSegmentation
from .._core.tolerance import Newton
from .._flatten.pose import require_problem
from .._inference.observations import Observations
from .._inference.record import Record, lay_out
from .._model.brownian import as_key
from .._model.grid import as_grid, require_on_grid
from .._model.problem import Problem
from .._runtime.arrays import floats_to_arrays, whole_number
from .._runtime.devices import Devices, mesh_over
from .._runtime.progress import progress_bar
from .._runtime.settings import with_own_settings
from .._solving.draw import require_enough
from .._solving.method import Method, Setup, set_up
from .._steppers.base import AbstractStepper
from .descent import OptaxDescent, QuasiNewton, firm
from .fit import Fit  # stored pickles look for it here
from .likelihood import Likelihood
from .losses import DataLoss
from .objective import Evaluation, SimulatedLoss, capture_model

_MOST_STEPS = 500


@with_own_settings
def calibrate(
    model: Callable[[PyTree], Problem],
    params: PyTree,
    loss: Any,
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: Any,
    *,
    num_paths: int,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    progress: bool | None = None,
    resample: bool | None = None,
    args: PyTree = None,
    devices: Devices = None,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
) -> Fit:
    """Fit parameters by maximum likelihood, or by a loss on simulated solutions.

    An interrupt, a step with no solved path, or a loss or update
    that is not finite ends the run with a warning, and with the last good parameters. The
    arguments not listed here are those of `solve`.

    Args:
        model: Builds a `Problem` from the parameters.
        params: Where to start: any PyTree. Its floating-point leaves are fitted.
        loss: `Observations` of one trajectory, or a function of the parameters that returns
            them, for maximum likelihood. Or a scalar function of a batch `Solution`, such as
            `MomentLoss` or `EnergyLoss`. That should leave out the paths where `success` is false,
            whose `ys` are NaN.
        key: A JAX random key.
        ts: The grid.
        num_paths: The paths to solve at each step.
        optimizer: Any Optax optimiser that needs only the loss and its gradient. The default is
            L-BFGS.
        steps: How many steps to take. The default is to stop at convergence, or after 500.
        progress: Whether to show a bar. The default is yes in terminals and notebooks.
        resample: Whether to draw fresh paths at each step. Otherwise the same paths are used
            throughout, each warm-started from its last solution. The default is fresh paths,
            except for a likelihood, L-BFGS and line searches, which need a loss that holds still.
        devices: Where to run. The default is all of `jax.devices()`.
    """
    ts, key, num_paths = as_grid(ts), as_key(key, single=True), whole_number("num_paths", num_paths)
    steps = None if steps is None else whole_number("steps", steps)
    if not callable(model):
        raise TypeError("`model` must be a function that builds a Problem from the parameters.")
    if isinstance(loss, type) or not (callable(loss) or isinstance(loss, Observations)):
        raise TypeError(
            "`loss` must be Observations(times, values), a function of the solutions, or "
            "MomentLoss(times, data)."
        )
    params, frozen = eqx.partition(firm(_as_parameters(params)), eqx.is_inexact_array)
    if not jax.tree.leaves(params):
        raise ValueError("`params` holds no floating-point number to fit.")
    descent = QuasiNewton(params) if optimizer is None else OptaxDescent(optimizer, params)
    method, mesh = Method.of(stepper, segmentation, newton), mesh_over(devices)
    first = model(eqx.combine(params, frozen))
    require_problem(first)

    def build(params: PyTree) -> Setup:
        setup = set_up(model(eqx.combine(params, frozen)), ts, guess, args, method)
        require_enough(setup, num_paths, own_guesses=True)
        return setup

    require_on_grid(ts, first.boundary.points())
    if isinstance(loss, DataLoss):
        loss.check_grid(ts)
    if observe := _as_observations(loss, eqx.combine(params, frozen)):

        def record(params: PyTree) -> Record:
            whole = eqx.combine(params, frozen)
            return lay_out(model(whole), observe(whole), ts, guess, args, method)

        objective = Likelihood(capture_model(record, params), num_paths)
    else:
        objective = SimulatedLoss(capture_model(build, params), loss, params, ts, num_paths, mesh)
    resample = not (descent.needs_fixed_loss or observe) if resample is None else resample

    good, history, stopped, converged = _descend(objective, descent, key, steps, resample, progress)
    losses, failures = np.array(history).reshape(-1, 2).T
    if isinstance(objective, Likelihood):  # whose failed paths count, with weight zero
        objective.review(good, key)
    _warn(stopped, failures * (not observe), num_paths)
    if steps is None and not (converged or stopped or resample):
        text = f"Calibration did not converge in {_MOST_STEPS} steps. Go on from `fit.params`."
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    estimate = functools.partial(objective.uncertainty, good, key)
    return Fit(
        eqx.combine(good, frozen), losses, failures.astype(int), stopped, estimate, converged
    )


def _as_observations(loss: Any, params: PyTree) -> Callable[[PyTree], Observations] | None:
    """The observations as a function of the parameters, or `None` for a loss of solutions."""
    if isinstance(loss, Observations):
        return lambda _: loss
    if isinstance(loss, DataLoss):
        return None
    found = []
    try:
        eqx.filter_eval_shape(lambda p: found.append(isinstance(loss(p), Observations)), params)
    except Exception as error:
        # A loss of solutions cannot take parameters. But Observations' own refusals stand.
        frames = traceback.extract_tb(error.__traceback__)
        if any(frame.filename == inspect.getfile(Observations) for frame in frames):
            raise
    return loss if any(found) else None


def _descend(
    objective: Any, descent: Any, key: Any, steps: int | None, resample: bool, progress: bool | None
) -> tuple[PyTree, list[tuple[float, int]], str | None, bool]:
    """The last good parameters, the losses and failures, why it stopped, and if it converged."""
    good, history, still = descent.estimate, [], 0
    known: dict[Any, Evaluation] = {}

    def evaluate(step: int, params: PyTree) -> Evaluation:
        name = (step * resample, *(np.asarray(x).tobytes() for x in jax.tree.leaves(params)))
        if name not in known:  # a line search has usually been there last
            known.clear()
            step_key = jax.random.fold_in(key, step) if resample else key
            known[name] = objective.evaluate(params, step_key, not resample)
        return known[name]

    def searched(step: int, params: PyTree) -> Evaluation:
        # Otherwise a line search could lower the loss by going where nothing is solved.
        there = evaluate(step, params)
        return there._replace(value=np.inf) if there.failed == objective.num_paths else there

    with progress_bar(progress, steps, "step") as bar:
        try:
            for step in range(steps or _MOST_STEPS):
                before, here = descent.point, evaluate(step, descent.point)
                history.append((here.value, here.failed))
                finite = here.failed < objective.num_paths and np.isfinite(here.value)
                if finite:
                    good = descent.estimate
                    descent.step(here, functools.partial(searched, step))
                old, new = (np.asarray(ravel_pytree(x)[0]) for x in (before, descent.point))
                finite = (
                    np.isfinite(new).all() and np.isfinite(ravel_pytree(here.gradient)[0]).all()
                )
                stopped = _reason_to_stop(
                    step, here.value, here.failed, finite, objective.num_paths
                )
                if stopped:
                    return good, history, stopped, False
                bar.set_postfix(loss=f"{here.value:.4g}", failed=here.failed, refresh=False)
                bar.update()
                still = still + 1 if not resample and _stands_still(history, old, new) else 0
                if still >= descent.patience and descent.restart():
                    still = 0
                if steps is None and still >= descent.patience:
                    break
        except KeyboardInterrupt:
            return good, history, f"Interrupted after {len(history)} steps.", False
    return descent.estimate, history, None, still >= descent.patience


def _stands_still(history: list[tuple[float, int]], old: np.ndarray, new: np.ndarray) -> bool:
    eps = np.finfo(old.dtype).eps
    gain = abs(history[-1][0] - history[-2][0]) if len(history) > 1 else np.inf
    flat = gain <= eps**0.6 * max(abs(history[-1][0]), eps**0.4 * abs(history[0][0]))
    return bool(flat or np.all(np.abs(new - old) <= eps**0.6 * np.abs(old)))


def _as_parameters(params: PyTree) -> PyTree:
    """A start typed as `1` is meant to be fitted. Inside a module, an integer is a setting."""
    params = jax.tree.map(
        lambda x: float(x) if type(x) is int else x,
        params,
        is_leaf=lambda x: isinstance(x, eqx.Module),
    )
    return floats_to_arrays(params)


def _reason_to_stop(step: int, value: float, failed: int, finite: Any, paths: int) -> str | None:
    if failed == paths:
        return (
            f"No path was solved at step {step}. Try smaller steps, or call solve on "
            "model(params) to see why."
        )
    if not np.isfinite(value):
        hint = (
            "leave out failed paths, whose ys are NaN"
            if failed
            else "be finite at these parameters"
        )
        return f"The loss is not finite at step {step}. It must {hint}."
    if not finite:
        return f"The gradient or update is not finite at step {step}. Check the loss's derivative."
    return None


def _warn(stopped: str | None, failures: np.ndarray, num_paths: int) -> None:
    if stopped:
        text = f"Calibration stopped early, with the last good parameters. {stopped}"
        warnings.warn(text, RuntimeWarning, stacklevel=3)
    if (failures[failures < num_paths] > 0).any():
        warnings.warn(
            f"Paths failed at {np.count_nonzero(failures)} of {len(failures)} steps, up to "
            f"{failures.max():.0f} of {num_paths}. Dropping them can bias the fit: see `failed`.",
            RuntimeWarning,
            stacklevel=3,
        )
