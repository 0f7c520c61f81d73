"""Small helpers for values that may be traced, concrete or plain Python."""

import contextlib
import operator
from typing import SupportsIndex

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.tracing import is_at_top_level


def concrete(value: object) -> np.ndarray | None:
    """Return `value` as a NumPy array, or `None` if this process cannot read it now."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    return np.asarray(value)


def as_array(value: object, dtype: DTypeLike | None = None) -> Array:
    """Convert as `jnp.asarray` does, but compile nothing, and keep plain data concrete."""
    if isinstance(value, jax.Array) and dtype in (None, value.dtype):
        return value
    if any(isinstance(x, jax.Array) for x in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype)
    if dtype is not None or type(value) not in (int, float, complex):  # those stay weakly typed
        array = np.array(value, dtype)
        if array.dtype.kind not in "biufc":
            return jnp.asarray(value, dtype)
        value = array
    with contextlib.nullcontext() if is_at_top_level() else jax.ensure_compile_time_eval():
        return jax.device_put(value)


def as_float(value: object) -> Array:
    """Convert to an array, turning integers into the default float."""
    array = as_array(value)
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    return array.astype(float) if concrete(array) is None else as_array(np.asarray(array, float))


def held_unless(flag: Array, x: Array) -> Array:
    """Return `x`, but without a derivative unless the flag is set.

    That keeps a NaN out of a gradient.
    """
    return jnp.where(flag, x, jax.lax.stop_gradient(x)) if eqx.is_inexact_array(x) else x


def standard_size(count: int, least: int) -> int:
    """Return the next power of two.

    Arrays are padded to it, so that few sizes are ever compiled.
    """
    return max(least, 1 << (count - 1).bit_length())


def floats_to_arrays(tree: PyTree) -> PyTree:
    """Make Python floats dynamic, so that a new value compiles nothing again.

    NumPy's arrays are copied, since JAX may adopt their memory and the user may edit it later.
    Integers stay as they are, since callbacks use them for shapes and loop counts.
    """

    def convert(x: object) -> object:
        if isinstance(x, np.ndarray):
            return x.copy()
        return as_array(x) if isinstance(x, float | complex) else x

    return jax.tree.map(convert, tree)


def whole_number(name: str, value: SupportsIndex, least: int = 1) -> int:
    """Check a count that the user typed."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a Python integer, but got {value!r}.") from None
    if count < least:
        raise ValueError(f"`{name}` must be at least {least}, but got {count}.")
    return count


def require_above(name: str, value: object, bound: float) -> None:
    """Check a number that the user typed, unless it is traced."""
    known = concrete(value)
    if known is not None and not (known.ndim == 0 and known > bound):
        raise ValueError(f"{name} must be a number above {bound}, but got {known}.")


def _is_number(x: object) -> bool:
    return isinstance(x, int | float | complex | np.number) or getattr(x, "ndim", None) == 0


def _is_array_literal(x: object) -> bool:
    return isinstance(x, list) and bool(x) and all(_is_number(y) or _is_array_literal(y) for y in x)


def arrays_from_lists(tree: PyTree) -> PyTree:
    """Read lists of numbers as arrays, as NumPy does, and every other leaf as an array."""
    return jax.tree.map(as_array, tree, is_leaf=_is_array_literal)


def is_finer_than_jax(data: object) -> bool:
    """Return whether these are NumPy's doubles, which JAX would round since x64 is off."""
    is_double = isinstance(data, np.ndarray | np.generic) and data.dtype == np.float64
    return is_double and not jax.config.values["jax_enable_x64"]


def require_digits(what: str, exact: np.ndarray, dtype: DTypeLike, allowed: ArrayLike) -> None:
    """Refuse numbers that rounding to `dtype` would move by more than is `allowed`."""
    with np.errstate(all="ignore"):
        moved = np.abs(exact.astype(dtype) - exact)
        if np.any(moved > allowed):
            raise ValueError(
                f"{what} lose too many digits in {np.dtype(dtype)}, which moves them by up to "
                f"{np.nanmax(moved):.2g}. Subtract their offset, or call "
                'jax.config.update("jax_enable_x64", True) first.'
            )


def pattern(*shape: int) -> Array:
    """Return numbers in [-1, 1] that stand in for random ones, and are always the same."""
    numbers = jnp.arange(1, np.prod(shape) + 1, dtype=np.uint32).reshape(shape)
    for factor in (0x7FEB352D, 0x846CA68B):  # the multipliers of Wellons's hash, lowbias32
        numbers = (numbers ^ numbers >> 16) * np.uint32(factor)
    return (numbers >> 8).astype(np.float32) / 2**23 - 1
