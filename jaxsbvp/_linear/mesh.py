"""The shooting points of a chunk of paths, and loops over them.

A slot is a grid point that may be a shooting point: every one, or only the ends of tiles of a few
steps. Each path has a mask over the slots, so there is no capacity to choose and no gather between
lanes. On a CPU, a loop stops only at the slots that some path needs, and runs unmasked in between.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._runtime.control import namespace
from .._runtime.kernel import by_platform, fold
from .._runtime.lockstep import any_lane, batch_max
from .blocks import at, put

Carry = TypeVar("Carry")

_LOOKOUTS = 8


class Slots(NamedTuple):
    """The arrays end in spare slots, which lie at the last grid point and are never used."""

    points: Int[Array, " slots"]  # the grid index of each
    last: Int[Array, ""]
    anchors: Int[Array, " anchors"]  # the slots at which the conditions read the state
    anchor_at: Int[Array, " slots"]  # one of the anchors there, or their count if none is
    forced: Bool[Array, " slots"]  # the ends and the anchors
    lookouts: Bool[Array, " slots"]  # where every path records its size, shooting point or not


def make_slots(steps: Any, anchors: Any, tile: Any, count: int, tiled: bool) -> Slots:
    """`count` slots: at the ends of the tiles and the anchors if `tiled`, or at every point."""
    xp = namespace(steps, anchors)
    numbers = xp.arange(count, dtype=np.int32)
    if tiled:
        points = xp.concatenate([numbers[: count - len(anchors)] * tile, anchors])
        points = xp.sort(xp.minimum(points, steps))
        points = xp.sort(xp.where(points == xp.roll(points, 1), steps, points))
        anchors = xp.searchsorted(points, anchors).astype(np.int32)
    else:
        points = xp.minimum(numbers, steps)
    last = xp.sum(points < steps, dtype=np.int32)
    anchor_at = xp.full(count, len(anchors), np.int32)
    if xp is np:
        anchor_at[anchors] = np.arange(len(anchors))
    else:
        anchor_at = anchor_at.at[anchors].min(jnp.arange(len(anchors), dtype=np.int32))
    forced = (anchor_at < len(anchors)) | (numbers == 0) | (numbers == last)
    spacing = tile * -(-steps // (tile * _LOOKOUTS))
    lookouts = (points % spacing == 0) & (numbers < last) | (numbers == last)
    return Slots(points.astype(np.int32), last, anchors, anchor_at, forced, lookouts)


class Mesh(NamedTuple):
    slots: Slots
    nodes: Bool[Array, "slots lanes"]
    sizes: Int[Array, " lanes"]  # how many shooting points each path has
    stops: Int[Array, " slots"]  # the slots that any path needs, then padding
    stretches: Int[Array, ""]  # between stops

    def forward(self, body: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        """Fold `body(start, end, carry)` over the stretches, from first to last."""
        return fold(
            self.stretches,
            len(self.stops) - 1,
            lambda i, carry: body(self._stop(i), self._stop(i + 1), carry),
            carry,
        )

    def backward(self, body: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        """The same, from last to first."""
        most = len(self.stops) - 1

        def turn(i: Array, carry: Carry) -> Carry:
            end = by_platform(self.stretches, np.int32(most)) - i
            return body(self._stop(end - 1), self._stop(end), carry)

        return fold(self.stretches, most, turn, carry)

    def each_stop(self, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        """Fold `body(slot, carry)` over the stops, the first grid point included."""
        return fold(self.stretches + 1, len(self.stops), lambda i, c: body(self._stop(i), c), carry)

    def _stop(self, i: Array) -> Array:
        return by_platform(at(self.stops, i), i)


def make_mesh(slots: Slots, nodes: Bool[Array, "slots lanes"], active: Array) -> Mesh:
    """The mesh that serves the active lanes. The others compute values that nobody reads."""
    needed = any_lane(nodes & active[None] | slots.lookouts[:, None])

    def collect(n: Array, carry: Any) -> Any:
        stops, count, sizes = carry
        return put(stops, count, n), count + at(needed, n), sizes + at(nodes, n)

    none = (jnp.zeros(len(nodes), np.int32), np.int32(0), jnp.zeros(active.shape, np.int32))
    stops, count, sizes = fold(batch_max(slots.last) + 1, len(nodes), collect, none)
    return Mesh(slots, nodes, sizes, stops, count - 1)
