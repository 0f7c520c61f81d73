"""A user's own conditions, and a user's own member of the Runge-Kutta family."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, sample

import jaxsbvp as sbvp

TS = sbvp.grid(0, 1, 64)


class MiddleAndMean(sbvp.AbstractBoundary):
    """The state in the middle and its mean add up to a target."""

    target: float

    def points(self):
        return jnp.array([0.5])

    def density(self, t, y, args):
        return y

    def residual(self, integral, ys, args):
        return ys[0] + integral - self.target


def test_a_boundary_with_a_point_and_an_integral_and_its_gradient():
    def start(target):
        problem = sbvp.Problem(lambda t, y, _: y, None, MiddleAndMean(target))
        return sbvp.solve(problem, TS, 1.0).ys[0]

    exact = 1 / (np.exp(0.5) + np.e - 1)
    close(jax.value_and_grad(start)(2.0), [2 * exact, exact], 1e-6)


def test_the_classical_tableau_gives_its_own_polynomial_on_each_path():
    a = np.diag([0.5, 0.5, 1.0], -1)
    weights = np.array([1, 2, 2, 1]) / 6
    stepper = sbvp.ExplicitSRK(sbvp.Tableau(a, a, weights, weights))
    problem = sbvp.Problem(
        lambda t, y, _: -y, lambda t, y, _: y / 2, sbvp.TwoPoint(lambda a, b, _: a + b - 1)
    )
    paths = sample(TS, 3)
    z = -1 / 64 + np.asarray(paths.dW[..., 0]) / 2
    growth = np.prod(1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24, axis=1)
    close(sbvp.solve_batch(problem, paths, 0.5, stepper=stepper).ys[:, 0], 1 / (1 + growth), 1e-12)


def test_a_tableau_that_is_implicit_is_refused():
    with pytest.raises(ValueError, match="lower triangular"):
        sbvp.Tableau([[1.0]], [[0.0]], [1.0], [1.0])
