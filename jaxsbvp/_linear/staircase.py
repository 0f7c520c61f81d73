"""Block bidiagonal systems with separated end conditions, and their determinants.

The unknowns are `u[0]` to `u[J]`, of n numbers each. Some rows hold `u[0]` alone, n rows join each
pair of neighbours, and the rest hold `u[J]` alone. Each row ends in its constant term, and sums to
zero. The matrix is banded, so partial pivoting is stable. All loops are scans, so that the
solution and the determinant can be differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import blocks
from .blocks import Lanes

Rows = Float[Array, "rows columns lanes"]


class Determinant(NamedTuple):
    log: Lanes  # of its size
    sign: Lanes


def solve_staircase(
    first: Rows, joining: Callable[[Any], Rows], stages: Any, last: Rows
) -> tuple[Float[Array, "nodes n lanes"], Determinant]:
    """`joining(stages[j])` gives the rows in `u[j]` and `u[j + 1]`."""
    n, zero = first.shape[1] - 1, jnp.zeros_like(first[0, 0])

    def widened(rows: Rows) -> Rows:
        return jnp.concatenate([rows[:, :n], jnp.zeros_like(rows[:, :n]), rows[:, n:]], axis=1)

    # The last rows are one more stage, filled up with zeros, so that the loop is compiled once.
    closing = widened(jnp.concatenate([last, jnp.zeros_like(first)]))
    stages = jax.tree.map(lambda x: jnp.concatenate([x, x[-1:]]), stages)
    is_last = np.arange(len(jax.tree.leaves(stages)[0]))[::-1] == 0

    @jax.checkpoint
    def advance(carry: tuple[Rows, Determinant], inputs: Any) -> Any:
        (carried, determinant), (stage, is_last) = carry, inputs
        rows = jnp.concatenate([widened(carried), jnp.where(is_last, closing, joining(stage))])
        rows, determinant = _eliminate(rows, n, determinant)
        return (rows[n:, n:], determinant), rows[:n, n:]

    def retreat(u: Array, rows: Rows) -> tuple[Array, Array]:
        u = -(blocks.matvec(rows[:, :n], u) + rows[:, n])
        return u, u

    initial = (first, Determinant(zero, zero + 1))
    (_, determinant), kept = lax.scan(advance, initial, (stages, is_last))
    return lax.scan(retreat, jnp.zeros_like(first[0, :n]), kept, reverse=True)[1], determinant


def _eliminate(m: Rows, n: int, determinant: Determinant) -> tuple[Rows, Determinant]:
    """Make the first n columns those of the identity, by Gauss-Jordan."""
    numbers = lax.broadcasted_iota(np.int32, (len(m), m.shape[2]), 0)
    # Pivots are chosen as if each row had unit size, so that their units do not matter.
    sizes = lax.stop_gradient(blocks.largest(jnp.abs(m[:, :-1]), 1))

    def column(x: Array, j: Array, axis: int) -> Array:
        return lax.dynamic_index_in_dim(x, j, axis, False, allow_negative_indices=False)

    def step(carry: Any, j: Array) -> Any:
        m, sizes, product, sign = carry
        merit = jnp.abs(lax.stop_gradient(column(m, j, 1))) / sizes
        merit = blocks.settled(jnp.where((numbers >= j) & (merit > 0), merit, 0))
        best = (merit == blocks.largest(merit)[None]) & (numbers >= j)
        place = blocks.settled(blocks.largest(jnp.where(best, numbers, j)))
        chosen = numbers == place[None]
        row = blocks.settled(blocks.total(jnp.where(chosen[:, None], m, 0)))
        pivot = column(row, j, 0)
        scaled, top = blocks.settled((row / pivot[None], column(m, j, 0)))
        factors = blocks.settled(jnp.where(chosen, column(top, j, 0)[None], column(m, j, 1)))
        m = jnp.where(chosen[:, None], top[None], m) - factors[:, None] * scaled[None]
        m = jnp.where((numbers == j)[:, None], scaled[None], m)
        sizes = jnp.where(chosen, column(sizes, j, 0)[None], sizes)
        sign *= jnp.sign(lax.stop_gradient(pivot)) * jnp.where(place == j, 1, -1)
        return (m, sizes, product + jnp.log(jnp.abs(pivot)), sign), None

    m, _, *total = lax.scan(
        step, (blocks.settled(m), sizes, *determinant), jnp.arange(n, dtype=np.int32)
    )[0]
    return m, Determinant(*total)
