"""When an iterate is good enough."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._linear import blocks
from .._linear.blocks import Lanes, Matrix, Vector
from .._linear.scaling import Scales, relative
from .._runtime.arrays import as_array, as_float, concrete

MOST_ERROR = 0.12  # of a component's range. Its estimate is good to a factor of 2 or so.
NEGLIGIBLE = 3e-3  # a share of the tolerance: a correction below it is not worth a sweep
_LEAST_ROUNDINGS = 16  # in a tolerance. Corrections seldom settle any lower.


class Newton(eqx.Module):
    """When Newton's method stops.

    The last correction and the residuals must be within `atol + rtol * size` for each
    component, where `size` is that component's magnitude over the whole path.

    Attributes:
        rtol: The default is 1e-8 in float64 and 2e-4 in float32. The last correction is
            applied too, so the error is usually far smaller.
        atol: The default, 0, keeps the answer independent of the units.
        max_steps: The most trial steps for a path, over all restarts and continuation.
        retries: `False` gives each path its first try alone, which halves the wait under `jit`.
    """

    rtol: Array | None
    atol: Array
    max_steps: Array
    retries: bool = eqx.field(static=True, default=True)

    def __init__(
        self,
        rtol: ArrayLike | None = None,
        atol: ArrayLike | None = None,
        max_steps: int = 800,
        retries: bool = True,
    ):
        self.retries = bool(retries)
        self.rtol = None if rtol is None else as_float(rtol)
        self.atol = as_float(0.0 if atol is None else atol)
        self.max_steps = as_array(max_steps, np.int32)
        for name in ("rtol", "atol", "max_steps"):
            value = getattr(self, name)
            known = None if value is None else concrete(value)
            if known is not None and not (known.ndim == 0 and known >= 0):
                raise ValueError(f"Newton's `{name}` must be a number >= 0, but got {known}.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # That of an earlier release always retries.
        vars(self).update({"retries": True} | state)


def default_rtol(dtype: DTypeLike) -> float:
    return 1e-8 if dtype == jnp.float64 else 2e-4


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array
    most_error: Array  # that the grid may leave, as a share of a component's range
    least: Float[Array, " d"] | None = None  # sizes that the components count as having

    def of(self, size: Vector) -> Vector:
        return self.atol + self.rtol * size


def residual_error(gap: Vector, b: Vector, weights: Matrix, allowed: Vector) -> Lanes:
    """Return the largest residual, as a multiple of what an error of `allowed` in the state causes.

    `weights` is the sum over the condition points of the absolute Jacobians of the conditions.
    """
    return jnp.maximum(relative(gap, allowed), relative(b, blocks.matvec(weights, allowed)))


def significant(scales: Scales, tolerance: Tolerance) -> Vector:
    """Return the sizes against which corrections count.

    A component that is zero but for the rounding of the others is corrected by its own size
    for ever, so its size is raised to where that rounding is within the tolerance. So is that of
    one which is constant but for its own rounding.
    """
    rounding = _LEAST_ROUNDINGS * float(jnp.finfo(scales.size.dtype).eps)
    own = jnp.minimum(1, rounding / tolerance.rtol) * scales.size
    others = rounding / jnp.maximum(tolerance.rtol, default_rtol(own.dtype)) * scales.felt
    return jnp.where(scales.size > 0, jnp.maximum(scales.extent, jnp.maximum(own, others)), 0)
