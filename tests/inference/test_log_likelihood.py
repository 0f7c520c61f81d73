"""Laplace's value as a plain function, and `condition` where it is not exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SIGMAS, close
from jax.scipy import stats as jstats
from records import STANDARD, draw_level, gaussian_likelihood, level, likelihood_by_quadrature
from scipy import stats
from statsmodels.datasets import nile

import jaxsbvp as sbvp

P = {"k": -0.5, "m": 1.0, "s": -0.3}
TIMES = np.arange(12.0)
GRID = sbvp.grid(0, 11, 11 * 32)
LEVELS = draw_level(np.random.default_rng(0), P, TIMES)
COUNTS = np.random.default_rng(1).poisson(np.exp(LEVELS))
COUNTED = sbvp.Observations(
    TIMES, COUNTS, log_density=lambda n, x: jstats.poisson.logpmf(n, jnp.exp(x))
)


def of_level(data):
    return lambda k: sbvp.log_likelihood(level(P | {"k": k}), data, GRID, args=STANDARD)


def differences(fn, x, h=1e-3):
    up, centre, down = fn(x + h), fn(x), fn(x - h)
    return centre, (up - down) / (2 * h), (up - 2 * centre + down) / h**2


@pytest.mark.parametrize("widths", ["cpu", pytest.param("gpu", marks=pytest.mark.gpu_widths)])
def test_a_linear_model_is_exact_with_its_gradient_under_jit_and_vmap(widths):
    ours = of_level(sbvp.Observations(TIMES, LEVELS, sigma=0.2))
    ks = np.array([-1.0, 0.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(ours)))(ks)
    for k, *pair in zip(ks, *found, strict=True):
        exact = differences(lambda k: gaussian_likelihood(P | {"k": k}, TIMES, LEVELS, 0.2), k)
        close(pair, exact[:2], 5e-3)


@pytest.mark.slow
def test_the_derivatives_of_laplaces_value_follow_the_likeliest_path():
    ours = jax.jit(of_level(COUNTED))
    _, slope, bend = differences(ours, -0.5)
    close(jax.grad(ours)(-0.5), slope, 1e-5)
    close(jax.jacfwd(jax.jacfwd(ours))(-0.5), bend, 1e-3)


@pytest.mark.slow
def test_condition_takes_a_log_density():
    found = sbvp.condition(level(P), COUNTED, KEY, GRID, 1.0, STANDARD, num_paths=1000)
    exact = likelihood_by_quadrature(
        P, TIMES, lambda x: stats.poisson.logpmf(COUNTS[:, None], np.exp(x))
    )
    assert found.reliable
    close(found.log_likelihood, exact, SIGMAS * found.log_likelihood_stderr + 1e-3)
    with pytest.warns(sbvp.SolverWarning, match="too small to judge"):
        assert not sbvp.condition(level(P), COUNTED, KEY, GRID, 1.0, STANDARD, num_paths=2).reliable


@pytest.mark.slow
def test_one_path_of_a_linear_model_has_exact_moments():
    walk = sbvp.Problem(lambda t, x, _: 0 * x, lambda t, x, _: 1.0, sbvp.Initial(0.0))
    ts = sbvp.grid(0, 1, 16)
    bridge = sbvp.condition(walk, sbvp.Observations([0, 1], [0, 2]), KEY, ts, 0.0, num_paths=1)
    assert bridge.reliable
    close(bridge.mean, 2 * ts, 1e-12)
    close(bridge.variance, ts * (1 - ts), 1e-12)


@pytest.mark.slow
def test_a_model_without_noise_has_a_likelihood_however_bad_the_readings():
    growth = sbvp.Problem(lambda t, x, _: 2 * x * (1 - x / 1000), None, sbvp.Initial(1.0))
    data = sbvp.Observations([5, 10], [12, 129], sigma=10)
    close(sbvp.log_likelihood(growth, data, sbvp.grid(0, 10, 2000)), -8261.10, 0.01)

    ends = sbvp.TwoPoint(lambda a, b, _: (a[0], b[0]))
    flat = sbvp.Problem(lambda t, y, _: jnp.array([y[1], 0]), None, ends)
    data = sbvp.Observations([0.3, 0.6], [0.5, -1.0], lambda y: y[0], 1.0)
    found = sbvp.log_likelihood(flat, data, sbvp.grid(0, 1, 10), np.zeros(2))
    close(found, stats.norm.logpdf([0.5, -1.0]).sum(), 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_nuts_on_the_nile():
    import numpyro
    from numpyro.distributions import Uniform
    from numpyro.infer import MCMC, NUTS

    table = nile.load().data
    years, volumes = table.year.to_numpy(), table.volume.to_numpy()

    def model():
        s = jnp.exp(numpyro.sample("log_s", Uniform(1.0, 6.0)))
        walk = sbvp.Problem(lambda t, x, z: 0 * x, lambda t, x, z: s, sbvp.Initial(lambda z: z))
        data = sbvp.Observations(years, volumes, sigma=123.0)
        numpyro.factor("data", sbvp.log_likelihood(walk, data, years, args=sbvp.Normal(1e3, 1e4)))

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
    sampler.run(KEY)
    draws = np.asarray(sampler.get_samples()["log_s"])

    mesh = np.linspace(1, 6, 200)
    shared = np.minimum.outer(years, years) - years[0]
    covariances = (1e8 + np.exp(2 * x) * shared + 123**2 * np.eye(100) for x in mesh)
    logs = np.array([stats.multivariate_normal.logpdf(volumes - 1e3, cov=x) for x in covariances])
    expected = np.average(mesh, weights=np.exp(logs - logs.max()))
    effective = numpyro.diagnostics.effective_sample_size(draws[None])
    close(draws.mean(), expected, SIGMAS * draws.std() / np.sqrt(effective))
