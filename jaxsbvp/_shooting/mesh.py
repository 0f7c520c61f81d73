"""The shooting points of a chunk of paths, and loops over them.

Each path has a mask of its own. A loop over the grid stops only where some path needs it,
applies the masks there, and runs unmasked in between. Values that belong to a shooting point
are stored at its grid index, so there is no capacity to choose and no gather between lanes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .lockstep import any_lane
from .system import at

Carry = TypeVar("Carry")

_LOOKOUTS = 8


class Mesh(NamedTuple):
    nodes: Bool[Array, "points lanes"]
    sizes: Int[Array, " lanes"]  # how many nodes each path has
    lookouts: Bool[Array, " points"]  # where every path records its size, node or not
    stops: Int[Array, " points"]  # the indices at which any path does either, then padding
    stretches: Int[Array, ""]  # between stops

    def forward(self, body: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        """Fold `body(start, end, carry)` over the stretches, from first to last."""
        return jax.lax.fori_loop(
            0, self.stretches, lambda i, c: body(at(self.stops, i), at(self.stops, i + 1), c), carry
        )

    def backward(self, body: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        """The same, from last to first."""

        def turn(i: Array, carry: Carry) -> Carry:
            last = self.stretches - i
            return body(at(self.stops, last - 1), at(self.stops, last), carry)

        return jax.lax.fori_loop(0, self.stretches, turn, carry)

    def each_stop(self, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        """Fold `body(index, carry)` over the stops, the first grid point included."""
        return jax.lax.fori_loop(
            0, self.stretches + 1, lambda i, c: body(at(self.stops, i), c), carry
        )


def make_mesh(nodes: Bool[Array, "points lanes"], active: Bool[Array, " lanes"]) -> Mesh:
    """The mesh that serves the active lanes. The others compute values that nobody reads."""
    points = len(nodes)
    lookouts = spread(points, _LOOKOUTS)
    visited = any_lane(nodes & active[None]) | lookouts
    stops = jnp.sort(jnp.where(visited, jnp.arange(points), points - 1))
    return Mesh(nodes, nodes.sum(0, dtype=jnp.int32), lookouts, stops, visited.sum() - 1)


def spread(points: int, pieces: int) -> Bool[Array, " points"]:
    """A mask that cuts a grid into `pieces` of equally many steps, or at every step."""
    indices = np.linspace(0, points - 1, min(pieces, points - 1) + 1).round().astype(int)
    return jnp.asarray(np.bincount(indices) > 0)
