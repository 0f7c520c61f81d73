"""SRA1, from A. Roessler, SIAM J. Numer. Anal. 48 (2010), 922-952."""

from typing import ClassVar

from jaxtyping import Array, PyTree

from .._model.brownian import Levy
from .._model.levy import Increment
from .base import AbstractStepper, Drift, Noise, combine


class SRA1(AbstractStepper):
    """Strong order 1.5 for additive noise, with two drift evaluations a step.

    It needs a path sampled with `levy="space-time"`. Order 2 without noise.
    """

    levy: ClassVar[Levy] = "space-time"
    additive_only: ClassVar[bool] = True

    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: PyTree, increment: Increment
    ) -> PyTree:
        assert increment.H is not None
        mean = increment.dW / 2 + increment.H  # of W over the step
        first = drift(t, y)
        stage = combine((1, y), (3 * h / 4, first), (3 / 2, noise(t + h, y, mean)))
        return combine(
            (1, y),
            (h / 3, first),
            (2 * h / 3, drift(t + 3 * h / 4, stage)),
            (1, noise(t, y, mean)),
            (1, noise(t + h, y, increment.dW - mean)),
        )
