"""The statement of a stochastic boundary value problem."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
from jaxtyping import Array, Inexact, PyTree

from ._arrays import as_float
from ._boundary import AbstractBoundary

Field = Callable[[Any, Any, Any], Any]


class Problem(eqx.Module):
    """The equation `dX = drift dt + diffusion o dW`, with its boundary conditions.

    Attributes:
        drift: `drift(t, y, args)`, with the shape of `y`.
        diffusion: `diffusion(t, y, args)`, with the shape of `y` and a trailing noise axis.
            A scalar state with one noise may return a scalar. `None` for no noise.
        boundary: `TwoPoint`, `MultiPoint`, `Linear`, `Periodic` or `Integral`.
        calculus: `"stratonovich"` or `"ito"`. An Ito equation is solved as the
            Stratonovich equation that has the same initial value solutions.
        noise: `"general"`, or `"diagonal"` if each number in the state has a Brownian
            motion of its own. `diffusion` then returns the shape of `y`.
    """

    drift: Field
    diffusion: Field | None
    boundary: AbstractBoundary
    calculus: Literal["stratonovich", "ito"] = eqx.field(
        default="stratonovich", static=True, kw_only=True
    )
    noise: Literal["general", "diagonal"] = eqx.field(default="general", static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.drift):
            raise TypeError("`drift` must be a function of (t, y, args).")
        if not (self.diffusion is None or callable(self.diffusion)):
            raise TypeError(
                "`diffusion` must be None or a function of (t, y, args). For a constant g, "
                "write lambda t, y, args: g."
            )
        if not isinstance(self.boundary, AbstractBoundary):
            raise TypeError(
                "`boundary` must be TwoPoint(fn), MultiPoint(...), Linear(...), Periodic() or "
                f"Integral(...), but got {self.boundary!r}."
            )
        if self.calculus not in ("stratonovich", "ito"):
            raise ValueError(f'`calculus` is "stratonovich" or "ito", not {self.calculus!r}.')
        if self.noise not in ("general", "diagonal"):
            raise ValueError(f'`noise` is "general" or "diagonal", not {self.noise!r}.')


class Unknown(eqx.Module):
    """A leaf of `args` that is solved for, against one more condition per number.

    Callbacks see its value, and so does `solution.args`.
    """

    guess: Inexact[Array, "..."]

    def __init__(self, guess: Any):
        self.guess = as_float(guess)


def is_unknown(node: PyTree) -> bool:
    return isinstance(node, Unknown)
