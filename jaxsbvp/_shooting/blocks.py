"""Algebra on d-vectors and d-by-d blocks, and the one place where small and large d differ.

A small state is carried through a scan as separate scalars, which XLA fuses into plain
vector loops over the paths. A large one stays an array, or compile time would explode.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

_SCALAR_STATE = 8  # the largest d at which a state is split into scalars
_SCALAR_JACOBIAN = 3  # and at which the Jacobian's columns are too

Lanes = Float[Array, " lanes"]
Vector = Float[Array, "d *lanes"]
Matrix = Float[Array, "d d *lanes"]
Parts = PyTree  # a vector as the stepper sees it
Columns = PyTree  # a matrix as a scan carries it


def is_small(d: int) -> bool:
    return d <= _SCALAR_STATE


def split(x: Array, axis: int = 0) -> Parts:
    return tuple(jnp.unstack(x, axis=axis)) if is_small(x.shape[axis]) else x


def join(parts: Parts, axis: int = 0) -> Array:
    return jnp.stack(parts, axis) if isinstance(parts, tuple) else parts


def put_parts(series: Array, n: Array, parts: Parts) -> Array:
    """Write a state into row `n` without joining it first, which would not vectorise."""
    pieces = [part[None] for part in parts] if isinstance(parts, tuple) else [parts]
    for i, piece in enumerate(pieces):
        index = [n, *(jnp.full_like(n, k) for k in (i, 0))]
        series = jax.lax.dynamic_update_slice(
            series, piece[None], index, allow_negative_indices=False
        )
    return series


def split_matrix(matrix: Matrix) -> Columns:
    d = len(matrix)
    return [split(matrix[:, j]) for j in range(d)] if d <= _SCALAR_JACOBIAN else split(matrix)


def join_matrix(columns: Columns) -> Matrix:
    if not isinstance(columns, list):
        return join(columns)
    stacked = jnp.stack(entries(columns))
    return stacked.reshape(len(columns), len(columns), *stacked.shape[1:])


def entries(columns: Columns) -> Parts:
    """The matrix row by row, as the parts of one long vector."""
    if isinstance(columns, list):
        return tuple(entry for row in zip(*columns, strict=True) for entry in row)
    matrix = join(columns)
    return matrix.reshape(-1, *matrix.shape[2:])


def push(
    fn: Callable[[Parts], Parts], y: Parts, columns: Columns, about: Parts = None
) -> tuple[Parts, Columns]:
    """For one path: `fn(y)`, and the exact Jacobian of `fn` times the matrix `columns`.

    With `about`, the same for the linearisation of `fn` about that state.
    """
    value, linear = jax.linearize(fn, y if about is None else about)
    if about is not None:
        value = jax.tree.map(jnp.add, value, linear(jax.tree.map(jnp.subtract, y, about)))
    if isinstance(columns, list):
        return value, [linear(column) for column in columns]
    return value, jax.vmap(linear, -1, -1)(columns)


def growth(columns: Columns) -> Array:
    """How much a matrix amplifies, whatever the units of the components.

    Products `J_ij J_ji` do not change when components are rescaled, as a norm would. The
    measure is 1 for the identity and for rotations, and near the largest eigenvalue beyond.
    """
    if isinstance(columns, list):
        rows = [
            sum(jnp.abs(entry * other[i]) for entry, other in zip(column, columns, strict=True))
            for i, column in enumerate(columns)
        ]
        return jnp.sqrt(functools.reduce(jnp.maximum, rows))
    matrix = join(columns)
    return jnp.sqrt(jnp.abs(matrix * transpose(matrix)).sum(0).max(0))


def identity(like: Vector) -> Matrix:
    d = len(like)
    eye = np.eye(d, dtype=like.dtype).reshape(d, d, *[1] * (like.ndim - 1))
    return jnp.broadcast_to(eye, (d, *like.shape))


def where(lanes: Array, new: PyTree, old: PyTree) -> PyTree:
    """Choose lane by lane between two trees."""
    return jax.tree.map(
        lambda a, b: jnp.where(lanes.reshape((1,) * (a.ndim - lanes.ndim) + lanes.shape), a, b),
        new,
        old,
    )


def transpose(a: Matrix) -> Matrix:
    return jnp.swapaxes(a, 0, 1)


# Products are written as reductions even for tiny blocks. Unrolled, XLA fuses a chain of them
# into one kernel that recomputes its operands, and the factorisation takes seven times as long.


def matvec(a: Matrix, x: Vector) -> Vector:
    return jnp.sum(a * x[None], axis=1)


def rmatvec(a: Matrix, x: Vector) -> Vector:
    """The product with the transpose."""
    return jnp.sum(a * x[:, None], axis=0)


def matmul(a: Matrix, b: Matrix) -> Matrix:
    if is_small(len(b)):
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    return jnp.einsum("ikl,kjl->ijl", a, b, precision="highest")


def inverse(a: Matrix) -> Matrix:
    """The inverse, with rows equilibrated so that their units do not steer the pivots."""
    rows = jnp.abs(a).max(1)
    inverted = jnp.linalg.inv(jnp.moveaxis(a / rows[:, None], -1, 0))
    return jnp.moveaxis(inverted, 0, -1) / rows[None]


def graph_basis(m: Matrix) -> tuple[Matrix, Matrix]:
    """The upper and lower halves of an orthonormal basis for the columns of `[I; m]`."""
    d = len(m)
    upper = identity(m[0])
    if not is_small(d):
        q, _ = jnp.linalg.qr(jnp.moveaxis(jnp.concatenate([upper, m]), -1, 0))
        q = jnp.moveaxis(q, 0, -1)
        return q[:d], q[d:]
    # Modified Gram-Schmidt, on all columns at once. It need not be orthogonal to rounding:
    # the elimination is exact for any basis, and stable for a well-conditioned one.
    lower = m
    for j in range(d):
        top, bottom = upper[:, j : j + 1], lower[:, j : j + 1]
        overlap = jnp.sum(top * upper + bottom * lower, axis=0)
        square = overlap[j : j + 1]
        column = np.arange(d)[:, None]
        shift = jnp.where(column > j, overlap / square, 0)[None]
        keep = jnp.where(column == j, jax.lax.rsqrt(square), 1)[None]
        upper, lower = keep * upper - shift * top, keep * lower - shift * bottom
    return upper, lower
