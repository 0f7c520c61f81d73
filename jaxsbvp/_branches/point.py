"""A solution on a branch, and lengths and angles among such solutions. All in NumPy.

The swept parameter is one of the flat state's unknowns. Two points may lie on different grids, and
are then compared at the times that they share, where neither has an error of interpolation.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._flatten.model import Plane
from .._model.grid import on_times
from .._prepared.solution import Flat
from .._refine.grid import Grid

States = Float[np.ndarray, "points d"]


class Point(NamedTuple):
    grid: Grid  # without padding
    flat: Flat
    tangent: States  # of any length, in the direction of travel
    # Of the Jacobian, whose last row is such that the tangent solves for 1 there. Where branches
    # cross it changes sign, and at a fold it does not.
    log_determinant: float
    sign: float
    response: States  # to an irregular forcing. Near a crossing, it is along the null vector.
    turns: Float[np.ndarray, " steps"]  # of waves in each step, if the grid is ours to change
    sizes: Float[np.ndarray, " d"]  # of each component, or of what the others feed into it

    @property
    def ts(self) -> np.ndarray:
        return np.asarray(self.grid.ts)

    @property
    def zs(self) -> States:
        return np.asarray(self.flat.zs[0])


@dataclasses.dataclass(frozen=True)
class Metric:
    """The states together count as much as the parameter. Each has a unit of its own."""

    units: Float[np.ndarray, " d"]
    parameter: int  # its place in the flat state

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " d"]:
        shares = np.where(np.arange(len(self.units)) == self.parameter, 1, len(self.units) - 1)
        return 1 / (shares * self.units.astype(float) ** 2)

    def inner(self, a: States, b: States) -> float:
        return float(((a * b) @ self.weights).sum()) / len(a)

    def norm(self, a: States) -> float:
        return self.inner(a, a) ** 0.5

    def cosine(self, a: States, b: States) -> float:
        return self.inner(a, b) / max(self.norm(a) * self.norm(b), np.finfo(float).tiny)

    def cut(self, ts: np.ndarray, direction: States, through: States) -> Plane:
        """Return the cut across that direction, at the time where it is largest.

        The state at one time fixes the whole solution. So this serves as Keller's condition on the
        arclength does, without an integral.
        """
        squares = direction**2 @ self.weights
        n = squares.argmax()
        normal = (direction[n] * self.weights / squares[n] ** 0.5).astype(through.dtype)
        least = (np.finfo(through.dtype).eps ** 0.25 * self.units).astype(through.dtype)
        return Plane(ts[n], normal, normal @ through[n], least)


def at_value(time: Any, like: States, parameter: int, value: float) -> Plane:
    """Return the cut that fixes the parameter."""
    normal = (np.arange(like.shape[1]) == parameter).astype(like.dtype)
    return Plane(like.dtype.type(time), normal, like.dtype.type(value), 0 * normal)


def shared(a: Point, b: Point) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the times that both have, in the grid of each."""
    return np.intersect1d(a.ts, b.ts, assume_unique=True, return_indices=True)[1:]


def chord(a: Point, b: Point) -> States:
    in_a, in_b = shared(a, b)
    return b.zs[in_b] - a.zs[in_a]


def on_grid_of(b: Point, a: Point) -> Point:
    """Move `a` to the grid of `b`.

    Only their difference is interpolated, which is small and smooth.
    """
    in_a, in_b = shared(a, b)
    zs = b.zs + on_times(b.ts, b.ts[in_b], a.zs[in_a] - b.zs[in_b])
    return a._replace(
        grid=b.grid,
        flat=b.flat._replace(zs=zs[None]),
        tangent=on_times(b.ts, a.ts, a.tangent),
        response=on_times(b.ts, a.ts, a.response),
    )
