"""Algebra on d-vectors and d-by-d blocks, and the one place where small and large d differ.

Small blocks are worked on slice by slice, which XLA fuses into plain vector loops over the paths.
Large ones go to matrix products and LAPACK, or compile time would explode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._jax.hints import settled
from .._jax.loops import fold, map_rows
from .._jax.settings import on_accelerator
from .._runtime.chunks import SMALL_STATE

_SMALL_SYSTEM = 24  # unknowns, past which a call to LAPACK beats a loop over the columns

Lanes = Float[Array, " lanes"]
Flags = Bool[Array, " lanes"]
Vector = Float[Array, "d *lanes"]
Matrix = Float[Array, "d d *lanes"]
Vectors = Float[Array, "slots d lanes"]
Matrices = Float[Array, "slots d d lanes"]
Parts = PyTree  # a vector or the rows of a matrix, as a loop over steps carries them


def is_small(d: int) -> bool:
    return d <= SMALL_STATE


def at(series: PyTree, n: ArrayLike) -> PyTree:
    """Row `n` of each array, without the wrap-around arithmetic of NumPy indexing."""
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, n, 0, False, allow_negative_indices=False), series
    )


def put(series: PyTree, n: ArrayLike, rows: PyTree) -> PyTree:
    """Replace row `n` of each array, which XLA does in place inside a loop."""
    return jax.tree.map(
        lambda x, row: lax.dynamic_update_index_in_dim(x, row, n, 0, allow_negative_indices=False),
        series,
        settled(rows),
    )


def split(x: Array, axis: int = 0) -> Parts:
    return tuple(jnp.unstack(x, axis=axis)) if is_small(x.shape[axis]) else x


def join(parts: Parts, axis: int = 0) -> Array:
    return jnp.stack(parts, axis) if isinstance(parts, tuple) else parts


def put_parts(series: Array, n: Array, parts: Parts) -> Array:
    """Write a state into row `n` without joining it first, which would not vectorise."""
    pieces = [part[None] for part in parts] if isinstance(parts, tuple) else [parts]
    for i, piece in enumerate(pieces):
        index = [n, np.int32(i), *[np.int32(0)] * (series.ndim - 2)]
        series = lax.dynamic_update_slice(series, piece[None], index, allow_negative_indices=False)
    return series


def split_matrix(a: Matrix) -> Parts:
    """Split a matrix as a loop over steps carries it, with the columns first in each part."""
    return split(a) if is_small(len(a)) else transpose(a)


def join_matrix(parts: Parts) -> Matrix:
    return join(parts) if isinstance(parts, tuple) else transpose(parts)


def push(fn: Callable[[Parts], Parts], y: Parts, columns: Parts) -> tuple[Parts, Parts]:
    """Return `fn(y)`, and the exact Jacobian of `fn` times each of the columns."""
    return jax.vmap(lambda column: jax.jvp(fn, (y,), (column,)), 0, (None, 0))(columns)


def _most_terms() -> int:
    """Return the most terms of a sum that is written out, as a CPU needs in order to fuse it.

    A GPU fuses a short reduction just as well, and at d = 8 then compiles in two thirds the time.
    """
    return 4 if on_accelerator() else 2 * SMALL_STATE


def _along(
    combine: Callable[[Array, Array], Array],
    reduce: Callable[[Array, int], Array],
    x: Array,
    axis: int,
) -> Array:
    if x.shape[axis] > _most_terms() or not x.shape[axis]:
        return reduce(x, axis)
    return functools.reduce(combine, jnp.unstack(x, axis=axis))


def total(x: Array, axis: int = 0) -> Array:
    return _along(lax.add, jnp.sum, x, axis)


def largest(x: Array, axis: int = 0) -> Array:
    return _along(lax.max, jnp.max, x, axis)


def growth(a: Matrix) -> Lanes:
    """Return how much a matrix amplifies, whatever the units of the components.

    Products `J_ij J_ji` do not change when components are rescaled, as a norm would. The
    measure is 1 for the identity and for rotations, and near the largest eigenvalue beyond.
    """
    return lax.sqrt(largest(total(lax.abs(a * transpose(a)))))


def identity(like: Vector) -> Matrix:
    shape = (len(like), *like.shape)
    rows, columns = (lax.broadcasted_iota(np.int32, shape, axis) for axis in (0, 1))
    return lax.convert_element_type(lax.eq(rows, columns), like.dtype)


def where(lanes: Array, new: PyTree, old: PyTree) -> PyTree:
    """Choose lane by lane between two trees. A leaf of `old` may be a number."""

    def choose(a: Array, b: Array | float) -> Array:
        mask = lax.broadcast(lanes, a.shape[: a.ndim - lanes.ndim])
        return lax.select(mask, a, lax.full_like(a, b) if isinstance(b, int | float) else b)

    return jax.tree.map(choose, new, old)


def transpose(a: Matrix) -> Matrix:
    return lax.transpose(a, (1, 0, *range(2, a.ndim)))


def matvec(a: Matrix, x: Vector) -> Vector:
    return settled(total(lax.mul(a, lax.expand_dims(x, [0])), 1))


def rmatvec(a: Matrix, x: Vector) -> Vector:
    """Return the product with the transpose."""
    return settled(total(lax.mul(a, lax.expand_dims(x, [1]))))


def matmul(a: Matrix, b: Matrix) -> Matrix:
    if not is_small(len(b)):
        return jnp.einsum("ik...,kj...->ij...", a, b, precision="highest")
    if len(b) > _most_terms():
        return (a[:, :, None] * b[None]).sum(1)
    columns = jnp.unstack(lax.expand_dims(a, [2]), axis=1)
    rows = jnp.unstack(b[None], axis=1)
    return settled(functools.reduce(lax.add, map(lax.mul, columns, rows)))


def solve_dense(a: Matrix, b: Float[Array, "d k *lanes"]) -> Float[Array, "d k *lanes"]:
    """Solve with partial pivoting. Rows are equilibrated, so that units do not steer the pivots."""
    if a.ndim > 2 and len(a) > _SMALL_SYSTEM:
        lanes_first = (jnp.moveaxis(a, -1, 0), jnp.moveaxis(b, -1, 0))
        return jnp.moveaxis(map_rows(lambda x: solve_dense(*x), lanes_first), 0, -1)
    if a.ndim > 2:
        return jax.vmap(solve_dense, -1, -1)(a, b)
    d = len(a)
    rows = np.arange(len(a), dtype=np.int32)
    m = settled(lax.concatenate([a, b], 1) / settled(largest(lax.abs(a), 1))[:, None])
    if d > _SMALL_SYSTEM:
        return jnp.linalg.solve(m[:, :d], m[:, d:])

    # Gauss-Jordan, since a call to LAPACK costs more than a small system and blocks fusion. Rows
    # stay in place, and `solves` holds the unknown that each was the pivot for.
    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        m, solves = carry
        column = settled(lax.dynamic_index_in_dim(m, j, 1, False, allow_negative_indices=False))
        best = lax.argmax(jnp.where(solves == d, lax.abs(column), -1), 0, np.int32)
        pivot = settled(at(m, best) * (1 / at(column, best)))[None]
        chosen = rows == best
        m = jnp.where(chosen[:, None], pivot, m - column[:, None] * pivot)
        return m, jnp.where(chosen, j, solves)

    m, solves = fold(d, eliminate, (m, jnp.full(d, d, np.int32)))
    return settled(total(jnp.where((solves[:, None] == rows[None])[..., None], m[:, None, d:], 0)))


def _qr(a: Float[Array, "lanes 2*d d"], mode: str) -> Any:
    """Return Householder's factors, of which `R` may have its reflections below the diagonal.

    Past 64 columns, a GPU's library forms one `Q` at a time. So it is made here from products, as
    `I - V T V'` (Schreiber and Van Loan, SIAM J. Sci. Stat. Comput. 10, 1989).
    """
    if not on_accelerator():
        return map_rows(functools.partial(jnp.linalg.qr, mode=mode), a)
    packed, scales = jnp.linalg.qr(a, mode="raw")
    _, rows, d = a.shape
    columns = d if mode == "reduced" else rows
    V = jnp.tril(packed.mT, -1) + np.eye(rows, d, dtype=a.dtype)[None]
    product = functools.partial(jnp.matmul, precision="highest")
    coupling = scales[..., None] * product(V.mT, V)
    scaled = scales[..., None] * V.mT[..., :columns]
    TV = lax.linalg.triangular_solve(coupling, scaled, left_side=True, unit_diagonal=True)
    return np.eye(rows, columns, dtype=a.dtype)[None] - product(V, TV), packed.mT


def graph_basis(m: Matrix) -> tuple[Matrix, Matrix]:
    """Return the upper and lower halves of an orthonormal basis for the columns of `[I; m]`."""
    d = len(m)
    upper = identity(m[0])
    if not is_small(d):
        q, _ = _qr(jnp.moveaxis(jnp.concatenate([upper, m]), -1, 0), "reduced")
        q = jnp.moveaxis(q, 0, -1)
        return q[:d], q[d:]
    column = lax.broadcasted_iota(np.int32, m.shape[1:], 0)

    # Modified Gram-Schmidt, on all columns at once. It need not be orthogonal to rounding:
    # the elimination is exact for any basis, and stable for a well-conditioned one.
    def orthogonalise(j: Array, halves: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        upper, lower = halves
        top, bottom = settled(
            [lax.dynamic_index_in_dim(x, j, 1, allow_negative_indices=False) for x in halves]
        )
        overlap = settled(total(top * upper + bottom * lower))
        inverse = settled(1 / lax.sqrt(at(overlap, j)))[None]
        shift = jnp.where(column > j, overlap * (inverse * inverse), 0)[None]
        shift, keep = settled((shift, jnp.where(column == j, inverse, 1)[None]))
        return keep * upper - shift * top, keep * lower - shift * bottom

    return fold(d, orthogonalise, (upper, m))


def null_space_and_inverse(
    m: Float[Array, "d 2*d lanes"],
) -> tuple[Float[Array, "2*d d lanes"], Float[Array, "2*d d lanes"]]:
    """Return an orthonormal basis for the null space of `m`, and its pseudo-inverse.

    With `m' = [Q1, Q2] [R; 0]`, they are `Q2` and `Q1 R^-T`.
    """
    d = len(m)
    if not is_small(d):
        q, r = _qr(m.T, "complete")
        divide = functools.partial(lax.linalg.triangular_solve, left_side=True)
        inverse = map_rows(lambda x: divide(*x), (r[:, :d], q[..., :d].mT))
        return q[..., d:].mT.T, inverse.T
    rows = lax.broadcasted_iota(np.int32, m.shape[1:], 0)

    # Householder's reflections, on `[m', I]`. Clearing above the diagonal as well applies `R^-1`.
    def clear_column(j: Array, table: Array) -> Array:
        column = lax.dynamic_index_in_dim(table, j, 1, False, allow_negative_indices=False)
        below = jnp.where(rows >= j, column, 0)
        # Reflecting onto the largest entry keeps the relative accuracy of the small ones, which
        # is all that is left of a mode that has decayed (Powell and Reid, 1969).
        size = largest(jnp.abs(below))[None]
        place = largest(jnp.where(jnp.abs(below) == size, rows, 0))[None]
        below = below / size
        pivot = total(jnp.where(rows == place, below, 0))[None]
        length = jnp.sign(pivot) * jnp.sqrt(total(below * below))[None]
        normal = jnp.where(rows == place, pivot + length, below)
        overlap = total(normal[:, None] * table) / (length * (pivot + length))
        table = table - normal[:, None] * overlap[None]

        chosen = (rows == place)[:, None]
        row = total(jnp.where(chosen, table, 0)) / (-length * size)
        table = jnp.where(chosen, at(table, j)[None], table)
        table = table - jnp.where(rows < j, column, 0)[:, None] * row[None]
        return jnp.where((rows == j)[:, None], row[None], table)

    table = fold(d, clear_column, jnp.concatenate([transpose(m), identity(m[0])], axis=1))
    return transpose(table[d:, d:]), transpose(table[:d, d:])
