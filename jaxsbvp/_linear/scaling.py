"""The size of each component, read from the solution itself so that units do not matter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from .._jax.tracing import EitherArray
from .._runtime.control import namespace
from . import blocks
from .blocks import Matrix, Vector

# A component that is over this many times as large as its variation is mostly an offset. Up to
# there its size serves, as a tolerance that much looser is made up for by the last correction.
OFFSET = 32
ROUNDINGS = 100  # of a value, within which a difference may be rounding alone


class Scales(NamedTuple):
    size: Vector  # a component's peak, or what the others feed into it; zero if it vanishes
    unit: Vector  # the same, made positive: the elimination works in these units
    felt: Vector  # at least `unit`: how large it must be for another component to notice
    extent: Vector  # at most `size`: the same, but without any large offset
    varies: Vector  # 1, or 0 for a constant such as an unknown parameter


def most_offset(dtype: DTypeLike) -> int:
    """Return `OFFSET`, or less in single precision, whose tolerance has no digits to spare."""
    return OFFSET if dtype == np.float64 else 4


def measure_scales(peak: Vector, spread: Vector, reach: Matrix, weights: Matrix) -> Scales:
    """Return the scales, from the largest states, changes and Jacobian entries of a sweep.

    The peak alone will not do. In `u'' = k^2 (u - c)` with `u` near `c`, the slope is tiny
    but carries the rounding of `k c`, and a relative test on it could never pass. And in
    `u'' = exp(u - c)`, an error that is small beside `c` may change everything. `weights` says how
    much the conditions read of each component.
    """
    coupling = blocks.settled(reach / blocks.growth(reach)[None, None])
    across = jnp.where(blocks.identity(peak) == 0, coupling, 0)

    def fed(size: Vector) -> Vector:
        return blocks.settled(jnp.maximum(size, blocks.largest(coupling * size[None], 1)))

    def sensitivity(effects: Matrix, sizes: Vector) -> Vector:
        feeds = (effects > 0) & (sizes[:, None] > 0)
        return blocks.largest(jnp.where(feeds, effects / sizes[:, None], 0))

    size = fed(peak)
    noticed = 1 / sensitivity(across, size)
    noticed = jnp.where(jnp.isfinite(noticed), noticed, 0)
    unit = jnp.where(size > 0, size, fed(jnp.where(size > 0, size, _or_one(noticed))))

    # A constant, such as an unknown parameter, matters by what it does to those that change.
    change = fed(spread)
    of_conditions = sensitivity(weights, blocks.matvec(weights, change))
    telling = 1 / jnp.maximum(sensitivity(across, change), of_conditions)
    extent = jnp.minimum(size, most_offset(size.dtype) * jnp.maximum(change, telling))
    varies = spread > ROUNDINGS * float(jnp.finfo(peak.dtype).eps) * peak
    return Scales(size, unit, jnp.maximum(unit, noticed), extent, varies.astype(peak.dtype))


def without_offset(peak: EitherArray, variation: EitherArray, accuracy: ArrayLike) -> EitherArray:
    """Return the size against which a component that varies so much is held to that accuracy.

    That is its peak, unless it varies by far less. A constant keeps its peak, and none is asked for
    digits that rounding has taken. It works on NumPy's arrays too.
    """
    xp = namespace(peak, variation, accuracy)
    least = 10 * ROUNDINGS * np.finfo(peak.dtype).eps * peak
    size = xp.minimum(peak, xp.maximum(most_offset(peak.dtype) * variation, least / accuracy))
    return xp.where(variation > least, size, peak)


def _or_one(x: Vector) -> Vector:
    return jnp.where(x > 0, x, 1)


def relative(error: Vector, allowed: Vector) -> Vector:
    """Return the largest ratio over the components, counting 0/0 as 0."""
    return blocks.largest(jnp.where(error == 0, 0, jnp.abs(error) / allowed))
