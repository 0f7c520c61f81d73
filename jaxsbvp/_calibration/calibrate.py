"""The entry point: tell observations from a loss, and choose the way to fit."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._inference.observations import Observations
from .._inference.study import Grids, Study, as_records, is_an_interval
from .._jax.settings import with_own_settings
from .._model.brownian import as_key
from .._model.field import with_steady_terms
from .._model.grid import as_grid, require_on_grid
from .._model.problem import Problem, require_problem
from .._model.solution import GuessLike, Solution
from .._prepared.method import Method
from .._prepared.prepared import Prepared
from .._runtime.arrays import floats_to_arrays, whole_number
from .._runtime.devices import Devices, mesh_over
from .._shooting.segmentation import AbstractSegmentation
from .._shooting.tolerance import Newton
from .._steppers.base import AbstractStepper
from .by_likelihood.likelihood import Task
from .by_likelihood.run import fit_records
from .by_loss.losses import DataLoss
from .by_loss.run import fit_loss, simulated_loss
from .by_loss.simulated import reads_the_parameters
from .coordinates import Coordinates
from .descent import firm
from .fit import Fit  # stored pickles look for it here
from .loop import Options

Records = Observations | list[Observations]
_USUAL_STEPS = 20  # that L-BFGS takes
_MOST_CURVED = 200  # parameters, past which L-BFGS climbs, since each Hessian is too dear


@with_own_settings
def calibrate(
    model: Callable[[PyTree], Problem],
    params: PyTree,
    loss: Records | Callable[[PyTree], Records] | Callable[..., ArrayLike],
    key: PRNGKeyArray | None = None,
    ts: Grids = None,
    guess: GuessLike | None = None,
    *,
    num_paths: int | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    log_prior: Callable[[PyTree], ArrayLike] | None = None,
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
    """Fit parameters to observations by maximum likelihood, or by a loss on simulated solutions.

    With observations, `calibrate(model, params, observations)` is enough. It maximises Laplace's
    value of the likelihood, refines the grid until that no longer matters, and then checks the
    value by sampling, and corrects it where it is off. It works in float64, whatever the inputs.

    A loss also needs `key`, `ts`, `guess` and `num_paths`. An interrupt, or a loss that is not
    finite, ends the run with a warning and the last good parameters. The arguments not listed here
    are those of `solve`.

    Args:
        model: Builds a `Problem` from the parameters.
        params: Where to start: any PyTree. Its numbers and floating-point arrays are fitted.
        loss: `Observations`, or a list of them for independent records, or a function of the
            parameters that returns either. Or a scalar function of a batch `Solution`, such as
            `MomentLoss` or `EnergyLoss`, which should leave out the paths where `success` is false.
            For a cost of the parameters themselves, write it as `loss(solutions, params)`.
        key: A JAX random key. With observations, the default is a fixed one.
        ts: The grid. With observations it may be left out, so that each record runs from its first
            time to its last, or be an interval `(t0, t1)`. A longer grid, or a list with one for
            each record, is used as given, and gives a warning if it is too coarse.
        guess: With observations, it may be left out if `Initial` or the values show the state.
        num_paths: For a loss, the paths to solve at each step. With observations, the least number
            that the likelihood is sampled with.
        bounds: `(lower, upper)`, each shaped like `params`, with `None` for no bound.
        log_prior: A function of the parameters. The fit is then the mode of the posterior, and its
            `stderr` and `interval` are the posterior's.
        optimizer: Any Optax optimiser that needs only the loss and its gradient. The default is
            Newton's method for observations, and L-BFGS for a loss. With observations, the point
            where an `optimizer` or `steps` ends is checked, but not moved, nor is the grid refined.
        steps: How many steps to take. The default is to stop at convergence, or after 500.
        progress: Whether to show a bar. The default is yes in terminals and notebooks.
        resample: Whether to draw fresh paths at each step. Otherwise the same paths are used
            throughout, each warm-started from its last solution. The default is fresh paths,
            except for a likelihood, L-BFGS and line searches, which need a loss that holds still.
        devices: Where to run. The default is all of `jax.devices()`.
    """
    if not callable(model):
        raise TypeError("`model` must be a function that builds a Problem from the parameters.")
    if not (log_prior is None or callable(log_prior)):
        raise TypeError("`log_prior` must be a function of the parameters.")
    num_paths = None if num_paths is None else whole_number("num_paths", num_paths)
    steps = None if steps is None else whole_number("steps", steps)
    params = _as_parameters(params)
    coordinates = Coordinates(params, bounds)
    method = Method.of(stepper, segmentation, newton)
    mesh = mesh_over(devices)
    options = Options(optimizer, steps, resample, progress)
    observations, error = _as_observations(loss, params)
    require_problem(model(params))

    if observations is not None:
        data = with_steady_terms(observations, params)

        def study(params: PyTree) -> Study:
            return Study.of(model(params), data(params), guess, args, method)

        key = jax.random.key(0) if key is None else _as_key(key)
        is_steered = optimizer is not None or steps or resample
        may_move = not is_steered and len(coordinates.start) <= _MOST_CURVED
        task = Task(study, log_prior, key, num_paths, is_an_interval(ts), may_move, mesh)
        is_list = not isinstance(data(params), Observations)
        return fit_records(task, coordinates, ts, options, is_list)

    if key is None or ts is None or guess is None or num_paths is None:
        raise error or TypeError(
            "A loss on simulated solutions needs all of `key`, `ts`, `guess` and `num_paths`. If "
            "it is meant to give the data, it must take `params` and return Observations."
        )
    key = _as_key(key)
    grid = as_grid(ts)
    require_on_grid(grid, model(params).boundary.points())
    if isinstance(loss, DataLoss):
        loss.check_grid(grid)

    def prepared(params: PyTree) -> Prepared:
        long_run = method.expecting(num_paths * (steps or _USUAL_STEPS))
        return Prepared.of(model(params), grid, guess, args, long_run)

    try:
        simulated = simulated_loss(prepared, loss, coordinates, grid, num_paths, mesh)  # pyright: ignore
    except Exception as second:
        if error is not None:
            second.add_note(f"If `loss` is meant to give the data: loss(params) raised {error!r}.")
        raise
    return fit_loss(simulated, log_prior, key, options)


def _as_key(key: PRNGKeyArray) -> PRNGKeyArray:
    if isinstance(key, tuple):
        raise TypeError(f"The fourth argument is the random key. For an interval, write ts={key}.")
    return as_key(key, single=True)


def _as_observations(loss: Any, params: PyTree) -> tuple[Callable | None, Exception | None]:
    """Return the observations as a function of the parameters, or `None` for a loss of solutions.

    A function of one argument may be either, and only a call can tell. If it fails without showing
    that it wanted a `Solution`, its error is returned too.
    """
    if isinstance(loss, Observations | list | tuple):
        as_records(loss)
        return lambda _: loss, None
    if isinstance(loss, type) or not callable(loss):
        raise TypeError(
            "`loss` must be Observations(times, values), a list of them, a function of the "
            "solutions, or MomentLoss(times, data)."
        )
    if isinstance(loss, DataLoss) or reads_the_parameters(loss):
        return None, None
    try:
        result = loss(params)
    except Exception as error:
        names = {*dir(Solution), *Solution.__dataclass_fields__}
        return None, None if getattr(error, "name", None) in names else error
    first = result[0] if isinstance(result, list | tuple) and result else result
    return loss if isinstance(first, Observations) else None, None


def _as_parameters(params: PyTree) -> PyTree:
    """Make floats of the numbers. A start typed as `1` is fitted, unless it is inside a module."""

    def convert(x: PyTree) -> PyTree:
        x = np.asarray(x) if hasattr(x, "to_numpy") else x
        if type(x) is int:
            return float(x)
        is_whole = eqx.is_array(x) and getattr(x.dtype, "kind", "") in ("i", "u")
        return x.astype(float) if is_whole else x

    params = jax.tree.map(convert, params, is_leaf=lambda x: isinstance(x, eqx.Module))
    params = firm(floats_to_arrays(params))
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(params))):
        raise ValueError("`params` holds no floating-point number to fit.")
    return params
