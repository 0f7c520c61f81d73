"""The loop over the steps between two slots: a `lax.scan` under a mask, on every device."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.loops import masked_scan, scan
from .._jax.tracing import EitherArray, batch_max
from .._linear import blocks
from .._linear.blocks import Vector, Vectors, at, put
from .._linear.mesh import Mesh

Carry = TypeVar("Carry")

# In steps. A grid that resolves the flow lets it grow by no more than a few times over so many.
LONGEST_TILE = 16
_FEWEST_TILES = 32  # a grid of few steps has shorter tiles, so as to have about this many


def tile_length(steps: EitherArray) -> EitherArray:
    """Return the steps in a tile of a grid that has so many. It is a power of two."""
    lengths = 1 << np.arange(LONGEST_TILE.bit_length() - 1, dtype=np.int32)
    return np.int32(1) << (steps > _FEWEST_TILES * lengths).sum(dtype=np.int32)


def most_tiles(steps: int) -> int:
    """Return the most tiles that any grid of up to that many steps has."""
    return max(_FEWEST_TILES, -(-steps // LONGEST_TILE))


def longest_leg(mesh: Mesh, points: int) -> int:
    """Return the most steps between two neighbouring slots, on a grid of so many points."""
    return 1 if len(mesh.nodes) == points else int(tile_length(points - 1))


def take_steps(
    strip: Mesh,
    longest: int,
    begin: Array,
    end: Array,
    step: Callable[[Array, Carry], Carry],
    state: Carry,
    kept: Array | None = None,
    reverse: bool = False,
) -> tuple[Carry, Any]:
    """Apply `step(n, state)` for the steps `n` between two slots, or in `reverse` order.

    Each state that enters a step is written to `kept`, if that is given: see `blank_rows`.
    """
    first = at(strip.slots.points, begin)
    count = at(strip.slots.points, end) - first
    most = batch_max(count)

    def masked_step(i: Array, state: Carry) -> Carry:
        return blocks.where(i < count, step(first + i, state), state)

    if strip.masked:
        keeps = kept is not None
        state, rows = scan(
            longest, lambda i, x: (masked_step(i, x), x if keeps else None), state, reverse
        )
        if kept is not None:
            kept = lax.dynamic_update_slice_in_dim(kept, blocks.join(rows, 1), begin * longest, 0)
        return state, kept

    def turn(i: Array, carry: tuple[Carry, Array | None]) -> tuple[Carry, Array | None]:
        state, kept = carry
        if kept is not None:
            kept = blocks.put_parts(kept, jnp.where(i < count, first + i, len(kept) - 1), state)
        # A leg may be a single step. A branch spares its idle turns their arithmetic.
        return lax.cond(i < most, partial(masked_step, i), lambda state: state, state), kept

    return masked_scan(most, turn, (state, kept), reverse)


def blank_rows(strip: Mesh, longest: int, points: int, filler: Vector) -> Array:
    """Return room for the states that `take_steps` keeps along a strip.

    A masked strip has `longest` rows for each leg. Any other has a row for each grid point, of
    which the last takes the writes of the idle turns.
    """
    rows = (len(strip.nodes) - 1) * longest if strip.masked else points
    return jnp.broadcast_to(filler, (rows, *filler.shape))


def by_grid_point(kept: Array, mesh: Mesh, points: int, filler: Vector) -> Vectors:
    """Arrange the strips' kept states by grid point, with `filler` from the end of the grid on."""
    if not mesh.masked:
        return put(kept[0], points - 1, filler)
    starts = mesh.slots.points
    numbers = jnp.arange(points, dtype=np.int32)
    slot = jnp.cumsum(jnp.zeros(points, np.int32).at[starts].add(1)) - 1
    rows = slot * longest_leg(mesh, points) + numbers - starts[slot]
    states = jnp.take(kept.reshape(-1, *filler.shape), rows, axis=0, mode="clip")
    return jnp.where((slot < mesh.slots.last)[:, None, None], states, filler[None])
