"""What is being traced, and loop bounds that stay unbatched when the user applies `vmap`.

A loop whose bound is batched selects over its whole carry on each turn. Running every member
of the batch to the largest bound, under masks that are there anyway, is far cheaper.
"""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

# Types that a checker cannot follow. The names are for people.
Structure = Any  # a `jax.tree_util.PyTreeDef`
Device = Any  # a `jax.Device`
# An array of the books: NumPy's where Python keeps them, and JAX's where they are traced.
EitherArray = Any

with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf is a tracer."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Return whether operations are being recorded, as under `jit`, even those on constants."""
    return not is_at_top_level() and is_traced(jax.device_put(np.int32(0)))


def is_at_top_level() -> bool:
    """Return whether no transformation at all is under way, which is quick to tell."""
    return get_opaque_trace_state() == _TOP_LEVEL


@jax.custom_batching.custom_vmap
def _batch_max(x: Array) -> Array:
    return x


@_batch_max.def_vmap
def _over_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return _batch_max(x.max(0) if batched[0] else x), False


def batch_max(x: EitherArray) -> EitherArray:
    """Return `x`, or under `vmap` its elementwise maximum over the batch."""
    return _batch_max(x) if is_traced(x) else x


def any_lane(flags: EitherArray) -> EitherArray:
    """Return whether the flag is set for any path, in this chunk or in an enclosing `vmap`."""
    if isinstance(flags, jax.ShapeDtypeStruct):  # in a rehearsal
        return flags
    return _batch_max(flags.any(-1)) if is_traced(flags) else np.asarray(flags).any(-1)


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    """Return the shape and the type of an abstract value, with no placement."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def like(tree: PyTree) -> PyTree:
    """Return the shapes of the arrays, to capture a function for."""
    return jax.tree.map(lambda x: shape_of(jax.typeof(x)), tree)


def stop_gradient(tree: PyTree) -> PyTree:
    """Cut the traced leaves off from derivatives. Outside `jit` they then come out concrete."""
    # JAX hands back a Python number as one, which would compile other code than an array does.
    return jax.tree.map(
        lambda x: jnp.asarray(jax.lax.stop_gradient(x)) if is_traced(x) else x, tree
    )
