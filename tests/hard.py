"""A family of hard problems that share one compilation, and a solve that leaves out one try."""

import dataclasses
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from helpers import second_order

import jaxsbvp as sbvp
from jaxsbvp._core.newton import Limits
from jaxsbvp._core.strategies.base import AbstractStrategy, Plan, Review
from jaxsbvp._core.strategies.order import strategies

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


@dataclasses.dataclass(frozen=True)
class _Skipped(AbstractStrategy):
    """Every path is given the first try, so this one also takes no step and keeps nothing."""

    def wants(self, record):
        return False

    def plan(self, record):
        return Plan(limits=Limits(max_steps=0))

    def review(self, record, passed):
        return Review(False, keep_progress=False, explains=False)


def leaving_out(place):
    def order(*options):
        return tuple(_Skipped() if i == place else x for i, x in enumerate(strategies(*options)))

    return mock.patch("jaxsbvp._solving.method.strategies", order)


def increments():
    return np.random.default_rng(0).normal(size=(256, 1)) / 16


def solve(case, without=None, max_steps=800):
    args = {
        "which": jnp.array(list(FORCES).index(case.force)),
        "k": float(case.k),
        "ends": np.array(case.ends, float),
        "noise": float(case.noise),
    }
    path = sbvp.BrownianPath(TS, increments())
    with leaving_out(without):
        return sbvp.solve(
            FAMILY,
            path,
            np.array([case.guess, 0.0]),
            args,
            throw=False,
            newton=sbvp.Newton(max_steps=max_steps),
        )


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
