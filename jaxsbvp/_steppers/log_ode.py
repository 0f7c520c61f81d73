"""The log-ODE method, from F. Castell and J. Gaines, Math. Comput. Simul. 38 (1995), 13-19."""

from typing import ClassVar

from jaxtyping import Array, PyTree

from .._model.brownian import Levy
from .._model.levy import Increment
from .base import AbstractStepper, Drift, Noise, combine, second_order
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
