"""Measurements of one trajectory."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._model.boundary import as_times
from .._runtime.arrays import as_float, concrete


class Observations(eqx.Module):
    """Measurements of `observe(y)` on one trajectory, with independent Gaussian errors.

    Args:
        times: When they were taken. They need not be grid points, but must not be traced.
        values: `(times, ...)`. NaN marks a missing value.
        observe: A function from the state to a real array. The default is the state.
        sigma: The standard deviation of the errors, broadcast to `values`. 0 is exact, so one
            such observation makes a bridge.
    """

    values: Float[Array, "times ..."]
    observe: Callable[[PyTree], ArrayLike] | None
    sigma: Float[Array, "..."]
    _times: tuple[float, ...] = eqx.field(static=True)  # they shape the grid
    _precision: Any = eqx.field(static=True)

    def __init__(
        self,
        times: Any,
        values: Any,
        observe: Callable[[PyTree], ArrayLike] | None = None,
        sigma: Any = 0.0,
    ):
        known = concrete(as_times(times, least=1))
        if known is None or not np.isfinite(known).all():
            raise ValueError(
                "The observation times shape the grid, so they must be finite and not traced. "
                "Under jit, close over them, or pass a list or a NumPy array."
            )
        self._times, self._precision = tuple(known.tolist()), known.dtype
        values = as_float(values)
        self.values = values[None] if np.ndim(times) == 0 and values.shape[:1] != (1,) else values
        self.observe, self.sigma = observe, as_float(sigma)
        if not (observe is None or callable(observe)):
            raise TypeError("`observe` must be a function of the state, such as lambda y: y[0].")
        if self.values.shape[:1] != known.shape or jnp.iscomplexobj(self.values):
            raise ValueError(
                f"`values` must be real, with a row for each of the {len(known)} times, but got "
                f"{self.values.dtype} of shape {self.values.shape}."
            )
        if (data := concrete(self.values)) is not None and np.isinf(data).any():
            raise ValueError("`values` holds an infinity. Mark missing values with NaN.")
        try:
            np.broadcast_to(np.zeros(self.sigma.shape), self.values.shape)
        except ValueError:
            raise ValueError(
                f"`sigma` {self.sigma.shape} must broadcast to `values` {self.values.shape}."
            ) from None
        if (size := concrete(self.sigma)) is not None and not np.all(
            (size >= 0) & np.isfinite(size)
        ):
            raise ValueError(f"`sigma` must be finite and at least 0, but got {size}.")

    @property
    def times(self) -> np.ndarray:
        return np.array(self._times, self._precision)
