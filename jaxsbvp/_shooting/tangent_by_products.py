"""The problem of `tangent`, and its transpose, with no matrix: by GMRES, or by one pass."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.code import long_running
from .._jax.fusion import fused
from .._jax.types import EitherArray
from .._linear import blocks
from .._linear.blocks import Flags, Vector, Vectors, put
from .._linear.krylov import MOST_BREAKS, Condensed, Goal, norm
from .._linear.mesh import Slots
from .._runtime.driver import Driver
from .fields import Fields, survey_by_probe
from .large_sweep import sweep
from .passes import backward, forward
from .products import (
    Jacobian,
    no_forcing,
    pulling,
    pushing,
    respond,
    respond_transposed,
    search,
    weigh_rows,
)
from .tables import Tables, tabulate_times
from .tangent import Solved
from .tolerance import default_rtol

_ACCURACY = 0.1  # of the default tolerance, as a solve aims at
_WORST = 1e3  # times that, where rounding stops GMRES. Beyond it the result is NaN, not wrong.


class ByMarching(NamedTuple):
    """The `LinearSolver` of an initial value problem, whose condition is `x[0] + beta = 0`."""

    solved: Solved

    def solve(self, driver: Driver, rhs: Vectors) -> Vectors:
        return driver.call(_march, self.solved, rhs)

    def solve_transposed(self, driver: Driver, x_bar: Vectors) -> Vectors:
        return driver.call(_march_back, self.solved, x_bar)


@fused
def _march(solved: Solved, rhs: Vectors) -> Vectors:
    passed = forward(solved.system, pushing(*solved, Tables(), rhs), -rhs[-1], None, keep=True)
    return cast(Array, passed.by_point)


@fused
def _march_back(solved: Solved, x_bar: Vectors) -> Vectors:
    passed = backward(solved.system, pulling(*solved, Tables()), x_bar[0], None, x_bar)
    return put(passed.by_point, len(x_bar) - 1, -passed.vector)


class ByProducts(NamedTuple):
    """The `LinearSolver` that condenses the problem to its breaks, and gives that to GMRES."""

    J: Jacobian
    pieces: int  # how many breaks there is room for
    active: Flags
    accuracy: float | None = None  # by default, that of a solve

    @classmethod
    def about(cls, driver: Driver, solved: Solved, slots: Slots, active: Flags) -> "ByProducts":
        """Survey the Jacobian at a solution. The kernels are those of the solve."""
        system, paths, ys = solved
        starts = driver.call(_at_slots, ys, slots)
        everywhere: EitherArray = np.ones((starts.shape[0], *active.shape), bool)
        tables = driver.call(tabulate_times, system, paths, starts)
        swept = driver.call(sweep, system, paths, tables, slots, everywhere, starts)
        tables = tables._replace(of_slopes=swept.slopes)
        surveyed = survey_by_probe(driver, *solved, tables, slots, swept.span)
        rtol = np.asarray(default_rtol(ys.dtype), ys.dtype)
        unit = driver.call(Fields.units, surveyed.fields, swept.span, rtol)
        rows = driver.call(weigh_rows, *solved, unit)
        J = Jacobian(*solved, tables, slots, surveyed.breaks, unit, rows)
        return cls(J, driver.bound(surveyed.pieces, MOST_BREAKS), active)

    def solve(self, driver: Driver, rhs: Vectors) -> Vectors:
        J = self.J
        forcing = no_forcing(J)._replace(b=driver.call(_last_row, rhs), by_step=rhs)
        misses = driver.call(respond, J, self._zero(), forcing).misses
        X = self._accurately(driver, misses, transposed=False)
        return driver.call(respond, J, X, forcing).x

    def solve_transposed(self, driver: Driver, x_bar: Vectors) -> Vectors:
        J = self.J
        X_bar, _ = driver.call(_pull_through, J, self._zero(), x_bar)
        misses_bar = self._accurately(driver, X_bar, transposed=True)
        return driver.call(_pull_through, J, misses_bar, x_bar)[1]

    def _accurately(self, driver: Driver, rhs: Condensed, transposed: bool) -> Condensed:
        accuracy = np.asarray(self.accuracy or _ACCURACY * default_rtol(rhs.dtype), rhs.dtype)
        unit_rhs, size, goal = driver.call(_normalised, rhs, accuracy)
        found, _ = search(driver, self.J, unit_rhs, goal, self.active, transposed)
        return driver.call(_restored, found.x, found.norm, size, goal)

    def _zero(self) -> Condensed:
        return cast(Array, np.zeros((self.pieces, *self.J.unit.shape), self.J.unit.dtype))


def _at_slots(ys: Vectors, slots: Slots) -> Vectors:
    return ys[slots.points]


def _last_row(rhs: Vectors) -> Vector:
    return rhs[-1]


@long_running
def _pull_through(J: Jacobian, misses_bar: Condensed, x_bar: Vectors) -> tuple[Condensed, Vectors]:
    """Return the cotangents of the unknowns at the breaks, and of the right-hand side."""
    X_bar, forcing_bar = respond_transposed(J, misses_bar, x_bar)
    return X_bar, put(forcing_bar.by_step, len(x_bar) - 1, forcing_bar.b)


def _normalised(rhs: Condensed, accuracy: Array) -> tuple[Condensed, Array, Goal]:
    """Scale a right-hand side to about 1, since a tangent's square may leave the range."""
    size = jnp.abs(rhs).max((0, 1))
    rhs = rhs / jnp.where(size > 0, size, 1)[None, None]
    accuracy = jnp.full_like(size, accuracy)
    return rhs, size, Goal(accuracy * norm(rhs), jnp.full_like(size, np.inf), accuracy)


def _restored(X: Condensed, residual: Array, size: Array, goal: Goal) -> Condensed:
    return blocks.where(residual <= _WORST * goal.residual, X * size[None, None], np.nan)
