"""The problem of `tangent`, and its transpose, with no matrix."""

from typing import NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.code import kernel, long_running
from .._jax.tracing import EitherArray
from .._linear import blocks
from .._linear.blocks import Flags, Vector, Vectors, put
from .._linear.mesh import Slots
from .._runtime.control import bound
from .._shooting.start import Nodes
from .._shooting.tangent import Solved
from .._shooting.tolerance import default_rtol
from .gmres import MOST_BREAKS, Condensed, Goal, norm
from .probe import survey_by_probe, units_of
from .products import (
    Jacobian,
    no_forcing,
    respond,
    respond_transposed,
    search,
    weigh_rows,
)
from .sweep import sweep, tabulate_times

_ACCURACY = 0.1  # of the default tolerance, as a solve aims at
_WORST = 1e3  # times that, where rounding stops GMRES. Beyond it the result is NaN, not wrong.


class ByProducts(NamedTuple):
    """The `LinearSolver` that condenses the problem to its breaks, and gives that to GMRES."""

    J: Jacobian
    pieces: int  # how many breaks there is room for
    active: Flags
    accuracy: float | None = None  # by default, that of a solve

    @classmethod
    def about(cls, solved: Solved, slots: Slots, _: Vectors, __: Nodes, active: Flags) -> Self:
        """Survey the Jacobian at a solution. The kernels are those of the solve."""
        system, paths, ys = solved
        starts = _at_slots(ys, slots)
        everywhere: EitherArray = np.ones((starts.shape[0], *active.shape), bool)
        tables = tabulate_times(system, paths, starts)
        swept = sweep(system, paths, tables, slots, everywhere, starts)
        tables = tables._replace(of_slopes=swept.slopes)
        surveyed = survey_by_probe(*solved, tables, slots, swept.span)
        rtol = np.asarray(default_rtol(ys.dtype), ys.dtype)
        unit = units_of(surveyed.fields, swept.span, rtol)
        rows = weigh_rows(*solved, unit)
        J = Jacobian(*solved, tables, slots, surveyed.breaks, unit, rows)
        return cls(J, bound(surveyed.pieces, MOST_BREAKS), active)

    def solve(self, rhs: Vectors) -> Vectors:
        J = self.J
        forcing = no_forcing(J)._replace(b=_last_row(rhs), by_step=rhs)
        misses = respond(J, self._zero(), forcing).misses
        X = self._accurately(misses, transposed=False)
        return respond(J, X, forcing).x

    def solve_transposed(self, x_bar: Vectors) -> Vectors:
        J = self.J
        X_bar, _ = _pull_through(J, self._zero(), x_bar)
        misses_bar = self._accurately(X_bar, transposed=True)
        return _pull_through(J, misses_bar, x_bar)[1]

    def _accurately(self, rhs: Condensed, transposed: bool) -> Condensed:
        accuracy = np.asarray(self.accuracy or _ACCURACY * default_rtol(rhs.dtype), rhs.dtype)
        unit_rhs, size, goal = _normalised(rhs, accuracy)
        found, _ = search(self.J, unit_rhs, goal, self.active, transposed)
        return _restored(found.x, found.norm, size, goal)

    def _zero(self) -> Condensed:
        return cast(Array, np.zeros((self.pieces, *self.J.unit.shape), self.J.unit.dtype))


@kernel
def _at_slots(ys: Vectors, slots: Slots) -> Vectors:
    return ys[slots.points]


@kernel
def _last_row(rhs: Vectors) -> Vector:
    return rhs[-1]


@long_running
def _pull_through(J: Jacobian, misses_bar: Condensed, x_bar: Vectors) -> tuple[Condensed, Vectors]:
    """Return the cotangents of the unknowns at the breaks, and of the right-hand side."""
    X_bar, forcing_bar = respond_transposed(J, misses_bar, x_bar)
    return X_bar, put(forcing_bar.by_step, len(x_bar) - 1, forcing_bar.b)


@kernel
def _normalised(rhs: Condensed, accuracy: Array) -> tuple[Condensed, Array, Goal]:
    """Scale a right-hand side to about 1, since a tangent's square may leave the range."""
    size = jnp.abs(rhs).max((0, 1))
    rhs = rhs / jnp.where(size > 0, size, 1)[None, None]
    accuracy = jnp.full_like(size, accuracy)
    return rhs, size, Goal(accuracy * norm(rhs), jnp.full_like(size, np.inf), accuracy)


@kernel
def _restored(X: Condensed, residual: Array, size: Array, goal: Goal) -> Condensed:
    return blocks.where(residual <= _WORST * goal.residual, X * size[None, None], np.nan)
