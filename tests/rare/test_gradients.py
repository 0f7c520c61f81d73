"""Gradients of chances and of means, against closed forms, and where they must be refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SIGMAS, close
from jax.scipy.stats import chi2, norm
from rare_events import of_normals

import jaxsbvp as sbvp

slow = pytest.mark.slow
TS = np.linspace(0, 1, 9)
# X(1) = start exp(rate + size W(1)).
GROWTH = sbvp.Problem(
    lambda t, y, p: p[0] * y, lambda t, y, p: p[1] * y, sbvp.TwoPoint(lambda a, b, p: a - p[2])
)
PARAMETERS = np.array([0.1, 0.4, 1.5])


@slow
@pytest.mark.parametrize("distance", [3.1, 6.0])
def test_a_chance_in_a_coefficient_a_condition_and_a_law(distance):
    def chance(p, key):
        args = (sbvp.Normal(p[0], p[1]), p[2], p[3])
        problem = sbvp.Problem(
            lambda t, y, a: a[0], lambda t, y, a: a[1], sbvp.TwoPoint(lambda y, _, a: y - a[2])
        )
        options = {"observe": lambda s: s.ys[-1], "above": 1 + distance}
        return sbvp.probability(problem, key, TS, 0.0, args, **options).value

    p = np.array([0.3, 0.6, 0.8, 0.7])
    exact = jax.grad(lambda p: norm.sf(1 + distance, p[0] + p[3], jnp.hypot(p[1], p[2])))(p)
    found = np.array([jax.grad(chance)(p, jax.random.key(k)) for k in range(8)])
    assert np.sqrt(np.mean((found / np.asarray(exact) - 1) ** 2, 0)).max() < 0.2


SHAPES = {
    "any of 100": (100, lambda x: x, 5.0, lambda b: 100 * norm.sf(b)),
    "a common event": (2, lambda x: x[0], 0.0, norm.sf),
    "an exponential": (2, lambda x: jnp.exp(4 * x[0]), 1e7, lambda b: norm.sf(jnp.log(b) / 4)),
    "a corner": (2, jnp.min, 3.0, lambda b: norm.sf(b) ** 2),
    "a band": (2, lambda x: -abs(x[0] - 4.2), -0.1, lambda b: norm.sf(4.2 + b) - norm.sf(4.2 - b)),
    "a small norm": (20, lambda x: -jnp.sum(x**2), -4.4, lambda b: chi2.cdf(-b, 20)),
}


@pytest.mark.parametrize("name", [x if "100" in x else pytest.param(x, marks=slow) for x in SHAPES])
def test_a_chance_in_its_threshold(name):
    count, function, above, exact = SHAPES[name]
    found = jax.grad(lambda b: of_normals(count, function, b, None).run(KEY).value)(above)
    close(found, jax.grad(exact)(above), 0, SIGMAS * 0.1)


@slow
def test_a_chance_refuses_a_wrong_gradient():
    def behind_a_jump(at):
        return of_normals(2, lambda x: x[0] + 20 * (x[1] > at), 5, None).run(KEY).value

    with pytest.raises(ValueError, match="jumps where the event begins"):
        jax.grad(behind_a_jump)(3.5)
    with pytest.warns(sbvp.SolverWarning), pytest.raises(ValueError, match="no `success`"):
        jax.grad(lambda b: of_normals(2, jnp.sum, b, None).run(KEY, budget=400, rtol=0.01).value)(
            7.0
        )


def mean(parameters, observe=lambda s: s.ys[-1], **options):
    options = {"observe": observe, "tol": 2e-3} | options
    return sbvp.expectation(GROWTH, KEY, TS, 1.0, parameters, **options).mean


@slow
def test_a_mean_with_and_without_a_kink():
    def exact(p, strike):
        d = (jnp.log(p[2] / strike) + p[0]) / p[1]
        return p[2] * jnp.exp(p[0] + p[1] ** 2 / 2) * norm.cdf(d + p[1]) - strike * norm.cdf(d)

    # A slope in `size` spreads about four times as widely as the value does.
    bound = SIGMAS * 4 * 2e-3
    close(jax.grad(mean)(PARAMETERS), jax.grad(exact)(PARAMETERS, 1e-9), bound)
    call = jax.grad(mean)(PARAMETERS, lambda s: jnp.where(s.ys[-1] > 1.5, s.ys[-1] - 1.5, 0))
    close(call, jax.grad(exact)(PARAMETERS, 1.5), bound)


@slow
def test_a_mean_in_the_law_of_a_field():
    problem = sbvp.Problem(lambda t, y, f: jnp.exp(f(t)), None, sbvp.Initial(0.0))

    def integral(p):
        options = {"observe": lambda s: s.ys[-1], "tol": 5e-3}
        return sbvp.expectation(problem, KEY, TS, 0.0, sbvp.Field((0, 1), *p), **options).mean

    found = jax.grad(integral)(np.array([0.3, 0.5, 0.0]))
    close(found, np.exp(0.125) * np.array([0, 0.5, 1]), SIGMAS * 5e-3)


@slow
def test_a_mean_refuses_a_wrong_gradient():
    for observe in (lambda s: s.ys[-1] > 1.5, lambda s: s.ys[-1] + 0.02 * (s.ys[-1] > 4)):
        with pytest.raises(ValueError, match="jumps from one path to the next"):
            jax.grad(mean)(PARAMETERS, observe, tol=0.02)
    with pytest.warns(sbvp.SolverWarning), pytest.raises(ValueError, match="no `success`"):
        jax.grad(mean)(PARAMETERS, tol=1e-6, budget=1e5)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.grad(lambda p: jax.grad(mean)(p)[0])(PARAMETERS)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(mean)(PARAMETERS)


@slow
def test_a_few_means_are_printed():
    options = {"observe": lambda s: s.ys[np.array([0, -1])], "tol": 0.02}
    assert "mean[0] = 1.5 +- " in str(sbvp.expectation(GROWTH, KEY, TS, 1.0, PARAMETERS, **options))
