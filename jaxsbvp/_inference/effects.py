"""Importance weights for an initial value problem whose only randomness is its priors.

Such a path is a plain function of a few normals, the *effects*. So it needs no push on to the data:
draw the effects about their likeliest values, integrate, and weigh. That is some hundred times
cheaper than the push of `sampler`, which is what makes a study of many subjects quick.

With `L` the likelihood of the model that is linearised about the mode, and `x_lin` its path, the
weight of a Gaussian draw is `L p(data | x) / p_lin(data | x_lin)`.
"""

import jax.numpy as jnp
import jax.random as jr
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from .._runtime.kernel import fused
from . import equations, forward, reference, sensors
from .equations import Noise
from .record import Record, Stretch
from .reference import Path

# Of Student's t, from which the effects are drawn. Where the data bound an effect on one side only,
# its tail is the prior's, and Gaussian draws would give weights of infinite variance.
_FREEDOM = 12
_MOST_EFFECTS = 8  # beyond which the draws of a t are too uneven in length


def suits(record: Record) -> bool:
    """It must also have no exact reading, which a free draw would never meet."""
    is_rigid = record.setup.model.layout.noise_dim == 0
    return is_rigid and record.initial_value and 0 < record.priors <= _MOST_EFFECTS


def log_weights(
    record: Record, stretch: Stretch, mode: Path, key: PRNGKeyArray, paths: int
) -> Float[Array, "paths 1"]:
    """Path `k + paths / 2` has the opposite draw to path `k`. NaN for a path that failed."""
    about = reference.linearise(fused, record, stretch, *mode)
    dtype = mode.x.dtype
    keys = jr.split(key, 3)

    def paired(key: PRNGKeyArray, *shape: int) -> Array:
        half = jr.normal(key, (*shape, paths // 2), dtype)
        return jnp.concatenate([half, -half], axis=-1)

    # The first lane has no draw, and so gives the centre.
    def with_centre(x: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(x[..., :1]), x], axis=-1)

    widening = 1 / jnp.sqrt(jnp.mean(paired(keys[0], _FREEDOM) ** 2, axis=0))
    errors = equations.scaled(widening, paired(keys[1], *stretch.values.shape))
    priors = equations.scaled(widening, paired(keys[2], mode.x.shape[1]))
    steps = jnp.zeros((*mode.steps.shape[:-1], paths + 1), dtype)
    draw = Noise(steps, with_centre(errors), with_centre(equations.prior_rows(record) * priors))
    u, _, determinant = fused(reference.solve_linearised)(record, stretch, about, draw)

    def standardised(observed: Array) -> Array:
        sigma = jnp.where(stretch.seen, stretch.sigma, 1)[..., None]
        return (observed - stretch.values[..., None]) / sigma

    def squares(x: Array) -> Array:
        return equations.sum_over(x * x, x.ndim - 1)

    effects = u.x[0, -record.priors :]
    moved = jnp.sum(about.slopes.H * (u.x - about.x)[:, None], axis=2)
    linear = standardised(about.values.observed + moved)
    x = fused(forward.at_nodes)(record, stretch, steps, effects)[0]
    true = standardised(equations.read_instrument(record, stretch, x)[0])

    # The squared distance from the centre, in the standard deviations of the linear model.
    apart = squares(effects - effects[..., :1]) + squares(linear - linear[..., :1])
    at_centre = squares(effects[..., :1]) + squares(linear[..., :1])
    constant = stretch.seen.sum() * jnp.log(2 * jnp.pi)
    log_weights = -(at_centre + determinant.log + constant + squares(true) - squares(linear)) / 2
    log_weights -= _log_t_over_normal(apart, record.priors)
    if stretch.sensor is not None:
        log_weights += sensors.log_ratios(record, stretch, x).sum(0)
    return jnp.where(jnp.isfinite(x).all((0, 1)), log_weights, jnp.nan)[1:, None]


def _log_t_over_normal(squared_distance: Array, size: int) -> Array:
    power = (_FREEDOM + size) / 2
    constant = gammaln(power) - gammaln(_FREEDOM / 2) - size / 2 * jnp.log(_FREEDOM / 2)
    return constant - power * jnp.log1p(squared_distance / _FREEDOM) + squared_distance / 2
