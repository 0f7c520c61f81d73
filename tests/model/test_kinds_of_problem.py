"""States, conditions and noise of every kind, and random linear problems."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, close, sample

import jaxsbvp as sbvp

TS = sbvp.grid(0, 1, 256)


def test_pytree_state_with_complex_diagonal_ito_noise_and_unknowns():
    def drift(t, y, p):
        return {"prices": p["rates"] * y["prices"], "phase": 1j * y["phase"]}

    def conditions(a, b, p):
        return a["prices"] - 1, b["prices"] - jnp.array([2, 3]), a["phase"] - 1j

    problem = sbvp.Problem(
        drift,
        lambda t, y, p: {"prices": 0.3 * y["prices"], "phase": 0.5j * y["phase"]},
        sbvp.TwoPoint(conditions),
        calculus="ito",
        noise="diagonal",
    )
    path = sbvp.BrownianPath.sample(KEY, TS, 3)  # leaves in sorted order: phase, then prices
    args = {"rates": sbvp.Unknown([0, 0]), "name": "kept", "nothing": None}
    solution = jax.jit(
        lambda: sbvp.solve(problem, path, {"prices": [1, 1], "phase": 1}, args, throw=False)
    )()
    close(solution.args["rates"], np.log([2, 3]) - 0.3 * path.W[-1, 1:] + 0.045, 1e-5)
    close(solution.ys["phase"], 1j * np.exp((1j + 0.125) * TS + 0.5j * path.W[:, 0]), 1e-4)
    assert solution.args["name"] == "kept"


def test_a_tuple_state_with_a_nonlinear_integral_and_a_point():
    # u'' = -q u with unit norm, u(0) = u(1) = 0 and a positive slope: the first eigenfunction.
    boundary = sbvp.Integral(
        lambda t, y, q: y[0] ** 2, lambda norm, ys, q: (norm - 1, ys[0]), [0, 1]
    )
    problem = sbvp.Problem(lambda t, y, q: (y[1], -q * y[0]), None, boundary)
    solution = sbvp.solve(problem, TS, (1.0, 1.0), sbvp.Unknown(8.0))
    close(solution.args, np.pi**2, 1e-5)
    close(np.abs(solution.ys[0]), np.sqrt(2) * np.sin(np.pi * TS), 1e-5)


def test_implicit_midpoint_solves_a_stiff_problem_on_a_coarse_grid():
    problem = sbvp.Problem(
        lambda t, x, k: k * (jnp.cos(t) ** 3 - x**3) - jnp.sin(t),
        None,
        sbvp.TwoPoint(lambda a, b, k: a - 1),
    )

    def solve(k):
        return sbvp.solve(problem, TS, 0.8, k, stepper=sbvp.ImplicitMidpoint()).ys

    ys, slope = jax.jvp(solve, (1e5,), (1e5,))
    close(ys, np.cos(TS), 1e-5)
    close(slope, 0, 1e-5)


def test_periodic_reaction_diffusion_returns_to_its_start():
    d = 12

    def drift(t, u):
        padded = jnp.pad(u, 1)
        return (
            0.1 * (d + 1) ** 2 * (padded[2:] - 2 * u + padded[:-2])
            - u**3
            + 3 * jnp.sin(2 * np.pi * t)
        )

    problem = sbvp.Problem(
        lambda t, u, _: drift(t, u),
        lambda t, u, _: jnp.full(d, 0.3),
        sbvp.Periodic(),
        noise="diagonal",
    )
    paths = sample(TS, 2, d)
    ys = sbvp.solve_batch(problem, paths, jnp.zeros(d), stepper=sbvp.Heun()).ys
    u, h = ys[1, 0], 1 / 256
    for t, dW in zip(TS[:-1], paths.dW[1], strict=True):
        u += h * (drift(t, u) + drift(t + h, u + h * drift(t, u) + 0.3 * dW)) / 2 + 0.3 * dW
    close(u, ys[1, 0], 1e-9)


def _linear_drift(t, y, p):
    return (p["A"] + t * p["A1"]) @ y + p["a"]


def _linear_diffusion(t, y, p):
    return p["B"] @ y + p["b"]


def _dense_heun(p, ts, dW, indices, matrices, target):
    """All the steps and the conditions as one matrix, solved by least squares."""
    d, steps = len(target), len(dW)
    system, rhs = np.zeros((steps + 1, d, steps + 1, d)), np.zeros((steps + 1, d))
    for n, (h, w) in enumerate(zip(np.diff(ts), dW, strict=True)):
        M0, M1 = (
            h * (p["A"] + t * p["A1"]) + np.einsum("imj,m->ij", p["B"], w) for t in ts[n : n + 2]
        )
        system[n, :, n + 1], system[n, :, n] = np.eye(d), -np.eye(d) - (M0 + M1 + M1 @ M0) / 2
        rhs[n] = (np.eye(d) + M1 / 2) @ (h * p["a"] + p["b"] @ w)
    for index, matrix in zip(indices, matrices, strict=True):
        system[-1, :, index] += matrix
    rhs[-1] = target
    ys, _, _, sigma = np.linalg.lstsq(system.reshape(rhs.size, -1), rhs.ravel())
    return ys.reshape(-1, d), sigma[0] / sigma[-1]


# Small blocks, those whose sums a GPU reduces, and those that go to LAPACK.
@pytest.mark.parametrize(
    "d", [3, pytest.param(9, marks=[pytest.mark.both_widths, pytest.mark.slow]), 12]
)
@hypothesis.given(
    seed=st.integers(0, 2**32),
    rate=st.floats(0, 8),
    indices=st.lists(st.integers(0, 32), min_size=3, max_size=3),
)
def test_random_linear_problems_match_a_dense_solve(d, seed, rate, indices):
    rng = np.random.default_rng(seed)
    shapes = {"A": (d, d), "A1": (d, d), "a": (d,), "B": (d, 2, d), "b": (d, 2)}
    p = {name: rng.normal(size=shape) / np.sqrt(d) for name, shape in shapes.items()}
    p["A"] *= rate
    ts = np.cumsum(rng.uniform(0.01, 0.05, 33)) - 0.4
    dW = rng.normal(size=(32, 2)) * np.sqrt(np.diff(ts))[:, None]
    matrices, target = rng.normal(size=(3, d, d)), rng.normal(size=d)
    expected, condition = _dense_heun(p, ts, dW, indices, matrices, target)
    hypothesis.assume(condition < 1e6)
    problem = sbvp.Problem(
        _linear_drift, _linear_diffusion, sbvp.Linear(ts[indices], matrices, target)
    )
    options = {"stepper": sbvp.Heun(), "check": False}
    solution = sbvp.solve(problem, sbvp.BrownianPath(ts, dW), np.zeros(d), p, **options)
    close(solution.ys, expected, 1e-8 * np.abs(expected).max())
