"""A surface to second order about a point, from differences. All in NumPy.

A value costs milliseconds, and compiling its derivatives costs many seconds. So for the few
parameters of most models, differences are far quicker. They are taken along a *basis* of directions
that are one standard error long and uncorrelated. In that basis the curvature is the identity,
whatever the units of the parameters, and the length of the gradient is the distance to the maximum
in standard errors: the Newton decrement.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..coordinates import Matrix, Vector

Evaluate = Callable[[list[Vector]], np.ndarray]  # at several points, which may share the cores

_FASTEST_GROWTH = 10.0  # of the basis in a step, where the surface is flat
_SHRINKING = 0.03  # of a direction that leads to where there is no value
_MOST_TRIES = 8  # which together shrink it by twelve digits


class Quadratic(NamedTuple):
    """A surface about a point, in the coordinates `c` of `point + basis @ c`."""

    point: Vector
    value: float
    basis: Matrix
    gradient: Vector
    curvature: Matrix  # minus the Hessian
    spacing: float = 0.0  # of the differences that it came from

    @classmethod
    def assumed(cls, point: Vector, value: float, basis: Matrix) -> "Quadratic":
        """Return the surface that has its maximum there, with that basis."""
        return cls(point, value, basis, np.zeros(basis.shape[1]), np.eye(basis.shape[1]))

    def place(self, u: Vector) -> Vector:
        """Return the coordinates `c` of a point."""
        return np.linalg.lstsq(self.basis, u - self.point)[0]

    def at(self, u: Vector) -> float:
        c = self.place(u)
        return float(self.value + self.gradient @ c - c @ self.curvature @ c / 2)

    def slope(self, u: Vector) -> Vector:
        return np.linalg.lstsq(self.basis.T, self.gradient - self.curvature @ self.place(u))[0]

    def around(self, reach: float) -> list[Vector]:
        """Return the points that far ahead along each direction, and then those behind."""
        return [self.point + sign * reach * x for sign in (1, -1) for x in self.basis.T]

    @np.errstate(all="ignore")
    def falls(self, values: Evaluate, reach: float) -> np.ndarray:
        """Return how much lower the surface is at those points, in two rows."""
        return self.value - values(self.around(reach)).reshape(2, -1)

    def whitened(self) -> "Quadratic":
        """Return it in a basis that makes the curvature diagonal, and nearer to 1 or -1."""
        values, vectors = np.linalg.eigh(self.curvature)
        change = vectors / np.sqrt(np.maximum(np.abs(values), _FASTEST_GROWTH**-2))
        curvature = change.T @ self.curvature @ change
        return self._replace(
            basis=self.basis @ change, gradient=self.gradient @ change, curvature=curvature
        )

    def resolved(self, measure: Callable[["Quadratic"], "Quadratic"]) -> "Quadratic | None":
        """Shrink the basis until what is measured is finite and local, or else return `None`."""
        here = self
        for _ in range(_MOST_TRIES):
            local = measure(here)
            if not np.isfinite(local.curvature).all():
                broken = ~np.isfinite(np.diag(local.curvature))
                here = here._replace(
                    basis=here.basis * np.where(broken | ~broken.any(), _SHRINKING, 1)
                )
            elif np.abs(local.curvature).max() * local.spacing**2 < 1 + 1e-3 * abs(self.value):
                return local
            else:
                here = local.whitened()
        return None


@np.errstate(all="ignore")
def by_differences(
    values: Evaluate, here: Quadratic, spacing: float, mixed: bool | None
) -> Quadratic:
    """Measure by central differences of the value.

    The mixed ones are central too if `mixed` is true, one-sided at half the cost if it is false,
    and taken for zero if it is `None`.
    """
    falls = here.falls(values, spacing)
    curvature = np.diag(falls.sum(0))
    if mixed is not None and np.isfinite(curvature).all():
        i, j = np.triu_indices(len(curvature), 1)
        moves = spacing * (here.basis.T[i] + here.basis.T[j])
        sides = zip((1, -1)[: 1 + mixed], falls, strict=False)
        each = [here.value - values(list(here.point + s * moves)) - x[i] - x[j] for s, x in sides]
        curvature[i, j] = curvature[j, i] = np.mean(each, axis=0)
    gradient = (falls[1] - falls[0]) / (2 * spacing)
    return here._replace(gradient=gradient, curvature=curvature / spacing**2, spacing=spacing)


def by_gradients(gradients: Evaluate, here: Quadratic, spacing: float) -> Quadratic:
    """Measure by one-sided differences of the gradient."""
    slopes = gradients([here.point, *(here.point + spacing * here.basis.T)]) @ here.basis
    bend = (slopes[0] - slopes[1:]) / spacing
    return here._replace(gradient=slopes[0], curvature=(bend + bend.T) / 2, spacing=spacing)
