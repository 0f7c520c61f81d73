"""What one would write by hand in JAX to fit a hidden level. Nothing here checks its answer.

The level is dX = k (m - X) dt + s dW, read once in a unit of time, and stepped by R3.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize


def transition(k, s, steps):
    """Over a unit of time, the share of `X - m` that is kept, and the variance that is added."""
    z = -k / steps
    pushed = 1 + z / 2 + z * z / 6
    kept = 1 + z * pushed
    return kept**steps, (s * pushed) ** 2 / steps * jnp.sum(kept ** (2 * np.arange(steps)))


def run_filter(kept, added, first_variance, values, errors):
    """Kalman's, about the mean zero. With what the smoother needs."""

    def assimilate(forecast, reading):
        (mean, variance), (value, error) = forecast, reading
        gain = variance / (variance + error)
        known = mean + gain * (value - mean)
        ahead = kept**2 * gain * error + added
        term = norm.logpdf(value, mean, jnp.sqrt(variance + error))
        return (kept * known, ahead), (term, known, kept * gain * error / ahead)

    start = (jnp.zeros(()), jnp.asarray(first_variance, float))
    terms, *rest = jax.lax.scan(assimilate, start, (values, errors + 0 * values))[1]
    return terms.sum(), rest


def random_walk(p, values):
    added, error = jnp.exp(2 * p["s"]), jnp.exp(2 * p["e"])
    return run_filter(1.0, added, 1e8, values - 1000, error)[0]


def laplace(p, values, log_density, steps):
    """By smoothing Gaussian stand-ins until they settle (Durbin and Koopman, chapter 10)."""
    k, s = jnp.exp(p["k"]), jnp.exp(p["s"])
    kept, added = transition(k, s, steps)

    def improve(x):
        slope = jax.vmap(jax.grad(log_density, 1))(values, p["m"] + x)
        errors = 1 / jnp.maximum(-jax.vmap(jax.hessian(log_density, 1))(values, p["m"] + x), 1e-8)
        stand_ins = x + errors * slope
        total, (known, pulls) = run_filter(kept, added, s * s / (2 * k), stand_ins, errors)

        def back(later, row):
            return (row[0] + row[1] * (later - kept * row[0]),) * 2

        x = jax.lax.scan(back, kept * known[-1], (known, pulls), reverse=True)[1]
        true = jax.vmap(log_density)(values, p["m"] + x)
        return x, total + jnp.sum(true - norm.logpdf(stand_ins, x, jnp.sqrt(errors)))

    def turn(state):
        step = jnp.clip(jax.lax.stop_gradient(improve(state[0])[0]) - state[0], -1, 1)
        return state[0] + step, jnp.abs(step).max(), state[2] + 1

    start = (jnp.zeros(len(values)), jnp.inf, 0)
    mode = jax.lax.while_loop(lambda state: (state[1] > 1e-9) & (state[2] < 100), turn, start)[0]
    return improve(improve(mode)[0])[1]


def fit(log_likelihood, start):
    """The estimates, and their standard errors."""

    def loss(x):
        return (-log_likelihood(dict(zip(start, x, strict=True))),) * 2

    both = jax.jit(lambda x: jax.jacfwd(loss, has_aux=True)(x)[::-1])
    best = optimize.minimize(lambda x: jax.device_get(both(x)), list(start.values()), jac=True).x
    hessian = [(both(best + h)[1] - both(best - h)[1]) / 2e-4 for h in 1e-4 * np.eye(len(best))]
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    return dict(zip(start, best, strict=True)), dict(zip(start, errors, strict=True))
