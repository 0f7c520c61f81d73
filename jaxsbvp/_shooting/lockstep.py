"""Loop bounds that stay unbatched when the user applies `vmap`.

A loop whose bound is batched selects over its whole carry on each turn. Running every member
of the batch to the largest bound, under masks that are there anyway, is far cheaper.
"""

import jax
from jaxtyping import Array


@jax.custom_batching.custom_vmap
def batch_max(x: Array) -> Array:
    """The identity, which under `vmap` is the elementwise maximum over the batch."""
    return x


@batch_max.def_vmap
def _over_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(x.max(0) if batched[0] else x), False


def any_lane(flags: Array) -> Array:
    """Whether the flag is set for any path, in this chunk or in an enclosing `vmap`."""
    return batch_max(flags.any(-1))
