"""The Euler-Maruyama method."""

from typing import ClassVar

from jaxtyping import Array, PyTree

from .._model.levy import Increment
from .base import AbstractStepper, Drift, Noise, combine


class Euler(AbstractStepper):
    """The Euler-Maruyama method, on the Ito form of the equation. Strong order 1/2, weak order 1.

    With `bounds` it is the full truncation scheme of Lord, Koekkoek and van Dijk (Quantitative
    Finance 10, 2010), which converges even where a square-root diffusion reaches zero. It is
    the default for a problem with bounds and noise that depends on the state.
    """

    calculus: ClassVar[str] = "ito"
    _order: ClassVar[int] = 1

    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: PyTree, increment: Increment
    ) -> PyTree:
        return combine((1, y), (h, drift(t, y)), (1, noise(t, y, increment.dW)))
