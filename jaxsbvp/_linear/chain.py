"""A linear multi-point problem that is given step by step, with its determinant.

    before[n] x[n] + after[n] x[n + 1] + forcing[n] = 0,     sum_j B[j] x[anchors[j]] + constant = 0

A running sum `s` of the conditions, carried beside `x`, makes that a staircase. Each node then has
an even number of unknowns, so the sign of the determinant does not depend on the number of steps.
With `after = -I` it is that of the matrix of simple shooting.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .staircase import Determinant, solve_staircase


class Chain(NamedTuple):
    """It is solved for several `sides` at once."""

    before: Float[Array, "steps d d"]
    after: Float[Array, "steps d d"]
    forcing: Float[Array, "steps d sides"]
    B: Float[Array, "anchors d d"]
    anchors: Int[Array, " anchors"]
    constant: Float[Array, "d sides"]


def solve_chain(
    chain: Chain, used: Array | None = None
) -> tuple[Float[Array, "points d sides"], Determinant]:
    """Past the first `used` steps, `x` stays as it is, and no condition may read it."""
    steps, d, sides = chain.forcing.shape
    one = jnp.eye(d, dtype=chain.B.dtype)
    zero = 0 * one
    no_constant = jnp.zeros_like(chain.constant)

    def read_at(n: Array | int) -> Array:
        return sum(jnp.where(chain.anchors[j] == n, B, 0) for j, B in enumerate(chain.B))  # pyright: ignore

    def rows(*groups: list[Array]) -> Array:
        return jnp.concatenate([jnp.concatenate(group, axis=1) for group in groups])[..., None]

    def joining(stage: tuple[Array, ...]) -> Array:
        before, after, forcing, n = stage
        return rows(
            [before, zero, after, zero, forcing], [zero, one, read_at(n), -one, no_constant]
        )

    first = rows([read_at(0), -one, no_constant])
    last = rows([zero, one, chain.constant])
    stages = (chain.before, chain.after, chain.forcing, jnp.arange(1, steps + 1))
    u, determinant = solve_staircase(first, joining, stages, last, sides=sides, used=used)
    return u[:, :d], determinant
