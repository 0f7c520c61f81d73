"""The result of a calibration."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The outcome of `calibrate`.

    Attributes:
        params: The fitted parameters. After an early stop, the last ones with a finite loss.
        losses: The loss at the start of each step. For `Observations`, minus the log-likelihood.
        failed: The number of failed paths at each step.
        stopped: Why the run was cut short, or `None`.
        converged: Whether the last steps changed neither the loss nor the parameters.
    """

    params: PyTree
    losses: np.ndarray
    failed: np.ndarray
    stopped: str | None
    _estimate: Callable[[], tuple[np.ndarray, np.ndarray] | None] | None
    converged: bool = False

    @functools.cached_property
    def covariance(self) -> np.ndarray | None:
        """Of the fitted numbers, in the order of `ravel_pytree`, computed when first read.

        For `Observations` it is the inverse of the observed information. For a `MomentLoss` it
        covers the noise of the data, that of the simulated paths, and the distance left to the
        optimum. Other losses give `None`. A parameter that the data do not determine has an
        infinite variance, and NaN covariances.
        """
        estimate = None if self._estimate is None else self._estimate()
        if estimate is None:
            return None
        covariance, determined = estimate
        covariance = np.where(determined[None] & determined[:, None], covariance, np.nan)
        covariance[~determined, ~determined] = np.inf
        return covariance

    @functools.cached_property
    def stderr(self) -> PyTree:
        """The roots of the diagonal of `covariance`, in the structure of `params`."""
        if self.covariance is None:
            return None
        flat, unravel = ravel_pytree(eqx.filter(self.params, eqx.is_inexact_array))
        return unravel(jnp.asarray(np.sqrt(np.diag(self.covariance)), flat.dtype))

    def __getstate__(self) -> dict[str, Any]:
        # The model cannot be pickled, so what depends on it is computed now.
        computed = {"stderr": self.stderr, "covariance": self.covariance}
        return {**vars(self), **computed, "_estimate": None}

    def __repr__(self) -> str:
        lines = [f"Fit: {len(self.losses)} steps" + ", converged" * self.converged]
        if len(self.losses):
            lines[0] += f", loss {self.losses[0]:.4g} to {self.losses[-1]:.4g}"
            lines[0] += f", at most {self.failed.max()} failed paths a step."
        leaves = jax.tree.leaves_with_path(eqx.filter(self.params, eqx.is_inexact_array))
        for where, leaf in leaves[:8]:
            value = (
                np.array2string(np.asarray(leaf), precision=5)
                if leaf.size <= 6
                else f"shape {leaf.shape}"
            )
            lines.append(f"params{jax.tree_util.keystr(where)}: {value}")
        lines += [f"and {len(leaves) - 8} more arrays"] if len(leaves) > 8 else []
        return "\n  ".join(lines + ([f"Stopped: {self.stopped}"] if self.stopped else []))
