"""The stochastic implicit midpoint rule."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._levy import Increment
from .base import AbstractStepper, Drift, Noise, combine

_MAX_ITERATIONS = 25


class ImplicitMidpoint(AbstractStepper):
    """The implicit midpoint rule, for stiff drift or a drift that is singular at an end.

    It is A-stable and never evaluates the equation at a grid point. It keeps quadratic
    invariants. Order 2 without noise, and R3's strong orders with it.
    """

    def step(
        self, drift: Drift, noise: Noise, t: Array, h: Array, y: PyTree, increment: Increment
    ) -> PyTree:
        start, unravel = ravel_pytree(y)

        def residual(middle: Array) -> Array:
            time, state = t + h / 2, unravel(middle)
            change = combine((h, drift(time, state)), (1, noise(time, state, increment.dW)))
            return middle - start - ravel_pytree(change)[0] / 2

        middle = jax.lax.custom_root(residual, start, _newton, _solve_tangent)
        return unravel(2 * middle - start)


def _newton(residual: Callable[[Array], Array], start: Array) -> Array:
    """The root near `start`, or NaN, which the shooting iteration treats as a rejection."""
    eps = float(jnp.finfo(start.dtype).eps)

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        jacobian, value = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(x)
        # Against the size of each equation's own terms, so that units do not matter. The
        # correction that follows a pass takes the error down to rounding.
        terms = jnp.abs(start) + jnp.sum(jnp.abs(jacobian * x[None]), axis=1)
        error = jnp.max(jnp.where(value == 0, 0, jnp.abs(value) / terms))
        return x - jnp.linalg.solve(jacobian, value), error, count + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > eps**0.7) & (carry[2] < _MAX_ITERATIONS)

    initial = (start, jnp.array(jnp.inf, start.dtype), jnp.array(0))
    root, error, _ = jax.lax.while_loop(unfinished, iterate, initial)
    return jnp.where(error <= eps**0.5, root, jnp.nan)


def _solve_tangent(linear: Callable[[Array], Array], rhs: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(rhs.shape, rhs.dtype)), rhs)
