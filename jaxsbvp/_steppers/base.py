"""The interface of a stepper."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._model.brownian import Levy
from .._model.levy import Increment

Drift = Callable[[Array, PyTree], PyTree]
Noise = Callable[[Array, PyTree, Array], PyTree]


class AbstractStepper(eqx.Module):
    """A one-step method for `dy = f dt + g o dW`, as a pure function.

    Attributes:
        levy: The areas that the method needs, as in `BrownianPath.sample`.
        additive_only: Whether the diffusion must be independent of the state.
        calculus: `"stratonovich"` or `"ito"`: the form of the equation that `step` is given.
    """

    levy: ClassVar[Levy] = None
    additive_only: ClassVar[bool] = False
    calculus: ClassVar[str] = "stratonovich"
    _order: ClassVar[int] = 2  # without noise. It steers refinement and advice, but judges nothing.
    # The share of a step's noise that a stiff mode keeps by design, and that is thus no error.
    _noise_memory: ClassVar[float] = 0.0
    _takes_milstein_term: ClassVar[bool] = False  # as a part of the drift: see `Model.step`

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


def combine(*terms: tuple[ArrayLike, PyTree]) -> PyTree:
    """Return the sum of `weight * tree` over the terms, leaving out constant zero weights."""
    terms = tuple((w, x) for w, x in terms if not (isinstance(w, int | float) and w == 0))

    def total(*leaves: Array) -> ArrayLike:
        first, *rest = (w * x for (w, _), x in zip(terms, leaves, strict=True))
        return sum(rest, first)

    return jax.tree.map(total, *(x for _, x in terms))


def at_midpoint(noise: Noise) -> Noise:
    """Return the noise that is read halfway along its own move, as Stratonovich's calculus does."""
    return lambda t, y, dW: noise(t, combine((1, y), (1 / 2, noise(t, y, dW))), dW)


def second_order(noise: Noise, t: Array, y: PyTree, weights: Array) -> PyTree:
    """Sum, over `i` and `j`, `weights[i, j]` times the derivative of `g_j` along `g_i`."""

    def along(unit: Array, row: Array) -> PyTree:
        return jax.jvp(lambda y: noise(t, y, row), (y,), (noise(t, y, unit),))[1]

    units = jnp.eye(len(weights), dtype=weights.dtype)
    if len(weights) <= 3:  # unrolled, so that scalar states stay scalars
        return combine(*((1, along(unit, row)) for unit, row in zip(units, weights, strict=True)))
    return jax.tree.map(lambda x: x.sum(0), jax.vmap(along)(units, weights))
