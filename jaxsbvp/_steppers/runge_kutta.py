"""The explicit stochastic Runge-Kutta family of Bastani and Damircheli (arXiv:1301.4774)."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from .._model.levy import Increment
from .base import AbstractStepper, Drift, Noise, combine


@dataclasses.dataclass(frozen=True)
class Tableau:
    """The coefficients of an explicit stochastic Runge-Kutta method with `s` stages.

    Stage `i` is at `Y_i = y + sum_j (a[i][j] h f(Y_j) + b[i][j] g(Y_j) dW)`, at the time
    `t + h sum_j a[i][j]`. The step ends at `y + sum_j (alpha[j] h f(Y_j) + gamma[j] g(Y_j) dW)`.

    Attributes:
        a: Drift coefficients, `(s, s)`, strictly lower triangular.
        b: Diffusion coefficients, likewise.
        alpha: Drift weights, `(s,)`, which sum to 1.
        gamma: Diffusion weights, likewise.
    """

    a: Sequence[Sequence[float]]
    b: Sequence[Sequence[float]]
    alpha: Sequence[float]
    gamma: Sequence[float]

    def __post_init__(self) -> None:
        stages = len(self.alpha)
        # Stored as tuples of floats, so that a tableau can be a static argument.
        for name in ("a", "b"):
            matrix = np.asarray(getattr(self, name), float)
            if matrix.shape != (stages, stages) or np.triu(matrix).any():
                raise ValueError(
                    f"An explicit tableau needs `{name}` strictly lower triangular, of shape "
                    f"({stages}, {stages})."
                )
            object.__setattr__(self, name, tuple(map(tuple, matrix.tolist())))
        for name in ("alpha", "gamma"):
            weights = np.asarray(getattr(self, name), float)
            if weights.shape != (stages,) or not np.isclose(weights.sum(), 1):
                raise ValueError(f"`{name}` must hold {stages} weights that sum to 1.")
            object.__setattr__(self, name, tuple(weights.tolist()))


class ExplicitSRK(AbstractStepper):
    """The explicit stochastic Runge-Kutta method with the given `Tableau`.

    With multiplicative noise it converges to the Stratonovich solution only if
    `gamma @ b @ ones = 1/2`.
    """

    tableau: Tableau = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.tableau, Tableau):
            raise TypeError("ExplicitSRK takes a Tableau(a, b, alpha, gamma).")

    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: PyTree, increment: Increment
    ) -> PyTree:
        tableau = self.tableau
        fs = []
        gs = []

        def advance(a: Sequence[float], b: Sequence[float]) -> PyTree:
            if a == b:  # one product per stage instead of two
                ks = [combine((1, f), (1, g)) for f, g in zip(fs, gs, strict=True)]
                return combine((1, y), *zip(a, ks, strict=False))
            return combine((1, y), *zip(a, fs, strict=False), *zip(b, gs, strict=False))

        for a, b in zip(tableau.a, tableau.b, strict=True):
            time = t + sum(a) * h
            stage = advance(a, b)
            fs.append(combine((h, drift(time, stage))))
            gs.append(noise(time, stage, increment.dW))
        return advance(tableau.alpha, tableau.gamma)


def same_for_both(a: Sequence[Sequence[float]], weights: Sequence[float]) -> Tableau:
    return Tableau(a, a, weights, weights)


class R3(ExplicitSRK):
    """The paper's three-stage method, and the default.

    Order 3 without noise. Strong order 1 if the noise fields commute, and 1/2 otherwise.
    """

    _order: ClassVar[int] = 3

    def __init__(self):
        self.tableau = same_for_both(
            [[0, 0, 0], [1 / 2, 0, 0], [0, 3 / 4, 0]], [2 / 9, 3 / 9, 4 / 9]
        )


class Heun(ExplicitSRK):
    """Heun's two-stage method. Order 2 without noise, and R3's strong orders with it."""

    def __init__(self):
        self.tableau = same_for_both([[0, 0], [1, 0]], [1 / 2, 1 / 2])
