"""A fit by a loss: set the simulation up, minimise, and say what was found."""

import functools
from collections.abc import Callable

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._prepared.prepared import Prepared
from ..._runtime.messages import warn
from ..coordinates import Coordinates
from ..fit import Fit
from ..loop import Options, minimise
from ..objective import LogPrior, capture_model
from .simulated import SimulatedLoss

_MOST_OFF = 0.25  # a share of the paths. Fewer may have a small range by chance.


def simulated_loss(
    set_up: Callable[[PyTree], Prepared],
    loss: Callable,
    coordinates: Coordinates,
    grid: Array,
    num_paths: int,
    mesh: Mesh,
) -> SimulatedLoss:
    """Trace the model and the loss. `set_up` takes the parameters."""

    def build(fitted: PyTree) -> Prepared:
        prepared = set_up(coordinates.whole(fitted))
        prepared.require_enough(num_paths, own_guesses=True)
        return prepared

    built = capture_model(build, coordinates.fitted)
    return SimulatedLoss(built, loss, coordinates, grid, num_paths, mesh)


def fit_loss(loss: SimulatedLoss, log_prior: LogPrior, key: PRNGKeyArray, options: Options) -> Fit:
    """Minimise the loss, and warn of what may have spoilt the result."""
    coordinates = loss.coordinates
    run = minimise(loss, loss.num_paths, coordinates, log_prior, key, options)
    if np.any((run.failed > 0) & (run.failed < loss.num_paths)):
        warn(
            f"Paths failed at {np.count_nonzero(run.failed)} of {len(run.failed)} steps, up to "
            f"{run.failed.max()} of {loss.num_paths}. Dropping them can bias the fit: see `failed`."
        )
    if loss.is_flat:
        warn(
            "The loss does not change with the solutions here, since it compares or rounds them. "
            "So its gradient says nothing of where the optimum is. Smooth each step in it, as by "
            "jax.nn.sigmoid((x - level) / width) in place of x > level."
        )
    fitted = coordinates.bounded(run.params)
    estimate = functools.partial(loss.uncertainty, fitted, key)
    stopped = run.stopped
    if stopped is None and loss.share_off_the_grid(fitted, key) > _MOST_OFF:
        stopped = "The grid is too coarse for the fitted model, and biases it. Take more steps."
        warn(stopped)
    converged = run.converged and not loss.is_flat and stopped is None
    return Fit(coordinates.whole(fitted), run.losses, run.failed, stopped, estimate, converged)
