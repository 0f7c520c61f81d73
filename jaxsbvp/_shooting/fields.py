"""The fields of a state, which are told apart by its shapes and by the sizes of its entries.

The entries of a field share a unit. One that lies on a node of a wave is as accurate as the rest
can make it, and no more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._linear.blocks import Vector
from .._linear.scaling import without_offset
from .defects import Range
from .system import FieldLabels

# A vector may hold several fields end to end. They are told apart where its size leaps: by the
# first factor from one entry to the next, and by the second from a few entries to the next few.
_LEAP = (30, 1e3)
_FEW_ENTRIES = 4
_MOST_FIELDS = 8  # end to end, in one vector
_MOST_DIPS = 8  # sizes of fields that are interleaved, each smaller by that second factor
# Of what the other fields feed into one. If it vanishes, it has no digits of its own to get right.
_LEAST_SHARE = 1e-2


@jax.tree_util.register_static
class _Count(int):
    """A number that fixes the size of an array."""


class Fields(NamedTuple):
    labels: Int[Array, "d lanes"]
    most_labels: _Count
    is_state: Bool[Array, "d 1"]  # and not an unknown or an integral
    natural: Vector  # the size that each has in proportion to the others

    def largest(self, x: Vector) -> Vector:
        """Return for each component the largest value in its field."""

        def one_lane(x: Array, labels: Array) -> Array:
            return jax.ops.segment_max(x, labels, self.most_labels)[labels]

        return jax.vmap(one_lane, 1, 1)(x, self.labels)

    def with_state_at(self, size: Vector, least: float = 0.0) -> Vector:
        """Return the natural sizes, with the state's scaled until one is as large as it now is."""
        shares = jnp.where(self.is_state & (size > 0), size / self.natural, 0).max(0, keepdims=True)
        factor = jnp.where(shares > 0, jnp.maximum(shares, least), 1)
        return self.natural * jnp.where(self.is_state, factor, 1)

    def units(self, span: Range, rtol: Array) -> Vector:
        """Return the size against which each component's error counts."""
        size = self.largest(span.peak)
        variation = self.largest(span.high) + self.largest(-span.low)
        # A solution that is zero could never be met to a relative tolerance.
        least = _LEAST_SHARE * self.with_state_at(size, float(jnp.finfo(size.dtype).eps))
        natural = jnp.where((size == 0).all(0, keepdims=True), self.natural, least)
        return jnp.where(size > least, without_offset(size, variation, rtol), natural)


def fields_of(known: FieldLabels, sizes: Vector) -> Fields:
    """Tell the fields apart, by the shapes of the state and by the sizes of its entries."""
    labels, may_split, is_state = (x[:, None] for x in known.arrays())
    leaps, dips = _leaps_and_dips(sizes)
    ordinal = jnp.minimum(jnp.cumsum(may_split & leaps, 0, dtype=np.int32), _MOST_FIELDS - 1)
    labels = (labels * _MOST_FIELDS + ordinal) * _MOST_DIPS + jnp.where(may_split, dips, 0)
    count = _Count((known.arrays()[0].max() + 1) * _MOST_FIELDS * _MOST_DIPS)
    return Fields(jnp.asarray(labels), count, jnp.asarray(is_state), sizes)


def by_field(known: FieldLabels, sizes: Vector) -> Vector:
    """Return for each component the largest size in its field."""
    labels = known.arrays()[0]
    return sizes if len(set(labels)) == len(labels) else fields_of(known, sizes).largest(sizes)


def _leaps_and_dips(peak: Vector) -> tuple[Bool[Array, "d lanes"], Int[Array, "d lanes"]]:
    """Return where the size leaps, and by how many leaps each entry lies below both its sides."""

    def is_far(a: Vector, b: Vector, factor: float) -> Array:
        return (jnp.maximum(a, b) > factor * jnp.minimum(a, b)) & (jnp.minimum(a, b) > 0)

    shifted = jnp.stack([jnp.roll(peak, -i, 0) for i in range(-_FEW_ENTRIES, _FEW_ENTRIES)])
    before, after = jnp.split(shifted, 2)
    is_sudden = jnp.maximum(before[-1], peak) > _LEAP[0] * jnp.minimum(before[-1], peak)
    sides = jnp.minimum(before.max(0), after.max(0))
    depth = jnp.where(is_far(sides, peak, _LEAP[1]), jnp.log(sides / peak) / np.log(_LEAP[1]), 0)
    dips = jnp.clip(depth, 0, _MOST_DIPS - 1).astype(np.int32)
    return is_sudden & is_far(before.max(0), after.max(0), _LEAP[1]), dips
