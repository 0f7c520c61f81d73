"""A sine and cosine that vectorise. In float64, XLA calls the C library for each number."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

# pi / 2 in three parts. The first two are short, so their products with an integer are exact.
_HIGH = math.ldexp(round(math.ldexp(math.pi / 2, 29)), -29)
_PARTS = (_HIGH, math.pi / 2 - _HIGH, math.cos(math.pi / 2))


def _series(square: Array, first: int) -> Array:
    """Taylor's, from the power `first` and divided by it, to rounding within a quarter turn."""
    powers = range(first + 14, first - 1, -2)
    highest, *rest = ((-1) ** (n // 2) / math.factorial(n) for n in powers)
    total = jnp.full_like(square, highest)
    for coefficient in rest:
        total = total * square + coefficient
    return total


@jax.custom_jvp
def sine_and_cosine(x: Array) -> tuple[Array, Array]:
    """Within a unit or two of rounding up to 1e7, and beyond it within the rounding of `x`."""
    turns, rest = jnp.round(x * (2 / math.pi)), x
    for part in _PARTS:
        rest = rest - turns * part
    rest = jax.lax.optimization_barrier(jnp.clip(rest, -1, 1))
    square, quadrant = rest * rest, turns - 4 * jnp.floor(turns / 4)
    sine, cosine = rest + rest * square * _series(square, 3), 1 + square * _series(square, 2)
    odd = (quadrant == 1) | (quadrant == 3)
    sine, cosine = jnp.where(odd, cosine, sine), jnp.where(odd, -sine, cosine)
    sign = jnp.where(quadrant >= 2, -1.0, 1.0)
    return jax.lax.optimization_barrier((sign * sine, sign * cosine))


@sine_and_cosine.defjvp
def _(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sine, cosine = sine_and_cosine(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])
