"""The table of strong orders in docs/steppers.md, measured against a much finer path."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SIGMAS, close, largest, run, sample

import jaxsbvp as sbvp
from jaxsbvp import examples
from jaxsbvp._model.levy import Increment

FINE = 2**14
GRIDS = (32, 256)


def _drift(t, y):
    return jnp.array([2 * jnp.sin(y[1]), jnp.cos(2 * y[0]) - t])


DIFFUSIONS = {
    "none": lambda t, y: jnp.zeros((2, 2)),
    "additive": lambda t, y: jnp.array([[1, t], [0.5, 1]]),
    "commutative": lambda t, y: jnp.diag(jnp.array([jnp.cos(y[0]), 1 + jnp.sin(y[1]) / 2])),
    "general": lambda t, y: jnp.array([[jnp.cos(y[1]), 0.5], [0, jnp.sin(y[0])]]),
}
ORDERS = {
    sbvp.R3: {"none": 3, "additive": 1, "commutative": 1, "general": 0.5},
    sbvp.Heun: {"none": 2, "additive": 1, "commutative": 1, "general": 0.5},
    sbvp.ImplicitMidpoint: {"none": 2, "additive": 1, "commutative": 1, "general": 0.5},
    sbvp.Dopri5: {"additive": 1, "commutative": 1, "general": 0.5},
    functools.partial(sbvp.Gauss, 2): {"commutative": 1, "general": 0.5},
    sbvp.Euler: {"none": 1, "additive": 1},
    sbvp.SRA1: {"none": 2, "additive": 1.5},
    sbvp.LogODE: {"none": 3, "additive": 1, "commutative": 1, "general": 1},
}


def _noise(kind):
    return lambda t, y, w: DIFFUSIONS[kind](t, y) @ w


def _integrate(step, paths):
    """The states at 32 common times, from a fixed start."""

    def one_path(dW, H, A):
        def advance(y, x):
            y = step(x[0], x[1], y, Increment(*x[2:]))
            return y, y

        ys = jax.lax.scan(
            advance, jnp.array([0.5, 1.0]), (paths.ts[:-1], jnp.diff(paths.ts), dW, H, A)
        )[1]
        return ys[len(ys) // 32 - 1 :: len(ys) // 32]

    return jax.jit(jax.vmap(one_path))(paths.dW, paths.H, paths.A)


@functools.cache
def _polygons():
    """Piecewise linear paths. Their areas on coarser grids owe nothing to the area sampler."""
    paths = sample(sbvp.grid(0, 1, FINE), 200, 2)
    return sbvp.BrownianPath(paths.ts, paths.dW, 0 * paths.dW, jnp.zeros((200, FINE, 2, 2)))


@functools.cache
def _coarse(steps):
    return _polygons().coarsen(FINE // steps)


@functools.cache
def _reference(kind):
    def classical_runge_kutta(t, h, y, increment):
        def k(t, y):
            return h * _drift(t, y) + _noise(kind)(t, y, increment.dW)

        a = k(t, y)
        b = k(t + h / 2, y + a / 2)
        c = k(t + h / 2, y + b / 2)
        return y + (a + 2 * b + 2 * c + k(t + h, y + c)) / 6

    return _integrate(classical_runge_kutta, _polygons())


def slope(coarse, fine):
    """The order between the two grids, and its standard error."""
    ratio = np.log(GRIDS[1] / GRIDS[0])
    shares = coarse / coarse.mean() - fine / fine.mean()
    return np.log(coarse.mean() / fine.mean()) / ratio, shares.std() / np.sqrt(len(fine)) / ratio


@pytest.mark.parametrize(("stepper", "kind"), [(s, kind) for s in ORDERS for kind in ORDERS[s]])
def test_strong_order(stepper, kind):
    step = functools.partial(stepper().step, _drift, _noise(kind))
    order, stderr = slope(
        *(largest(_integrate(step, _coarse(n)) - _reference(kind)) for n in GRIDS)
    )
    # The next term of the error, half an order higher, bends the slope by up to a tenth.
    assert abs(order - ORDERS[stepper][kind]) < 0.1 + SIGMAS * stderr < 0.3


@pytest.mark.slow
def test_log_ode_reaches_order_1_on_problem_3_where_r3_has_a_half():
    example = examples.problem3()
    fine = example.sample(KEY, FINE, 500)
    true = example.exact(fine)[:, :: FINE // 32]
    fine = sbvp.BrownianPath(fine.ts, fine.dW, A=jnp.zeros((500, FINE, 2, 2)))

    def orders(stepper):
        ys = [
            run(example, fine.coarsen(FINE // n), stepper=stepper, check=False).ys[:, :: n // 32]
            for n in GRIDS
        ]
        # Relative to each path's size, since the solution's lognormal tail would swamp a mean.
        return [slope(*(largest((y - true)[..., i]) / largest(true) for y in ys)) for i in range(2)]

    assert all(order >= 0.9 for order, _ in orders(sbvp.LogODE()))
    order, stderr = orders(sbvp.R3())[0]
    assert abs(order - 0.5) < SIGMAS * stderr


@pytest.mark.slow
@pytest.mark.parametrize("example", [examples.problem1(), examples.problem2(1.5, 0.7)])
def test_sra1_is_exact_on_problems_1_and_2(example):
    fine = example.sample(KEY, FINE, 8)
    # The polygon's own integrals, by the trapezoid rule, are the independent reference.
    paths = sbvp.BrownianPath(fine.ts, fine.dW, 0 * fine.dW).coarsen(FINE // 16)
    close(run(example, paths, stepper=sbvp.SRA1()).ys, example.exact(fine)[:, :: FINE // 16], 1e-13)
