"""Block bidiagonal systems with separated end conditions, and their determinants.

The unknowns are `u[0]` to `u[J]`, of n numbers each. Some rows hold `u[0]` alone, n rows join each
pair of neighbours, and the rest hold `u[J]` alone. Each row ends in its constant term, and sums to
zero. The matrix is banded, so partial pivoting is stable. All loops are scans, so that the
solution and the determinant can be differentiated.

The equations for a state and its costate need this second elimination. Exact readings, and
segments that forget their start, leave them with no flow from node to node, which `orthogonal`
would need.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from . import blocks
from .blocks import Lanes, Matrices, Vector, Vectors
from .system import Determinant

Rows = Float[Array, "rows columns lanes"]


class _Pivoting(NamedTuple):
    table: Rows
    sizes: Float[Array, "rows lanes"]  # of the rows, as they were at first
    log: Lanes
    sign: Lanes


def solve_shooting(
    G: Matrices,
    B: Matrices,
    C: Matrices | None = None,
    r: Vectors | None = None,
    b: Vector | None = None,
    by_node: bool = False,
) -> tuple[Vectors, Determinant]:
    """Solve `G x[k - 1] + C x[k] + r = 0` and `sum_k B x[k] + b = 0`. `C` is `-I` by default.

    A running sum `s` of the conditions, carried beside `x`, separates them. Each node then has an
    even number of unknowns, so the sign of the determinant does not depend on the number of nodes.
    """
    _, d, _, lanes = G.shape
    rows = named_rows({"x": d, "s": d}, lanes, G.dtype)
    one = np.eye(d, dtype=G.dtype)[..., None]

    def joining(stage: tuple[Array, ...]) -> Rows:
        G, B, C, r = stage
        flow = ({"x": G}, {"x": -one if C is None else C}, r)
        return rows(flow, ({"s": one}, {"x": B, "s": -one}, None))

    first = rows(({"x": B[0], "s": -one}, None))
    u, determinant = solve_staircase(
        first, joining, (G, B[1:], C, r), rows(({"s": one}, b)), by_node
    )
    return u[:, :d], determinant


def named_rows(
    sizes: dict[str, int], lanes: int, dtype: DTypeLike, sides: int = 1
) -> Callable[..., Rows]:
    """Return a function that builds rows for unknowns of those names and sizes.

    Each of its arguments gives some rows: their blocks by name, for one node or for two, and then
    their constant term or `None`.
    """

    def rows(*groups: tuple) -> Rows:
        out = []
        for *nodes, constant in groups:
            count = len(next(iter(nodes[-1].values())))
            parts = [(node.get(name, 0), size) for node in nodes for name, size in sizes.items()]
            constant = 0 if constant is None else jnp.expand_dims(constant, 1 if sides == 1 else 2)
            parts.append((constant, sides))
            wide = [jnp.broadcast_to(jnp.asarray(x, dtype), (count, n, lanes)) for x, n in parts]
            out.append(jnp.concatenate(wide, axis=1))
        return jnp.concatenate(out)

    return rows


def solve_staircase(
    first: Rows,
    joining: Callable[[PyTree], Rows],
    stages: PyTree,
    last: Rows,
    by_node: bool = False,
    sides: int = 1,
) -> tuple[Float[Array, "nodes n lanes"], Determinant]:
    """Solve the system in which `joining(stages[j])` gives the rows in `u[j]` and `u[j + 1]`.

    Paths that share one matrix need only one lane, with their constant terms as so many `sides`.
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
            so_far = determinant.log + jnp.where(is_last, 0, _log_volume(rows[n:, :n]))
        return (rows[n:], determinant), (rows[:n], so_far)

    def retreat(u: Array, rows: Rows) -> tuple[Array, Array]:
        u = -(blocks.matvec(rows[:, :n], u) + rows[:, n:].reshape(u.shape))
        return u, u

    initial = (first, Determinant.one(first[0, 0]))
    end, (kept, so_far) = lax.scan(advance, initial, (stages, is_last))
    _, determinant = end
    if so_far is not None:
        determinant = determinant._replace(by_node=jnp.diff(so_far, axis=0, prepend=0))
    beyond = jnp.zeros((n, sides * first.shape[2]), first.dtype)
    return lax.scan(retreat, beyond, kept, reverse=True)[1], determinant


def carried_rows(
    start: Rows, joining: Callable[[PyTree], Rows], stages: PyTree, reverse: bool = False
) -> Float[Array, "nodes rows columns lanes"]:
    """Return what the rows before each `u[j]`, or in `reverse` those after it, say of it alone."""
    n = start.shape[1] - 1

    def advance(carried: Rows, stage: PyTree) -> tuple[Rows, Rows]:
        rows = joining(stage)
        if reverse:
            rows = jnp.concatenate([rows[:, n:-1], rows[:, :n], rows[:, -1:]], axis=1)
        rows, _ = _eliminate(
            jnp.concatenate([_widened(carried, n), rows]), n, Determinant.one(start[0, 0])
        )
        return rows[n:], rows[n:]

    rest = lax.scan(advance, start, stages, reverse=reverse)[1]
    return jnp.concatenate([rest, start[None]] if reverse else [start[None], rest])


def solve_rows(table: Rows) -> Rows:
    """Return `A^-1 B`, for the table `[A, B]`."""
    n = len(table)
    return _eliminate(table, n, Determinant.one(table[0, 0]))[0]


def dense_determinant(matrix: Rows) -> Determinant:
    """Return the determinant of a square matrix in each lane."""
    table = jnp.concatenate([matrix, jnp.zeros_like(matrix[:, :1])], axis=1)
    return _eliminate(table, len(table), Determinant.one(table[0, 0]))[1]


def log_determinant(matrix: Rows) -> Lanes:
    """Return the logarithm of the determinant's size, which is `-inf` for a singular matrix."""
    log = dense_determinant(matrix).log
    # A pivot of zero leaves NaN in those after it.
    is_singular = jnp.isnan(log) & jnp.isfinite(blocks.total(blocks.total(matrix)))
    return jnp.where(is_singular, -jnp.inf, log)


def _widened(rows: Rows, n: int) -> Rows:
    """Turn rows in one node's unknowns into rows in that node's and the next's."""
    return jnp.concatenate([rows[:, :n], jnp.zeros_like(rows[:, :n]), rows[:, n:]], axis=1)


def _log_volume(rows: Rows) -> Lanes:
    """Return the log volume that the rows span. With it, the choice of pivots no longer matters."""
    volume = log_determinant(blocks.total(rows[:, None] * rows[None], 2)) / 2
    return jnp.where(jnp.isfinite(volume), volume, 0)


def _eliminate(m: Rows, n: int, determinant: Determinant) -> tuple[Rows, Determinant]:
    """Make the first n columns those of the identity, and return the other columns."""
    rest, own = _gauss_jordan(m, n, min(2 * n, m.shape[1] - 1))
    return rest, Determinant(determinant.log + own.log, determinant.sign * own.sign)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _gauss_jordan(m: Rows, n: int, unknowns: int) -> tuple[Rows, Determinant]:
    numbers = lax.broadcasted_iota(np.int32, (len(m), m.shape[2]), 0)
    # Pivots are chosen as if each row had unit size, so that their units do not matter.
    sizes = blocks.largest(jnp.abs(m[:, :unknowns]), 1)

    def column(x: Array, j: Array, axis: int) -> Array:
        return lax.dynamic_index_in_dim(x, j, axis, False, allow_negative_indices=False)

    def step(old: _Pivoting, j: Array) -> tuple[_Pivoting, None]:
        m, sizes, log, sign = old
        merit = jnp.abs(column(m, j, 1)) / sizes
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
        sign *= jnp.sign(pivot) * jnp.where(place == j, 1, -1)
        return _Pivoting(m, sizes, log + jnp.log(jnp.abs(pivot)), sign), None

    initial = _Pivoting(blocks.settled(m), sizes, *Determinant.one(m[0, 0])[:2])
    end, _ = lax.scan(step, initial, jnp.arange(n, dtype=np.int32))
    return end.table[:, n:], Determinant(end.log, end.sign)


@_gauss_jordan.defjvp
def _(n: int, unknowns: int, primals: tuple[Rows], tangents: tuple[Rows]) -> tuple[PyTree, PyTree]:
    """Differentiate in closed form, which in reverse is thrice as fast as going pivot by pivot.

    The row operations are a matrix `E`, which they leave in an identity put beside the table.
    With `E [A, B] = [I, K; 0, S]`, the change of `[K; S]` is `E (dB - dA K)`.
    """
    (m,), (dm,) = primals, tangents
    widened = jnp.concatenate([m, blocks.identity(m[:, 0])], axis=1)
    table, determinant = _gauss_jordan(widened, n, unknowns)
    rest, E = jnp.split(table, [m.shape[1] - n], axis=1)
    change = _product(E, dm[:, n:] - _product(dm[:, :n], rest[:n]))
    d_log = blocks.total(blocks.total(E[:n].swapaxes(0, 1) * dm[:, :n]))
    return (rest, determinant), (change, Determinant(d_log, jnp.zeros_like(d_log)))


def _product(a: Rows, b: Rows) -> Rows:
    return blocks.total(a[:, :, None] * b[None], 1)
