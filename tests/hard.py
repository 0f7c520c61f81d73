"""A family of hard problems that share one compilation, and a solve that leaves out one try."""

import dataclasses
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from helpers import second_order

import jaxsbvp as sbvp
from jaxsbvp._core.strategies.base import AbstractStrategy, Plan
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
    def wants(self, record):
        return False

    def plan(self, record):
        return Plan()


def increments():
    return np.random.default_rng(0).normal(size=(256, 1)) / 16


def solve(case, without=None, max_steps=800):
    def order(*options):
        return tuple(_Skipped() if i == without else x for i, x in enumerate(strategies(*options)))

    args = {
        "which": jnp.array(list(FORCES).index(case.force)),
        "k": float(case.k),
        "ends": np.array(case.ends, float),
        "noise": float(case.noise),
    }
    path = sbvp.BrownianPath(TS, increments())
    with mock.patch("jaxsbvp._solving.method.strategies", order):
        return sbvp.solve(
            FAMILY,
            path,
            np.array([case.guess, 0.0]),
            args,
            throw=False,
            newton=sbvp.Newton(max_steps=max_steps),
        )
