"""The interface of a stepper."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._brownian import Levy
from .._levy import Increment

Drift = Callable[[Array, PyTree], PyTree]
Noise = Callable[[Array, PyTree, Array], PyTree]


class AbstractStepper(eqx.Module):
    """A one-step method for `dy = f dt + g o dW`, as a pure function.

    Attributes:
        levy: The areas that the method needs, as in `BrownianPath.sample`.
        additive_only: Whether the diffusion must be independent of the state.
    """

    levy: ClassVar[Levy] = None
    additive_only: ClassVar[bool] = False

    @abc.abstractmethod
    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: PyTree, increment: Increment
    ) -> PyTree:
        """Advance `y` from `t` to `t + h`.

        Args:
            drift: `drift(t, y)` is `f`.
            noise: `noise(t, y, w)` is the product of `g` with the vector `w`.
            t: The start of the step.
            h: Its length.
            y: The state, as a PyTree of real arrays: combine states with `jax.tree.map`.
            increment: `increment.dW`, `.H` and `.A` for this step.
        """


def combine(*terms: tuple[Any, PyTree]) -> PyTree:
    """The sum of `weight * tree` over the terms, leaving out constant zero weights."""
    terms = tuple((w, x) for w, x in terms if not (isinstance(w, int | float) and w == 0))

    def total(*leaves: Array) -> Any:
        first, *rest = (w * x for (w, _), x in zip(terms, leaves, strict=True))
        return sum(rest, first)

    return jax.tree.map(total, *(x for _, x in terms))
