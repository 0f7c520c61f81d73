"""A fold as a problem, wherever a problem goes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BRATU, BRATU_FOLD, KEY, SIGMAS, assert_mean, close, sample, with_force
from scipy import special

import jaxsbvp as sbvp
from jaxsbvp import Sweep, Unknown

TS = sbvp.grid(0, 1, 64)


def noisy(size):
    """Its fold is at `c = 2 tan(Z / 2)`, with `Z = 1 + size W(1)`."""
    ends = sbvp.TwoPoint(lambda a, b, c: b - a - c)
    return sbvp.at_fold(
        sbvp.Problem(lambda t, x, c: 1 + x * x, lambda t, x, c: size * (1 + x * x), ends)
    )


def test_each_path_has_its_own_fold():
    paths = sample(TS, 32)
    folds = sbvp.solve_batch(noisy(0.2), paths, 0.0, Unknown(1.0))
    assert folds.ys.shape == (32, 65)
    close(folds.args, 2 * np.tan((1 + 0.2 * paths.W[:, -1, 0]) / 2), 1e-4)
    close(folds.ys[:, -1], folds.args / 2, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("widths", ["cpu", pytest.param("gpu", marks=pytest.mark.gpu_widths)])
def test_the_gradient_of_a_fold_under_jit(widths):
    paths = sample(TS, 8)
    W = paths.W[:, -1, 0]
    slope = jax.jit(
        jax.grad(lambda s: sbvp.solve_batch(noisy(s), paths, 0.0, Unknown(1.0)).args.sum())
    )
    close(slope(0.2), np.sum(W / np.cos((1 + 0.2 * W) / 2) ** 2), 1e-3)


@pytest.mark.slow
def test_its_law_by_simulate_and_expectation_and_a_fit_to_it():
    nodes, weights = special.roots_hermitenorm(12)
    mean = weights @ (2 * np.tan((1 + 0.2 * nodes) / 2)) / weights.sum()
    inputs = (KEY, TS, 0.0, Unknown(1.0))
    values = sbvp.simulate(noisy(0.2), *inputs, num_paths=500, observe=lambda s: s.args, keep=True)
    assert_mean(values.values, mean)
    estimate = sbvp.expectation(noisy(0.2), *inputs, observe=lambda s: s.args, tol=1e-3)
    assert estimate.success
    close(estimate.mean, mean, SIGMAS * 1e-3)

    def loss(folds):
        return (100 * (jnp.arctan(folds.args / 2).std() - 0.15)) ** 2

    fit = sbvp.calibrate(noisy, 0.2, loss, *inputs[:3], args=Unknown(1.0), num_paths=200)
    close(fit.params, 0.3, SIGMAS * 0.3 / np.sqrt(2 * 200))


@pytest.mark.slow
def test_bratus_fold_from_ordinary_guesses():
    for value in (0.1, 3.0, 10.0):
        fold = sbvp.solve(sbvp.at_fold(BRATU), (0, 1), np.zeros(2), Unknown(value), tol=1e-8)
        close([fold.args, fold.evaluate(0.0)[1]], [BRATU_FOLD, 4], 1e-8)


@pytest.mark.slow
def test_a_curve_of_folds():
    problem = with_force(lambda t, u, v, a: -a["p"] * jnp.exp(a["q"] * u))
    args = {"p": Unknown(3.0), "q": Sweep(1, 3)}
    curve = sbvp.follow(sbvp.at_fold(problem), (0, 1), np.zeros(2), args, tol=1e-8)
    assert curve.end == "range" and not curve.branch_points
    close([x.args["p"] for x in curve] * curve.values, BRATU_FOLD, 1e-7)


@pytest.mark.slow
def test_among_several_unknowns_the_parameter_is_named_or_comes_from_the_branch():
    """Bratu's problem, with its first slope as a further unknown."""
    ends = sbvp.TwoPoint(lambda a, b, own: (a[0], b[0], a[1] - own["a"]))
    problem = with_force(lambda t, u, v, own: -own["p"] * jnp.exp(u), ends)
    branch = sbvp.follow(problem, TS, np.zeros(2), {"a": Unknown(0.0), "p": Sweep(1, 4)})
    args = {"a": Unknown(0.0), "p": Unknown(1.0)}
    with pytest.raises(ValueError, match="several Unknowns"):
        sbvp.solve(sbvp.at_fold(problem), TS, np.zeros(2), args)
    for folded, guess in (
        (sbvp.at_fold(problem), branch.folds[0]),
        (sbvp.at_fold(problem, lambda args: args["p"]), np.zeros(2)),
    ):
        found = sbvp.solve(folded, TS, guess, args).args
        close([found["a"], found["p"]], [4, BRATU_FOLD], 1e-4)


def test_a_missing_unknown_is_named():
    with pytest.raises(ValueError, match=r"write Unknown\(guess\)"):
        sbvp.solve(sbvp.at_fold(BRATU), TS, np.zeros(2), 3.0)
