"""What is built on a solve says so when the grid is grossly wrong, and sees a switch move."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SIGMAS, close
from scipy.stats import multivariate_normal

import jaxsbvp as sbvp

TIMES = np.arange(1.0, 21.0)
COARSE = sbvp.grid(0, 20, 20)


def relaxing(k):
    return sbvp.Problem(lambda t, x, _: -k * x, lambda t, x, _: 1.0, sbvp.Initial(0.0))


def law(k=2.0):
    a, b = np.meshgrid(TIMES, TIMES)
    covariance = (np.exp(-k * abs(a - b)) - np.exp(-k * (a + b))) / (2 * k)
    return multivariate_normal(0 * TIMES, covariance + 0.05**2 * np.eye(len(TIMES)))


VALUES = law().rvs(random_state=0)
DATA = sbvp.Observations(TIMES, VALUES, sigma=0.05)


def test_the_likelihood_gives_no_number_on_a_grid_that_is_grossly_wrong():
    with pytest.raises(ValueError, match="too coarse"):
        sbvp.log_likelihood(relaxing(2.0), DATA, COARSE)
    assert np.isnan(jax.jit(lambda k: sbvp.log_likelihood(relaxing(k), DATA, COARSE))(2.0))
    close(
        sbvp.log_likelihood(relaxing(2.0), DATA, sbvp.grid(0, 20, 640)), law().logpdf(VALUES), 0.05
    )


@pytest.mark.slow
def test_a_posterior_on_that_grid_is_not_reliable():
    with pytest.warns(sbvp.SolverWarning, match="too coarse"):
        assert not sbvp.condition(relaxing(2.0), DATA, KEY, COARSE, 0.0, num_paths=32).reliable


@pytest.mark.slow
def test_a_fit_by_moments_on_that_grid_has_not_converged():
    loss = sbvp.MomentLoss(TIMES, law().rvs(500, random_state=1))
    with pytest.warns(sbvp.SolverWarning, match="too coarse|failed"):
        fit = sbvp.calibrate(relaxing, 1.0, loss, KEY, COARSE, 0.0, num_paths=500)
    assert not fit.converged


def until(switch):
    return sbvp.Problem(lambda t, x, _: jnp.where(t < switch, 1.0, 0.0), None, sbvp.Initial(0.0))


@pytest.mark.slow
def test_the_time_of_a_switch_is_fitted_to_readings():
    times = np.linspace(0, 1, 11)
    values = np.minimum(times, 0.437) + 0.01 * np.random.default_rng(0).normal(size=11)
    fit = sbvp.calibrate(until, 0.7, sbvp.Observations(times, values, sigma=0.01))
    assert fit.converged and abs(fit.params - 0.437) < SIGMAS * fit.stderr < 0.03


@pytest.mark.slow
def test_the_time_of_a_switch_is_fitted_by_a_loss():
    def loss(solutions):
        return jnp.mean((solutions.ys[:, -1] - 0.437) ** 2)

    fit = sbvp.calibrate(until, 0.7, loss, KEY, sbvp.grid(0, 1, 200), 0.0, num_paths=1)
    close(fit.params, 0.437, 1 / 200)
