"""Join the strips in pairs, level by level, until one span covers the whole grid.

The solutions of the continuity equations on a span of the grid form a plane of d dimensions. In
orthonormal coordinates `z` on that plane, the span's first state, its last state and its share of
the conditions are

    first = A z + a,        last = P z + p,        conditions = C z + c.

Two neighbours join where `P1 z1 + p1 = A2 z2 + a2`. With `N` an orthonormal basis for the null
space of `[P1, -A2]`, and `K` its pseudo-inverse, the solutions of that are

    (z1, z2) = N z + K (a2 - p1),

and `z` is again orthonormal. So n strips take log2(n) levels, and no growth is ever multiplied
out. This is orthogonal cyclic reduction (S. J. Wright, SIAM J. Sci. Stat. Comput. 13, 1992), for
columns in place of rows, which lets the conditions read any number of points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from . import blocks
from .blocks import Matrix, Vector

_matmul = jax.vmap(blocks.matmul)
_matvec = jax.vmap(blocks.matvec)
# Left alone, XLA computes each level anew from the leaves, which doubles the bytes that are moved.
_computed_now = jax.lax.optimization_barrier


class Span(NamedTuple):
    """`A`, `P` and `C`, or else `a`, `p` and `c`. The leading axis runs over the spans."""

    first: Array
    last: Array
    conditions: Array


class Joins(NamedTuple):
    """The joins of one level, with a leading axis over its pairs."""

    basis: Float[Array, "pairs 2*d d lanes"]  # N
    closing_gap: Float[Array, "pairs 2*d d lanes"]  # K
    effect: Span  # of the gap `a2 - p1` on the joined span's `a`, `p` and `c`


def factorise(spans: Span) -> tuple[tuple[Joins, ...], Matrix]:
    """Return the levels from the leaves up, and `C` for the whole grid."""
    levels = []
    spans = _computed_now(spans) if len(spans.first) > 1 else spans
    while len(spans.first) > 1:
        left, right, odd = _pairs(spans)
        seam = jnp.concatenate([left.last, -right.first], axis=2)
        basis, closing_gap = jax.vmap(blocks.null_space_and_inverse)(seam)
        levels.append(Joins(basis, closing_gap, _joined(left, right, closing_gap)))
        spans = _computed_now(_followed_by(_joined(left, right, basis), odd))
    return tuple(levels), spans.conditions[0]


def climb(levels: tuple[Joins, ...], offsets: Span) -> tuple[list[Array], Vector]:
    """Return the gaps at each level and the whole grid's `c`, from the strips' `a`, `p` and `c`."""
    gaps = []
    offsets = _computed_now(offsets) if levels else offsets
    for level in levels:
        left, right, odd = _pairs(offsets)
        gap = right.first - left.last
        gaps.append(gap)
        joined = Span(
            left.first + _matvec(level.effect.first, gap),
            right.last + _matvec(level.effect.last, gap),
            left.conditions + right.conditions + _matvec(level.effect.conditions, gap),
        )
        offsets = _computed_now(_followed_by(joined, odd))
    return gaps, offsets.conditions[0]


def descend(levels: tuple[Joins, ...], gaps: list[Array], z: Vector) -> Array:
    """Return each strip's coordinates, from the whole grid's."""
    zs = z[None]
    for level, gap in zip(reversed(levels), reversed(gaps), strict=True):
        pairs = len(gap)
        both = _matvec(level.basis, zs[:pairs]) + _matvec(level.closing_gap, gap)
        zs = _followed_by(both.reshape(2 * pairs, *z.shape), zs[pairs:])
    return zs


def _joined(left: Span, right: Span, coordinates: Array) -> Span:
    """Return the maps of the joined span, if `(z1, z2)` is `coordinates` times a vector."""
    of_left, of_right = jnp.split(coordinates, 2, axis=1)
    return Span(
        _matmul(left.first, of_left),
        _matmul(right.last, of_right),
        _matmul(left.conditions, of_left) + _matmul(right.conditions, of_right),
    )


def _pairs(spans: Span) -> tuple[Span, Span, Span]:
    """Return the left and right members of the pairs, and the span that is left over, if any."""
    paired = len(spans.first) // 2 * 2

    def every_other(start: int) -> Span:
        return jax.tree.map(lambda x: jax.lax.slice_in_dim(x, start, paired, 2), spans)

    return every_other(0), every_other(1), jax.tree.map(lambda x: x[paired:], spans)


def _followed_by(joined: PyTree, odd: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.concatenate([x, y]) if len(y) else x, joined, odd)
