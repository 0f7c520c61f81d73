"""A family of hard problems that share one compilation, and a solve that leaves out one try."""

from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from helpers import second_order

import jaxsbvp as sbvp
from jaxsbvp._shooting.newton import Limits
from jaxsbvp._shooting.strategies import Strategy, in_order, strategies

FORCES = {
    "troesch": lambda t, x, v, k: k / 5 * jnp.sinh(k / 5 * x),
    "well": lambda t, x, v, k: 4 * k * (x**3 - x),
    "burgers": lambda t, x, v, k: k * x * v,
    "lagerstrom": lambda t, x, v, k: k * x * (1 - v),
    "spring": lambda t, x, v, k: jnp.cos(5 * t) - k * x**3,
    "pendulum": lambda t, x, v, k: -2 * k * jnp.sin(x),
    "corner": lambda t, x, v, k: k / 3 * (1 - v**2),
    "carrier": lambda t, x, v, k: 2 * k * (1 - x * x - 8 * t * (1 - t) * x),
    "reactor": lambda t, x, v, k: k * (v + 2 * x**2),
    "heat": lambda t, x, v, k: k * jnp.exp(x),
    "pole": lambda t, x, v, k: k / 10 / x,
    "mixture": lambda t, x, v, k: k * jnp.log(x / (1 - x)),
}
FAMILY = second_order(
    lambda t, x, v, p: jax.lax.switch(p["which"], list(FORCES.values()), t, x, v, p["k"]),
    lambda p: p["noise"],
)
TS = np.linspace(0, 1, 257)


class Hard(NamedTuple):
    force: str
    k: float
    ends: tuple
    guess: float
    noise: float = 0.0


def leaving_out(place):
    # Every path is given the first try, so it is put out of action instead.
    idle = Strategy(limits=Limits(max_steps=0), answers=False, explains=False)

    def order(*options):
        rows = list(strategies(*options))
        if place is not None:
            rows[place : place + 1] = [] if place else [idle]
        return in_order(*rows)

    return mock.patch("jaxsbvp._prepared.method.strategies", order)


def increments():
    return np.random.default_rng(0).normal(size=(256, 1)) / 16


def inputs(case):
    args = {
        "which": jnp.array(list(FORCES).index(case.force)),
        "k": float(case.k),
        "ends": np.array(case.ends, float),
        "noise": float(case.noise),
    }
    return np.array([case.guess, 0.0]), args


def solve_for(guess, args, max_steps=800):
    path = sbvp.BrownianPath(TS, increments())
    newton = sbvp.Newton(max_steps=max_steps)
    # These are about the discrete equations, on a grid that may be too coarse for the real ones.
    return sbvp.solve(FAMILY, path, guess, args, throw=False, check=False, newton=newton)


def solve(case, without=None, max_steps=800):
    with leaving_out(without):
        return solve_for(*inputs(case), max_steps)


def misfit(case, ys):
    """By how much the states miss the ends and Ralston's steps, as a share of their size."""
    ys = np.asarray(ys).T
    h = TS[1]

    def change(t, y):
        force = FORCES[case.force](t, y[0], y[1], case.k)
        return np.array([h * y[1], h * force + case.noise * increments()[:, 0]])

    t, y = TS[:-1], ys[:, :-1]
    k1 = change(t, y)
    k2 = change(t + h / 2, y + k1 / 2)
    k3 = change(t + 3 * h / 4, y + 3 * k2 / 4)
    gaps = np.abs(y + (2 * k1 + 3 * k2 + 4 * k3) / 9 - ys[:, 1:]).max()
    return max(gaps, np.abs(ys[0, [0, -1]] - case.ends).max()) / np.abs(ys).max()
