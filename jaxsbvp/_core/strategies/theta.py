"""The paper's first approximation, theta."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._linear import blocks
from ..._model.levy import Increment
from ..._steppers.runge_kutta import ExplicitSRK, Tableau
from ..system import Own, Paths, System

_MAX_ITERATIONS = 12  # theta is only a start, so not worth a long search
_EULER = ExplicitSRK(Tableau([[0]], [[0]], [1], [1]))


@jax.jit
def theta(system: System, paths: Paths, guess: blocks.Vectors) -> blocks.Vectors:
    return jax.vmap(_one_path, (None, -1, -1, -1), -1)(
        system, paths.increments.dW, paths.own, guess
    )


def _one_path(
    system: System, dW: Float[Array, "steps m"], own: Own, guess: Float[Array, "points d"]
) -> Float[Array, "points d"]:
    """Single Euler steps between the switching points that meet the conditions, joined by lines.

    Returns `guess` where that system is singular or Newton does not solve it. The steps are
    condensed onto the first state, as in the paper: theta is only a start, and the solver
    falls back on the guess where it is a poor one.
    """
    ts = system.ts
    knots = jnp.sort(jnp.concatenate([jnp.array([0, len(ts) - 1]), system.anchors]))
    W = jnp.pad(jnp.cumsum(dW, axis=0), ((1, 0), (0, 0)))
    legs = (ts[knots[:-1]], jnp.diff(ts[knots]), jnp.diff(W[knots], axis=0))

    def euler(y: Array, leg: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, h, w = leg
        return system.equation.step(_EULER, t, h, y, Increment(w), own), y

    def residual(start: Array) -> tuple[Array, tuple[Array, Array]]:
        last, values = jax.lax.scan(euler, start, legs)
        values = jnp.concatenate([values, last[None]])
        misfit = system.equation.boundary(values[jnp.searchsorted(knots, system.anchors)], own)
        return misfit, (misfit, values)

    def iterate(carry: Any) -> Any:
        start, _, _, count = carry
        jacobian, (misfit, values) = jax.jacfwd(residual, has_aux=True)(start)
        correction = blocks.solve_dense(jacobian, misfit[:, None])[:, 0]
        size = jnp.max(jnp.abs(values), axis=0) + jnp.abs(guess[0])
        settled = jnp.all(jnp.abs(correction) <= 1e-4 * jnp.where(size > 0, size, size.max()))
        return start - correction, values, settled, count + 1

    initial = (guess[0], guess[knots], jnp.array(False), jnp.array(0))
    _, values, settled, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < _MAX_ITERATIONS), iterate, initial
    )
    lines = jax.vmap(lambda y: jnp.interp(ts, ts[knots], y), 1, 1)(values)
    return jnp.where(settled & jnp.isfinite(values).all(), lines, guess)
