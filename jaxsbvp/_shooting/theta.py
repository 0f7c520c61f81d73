"""The paper's first approximation, theta."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax.code import kernel
from .._linear import blocks
from .._linear.blocks import Vectors
from .._model.levy import Increment
from .._steppers.runge_kutta import ExplicitSRK, Tableau
from .newton import Limits
from .system import Own, Paths, System

_MAX_ITERATIONS = 12  # theta is only a start, so not worth a long search
_EULER = ExplicitSRK(Tableau([[0]], [[0]], [1], [1]))
_RTOL = 1e-4  # far below the error of those Euler steps


class _ThetaState(NamedTuple):
    start: Float[Array, " d"]
    values: Float[Array, "knots d"]  # at the switching points, before the last correction
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


@kernel
def theta(system: System, paths: Paths, guess: Vectors, limits: Limits) -> Vectors:
    """Return the first approximation of each path, or its guess where there is none."""
    each = jax.vmap(_one_path, (None, -1, -1, -1), -1)
    return limits.inside(each(system, paths.increments.dW, paths.own, guess))


def _one_path(
    system: System, dW: Float[Array, "steps m"], own: Own, guess: Float[Array, "points d"]
) -> Float[Array, "points d"]:
    """Meet the conditions by single Euler steps between their times, and join those by lines.

    Returns `guess` where that system is singular or Newton does not solve it. The steps are
    condensed onto the first state, as in the paper: theta is only a start, and the solver
    falls back on the guess where it is a poor one. That is also why this small, undamped loop is
    not the core's, which would compile a second solver for a few steps.
    """
    ts = system.ts
    knots = jnp.sort(jnp.concatenate([jnp.array([0, len(ts) - 1]), system.condition_points]))
    W = jnp.pad(jnp.cumsum(dW, axis=0), ((1, 0), (0, 0)))
    legs = (ts[knots[:-1]], jnp.diff(ts[knots]), jnp.diff(W[knots], axis=0))

    def euler(y: Array, leg: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, h, w = leg
        return system.equation.step(_EULER, t, h, y, Increment(w), own), y

    def residual(start: Array) -> tuple[Array, tuple[Array, Array]]:
        last, values = jax.lax.scan(euler, start, legs)
        values = jnp.concatenate([values, last[None]])
        misfit = system.equation.boundary(
            values[jnp.searchsorted(knots, system.condition_points)], own
        )
        return misfit, (misfit, values)

    def iterate(old: _ThetaState) -> _ThetaState:
        jacobian, (misfit, values) = jax.jacfwd(residual, has_aux=True)(old.start)
        correction = blocks.solve_dense(jacobian, misfit[:, None])[:, 0]
        size = jnp.max(jnp.abs(values), axis=0) + jnp.abs(guess[0])
        converged = jnp.all(jnp.abs(correction) <= _RTOL * jnp.where(size > 0, size, size.max()))
        return _ThetaState(old.start - correction, values, converged, old.steps + 1)

    def unfinished(state: _ThetaState) -> Array:
        return ~state.converged & (state.steps < _MAX_ITERATIONS)

    initial = _ThetaState(guess[0], guess[knots], jnp.array(False), jnp.array(0))
    end = jax.lax.while_loop(unfinished, iterate, initial)
    lines = jax.vmap(lambda y: jnp.interp(ts, ts[knots], y), 1, 1)(end.values)
    return jnp.where(end.converged & jnp.isfinite(end.values).all(), lines, guess)
