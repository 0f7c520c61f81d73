"""A search for solutions that are far from the guess.

Between the guess and such a solution the Jacobian turns singular. Damped Newton stalls there,
and undamped Newton is thrown away along the direction that the conditions determine worst. A walk
takes the full Newton step in every other direction, and a bounded stride in that one. Where the
Newton step passes through infinity and reverses, the walk keeps its heading, as a path-following
method does at a fold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from . import blocks
from .blocks import Lanes, Matrix, Vector

_STRIDE = 0.3  # in the root mean square over the shooting points, relative to the state's size


class Heading(NamedTuple):
    pull: Vector  # where Newton wanted to go last time, or zero if it was within a stride
    sense: Lanes  # 1 to go that way, -1 to go against it, 0 for no walk


def steer(
    z: Vector,
    inverse: Matrix,
    points: Int[Array, " lanes"],
    last: Heading,
    comparable: Callable[[Vector], Vector],
) -> tuple[Vector, Heading]:
    """Replace the free coordinates `z` of the Newton step in the lanes that are walking.

    `comparable` gives a direction in coordinates that change smoothly with the iterate.
    """
    # One power iteration, since Newton's step already leans to the worst direction.
    pull = blocks.matvec(inverse, blocks.rmatvec(inverse, z))
    pull = blocks.settled(pull / jnp.sqrt(blocks.total(pull * pull))[None])
    distance = blocks.total(pull * z)
    stride = _STRIDE * jnp.sqrt(points.astype(z.dtype))
    far = distance > stride
    bearing = comparable(pull)
    sense = jnp.where(far & (blocks.total(bearing * last.pull) < 0), -last.sense, last.sense)
    walked = z + pull * (sense * stride - distance)[None]
    heading = Heading(blocks.where(far, bearing, 0), sense)
    return blocks.where(jnp.where(far, sense != 0, sense < 0), walked, z), heading
