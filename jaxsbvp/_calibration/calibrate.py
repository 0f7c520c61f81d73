"""The calibration loop and its result."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._arrays import floats_to_arrays, whole_number
from .._brownian import as_key
from .._devices import Devices, mesh_over, replicate
from .._grid import as_grid
from .._problem import Problem
from .._progress import progress_bar
from .._results import INVALID_INPUT, to_result
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.tolerance import Newton
from .._solution import Solution
from .._solve import Method, prepare
from .._steppers.base import AbstractStepper
from .losses import DataLoss, MomentLoss
from .objective import Objective, descend, firm, standard_errors


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The outcome of `calibrate`.

    Attributes:
        params: The fitted parameters. After an early stop, the last ones with a finite loss.
        losses: The loss at the start of each step.
        failed: The number of failed paths at each step.
        stopped: Why the run ended early, or `None` if it took all its steps.
    """

    params: PyTree
    losses: np.ndarray
    failed: np.ndarray
    stopped: str | None
    _estimate: Callable[[], PyTree] | None

    @functools.cached_property
    def stderr(self) -> PyTree:
        """Standard errors in the structure of `params`, computed when first read.

        They cover the noise of the data, that of the simulated paths, and the distance left to
        the optimum. A parameter that the moments do not determine gets infinity. `None` unless
        the loss is a `MomentLoss`.
        """
        return None if self._estimate is None else self._estimate()

    def __getstate__(self) -> dict[str, Any]:
        # The model cannot be pickled, so what depends on it is computed now.
        return {**vars(self), "stderr": self.stderr, "_estimate": None}

    def __repr__(self) -> str:
        lines = [f"Fit: {len(self.losses)} steps"]
        if len(self.losses):
            lines[0] += f", loss {self.losses[0]:.4g} to {self.losses[-1]:.4g}"
            lines[0] += f", at most {self.failed.max()} failed paths a step."
        leaves = jax.tree.leaves_with_path(eqx.filter(self.params, eqx.is_inexact_array))
        for where, leaf in leaves[:8]:
            value = (
                np.array2string(np.asarray(leaf), precision=5)
                if leaf.size <= 6
                else f"shape {leaf.shape}"
            )
            lines.append(f"params{jax.tree_util.keystr(where)}: {value}")
        lines += [f"and {len(leaves) - 8} more arrays"] if len(leaves) > 8 else []
        return "\n  ".join(lines + ([f"Stopped: {self.stopped}"] if self.stopped else []))


def calibrate(
    model: Callable[[PyTree], Problem],
    params: PyTree,
    loss: Callable[[Solution], Any],
    key: PRNGKeyArray,
    ts: ArrayLike,
    guess: Any,
    *,
    num_paths: int,
    optimizer: optax.GradientTransformation,
    steps: int,
    progress: bool | None = None,
    resample: bool | None = None,
    args: PyTree = None,
    devices: Devices = None,
    stepper: AbstractStepper | None = None,
    segmentation: AbstractSegmentation | None = None,
    newton: Newton | None = None,
) -> Fit:
    """Fit parameters by following the gradient of a loss on simulated solutions.

    The step is compiled once. An interrupt, a step with no solved path, or a loss or update
    that is not finite ends the run with a warning, and with the last good parameters. The
    arguments not listed here are those of `solve`.

    Args:
        model: Builds a `Problem` from the parameters.
        params: Where to start: any PyTree. Its floating-point leaves are fitted.
        loss: A scalar function of a batch `Solution`, such as `MomentLoss` or `EnergyLoss`.
            It should leave out the paths where `success` is false, whose `ys` are NaN.
        key: A JAX random key.
        ts: The grid.
        num_paths: The paths to solve at each step.
        optimizer: Any Optax optimiser, `optax.lbfgs()` included.
        steps: How many steps to take.
        progress: Whether to show a bar. The default is yes in terminals and notebooks.
        resample: Whether to draw fresh paths at each step. Otherwise the same paths are used
            throughout, each warm-started from its last solution. The default is fresh paths,
            except for L-BFGS and line searches, which need a loss that holds still.
        devices: Where to run. The default is all of `jax.devices()`.
    """
    ts, key, steps = as_grid(ts), as_key(key, single=True), whole_number("steps", steps)
    if not callable(model):
        raise TypeError("`model` must be a function that builds a Problem from the parameters.")
    if isinstance(loss, type) or not callable(loss):
        raise TypeError("`loss` must be a function of the solutions, or MomentLoss(times, data).")
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError("`optimizer` must be an Optax optimiser, such as optax.adam(0.01).")
    params, frozen = eqx.partition(firm(_as_parameters(params)), eqx.is_inexact_array)
    if not jax.tree.leaves(params):
        raise ValueError("`params` holds no floating-point number to fit.")
    _, guess, args = prepare(model(eqx.combine(params, frozen)), ts, guess, args)
    if isinstance(loss, DataLoss):
        loss.check_grid(ts)
    num_paths, mesh = whole_number("num_paths", num_paths), mesh_over(devices)
    method = Method(stepper, segmentation, newton)
    objective = Objective(model, frozen, loss, ts, guess, args, method, num_paths, mesh)

    state = firm(jax.tree.map(jnp.asarray, optimizer.init(params)))
    resample = not _needs_fixed_loss(state) if resample is None else resample
    warm = None if resample else _no_solutions(objective, params, key)
    params, state, warm = replicate((params, state, warm), mesh)
    good, history, stopped = params, [], None
    with progress_bar(progress, steps, "step") as bar:
        try:
            for step in range(steps):
                step_key = jax.random.fold_in(key, step) if resample else key
                moved, state, warm, report = descend(
                    objective, optimizer, params, state, step_key, warm
                )
                value, failed, finite = (x.item() for x in report)
                history.append((value, failed))
                if failed < num_paths and np.isfinite(value):
                    good = params
                stopped = _reason_to_stop(step, value, failed, finite, num_paths)
                if stopped:
                    break
                params = moved
                bar.set_postfix(loss=f"{value:.4g}", failed=failed, refresh=False)
                bar.update()
            else:
                good = params
        except KeyboardInterrupt:
            stopped = f"Interrupted after {len(history)} steps."

    losses, failures = np.array(history).reshape(-1, 2).T
    _warn(stopped, failures, num_paths)
    estimate = functools.partial(standard_errors, objective, good, key)
    estimate = estimate if isinstance(loss, MomentLoss) else None
    return Fit(eqx.combine(good, frozen), losses, failures.astype(int), stopped, estimate)


def _as_parameters(params: PyTree) -> PyTree:
    """A start typed as `1` is meant to be fitted. Inside a module, an integer is a setting."""
    params = jax.tree.map(
        lambda x: float(x) if type(x) is int else x,
        params,
        is_leaf=lambda x: isinstance(x, eqx.Module),
    )
    return floats_to_arrays(params)


def _needs_fixed_loss(state: PyTree) -> bool:
    kinds = (
        optax.ScaleByLBFGSState,
        optax.ScaleByZoomLinesearchState,
        optax.ScaleByBacktrackingLinesearchState,
    )
    return any(isinstance(x, kinds) for x in jax.tree.leaves(state, lambda x: isinstance(x, kinds)))


@eqx.filter_jit  # so that another run with the same model does not trace the solver again
def _no_solutions(objective: Objective, params: PyTree, key: PRNGKeyArray) -> Solution:
    """A batch of failures, so that the first step has the same signature as the others."""
    shapes = eqx.filter_eval_shape(objective.solve, params, key, None)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    result = to_result(jnp.full(objective.num_paths, INVALID_INPUT))
    return eqx.tree_at(
        lambda s: (s.ts, s.result), blank, (objective.ts.astype(blank.ts.dtype), result)
    )


def _reason_to_stop(step: int, value: float, failed: int, finite: bool, paths: int) -> str | None:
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
