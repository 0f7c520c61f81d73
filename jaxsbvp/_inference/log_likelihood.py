"""Laplace's value of the log-likelihood of whole records."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.code import kernel, large_program
from .._jax.settings import with_own_settings
from .._model.problem import Problem
from .._prepared.method import Method
from .._runtime.arrays import concrete
from .._runtime.devices import Placement
from .._steppers.base import AbstractStepper
from .coarse import COARSE, Misfit, errors_along, is_coarse
from .group import Group, lay_out
from .linearised import Path
from .mode import Mode, find_mode, laplace_value
from .observations import Observations
from .stretch import Stretch
from .study import Grids, Study


@with_own_settings
def log_likelihood(
    problem: Problem,
    observations: Observations | list[Observations],
    ts: Grids,
    guess: PyTree = None,
    args: PyTree = None,
    *,
    stepper: AbstractStepper | None = None,
) -> Float[Array, ""]:
    """Return the log density of the readings, by Laplace's method about the likeliest path.

    It is exact, on that grid, for a linear model with Gaussian errors and for any model without
    noise or priors. It takes no key, and works under `jit`, `vmap` and derivatives, so it suits
    NumPyro and BlackJAX. It refuses only a grid that is grossly wrong. `calibrate` also checks
    what is left of its error, and the approximation.

    Args:
        problem: The model.
        observations: A record, or a list of independent ones.
        ts: The grid, or a list with one for each record, such as `fit.ts`. The observation times
            are added to it. It must not be traced.
        guess: As for `solve`. It may be left out if `Initial` or the values show the state's shape.
        args: As for `solve`. `Normal` leaves are integrated out, anew for each record.
        stepper: One that needs no Levy areas.

    Returns:
        A scalar. It is `-inf` if the readings are impossible, or no likeliest path is found.

    Raises:
        ValueError: If the grid is too coarse. Under `jit` the result is then NaN.
    """
    study = Study.of(problem, observations, guess, args, Method.of(stepper, None, None))
    total, coarse = _judged_total(lay_out(study, study.grids(ts)))
    if concrete(coarse):
        raise ValueError(COARSE)
    return total


@kernel
def _judged_total(groups: list[Group]) -> tuple[Float[Array, ""], Array]:
    def one(stretch: Stretch) -> tuple[Array, Misfit]:
        mode = find_mode(stretch)
        return laplace_value(stretch, mode), errors_along(stretch, mode.path)

    values, errors = zip(*(group.map(one) for group in groups), strict=True)
    most = groups[0].model.prepared.tolerance.most_error
    total = jnp.concatenate(values).sum()
    coarse = jnp.stack([is_coarse(x, most) for x in errors]).any() & jnp.isfinite(total)
    return total * jnp.where(coarse, jnp.nan, 1), coarse


@kernel
def differentiable_total(groups: list[Group]) -> Float[Array, ""]:
    """Return the sum of Laplace's values over all the stretches."""
    return jnp.concatenate([group.map(laplace_value) for group in groups]).sum()


@large_program
def find_modes(group: Group, warm: Path | None, thorough: ArrayLike, mesh: Placement) -> Mode:
    """Return the mode of each stretch. This compiles far sooner than a derivative does."""
    return group.map(find_mode, warm, shared=(thorough,), mesh=mesh)
