"""Small helpers for values that may be traced, concrete or plain Python."""

import operator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


def concrete(value: Any) -> np.ndarray | None:
    """Return `value` as a NumPy array, or `None` if this process cannot read it now."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    return np.asarray(value)


def as_float(value: Any) -> Array:
    """Convert to an array, turning integers into the default float."""
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def floats_to_arrays(tree: PyTree) -> PyTree:
    """Make Python floats dynamic, so that a new value compiles nothing again.

    Integers stay as they are, since callbacks use them for shapes and loop counts.
    """
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float | complex) else x, tree)


def stop_gradient(tree: PyTree) -> PyTree:
    """`lax.stop_gradient` for a tree that also holds functions."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Check a count that the user typed."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a Python integer, but got {value!r}.") from None
    if count < least:
        raise ValueError(f"`{name}` must be at least {least}, but got {count}.")
    return count
