"""Data that several kinds of path explain: the likelihood is right, or it is flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SIGMAS, close
from scipy import stats

import jaxsbvp as sbvp
from jaxsbvp import Observations

STATES = np.linspace(-2.5, 2.5, 1001)


def force(x):
    return 4 * x * (1 - x**2)


def crossing(noise, times, values):
    well = sbvp.Problem(lambda t, x, _: force(x), lambda t, x, s: s, sbvp.Initial(-1.0))
    ts, data = np.arange(round(50 * times[-1]) + 1) / 50, Observations(times, values)
    return sbvp.condition(
        well, data, KEY, ts, -1.0, np.asarray(noise), num_paths=500, stepper=sbvp.Euler()
    )


def euler_bridge(noise, start, end, steps):
    """The log density of the end, and the law of the state halfway, by quadrature."""

    def step(x, y):
        return stats.norm.pdf(y, x + force(x) / 50, noise / 50**0.5)

    half = np.linalg.matrix_power(0.005 * step(STATES[None], STATES[:, None]), steps // 2 - 1)
    joint = 0.005 * (half @ step(start, STATES)) * (step(STATES, end) @ half)
    return np.log(joint.sum()), joint / joint.sum()


@pytest.mark.slow
def test_a_long_crossing_is_right_and_a_rarer_one_is_flagged():
    posterior, (exact, law) = crossing(0.7, [4.0], [1.0]), euler_bridge(0.7, -1, 1, 200)
    assert posterior.reliable and posterior.annealed and posterior.log_likelihood_stderr < 0.1
    close(posterior.log_likelihood, exact, SIGMAS * posterior.log_likelihood_stderr)
    ys, dW = posterior.solutions.ys, posterior.solutions.path.dW[..., 0]
    close(ys[:, 1:], ys[:, :-1] + force(ys[:, :-1]) / 50 + 0.7 * dW, 1e-12)
    close(ys[:, -1], 1, 1e-9)
    # The crossing may come at any time, which one reference path would not show.
    for power in (1, 2):
        mean, square = law @ STATES**power, law @ STATES ** (2 * power)
        bound = SIGMAS * np.sqrt((square - mean**2) / posterior.ess)
        close(np.mean(ys[:, 100] ** power), mean, bound)

    with pytest.warns(RuntimeWarning, match="cannot be trusted"):
        rare = crossing(0.3, [4.0], [1.0])
    assert not rare.reliable and rare.failed == np.isinf(rare.log_weights).sum()


@pytest.mark.slow
def test_annealed_stretches_join_those_that_were_not():
    posterior = crossing(0.7, [3.0, 3.2, 6.2], [1.0, 0.9, -1.0])
    parts = [(-1, 1, 150), (1, 0.9, 10), (0.9, -1, 150)]
    exact = sum(euler_bridge(0.7, *part)[0] for part in parts)
    assert posterior.reliable and posterior.annealed
    close(posterior.log_likelihood, exact, SIGMAS * posterior.log_likelihood_stderr)
    ys, dW = posterior.solutions.ys, posterior.solutions.path.dW[..., 0]
    close(ys[:, 1:], ys[:, :-1] + force(ys[:, :-1]) / 50 + 0.7 * dW, 1e-8)


def squared(value):
    problem = sbvp.Problem(lambda t, x, _: 0 * x, lambda t, x, _: 0.6, sbvp.Initial(lambda a: a))
    data, prior = Observations([1.0], value[None], jnp.square), sbvp.Normal(0.2, 0.8)
    return sbvp.condition(problem, data, KEY, np.linspace(0, 1, 11), 0.4, prior, num_paths=1000)


@pytest.mark.parametrize(
    "root", [1.0, pytest.param(0.03, marks=pytest.mark.slow)], ids=["distant", "close"]
)
def test_both_roots_of_a_square_are_found(root):
    posterior, sides = squared(jnp.array(root**2)), stats.norm.pdf([root, -root], 0.2)
    exact, share = np.log(sides.sum() / (2 * root)), sides[0] / sides.sum()
    assert posterior.reliable and posterior.annealed
    close(posterior.log_likelihood, exact, SIGMAS * posterior.log_likelihood_stderr)
    close(np.mean(posterior.solutions.ys[:, -1] > 0), share, SIGMAS * 0.5 / posterior.ess**0.5)
    close(posterior.solutions.args, posterior.solutions.ys[:, 0], 1e-12)


@pytest.mark.slow
def test_under_jit_both_roots_are_flagged():
    verdict = jax.jit(lambda value: squared(value).reliable)
    assert not verdict(jnp.array(1.0)) and not verdict(jnp.array(1e-3))


@pytest.mark.slow
def test_both_roots_are_flagged_with_conditions_at_two_points():
    ends = sbvp.TwoPoint(lambda a, b, _: a + b)
    problem = sbvp.Problem(lambda t, x, _: 0 * x, lambda t, x, _: 1.0, ends)
    data, ts = Observations([0.5], [0.25], jnp.square), np.linspace(0, 1, 11)
    with pytest.warns(RuntimeWarning, match="Several kinds of path"):
        assert not sbvp.condition(problem, data, KEY, ts, 0.3, num_paths=50).reliable
