"""Fits where Laplace's value is not exact, against quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from records import STANDARD, assert_is_maximum, draw_level, level, likelihood_by_quadrature
from scipy import special, stats

import jaxsbvp as sbvp

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.3, 1.5, 80))
START = {"k": 0.0, "m": 0.0, "s": 0.0}
NODES, WEIGHTS = special.roots_hermitenorm(60)


def test_small_overdispersed_counts_at_uneven_times():
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.exp(draw_level(rng, {"k": -0.7, "m": 0.0, "s": 0.2}, TIMES)))
    data = sbvp.Observations(
        TIMES, counts, log_density=lambda n, x: jstats.poisson.logpmf(n, jnp.exp(x))
    )
    fit = sbvp.calibrate(level, START, data, args=STANDARD)

    def densities(x):
        return stats.poisson.logpmf(counts[:, None], np.exp(x))

    assert_is_maximum(fit, lambda p: likelihood_by_quadrature(p, TIMES, densities))
    assert fit.residuals is None and fit.log_likelihood_stderr > 0


@pytest.mark.slow
def test_students_errors_with_outliers():
    rng = np.random.default_rng(2)
    values = draw_level(rng, {"k": -1.0, "m": 2.0, "s": -0.3}, TIMES) + 0.3 * rng.standard_t(3, 80)
    values[[10, 50]] += [15, -8]
    data = sbvp.Observations(TIMES, values, log_density=lambda y, x: jstats.t.logpdf(y, 3, x, 0.3))
    fit = sbvp.calibrate(level, START, data, args=STANDARD)

    def densities(x):
        return stats.t.logpdf(values[:, None], 3, x, 0.3)

    assert_is_maximum(fit, lambda p: likelihood_by_quadrature(p, TIMES, densities))


@pytest.mark.slow
def test_multiplicative_noise_under_large_errors():
    """Gompertz's model is the exponential of a level."""
    rng = np.random.default_rng(3)
    times = TIMES[:40]
    values = np.exp(draw_level(rng, {"k": -0.7, "m": 1.0, "s": -0.7}, times))
    values += 0.8 * rng.normal(size=40)

    def model(p):
        return sbvp.Problem(
            lambda t, x, z: np.exp(-0.7) * (p["m"] - jnp.log(x)) * x,
            lambda t, x, z: jnp.exp(p["s"]) * x,
            sbvp.Initial(lambda z: jnp.exp(p["m"] + jnp.exp(p["s"] + 0.35) / np.sqrt(2) * z)),
        )

    def densities(x):
        return stats.norm.logpdf(values[:, None], np.exp(x), 0.8)

    data = sbvp.Observations(times, values, sigma=0.8)
    fit = sbvp.calibrate(model, {"m": 0.5, "s": -1.0}, data, args=STANDARD)
    assert_is_maximum(fit, lambda p: likelihood_by_quadrature(p | {"k": -0.7}, times, densities))


def over_the_effect(log_likelihoods):
    return special.logsumexp(log_likelihoods, b=WEIGHTS / WEIGHTS.sum())


@pytest.mark.slow
def test_subjects_with_their_own_doses_and_a_random_rate():
    rng = np.random.default_rng(4)
    subjects = []
    for dose in range(5, 25):
        times = np.r_[0, np.sort(rng.uniform(0, 4, rng.integers(2, 6)))]
        values = dose * np.exp(-np.exp(0.6 * rng.normal()) * times) + rng.normal(size=len(times))
        subjects.append((dose, times, values))

    def model(p):
        return sbvp.Problem(
            lambda t, x, own: -jnp.exp(p["k"] + p["spread"] * own["z"]) * x,
            None,
            sbvp.Initial(lambda own: own["dose"]),
        )

    def likelihood(p):
        z = np.linspace(-7, 7, 701)
        rates = np.exp(p["k"] + p["spread"] * z)[:, None]
        each = [stats.norm.logpdf(y, dose * np.exp(-rates * t)).sum(1) for dose, t, y in subjects]
        return special.logsumexp(each, 1, b=stats.norm.pdf(z) * (z[1] - z[0])).sum()

    data = [
        sbvp.Observations(times, values, sigma=1.0, args={"dose": dose, "z": STANDARD})
        for dose, times, values in subjects
    ]
    assert_is_maximum(sbvp.calibrate(model, {"k": 1.0, "spread": 0.2}, data), likelihood)


@pytest.mark.slow
def test_short_records_with_linked_ends_and_a_random_rate():
    """dX = -k X dt + 0.4 dW with X(0) + X(1) = 4, which is Gaussian once k is known."""

    def law(k, times):
        t = np.r_[times, 1.0]
        free = np.exp(-k * np.abs(t[:, None] - t)) - np.exp(-k * (t[:, None] + t))
        pull = np.exp(-k * times) / (1 + np.exp(-k))
        linked = np.c_[np.eye(len(times)), -pull]
        return 4 * pull, 0.08 / k * linked @ free @ linked.T + 0.04 * np.eye(len(times))

    def log_density(k, times, values):
        mean, covariance = law(k, times)
        squares = (values - mean) @ np.linalg.solve(covariance, values - mean)
        return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    rng = np.random.default_rng(5)
    records = []
    for _ in range(12):
        times = np.sort(rng.uniform(0, 1, rng.integers(3, 6)))
        records.append((times, rng.multivariate_normal(*law(np.exp(0.5 * rng.normal()), times))))

    def model(p):
        return sbvp.Problem(
            lambda t, x, z: -jnp.exp(p["k"] + p["spread"] * z) * x,
            lambda t, x, z: 0.4,
            sbvp.TwoPoint(lambda a, b, z: a + b - 4),
        )

    def likelihood(p):
        rates = np.exp(p["k"] + p["spread"] * NODES)
        return sum(over_the_effect([log_density(k, *x) for k in rates]) for x in records)

    data = [sbvp.Observations(*x, sigma=0.2) for x in records]
    fit = sbvp.calibrate(model, {"k": 0.5, "spread": 0.3}, data, ts=(0, 1), args=STANDARD)
    assert_is_maximum(fit, likelihood)
