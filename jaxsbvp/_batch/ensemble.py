"""What a simulation returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._results import NAMES
from .tally import Tally


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Statistics of an observable over the solved paths, as NumPy arrays.

    Attributes:
        ts: The grid.
        mean: The mean, in the structure of the observable. NaN if no path was solved.
        variance: The sample variance. For complex values, that of the distance from the mean.
        count: How many paths were solved.
        failed: The numbers of the paths that failed, which the statistics leave out.
        reasons: For each of those, the name of its result, such as `"singular"`.
        values: With `keep=True`, the observable of each solved path, in order. Else `None`.
    """

    ts: np.ndarray
    mean: PyTree
    variance: PyTree
    count: int
    failed: np.ndarray
    reasons: np.ndarray
    values: PyTree

    @property
    def stderr(self) -> PyTree:
        """The standard error of the mean."""
        return jax.tree.map(lambda v: np.sqrt(v / max(self.count, 1)), self.variance)

    def __repr__(self) -> str:
        lines = [f"Ensemble: {self.count:,} paths solved, {len(self.failed):,} failed."]
        errors = jax.tree.leaves(self.stderr)
        for (where, mean), error in zip(jax.tree.leaves_with_path(self.mean), errors, strict=True):
            name = "mean" + jax.tree_util.keystr(where)
            if mean.ndim == 0:
                lines.append(f"{name} = {mean:.6g} +- {error:.2g}")
            else:
                lines.append(
                    f"{name} of shape {mean.shape}, standard error up to {error.max(initial=0):.2g}"
                )
        return "\n  ".join(lines)


def to_ensemble(tally: Tally, structure: Any, ts: np.ndarray) -> Ensemble:
    failed, codes = tally.all_failures().T
    means = [m.mean + (0 if tally.count else np.nan) for m in tally.moments]
    variances = [
        m.squares / (tally.count - 1 if tally.count > 1 else np.nan) for m in tally.moments
    ]
    values = structure.unflatten(tally.all_values()) if tally.values else None
    mean, variance = structure.unflatten(means), structure.unflatten(variances)
    return Ensemble(ts, mean, variance, tally.count, failed, np.array(NAMES)[codes], values)
