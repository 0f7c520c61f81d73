"""Whether two solutions of one problem are the same."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._flatten.model import Model
from .._jax.code import kernel
from .._jax.tracing import EitherArray
from .._linear.scaling import ROUNDINGS, without_offset
from .._model.grid import on_times
from .._prepared.prepared import Prepared
from .point import States

_SHARES = (np.arange(16) + 0.5) / 16  # of the interval, at which the rates are sampled


class Comparison:
    """Tells solutions apart, each component by its own variation and its own rounding."""

    def __init__(self, prepared: Prepared):
        self._model = prepared.model
        ts = np.asarray(prepared.system.ts)
        self._times = ts[0] + _SHARES.astype(ts.dtype) * (ts[-1] - ts[0])
        self._span = ts[-1] - ts[0]

    def rounding(self, ts: np.ndarray, zs: States) -> Float[np.ndarray, " d"]:
        """Return how far rounding, of a component or of those that feed it, may move each."""
        samples = on_times(self._times, ts, zs)
        fed = np.nan_to_num(_feeding(self._model, self._times, samples), posinf=0) * self._span
        eps = np.finfo(zs.dtype).eps
        # A solution that is zero has no rounding, and ends as a vanishing share of its start.
        return ROUNDINGS * eps * (np.abs(zs).max(0) + fed) + eps**1.25 * (np.abs(zs).max() < eps)

    def are_same(self, a: States, b: States, rounding: np.ndarray, tol: float = 0.0) -> bool:
        """Return whether the solver's own errors could account for the difference."""
        accuracy = max(100 * tol, float(np.finfo(a.dtype).eps) ** 0.33)
        peak = np.maximum(np.abs(a).max(0), np.abs(b).max(0))
        variation = np.maximum(np.ptp(a, axis=0), np.ptp(b, axis=0))
        sizes = without_offset(peak, variation, 1.0)
        return bool(np.all(np.abs(a - b).max(0) <= accuracy * sizes + rounding))


@kernel
def _feeding(model: Model, ts: EitherArray, zs: EitherArray) -> Array:
    """Return the mean size of the terms in each component's rate."""
    jacobians = jax.vmap(jax.jacfwd(lambda t, z: model.drift(t, z, []), 1))(ts, zs)
    return (jnp.abs(jacobians) * jnp.abs(zs)[:, None]).sum(2).mean(0)
