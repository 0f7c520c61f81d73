"""The log-ODE method, from F. Castell and J. Gaines, Math. Comput. Simul. 38 (1995), 13-19."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._brownian import Levy
from .._levy import Increment
from .base import AbstractStepper, Drift, Noise, combine
from .runge_kutta import R3


class LogODE(AbstractStepper):
    """Strong order 1 for any noise, whether or not its fields commute.

    One R3 step follows the field `f h + g dW + sum_{i<j} A_ij [g_i, g_j]`, with the Lie
    brackets found by autodiff. It needs a path sampled with `levy="full"`.
    """

    levy: ClassVar[Levy] = "full"

    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: PyTree, increment: Increment
    ) -> PyTree:
        def with_brackets(t: Array, y: PyTree, dW: Array) -> PyTree:
            assert increment.A is not None
            return combine((1, noise(t, y, dW)), (1, second_order(noise, t, y, increment.A)))

        field = with_brackets if len(increment.dW) > 1 else noise
        return R3().step(drift, field, t, h, y, increment)


def second_order(noise: Noise, t: Array, y: PyTree, weights: Array) -> PyTree:
    """The sum over `i` and `j` of `weights[i, j]` times the derivative of `g_j` along `g_i`."""

    def along(unit: Array, row: Array) -> PyTree:
        return jax.jvp(lambda y: noise(t, y, row), (y,), (noise(t, y, unit),))[1]

    units = jnp.eye(len(weights), dtype=weights.dtype)
    if len(weights) <= 3:  # unrolled, so that scalar states stay scalars
        return combine(*((1, along(unit, row)) for unit, row in zip(units, weights, strict=True)))
    return jax.tree.map(lambda x: x.sum(0), jax.vmap(along)(units, weights))
