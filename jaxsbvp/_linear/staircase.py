"""Block bidiagonal systems with separated end conditions, and their determinants.

The unknowns are `u[0]` to `u[J]`, of n numbers each. Some rows hold `u[0]` alone, n rows join each
pair of neighbours, and the rest hold `u[J]` alone. Each row ends in its constant term, and sums to
zero. The matrix is banded, so partial pivoting is stable. All loops are scans, so that the
solution and the determinant can be differentiated.

The equations for a state and its costate need this second elimination. Exact readings, and
segments that forget their start, leave them with no flow from node to node, which `elimination`
would need.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from . import blocks
from .blocks import Lanes

Rows = Float[Array, "rows columns lanes"]


class Determinant(NamedTuple):
    log: Lanes  # of its size
    sign: Lanes
    by_node: Float[Array, "nodes lanes"] | None = None  # terms that sum to `log`


class _Pivoting(NamedTuple):
    table: Rows
    sizes: Float[Array, "rows lanes"]  # of the rows, as they were at first
    log: Lanes
    sign: Lanes


def solve_staircase(
    first: Rows,
    joining: Callable[[PyTree], Rows],
    stages: PyTree,
    last: Rows,
    by_node: bool = False,
    sides: int = 1,
    used: Array | None = None,
) -> tuple[Float[Array, "nodes n lanes"], Determinant]:
    """`joining(stages[j])` gives the rows in `u[j]` and `u[j + 1]`.

    Paths that share one matrix need only one lane, with their constant terms as so many `sides`.
    The stages past the first `used` are padding, in which `u` stays as it is. They are not
    eliminated, so `used` does not go with `by_node`.
    """
    n = first.shape[1] - sides
    # The last rows are one more stage, filled up with zeros, so that the loop is compiled once.
    closing = _widened(jnp.concatenate([last, jnp.zeros_like(first)]), n)
    stages = jax.tree.map(lambda x: jnp.concatenate([x, x[-1:]]), stages)
    is_last = np.arange(len(jax.tree.leaves(stages)[0]))[::-1] == 0

    def advance(
        carry: tuple[Rows, Determinant], inputs: tuple[PyTree, Array]
    ) -> tuple[tuple, tuple]:
        carried, determinant = carry
        stage, is_last = inputs
        rows = jnp.concatenate([_widened(carried, n), jnp.where(is_last, closing, joining(stage))])
        rows, determinant = _eliminate(rows, n, determinant)
        so_far = None
        if by_node:
            so_far = determinant.log + jnp.where(is_last, 0, _log_volume(rows[n:, n : 2 * n]))
        return (rows[n:, n:], determinant), (rows[:n, n:], so_far)

    def advance_if_used(carry: tuple[Rows, Determinant], inputs: tuple) -> tuple[tuple, tuple]:
        stage, is_last, is_used = inputs
        unchanged = jnp.tile(-np.eye(n, n + sides, dtype=first.dtype)[..., None], first.shape[2])
        return lax.cond(
            is_used | is_last,
            lambda: advance(carry, (stage, is_last)),
            lambda: (carry, (unchanged, None)),
        )

    def retreat(u: Array, rows: Rows) -> tuple[Array, Array]:
        u = -(blocks.matvec(rows[:, :n], u) + rows[:, n:].reshape(u.shape))
        return u, u

    initial = (first, _one(first))
    if used is None:
        end, (kept, so_far) = lax.scan(jax.checkpoint(advance), initial, (stages, is_last))
    else:
        is_used = jnp.arange(len(is_last)) < used
        end, (kept, so_far) = lax.scan(advance_if_used, initial, (stages, is_last, is_used))
    _, determinant = end
    if so_far is not None:
        determinant = determinant._replace(by_node=jnp.diff(so_far, axis=0, prepend=0))
    beyond = jnp.zeros((n, sides * first.shape[2]), first.dtype)
    return lax.scan(retreat, beyond, kept, reverse=True)[1], determinant


def carried_rows(
    start: Rows, joining: Callable[[PyTree], Rows], stages: PyTree, reverse: bool = False
) -> Float[Array, "nodes rows columns lanes"]:
    """What the rows before each `u[j]`, or in `reverse` those after it, say about it alone."""
    n = start.shape[1] - 1

    def advance(carried: Rows, stage: PyTree) -> tuple[Rows, Rows]:
        rows = joining(stage)
        if reverse:
            rows = jnp.concatenate([rows[:, n:-1], rows[:, :n], rows[:, -1:]], axis=1)
        rows, _ = _eliminate(jnp.concatenate([_widened(carried, n), rows]), n, _one(start))
        return rows[n:, n:], rows[n:, n:]

    rest = lax.scan(advance, start, stages, reverse=reverse)[1]
    return jnp.concatenate([rest, start[None]] if reverse else [start[None], rest])


def solve_rows(table: Rows) -> Rows:
    """`A^-1 B`, for the table `[A, B]`."""
    n = len(table)
    return _eliminate(table, n, _one(table))[0][:, n:]


def log_determinant(matrix: Rows) -> Lanes:
    """Of its size, and `-inf` if it is singular."""
    table = jnp.concatenate([matrix, jnp.zeros_like(matrix[:, :1])], axis=1)
    log = _eliminate(table, len(table), _one(table))[1].log
    # A pivot of zero leaves NaN in those after it.
    return jnp.where(
        jnp.isnan(log) & jnp.isfinite(blocks.total(blocks.total(matrix))), -jnp.inf, log
    )


def _one(like: Rows) -> Determinant:
    zero = jnp.zeros_like(like[0, 0])
    return Determinant(zero, zero + 1)


def _widened(rows: Rows, n: int) -> Rows:
    """From rows in one node's unknowns, to rows in that node's and the next's."""
    return jnp.concatenate([rows[:, :n], jnp.zeros_like(rows[:, :n]), rows[:, n:]], axis=1)


def _log_volume(rows: Rows) -> Lanes:
    """That the rows span. Added to the pivots so far, it no longer matters which they were."""
    volume = log_determinant(blocks.total(rows[:, None] * rows[None], 2)) / 2
    return jnp.where(jnp.isfinite(volume), volume, 0)


def _eliminate(m: Rows, n: int, determinant: Determinant) -> tuple[Rows, Determinant]:
    """Make the first n columns those of the identity, by Gauss-Jordan."""
    numbers = lax.broadcasted_iota(np.int32, (len(m), m.shape[2]), 0)
    # Pivots are chosen as if each row had unit size, so that their units do not matter.
    sizes = lax.stop_gradient(blocks.largest(jnp.abs(m[:, : min(2 * n, m.shape[1] - 1)]), 1))

    def column(x: Array, j: Array, axis: int) -> Array:
        return lax.dynamic_index_in_dim(x, j, axis, False, allow_negative_indices=False)

    def step(old: _Pivoting, j: Array) -> tuple[_Pivoting, None]:
        m, sizes, log, sign = old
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
        return _Pivoting(m, sizes, log + jnp.log(jnp.abs(pivot)), sign), None

    initial = _Pivoting(blocks.settled(m), sizes, determinant.log, determinant.sign)
    end, _ = lax.scan(step, initial, jnp.arange(n, dtype=np.int32))
    return end.table, Determinant(end.log, end.sign)
