"""What an optimiser minimises, and how it is given bounds and a prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._jax.callbacks import explained
from .._jax.capture import Captured, capture
from .._jax.code import kernel
from .._jax.tracing import like
from .coordinates import Coordinates

LogPrior = Callable[[PyTree], ArrayLike] | None


class Evaluation(NamedTuple):
    value: Any
    gradient: PyTree  # in JAX's convention
    failed: Any  # the number of paths


# From the parameters, a key, and whether that is the last one again, so that paths may start warm.
Objective = Callable[[PyTree, PRNGKeyArray, bool], Evaluation]


def capture_model(build: Callable[[PyTree], PyTree], params: PyTree) -> Captured:
    """Trace a function that calls the user's `model`."""
    with explained("`model`", "model(params)"):
        return capture(build, like(params))


def constrained(objective: Objective, coordinates: Coordinates, log_prior: LogPrior) -> Objective:
    """Return it as a function of the free coordinates, in the structure of the parameters."""
    prior = None
    if log_prior is not None:
        start = like(coordinates.shaped(coordinates.start))
        with explained("`log_prior`", "log_prior(params)"):
            prior = capture(lambda x: jnp.sum(jnp.asarray(log_prior(coordinates.whole(x)))), start)

    def evaluate(free: PyTree, key: PRNGKeyArray, warm_start: bool) -> Evaluation:
        bounded = coordinates.bounded(free)
        value, gradient, failed = objective(bounded, key, warm_start)
        if prior is not None:
            density, slope = _value_and_gradient(prior, bounded)
            value -= float(density)
            gradient = jax.tree.map(np.subtract, gradient, slope)
        if coordinates.bounds.is_bounded.any():
            slopes = coordinates.bounds.slopes(coordinates.flat(free))
            gradient = coordinates.shaped(coordinates.flat(gradient) * slopes)
        return Evaluation(float(value), gradient, int(failed))

    return evaluate


@kernel
def _value_and_gradient(fn: Captured, params: PyTree) -> tuple[Array, PyTree]:
    return jax.value_and_grad(lambda params: fn(params))(params)
